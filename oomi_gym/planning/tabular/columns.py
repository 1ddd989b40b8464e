"""A finished column, which is an option or the overall goal's policy with its model.

``Paths`` is the form that sweeps and searches give, and ``Solved`` that of policy iteration. Both
have these by state: ``reward``, ``duration``, ``outcomes``, and ``allowed``, which holds the
optimal actions as bits in its last axis. An option stops where it has none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from oomi_gym.algebra.models import Model
from oomi_gym.numerics.arrays import Bytes, Floats, Int32s, Mask
from oomi_gym.numerics.sparse_rows import narrowed
from oomi_gym.planning.tabular.graph import STOP
from oomi_gym.planning.tabular.moves import Moves
from oomi_gym.planning.tabular.rows import (
    BY_STEPS,
    STEP,
    Rows,
    column_of,
    read_actions,
    uniform_reward,
    unpack,
)


@dataclass(frozen=True, eq=False)
class Solved:
    """A column with any number of outcomes a row.

    Attributes:
        outcomes: Discounted: column t for stopping in t, and n + t for ending in t.
        score: The option's value for its subgoal, in the planner's unit, for use in repairing it.
        dissection: The order of elimination, if it needed one. That too serves a repair.
    """

    reward: Floats
    duration: Floats
    allowed: Bytes
    outcomes: sp.csr_array
    score: Floats | None = None
    dissection: Int32s | None = None

    def duration_at(self, state: int) -> float:
        """One state's duration."""
        return self.duration.item(state)

    def expected_after(self, state: int, other: "Finished") -> float:
        """The mean duration of another column from where this one comes out."""
        span = slice(*self.outcomes.indptr[state : state + 2].tolist())
        outcomes, chances = self.outcomes.indices[span], self.outcomes.data[span]
        goes_on = outcomes < len(self.reward)
        return float(chances[goes_on] @ other.duration[outcomes[goes_on]] / (chances.sum() or 1))


class Paths:
    """A column with one outcome a row. Its arrays over all states are made when asked for."""

    def __init__(self, moves: Moves, rows: Rows, column: int) -> None:
        self.moves, self.rows, self.column = moves, rows, column

    @cached_property
    def _actions(self) -> tuple[Bytes, bool]:
        n, n_actions = self.moves.outcomes.shape
        allowed = np.zeros((n, -(-n_actions // 8)), dtype=np.uint8)
        return allowed, read_actions(self.moves, self.rows, self.column, allowed)

    @property
    def allowed(self) -> Bytes:
        """The actions that lead along each path."""
        return self._actions[0]

    @property
    def is_confirmed(self) -> bool:
        """Whether every path begins with an action, and goes on as the next state's path does."""
        return self._actions[1]

    @property
    def reward(self) -> Floats:
        """The discounted reward of each path, and 0 where there is none."""
        rows, is_overall = self.rows, self.column == len(self.rows.ranking) - 1
        inside, paths, rewards = column_of(rows, self.column)
        if rows.ranking[self.column] != BY_STEPS:
            return spread(np.where(paths != 0, rewards, 0.0), inside)
        steps, last = paths >> 32, rows.last_reward if is_overall else rows.step_reward
        lengths = np.arange(1, steps.max(initial=0) + 1)
        with np.errstate(over="ignore"):
            by_steps = uniform_reward(lengths, rows.step_reward, last, rows.gamma)
        rewards = np.append(0.0, by_steps)[steps]
        if is_overall:  # a terminal state pays its own reward
            near = np.flatnonzero(steps == 1)
            ends = self.moves.outcomes[near] < 0
            rewards[near] = np.where(ends, self.moves.rewards[near], -np.inf).max(axis=1)
        return spread(rewards, inside)

    @cached_property
    def duration(self) -> Floats:
        """The steps of each path, and 0 where there is none."""
        inside, paths, _ = column_of(self.rows, self.column)
        return spread((paths // STEP).astype(np.float64), inside)

    @property
    def outcomes(self) -> sp.csr_array:
        """As in ``Solved``."""
        inside, paths, _ = column_of(self.rows, self.column)
        n, (steps, outcomes) = len(inside), unpack(paths[paths != 0])
        where = np.flatnonzero(inside)[paths != 0], np.where(outcomes < 0, n + ~outcomes, outcomes)
        return sp.csr_array((self.rows.gamma ** steps.astype(np.float64), where), (n, 2 * n))

    def duration_at(self, state: int) -> float:
        """One state's duration."""
        return self._path(state) // STEP

    def expected_after(self, state: int, other: "Finished") -> float:
        """The duration of another column from where this one comes out."""
        outcome = unpack(self._path(state))[1]
        return other.duration_at(outcome) if outcome >= 0 else 0.0

    def _path(self, state: int) -> int:
        word, bit = self.rows.inside.item(self.column, state // 64), 1 << state % 64
        if not word & bit:
            return 0
        place = self.rows.before.item(self.column, state // 64) + (word & bit - 1).bit_count()
        return self.rows.paths.item(place)


Finished = Paths | Solved


def spread(entries: np.ndarray, inside: Mask) -> np.ndarray:
    """An entry for each state that is inside, as an array over all states with 0 elsewhere."""
    if len(entries) == len(inside):
        return entries
    whole = np.zeros((len(inside), *entries.shape[1:]), dtype=entries.dtype)
    whole[inside] = entries
    return whole


def as_bits(usable: Mask) -> Bytes:
    """A mask by state and action in the form of ``allowed``."""
    bits = np.zeros((len(usable), -(-usable.shape[1] // 8)), dtype=np.uint8)
    for action in range(usable.shape[1]):
        bits[:, action // 8] |= usable[:, action].view(np.uint8) * np.uint8(1 << action % 8)
    return bits


_LOWEST_BIT = np.array([(byte & -byte).bit_length() - 1 for byte in range(256)], dtype=np.int32)


def policy_of(column: Finished) -> Int32s:
    """The first optimal action by state, or STOP."""
    policy = np.full(len(column.allowed), STOP, dtype=np.int32)
    for i, byte in reversed(list(enumerate(column.allowed.T))):
        policy = np.where(byte, 8 * i + _LOWEST_BIT[byte], policy)
    return policy


def model_of(column: Finished) -> Model:
    """The column's model, which is the identity where it does not run."""
    runs = column.duration > 0 if isinstance(column, Paths) else column.allowed.any(axis=1)
    return Model(column.reward, narrowed(column.outcomes), np.ones_like(runs)).within(runs)
