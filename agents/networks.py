"""Stable-Baselines3's learners, over primitive actions and over planned options."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from oomi_gym import envs
from oomi_gym.agents.q_learning import is_finite, table_key
from oomi_gym.core.checks import whole_number
from oomi_gym.envs.options import OptionsAsActions
from oomi_gym.execution.executor import advance

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

MakeEnv = Callable[[], gym.Env[Any, Any]]

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "a2c": A2C, "maskable-ppo": MaskablePPO}


class Network:
    """An algorithm on ``n_envs`` copies of an environment, which acts greedily on one.

    ``settings`` go to the algorithm's constructor.
    """

    def __init__(
        self, algorithm: str, make_env: MakeEnv, *, seed: int, n_envs: int, **settings: Any
    ):
        copies = DummyVecEnv([make_env] * whole_number(n_envs, "n_envs", 1))
        space = copies.observation_space
        policy = "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"
        # Copy i is seeded with seed + i, so neighbouring seeds would share their noise.
        scattered = int(np.random.default_rng(seed).integers(2**31))
        arguments = {"policy": policy, "device": "cpu"} | settings
        self.model = ALGORITHMS[algorithm](env=copies, seed=scattered, **arguments)
        self.model.set_logger(Logger(None, []))  # the default one leaves a folder behind
        self._finite = is_finite(space)
        self._callback: BaseCallback | None = None
        self._answers: dict[Hashable, Any] = {}
        self._answered_at = 0

    def learn(self, total_timesteps: int) -> Self:
        self.model.learn(total_timesteps, callback=self._callback, log_interval=None)
        self._answers.clear()
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The greedy action. Asking the network once for each state makes evaluation cheap."""
        masked = action_masks is not None and isinstance(self.model, MaskablePPO)
        masks = {"action_masks": action_masks} if masked else {}
        if not (self._finite and deterministic):
            return self.model.predict(observation, deterministic=deterministic, **masks)[0], None
        if self._answered_at != self.model.num_timesteps:
            self._answers.clear()
            self._answered_at = self.model.num_timesteps
        key = table_key(observation), table_key(action_masks) if masked else None
        if key not in self._answers:
            action = self.model.predict(observation, deterministic=True, **masks)[0]
            self._answers[key] = action[()]
        return self._answers[key], None


class SemiMarkovDiscount(BaseCallback):
    """Makes PPO, MaskablePPO or A2C discount an option of τ steps by γ^τ.

    They discount each step of :class:`OptionsAsActions` by γ, however long it lasted. Adding
    (γ^τ − γ) V(s′) to the reward turns their error r + γ V(s′) − V(s) into r + γ^τ V(s′) − V(s).
    Give the wrapper and the algorithm the same γ.
    """

    def _on_step(self) -> bool:
        model: Any = self.model
        infos, rewards = self.locals["infos"], self.locals["rewards"]
        excess = np.array([info["discount"] - model.gamma for info in infos])
        if not excess.any():
            return True
        rewards += excess * ~self.locals["dones"] * self._values(self.locals["new_obs"])
        for copy, info in enumerate(infos):
            if info.get("TimeLimit.truncated"):
                rewards[copy] += excess[copy] * self._values(info["terminal_observation"])[0]
        return True

    def _values(self, observations: Any) -> Any:
        policy: Any = self.model.policy
        with torch.no_grad():
            values = policy.predict_values(policy.obs_to_tensor(observations)[0])
        return values.cpu().numpy().ravel()


class NetworkOverOptions(Network):
    """MaskablePPO that chooses among options, and acts on the primitive environment."""

    def __init__(self, make_env: MakeEnv, planner: "OOMIAgent", *, gamma: float, **settings: Any):
        def over_options() -> gym.Env[Any, Any]:
            wrapped = OptionsAsActions(make_env(), planner, gamma=gamma)
            self._menu, self._view = wrapped.menu, envs.factored(wrapped)
            return self._view

        super().__init__("maskable-ppo", over_options, gamma=gamma, **settings)
        self._callback = SemiMarkovDiscount()

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The next primitive action. ``state`` is the chosen option, and those that it called."""
        if state is None or np.any(episode_start) or state[0].should_stop(observation):
            seen = observation
            if isinstance(self._view, gym.ObservationWrapper):
                seen = self._view.observation(observation)
            masks = self._menu.mask(observation, action_masks)
            choice = int(super().predict(seen, None, None, deterministic, masks)[0])
            state = self._menu.options[choice], []
        return advance(state[0], state[1], observation)[0], state
