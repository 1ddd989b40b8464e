"""Option-option model iteration, the paper's equation 22, on rows with one outcome.

    M_g  ←  argmax  O B G_g    over O in the actions and all current options, B in {I, M_g}

A row of O is the *head* of a candidate. Its *tail*, B, is column g's own row where the head comes
out, which is the identity wherever stopping is best. Sweeps are synchronous: all candidates are
read before any row is written. A candidate is skipped if neither its head nor its tail changed in
the last sweep, since it has lost once already; that changes the time and not the result.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from numba import njit
from numpy.typing import NDArray

from oomi_gym.numerics.bits import Sets, lowest
from oomi_gym.numerics.threads import MOST_PIECES, in_parallel, in_pieces, pieces_of
from oomi_gym.planning.tabular.rows import HASTE, NO_PATH, VALUED, Goals, Rows, compare
from oomi_gym.planning.tabular.zones import BLOCK, WORDS, empty_map, mark, survey, zone_shift

PATIENCE = 16
MOST_SWEEPS = 5000
MOST_VISITS = 200_000_000
"""Sweeps times states. Where options do not help, the exact finish crosses long paths faster."""

WORTH_THREADS = 100_000
"""Fewer rows than this are swept sooner than threads are started."""


class Sweeps:
    """Iterating over this improves ``rows`` in place, a sweep at a time.

    Rewards that go on for ever are approached and never reached, so sweeping also stops once it
    has long found no new path. ``settled`` is then False, and the exact finish has to take over.

    Args:
        stale: The rows whose candidates have not all been tried yet.
    """

    def __init__(self, moves: Rows, rows: Rows, goals: Goals, gamma: float, stale: Sets) -> None:
        self.moves, self.rows, self.goals, self.gamma = moves, rows, goals, gamma
        self.stale = stale & goals.planned
        self.known, self.leads = np.empty_like(stale), empty_map(len(rows))
        self.shift = zone_shift(len(rows))
        found = self.shift, self.leads, self.known
        in_pieces(lambda lo, hi: survey(lo, hi, moves, rows, *found), len(rows))
        self.news = np.full((1, WORDS), -1, dtype=np.int64)  # the zones with a changed row
        self.discounts = gamma ** np.arange(len(rows) + 1, dtype=np.float64)
        self.changed = np.zeros_like(stale)  # in the last sweep
        self.touched = np.zeros_like(stale)  # in any sweep
        self.count = 0
        self.backups = 0
        self.settled = False

    def __iter__(self) -> Iterator[int]:
        last_new, most = 0, min(MOST_SWEEPS, max(200, MOST_VISITS // len(self.rows)))
        while not self.settled and self.count < min(2 * last_new + PATIENCE, most):
            self.count += 1
            if self._sweep():
                last_new = self.count
            yield self.count

    def _sweep(self) -> bool:
        """Back up every row once. Did any improve for the first time?"""
        goals, improved = self.goals, np.zeros_like(self.changed)
        given = (
            goals.ranking,
            goals.worth,
            goals.worth_index,
            goals.holds,
            goals.planned,
            self.gamma,
        )
        alert = (self.leads & self.news).any(axis=1)  # by block
        now = self.moves, self.rows, self.known, self.changed, self.stale, alert

        def back_up(span: tuple[int, int]) -> tuple[int, int, Rows, int]:
            found, backups = _back_up(*span, *now, self.discounts, *given, improved)
            return *span, found, backups

        spans = pieces_of(len(self.rows))
        has_work = np.logical_or.reduceat(alert, [lo // BLOCK for lo, _ in spans])
        is_light = BLOCK * np.count_nonzero(alert) * self.rows.shape[1] < WORTH_THREADS
        threads = 1 if is_light else MOST_PIECES
        pieces = in_parallel(back_up, compress(spans, has_work), threads)
        written = self.rows, improved, self.known, self.touched, self.leads, self.shift
        busy = [piece[:3] for piece in pieces if len(piece[2])]
        results = in_parallel(lambda piece: _write(*piece, *written), busy, threads)
        self.news = np.zeros_like(self.news)
        for news, _ in results:
            self.news |= news
        if self.count == 1:
            self.stale[:] = 0
        self.changed, self.settled = improved, not busy
        self.backups += sum(piece[3] for piece in pieces)
        return any(first_time for _, first_time in results)


@njit(cache=True, nogil=True)
def _back_up(
    lo: int,
    hi: int,
    moves: Rows,
    rows: Rows,
    known: Sets,
    changed: Sets,
    stale: Sets,
    alert: NDArray[np.bool_],
    discounts: NDArray[np.float64],
    ranking: NDArray[np.int8],
    worth: NDArray[np.float64],
    worth_index: NDArray[np.int64],
    holds: Sets,
    planned: Sets,
    gamma: float,
    improved: Sets,
) -> tuple[Rows, int]:
    """Equation 22 for states lo to hi: the rows that improve, and how many rows were backed up."""
    n_states, n_columns = rows.shape
    n_actions = moves.shape[1]
    found = np.empty((hi - lo) * n_columns, dtype=rows.dtype)
    best = np.empty(64, dtype=rows.dtype)
    n_found = backups = 0
    for s in range(lo, hi):
        for w in range(planned.shape[1] if alert[s // BLOCK] else 0):
            tried = better = 0
            for o in range(n_actions + n_columns if planned[s, w] else 0):
                # O: an action, or the current option of any column.
                column = o - n_actions
                head = moves[s, o] if column < 0 else rows[s, column]
                if not 0 < head["steps"] <= n_states:
                    continue
                is_new = column >= 0 and changed[s, column >> 6] >> (column & 63) & 1 != 0
                untried = -1 if is_new else stale[s, w]
                t = head["outcome"]
                if t < 0:
                    todo = planned[s, w] & untried & holds[~t, w]
                else:
                    todo = planned[s, w] & (untried & known[t, w] | changed[t, w])
                while todo:
                    bit = lowest(todo)
                    todo &= todo - 1
                    g = 64 * w + bit
                    if not tried >> bit & 1:
                        tried |= 1 << bit
                        best[bit] = rows[s, g]
                        backups += 1

                    # O B: compose the head with the tail. Nothing follows the episode's end.
                    reward, outcome, steps = head["reward"], t, head["steps"]
                    if t >= 0:
                        tail = rows[t, g]
                        reward += discounts[steps] * tail["reward"]
                        outcome, steps = tail["outcome"], min(steps + tail["steps"], NO_PATH)

                    # O B G: rank it. Ties go to fewer steps and then to the lower outcome, so
                    # the fixed point is unique and every row agrees with its successor's.
                    old = best[bit]
                    if ranking[g] == HASTE and steps != old["steps"]:
                        order = old["steps"] - steps
                    elif ranking[g] == VALUED:
                        k, u = worth_index[g], old["outcome"]
                        order = compare(
                            reward + gamma ** float(steps) * worth[k, max(outcome, ~outcome)],
                            old["reward"] + gamma ** float(old["steps"]) * worth[k, max(u, ~u)],
                        )
                    else:
                        order = compare(reward, old["reward"])
                    if order == 0:
                        order = old["steps"] - steps
                    if order == 0 and steps < NO_PATH:
                        order = np.int64(old["outcome"]) - outcome
                    if order > 0:
                        old["reward"], old["outcome"], old["steps"] = reward, outcome, steps
                        better |= 1 << bit
            improved[s, w] = better
            while better:
                found[n_found] = best[lowest(better)]
                better &= better - 1
                n_found += 1
    return found[:n_found].copy(), backups


@njit(cache=True, nogil=True)
def _write(
    lo: int,
    hi: int,
    found: Rows,
    rows: Rows,
    improved: Sets,
    known: Sets,
    touched: Sets,
    leads: Sets,
    shift: int,
) -> tuple[Sets, bool]:
    """Store the rows that improved. Return their zones, and whether any did for the first time."""
    news = np.zeros((1, WORDS), dtype=np.int64)
    taken = first_time = 0
    for s in range(lo, hi):
        for w in range(improved.shape[1]):
            todo = improved[s, w]
            if not todo:
                continue
            mark(news, 0, s, shift)
            first_time |= todo & ~touched[s, w]
            touched[s, w] |= todo
            known[s, w] |= todo
            while todo:
                rows[s, 64 * w + lowest(todo)] = found[taken]
                if found[taken]["outcome"] >= 0:
                    mark(leads, s // BLOCK, found[taken]["outcome"], shift)
                todo &= todo - 1
                taken += 1
    return news, first_time != 0
