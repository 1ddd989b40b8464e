"""Planned options as the actions of an environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from oomi_gym.checks import fraction

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent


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
        agent: A planned :class:`OOMIAgent`.
        gamma: The discount within an option. Default: the agent's.
    """

    def __init__(self, env: gym.Env[Any, Any], agent: "OOMIAgent", *, gamma: float | None = None):
        super().__init__(env)
        agent.check(env)
        self.gamma = agent.mdp.gamma if gamma is None else fraction(gamma, "gamma")
        self._codec = agent.mdp.codec
        self._primitives = self._codec.actions(np.arange(agent.mdp.n_actions))
        self._options = list(agent.options.values())
        self._can_start = np.zeros((agent.mdp.n_states, len(self._options)), dtype=bool)
        for column, option in enumerate(self._options):
            self._can_start[:, column] = option.can_start
        self.names = (*(f"action {action}" for action in self._primitives), *agent.options)
        self.action_space = gym.spaces.Discrete(len(self.names))
        self._state: int | None = None
        self._mask = np.ones(len(self.names), dtype=bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._arrive(observation, info)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset before step")
        if not self.action_space.contains(action):
            raise ValueError(f"action must be from 0 to {len(self.names) - 1}, not {action!r}")
        choice = int(action)
        move = self._move(choice, self._state, first=True)
        started = move is not None
        if not started:
            choice = int(self.np_random.integers(len(self._primitives)))
            move = self._primitives[choice]

        discounted = undiscounted = 0.0
        duration = 0
        while move is not None:
            observation, reward, terminated, truncated, info = self.env.step(move)
            discounted += self.gamma**duration * float(reward)
            undiscounted += float(reward)
            duration += 1
            if terminated or truncated:
                break
            move = self._move(choice, self._number(observation), first=False)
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

    def _number(self, observation: Any) -> int:
        return int(self._codec.states(observation)[0][0])

    def _move(self, choice: int, state: int, *, first: bool) -> Any:
        """The primitive action that ``choice`` takes in ``state``, or None if it stops there."""
        index = choice - len(self._primitives)
        if index < 0:
            return self._primitives[choice] if first else None
        if not self._can_start[state, index]:
            return None
        return self._primitives[self._options[index].policy[state]]

    def _choices(self, state: int, legal: Any) -> NDArray[np.bool_]:
        primitives = np.ones(len(self._primitives)) if legal is None else legal
        return np.concatenate([primitives, self._can_start[state]]).astype(bool)

    def _arrive(self, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        self._state = self._number(observation)
        self._mask = self._choices(self._state, info.get("action_mask"))
        return info | {"action_mask": self._mask.astype(np.int8)}
