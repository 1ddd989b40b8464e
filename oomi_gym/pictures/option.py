"""One option: where it starts, what it does, where it stops, and what comes of it."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from oomi_gym.core.checks import whole_number
from oomi_gym.pictures.layouts import Cells, Floats, Layout, layout_of
from oomi_gym.pictures.style import AS_TEXT, BLANK, ORANGE, VERMILION, axes_or_new
from oomi_gym.planning.tabular import Option
from oomi_gym.problems.table import TabularMDP

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

PALE_BLUE = "#a9d5f0"
MOST_ARROWS_ACROSS = 36
FAINTEST = 1e-3

Mask = NDArray[np.bool_]


def plot_option(
    agent: "OOMIAgent",
    env: gym.Env[Any, Any],
    name: str | None = None,
    *,
    state: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an option, with its likeliest path and its outcomes from one state.

    Args:
        name: By default the option that lasts longest from ``state``, or from any.
        state: By default the one from which the option lasts longest.
    """
    layout = layout_of(env)
    agent.check(env)
    option, state = _choose(agent, name, state)
    ax = axes_or_new(ax, (7, 7))
    holds = np.zeros_like(option.stops) if option.subgoal.states is None else option.subgoal.states
    kinds = {"stops": BLANK, "can start": PALE_BLUE, "subgoal": ORANGE}
    colours = ListedColormap(list(kinds.values()))
    by_state = np.where(option.can_start, 1, 2 * holds)
    layout.paint(ax, by_state, cmap=colours, norm=Normalize(0, 2))

    onward, ends = _likeliest(agent.mdp, option.policy)
    across = _zoom(ax, layout, agent.mdp, option.can_start | holds, state)
    _arrows(ax, layout, option.can_start, onward, across)
    path = [state]
    while option.can_start[path[-1]] and len(path) <= len(onward):
        path.append(onward[path[-1]])
        if ends[path[-2]]:
            break
    (line,) = ax.plot(*layout.points[path].T, color="black", lw=1.6, label="likeliest path")
    (start,) = ax.plot(*layout.points[state], "ks", ms=8, label=f"from state {state}")
    chances = option.model.transition[[state]].toarray()[0]
    outcomes = _outcomes(ax, layout, chances / (chances.sum() or 1))

    ax.set_title(
        f"{option.name} from state {state}: {option.duration[state]:.4g} steps on average, "
        f"reward {option.model.reward[state]:.4g}",
        fontsize=11,
        **AS_TEXT,
    )
    patches = [Patch(color=colour, label=kind) for kind, colour in kinds.items()]
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    ax.legend(handles=[*patches, start, line, outcomes], ncols=2, fontsize=9, **below)
    return ax


def _choose(agent: "OOMIAgent", name: str | None, state: int | None) -> tuple[Option, int]:
    options = agent.options
    if not options:
        raise ValueError("this plan has no options to draw: give it subgoals")
    if state is not None:
        state = whole_number(state, "state", 0, agent.mdp.n_states - 1)
    if name is None:
        where = slice(None) if state is None else state
        name = max(options, key=lambda key: np.max(options[key].duration[where]))
    if name not in options:
        raise ValueError(f"there is no option {name!r}: choose from {', '.join(options)}")
    option = options[name]
    state = int(option.duration.argmax()) if state is None else state
    if not option.can_start[state]:
        some = np.flatnonzero(option.can_start)[:5].tolist()
        raise ValueError(f"option {name!r} cannot start in state {state}; it can in {some}")
    return option, state


def _likeliest(mdp: TabularMDP, policy: NDArray[Any]) -> tuple[NDArray[Any], Mask]:
    """By state: where the policy's action most likely leads, and whether that ends the episode.

    Staying put counts only where nothing else can happen.
    """
    rows = mdp.transition_rows()
    moves = (mdp.successors != rows // mdp.n_actions) | mdp.ends
    likeliest_first = np.lexsort((-mdp.probabilities * moves, rows))
    chosen_rows = np.arange(mdp.n_states) * mdp.n_actions + np.maximum(policy, 0)
    chosen = likeliest_first[mdp.indptr[chosen_rows]]
    return mdp.successors[chosen], mdp.ends[chosen]


def _zoom(ax: Axes, layout: Layout, mdp: TabularMDP, region: Mask, state: int) -> float:
    """In a large grid, show only the part of the region around ``state``. Returns its width."""
    shown = layout.points
    if isinstance(layout, Cells) and np.ptp(shown) > MOST_ARROWS_ACROSS:
        sources = mdp.transition_rows() // mdp.n_actions
        inside = region[sources] & ~mdp.ends
        edges = sources[inside], mdp.successors[inside]
        links = sp.csr_array((np.ones(inside.sum()), edges), shape=(mdp.n_states,) * 2)
        _, part = connected_components(links, connection="strong")
        shown = shown[part == part[state]]
        (left, top), (right, bottom) = shown.min(axis=0) - 1.5, shown.max(axis=0) + 1.5
        ax.set(xlim=(left, right), ylim=(bottom, top), autoscale_on=False)
    return float(np.ptp(shown, axis=0).max() + 1)


def _arrows(ax: Axes, layout: Layout, running: Mask, onward: NDArray[Any], across: float) -> None:
    """The likeliest move: from each state, or in a large world from one state in each patch."""
    points, states = layout.points, np.flatnonzero(running)
    patch = np.ceil(across / MOST_ARROWS_ACROSS)
    if patch > 1:
        states = states[np.unique(points[states] // patch, axis=0, return_index=True)[1]]
    step = points[onward[states]] - points[states]
    step *= 0.6 * patch / np.maximum(np.hypot(*step.T), 1e-9)[:, None]
    scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    ax.quiver(*points[states].T, *step.T, color="#1b4a68", width=0.003, minlength=0, **scale)


def _outcomes(ax: Axes, layout: Layout, shares: Floats) -> Any:
    seen = np.flatnonzero(shares >= FAINTEST)
    look: dict[str, Any] = {"color": VERMILION, "edgecolors": "white", "zorder": 5}
    x, y = layout.points[seen].T
    return ax.scatter(x, y, 14 + 170 * shares[seen], label="outcomes, by chance", **look)
