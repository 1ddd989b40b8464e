"""The one table type: a finite MDP as sparse arrays."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A validated sparse table.

    Row ``s * n_actions + a`` holds the transitions ``indptr[row]`` to ``indptr[row + 1]``. No row is
    empty, every probability is positive, and each row sums to 1.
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
    codec: Any = None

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
