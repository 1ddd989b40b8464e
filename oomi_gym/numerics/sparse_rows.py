"""The compiled work behind the model algebra, on rows of outcomes in compressed form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import njit
from numpy.typing import NDArray

from oomi_gym.errors import TooLargeError

Floats = NDArray[np.float64]
Ints = NDArray[np.uint32]
Mask = NDArray[np.bool_]

MOST_ENTRIES = 200_000_000
"""In one model: 2.4 GB."""

ROUNDING = 1e-13
"""A later model must be better by this share, so that rounding errors are never chosen."""


def check_entries(count: int, what: str) -> None:
    if count > MOST_ENTRIES:
        raise TooLargeError(
            f"{what} would have {count:,} entries or more, past the limit of {MOST_ENTRIES:,} for "
            "one model; use a smaller problem, or initiation sets"
        )


def identity(n: int) -> sp.csr_array:
    places = np.arange(n + 1, dtype=np.int32)
    return sp.csr_array((np.ones(n), places[:-1], places), shape=(n, 2 * n))


def narrowed(rows: sp.csr_array) -> sp.csr_array:
    """With 32-bit indices."""
    check_entries(rows.nnz, "the model")
    entries = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sp.csr_array(entries, shape=rows.shape)


def pattern(rows: sp.csr_array) -> tuple[Ints, Ints]:
    """Where the entries are. Unsigned, which spares the kernels a test for negative indices."""
    indptr, outcomes = (part.astype(np.int32, copy=False) for part in (rows.indptr, rows.indices))
    return indptr.view(np.uint32), outcomes.view(np.uint32)


def compose(first: sp.csr_array, then: sp.csr_array) -> sp.csr_array:
    """P₁P₂, where the outcomes of ``first`` that end the episode stay as they are."""
    patterns = *pattern(first), *pattern(then)
    indptr = _count(*patterns, MOST_ENTRIES)
    check_entries(int(indptr[-1]), "the composed model")
    outcomes, chances = np.empty(indptr[-1], dtype=np.int32), np.empty(indptr[-1])
    _multiply(*patterns, first.data, then.data, outcomes, chances)
    rows = sp.csr_array((chances, outcomes, indptr.astype(np.int32)), shape=first.shape)
    if not chances.all():  # underflow
        rows.eliminate_zeros()
    return rows


def select(
    choices: NDArray[Any], parts: Sequence[tuple[Floats, sp.csr_array, Mask]]
) -> tuple[Floats, sp.csr_array, Mask]:
    """Row s of part ``choices[s]``: its reward, its outcomes and whether it can start."""
    n = len(choices)
    states, bounds = _group(choices.astype(np.uint32), len(parts))
    groups = np.split(states, bounds[1:-1])
    reward, can_start, indptr = np.empty(n), np.empty(n, dtype=bool), np.zeros(n + 1, np.int64)
    for group, (its_reward, rows, its_starts) in zip(groups, parts, strict=True):
        _copy_heads(group, its_reward, its_starts, pattern(rows)[0], reward, can_start, indptr)
    np.cumsum(indptr, out=indptr)
    check_entries(int(indptr[-1]), "the chosen rows")
    outcomes, chances = np.empty(indptr[-1], dtype=np.int32), np.empty(indptr[-1])
    for group, (_, rows, _) in zip(groups, parts, strict=True):
        _copy_rows(group, *pattern(rows), rows.data, indptr.view(np.uint64), outcomes, chances)
    chosen = sp.csr_array((chances, outcomes, indptr.astype(np.int32)), shape=(n, 2 * n))
    return reward, chosen, can_start


@njit(cache=True, nogil=True)
def challenge(
    index: int,
    can_start: Mask,
    reward: Floats,
    indptr: Ints,
    outcomes: Ints,
    chances: Floats,
    worth: Floats,
    choices: NDArray[np.int32],
    best: Floats,
) -> None:
    """Let one model take over the states in which it beats the best so far."""
    for s in range(len(reward)):
        if can_start[s]:
            value = reward[s]
            for k in range(indptr[s], indptr[s + 1]):
                value += chances[k] * worth[outcomes[k]]
            if value - ROUNDING * abs(value) > best[s] or choices[s] < 0:
                choices[s], best[s] = index, value


@njit(cache=True, nogil=True)
def thin(indptr: Ints, chances: Floats, share: float) -> None:
    """Zero the entries below ``share`` of their row, and give their mass to its largest."""
    for s in range(len(indptr) - 1):
        largest, total, dropped = indptr[s], 0.0, 0.0
        for k in range(indptr[s], indptr[s + 1]):
            total += chances[k]
            if chances[k] > chances[largest]:
                largest = k
        for k in range(indptr[s], indptr[s + 1]):
            if chances[k] < share * total:
                dropped += chances[k]
                chances[k] = 0.0
        if dropped:
            chances[largest] += dropped


@njit(cache=True, nogil=True, inline="always")
def _span(indptr: Ints, outcome: int) -> tuple[np.uint32, np.uint32]:
    """The entries of the row that follows an outcome. An ended episode has one: itself."""
    if outcome < len(indptr) - 1:
        return indptr[outcome], indptr[outcome + 1]
    return np.uint32(0), np.uint32(1)


@njit(cache=True, nogil=True)
def _count(
    indptr: Ints, outcomes: Ints, then_indptr: Ints, then_outcomes: Ints, most: int
) -> NDArray[np.int64]:
    n = len(then_indptr) - 1
    counts, seen = np.zeros(len(indptr), dtype=np.int64), np.full(2 * n, -1, dtype=np.int32)
    size = 0
    for s in range(len(indptr) - 1):
        for k in range(indptr[s], indptr[s + 1]):
            t = outcomes[k]
            first, last = _span(then_indptr, t)
            for j in range(first, last):
                u = then_outcomes[j] if t < n else t
                size += seen[u] != s
                seen[u] = s
        counts[s + 1] = size
        if size > most:
            return counts[: s + 2]
    return counts


@njit(cache=True, nogil=True)
def _multiply(
    indptr: Ints,
    outcomes: Ints,
    then_indptr: Ints,
    then_outcomes: Ints,
    chances: Floats,
    then_chances: Floats,
    new_outcomes: NDArray[np.int32],
    new_chances: Floats,
) -> None:
    n = len(then_indptr) - 1
    place = np.full(2 * n, -1, dtype=np.int32)
    size = 0
    for s in range(len(indptr) - 1):
        first = size
        for k in range(indptr[s], indptr[s + 1]):
            t, weight = outcomes[k], chances[k]
            lo, hi = _span(then_indptr, t)
            for j in range(lo, hi):
                u, chance = (then_outcomes[j], weight * then_chances[j]) if t < n else (t, weight)
                if place[u] < first:
                    place[u], new_outcomes[size], new_chances[size] = size, u, chance
                    size += 1
                else:
                    new_chances[place[u]] += chance


@njit(cache=True, nogil=True)
def _group(choices: Ints, n_choices: int) -> tuple[Ints, NDArray[np.int64]]:
    bounds = np.zeros(n_choices + 1, dtype=np.int64)
    for choice in choices:
        bounds[choice + 1] += 1
    bounds = np.cumsum(bounds)
    states, filled = np.empty(len(choices), dtype=np.uint32), bounds.copy()
    for s, choice in enumerate(choices):
        states[filled[choice]] = s
        filled[choice] += 1
    return states, bounds


@njit(cache=True, nogil=True)
def _copy_heads(
    states: Ints,
    reward: Floats,
    can_start: Mask,
    indptr: Ints,
    new_reward: Floats,
    new_can_start: Mask,
    sizes: NDArray[np.int64],
) -> None:
    for s in states:
        new_reward[s], new_can_start[s] = reward[s], can_start[s]
        sizes[s + 1] = indptr[s + 1] - indptr[s]


@njit(cache=True, nogil=True)
def _copy_rows(
    states: Ints,
    indptr: Ints,
    outcomes: Ints,
    chances: Floats,
    new_indptr: NDArray[np.uint64],
    new_outcomes: NDArray[np.int32],
    new_chances: Floats,
) -> None:
    for s in states:
        place = new_indptr[s]
        for k in range(indptr[s], indptr[s + 1]):
            new_outcomes[place], new_chances[place] = outcomes[k], chances[k]
            place += np.uint64(1)
