"""Planning sweep by sweep: APMI beside OOMI."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from oomi_gym import paper
from oomi_gym.agents.oomi import OOMIAgent
from oomi_gym.algebra.sweep import Sweep
from oomi_gym.errors import TooLargeError
from oomi_gym.pictures.layouts import Floats, layout_of
from oomi_gym.pictures.saving import Gif
from oomi_gym.pictures.values import scale_for, scale_label

MOST_STATES = 20_000
CLOSE = 0.02
"""A state gets its colour once its value is within this share of V*."""

EVERY_SWEEP_UP_TO = 24
THEN_FASTER_BY = 1.12


def animate_planning(
    env: gym.Env[Any, Any],
    *,
    gamma: float | None = None,
    subgoals: Mapping[str, Any] | str | None = None,
) -> Gif:
    """Show which states have their value after each sweep of the paper's synchronous algorithms.

    Later frames skip more and more sweeps.
    """
    layout = layout_of(env)
    if len(layout.points) > MOST_STATES:
        raise TooLargeError(
            f"{len(layout.points):,} states are too large to animate: the limit is {MOST_STATES:,}"
        )
    agent = OOMIAgent(env, gamma=gamma, subgoals=subgoals).plan(progress=False)
    arrivals = {"APMI": _arrivals(paper.apmi, agent), "OOMI": _arrivals(paper.oomi, agent)}
    last = {name: int(sweeps.max()) for name, sweeps in arrivals.items()}
    numbers = [0]
    while numbers[-1] < max(last.values()):
        growth = THEN_FASTER_BY if numbers[-1] >= EVERY_SWEEP_UP_TO else 1
        numbers.append(min(max(numbers[-1] + 1, int(growth * numbers[-1])), max(last.values())))

    figure, style = (
        Figure(figsize=(9.6, 4.6), dpi=100, layout="constrained"),
        scale_for(agent.values),
    )
    panels = figure.subplots(1, 2)
    painted = [layout.paint(ax, agent.values, **style) for ax in panels]
    titles = [ax.set_title(name) for ax, name in zip(panels, arrivals, strict=True)]
    label = f"{scale_label(style)}, once within {CLOSE:.0%} of V*"
    figure.colorbar(painted[0], ax=panels, shrink=0.85, label=label)
    moving = [artist for ax in panels for artist in (*ax.images, *ax.collections)]
    moving += [text for ax in panels for text in layout.label(ax)]

    def captions() -> Iterator[str]:
        for number in numbers:
            for (name, sweeps), artist, title in zip(
                arrivals.items(), painted, titles, strict=True
            ):
                layout.repaint(artist, np.where(sweeps <= number, agent.values, np.nan))
                done = number >= last[name]
                title.set_text(
                    f"{name}: done in {last[name]} sweeps" if done else f"{name}: sweep {number}"
                )
            yield "; ".join(title.get_text() for title in titles)

    return Gif(figure, [*moving, *titles], captions(), seconds=0.25)


class _AllClose(Exception):
    pass


def _arrivals(algorithm: Any, agent: OOMIAgent) -> Floats:
    """By state, the sweep from which on its value is close to V*."""
    exact, sweeps = agent.values, np.zeros(agent.mdp.n_states)
    finite = np.isfinite(exact)
    allowed = CLOSE * np.abs(exact[finite])
    allowed[allowed == 0] = 1e-9 * np.abs(exact[finite]).max(initial=0) or 1e-9

    def watch(sweep: Sweep) -> None:
        far = np.flatnonzero(finite)[~(np.abs(sweep.values[finite] - exact[finite]) <= allowed)]
        sweeps[far] = sweep.number + 1
        if not len(far):
            raise _AllClose

    goals = {name: option.subgoal for name, option in agent.options.items()}
    with suppress(_AllClose):
        algorithm(agent.mdp, goals, callback=watch, tolerance=1e-4)
    return np.maximum(sweeps, 1)
