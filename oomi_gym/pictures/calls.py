"""An episode's calls as an icicle chart: time runs to the right, and callees hang below callers."""

from typing import Any

import gymnasium as gym
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from oomi_gym.errors import TooLargeError
from oomi_gym.pictures.style import AS_TEXT, WALL, axes_or_new, option_colours
from oomi_gym.rollouts import episode_seeds
from oomi_gym.rollouts.trace import Call, Trace, trace

MOST_STEPS = 50_000
FONT_SIZE = 8
OVERALL = "overall goal"


def plot_calls(
    agent: Any, env: gym.Env[Any, Any], *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Run the episode that ``evaluate`` runs first for this seed, and draw its calls."""
    episode = drawable_episode(agent, env, seed)
    length = len(episode.steps)
    ax = axes_or_new(ax, size_for(episode))
    colours = colours_for(agent, episode)
    calls = [Call(OVERALL, -1, 0, length), *episode.calls]
    looks = [(WALL, "white"), *(colours[call.name] for call in episode.calls)]
    boxes = [
        [
            (c.start, c.depth + 0.5),
            (c.stop, c.depth + 0.5),
            (c.stop, c.depth + 1.5),
            (c.start, c.depth + 1.5),
        ]
        for c in calls
    ]
    points_per_step = 72 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / length
    widths = [points_per_step * (call.stop - call.start) for call in calls]
    edges = [min(0.8, width / 5) for width in widths]
    fills = [fill for fill, _ in looks]
    ax.add_collection(PolyCollection(boxes, facecolors=fills, edgecolors="white", linewidths=edges))
    for call, (_, ink), width in zip(calls, looks, widths, strict=True):
        if width >= 0.58 * FONT_SIZE * len(call.name):
            middle = (call.start + call.stop) / 2, call.depth + 1
            ax.text(
                *middle, call.name, ha="center", va="center", color=ink, size=FONT_SIZE, **AS_TEXT
            )
    ax.set(
        xlim=(0, length), ylim=(max(episode.depth, 2) + 0.5, -0.5), xlabel="step", ylabel="depth"
    )
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.set_title(
        f"{length:,} steps, {episode.decisions:,} top-level decisions, "
        f"options nested {episode.depth} deep"
    )
    return ax


def drawable_episode(agent: Any, env: gym.Env[Any, Any], seed: int) -> Trace:
    episode = trace(agent, env, seed=episode_seeds(seed, 1)[0], max_steps=MOST_STEPS + 1)
    if len(episode.steps) > MOST_STEPS:
        raise TooLargeError(f"the episode is too long to draw: the limit is {MOST_STEPS:,} steps")
    return episode


def size_for(episode: Trace) -> tuple[float, float]:
    return 11, 1.6 + 0.34 * min(episode.depth + 1, 20)


def colours_for(agent: Any, episode: Trace) -> dict[str, tuple[Any, str]]:
    used = dict.fromkeys(call.name for call in episode.calls)
    return option_colours([name for name in getattr(agent, "options", used) if name in used])
