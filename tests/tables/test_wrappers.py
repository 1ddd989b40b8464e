"""A plan is for the environment as it is wrapped, or else it is refused."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from oomi_gym import OOMIAgent, envs, evaluate


def cliff():
    return gym.make("CliffWalking-v1")


@pytest.mark.parametrize(
    ("wrap", "expected"),
    [
        (wrappers.RecordEpisodeStatistics, -13),
        (lambda env: wrappers.TransformReward(env, lambda r: 2 * r - 1), -39),
        (lambda env: wrappers.ClipReward(env, -0.5, 0), -6.5),
        (lambda env: wrappers.TransformAction(env, lambda a: 3 - a, env.action_space), -13),
        (
            lambda env: wrappers.TransformObservation(env, lambda s: 47 - s, env.observation_space),
            -13,
        ),
        (wrappers.FlattenObservation, -13),
    ],
)
def test_mapping_wrappers_are_applied(wrap, expected):
    env = wrap(cliff())
    agent = OOMIAgent(env, gamma=1).plan()
    assert agent.mdp.start @ agent.values == expected
    assert evaluate(agent, env, episodes=1, seed=0).returns[0] == expected


class Bonus(gym.Wrapper):
    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward + (state == 5), *rest


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Bonus(cliff()), "Bonus"),
        (lambda: wrappers.StickyAction(cliff(), 0.3), "StickyAction"),
        (lambda: wrappers.NormalizeReward(cliff()), "NormalizeReward"),
        (
            lambda: wrappers.TransformObservation(cliff(), lambda s: s // 2, None),
            "same observation",
        ),
        (lambda: gym.make("Taxi-v4", fickle_passenger=True), "fickle_passenger"),
    ],
)
def test_what_the_table_cannot_describe_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        OOMIAgent(make())


def test_unreadable_code_that_seems_harmless_gets_a_warning():
    class Logger(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    with pytest.warns(UserWarning, match="Logger"):
        OOMIAgent(Logger(cliff()))


@pytest.mark.parametrize(("name", "length"), [("NineRooms-v0", 20), ("TowerOfHanoi-v0", 7)])
@pytest.mark.parametrize("planned_on", [envs.FactoredObservation, lambda env: env])
def test_factored_observations_work_with_the_agent(name, length, planned_on):
    agent = OOMIAgent(planned_on(gym.make(name))).plan()
    env = envs.FactoredObservation(gym.make(name))
    assert list(evaluate(agent, env, episodes=2, seed=0).lengths) == [length] * 2
    batch = np.stack([env.reset()[0]] * 5)
    assert agent.predict(batch)[0].shape == (5,)
