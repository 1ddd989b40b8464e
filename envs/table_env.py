"""Any table as an environment."""

import math
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from oomi_gym.envs.base import TabularEnv
from oomi_gym.envs.transitions import Rows

if TYPE_CHECKING:
    from oomi_gym.problems.table import TabularMDP


def fallback_steps(n_states: int, gamma: float) -> int:
    """A step limit where there is none: 1,000, or more for many states or a long horizon."""
    horizon = math.log(1e-4) / math.log(gamma) if 0 < gamma < 1 else 0
    return max(1000, 20 * n_states, min(math.ceil(horizon), 100_000))


class TableEnv(TabularEnv):
    """What ``TabularMDP.to_env`` returns."""

    def __init__(self, mdp: "TabularMDP", *, max_steps: int | None = None) -> None:
        limit = fallback_steps(mdp.n_states, mdp.gamma) if max_steps is None else max_steps
        super().__init__(_TableDynamics(mdp), mdp.start, mdp.gamma, limit)
        self.subgoals = mdp.subgoals


class _TableDynamics:
    def __init__(self, mdp: "TabularMDP") -> None:
        self._mdp, self.n_states, self.n_actions = mdp, mdp.n_states, mdp.n_actions

    def rows(self, states: range) -> Rows:
        mdp = self._mdp
        indptr = mdp.indptr[states.start * mdp.n_actions : states.stop * mdp.n_actions + 1]
        columns: list[Any] = [mdp.probabilities, mdp.successors, mdp.rewards, mdp.ends]
        return Rows(indptr - indptr[0], *(column[indptr[0] : indptr[-1]] for column in columns))

    def table(self, gamma: float, memory_limit: float | None) -> dict[str, Any]:
        kept = {field.name: getattr(self._mdp, field.name) for field in fields(self._mdp)}
        return kept | {"gamma": gamma}
