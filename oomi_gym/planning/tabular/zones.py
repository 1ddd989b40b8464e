"""A coarse map of where rows lead, by which a sweep passes over states that no news can reach.

States are grouped in runs: short *blocks*, and a fixed number of *zones*. Each block has a bit for
every zone in which one of its rows comes out, or ever did, and for its own.
"""

import numpy as np
from numba import njit

from oomi_gym.numerics.bits import Sets
from oomi_gym.planning.tabular.rows import Rows

BLOCK = 64
WORDS = 16
ZONES = 64 * WORDS


def zone_shift(n_states: int) -> int:
    """A state's zone is its number shifted right by this."""
    return ((n_states - 1) // ZONES).bit_length()


def empty_map(n_states: int) -> Sets:
    return np.zeros((-(-n_states // BLOCK), WORDS), dtype=np.int64)


@njit(cache=True, nogil=True, inline="always")
def mark(zones: Sets, place: int, state: int, shift: int) -> None:
    """Add a state's zone to ``zones[place]``."""
    zone = state >> shift
    zones[place, zone >> 6] |= 1 << (zone & 63)


@njit(cache=True, nogil=True)
def survey(lo: int, hi: int, moves: Rows, rows: Rows, shift: int, leads: Sets, known: Sets) -> None:
    """Draw the map, and note in ``known`` the rows that are worth more than −inf."""
    for s in range(lo, hi):
        mark(leads, s // BLOCK, s, shift)
        for a in range(moves.shape[1]):
            mark(leads, s // BLOCK, max(moves[s, a]["outcome"], ~moves[s, a]["outcome"]), shift)
        for w in range(known.shape[1]):
            bits, last = np.int64(0), s >> shift
            for g in range(64 * w, min(64 * w + 64, rows.shape[1])):
                bits |= np.int64(rows[s, g]["reward"] > -np.inf) << (g & 63)
                t = rows[s, g]["outcome"]
                if t >= 0 and t >> shift != last:
                    mark(leads, s // BLOCK, t, shift)
                    last = t >> shift
            known[s, w] = bits
