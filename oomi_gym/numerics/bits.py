"""Sets of numbers as bits: member i is bit i % 64 of word i // 64."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from oomi_gym.numerics.arrays import Int64s, Mask


def words_for(n_members: int) -> int:
    """How many words a set of this many possible members takes."""
    return -(-n_members // 64)


def packed(members: Mask) -> Int64s:
    """The words of a set that is given as a mask."""
    words = np.zeros(words_for(len(members)), dtype="<i8")
    words.view(np.uint8)[: -(-len(members) // 8)] = np.packbits(members, bitorder="little")
    return words.astype(np.int64, copy=False)


def unpacked(words: Int64s, n_members: int) -> Mask:
    """A set as a mask."""
    as_bytes = words.astype("<i8", copy=False).view(np.uint8)
    return np.unpackbits(as_bytes, count=n_members, bitorder="little").view(bool)


def transposed(sets: Int64s, n_members: int) -> Int64s:
    """By word and member, the set of those rows of ``sets`` that have the member."""
    planes = np.zeros((words_for(len(sets)), 8, n_members), dtype=np.uint8)
    for i, words in enumerate(sets):
        planes[i // 64, i // 8 % 8] |= unpacked(words, n_members).view(np.uint8) * np.uint8(
            1 << i % 8
        )
    by_member = np.stack(list(planes.swapaxes(0, 1)), axis=2)
    return by_member.view("<i8")[..., 0].astype(np.int64, copy=False)


@intrinsic
def lowest(_context: Any, _word: Any) -> Any:
    """In a kernel, the position of a word's lowest set bit. ``word &= word - 1`` clears it."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic
def bit_count(_context: Any, _word: Any) -> Any:
    """In a kernel, how many bits of a word are set."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate
