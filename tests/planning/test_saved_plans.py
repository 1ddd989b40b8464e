import json
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from oomi_gym import OOMIAgent, evaluate
from oomi_gym.agents import planners
from oomi_gym.errors import TooLargeError
from oomi_gym.planning.tabular import storage
from oomi_gym.trace import trace

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSION_1 = FIXTURES / "stochastic_hanoi_v1.plan"


@pytest.mark.parametrize("name", ["TowerOfHanoi-v0", "NineRoomsStochastic-v0", "Taxi-v4"])
def test_a_loaded_agent_acts_identically_without_planning(tmp_path, monkeypatch, name):
    env = gym.make(name)
    agent = OOMIAgent(env).plan()
    agent.save(tmp_path / "plan")
    monkeypatch.setitem(planners.PLANNERS, "oomi", None)
    loaded = OOMIAgent.load(tmp_path / "plan")
    assert np.array_equal(loaded.values, agent.values)
    assert loaded.iterations == agent.iterations
    for key, option in agent.options.items():
        assert (loaded.options[key].model.transition != option.model.transition).nnz == 0
    for seed in range(3):
        assert trace(loaded, env, seed=seed).calls == trace(agent, env, seed=seed).calls


@pytest.mark.parametrize(
    ("file", "name", "value"),
    [
        (VERSION_1, "TowerOfHanoiStochastic-v0", -18.877457705),
        (FIXTURES / "nine_rooms_v1.plan", "NineRooms-v0", 0.9**19),
    ],
)
def test_version_1_opens_whole(file, name, value):
    env = gym.make(name)
    agent = OOMIAgent.load(file, env)
    assert agent.values[0] == pytest.approx(value)
    assert evaluate(agent, env, episodes=5, seed=0).successes.all()
    fresh = OOMIAgent(env).plan()
    assert list(agent.options) == list(fresh.options)
    for key, option in fresh.options.items():
        np.testing.assert_allclose(agent.options[key].model.reward, option.model.reward, atol=1e-9)
    moved = gym.make(name, goal=13)
    expected = OOMIAgent(moved).plan().values
    np.testing.assert_allclose(OOMIAgent(moved).plan(reuse=agent).values, expected)


def test_damage_is_refused_or_harmless(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "plan"
    expected, rng = OOMIAgent.load(VERSION_1), np.random.default_rng(0)
    for size in [0, 1, len(data) // 2, len(data) - 1]:
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"cut short|not a saved"):
            OOMIAgent.load(path)
    for place in rng.integers(len(data), size=60):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :])
        try:
            agent = OOMIAgent.load(path)
        except ValueError:
            continue
        assert np.array_equal(agent.values, expected.values)
        np.testing.assert_equal(vars(agent.mdp.codec), vars(expected.mdp.codec))


def test_foreign_newer_and_oversized_files(tmp_path):
    np.savez(tmp_path / "foreign.npz", values=np.zeros(3))
    with pytest.raises(ValueError, match="not a saved oomi-gym plan"):
        OOMIAgent.load(tmp_path / "foreign.npz")
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("plan.json", json.dumps({"format": "oomi-gym plan", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*newer"):
        OOMIAgent.load(tmp_path / "newer")
    with pytest.raises(TooLargeError, match="memory limit"):
        OOMIAgent.load(VERSION_1, memory_limit=1e-6)


@pytest.mark.parametrize("arguments", [{"discs": 4}, {"goal": 13}, {"noise": 0.3}])
def test_a_different_table_is_refused(arguments):
    env = gym.make("TowerOfHanoiStochastic-v0", **arguments)
    with pytest.raises(ValueError, match="different table"):
        evaluate(OOMIAgent.load(VERSION_1), env, episodes=1, seed=0)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(plan):
        yield "first", np.zeros(3)
        raise OSError("no space left")

    (tmp_path / "plan").write_text("old")
    monkeypatch.setattr(storage, "_arrays", full_disk)
    with pytest.raises(OSError, match="no space"):
        OOMIAgent.load(VERSION_1).save(tmp_path / "plan")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
