"""Gymnasium environments and wrappers."""

from inspect import signature
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from oomi_gym.envs.base import WorldEnv
from oomi_gym.envs.grid_map import GridMapEnv
from oomi_gym.envs.hanoi import TowerOfHanoiEnv
from oomi_gym.envs.keys_and_doors import KeysAndDoorsEnv
from oomi_gym.envs.nine_rooms import NineRoomsEnv
from oomi_gym.envs.options import OptionsAsActions
from oomi_gym.envs.wrappers import FactoredObservation, factored

__all__ = [
    "FactoredObservation",
    "GridMapEnv",
    "KeysAndDoorsEnv",
    "NineRoomsEnv",
    "OptionsAsActions",
    "TowerOfHanoiEnv",
    "factored",
    "make",
]

_REGISTERED: dict[str, tuple[str, dict[str, Any]]] = {
    "NineRooms-v0": ("NineRooms", {}),
    "NineRoomsStochastic-v0": ("NineRooms", {"noise": 0.05}),
    "TowerOfHanoi-v0": ("TowerOfHanoi", {}),
    "TowerOfHanoiStochastic-v0": ("TowerOfHanoi", {"noise": 0.4}),
    "GridMap-v0": ("GridMap", {}),
    "KeysAndDoors-v0": ("KeysAndDoors", {}),
}

for _id, (_name, _defaults) in _REGISTERED.items():
    _has_arrays = issubclass(globals()[f"{_name}Env"], WorldEnv)
    gym.register(
        _id,
        entry_point=f"{__name__}:{_name}Env",
        vector_entry_point=f"{__name__}.vector:{_name}VectorEnv" if _has_arrays else None,
        kwargs=_defaults,
    )


def make(id: str, /, **arguments: Any) -> gym.Env:
    """``gym.make``, with a ValueError that names the cause when the id or an argument is wrong."""
    if not isinstance(id, str):
        raise TypeError(f"an environment id must be text, not {id!r:.60}")
    try:
        return gym.make(id, **arguments)
    except gym.error.DependencyNotInstalled as error:
        raise ValueError(f"cannot make {id}: {error}") from error
    except (gym.error.Error, ModuleNotFoundError) as error:
        raise ValueError(
            f"unknown environment id {id!r}: {error} This package adds {', '.join(_REGISTERED)}"
        ) from error
    except (TypeError, LookupError, AttributeError, AssertionError) as error:
        cause = str(error).partition(" was raised from the environment creator")[0]
        if "unexpected keyword argument" in cause:
            cause = f"unknown argument {cause.partition('keyword argument ')[2]}{_choices(id)}"
        elif not isinstance(error, TypeError):
            cause = f"{error!r} with the arguments {arguments}"
        raise ValueError(f"cannot make {id}: {cause}") from error


def _choices(id: str) -> str:
    spec = gym.registry.get(id.rpartition(":")[2])
    if spec is None or spec.entry_point is None:
        return ""
    creator = spec.entry_point
    parameters = signature(load_env_creator(creator) if isinstance(creator, str) else creator)
    return f". It takes {', '.join(parameters.parameters)}"
