"""Eliminating states from a Markov chain, which is model composition one state at a time.

A state is eliminated by composing every row that leads to it with its own row. Its chance of
leaving is found by adding up the ways out, never as 1 minus its chance of staying (the rule of
Grassmann, Taksar and Heyman). Nothing is subtracted, so a value of 1e-300 is as accurate as one of
1. A general sparse LU promises neither that nor a bound on its time and memory.

States are numbered by their place in the order of elimination.
"""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Ints = NDArray[np.int32]
Spans = NDArray[np.int64]
Floats = NDArray[np.float64]

NEGLIGIBLE = 1e-12
"""Outcomes below this share of their row are left out of a model."""


@njit(cache=True, nogil=True)
def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    larger = np.empty(size, dtype=array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


@njit(cache=True, nogil=True)
def eliminate(
    indptr: Spans, targets: Ints, weights: Floats, exits: Floats, most_entries: int, most_work: int
) -> tuple[bool, Spans, Ints, Floats, Floats]:
    """Eliminate each state in turn, or give up past either bound.

    State i goes on to ``targets`` with ``weights``, and out of the chain with ``exits[i]``.

    Returns:
        Whether it succeeded, then ``spans, states, shares, leaving``. Entries ``spans[2i]`` to
        ``spans[2i + 1]`` are the earlier states whose rows went into row i, and those from there
        to ``spans[2i + 2]`` are the later states to which it then leads.
    """
    n = len(exits)
    spans = np.zeros(2 * n + 1, dtype=np.int64)
    states = np.empty(2 * len(targets) + n, dtype=np.int32)
    shares = np.empty(len(states))
    leaving, out = np.empty(n), np.empty(n)
    row = np.zeros(n)
    seen = np.full(n, -1, dtype=np.int32)
    earlier, later = np.empty(n, dtype=np.int32), np.empty(n, dtype=np.int32)
    size = work = 0
    for i in range(n):
        if size > most_entries or work > most_work:
            return False, spans, states, shares, leaving
        if size + n > len(states):
            states, shares = _grown(states, 2 * size + n), _grown(shares, 2 * size + n)
        n_earlier = n_later = 0
        leak, share = exits[i], 1.0
        source, source_weights, first, last = targets, weights, indptr[i], indptr[i + 1]
        while True:
            work += last - first
            for k in range(first, last):
                j = source[k]
                if seen[j] != i:
                    seen[j], row[j] = i, 0.0
                    if j > i:
                        later[n_later] = j
                        n_later += 1
                    elif j < i:  # keep these sorted, the lowest last
                        place = n_earlier
                        while place > 0 and earlier[place - 1] < j:
                            earlier[place] = earlier[place - 1]
                            place -= 1
                        earlier[place] = j
                        work += n_earlier - place
                        n_earlier += 1
                row[j] += share * source_weights[k]
            if n_earlier == 0:
                break
            n_earlier -= 1
            j = earlier[n_earlier]
            share = row[j]
            states[size], shares[size] = j, share
            size += 1
            leak += share * out[j]
            source, source_weights, first, last = states, shares, spans[2 * j + 1], spans[2 * j + 2]
        spans[2 * i + 1] = size
        total = leak
        for k in range(n_later):
            total += row[later[k]]
        total = max(total, 5e-324)  # if the way out underflows, let values overflow
        for k in range(n_later):
            states[size], shares[size] = later[k], row[later[k]] / total
            size += 1
        spans[2 * i + 2] = size
        leaving[i], out[i] = total, leak / total
    return True, spans, states, shares, leaving


@njit(cache=True, nogil=True)
def totals(spans: Spans, states: Ints, shares: Floats, leaving: Floats, gains: Floats) -> Floats:
    """The expected sum of ``gains`` over the states visited, from each state."""
    sums = np.empty(len(gains))
    for i in range(len(gains)):
        total = gains[i]
        for k in range(spans[2 * i], spans[2 * i + 1]):
            total += shares[k] * sums[states[k]]
        sums[i] = total / leaving[i]
    for i in range(len(gains) - 1, -1, -1):
        total = sums[i]
        for k in range(spans[2 * i + 1], spans[2 * i + 2]):
            total += shares[k] * sums[states[k]]
        sums[i] = total
    return sums


@njit(cache=True, nogil=True)
def outcome_rows(
    spans: Spans,
    states: Ints,
    shares: Floats,
    leaving: Floats,
    indptr: Spans,
    outcomes: Ints,
    chances: Floats,
    n_outcomes: int,
    most_entries: int,
) -> tuple[bool, Spans, Spans, Ints, Floats]:
    """``totals`` with a sparse row in place of each gain: where the chain comes out in the end.

    Returns:
        Whether it fitted, then each state's first and last entry, and the entries.
    """
    n = len(leaving)
    first, last = indptr[:-1].copy(), indptr[1:].copy()
    size = len(outcomes)
    row = np.zeros(n_outcomes)
    present = np.empty(n_outcomes + 1, dtype=np.int32)
    for turn in range(2 * n):
        forward = turn < n
        i = turn if forward else 2 * n - 1 - turn
        lo = spans[2 * i] if forward else spans[2 * i + 1]
        hi = spans[2 * i + 1] if forward else spans[2 * i + 2]
        count, total = 0, 0.0
        for k in range(lo - 1, hi):  # the state's own row, then each row that it draws on
            j, share = (i, 1.0) if k < lo else (states[k], shares[k])
            for e in range(first[j], last[j]):
                chance = share * chances[e]
                present[count] = outcomes[e]
                count += row[outcomes[e]] == 0 and chance > 0
                row[outcomes[e]] += chance
                total += chance
        if size + count > len(outcomes):
            room = min(2 * size + count + 4 * n, most_entries)
            if size + count > room:
                return False, first, last, outcomes, chances
            outcomes, chances = _grown(outcomes, room), _grown(chances, room)
        first[i] = size
        divisor = leaving[i] if forward else 1.0
        for e in range(count):
            if row[present[e]] > NEGLIGIBLE * total:
                outcomes[size], chances[size] = present[e], row[present[e]] / divisor
                size += 1
            row[present[e]] = 0.0
        last[i] = size
    return True, first, last, outcomes, chances
