"""The one table type: a finite MDP as sparse arrays."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from oomi_gym.core.codec import Codec
from oomi_gym.envs.table_env import TableEnv
from oomi_gym.problems.arrays import read_arrays
from oomi_gym.problems.environment import read_env
from oomi_gym.problems.transitions import read_transitions
from oomi_gym.problems.wrappers import through_wrappers


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A validated sparse table.

    ``available[s, a]`` says whether action a exists in state s, and None means that all do. Every
    state has an action. The row of a missing one stays put and pays the table's lowest reward, or 0
    if that is less, so that it never beats a real action. ``state_names`` and ``action_names`` are
    what the source calls them, where it has names.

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
    available: NDArray[np.bool_] | None = None
    state_names: Sequence[Any] | None = None
    action_names: Sequence[Any] | None = None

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
        env: gym.Env, gamma: float | None = None, *, memory_limit: float | None = None
    ) -> "TabularMDP":
        """Read the table of an environment that has ``P``, as seen through its wrappers.

        Args:
            env: A Gymnasium environment with ``Discrete`` states and actions.
            gamma: The discount. Default: the environment's own, else 0.99.
            memory_limit: The most GiB that the table of a built-in problem may take. Default: 2.
        """
        return through_wrappers(TabularMDP(**read_env(env, gamma, memory_limit)), env)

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
        return TabularMDP(**read_arrays(P, R, gamma, start))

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
        columns = states, actions, probabilities, successors, rewards, ends
        fields = read_transitions(n_states, n_actions, columns, gamma, start, subgoals, codec)
        return TabularMDP(**fields)

    def to_env(self, *, max_steps: int | None = None) -> gym.Env[int, int]:
        """A Gymnasium environment that draws its steps from this table.

        Its observations and actions are the table's numbers, from 0. Episodes truncate at
        ``max_steps``, by default the limit that ``evaluate`` gives an environment that has none.
        """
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

    def can_follow(self, state: int, action: int, successor: int) -> bool:
        """Whether an episode can go on in ``successor`` after this action."""
        row = state * self.n_actions + action
        span = slice(self.indptr[row], self.indptr[row + 1])
        outcomes = zip(self.successors[span].tolist(), self.ends[span].tolist(), strict=True)
        return (successor, False) in outcomes

    def transition_rows(self) -> NDArray[np.int64]:
        """The row, ``s * n_actions + a``, of each transition."""
        return np.repeat(np.arange(self.n_states * self.n_actions), np.diff(self.indptr))
