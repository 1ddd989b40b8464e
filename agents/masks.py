"""Which actions an environment allows, from ``info["action_mask"]`` or ``action_masks()``."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np

Legal = tuple[int, ...]
"""The actions that are allowed in a state, counted from 0 and in rising order."""


class MaskReader:
    """Reads an environment's masks. Where it has both kinds, an action must pass both.

    A mask from below a wrapper that changes the actions is about other actions, and is left out.
    """

    def __init__(self, env: Any, enabled: bool = True) -> None:
        self._all = tuple(range(int(env.action_space.n)))
        self._method: Callable[[], Any] | None = None
        self._reads_info = enabled
        while enabled:
            self._method = self._method or getattr(env, "action_masks", None)
            if not isinstance(env, gym.Wrapper):
                break
            if isinstance(env, gym.ActionWrapper) or env.action_space != env.env.action_space:
                self._reads_info = False
                break
            env = env.env

    def legal(self, info: Mapping[str, Any]) -> Legal:
        """The actions that are allowed now, just after ``reset`` or ``step`` returned ``info``."""
        legal = self._all
        if self._reads_info and (mask := info.get("action_mask")) is not None:
            legal = self._among(legal, mask)
        if self._method is not None:
            try:
                legal = self._among(legal, self._method())
            except AttributeError:  # a wrapper that only passes on a mask, and found none
                self._method = None
        if not legal:
            raise ValueError("the action mask allows no action, though the episode has not ended")
        return legal

    def _among(self, legal: Legal, mask: Any) -> Legal:
        allowed = np.asarray(mask, dtype=bool)
        if allowed.size != len(self._all):
            raise ValueError(
                f"the action mask has {allowed.size} entries for {len(self._all)} actions; "
                "masks=False ignores it"
            )
        return _allowed(legal, allowed.tobytes())


@lru_cache(maxsize=4096)
def _allowed(legal: Legal, mask: bytes) -> Legal:
    return tuple(action for action in legal if mask[action])
