"""What planning gives: values, options with their models, and the hierarchy that runs them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from oomi_gym.algebra.models import Model
from oomi_gym.core.subgoals import Subgoal
from oomi_gym.numerics.elimination import Floats, Ints
from oomi_gym.numerics.sparse_rows import narrowed
from oomi_gym.planning.tabular.bound import error_bound
from oomi_gym.planning.tabular.finish import Solved
from oomi_gym.planning.tabular.graph import Mask
from oomi_gym.planning.tabular.hierarchy import Called, Hierarchy
from oomi_gym.planning.tabular.rows import NO_PATH, Rows
from oomi_gym.problems.table import TabularMDP


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A solved table. Columns are the subgoals in their order, and then the overall goal.

    Attributes:
        rows: The models by state and column, wherever one outcome a row is exact.
        solved: The models of the other columns.
        sweeps: Sweeps of equation 22, and rounds of the exact finish.
        backups: Rows backed up, per state.
    """

    mdp: TabularMDP
    subgoals: Mapping[str, Subgoal]
    rows: Rows
    solved: Mapping[int, Solved]
    hierarchy: Hierarchy
    sweeps: int
    backups: float
    seconds: float

    @cached_property
    def values(self) -> Floats:
        """V* by state."""
        overall = self.solved.get(len(self.subgoals))
        return np.array(self.rows["reward"][:, -1] if overall is None else overall.reward)

    @cached_property
    def policy(self) -> Ints:
        """An optimal action by state."""
        return self.hierarchy.policy(-1)

    @cached_property
    def error_bound(self) -> float:
        """A proven bound on the error of the values, as a share of the largest; else inf."""
        overall = self.solved.get(len(self.subgoals))
        steps = self.rows["steps"][:, -1] * 1.0 if overall is None else overall.duration
        return error_bound(self.mdp, self.values, self.policy, steps)

    @property
    def problem(self) -> TabularMDP:
        return self.mdp

    @cached_property
    def root(self) -> Called:
        return Called(self.hierarchy, list(self.subgoals), -1, None)

    def value(self, state: int) -> float:
        return float(self.values[state])

    @cached_property
    def options(self) -> dict[str, "Option"]:
        return {
            name: Option(name, goal, self.mdp, self.hierarchy, self.rows, self.solved, column)
            for column, (name, goal) in enumerate(self.subgoals.items())
        }


class Option:
    """The optimal option for a subgoal. Its arrays are by state, and are made on first use."""

    def __init__(
        self,
        name: str,
        subgoal: Subgoal,
        mdp: TabularMDP,
        hierarchy: Hierarchy,
        rows: Rows,
        solved: Mapping[int, Solved],
        column: int,
    ) -> None:
        self.name, self.subgoal = name, subgoal
        self._codec = mdp.codec
        self._gamma, self._hierarchy, self._column = mdp.gamma, hierarchy, column
        self._rows, self._solved = rows[:, column], solved.get(column)

    def __repr__(self) -> str:
        return f"<Option {self.name!r}, which can start in {self.can_start.sum()} states>"

    def may_start(self, observation: Any) -> bool:
        return bool(self.can_start[self._codec.state(observation)])

    def choose(self, observation: Any) -> int:
        return self._codec.action(self.policy[self._codec.state(observation)])

    def should_stop(self, observation: Any) -> bool:
        return not self.may_start(observation)

    @cached_property
    def can_start(self) -> Mask:
        """Inside the initiation set, short of the subgoal, and with some way to reach it."""
        return ~self.stops

    @cached_property
    def stops(self) -> Mask:
        """Where the option returns to its caller: wherever it cannot start."""
        return self._hierarchy.stops(self._column)

    @cached_property
    def policy(self) -> Ints:
        """An action that the option may take, or −1 where it stops."""
        return self._hierarchy.policy(self._column)

    @cached_property
    def duration(self) -> Floats:
        """The expected number of steps until it stops or the episode ends."""
        steps = self._rows["steps"] if self._solved is None else self._solved.duration
        return np.where(self.can_start, steps, 0.0)

    @cached_property
    def model(self) -> Model:
        """Its reward and discounted outcomes. Where it cannot start, it is the identity."""
        if self._solved is None:
            return model_of_rows(self._rows, self._gamma)
        return model_of(self._solved.reward, self._solved.outcomes, self.stops)


def model_of(reward: Floats, outcomes: sp.csr_array, stops: Mask) -> Model:
    """``outcomes`` has column t for stopping in t, and n + t for ending in t."""
    return Model(reward, narrowed(outcomes), np.ones(len(reward), dtype=bool)).within(~stops)


def model_of_rows(rows: NDArray[np.void], gamma: float) -> Model:
    """One column of rows as a model."""
    n, steps, outcome = len(rows), rows["steps"], rows["outcome"].astype(np.int64)
    runs = (steps > 0) & (steps < NO_PATH)
    columns = np.where(outcome < 0, n + ~outcome, outcome)[runs]
    entries = gamma ** steps[runs].astype(np.float64), (np.flatnonzero(runs), columns)
    return model_of(rows["reward"], sp.csr_array(entries, shape=(n, 2 * n)), ~runs)
