"""The table-free planner against the table planner, on seeded random problems."""

import os
from dataclasses import replace

import numpy as np
import pytest
from puzzles import every_state, executed_values, plain_table, random_problem

from oomi_gym import OOMIAgent
from oomi_gym.planning.factored import planner

SEEDS = range(int(os.environ.get("OOMI_TEST_SEEDS", 6)))
CLOSE = {"rtol": 1e-8, "atol": 1e-9}
COSTS, FREE, MIXED = (-1, -2, -5), (0, 0, -1), (-3, -1, -1, 0, 2)
KINDS = [(0.0, MIXED), (0.9, MIXED), (0.9, (-1,)), (1.0, COSTS), (1.0, FREE), (1.0, MIXED)]

pytestmark = pytest.mark.filterwarnings("ignore:this plan is not proven")


def both_values(problem, **arguments):
    """The agent, its values and V*. None where both planners refuse, as values are unbounded."""
    states = every_state(problem)

    def planned():
        agent = OOMIAgent(problem).plan(**arguments)
        for state in states:  # the plan takes in those that its start cannot reach
            agent.value(state)
        return agent, np.array([agent.value(state) for state in states])

    try:
        best = OOMIAgent(plain_table(problem), subgoals={}).plan().values
    except ValueError:
        return None
    return *planned(), best


@pytest.mark.parametrize("branches", [1, 3])
@pytest.mark.parametrize(("gamma", "rewards"), KINDS)
def test_values_are_optimal_in_any_order_of_variables(gamma, rewards, branches):
    solved = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        problem = random_problem(rng, gamma, branches=branches, rewards=rewards, shuffled=seed % 2)
        if (found := both_values(problem)) is None:
            assert (gamma, rewards) == (1, MIXED)
            continue
        agent, values, best = found
        np.testing.assert_allclose(values, best, **CLOSE, err_msg=f"seed {seed}")
        np.testing.assert_allclose(agent.values, best, **CLOSE)
        solved += 1
    assert solved >= len(SEEDS) // 10


@pytest.mark.parametrize("branches", [1, 3])
@pytest.mark.parametrize(("gamma", "rewards"), KINDS[:-1])
def test_the_levels_alone_keep_their_promises(monkeypatch, gamma, rewards, branches):
    """With no table to fall back on: values are the policy's, and within the bound of V*."""
    monkeypatch.setattr(planner, "MOST_FLAT_STATES", 0)
    for seed in SEEDS:
        problem = random_problem(
            np.random.default_rng(seed), gamma, branches=branches, rewards=rewards
        )
        agent, values, best = both_values(problem)
        executed = executed_values(agent._plan, every_state(problem))
        finite = np.isfinite(values)
        np.testing.assert_allclose(
            executed[finite], values[finite], **CLOSE, err_msg=f"seed {seed}"
        )
        assert (values <= best + 1e-9).all()
        if agent.error_bound < np.inf:
            size = np.abs(best[np.isfinite(best)]).max(initial=0)
            np.testing.assert_allclose(
                values, best, rtol=0, atol=(agent.error_bound + 1e-14) * size
            )
        if (rewards, branches) != (FREE, 3) and (branches == 1 or np.isfinite(best).all()):
            assert agent.error_bound < 1e-6, f"seed {seed}"


@pytest.mark.parametrize("branches", [1, 3])
@pytest.mark.parametrize(("gamma", "rewards"), KINDS[1:4])
def test_a_chain_of_new_goals_equals_planning_afresh(gamma, rewards, branches):
    for seed in SEEDS[::3]:
        rng = np.random.default_rng(seed)
        problem = random_problem(rng, gamma, branches=branches, rewards=rewards)
        kept, states = OOMIAgent(problem).plan(), every_state(problem)
        for _ in range(3):
            start, goal = rng.choice(states, 2)
            goal = {name: value for name, value in goal.items() if rng.random() < 0.8}
            before = kept.start_value
            agent, values, best = both_values(
                replace(problem, start=start, goal=goal or None), reuse=kept
            )
            np.testing.assert_allclose(values, best, **CLOSE, err_msg=f"seed {seed}")
            assert kept.start_value == before
            kept = agent
