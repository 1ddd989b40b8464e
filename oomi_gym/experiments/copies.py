"""Copies of an environment that keep its wrappers and edits, for other processes."""

import io
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.utils import EzPickle


def copier(env: gym.Env[Any, Any]) -> Callable[[], gym.Env[Any, Any]]:
    """A function that makes copies, which need neither the registration nor files in a worker."""
    data = io.BytesIO()
    try:
        _Pickler(data).dump(env)
    except Exception as error:
        raise TypeError(
            f"{env} cannot be copied ({error}): register it, and pass its id"
        ) from error
    return partial(cloudpickle.loads, data.getvalue())


class _Pickler(cloudpickle.Pickler):
    """``EzPickle`` stores only the constructor's arguments, and so forgets later edits."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, EzPickle):
            return super().reducer_override(value)
        attributes = {}
        for name, attribute in vars(value).items():
            with suppress(Exception):  # a physics engine's handle, which the constructor remakes
                cloudpickle.dumps(attribute)
                attributes[name] = attribute
        state = value.__getstate__(), attributes
        return object.__new__, (type(value),), state, None, None, _restore


def _restore(value: EzPickle, state: tuple[Any, dict[str, Any]]) -> None:
    value.__setstate__(state[0])
    vars(value).update(state[1])
