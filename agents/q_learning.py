"""Tabular Q-learning."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any, Self

import gymnasium as gym
import numpy as np

from oomi_gym.core.checks import fraction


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

    On the n-th try of an action α is ``learning_rate`` / n^``decay``. Ties are broken at random
    while learning. A truncated episode still bootstraps.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        *,
        gamma: float,
        seed: int | None = None,
        learning_rate: float = 1.0,
        decay: float = 0.3,
        epsilon: float = 0.1,
        initial_value: float = 0.0,
    ):
        actions = env.action_space
        if not is_finite(env.observation_space) or not isinstance(actions, gym.spaces.Discrete):
            raise TypeError("Q-learning needs discrete observations and actions")
        self.gamma, self.epsilon = fraction(gamma, "gamma"), fraction(epsilon, "epsilon")
        self.learning_rate = fraction(learning_rate, "learning_rate")
        self.decay = fraction(decay, "decay")
        if not isinstance(initial_value, int | float) or not math.isfinite(initial_value):
            raise ValueError(f"initial_value must be a finite number, not {initial_value!r}")
        self.q: dict[Hashable, list[float]] = defaultdict(
            lambda: [float(initial_value)] * int(actions.n)
        )
        self._env, self._first_action = env, int(actions.start)
        self._random = np.random.default_rng(seed)
        self._tries: Counter[tuple[Hashable, int]] = Counter()
        self._state = table_key(env.reset(seed=int(self._random.integers(2**31)))[0])

    def learn(self, total_timesteps: int) -> Self:
        """Take this many more steps."""
        for _ in range(total_timesteps):
            row = self.q[self._state]
            bar = -math.inf if self._random.random() < self.epsilon else max(row)
            candidates = [action for action, value in enumerate(row) if value >= bar]
            action = candidates[int(self._random.random() * len(candidates))]
            seen, reward, terminated, truncated, _ = self._env.step(self._first_action + action)
            self._tries[self._state, action] += 1
            rate = self.learning_rate / self._tries[self._state, action] ** self.decay
            self._state = table_key(seen)
            target = float(reward) + (0.0 if terminated else self.gamma * max(self.q[self._state]))
            row[action] += rate * (target - row[action])
            if terminated or truncated:
                self._state = table_key(self._env.reset()[0])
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
