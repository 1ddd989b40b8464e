"""The exact finish: the paper's policy-iteration form, on the whole table.

It starts from the policy that the sweeps found and ends only when no action improves any state,
so its answer does not rest on the pruning. It is needed wherever the rows are not exact already.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from oomi_gym.core.checks import first_true
from oomi_gym.core.subgoals import Subgoal
from oomi_gym.errors import ConvergenceError
from oomi_gym.numerics.elimination import Floats
from oomi_gym.numerics.memory import Budget
from oomi_gym.planning.tabular.chain import Objective
from oomi_gym.planning.tabular.endless import Loops
from oomi_gym.planning.tabular.graph import STOP, Graph, Mask, Policy
from oomi_gym.planning.tabular.improvement import Search

FAILURE_COST = 1e9
"""At γ = 1, missing a subgoal weighs as much as this many of the table's largest reward.

Without such a bound an option would take any detour to turn a risk of 1e-50 into one of 1e-51.
"""

LONGEST_HORIZON = 1e9
"""Past this many expected steps, a step's gain can hide in the rounding of a value."""


@dataclass(frozen=True)
class Solved:
    """An option, or the overall goal's policy, with its exact model."""

    reward: Floats
    duration: Floats
    outcomes: sp.csr_array  # discounted: column t for stopping in t, n + t for ending in t


Rounds = Generator[Search, None, tuple[Search, Solved]]
"""Yields after each round. In the result, any of the search's usable actions has the model."""


def finish_option(graph: Graph, name: str, goal: Subgoal, guess: Policy, budget: Budget) -> Rounds:
    """Make the option optimal for its subgoal."""
    n, gamma = graph.mdp.n_states, graph.mdp.gamma
    nothing = np.zeros(n)
    usable, may_stop, fallback = _choices(graph, name, goal)
    search = _start(graph, usable, may_stop, guess, fallback, budget)
    if goal.states is None:
        unit = min(graph.reward_unit, 1 / max(np.abs(goal.values).max(), 1e-300))
        first = Objective(unit, 0.0, unit * goal.values, gamma)
    elif gamma < 1:
        first = Objective(0.0, 0.0, goal.states.astype(np.float64), gamma)
    else:  # count the chance of missing, which keeps its digits where success is nearly certain
        first = Objective(graph.reward_unit / FAILURE_COST, 0.0, goal.states - 1.0, gamma)
    objectives = [first, Objective(0.0, -1.0, nothing, gamma)]
    if goal.states is not None:
        objectives.insert(1, Objective(graph.reward_unit, 0.0, nothing, gamma))
    for objective in objectives:
        for _ in search.maximise(objective):
            yield search

    # Tied actions may still lead to different outcomes. Keep those that also tie on a random
    # payoff, so that the option has one model whichever of them its callees choose.
    search.usable[search.policy == STOP] = False
    reward = _narrow_by(search, Objective(graph.reward_unit, 0.0, nothing, gamma))
    if search.has_choices:
        _narrow_by(search, Objective(0.0, 0.0, np.random.default_rng(0).random(n), gamma))
    outcomes = search.chain.outcomes()
    budget.spend(outcomes.nnz)
    return search, Solved(reward / graph.reward_unit, _duration(search), outcomes)


def finish_overall(graph: Graph, loops: Loops, guess: Policy, budget: Budget) -> Rounds:
    """Find V* and the optimal actions that lead toward the episode's end."""
    n, gamma = graph.mdp.n_states, graph.mdp.gamma
    nothing, everything = np.zeros(n), np.ones(graph.shape, dtype=bool)
    rests = loops.rests
    usable = graph.surely_ending(everything, rests) if gamma == 1 else everything.copy()
    doomed: Mask = np.asarray(~usable.any(axis=1))
    if (state := first_true(doomed & loops.balanced.any(axis=1))) is not None:
        raise ValueError(
            f"state {state} has no value at gamma = 1: it cannot be sure to end, and is on a cycle "
            "whose gains and costs cancel, so the total never settles; use a gamma below 1"
        )
    to_end = graph.toward(usable, np.zeros(n, dtype=bool))
    otherwise = graph.toward(usable, rests) if gamma == 1 else np.maximum(guess, 0)
    fallback = np.where(to_end == STOP, otherwise, to_end)
    search = _start(graph, usable, rests | doomed, guess, fallback, budget)

    total = Objective(graph.reward_unit, 0.0, nothing, gamma)
    for _ in search.maximise(total):
        yield search
    search.may_stop &= search.policy == STOP  # rest only where that beats ending
    for _ in search.maximise(Objective(0.0, -1.0, nothing, gamma)):
        yield search

    values = search.chain.evaluate(total)[0] / graph.reward_unit
    if (state := first_true(np.isinf(values))) is not None:
        raise ValueError(f"the value of state {state} overflows a float64; scale the rewards down")
    values[doomed] = -np.inf
    duration = _duration(search)
    if (1 - gamma) * LONGEST_HORIZON < 1 and duration.max() > LONGEST_HORIZON:
        raise ConvergenceError(
            f"episodes from state {duration.argmax()} last about {duration.max():.0e} steps, too "
            "long for float64 to tell the actions apart; try a gamma below 1"
        )
    resting = (search.policy == STOP) & rests
    search.usable[resting] = loops.free[resting]
    if doomed.any():  # every action is worth −inf there; still try to end
        hope = graph.toward(everything, ~doomed)
        search.usable[doomed] = graph.taken(np.maximum(hope, 0))[doomed]
    return search, Solved(values, duration, sp.csr_array((n, 2 * n)))


def _choices(graph: Graph, name: str, goal: Subgoal) -> tuple[Mask, Mask, Policy]:
    """The open actions, where stopping is open, and a policy that is sure to stop."""
    usable = np.ones(graph.shape, dtype=bool) if goal.policy is None else goal.policy > 0
    if goal.initiation is not None:
        usable &= goal.initiation[:, None]
    if goal.termination is not None:
        usable &= (goal.termination == 0)[:, None]
        may_stop: Mask = np.asarray(~usable.any(axis=1))
        if graph.mdp.gamma == 1:
            usable = graph.surely_ending(usable, may_stop)
        if (state := first_true(~may_stop & ~usable.any(axis=1))) is not None:
            raise ValueError(
                f"subgoal {name!r}: from state {state} its termination may never come, which has "
                "no model at gamma = 1; leave such states out of its initiation set"
            )
        fallback = graph.toward(usable, may_stop)
        fallback = np.where((fallback == STOP) & ~may_stop, usable.argmax(axis=1), fallback)
        return usable, may_stop, fallback.astype(np.int32)
    if goal.states is None:
        return usable, np.ones(len(usable), dtype=bool), np.full(len(usable), STOP, np.int32)
    fallback = graph.toward(usable, goal.states, end_in=goal.states)
    usable[fallback == STOP] = False
    return usable, fallback == STOP, fallback


def _start(
    graph: Graph, usable: Mask, may_stop: Mask, guess: Policy, fallback: Policy, budget: Budget
) -> Search:
    is_usable = (guess != STOP) & usable[np.arange(len(guess)), guess]
    policy = np.where(is_usable, guess, fallback).astype(np.int32)
    if graph.mdp.gamma == 1:
        policy = np.where(graph.trapped(policy), fallback, policy)
    return Search(graph, usable, may_stop, policy, budget)


def _narrow_by(search: Search, objective: Objective) -> Floats:
    values, sizes = search.chain.evaluate(objective)
    if search.has_choices:
        search.narrow(objective, values, sizes)
    return values


def _duration(search: Search) -> Floats:
    """Expected steps until the policy stops, ends, or is in a loop that it never leaves.

    Only actions that bring that moment a step closer stay open, so ties cannot go round for ever.
    """
    graph = search.graph
    steps = Objective(0.0, 1.0, np.zeros(graph.mdp.n_states), 1.0)
    if graph.mdp.gamma == 1:
        return _narrow_by(search, steps)
    policy = search.policy
    if (trapped := graph.trapped(policy)).any():
        policy = np.where(graph.recurrent(policy, trapped), STOP, policy)
    # Under discounting even an astronomical duration is legitimate, so keep it from overflowing.
    steps = steps._replace(gamma=1 - 1e-15)
    duration, sizes = search.chain_of(policy, steps.gamma).evaluate(steps)
    search.narrow(steps, duration, sizes)
    return duration
