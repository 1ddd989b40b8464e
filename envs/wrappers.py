"""Factored observations, for learners that generalise across states."""

from typing import Any

import gymnasium as gym
from gymnasium.spaces import MultiDiscrete

from oomi_gym.core.codec import Factors
from oomi_gym.envs.base import WorldEnv


class FactoredObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe the peg of each disc, smallest first, or the agent's row and column."""

    def __init__(self, env: gym.Env) -> None:
        if not _has_factors(env):
            raise TypeError(
                "FactoredObservation wraps Tower of Hanoi, Nine Rooms or a grid map whose "
                f"observations are still state numbers, not {env}"
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._world = env.get_wrapper_attr("world")
        self.observation_space = MultiDiscrete(self._world.factor_sizes)

    def observation(self, observation: Any) -> Any:
        """The factors of a state."""
        return self._world.factors(observation).view(Factors)

    def action_masks(self) -> Any:
        """Which actions are not blocked now."""
        return self.env.get_wrapper_attr("action_masks")()


def factored(env: gym.Env) -> gym.Env:
    """``env`` with factored observations where it has them, and otherwise as it is."""
    return FactoredObservation(env) if _has_factors(env) else env


def _has_factors(env: gym.Env) -> bool:
    core = env.unwrapped
    return isinstance(core, WorldEnv) and env.observation_space is core.observation_space
