"""OOMI without the table: estimate it from experience, explore optimistically, and replan."""

from dataclasses import replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from oomi_gym.agents.experience import Experience, SeenCodec
from oomi_gym.agents.exploration import Explorer
from oomi_gym.agents.q_learning import is_finite, table_key
from oomi_gym.core.checks import whole_number
from oomi_gym.core.protocols import Option, Request
from oomi_gym.discovery import discover
from oomi_gym.errors import ConvergenceError
from oomi_gym.execution.actor import Actor, State
from oomi_gym.planning import tabular
from oomi_gym.problems.environment import discount, require_single

REPLANNING = 1.25
"""While learning, it replans once the steps taken have grown by this factor."""

NEARLY_ONE = 1 - 1e-6
"""Stands in for γ = 1 while the estimated table, unlike the true one, has no finite values."""


class OOMILearner(Actor):
    """A model-based learner that knows only what ``reset`` and ``step`` told it.

    It goes to actions that it has tried too seldom, and follows its plan when it can reach none.
    ``predict`` runs the hierarchy that OOMI finds for the estimated table and its bottlenecks.

    Args:
        env: Any environment with ``Discrete`` actions and finitely many observations.
        gamma: The discount. By default the environment's own, or else 0.99.
        seed: Fixes the exploration and the environment's noise.
    """

    def __init__(
        self, env: gym.Env[Any, Any], *, gamma: float | None = None, seed: int | None = None
    ) -> None:
        super().__init__()
        require_single(env)
        actions = env.action_space
        if not is_finite(env.observation_space) or not isinstance(actions, gym.spaces.Discrete):
            raise TypeError(
                "OOMILearner needs discrete observations and actions, not "
                f"{env.observation_space} and {actions}"
            )
        self.gamma = discount(env, gamma)
        self._env, self._first_action = env, int(actions.start)
        self._random = np.random.default_rng(
            None if seed is None else whole_number(seed, "seed", 0)
        )
        self._experience = Experience(int(actions.n))
        self._codec = SeenCodec(env.observation_space, self._experience.states, int(actions.start))
        self._explorer = Explorer(self._experience, self._random)
        self._guide, self._guided_at = np.zeros(0, dtype=np.int32), 0
        self._plan: tabular.Plan | None = None
        self._planned_at = -1

    @property
    def num_timesteps(self) -> int:
        """The steps taken so far."""
        return self._experience.n_steps

    def learn(self, total_timesteps: int) -> Self:
        """Take this many more steps, beginning with a new episode."""
        known, env = self._experience, self._env
        seed: int | None = int(self._random.integers(2**31))
        state = None
        for _ in range(whole_number(total_timesteps, "total_timesteps", 0)):
            if state is None:
                state, seed = known.meet(table_key(env.reset(seed=seed)[0])), None
            action = self._explorer.action(state)
            if action is None:
                action = self._greedy(state)
            seen, reward, terminated, truncated, _ = env.step(self._first_action + action)
            if not np.isfinite(reward := float(reward)):
                raise ValueError(f"the environment paid a reward of {reward} for action {action}")
            successor = known.meet(table_key(seen))
            known.record(state, action, reward, successor, bool(terminated))
            state = None if terminated or truncated else successor
        return self

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        """Act by the plan for all experience so far, for one observation or a batch."""
        if self._planned_at != self.num_timesteps:
            state = None
        plan, given = self._current_plan(), (observation, state, episode_start)
        return self._act(plan.root, self._codec, given, plan.mdp.can_follow)

    @property
    def options(self) -> dict[str, Option]:
        """The options of the plan for all experience so far, by name."""
        return dict(self._current_plan().options)

    def _current_plan(self) -> tabular.Plan:
        if self._plan is None or self._planned_at != self.num_timesteps:
            self._plan, self._planned_at = self._replan(with_options=True), self.num_timesteps
            self._forget_calls()
        return self._plan

    def _greedy(self, state: int) -> int:
        if state >= len(self._guide) or self.num_timesteps >= REPLANNING * self._guided_at:
            self._guide, self._guided_at = (
                self._replan(with_options=False).policy,
                self.num_timesteps,
            )
        return int(self._guide[state])

    def _replan(self, *, with_options: bool) -> tabular.Plan:
        codec: Any = replace(self._codec, states=dict(self._experience.states))
        table = replace(self._experience.table(self.gamma), codec=codec)
        request = Request(discover(table) if with_options else {}, progress=False)
        try:
            return tabular.plan(table, request)
        except (ValueError, ConvergenceError):
            if self.gamma <= NEARLY_ONE:
                raise
            return tabular.plan(replace(table, gamma=NEARLY_ONE), request)
