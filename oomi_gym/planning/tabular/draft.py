"""A plan in the making."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.numerics.bits import Sets, set_of
from oomi_gym.numerics.threads import in_pieces
from oomi_gym.planning.tabular.finish import Solved
from oomi_gym.planning.tabular.graph import Policy
from oomi_gym.planning.tabular.hierarchy import Hierarchy
from oomi_gym.planning.tabular.rows import ROW, Goals, Rows, lower_bound, prune, reset
from oomi_gym.problems.table import TabularMDP


@dataclass
class Draft:
    """The arrays that the stages of planning fill in.

    Attributes:
        moves: The actions as rows, each pruned to one outcome.
        whole: Whether that pruning lost nothing.
        stale: The rows that have candidates left to try.
        guesses: Policies from elsewhere, by column, for the exact finish to start from.
    """

    mdp: TabularMDP
    subgoals: Mapping[str, Subgoal]
    goals: Goals
    moves: Rows
    whole: bool
    rows: Rows
    hierarchy: Hierarchy
    stale: Sets
    solved: dict[int, Solved] = field(default_factory=dict)
    guesses: dict[int, Policy] = field(default_factory=dict)

    @classmethod
    def blank(cls, mdp: TabularMDP, subgoals: Mapping[str, Subgoal]) -> "Draft":
        """Every row is stale, and holds nothing until ``reset``."""
        shape = mdp.n_states, len(subgoals) + 1
        allowed = np.zeros((*shape, -(-mdp.n_actions // 8)), dtype=np.uint8)
        hierarchy = Hierarchy(allowed, np.zeros(shape, dtype=np.int16))
        stale = np.tile(set_of(np.ones(shape[1], dtype=bool)), (mdp.n_states, 1))
        goals = Goals.of(mdp, list(subgoals.values()))
        return cls(mdp, subgoals, goals, *prune(mdp), np.empty(shape, dtype=ROW), hierarchy, stale)

    def reset(self, which: Sets) -> None:
        """Take these rows back to the start of equation 22."""
        given = self.rows, which, self.goals.holds, lower_bound(self.mdp)
        in_pieces(lambda lo, hi: reset(lo, hi, *given), self.mdp.n_states)
