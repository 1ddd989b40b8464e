"""The agent on the two problems: values from elsewhere, optimal play, and a real hierarchy."""

import gymnasium as gym
import numpy as np
import pytest
from dense import value_iteration

from oomi_gym import OOMIAgent, Subgoal, evaluate
from oomi_gym.trace import trace

HANOI = {1: -1.6666666667, 2: -7.037037037, 3: -18.877457705, 4: -42.634588126}
HANOI |= {6: -185.16779802, 8: -755.30062451}
ROOMS = {2: (20, 0.12162205954), 3: (68, 6.0148392406e-4), 4: (212, 7.2754362091e-11)}
ROOMS |= {5: (644, 1.2875499181e-31)}


def planned(name, **arguments):
    env = gym.make(name, **arguments)
    return OOMIAgent(env).plan(), env


@pytest.mark.parametrize("discs", [1, 2, 3, 6, 9])
def test_hanoi_is_the_textbook_recursion(discs):
    agent, env = planned("TowerOfHanoi-v0", discs=discs)
    episode = trace(agent, env, seed=0)
    assert len(episode.steps) == -agent.values[0] == 2**discs - 1
    assert episode.decisions <= discs + 1
    assert episode.depth >= discs - 2
    assert agent.iterations <= discs + 2
    top = [call.name for call in episode.calls if call.depth == 0]
    assert top == [f"on({disc},2)" for disc in reversed(range(discs))]


@pytest.mark.parametrize("discs", HANOI)
def test_stochastic_hanoi_values(discs):
    agent, _ = planned("TowerOfHanoiStochastic-v0", discs=discs)
    assert agent.values[0] == pytest.approx(HANOI[discs], rel=1e-9)


@pytest.mark.parametrize("level", ROOMS)
def test_nine_rooms_values_at_every_state(level):
    length, noisy_value = ROOMS[level]
    for noise, expected in (0, 0.9 ** (length - 1)), (0.05, noisy_value):
        agent, env = planned("NineRooms-v0", level=level, noise=noise)
        assert agent.values[0] == pytest.approx(expected, rel=1e-9, abs=0)
        if level < 5:
            np.testing.assert_allclose(agent.values, value_iteration(agent.mdp), rtol=1e-9)
        if not noise:
            assert evaluate(agent, env, episodes=1, seed=0).lengths[0] == length


@pytest.mark.parametrize("noise", [0.4, 2 / 3, 0.9, 1])
def test_hanoi_at_any_noise(noise):
    agent, env = planned("TowerOfHanoi-v0", discs=3, noise=noise)
    np.testing.assert_allclose(agent.values, value_iteration(agent.mdp), rtol=1e-9)
    result = evaluate(agent, env, episodes=200, seed=0)
    assert result.successes.all()
    assert abs(result.returns.mean() - agent.values[0]) < 4 * result.returns.std() / 200**0.5


def test_under_noise_the_top_level_seldom_decides():
    agent, env = planned("TowerOfHanoiStochastic-v0", discs=7)
    episodes = [trace(agent, env, seed=seed) for seed in range(10)]
    assert sum(e.decisions for e in episodes) <= 0.15 * sum(len(e.steps) for e in episodes)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_doorways_call_doorways_inside_their_initiation_sets(noise):
    agent, env = planned("NineRooms-v0", level=4, noise=noise)
    episode = trace(agent, env, seed=0)
    assert episode.depth >= 3
    for step, stack in zip(episode.steps, episode.stacks, strict=True):
        for name in stack:
            assert env.unwrapped.subgoals[name].initiation[step.observation]
            assert not agent.options[name].stops[step.observation]


@pytest.mark.parametrize(
    ("name", "option"),
    [("TowerOfHanoiStochastic-v0", "on(2,2)"), ("NineRoomsStochastic-v0", "doorway(2,1)")],
)
def test_rollouts_of_an_option_agree_with_its_model(name, option):
    agent, env = planned(name)
    option, gamma, runs = agent.options[option], agent.mdp.gamma, 1500
    rewards, outcomes = np.zeros(runs), np.zeros(agent.mdp.n_states)
    for run in range(runs):
        state, weight, ended = env.reset(seed=run)[0], 1, False
        while not (ended or option.stops[state]):
            state, reward, ended, *_ = env.step(option.policy[state])
            rewards[run] += weight * reward
            weight *= gamma
        outcomes[state] += weight / runs
    assert abs(rewards.mean() - option.model.reward[0]) <= 4 * rewards.std() / runs**0.5
    np.testing.assert_allclose(outcomes, option.model.transition.toarray()[0], atol=0.03)


def test_stable_baselines_evaluates_it_on_vector_environments():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    agent, _ = planned("TowerOfHanoi-v0", discs=4)
    copies = make_vec_env("TowerOfHanoi-v0", 3, env_kwargs={"discs": 4})
    assert evaluate_policy(agent, copies, n_eval_episodes=7) == (-15, 0)


def test_each_environment_of_a_batch_has_its_own_stack():
    agent, env = planned("TowerOfHanoiStochastic-v0", discs=4)
    episodes = [trace(agent, env, seed=seed) for seed in range(3)]
    state = None
    for now in range(min(len(episode.steps) for episode in episodes)):
        observations = np.array([episode.steps[now].observation for episode in episodes])
        actions, state = agent.predict(observations, state, np.full(3, now == 0))
        assert list(actions) == [episode.steps[now].action for episode in episodes]
        names = [tuple(option.name for option in running.stack) for running in state[0]]
        assert names == [episode.stacks[now] for episode in episodes]


def test_a_plain_loop_runs_the_same_hierarchy_episode_after_episode():
    agent, env = planned("TowerOfHanoi-v0", discs=4)
    expected = trace(agent, env, seed=0).stacks
    for length in 5, 15, 15:  # the first episode is abandoned
        observation, stacks = env.reset()[0], []
        for _ in range(length):
            observation = env.step(agent.predict(observation)[0])[0]
            stacks.append(agent.stack)
        assert stacks == expected[:length]


def test_awkward_subgoals():
    env = gym.make("GridMap-v0", map=["S..#.", "..G#."])
    subgoals = {"start": [0], "walled off": [3], "a": [1, 2], "overlaps a": [2, 5]}
    subgoals["near"] = Subgoal([2], initiation=[1])
    agent = OOMIAgent(env, subgoals=subgoals).plan()
    assert list(np.flatnonzero(agent.options["walled off"].can_start)) == [7]
    assert list(np.flatnonzero(agent.options["near"].can_start)) == [1]
    assert not agent.options["start"].can_start[0]
    assert evaluate(agent, env, episodes=1, seed=0).lengths[0] == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"gamma": 1.1}, "gamma"),
        ({"subgoals": "find"}, "subgoals"),
        ({"subgoals": {"a": [93]}}, "state 93"),
        ({"subgoals": {"a": np.ones(5, dtype=bool)}}, "shape"),
        ({"method": "dijkstra"}, "method"),
        ({"memory_limit": 0}, "memory_limit"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        OOMIAgent(gym.make("NineRooms-v0"), **arguments)


def test_misuse_is_explained():
    agent = OOMIAgent(gym.make("NineRooms-v0"))
    with pytest.raises(ValueError, match=r"plan\(\)"):
        agent.predict(0)
    with pytest.raises(ValueError, match="observation 93"):
        agent.plan().predict(93)
    with pytest.raises(ValueError, match="different table"):
        evaluate(agent, gym.make("TowerOfHanoi-v0"), episodes=1, seed=0)
