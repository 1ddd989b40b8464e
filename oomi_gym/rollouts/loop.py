"""The one loop that runs any agent in any environment."""

import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit
from numpy.typing import NDArray

from oomi_gym.core.checks import whole_number
from oomi_gym.envs.base import TabularEnv
from oomi_gym.envs.table_env import fallback_steps
from oomi_gym.envs.transitions import Transitions
from oomi_gym.envs.world import World
from oomi_gym.problems.environment import bare_table, discount, require_single
from oomi_gym.problems.table import TabularMDP
from oomi_gym.problems.wrappers import wrappers_of


class Step(NamedTuple):
    """One transition of an episode."""

    observation: Any
    action: Any
    reward: float
    next_observation: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """One entry for each episode.

    Attributes:
        returns: The sum of rewards.
        discounted_returns: The same, discounted by ``gamma``.
        lengths: The number of steps.
        successes: Whether the episode ended well: see ``evaluate``.
        truncated: Whether a step limit cut it off.
    """

    returns: NDArray[np.float64]
    discounted_returns: NDArray[np.float64]
    lengths: NDArray[np.int64]
    successes: NDArray[np.bool_]
    truncated: NDArray[np.bool_]
    gamma: float

    def __repr__(self) -> str:
        n, cut = len(self.returns), self.truncated.sum()
        return (
            f"Evaluation({n:,} episode{'s' * (n != 1)}: return {_mean(self.returns)}, "
            f"discounted {_mean(self.discounted_returns)} at gamma={self.gamma:g}, "
            f"length {_mean(self.lengths)}, {self.successes.sum():,} succeeded"
            f"{f', {cut:,} cut off' if cut else ''})"
        )


def steps(
    agent: Any,
    env: gym.Env,
    *,
    seed: int | None,
    options: dict[str, Any] | None = None,
    max_steps: int | None = None,
) -> Iterator[Step]:
    """Run one episode, and yield each step as it happens.

    ``seed`` and ``options`` go to ``env.reset``. The episode is truncated after ``max_steps``, or
    by default at the environment's own limit, or else at a fallback with a warning.
    """
    _require_runnable(agent, env)
    if max_steps is not None:
        limit: int | None = whole_number(max_steps, "max_steps", 1)
    else:
        limit = _fallback_limit(env, _gamma(agent, env, None))
    if seed is not None:
        seed = whole_number(seed, "seed", 0)
        # This is for agents that sample. With the same seed they would echo the noise.
        env.action_space.seed(seed + 1)
    masks = _mask_source(agent, env)
    observation, _ = env.reset(seed=seed, options=options)
    state = None
    for count in itertools.count(1):
        extra = {"action_masks": masks()} if masks else {}
        action, state = agent.predict(
            observation,
            state=state,
            episode_start=np.array([count == 1]),
            deterministic=True,
            **extra,
        )
        if isinstance(env.action_space, gym.spaces.Discrete) and np.size(action) == 1:
            action = np.asarray(action).item()  # toy-text environments use it as a key
        following, reward, terminated, truncated, info = env.step(action)
        if count == limit and not (terminated or truncated):
            truncated = True
            if max_steps is None:
                warnings.warn(
                    f"the environment has no time limit, so an episode was cut off after {limit:,} "
                    "steps. Pass max_steps to choose the limit",
                    stacklevel=2,
                )
        terminated, truncated = bool(terminated), bool(truncated)
        yield Step(observation, action, float(reward), following, terminated, truncated, info)
        if terminated or truncated:
            return
        observation = following


def evaluate(
    agent: Any,
    env: gym.Env,
    *,
    episodes: int = 100,
    seed: int = 0,
    gamma: float | None = None,
    max_steps: int | None = None,
) -> Evaluation:
    """Roll out anything that has Stable-Baselines3's ``predict``.

    An episode succeeds if its last ``info["is_success"]`` says so. Without that it must terminate,
    and where there is a table, in a state that pays on ending: more than 0, or as much as any does.

    Args:
        episodes: How many episodes to run.
        seed: Fixes each episode's seed, whatever the agent and the number of episodes.
        gamma: The discount. Default: the one that the agent planned with, else the environment's,
            else 0.99.
        max_steps: Where to truncate episodes. See ``steps``.
    """
    _require_runnable(agent, env)
    seeds = episode_seeds(seed, episodes)
    gamma = _gamma(agent, env, gamma)
    if hasattr(agent, "check"):
        agent.check(env)
    succeeded = _Judge(env)
    rows = []
    for episode_seed in seeds:
        total, discounted, weight, length = 0.0, 0.0, 1.0, 0
        for step in steps(agent, env, seed=episode_seed, max_steps=max_steps):
            total += step.reward
            discounted += weight * step.reward
            weight *= gamma
            length += 1
        rows.append((total, discounted, length, succeeded(step), not step.terminated))
    returns, discounted_returns, lengths, successes, cut = map(np.array, zip(*rows, strict=True))
    return Evaluation(returns, discounted_returns, lengths, successes, cut, gamma)


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """The seeds of ``evaluate``'s episodes. More episodes only add to the list."""
    sequence = np.random.SeedSequence(whole_number(seed, "seed", 0))
    return list(sequence.generate_state(whole_number(episodes, "episodes", 1)).tolist())


class _Judge:
    """Tells a goal from a hole by the rewards that ending pays in the unwrapped environment."""

    def __init__(self, env: gym.Env) -> None:
        self._core: Any = env.unwrapped

    def __call__(self, last: Step) -> bool:
        if "is_success" in last.info:
            return bool(last.info["is_success"])
        if not last.terminated or self._good_endings is None:
            return last.terminated
        states, least_reward = self._good_endings
        state = getattr(self._core, "s", None)
        return state in states if isinstance(state, Integral) else last.reward >= least_reward

    @cached_property
    def _good_endings(self) -> tuple[set[int], float] | None:
        """The states in which an episode ends well, and the least that this pays. None: all."""
        P = getattr(self._core, "P", None)
        if isinstance(P, Transitions) and isinstance(P.dynamics, World):
            return None
        try:
            mdp = TabularMDP(**bare_table(self._core, 1.0))
        except (TypeError, ValueError):
            return None
        # The idle rows of terminal states pay 0, which says nothing about how good it was to end.
        idle = (mdp.successors == mdp.transition_rows() // mdp.n_actions) & (mdp.rewards == 0)
        endings = mdp.ends & ~idle
        if not endings.any():
            return None
        good = endings & ((mdp.rewards > 0) | (mdp.rewards == mdp.rewards[endings].max()))
        states = mdp.successors[good] + mdp.codec.first_state
        return set(states.tolist()), mdp.rewards[good].min()


def _require_runnable(agent: Any, env: Any) -> None:
    if not callable(getattr(agent, "predict", None)):
        raise TypeError(f"agent must have a predict method, and {agent!r:.60} has none")
    require_single(env)


def _gamma(agent: Any, env: gym.Env, gamma: float | None) -> float:
    planned = getattr(getattr(agent, "mdp", None), "gamma", None)
    return discount(env, planned if gamma is None else gamma)


def _fallback_limit(env: gym.Env, gamma: float) -> int | None:
    """None if the environment is known to truncate episodes itself."""
    core = env.unwrapped
    if isinstance(core, TabularEnv) or any(isinstance(w, TimeLimit) for w in wrappers_of(env)):
        return None
    own = getattr(core, "max_steps", 0)
    n_states = int(getattr(core.observation_space, "n", 0))
    return max(fallback_steps(n_states, gamma), int(own) if isinstance(own, Integral) else 0)


def _mask_source(agent: Any, env: gym.Env) -> Callable[[], Any] | None:
    """The environment's ``action_masks``, if the agent takes masks, as MaskablePPO does."""
    takes_masks = "action_masks" in inspect.signature(agent.predict).parameters
    if takes_masks and env.has_wrapper_attr("action_masks"):
        return env.get_wrapper_attr("action_masks")
    return None


def _mean(values: NDArray[Any]) -> str:
    """The mean, with its standard error unless all values are alike."""
    if (values == values[0]).all():
        return f"{values[0]:.6g}"
    return f"{values.mean():.6g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"
