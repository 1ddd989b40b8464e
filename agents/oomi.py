"""The agent that plans with OOMI and runs its options by call and return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from oomi_gym.agents.planners import planner_named
from oomi_gym.algebra.sweep import Sweep
from oomi_gym.core.checks import fraction
from oomi_gym.core.codec import Codec
from oomi_gym.core.protocols import Request
from oomi_gym.core.subgoals import checked_subgoals
from oomi_gym.discovery import discover
from oomi_gym.execution.actor import Actor, State
from oomi_gym.numerics.memory import Budget, resolve_limit
from oomi_gym.planning.tabular import Option, Plan
from oomi_gym.planning.tabular.storage import load_plan, save_plan
from oomi_gym.problems.table import TabularMDP

DISCOVER = "discover"


class OOMIAgent(Actor):
    """An optimal hierarchical policy for a problem whose table is known.

    Args:
        source: A Gymnasium environment with a table ``P``, or a ``TabularMDP``.
        gamma: The discount. By default the source's own, or else 0.99.
        subgoals: Names mapped to states (numbers or a Boolean mask) or to ``Subgoal`` objects.
            None takes the source's own, or discovers some if it has none; "discover" always does;
            ``{}`` plans for the overall goal alone.
        method: "oomi", the fast planner, or a key of ``oomi_gym.paper.ALGORITHMS``.
        memory_limit: In GiB. By default 12, or three quarters of the machine's memory.

    Attributes:
        mdp: The table.
    """

    def __init__(
        self,
        source: gym.Env[Any, Any] | TabularMDP,
        *,
        gamma: float | None = None,
        subgoals: Mapping[str, Any] | str | None = None,
        method: str = "oomi",
        memory_limit: float | None = None,
    ) -> None:
        super().__init__()
        self._planner: Any = planner_named(method)
        limit = resolve_limit(memory_limit)
        if isinstance(source, TabularMDP):
            self.mdp = source if gamma is None else replace(source, gamma=fraction(gamma, "gamma"))
        else:
            _refuse_too_large(source, subgoals, memory_limit)
            self.mdp = TabularMDP.from_env(source, gamma, memory_limit=limit)
        self._subgoals: Mapping[str, Any] | None = self.mdp.subgoals or None
        self._must_discover = isinstance(subgoals, str) and subgoals == DISCOVER
        if self._must_discover:
            self._subgoals = None
        elif subgoals is not None:
            self._subgoals = checked_subgoals(subgoals, self.mdp.n_states, self.mdp.n_actions)
        self._memory_limit = memory_limit
        self._plan: Plan | None = None
        self._is_loaded = False

    def plan(
        self,
        reuse: "OOMIAgent | None" = None,
        *,
        callback: Callable[[Sweep], object] | None = None,
        progress: bool = True,
    ) -> "OOMIAgent":
        """Compute the option models, V* and the hierarchy, and return the agent.

        Args:
            reuse: An agent planned for another goal in the same world. Its options are kept,
                beside this agent's own, and it is left as it was.
            callback: Gets a ``Sweep`` after each sweep.
            progress: Whether long planning reports on standard error.
        """
        if reuse is not None and not isinstance(reuse, OOMIAgent):
            raise TypeError(f"reuse must be a planned OOMIAgent, not {reuse!r:.60}")
        if reuse is not None and reuse._plan is None:
            raise ValueError("reuse: that agent has no options yet; call its plan() first")
        subgoals = self._subgoals
        if subgoals is None and (reuse is None or self._must_discover):
            subgoals = discover(self.mdp)
        kept = None if reuse is None else reuse._plan
        request = Request(subgoals or {}, kept, callback, self._memory_limit, progress)
        self._plan = self._planner(self.mdp, request)
        self._forget_calls()
        return self

    @property
    def _planned(self) -> Plan:
        if self._plan is None:
            raise ValueError("this agent has not planned yet; call plan() first")
        return self._plan

    @property
    def gamma(self) -> float:
        """The discount."""
        return self.mdp.gamma

    @property
    def values(self) -> NDArray[np.float64]:
        """V* by state."""
        return self._planned.values

    @property
    def policy(self) -> NDArray[np.int32]:
        """An optimal action by state. The hierarchy may take another that ties with it."""
        return self._planned.policy

    @property
    def options(self) -> dict[str, Option]:
        """Each subgoal's option, by name."""
        return self._planned.options

    @property
    def iterations(self) -> int:
        """The sweeps that planning took, the rounds of its exact finish included."""
        return self._planned.sweeps

    @property
    def backups(self) -> float:
        """The rows that planning backed up, per state."""
        return self._planned.backups

    @property
    def seconds(self) -> float:
        """The time that planning took."""
        return self._planned.seconds

    def predict(
        self,
        observation: Any,
        state: State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, State]:
        """Choose actions, by Stable-Baselines3's protocol, for one observation or a batch.

        ``state`` carries each environment's stack of running options. Without it the agent goes on
        from its own last call. The policy is deterministic whatever ``deterministic`` says.
        """
        given = observation, state, episode_start
        return self._act(self._planned.root, self.mdp.codec, given, self.mdp.can_follow)

    def check(self, env: gym.Env[Any, Any]) -> None:
        """Refuse an environment that the plan is not for. ``evaluate`` calls this.

        A loaded plan needs the very table that it was made for. A fresh one needs only the same
        numbers of states and actions, so that it can be tried under noise that it did not expect.
        """
        ours, theirs = (self.mdp.n_states, self.mdp.n_actions), _size(env)
        if theirs is not None and theirs != ours:
            raise ValueError(
                f"this plan is for a different table: it has {ours[0]} states and {ours[1]} "
                f"actions, and the environment has {theirs[0]} and {theirs[1]}"
            )
        if self._is_loaded and not self.mdp.codec.reads(self._codec_for(env)):
            raise ValueError(
                "this saved plan expects other observations or actions than the environment has; "
                "pass the environment to OOMIAgent.load"
            )

    def _codec_for(self, env: gym.Env[Any, Any]) -> Codec:
        """The environment's codec, provided that its table is the plan's."""
        if not hasattr(env.unwrapped, "P"):
            return self.mdp.codec
        table = TabularMDP.from_env(env, memory_limit=resolve_limit(self._memory_limit))
        if table.fingerprint != self.mdp.fingerprint:
            raise ValueError(
                "this saved plan is for a different table: the environment's transitions or "
                "rewards differ from those it was planned on (another goal, noise or map?)"
            )
        return table.codec

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to a file. An earlier file there is replaced only once this is whole."""
        save_plan(self._planned, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: gym.Env[Any, Any] | None = None,
        *,
        memory_limit: float | None = None,
    ) -> "OOMIAgent":
        """Read a saved plan, ready to act. With ``env``, refuse it unless it is for that table."""
        plan = load_plan(path, memory_limit)
        agent = cls(plan.mdp, subgoals=plan.subgoals, memory_limit=memory_limit)
        if env is not None:
            agent.check(env)
            agent.mdp = replace(agent.mdp, codec=agent._codec_for(env))
        agent._plan, agent._is_loaded = replace(plan, mdp=agent.mdp), True
        return agent


def _size(env: Any) -> tuple[int, int] | None:
    """The numbers of states and actions, where the spaces tell them."""
    bare = getattr(env, "unwrapped", None)
    states, actions = getattr(bare, "observation_space", None), getattr(env, "action_space", None)
    if isinstance(states, gym.spaces.Discrete) and isinstance(actions, gym.spaces.Discrete):
        return int(states.n), int(actions.n)
    return None


def _refuse_too_large(env: Any, subgoals: Any, memory_limit: float | None) -> None:
    """Even the table is not built for a plan that cannot fit."""
    if (size := _size(env)) is not None:
        n, n_actions = size
        Budget.for_plan(memory_limit, n, n_actions, n * n_actions, 0)
        named = getattr(env.unwrapped, "subgoals", None) if subgoals is None else subgoals
        if isinstance(named, Mapping):
            Budget.for_plan(memory_limit, n, n_actions, n * n_actions, len(named))
