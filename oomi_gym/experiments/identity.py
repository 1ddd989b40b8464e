"""What tells a ready environment from others of its id: its wrappers and its edits.

Only departures from the registered environment are recorded. So an untouched one has the same
identity in every release, whatever attributes its class gains.
"""

import hashlib
import inspect
import json
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from oomi_gym.core.checks import checked_reset
from oomi_gym.problems.layers import wrappers_of

_LIBRARIES = {"gymnasium", "minigrid", "numpy", "oomi_gym", "sb3_contrib", "stable_baselines3"}
"""Code in these is known by its name. Other code is known by what it says."""

_RECORDERS = {
    *("HumanRendering", "Monitor", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection"),
}
"""Libraries' wrappers that change nothing for an agent."""

_BOOKKEEPING = {"env", "spec", "_cached_spec", "_np_random", "_np_random_seed", "_saved_kwargs"}

_OURS = {
    *("P", "_start", "gamma", "goal", "max_steps", "n_states", "names", "noise", "subgoals"),
    *("_form", "signs", "world"),
    *("initiation", "policy", "states", "termination", "values"),
}
"""The attributes of this package's objects that define a problem. Others are caches."""


class Changes(NamedTuple):
    """Digests of an environment's added wrappers, innermost first, and of its edited attributes."""

    wrappers: list[list[str]]
    edits: dict[str, str]


def changes(env: gym.Env[Any, Any]) -> Changes:
    """Reset ``env``, and find how it differs from what its id makes.

    If it has no id, its class and all its attributes count as edits.
    """
    wrappers, attributes = _parts(env)
    made = env.unwrapped.spec
    if made is not None and made.id in gym.registry:
        with suppress(Exception):  # such as a map whose file has gone
            fresh = [gym.make(made.id, **made.kwargs) for _ in range(2)]
            (usual_wrappers, usual), (_, again) = map(_parts, fresh)
            for each in fresh:
                each.close()
            added = [layer for layer in wrappers if layer not in usual_wrappers]
            lost = [[f"no {name}", ""] for name, _ in usual_wrappers if name not in dict(wrappers)]
            steady = [name for name in usual | attributes if usual.get(name) == again.get(name)]
            edited = sorted(name for name in steady if attributes.get(name) != usual.get(name))
            return Changes(added + lost, {name: attributes.get(name, "") for name in edited})
    return Changes(wrappers, attributes)


def digest(data: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:12]


def _parts(env: gym.Env[Any, Any]) -> Changes:
    checked_reset(env, seed=0)  # so that the episode it was in does not count
    layers, core = wrappers_of(env), env.unwrapped
    within = frozenset(map(id, [core, *layers]))
    wrappers = []
    for layer in layers:
        kind = type(layer)
        if kind is TimeLimit:
            wrappers.append([f"TimeLimit({layer._max_episode_steps})", ""])
        elif not (kind.__name__ in _RECORDERS and _is_library(kind)):
            wrappers.append([kind.__name__, digest(_content([kind, _attributes(layer)], within))])
    attributes = {"class": type(core)} | _attributes(core)
    return Changes(wrappers, {key: digest(_content(attributes[key], within)) for key in attributes})


def _is_library(code: Any) -> bool:
    return str(code.__module__).partition(".")[0] in _LIBRARIES


def _attributes(value: Any) -> dict[str, Any]:
    kind = type(value)
    is_ours = kind.__module__.startswith("oomi_gym.")
    return {
        name: attribute
        for name, attribute in vars(value).items()
        if name not in _BOOKKEEPING
        and not isinstance(getattr(kind, name, None), cached_property)
        and (not is_ours or name in _OURS or inspect.isfunction(getattr(kind, name, None)))
    }


def _content(value: Any, within: frozenset[int]) -> Any:
    """Any value as plain data. ``within`` has the objects that contain it, so that circles end."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | complex | bytes | range | np.generic | gym.Space):
        return str(value)
    if id(value) in within:
        return type(value).__name__
    inner = partial(_content, within=within | {id(value)})
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, dict):
        return sorted(([inner(key), inner(item)] for key, item in value.items()), key=repr)
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=repr)
    if isinstance(value, list | tuple | np.ndarray):
        return [inner(item) for item in (value.flat if isinstance(value, np.ndarray) else value)]
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return inner([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, FunctionType):
        return inner(_function(value))
    if isinstance(value, type) and not _is_library(value):
        members = {k: v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"}
        return inner([value.__name__, value.__bases__, members])
    if isinstance(value, property | staticmethod | classmethod):
        return inner(getattr(value, "fget", None) or getattr(value, "__func__", None))
    if inspect.ismodule(value) or hasattr(value, "__qualname__"):
        return value.__name__
    if isinstance(value, Mapping) and _is_library(type(value)):
        return list(map(str, value)) if len(value) < 1000 else len(value)  # its values are lazy
    known_by_class = type(value).__name__ if _is_library(type(value)) else type(value)
    return inner([known_by_class, _attributes(value) if hasattr(value, "__dict__") else None])


def _function(function: FunctionType) -> list[Any]:
    """Its code, with the values that it takes from around it."""
    around = {}
    with suppress(ValueError):  # a variable of the enclosing function that is not yet set
        found = inspect.getclosurevars(function)
        around = {**({} if _is_library(function) else found.globals), **found.nonlocals}
    code = function.__qualname__ if _is_library(function) else function.__code__
    return [code, function.__defaults__, function.__kwdefaults__, around]
