"""Running compiled kernels on all cores.

Work is cut into pieces that do not depend on the number of threads, so results do not either.
Control returns to Python between pieces, which is what lets Ctrl-C stop planning.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

PIECE = 2048
MOST_PIECES = 64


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


def pieces_of(n_states: int) -> list[tuple[int, int]]:
    """Runs of states, as (lo, hi), that cover them all. Each begins at a multiple of ``PIECE``."""
    size = PIECE * -(-n_states // (PIECE * MOST_PIECES))
    return [(lo, min(lo + size, n_states)) for lo in range(0, n_states, size)]


def in_pieces(function: Callable[[int, int], Result], n_states: int) -> list[Result]:
    """Call ``function(lo, hi)`` on each of ``pieces_of(n_states)``."""
    return in_parallel(lambda piece: function(*piece), pieces_of(n_states))
