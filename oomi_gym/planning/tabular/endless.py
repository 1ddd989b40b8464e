"""What never ending is worth when nothing is discounted.

A loop that pays nothing is worth 0, so the agent may rest in it. A loop that gains makes values
unbounded, and is refused. Any other loop costs without bound, unless its gains and costs cancel.
"""

from dataclasses import dataclass

import numpy as np

from oomi_gym.numerics.memory import Budget
from oomi_gym.planning.tabular.chain import Objective
from oomi_gym.planning.tabular.graph import STOP, Graph, Mask, Policy
from oomi_gym.planning.tabular.improvement import Search
from oomi_gym.planning.tabular.rows import TIE


@dataclass(frozen=True)
class Loops:
    """Actions that can be repeated for ever, by state and action."""

    free: Mask  # in loops that pay nothing
    balanced: Mask  # paying, in loops whose gains and costs cancel

    @property
    def rests(self) -> Mask:
        """The states in which the agent can stay on for ever, at no cost."""
        return np.asarray(self.free.any(axis=1))


class _SearchForGain(Search):
    def without_traps(self, policy: Policy, trapped: Mask) -> Policy:
        if trapped.any():
            loop = self.graph.loops(self.graph.taken(policy) & trapped[:, None])
            paying = np.where(loop, self.graph.mdp.expected_rewards, -np.inf)
            state, action = np.unravel_index(paying.argmax(), paying.shape)
            raise ValueError(
                f"values are unbounded at gamma = 1: action {action} in state {state} is on a "
                "cycle that gains reward for ever; use a gamma below 1"
            )
        return policy


def find_loops(graph: Graph, budget: Budget) -> Loops:
    """Classify the loops of an undiscounted table, and refuse it if one of them gains."""
    mdp = graph.mdp
    nothing = np.zeros(graph.shape, dtype=bool)
    if mdp.gamma < 1 or not ((mdp.rewards >= 0) & ~mdp.ends).any():
        return Loops(nothing, nothing)
    sizes = np.add.reduceat(mdp.probabilities * np.abs(mdp.rewards), mdp.indptr[:-1])
    unpaid = np.abs(mdp.expected_rewards) <= TIE * sizes.reshape(graph.shape)
    loops = graph.loops(~nothing)
    free = graph.loops(loops & unpaid)
    if not (loops & ~unpaid & (mdp.expected_rewards > 0)).any():
        return Loops(free, nothing)
    # If stopping is free everywhere, improvement prefers never to stop only on a loop that gains.
    stopping = np.full(mdp.n_states, STOP, dtype=np.int32)
    search = _SearchForGain(graph, loops, np.ones(mdp.n_states, dtype=bool), stopping, budget)
    for _ in search.maximise(Objective(graph.reward_unit, 0.0, np.zeros(mdp.n_states), 1.0)):
        pass
    return Loops(free, graph.loops(search.usable) & ~unpaid)
