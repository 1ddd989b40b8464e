"""An episode's calls as an icicle chart: time runs to the right, and callees hang below callers."""

import math
from collections.abc import Sequence
from itertools import groupby, product
from textwrap import wrap
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from oomi_gym.pictures.style import (
    AS_TEXT,
    WALL,
    axes_or_new,
    ink_on,
    option_colours,
    size_in_points,
)
from oomi_gym.rollouts import episode_seeds
from oomi_gym.rollouts.trace import Call, Trace, one_line, trace

MOST_STEPS = 50_000
SHORTEST = 1 / 500
"""In an episode that is too long to run, calls shorter than this share of it are left out."""
MOST_ACTION_BOXES = 100
MOST_IN_LEGEND = 6
FONT_SIZE, SMALL_FONT_SIZE = 8, 6
LETTER = 0.55
"""The width of a letter, as a share of the font's size."""
OVERALL = "overall goal"
PALE = "#f0e9d8", "#cfe3f0", "#f3d5c0", "#d3e8d5", "#e6d5e6", "#e2e2e2", "#f5efb5", "#bfe0dd"
"""The colours of actions."""

Look = tuple[Any, str]
"""A fill, and an ink that can be read on it."""


def plot_calls(
    agent: Any, env: gym.Env[Any, Any], *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw an episode's calls over time, each below the option that made it.

    The last row holds the actions, if there are few enough to tell apart. An episode of more than
    50,000 steps is not run to its end. A plan without a table gives the top of its call tree
    instead, and of any other agent the first 50,000 steps are drawn.

    Args:
        agent: An agent that has planned, or a learner with options.
        env: Its environment. It needs no map.
        seed: Fixes the episode: it is the one that ``evaluate`` runs first for this seed.
        ax: Where to draw. By default on a new pyplot figure.

    Returns:
        The axes.

    Raises:
        TypeError: If the agent has no stack of options.
        ValueError: If its plan is for another environment.

    Examples:
        >>> import gymnasium as gym
        >>> from oomi_gym import OOMIAgent
        >>> env = gym.make("TowerOfHanoi-v0", discs=3)
        >>> plot_calls(OOMIAgent(env).plan(), env).get_title()
        '7 steps, 3 top-level decisions, options nested 3 deep'
    """
    calls, length, actions, title = _content(agent, env, seed)
    depth = max((call.depth + 1 for call in calls), default=0)
    ax = axes_or_new(ax, (11, 2.2 + 0.34 * min(depth + 1, 20)))
    last = depth + 0.5 + (1.6 if actions else 0)
    ax.set(xlim=(0, length), ylim=(max(last, 2.5), -0.5), xlabel="step", ylabel="depth")
    colours = colours_for(agent, calls)
    named = _draw(ax, [Call(OVERALL, -1, 0, length), *calls], {OVERALL: (WALL, "white")} | colours)
    ticks = MaxNLocator(integer=True, min_n_ticks=1).tick_values(0, depth or 1)
    rows = {tick: f"{tick:.0f}" for tick in ticks if 0 <= tick <= depth}
    if actions:
        kinds = sorted({box.name for box in actions})
        fills = {name: to_rgb(PALE[place % len(PALE)]) for place, name in enumerate(kinds)}
        pale = {name: (fill, ink_on(fill)) for name, fill in fills.items()}
        named |= _draw(ax, actions, pale, top=depth + 0.6, height=1.5)
        rows[depth + 1.35] = "actions"
        colours |= pale if len(pale) <= len(PALE) else {}
    ax.set_yticks(list(rows), list(rows.values()))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.set_title(title)
    _legend(ax, {name: fill for name, (fill, _) in colours.items() if name not in named})
    return ax


def first_episode(agent: Any, env: gym.Env[Any, Any], seed: int) -> Trace:
    """The episode that ``evaluate`` runs first for this seed, cut off if it is too long to draw."""
    return trace(agent, env, seed=episode_seeds(seed, 1)[0], max_steps=MOST_STEPS + 1)


def is_too_long(episode: Trace) -> bool:
    """Whether ``first_episode`` cut it off."""
    return len(episode.steps) > MOST_STEPS


def colours_for(agent: Any, calls: Sequence[Call]) -> dict[str, Look]:
    """A look for each option that is called, in the agent's order of options."""
    used = dict.fromkeys(call.name for call in calls)
    known = [name for name in getattr(agent, "options", ()) if name in used]
    return option_colours(list(dict.fromkeys([*known, *used])))


def _content(agent: Any, env: gym.Env[Any, Any], seed: int) -> tuple[Any, ...]:
    """The calls, the number of steps, the boxes of the actions, and a title."""
    expected = getattr(agent, "expected_length", None)
    is_foreseen = expected is not None and math.isfinite(expected)
    if not (is_foreseen and agent.expected_length > MOST_STEPS):
        episode = first_episode(agent, env, seed)
        if not is_too_long(episode):
            return episode.calls, len(episode.steps), _action_boxes(episode), _title(episode)
        if not is_foreseen:
            title = f"the first {MOST_STEPS:,} steps of a longer episode"
            return episode.calls, MOST_STEPS, [], title
    agent.check(env)
    length, entries = agent.call_tree(shortest=SHORTEST)
    long = [e for e in entries if not e.is_action and e.stop - e.start >= SHORTEST * length]
    steps = (
        " on average, read from the plan: the likeliest course"
        if length % 1
        else ", read from the plan"
    )
    title = f"{length:,.0f} steps{steps}, without calls shorter than {SHORTEST:.1%} of it"
    drawn = max((entry.stop for entry in entries), default=length) if length % 1 else length
    return [Call(*entry[:4]) for entry in long], drawn, [], title


def _title(episode: Trace) -> str:
    length = len(episode.steps)
    steps = f"{length:,} step{'s' * (length > 1)}"
    if not episode.steps[-1].terminated:
        steps = f"cut off after {steps}"
    if not episode.calls:
        return f"{steps}, and no option called"
    decisions = f"{episode.decisions:,} top-level decision{'s' * (episode.decisions > 1)}"
    return f"{steps}, {decisions}, options nested {episode.depth} deep"


def _action_boxes(episode: Trace) -> list[Call]:
    """One box for each run of the same action, or none if there are too many."""
    boxes: list[Call] = []
    for action, repeats in groupby(step.action for step in episode.steps):
        if len(boxes) == MOST_ACTION_BOXES:
            return []
        start = boxes[-1].stop if boxes else 0
        boxes.append(Call(episode.names.action(action), 0, start, start + len(list(repeats))))
    return boxes


def _draw(
    ax: Axes, calls: list[Call], looks: dict[str, Look], top: float = 0.5, height: float = 1
) -> set[str]:
    """Draw a box for each call. Returns the names that fitted into at least one."""
    (width, room), rows = size_in_points(ax), np.ptp(ax.get_ylim())
    widths = [width * (call.stop - call.start) / ax.get_xlim()[1] for call in calls]
    tall = height * room / rows
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    boxes = [corners * (c.stop - c.start, height) + (c.start, c.depth + top) for c in calls]
    fills, edges = [looks[call.name][0] for call in calls], np.minimum(0.8, np.divide(widths, 5))
    ax.add_collection(PolyCollection(boxes, facecolors=fills, edgecolors="white", linewidths=edges))
    named = set()
    for call, wide in zip(calls, widths, strict=True):
        if wide < SMALL_FONT_SIZE:
            continue
        ways = (wide, tall, 0), (tall, wide, 90)
        for size, (along, across, rotation) in product((FONT_SIZE, SMALL_FONT_SIZE), ways):
            if text := _fitted(one_line(call.name), along / size, across / size):
                x, y = (call.start + call.stop) / 2, call.depth + top + height / 2
                look: dict[str, Any] = AS_TEXT | {
                    "color": looks[call.name][1],
                    "rotation": rotation,
                }
                ax.text(x, y, text, ha="center", va="center", size=size, **look)
                named.add(call.name)
                break
    return named


def _fitted(name: str, width: float, height: float) -> str:
    """The name in lines that fit a box, or "" if none do. The box is measured in font sizes."""
    letters = max(int(width / LETTER), 1)
    lines = wrap(name, letters, break_long_words=False)
    fits = 1.25 * len(lines) - 0.25 <= height
    return "\n".join(lines) if fits and all(len(line) <= letters for line in lines) else ""


def _legend(ax: Axes, fills: dict[str, Any]) -> None:
    """Name the colours whose boxes are all too small for their names."""
    if 0 < len(fills) <= MOST_IN_LEGEND:
        patches = [Patch(color=fill) for fill in fills.values()]
        below = -32 / size_in_points(ax)[1]  # clear of the axis and its label
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, below), "ncols": 3}
        legend = ax.legend(
            patches, ["-"] * len(patches), fontsize=FONT_SIZE, frameon=False, **place
        )
        for text, name in zip(legend.get_texts(), fills, strict=True):
            text.set(text=one_line(name), **AS_TEXT)
