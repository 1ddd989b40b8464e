"""Running compiled kernels on all cores.

Work is cut into pieces that do not depend on the number of threads, so results do not either.
Control returns to Python between pieces, which is what lets Ctrl-C stop planning.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

SMALLEST_PIECE = 16_384
MOST_PIECES = 32


def thread_count() -> int:
    """One for each core, unless the variable NUMBA_NUM_THREADS says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], most_threads: int = MOST_PIECES
) -> list[Result]:
    """``[function(item) for item in items]``, for a function that releases the GIL."""
    pieces = list(items)
    threads = min(thread_count(), len(pieces), most_threads)
    if threads <= 1:
        return [function(piece) for piece in pieces]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, pieces))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_pieces(function: Callable[[int, int], Result], n_states: int) -> list[Result]:
    """Call ``function(lo, hi)`` on runs of states that cover them all, cut at multiples of 64."""
    count = max(1, min(n_states // SMALLEST_PIECE, MOST_PIECES))
    cuts = [n_states * piece // count // 64 * 64 for piece in range(count)] + [n_states]
    return in_parallel(lambda piece: function(*piece), pairwise(cuts))
