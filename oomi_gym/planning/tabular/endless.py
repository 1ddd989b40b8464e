"""What never ending is worth when nothing is discounted.

A loop that pays nothing is worth 0, so the agent may rest in it. A loop that gains makes values
unbounded, and is refused. Any other loop costs without bound, unless its gains and costs cancel.
"""

from typing import NamedTuple

import numpy as np

from oomi_gym.numerics.arrays import Int32s, Mask
from oomi_gym.numerics.memory import Budget
from oomi_gym.planning.tabular.chain import Objective
from oomi_gym.planning.tabular.graph import STOP, Graph
from oomi_gym.planning.tabular.improvement import Choices, PolicyIteration
from oomi_gym.planning.tabular.rows import TIE


class Loops(NamedTuple):
    """Actions that can be repeated for ever, by state and action."""

    free: Mask  # in loops that pay nothing
    balanced: Mask  # paying, in loops whose gains and costs cancel


class _SearchForGain(PolicyIteration):
    def without_traps(self, policy: Int32s, trapped: Mask) -> Int32s:
        if trapped.any():
            graph, mdp = self.graph, self.graph.mdp
            loop = graph.loops(graph.taken(policy) & trapped[:, None]).ravel()
            row = np.where(loop, graph.table.rewards, -np.inf).argmax()
            state, action = divmod(int(row), mdp.n_actions)
            raise ValueError(
                f"values are unbounded at gamma = 1: action {mdp.action_label(action)} in state "
                f"{mdp.state_label(graph.states[state])} is on a cycle that gains reward for ever; "
                "use a gamma below 1"
            )
        return policy


def find_loops(graph: Graph, budget: Budget) -> Loops:
    """Classify the loops of a graph. Under discounting none counts.

    Raises:
        ValueError: If one of them gains.
    """
    nothing = np.zeros(graph.shape, dtype=bool)
    if graph.mdp.gamma < 1:
        return Loops(nothing, nothing)
    rewards, sizes = (part.reshape(graph.shape) for part in graph.table[1:])
    unpaid = graph.exists & (np.abs(rewards) <= TIE * sizes)
    free, gaining = graph.loops(unpaid), ~unpaid & (rewards > 0)
    if not gaining.any() or not (gaining & (loops := graph.loops(graph.exists))).any():
        return Loops(free, nothing)
    # If stopping is free everywhere, improvement prefers never to stop only on a loop that gains.
    stopping = np.full(graph.shape[0], STOP, dtype=np.int32)
    search = _SearchForGain(graph, Choices(stopping, loops, stopping == STOP), budget)
    search.maximise(Objective(1.0, 0.0, np.zeros(graph.n_nodes), 1.0))
    return Loops(free, graph.loops(search.choices.usable) & ~unpaid)
