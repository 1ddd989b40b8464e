"""One option: where it starts, what it does, where it stops, and what comes of it."""

from textwrap import shorten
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
from oomi_gym.envs.layout import Layout
from oomi_gym.pictures.calls import first_episode
from oomi_gym.pictures.layouts import Maps, has_table
from oomi_gym.pictures.painting import Painting, bounds, show_only
from oomi_gym.pictures.style import AS_TEXT, BLANK, ORANGE, VERMILION, axes_or_new
from oomi_gym.planning.tabular import Option
from oomi_gym.problems.table import TabularMDP
from oomi_gym.rollouts.trace import one_line

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

PALE_BLUE = "#a9d5f0"
MOST_ARROWS_ACROSS = 36
FAINTEST = 1e-3
MOST_LETTERS = 80

Mask = NDArray[np.bool_]


def plot_option(
    agent: "OOMIAgent",
    env: gym.Env[Any, Any],
    name: str | None = None,
    *,
    state: int | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw where an option can start and what it does, and its path and outcomes from one state.

    Args:
        agent: An agent that has planned on a table.
        env: Its environment.
        name: The option. By default the one that lasts longest from ``state``, or from any.
        state: The number of a state. By default the one from which the option lasts longest. In a
            world with several maps, both defaults come from the longest call of an episode.
        seed: Fixes that episode.
        ax: Where to draw. By default on a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the environment has no map, there is no such option, or it cannot start in
            that state.
        TooLargeError: If the map is too large to draw.

    Examples:
        >>> import gymnasium as gym
        >>> from oomi_gym import OOMIAgent
        >>> env = gym.make("TowerOfHanoi-v0", discs=3)
        >>> print(plot_option(OOMIAgent(env).plan(), env, "on(2,2)", state=0).get_title())
        on(2,2): 4 steps on average, reward -4
        from (0, 0, 0)
    """
    maps = Maps(agent, env)
    if not has_table(agent):
        raise ValueError(
            "an option is drawn from a table, and this plan has none. Draw its calls, or plan on "
            "the table by asking for discovered subgoals"
        )
    usual = _usual_states(agent, env, seed) if maps.first.facts and state is None else []
    option, state = _choose(agent, name, state, usual)
    layout, _ = maps.at_state(state)
    states, ax = maps.states(layout), axes_or_new(ax, (7, 7))

    def points_of(some: Any) -> NDArray[Any]:
        return np.reshape([maps.at_state(one)[1] for one in some], (-1, 2))

    holds = np.zeros_like(option.stops) if option.subgoal.states is None else option.subgoal.states
    kinds = {"stops": BLANK, "can start": PALE_BLUE, "subgoal": ORANGE}
    colours = ListedColormap(list(kinds.values()))
    by_state = np.where(option.can_start, 1, 2 * holds)
    painting = Painting(ax, layout, by_state[states], cmap=colours, norm=Normalize(0, 2))
    across = _zoom(ax, layout, _around(agent.mdp, option.can_start | holds, state)[states])
    if layout.facts:
        painting.label()

    onward, ends = _likeliest(agent.mdp, option.policy)
    spacing = np.ceil(across / MOST_ARROWS_ACROSS)
    sources = _one_in_each_patch(layout, states, option, spacing)
    _arrows(ax, points_of(sources), points_of(onward[sources]), spacing)
    path = _path(state, onward, ends | option.stops[onward])
    (line,) = ax.plot(*points_of(path).T, color="black", lw=1.6, label="likeliest path")
    (start,) = ax.plot(
        *points_of([state]).T, "ks", ms=8, mec="white", zorder=5, label=f"from state {state}"
    )
    chances = option.model.transition[[state]].toarray()[0]
    shares = chances / (chances.sum() or 1)
    seen = np.flatnonzero(shares >= FAINTEST)
    look: dict[str, Any] = {"color": VERMILION, "edgecolors": "white", "zorder": 5}
    x, y = points_of(seen).T
    outcomes = ax.scatter(x, y, 14 + 170 * shares[seen], label="outcomes, by chance", **look)

    origin = shorten(one_line(agent.mdp.state_label(state)), MOST_LETTERS, placeholder=" ...")
    ax.set_title(
        f"{one_line(option.name)}: {option.duration[state]:.4g} steps on average, "
        f"reward {option.model.reward[state]:.4g}\nfrom {origin.removeprefix('at ')}",
        fontsize=10,
        **AS_TEXT,
    )
    patches = [Patch(color=colour, label=kind) for kind, colour in kinds.items()]
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False}
    ax.legend(handles=[*patches, start, line, outcomes], ncols=2, fontsize=9, **below)
    return ax


def _usual_states(agent: "OOMIAgent", env: gym.Env[Any, Any], seed: int) -> list[tuple[str, int]]:
    """For each call of an episode, longest first: its option and the state that it started in."""
    episode = first_episode(agent, env, seed)
    calls = sorted(episode.calls, key=lambda call: call.start - call.stop)
    return [(c.name, agent.mdp.codec.state(episode.steps[c.start].observation)) for c in calls]


def _choose(
    agent: "OOMIAgent", name: str | None, state: int | None, usual: list[tuple[str, int]]
) -> tuple[Option, int]:
    """Fill in the option or the state that was not given, from ``usual`` if it has them."""
    options = agent.options
    if not options:
        raise ValueError("this plan has no options to draw: give it subgoals")
    name, state = next((pair for pair in usual if name in (None, pair[0])), (name, state))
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


def _path(state: int, onward: NDArray[Any], is_last: Mask) -> list[int]:
    """The states that follow this one, until the last step or the first return to one of them."""
    visited: dict[int, None] = {}
    while state not in visited:
        visited[state] = None
        if is_last[state]:
            return [*visited, int(onward[state])]
        state = int(onward[state])
    return [*visited, state]


def _around(mdp: TabularMDP, region: Mask, state: int) -> Mask:
    """The part of a region in which one can go to ``state`` and back."""
    sources = mdp.transition_rows() // mdp.n_actions
    inside = region[sources] & ~mdp.ends
    edges = sources[inside], mdp.successors[inside]
    links = sp.csr_array((np.ones(inside.sum()), edges), shape=(mdp.n_states,) * 2)
    _, part = connected_components(links, connection="strong")
    return np.asarray(part == part[state])


def _zoom(ax: Axes, layout: Layout, near: Mask) -> float:
    """In a large grid, show only the states that are ``near``. Returns the width that is shown."""
    low, high = bounds(layout)
    if layout.walls is not None:
        if np.ptp(layout.points) > MOST_ARROWS_ACROSS:
            low, high = layout.points[near].min(axis=0) - 1.5, layout.points[near].max(axis=0) + 1.5
        show_only(ax, layout, low, high)
    return float((high - low).max() - 1)


def _one_in_each_patch(
    layout: Layout, states: NDArray[Any], option: Option, spacing: float
) -> NDArray[Any]:
    """The states that get an arrow: in each patch, the one that is nearest to the option's end."""
    running = np.flatnonzero(option.can_start[states])
    running = running[np.argsort(option.duration[states[running]], kind="stable")]
    patches = layout.points[running] // spacing if spacing > 1 else layout.points[running]
    return states[running[np.unique(patches, axis=0, return_index=True)[1]]]


def _arrows(ax: Axes, tails: NDArray[Any], heads: NDArray[Any], spacing: float) -> None:
    step = (heads - tails).astype(np.float64)
    step *= 0.6 * spacing / np.maximum(np.hypot(*step.T), 1e-9)[:, None]
    scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
    ax.quiver(*tails.T, *step.T, color="#1b4a68", width=0.003, minlength=0, **scale)
