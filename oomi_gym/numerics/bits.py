"""Sets of small numbers as bits, so that kernels handle 64 subgoals with one instruction."""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

Sets = NDArray[np.int64]
"""One set for each state, shape (states, words). Member g is bit g % 64 of word g // 64."""


def empty_sets(n_states: int, n_members: int) -> Sets:
    return np.zeros((n_states, -(-n_members // 64)), dtype=np.int64)


def set_of(members: NDArray[np.bool_]) -> Sets:
    """The words of one set, given as a mask."""
    padded = np.pad(members, (0, -len(members) % 64))
    return np.packbits(padded, bitorder="little").view("<i8").astype(np.int64)


def members(words: Sets, n_members: int) -> NDArray[np.bool_]:
    """One set as a mask."""
    bits = np.unpackbits(words.astype("<i8").view(np.uint8), bitorder="little")
    return bits[:n_members].astype(bool)


@njit(cache=True, nogil=True)
def add_where(sets: Sets, member: int, where: NDArray[np.bool_]) -> None:
    for s in range(len(sets)):
        sets[s, member >> 6] |= np.int64(where[s]) << (member & 63)


@intrinsic
def lowest(_context: Any, _word: Any) -> Any:
    """The position of a word's lowest set bit. ``word &= word - 1`` then clears it."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate
