"""An experiment's settings as plain data: what must be equal for two runs to share a folder."""

import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from oomi_gym.experiments.problems import Problem
from oomi_gym.experiments.protocol import Contender
from oomi_gym.experiments.roster import built_in


def describe(
    problems: list[Problem], agents: list[Contender], steps: int, seeds: list[int], episodes: int
) -> dict[str, Any]:
    """The settings, as they are stored."""
    return {
        "steps": steps,
        "seeds": seeds,
        "episodes": episodes,
        "problems": [
            {
                "name": problem.name,
                "id": problem.id,
                "args": _plain(problem.args),
                "gamma": problem.gamma,
                "fingerprint": None if problem.mdp is None else problem.mdp.fingerprint,
                "start": None if problem.mdp is None else digest(problem.mdp.start.tolist()),
            }
            for problem in problems
        ],
        "agents": [
            {
                "name": agent.name,
                "build": built_in(agent) or _plain(agent.build),
                "table": bool(agent.table),
                "subgoals": bool(agent.subgoals),
                "factored": bool(agent.factored),
                "settings": _plain(agent.settings),
            }
            for agent in agents
        ],
    }


def digest(data: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:12]


def differences(stored: Any, asked: Any, path: str = "") -> Iterator[str]:
    """Name each setting that differs."""
    if stored == asked:
        return
    if path in ("problems", "agents"):
        old, new = ({entry["name"]: entry for entry in side} for side in (stored, asked))
        stored, asked = (old, new) if list(old) == list(new) else (list(old), list(new))
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in stored | asked:
            yield from differences(stored.get(key), asked.get(key), f"{path}.{key}".lstrip("."))
    else:
        yield f"{path} was {stored!r:.200} and is now {asked!r:.200}"


def _plain(value: Any) -> Any:
    """JSON's types. Code is known by its name and a digest of its source."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=repr)
    if isinstance(value, partial):
        return _plain({"partial": value.func, "args": value.args, "keywords": value.keywords})
    if hasattr(value, "__qualname__"):
        name = f"{value.__module__}:{value.__qualname__}"
        with suppress(OSError, TypeError):
            name += f" {digest(inspect.getsource(value))}"
        return name
    if hasattr(value, "__dict__"):
        return _plain({"class": type(value), "attributes": vars(value)})
    raise TypeError(f"cannot store the setting {value!r:.60} with the results")
