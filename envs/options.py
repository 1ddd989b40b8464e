"""Options as the actions of an environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from oomi_gym.core.checks import fraction
from oomi_gym.core.protocols import Option
from oomi_gym.execution.executor import advance
from oomi_gym.execution.menu import Menu


class OptionsAsActions(gym.Wrapper[Any, Any, Any, Any]):
    """One step runs one option, until it stops or the episode ends.

    The actions are the environment's own, which last one step, and then the subgoal options of
    ``agent``; ``names`` lists them. The option for the overall goal is not among them.

    The reward is r₁ + γ r₂ + … over the option's steps. ``info`` has ``duration`` (τ, in primitive
    steps), ``discount`` (γ^τ, which the next state's value deserves), ``undiscounted_reward``,
    ``action_mask`` and ``started``. An option that is chosen where it cannot start takes one
    random primitive action instead, with ``started`` false, so that every choice costs time.

    Args:
        env: The environment that ``agent`` planned on, with the same observations.
        agent: An agent that has ``options``, or else the options themselves.
        gamma: The discount within an option. Default: the agent's, else the environment's.
    """

    def __init__(self, env: gym.Env[Any, Any], agent: Any, *, gamma: float | None = None):
        super().__init__(env)
        if hasattr(agent, "check"):
            agent.check(env)
        own = getattr(agent, "gamma", getattr(env.unwrapped, "gamma", 0.99))
        self.gamma = fraction(own if gamma is None else gamma, "gamma")
        self.menu = Menu(env.action_space, agent)
        self.names = tuple(option.name for option in self.menu.options)
        self.action_space = gym.spaces.Discrete(len(self.names))
        self._observation: Any = None
        self._mask = np.ones(len(self.names), dtype=bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._arrive(observation, info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise gym.error.ResetNeeded("call reset before step")
        if not self.action_space.contains(action):
            raise ValueError(f"action must be from 0 to {len(self.names) - 1}, not {action!r}")
        option, observation = self.menu.options[int(action)], self._observation
        if not (started := option.may_start(observation)):
            option = self.menu.options[self.np_random.integers(self.menu.n_primitives)]

        stack: list[Option] = []
        discounted = undiscounted = 0.0
        duration = 0
        while True:
            move, _ = advance(option, stack, observation)
            observation, reward, terminated, truncated, info = self.env.step(move)
            discounted += self.gamma**duration * float(reward)
            undiscounted += float(reward)
            duration += 1
            if terminated or truncated or option.should_stop(observation):
                break
        info = self._arrive(observation, info) | {
            "duration": duration,
            "discount": self.gamma**duration,
            "undiscounted_reward": undiscounted,
            "started": started,
        }
        return observation, discounted, terminated, truncated, info

    def action_masks(self) -> NDArray[np.bool_]:
        """The legal primitive actions, and the options that can start here."""
        return self._mask.copy()

    def _arrive(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        self._observation = observation
        self._mask = self.menu.mask(observation, info.get("action_mask"))
        return info | {"action_mask": self._mask.astype(np.int8)}
