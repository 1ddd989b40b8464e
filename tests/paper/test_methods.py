"""`method=` and `--method` run the algorithm that they name, and it is right by itself.

An agent makes any method's answer exact afterwards. So these tests read the sweeps, which come
before that, and their number, which tells the methods apart.
"""

import json

import gymnasium as gym
import numpy as np
import pytest
from dense import value_iteration

from oomi_gym import OOMIAgent, Subgoal, evaluate

# On four discs. Value iteration takes a sweep for each of 15 moves, and one to confirm. AOPMI takes
# 9 for its longest option, of 8 moves, and then 5 over the options.
SWEEPS = {"apmi": 16, "aopmi": 14, "oomi-sync": 6, "oomi-beta": 6, "policy-iteration": 0}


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


def test_oomi_beta_stops_where_the_subgoal_holds():
    """Left to optimise its termination, an option that starts in its subgoal would differ."""
    env, sweeps = gym.make("NineRooms-v0", level=1), []
    stops = np.isin(np.arange(9), [1, 2, 8])
    subgoals = {"corner": Subgoal([2], termination=stops), "middle": [4]}
    OOMIAgent(env, subgoals=subgoals, method="oomi-beta").plan(callback=sweeps.append)
    corner, middle = (model.transition.toarray()[0] for model in sweeps[-1].models.values())
    assert corner[2] == pytest.approx(0.9**4)  # it must go round state 1, where it would stop
    assert middle[4] == pytest.approx(0.9**2)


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
