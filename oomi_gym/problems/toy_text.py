"""Tables from ``P[s][a] = [(probability, next_state, reward, terminated), ...]``."""

from array import array
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from oomi_gym.core.codec import Codec
from oomi_gym.problems.transitions import Fields, read_transitions


def read_toy_text(P: Any, codec: Codec, gamma: float, start: Any = None) -> Fields:
    """Read ``P``, made of mappings or lists, for the spaces that ``codec`` describes."""
    entries = array("d")
    states = range(codec.first_state, codec.first_state + codec.n_states)
    actions = range(codec.first_action, codec.first_action + codec.n_actions)
    for s, by_action in enumerate(_in_order(P, states, "state", "P")):
        where = f"state {states[s]}"
        for a, outcomes in enumerate(_in_order(by_action, actions, "action", f"P at {where}")):
            try:
                for probability, successor, reward, ends in outcomes:
                    number = successor - codec.first_state
                    entries.extend((s, a, probability, number, reward, _truth(ends)))
            except (TypeError, ValueError, OverflowError):
                raise ValueError(
                    f"{where}, action {actions[a]}: P must list numbers as (probability, "
                    f"next_state, reward, terminated), not {outcomes!r:.80}"
                ) from None
    columns = list(np.array(entries).reshape(-1, 6).T)
    return read_transitions(codec.n_states, codec.n_actions, columns, gamma, start, codec=codec)


def _truth(ends: Any) -> Any:
    return bool(ends) if isinstance(ends, np.bool_) else ends


def _in_order(entries: Any, keys: range, kind: str, where: str) -> list[Any]:
    """The entry for each key. A list holds them in order, or is padded so that keys index it."""
    if not isinstance(entries, Sized) or not hasattr(entries, "__getitem__"):
        raise TypeError(f"{where} must be a mapping or a list by {kind}, not {entries!r:.60}")
    if not isinstance(entries, Mapping) and len(entries) == len(keys):
        return [entries[i] for i in range(len(keys))]
    found = []
    for key in keys:
        try:
            found.append(entries[key])
        except LookupError:
            raise ValueError(f"{where} has no entry for {kind} {key}") from None
    if len(entries) != (len(keys) if isinstance(entries, Mapping) else keys.stop):
        raise ValueError(
            f"{where} has {len(entries)} entries, but the {kind}s are {keys[0]} to {keys[-1]}"
        )
    return found
