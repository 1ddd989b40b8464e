"""The stacks of running options, one for each environment of a batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oomi_gym.planning import Plan
from oomi_gym.table import TabularMDP

State = tuple[NDArray[np.int64], ...]
"""One array, with a row for each environment: its last table row, then its stack, padded by −1."""


class Stacks:
    """Each stack is cleared when an episode starts.

    A loop that does not announce that is noticed all the same, by an observation that cannot have
    followed the last action.
    """

    def __init__(self, size: int) -> None:
        self.running: list[list[int]] = [[] for _ in range(size)]
        self.last_rows = [-1] * size

    def __len__(self) -> int:
        return len(self.running)

    def act(
        self, plan: Plan, states: NDArray[np.int64], episode_start: Any
    ) -> tuple[NDArray[np.int64], list[int]]:
        """Each environment's action, and how many of its options were resumed."""
        starts = np.zeros(len(self), bool) if episode_start is None else np.ravel(episode_start)
        if len(starts) not in (1, len(self)):
            raise ValueError(f"episode_start has {len(starts)} flags for {len(self)} observations")
        actions, resumed = np.empty(len(self), dtype=np.int64), [0] * len(self)
        for i, (state, stack) in enumerate(zip(states.tolist(), self.running, strict=True)):
            if starts[i % len(starts)] or not _leads_on(plan.mdp, self.last_rows[i], state):
                stack.clear()
            action, resumed[i] = plan.hierarchy.act(state, stack)
            actions[i], self.last_rows[i] = action, state * plan.mdp.n_actions + action
        return actions, resumed

    def pack(self) -> State:
        packed = np.full((len(self), 1 + max(map(len, self.running), default=0)), -1, np.int64)
        for row, last, stack in zip(packed, self.last_rows, self.running, strict=True):
            row[: 1 + len(stack)] = [last, *stack]
        return (packed,)

    @classmethod
    def unpack(cls, state: Any, size: int, n_options: int) -> "Stacks":
        packed = state[0] if isinstance(state, tuple) and len(state) == 1 else None
        if not isinstance(packed, np.ndarray) or packed.ndim != 2 or packed.dtype.kind != "i":
            raise TypeError("state must be None or what this agent's predict() returned")
        if len(packed) != size:
            raise ValueError(f"state is for {len(packed)} environments, not for {size}")
        stacks = cls(size)
        for i, (last, *stack) in enumerate(packed.tolist()):
            if stack and max(stack) >= n_options:
                raise ValueError("state comes from an agent with other options")
            stacks.last_rows[i], stacks.running[i] = last, [c for c in stack if c >= 0]
        return stacks


class Actor:
    """Runs a plan's hierarchy, and remembers the calls that are running.

    Attributes:
        stack: Names of the options that produced the last single action, outermost first.
        resumed: How many of those were already running before that action.
    """

    def __init__(self) -> None:
        self._forget_calls()

    def _forget_calls(self) -> None:
        self._stacks = Stacks(0)
        self.stack: tuple[str, ...] = ()
        self.resumed = 0

    def _act(
        self, plan: Plan, states: NDArray[np.int64], state: State | None, episode_start: Any
    ) -> tuple[NDArray[np.int64], State]:
        if state is not None:
            self._stacks = Stacks.unpack(state, len(states), len(plan.subgoals))
        elif len(self._stacks) != len(states):
            self._stacks = Stacks(len(states))
        actions, resumed = self._stacks.act(plan, states, episode_start)
        if len(states) == 1:
            self.stack = tuple(plan.names[column] for column in self._stacks.running[0])
            self.resumed = resumed[0]
        return actions, self._stacks.pack()


def _leads_on(mdp: TabularMDP, row: int, state: int) -> bool:
    if not 0 <= row < len(mdp.indptr) - 1:
        return False
    span = slice(mdp.indptr[row], mdp.indptr[row + 1])
    outcomes = zip(mdp.successors[span].tolist(), mdp.ends[span].tolist(), strict=True)
    return (state, False) in outcomes
