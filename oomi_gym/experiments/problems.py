"""The problems of a comparison, and what is known of each before any run."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym

from oomi_gym import envs
from oomi_gym.core.protocols import Request
from oomi_gym.errors import TooLargeError
from oomi_gym.problems.environment import discount
from oomi_gym.problems.table import TabularMDP

ProblemSpec = str | tuple[str, Mapping[str, Any]] | TabularMDP | gym.Env[Any, Any]

SIZE_ARGUMENTS = frozenset({"level", "discs", "map", "map_name", "desc", "size"})
"""Problems that differ only in these are one family at several sizes."""


@dataclass(frozen=True)
class Problem:
    """An environment with its arguments. Without a table, ``no_table`` says why."""

    name: str
    family: str
    id: str
    args: Mapping[str, Any]
    gamma: float
    env: gym.Env[Any, Any]
    make_env: Callable[[], gym.Env[Any, Any]]
    masks: bool
    no_table: str | None
    mdp: TabularMDP | None

    @property
    def states(self) -> int | None:
        space = self.env.observation_space
        if self.mdp is not None:
            return self.mdp.n_states
        return int(space.n) if isinstance(space, gym.spaces.Discrete) else None

    def v_star(self) -> float | None:
        """The optimal value, averaged over start states."""
        if self.mdp is None:
            return None
        from oomi_gym.planning.tabular import plan

        value = self.mdp.start_value(plan(self.mdp, Request({}, progress=False)).values)
        if value == -math.inf:
            raise ValueError(f"{self.name} has V* = -inf, as it may never end: use a gamma below 1")
        return value


def problem(spec: ProblemSpec, shared: Mapping[str, Any], gamma: float | None) -> Problem:
    """Make the environment, and its table if it has one."""
    match spec:
        case str():
            env_id, args = spec, dict(shared)
        case (str() as env_id, Mapping() as own):
            args = {**shared, **own}
        case TabularMDP() | gym.Env() if shared:
            raise ValueError("env_args are for ids, not for a table or a ready environment")
        case TabularMDP():
            env_id, args = f"table {spec.fingerprint[:8]}", {}
        case gym.Env():
            made = spec.unwrapped.spec
            env_id, args = (made.id, made.kwargs) if made else (type(spec.unwrapped).__name__, {})
        case _:
            raise TypeError(
                "a problem must be an id, (id, arguments), an environment or a TabularMDP, "
                f"not {spec!r:.60}"
            )
    args = dict(sorted(args.items()))
    if isinstance(spec, TabularMDP | gym.Env):
        make_env = _copier(spec.to_env() if isinstance(spec, TabularMDP) else spec)
        env = make_env()
    else:
        env, make_env = envs.make(env_id, **args), partial(envs.make, env_id, **args)
        with suppress(TypeError):
            make_env = _copier(env)
    gamma = discount(env, gamma)

    mdp, no_table = None, None
    if "P" not in dir(env.unwrapped):  # hasattr would build it
        no_table = "the environment has none"
    else:
        try:
            mdp = TabularMDP.from_env(env, gamma)
        except TooLargeError as error:
            no_table = str(error)
    masks = "action_mask" in env.reset(seed=0)[1] or env.has_wrapper_attr("action_masks")
    env.close()
    common = {name: value for name, value in args.items() if name not in SIZE_ARGUMENTS}
    name, family = _label(env_id, args), _label(env_id, common)
    return Problem(name, family, env_id, args, gamma, env, make_env, masks, no_table, mdp)


def _copier(env: gym.Env[Any, Any]) -> Callable[[], gym.Env[Any, Any]]:
    """Copies of an environment need neither its registration nor its files in a worker."""
    try:
        return partial(cloudpickle.loads, cloudpickle.dumps(env))
    except Exception as error:
        raise TypeError(
            f"{env} cannot be copied ({error}): register it, and pass its id"
        ) from error


def _label(env_id: str, args: Mapping[str, Any]) -> str:
    label = " ".join([env_id, *(f"{name}={value}" for name, value in args.items())])
    return "".join(letter if letter.isprintable() else "?" for letter in label)
