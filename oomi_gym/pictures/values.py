"""V* over the world."""

import math
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from oomi_gym.envs.layout import Layout
from oomi_gym.pictures.calls import first_episode
from oomi_gym.pictures.layouts import Maps, has_table
from oomi_gym.pictures.painting import Painting, bounds, show_only
from oomi_gym.pictures.style import AS_TEXT, BLANK, VERMILION, axes_or_new, size_in_points
from oomi_gym.rollouts.trace import one_line

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

WIDE = 1e3
"""Positive values whose range is wider than this factor get a log scale."""
MOST_MAPS = 9


def plot_values(
    agent: "OOMIAgent", env: gym.Env[Any, Any], *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Colour each state on a map by its optimal value, V*.

    Where a state is more than a place, as with Taxi's passenger or MiniGrid's doors, there is one
    map for each stage of an episode, with the agent's path. A cell that holds several states shows
    the best of them. Grey is −inf, or 0 on a log scale.

    Args:
        agent: An agent that has planned.
        env: Its environment.
        seed: Fixes that episode: it is the one that ``evaluate`` runs first for this seed.
        ax: Where to draw. By default on a new pyplot figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the environment has no map.
        TooLargeError: If the map is too large to draw.

    Examples:
        >>> import gymnasium as gym
        >>> from oomi_gym import OOMIAgent
        >>> env = gym.make("TowerOfHanoi-v0", discs=3)
        >>> plot_values(OOMIAgent(env).plan(), env).get_title()
        'V*, which is -7 at the start'
    """
    maps = Maps(agent, env)
    ax = axes_or_new(ax, (9, 6) if maps.first.facts else (7, 6))
    if maps.first.facts:
        painting = _paint_stages(ax, maps, first_episode(agent, env, seed).steps)
    else:
        values = maps.values(maps.first)
        painting = Painting(ax, maps.first, values, **scale_for(values))
        show_only(ax, maps.first, *bounds(maps.first))
        painting.label()
    spread = " on average" * int(has_table(agent) and np.count_nonzero(agent.mdp.start) > 1)
    ax.set_title(f"V*, which is {agent.start_value:.4g}{spread} at the start")
    ax.figure.colorbar(painting.artist, ax=ax, shrink=0.8, label=scale_label(painting.artist.norm))
    return ax


def scale_for(values: NDArray[np.float64]) -> dict[str, Any]:
    """The colours for these values, as arguments of ``Painting``."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = finite.min(), finite.max()
    norm = Normalize(low, high if high > low else low + 1)
    if low >= 0 and high > WIDE * (least := finite[finite > 0].min(initial=np.inf)):
        norm = LogNorm(least, high)
    return {"norm": norm, "cmap": colormaps["viridis"].with_extremes(bad=BLANK)}


def scale_label(norm: Normalize) -> str:
    """What to write beside the colour bar."""
    return "value (log scale)" if isinstance(norm, LogNorm) else "value"


def _paint_stages(ax: Axes, maps: Maps, steps: list[Any]) -> Painting:
    """The maps that an episode passes through, side by side. Returns the last."""
    seen = [step.observation for step in steps] + [steps[-1].next_observation]
    located = [maps.locate(maps.unwrapped(observation)) for observation in seen]
    stages = list({id(layout): layout for layout, _ in located[:-1]}.values())
    shown = np.unique(np.linspace(0, len(stages) - 1, MOST_MAPS).round().astype(int)).tolist()
    values = [maps.values(stages[number]) for number in shown]
    style = scale_for(np.concatenate(values))

    low, high = bounds(stages[0])
    gap = (high - low).max() * np.array([0.05, 0.16])
    pitch = high - low + gap
    columns, unit = _best_fit(len(shown), pitch, size_in_points(ax))
    downward = 1 if stages[0].walls is not None else -1
    corners = [pitch * (i % columns, downward * (i // columns)) for i in range(len(shown))]
    paintings = []
    for number, own, corner in zip(shown, values, corners, strict=True):
        paintings.append(Painting(ax, stages[number], own, corner, **style))
        paintings[-1].crop(low, high)
        walked = [now for now, (layout, _) in enumerate(located[:-1]) if layout is stages[number]]
        path = np.full((walked[-1] + 2 - walked[0], 2), np.nan)
        for now in {*walked, *(now + 1 for now in walked)}:
            path[now - walked[0]] = located[now][1] + corner
        ax.plot(
            *path.T,
            color=VERMILION,
            lw=2,
            path_effects=[withStroke(linewidth=3, foreground="white")],
        )
        ax.add_patch(Circle(path[0], 0.42, fill=False, color=VERMILION, lw=1.5, zorder=5))
        top = (low if downward > 0 else high)[1] - downward * gap[1] / 8
        title = f"{number + 1}. {_news(stages, number)}"
        size = np.clip(1.75 * unit * pitch[0] / len(title), 5, 10)
        if len(stages) > 1:
            ax.text(corner[0] + low[0], corner[1] + top, title, size=size, va="bottom", **AS_TEXT)
    margin = gap * (0, len(stages) > 1)
    least, most = np.min(corners, axis=0) + low, np.max(corners, axis=0) + high
    show_only(ax, stages[0], least - margin * (downward > 0), most + margin * (downward < 0))
    for painting in paintings:
        painting.label()
    return paintings[-1]


def _best_fit(count: int, size: NDArray[Any], room: tuple[float, float]) -> tuple[int, float]:
    """The number of columns that shows this many maps largest, and then the points per cell."""
    units = {
        columns: min(
            room[0] / (columns * size[0]), room[1] / (math.ceil(count / columns) * size[1])
        )
        for columns in range(1, count + 1)
    }
    return max(units.items(), key=lambda item: item[1])


def _news(stages: list[Layout], number: int) -> str:
    """The first fact that is new on one of the maps."""
    if number == 0:
        return "at the start"
    new = [fact for fact in stages[number].facts if fact not in stages[number - 1].facts]
    return one_line(new[0]) if new else ""
