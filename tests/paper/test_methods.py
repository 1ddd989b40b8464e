"""`method=` and `--method` run the algorithm that they name, and it is right by itself.

An agent makes any method's answer exact afterwards. So these tests read the sweeps, which come
before that, and their number, which tells the methods apart.
"""

import json

import gymnasium as gym
import numpy as np
import pytest
from dense import table_of, value_iteration

from oomi_gym import OOMIAgent, Subgoal, evaluate

# On four discs. Value iteration takes a sweep for each of 15 moves, and one to confirm. AOPMI takes
# 9 for its longest option, of 8 moves, and then 5 over the options.
SWEEPS = {"apmi": 16, "aopmi": 14, "oomi-sync": 6, "oomi-beta": 6, "policy-iteration": 6}


@pytest.mark.parametrize("method", SWEEPS)
def test_the_sweeps_alone_solve_hanoi(method):
    env, sweeps = gym.make("TowerOfHanoi-v0", discs=4), []
    agent = OOMIAgent(env, method=method).plan(callback=sweeps.append)
    assert agent.iterations == len(sweeps) == SWEEPS[method]
    assert sweeps[-1].values.tolist() == value_iteration(agent.mdp).tolist()
    assert len(sweeps[-1].models) == len(agent.options) == (0 if method == "apmi" else 12)
    if method != "apmi":  # from the start, disc d leaves its peg on move 2^d
        moves = [-sweeps[-1].models[f"on({disc},2)"].reward[0] for disc in range(4)]
        assert moves == [1, 2, 4, 8]
    assert evaluate(agent, env, episodes=1, seed=0).lengths[0] == 15


@pytest.mark.parametrize(("method", "reward"), [("oomi-beta", -1), ("oomi-sync", 4)])
def test_oomi_beta_stops_where_the_subgoal_first_holds(method, reward):
    """It holds in states 1 and 2, and the step from one to the other pays 5."""
    line = [[[(1, 1, -1, False)]], [[(1, 2, 5, False)]], [[(1, 3, 0, True)]], [[(1, 3, 0, True)]]]
    sweeps = []
    OOMIAgent(table_of(line, 1), subgoals={"on": [1, 2]}, method=method).plan(
        callback=sweeps.append
    )
    assert sweeps[-1].models["on"].reward[0] == reward


def test_policy_iteration_evaluates_exactly():
    """Half of all steps end the episode. Backups would only come near the value."""
    sweeps, mdp = [], table_of([[[(0.5, 0, -1, False), (0.5, 0, -1, True)]]], 1)
    OOMIAgent(mdp, subgoals={}, method="policy-iteration").plan(callback=sweeps.append)
    assert len(sweeps) <= 3
    assert sweeps[-1].values[0] == -2


def test_oomi_pi_keeps_to_the_given_policy():
    env, sweeps = gym.make("NineRooms-v0", level=1), []
    east = {"side": Subgoal([2, 3, 5], policy=np.ones(9, dtype=int))}
    agent = OOMIAgent(env, subgoals=east, method="oomi-pi").plan(callback=sweeps.append)
    from_start = sweeps[-1].models["side"].transition.toarray()[0]
    np.testing.assert_allclose(
        from_start, 0.9**2 * np.eye(9)[2]
    )  # state 3, to the south, is nearer
    np.testing.assert_allclose(sweeps[-1].values, value_iteration(agent.mdp))
    assert np.flatnonzero(agent.options["side"].can_start).tolist() == [0, 1, 4]


@pytest.mark.parametrize("method", SWEEPS)
def test_the_command_line_runs_the_method(cli, method):
    summary = json.loads(cli(f"plan TowerOfHanoi-v0 --env-arg discs=4 --method {method} --json")[1])
    assert (summary["start_value"], summary["iterations"]) == (-15, SWEEPS[method])


def test_the_command_line_takes_a_method_with_a_discount(cli):
    summary = json.loads(cli("plan CliffWalking-v1 --gamma 1 --method apmi --json")[1])
    assert (summary["start_value"], summary["iterations"]) == (-13, 15)  # 14 steps from a corner
