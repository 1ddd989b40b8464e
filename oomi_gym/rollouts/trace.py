"""One episode of a hierarchical agent, with the calls that produced it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym

from oomi_gym.rollouts import loop


class Call(NamedTuple):
    """An option that ran during steps ``start`` to ``stop − 1``. Depth 0 is the top level."""

    name: str
    depth: int
    start: int
    stop: int


@dataclass(frozen=True)
class Trace:
    """An episode.

    Attributes:
        stacks: The running options at each step, outermost first.
        calls: In the order in which they were made, so each caller comes before its callees.
    """

    steps: list[loop.Step]
    stacks: list[tuple[str, ...]]
    calls: list[Call]

    @property
    def decisions(self) -> int:
        """How often the top level chose: an option to call, or an action of its own."""
        return sum(call.depth == 0 for call in self.calls) + self.stacks.count(())

    @property
    def depth(self) -> int:
        """The most options that ran at once."""
        return max(map(len, self.stacks), default=0)

    def outline(self, levels: int | None = None) -> list[str]:
        """The tree of calls as lines of text, with the actions that each caller took itself."""
        levels = self.depth if levels is None else levels
        entries = [
            (call.start, call.depth, f"{call.name}: {_span(call.start, call.stop)}")
            for call in self.calls
            if call.depth < levels
        ]
        starts = {call.start for call in self.calls}
        now = 0
        while now < len(self.steps):
            start, stack = now, self.stacks[now]
            now += 1
            while now < len(self.steps) and self.stacks[now] == stack and now not in starts:
                now += 1
            if len(stack) <= levels:
                actions = [str(step.action) for step in self.steps[start:now]]
                listed = " ".join(actions if len(actions) <= 20 else [*actions[:20], "..."])
                entries.append((start, len(stack), f"action{'s' * (len(actions) > 1)} {listed}"))
        return ["|  " * depth + text for _, depth, text in sorted(entries)]


def _span(start: int, stop: int) -> str:
    return f"step {stop}" if stop == start + 1 else f"steps {start + 1}-{stop}"


def trace(
    agent: Any,
    env: gym.Env[Any, Any],
    *,
    seed: int | None,
    options: dict[str, Any] | None = None,
    max_steps: int | None = None,
) -> Trace:
    """Run one episode with an agent that has ``stack`` and ``resumed``, such as ``OOMIAgent``."""
    if not (hasattr(agent, "stack") and hasattr(agent, "resumed")):
        raise TypeError(f"a {type(agent).__name__} has no stack of options to trace")
    if hasattr(agent, "check"):
        agent.check(env)
    episode = Trace([], [], [])
    running: list[int] = []  # places in episode.calls
    steps = loop.steps(agent, env, seed=seed, options=options, max_steps=max_steps)
    for now, step in enumerate(steps):
        episode.steps.append(step)
        episode.stacks.append(tuple(agent.stack))
        del running[agent.resumed :]
        for depth in range(len(running), len(agent.stack)):
            running.append(len(episode.calls))
            episode.calls.append(Call(agent.stack[depth], depth, now, now))
        for place in running:
            episode.calls[place] = episode.calls[place]._replace(stop=now + 1)
    return episode
