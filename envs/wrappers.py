"""Factored observations, for learners that generalise across states."""

from typing import Any

import gymnasium as gym
from gymnasium.spaces import MultiDiscrete

from oomi_gym.core.codec import Factors
from oomi_gym.envs.base import WorldEnv


class FactoredObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe the variables of a state in place of its number.

    They are the peg of each disc, smallest first, or the agent's row and column.

    Args:
        env: Tower of Hanoi, Nine Rooms or a grid map, whose observations are still state numbers.

    Raises:
        TypeError: For any other environment.

    Example:
        >>> env = FactoredObservation(gym.make("TowerOfHanoi-v0", discs=4))
        >>> env.reset()[0].tolist()
        [0, 0, 0, 0]
    """

    forwards_masks = True

    def __init__(self, env: gym.Env) -> None:
        if not has_factors(env):
            raise TypeError(
                "FactoredObservation wraps Tower of Hanoi, Nine Rooms or a grid map whose "
                f"observations are still state numbers, not {env}"
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._world = env.get_wrapper_attr("world")
        self.observation_space = MultiDiscrete(self._world.factor_sizes)

    def observation(self, observation: Any) -> Any:
        """Return the variables of the state with this number."""
        return self._world.factors(observation).view(Factors)

    def action_masks(self) -> Any:
        """Return which actions are not blocked now."""
        return self.env.get_wrapper_attr("action_masks")()


def factored(env: gym.Env) -> gym.Env:
    """Give an environment factored observations, if it has them.

    Args:
        env: Any environment.

    Returns:
        ``FactoredObservation(env)`` where that is possible, and otherwise ``env``.
    """
    return FactoredObservation(env) if has_factors(env) else env


def has_factors(env: gym.Env) -> bool:
    """Whether ``FactoredObservation`` can wrap this."""
    core = getattr(env, "unwrapped", None)
    return isinstance(core, WorldEnv) and env.observation_space is core.observation_space
