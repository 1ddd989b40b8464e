"""The choices of an agent that picks among options: the actions, and then the options."""

from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from oomi_gym.core.protocols import Option
from oomi_gym.execution.executor import Primitive


class Menu:
    """Every action as a one-step option, and then the options of ``source``.

    Args:
        actions: The environment's action space.
        source: An agent that has ``options``, or a list or a mapping of options.

    Attributes:
        remembered: Set it to a dictionary, and options are asked only once about an observation.
    """

    def __init__(self, actions: gym.Space[Any], source: Any) -> None:
        if not isinstance(actions, gym.spaces.Discrete):
            raise TypeError(f"options need Discrete actions, not {actions}")
        given = getattr(source, "options", source)
        given = given.values() if isinstance(given, Mapping) else given
        options = list(given) if isinstance(given, Iterable) else [given]
        for option in options:
            if not isinstance(option, Option):
                raise TypeError(
                    "expected an agent with options, or options that each have name, may_start, "
                    f"choose and should_stop, not {option!r:.60}"
                )
        self.n_primitives, first = int(actions.n), int(actions.start)
        primitives = [Primitive(f"action {a}", a) for a in range(first, first + self.n_primitives)]
        self.options: list[Option] = [*primitives, *options]
        self.remembered: dict[bytes, NDArray[np.bool_]] | None = None

    def mask(self, observation: Any, legal: Any = None) -> NDArray[np.bool_]:
        """Which choices are open: the ``legal`` actions, and the options that may start."""
        known = {} if self.remembered is None else self.remembered
        key = b"" if self.remembered is None else np.asarray(observation).tobytes()
        if key not in known:
            known[key] = np.array([one.may_start(observation) for one in self.options], dtype=bool)
        mask = known[key].copy()
        if legal is not None:
            mask[: self.n_primitives] = legal
        return mask
