"""The two problems, against their rules written out plainly."""

import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from oomi_gym import TabularMDP, envs
from oomi_gym.errors import TooLargeError

IDS = ["NineRooms-v0", "NineRoomsStochastic-v0", "TowerOfHanoi-v0", "TowerOfHanoiStochastic-v0"]
MAKERS = [(name, {}) for name in IDS] + [("GridMap-v0", {"map": ["S.#", "1.G"]})]
LEVEL_2 = """\
@..#...#...
...........
...#...#...
#.###.###.#
...#...#...
...........
...#...#...
#.###.###.#
...#...#...
...........
...#...#..G
"""


def legal_moves(state, discs):
    pegs = [state // 3**disc % 3 for disc in range(discs)]
    moves = {}
    for action, (source, target) in enumerate([(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]):
        if source in pegs and target not in pegs[: pegs.index(source)]:
            moves[action] = state + (target - source) * 3 ** pegs.index(source)
    return moves


def chances(outcomes):
    totals = Counter()
    for chance, *outcome in outcomes:
        totals[tuple(outcome)] += chance
    return dict(totals)


@pytest.mark.parametrize("discs", [1, 2, 4])
@pytest.mark.parametrize("noise", [0, 0.4, 1])
def test_hanoi_follows_its_rules(discs, noise):
    env = gym.make("TowerOfHanoi-v0", discs=discs, noise=noise).unwrapped
    goal = 3**discs - 1
    for state in range(goal):
        legal = legal_moves(state, discs)
        mask = env.reset(options={"state": state})[1]["action_mask"]
        assert mask.dtype == np.int8
        assert list(np.flatnonzero(mask)) == list(legal) == list(np.flatnonzero(env.action_masks()))
        for action in range(6):
            expected = {state: 1}
            if action in legal:
                expected = dict.fromkeys(legal.values(), noise / (len(legal) - 1))
                expected[legal[action]] = 1 - noise
            wanted = {(t, -1, t == goal): p for t, p in expected.items() if p}
            assert chances(env.P[state][action]) == pytest.approx(wanted)


def test_nine_rooms_layout_and_sizes():
    env = gym.make("NineRooms-v0", render_mode="ansi")
    env.reset()
    assert env.render() == LEVEL_2
    sizes = [gym.make("NineRooms-v0", level=k).observation_space.n for k in range(1, 6)]
    assert sizes == [9, 93, 873, 7965, 72009]


def test_nine_rooms_moves_and_pays():
    P = gym.make("NineRoomsStochastic-v0").unwrapped.P
    assert chances(P[0][0]) == {(0, 0, False): 1}
    assert chances(P[0][2]) == pytest.approx({(9, 0, False): 0.95, (0, 0, False): 0.05})
    assert chances(P[91][1]) == pytest.approx({(92, 1, True): 0.95, (91, 0, False): 0.05})


def test_the_papers_subgoals():
    rooms = gym.make("NineRooms-v0", level=3).unwrapped.subgoals
    assert len(rooms) == 24
    assert rooms["doorway(2,1)"].states.sum() == 9  # one cell in each of nine instances
    assert rooms["doorway(3,1)"].states.sum() == 3  # one doorway, three cells wide
    assert all((goal.initiation >= goal.states).all() for goal in rooms.values())
    hanoi = gym.make("TowerOfHanoi-v0", discs=2).unwrapped.subgoals
    assert list(np.flatnonzero(hanoi["on(1,2)"].states)) == [6, 7, 8]


@pytest.mark.parametrize("name", ["NineRoomsStochastic-v0", "TowerOfHanoiStochastic-v0"])
def test_steps_are_drawn_from_the_table(name):
    env = gym.make(name).unwrapped
    env.reset(seed=0)
    seen = Counter()
    for _ in range(4000):
        env.reset(options={"state": 1})
        seen[env.step(2)[:3]] += 1 / 4000
    assert dict(seen) == pytest.approx(chances(env.P[1][2]), abs=0.025)


@pytest.mark.parametrize(("name", "arguments"), MAKERS)
def test_checkers_pass_without_warnings(name, arguments):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings(action="error"):
        check_env(gym.make(name, **arguments).unwrapped)
        check_for_sb3(gym.make(name, **arguments))
        check_for_sb3(envs.FactoredObservation(gym.make(name, **arguments)))


def test_factored_observations():
    hanoi = envs.FactoredObservation(gym.make("TowerOfHanoi-v0"))
    assert list(hanoi.reset(options={"state": 2 + 0 * 3 + 1 * 9})[0]) == [2, 0, 1]
    rooms = envs.FactoredObservation(gym.make("NineRooms-v0"))
    assert list(rooms.reset(options={"state": 12})[0]) == [1, 3]


def test_thirty_discs_can_be_stepped_but_not_tabulated():
    env = gym.make("TowerOfHanoi-v0", discs=30)
    state, _ = env.reset(options={"state": 3**29 + 12345})
    for action in np.random.default_rng(0).integers(6, size=200):
        expected = legal_moves(state, 30).get(action, state)
        state = env.step(action)[0]
        assert state == expected
    with pytest.raises(TooLargeError, match="too large"):
        TabularMDP.from_env(env)


def test_goal_and_step_limit():
    env = gym.make("NineRooms-v0", goal=1, max_steps=2)
    env.reset()
    assert [env.step(0)[2:4] for _ in range(2)] == [(False, False), (False, True)]
    env.reset()
    assert env.step(1)[:4] == (1, 1, True, False)


@pytest.mark.parametrize("action", [np.array(1), np.array([1]), np.uint8(1)])
def test_actions_may_be_arrays(action):
    env = gym.make("NineRooms-v0")
    env.reset()
    assert env.step(action)[0] == 1


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("NineRooms-v0", {"level": 0}, "level"),
        ("NineRooms-v0", {"level": 2.5}, "level"),
        ("NineRooms-v0", {"noise": 1.5}, "noise"),
        ("NineRooms-v0", {"noise": float("nan")}, "noise"),
        ("NineRooms-v0", {"goal": 93}, "goal"),
        ("NineRooms-v0", {"discs": 3}, "discs"),
        ("TowerOfHanoi-v0", {"discs": 40}, "discs"),
        ("TowerOfHanoi-v0", {"max_steps": 0}, "max_steps"),
        ("GridMap-v0", {}, "map"),
        ("TenRooms-v0", {}, "TenRooms"),
    ],
)
def test_bad_arguments_are_named(name, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        envs.make(name, **arguments)


@pytest.mark.parametrize("action", [-1, 4, 1.5, "east"])
def test_bad_actions_are_named(action):
    env = gym.make("NineRooms-v0").unwrapped
    env.reset()
    with pytest.raises((ValueError, TypeError), match="action"):
        env.step(action)


def test_importing_stays_light(python):
    code = """
import sys, gymnasium as gym
env = gym.make("oomi_gym:NineRooms-v0"); env.reset(); env.step(1)
print({"torch", "numba", "matplotlib", "envs", "agents"} & set(sys.modules))
"""
    assert python("-c", code).stdout == "set()\n"


def test_the_window_shows_the_frame():
    import pygame

    env = gym.make("TowerOfHanoi-v0", render_mode="human")
    env.reset()
    state = env.step(0)[0]
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert np.array_equal(shown, env.unwrapped.frame(state))
    env.close()
    assert not pygame.display.get_init()


def test_video_recording(tmp_path):
    from moviepy import VideoFileClip

    env = gym.wrappers.RecordVideo(
        gym.make("NineRooms-v0", render_mode="rgb_array"), str(tmp_path / "videos")
    )
    env.reset()
    for action in 1, 1, 2:
        env.step(action)
    env.close()
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(path) as clip:
        assert round(clip.duration * clip.fps) == 4
