"""Tabular Q-learning."""

import math
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, Self

import gymnasium as gym
import numpy as np


def is_finite(space: gym.Space[Any]) -> bool:
    """Whether observations from ``space`` can index a table."""
    if isinstance(space, gym.spaces.Tuple):
        return all(isinstance(part, gym.spaces.Discrete) for part in space.spaces)
    return isinstance(
        space, gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
    )


def table_key(observation: Any) -> Hashable:
    """One observation from a finite space, as a dictionary's key."""
    if isinstance(observation, int):
        return observation
    given = np.asarray(observation)
    return tuple(given.ravel().tolist()) if given.ndim else int(given)


class QLearning:
    """Q(s, a) ← Q(s, a) + α (r + γ max Q(s′, ·) − Q(s, a)), exploring ε-greedily.

    Ties are broken at random while learning. A truncated episode still bootstraps.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        *,
        gamma: float,
        seed: int | None = None,
        learning_rate: float = 0.5,
        epsilon: float = 0.1,
        initial_value: float = 0.0,
    ):
        actions = env.action_space
        if not is_finite(env.observation_space) or not isinstance(actions, gym.spaces.Discrete):
            raise TypeError("Q-learning needs discrete observations and actions")
        for name, rate in ("gamma", gamma), ("learning_rate", learning_rate), ("epsilon", epsilon):
            if not isinstance(rate, int | float) or not 0 <= rate <= 1:
                raise ValueError(f"{name} must lie in [0, 1], not {rate!r}")
        if not isinstance(initial_value, int | float) or not math.isfinite(initial_value):
            raise ValueError(f"initial_value must be a finite number, not {initial_value!r}")
        self.gamma, self.learning_rate, self.epsilon = gamma, learning_rate, epsilon
        self.q: dict[Hashable, list[float]] = defaultdict(
            lambda: [float(initial_value)] * int(actions.n)
        )
        self._env, self._first_action = env, int(actions.start)
        self._random = np.random.default_rng(seed)
        self._row = self.q[table_key(env.reset(seed=int(self._random.integers(2**31)))[0])]

    def learn(self, total_timesteps: int) -> Self:
        """Take this many more steps."""
        for _ in range(total_timesteps):
            row = self._row
            bar = -math.inf if self._random.random() < self.epsilon else max(row)
            candidates = [action for action, value in enumerate(row) if value >= bar]
            action = candidates[int(self._random.random() * len(candidates))]
            seen, reward, terminated, truncated, _ = self._env.step(self._first_action + action)
            self._row = self.q[table_key(seen)]
            target = float(reward) + (0.0 if terminated else self.gamma * max(self._row))
            row[action] += self.learning_rate * (target - row[action])
            if terminated or truncated:
                self._row = self.q[table_key(self._env.reset()[0])]
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[int, None]:
        """The greedy action for one observation."""
        row = self.q[table_key(observation)]
        return self._first_action + row.index(max(row)), None
