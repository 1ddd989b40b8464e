from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from oomi_gym import OOMIAgent, TabularMDP
from oomi_gym.discovery import discover


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("NineRooms-v0", {"level": 4}),
        ("TowerOfHanoi-v0", {"discs": 8}),
        ("NineRoomsStochastic-v0", {"level": 3}),
        ("TowerOfHanoiStochastic-v0", {"discs": 6}),
    ],
)
def test_discovered_subgoals_serve_nearly_as_well_as_the_papers(name, arguments):
    env = gym.make(name, **arguments)
    own, found = OOMIAgent(env).plan(), OOMIAgent(env, subgoals="discover").plan()
    assert found.options
    assert found.iterations <= 2 * own.iterations
    np.testing.assert_allclose(found.values, own.values, rtol=1e-9)


def test_the_doorways_of_four_rooms_are_found_every_time():
    env = gym.make("GridMap-v0", map=Path(__file__).parents[2] / "examples" / "four_rooms.txt")
    first, again = (discover(TabularMDP.from_env(env)) for _ in range(2))
    found = np.any([goal.states for goal in first.values()], axis=0)
    marked = np.any([goal.states for goal in env.unwrapped.subgoals.values()], axis=0)
    assert np.array_equal(found, marked)
    np.testing.assert_equal(*([vars(goal) for goal in run.values()] for run in (first, again)))


def test_open_floor_has_no_bottleneck():
    rows = ["S" + "." * 19, *["." * 20] * 18, "." * 19 + "G"]
    assert discover(TabularMDP.from_env(gym.make("GridMap-v0", map=rows))) == {}


def test_discovery_is_the_default_without_own_subgoals():
    assert OOMIAgent(gym.make("Taxi-v4")).plan().options
