"""An episode as a film, with the running stack of options beside it."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from oomi_gym.envs.hanoi import TowerOfHanoiEnv
from oomi_gym.pictures.calls import OVERALL, colours_for, drawable_episode
from oomi_gym.pictures.layouts import layout_of
from oomi_gym.pictures.saving import Gif
from oomi_gym.pictures.style import AS_TEXT, BLUE, SKY, WALL

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

MOST_FRAMES = 256

Scene = tuple[list[Any], Callable[[int], None]]
"""The artists that move, and a function that moves them to a step."""


def animate_episode(agent: "OOMIAgent", env: gym.Env[Any, Any], *, seed: int = 0) -> Gif:
    """Film the episode that ``evaluate`` runs first for this seed. A long one skips steps."""
    is_hanoi = isinstance(env.unwrapped, TowerOfHanoiEnv)
    if not is_hanoi:
        layout_of(env)
    episode = drawable_episode(agent, env, seed)
    seen = [step.observation for step in episode.steps] + [episode.steps[-1].next_observation]
    states = [int(agent.mdp.codec.states(observation)[0][0]) for observation in seen]
    length, colours = len(episode.steps), colours_for(agent, episode)

    figure = Figure(figsize=(7.6, 3.4 if is_hanoi else 5.4), dpi=100)
    world, side = figure.add_axes((0.01, 0.02, 0.69, 0.96)), figure.add_axes((0.72, 0, 0.28, 0.9))
    moving, move = (_towers if is_hanoi else _walk)(world, env, states)
    side.set_axis_off()
    title = side.set_title("", loc="left")
    lines = max(episode.depth + 1, 10 if is_hanoi else 14)
    look: dict[str, Any] = {
        "va": "top",
        "fontsize": min(11, 32 * figure.get_figheight() / lines),
    } | AS_TEXT
    rows = [
        side.text(0.02 + 0.25 * depth / lines, 0.98 - depth / lines, "", **look)
        for depth in range(episode.depth + 1)
    ]

    def captions() -> Iterator[str]:
        for now in np.unique(np.linspace(0, length, MOST_FRAMES).round().astype(int)):
            move(now)
            stack = [OVERALL, *episode.stacks[now]] if now < length else []
            title.set_text(f"step {now} of {length}")
            for depth, row in enumerate(rows):
                row.set_visible(depth < len(stack))
                if depth < len(stack):
                    fill, ink = colours[stack[depth]] if depth else (WALL, "white")
                    box = {"facecolor": fill, "edgecolor": "none", "pad": 2}
                    row.set(text=stack[depth], color=ink, bbox=box)
            yield f"step {now}: {' > '.join(stack)}"

    return Gif(figure, [*moving, title, *rows], captions(), float(np.clip(15 / length, 0.07, 0.5)))


def _towers(ax: Axes, env: Any, states: list[int]) -> Scene:
    image = ax.imshow(env.unwrapped.frame(states[0]), interpolation="nearest")
    ax.set_axis_off()
    return [image], lambda now: image.set_data(env.unwrapped.frame(states[now]))


def _walk(ax: Axes, env: Any, states: list[int]) -> Scene:
    layout = layout_of(env)
    layout.paint(ax, np.zeros(len(layout.points)), cmap=ListedColormap(["#fafafa"]))
    layout.label(ax)
    (trail,) = ax.plot([], [], color=SKY, linewidth=2.5)
    (walker,) = ax.plot([], [], "o", color=BLUE, markersize=10, markeredgecolor="white")

    def move(now: int) -> None:
        trail.set_data(*layout.points[states[: now + 1]].T)
        walker.set_data(*layout.points[[states[now]]].T)

    return [trail, walker], move
