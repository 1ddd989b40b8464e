"""The one table type: a finite MDP as sparse arrays."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oomi_gym.codec import Codec

if TYPE_CHECKING:
    import gymnasium as gym

DEFAULT_GAMMA = 0.99
"""The discount of a source that names none."""


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A validated sparse table.

    Row ``s * n_actions + a`` holds the transitions ``indptr[row]`` to ``indptr[row + 1]``. No row
    is empty, every probability is positive, and each row sums to 1. Rewards and ``ends`` belong to
    transitions, so a row may list one successor twice. Build a table with one of the ``from_``
    methods: the bare constructor checks nothing.
    """

    n_states: int
    n_actions: int
    gamma: float
    indptr: NDArray[np.int64]
    successors: NDArray[np.int32]
    probabilities: NDArray[np.float64]
    rewards: NDArray[np.float64]
    ends: NDArray[np.bool_]
    start: NDArray[np.float64]
    subgoals: Mapping[str, Any] | None = None
    codec: Codec = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.codec is None:
            object.__setattr__(self, "codec", Codec.plain(self.n_states, self.n_actions))

    def __repr__(self) -> str:
        return (
            f"TabularMDP({self.n_states:,} states, {self.n_actions:,} actions, "
            f"{len(self.successors):,} transitions, gamma={self.gamma:g})"
        )

    @staticmethod
    def from_env(
        env: "gym.Env", gamma: float | None = None, *, memory_limit: float | None = None
    ) -> "TabularMDP":
        """Read the table of an environment that has ``P``, as seen through its wrappers.

        Args:
            env: A Gymnasium environment with ``Discrete`` states and actions.
            gamma: The discount. Default: the environment's own, else 0.99.
            memory_limit: The most GiB that the table of a built-in problem may take. Default: 2.
        """
        from oomi_gym.sources.environment import read_env

        return read_env(env, gamma, memory_limit)

    @staticmethod
    def from_arrays(P: Any, R: Any, gamma: float, *, start: Any = None) -> "TabularMDP":
        """Build a table from a transition matrix for each action. Sparse input stays sparse.

        A state whose every action stays put and pays 0 is terminal: entering it ends the episode.

        Args:
            P: ``P[a][s, s']``, undiscounted, dense or SciPy sparse.
            R: ``R[s, a]``, dense or SciPy sparse.
            gamma: The discount.
            start: A state, or a distribution. Default: uniform over states that are not terminal.
        """
        from oomi_gym.sources.arrays import read_arrays

        return read_arrays(P, R, gamma, start)

    @staticmethod
    def from_transitions(
        n_states: int,
        n_actions: int,
        states: ArrayLike,
        actions: ArrayLike,
        probabilities: ArrayLike,
        successors: ArrayLike,
        rewards: ArrayLike,
        ends: ArrayLike,
        gamma: float,
        *,
        start: Any = None,
        subgoals: Mapping[str, Any] | None = None,
        codec: Codec | None = None,
    ) -> "TabularMDP":
        """Build a table from six arrays that hold one entry for each transition, in any order.

        ``start`` is as in ``from_arrays``.
        """
        from oomi_gym.sources.transitions import read_transitions

        columns = states, actions, probabilities, successors, rewards, ends
        return read_transitions(n_states, n_actions, columns, gamma, start, subgoals, codec)

    def to_env(self, *, max_steps: int | None = None) -> "gym.Env[int, int]":
        """A Gymnasium environment that draws its steps from this table.

        Its observations and actions are the table's numbers, from 0. Episodes truncate at
        ``max_steps``, by default the limit that ``evaluate`` gives an environment that has none.
        """
        from oomi_gym.envs.table_env import TableEnv

        return TableEnv(self, max_steps=max_steps)

    @cached_property
    def expected_rewards(self) -> NDArray[np.float64]:
        """The mean reward by state and action."""
        sums = np.add.reduceat(self.probabilities * self.rewards, self.indptr[:-1])
        return sums.reshape(self.n_states, self.n_actions)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for tables with the same transitions and rewards."""
        digest = hashlib.sha256(f"{self.n_states},{self.n_actions}".encode())
        for array in self.indptr, self.successors, self.probabilities, self.rewards, self.ends:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def start_value(self, values: NDArray[np.float64]) -> float:
        """Values by state, averaged over the start states."""
        starts = self.start > 0
        return float(self.start[starts] @ values[starts])

    def transition_rows(self) -> NDArray[np.int64]:
        """The row, ``s * n_actions + a``, of each transition."""
        return np.repeat(np.arange(self.n_states * self.n_actions), np.diff(self.indptr))
