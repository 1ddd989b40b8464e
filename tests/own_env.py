"""An environment as a user would write it."""

import gymnasium as gym
from gymnasium.spaces import Discrete


class Own(gym.Env):
    """A user's environment, which starts in its first state and has no time limit."""

    def __init__(self, P, n_states, n_actions, first=0):
        self.P, self.first = P, first
        self.observation_space = Discrete(n_states, start=first)
        self.action_space = Discrete(n_actions, start=first)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.s = self.first
        return self.s, {}

    def step(self, action):
        outcomes = self.P[self.s][action]
        left = self.np_random.random()
        for outcome in outcomes:
            if (left := left - outcome[0]) < 0:
                break
        _, self.s, reward, ended = outcome
        return self.s, reward, ended, False, {}


def corridor(n=5, slip=0.0):
    """P for n cells in a row. Action 1 goes right, each step costs 1, and the last cell ends."""

    def move(s, a):
        t = min(max(s + 2 * a - 1, 0), n - 1)
        return [(1 - slip, t, -1.0, t == n - 1), (slip, s, -1.0, False)][: 1 + (slip > 0)]

    P = {s: {a: move(s, a) for a in (0, 1)} for s in range(n - 1)}
    return P | {n - 1: {a: [(1.0, n - 1, 0.0, True)] for a in (0, 1)}}
