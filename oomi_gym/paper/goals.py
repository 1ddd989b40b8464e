"""The value models that options are planned for: G⁻, and a subgoal's G.

Their constants are only ever used to rank rows. None is composed into an option's model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oomi_gym.algebra.models import Floats, Model, common_size, value_model
from oomi_gym.core.subgoals import checked_subgoals
from oomi_gym.numerics.memory import Budget
from oomi_gym.paper.equations import solve
from oomi_gym.paper.evaluation import resting_states
from oomi_gym.planning.tabular.chain import Chain, Objective
from oomi_gym.planning.tabular.endless import find_loops
from oomi_gym.planning.tabular.finish import FAILURE_COST
from oomi_gym.planning.tabular.graph import Graph, Mask
from oomi_gym.planning.tabular.rows import lower_bound
from oomi_gym.problems.table import TabularMDP

PRIZE = 1e200
"""Under discounting, a subgoal must outweigh every reward from thousands of steps away."""


def true_value_model(mdp: TabularMDP, base: Sequence[Model] | None = None) -> Model:
    """G⁻: values that are nowhere above V*, so that stopping never pays.

    Under discounting it is the worst reward for ever. At γ = 1 no number is below every policy, so
    it is twice the worst value of one policy that surely ends; 0 where the agent can rest for ever
    at no cost; and −inf where V* is. A ``base`` set without the actions can do far worse than any
    of that, so its bound is taken from the worst of its own best values.
    """
    n = mdp.n_states
    if base is not None:
        common_size([*base, value_model(np.zeros(n))])
        values = solve(base, termination=0).reward
        return _below(values, np.isfinite(values), resting_states(base))
    if mdp.gamma < 1:
        return value_model(np.full(n, lower_bound(mdp)))
    graph, budget = Graph(mdp), Budget(None, 0, "G⁻")
    rests = find_loops(graph, budget).rests
    usable = graph.surely_ending(np.ones(graph.shape, dtype=bool), rests)
    chain = Chain(graph, graph.toward(usable, rests), 1.0, budget)
    values, _ = chain.evaluate(Objective(1.0, 0.0, np.zeros(n), 1.0))
    return _below(values, np.asarray(usable.any(axis=1)), rests)


def _below(values: Floats, finite: Mask, rests: Mask) -> Model:
    bound = np.where(finite, 2 * values[finite].min(initial=0.0), -np.inf)
    return value_model(np.where(rests, 0.0, bound))


def subgoal_model(mdp: TabularMDP, subgoal: Any, *, penalty: float | None = None) -> Model:
    """G for a ``Subgoal``, or for states that are to be reached at any cost.

    It also counts when the episode ends. At γ = 1 "any cost" is a ``penalty`` for missing the
    states, which leaves the digits of the values to the rewards. By default it is about 1e9 times
    the largest reward.
    """
    (goal,) = checked_subgoals({"G": subgoal}, mdp.n_states, mdp.n_actions).values()
    values = goal.values
    if values is None and mdp.gamma < 1:
        values = PRIZE * goal.states
    elif values is None:
        values = (penalty or FAILURE_COST / Graph(mdp).reward_unit) * (goal.states - 1.0)
    return value_model(values, at_end=values)
