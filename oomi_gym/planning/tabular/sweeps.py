"""Option-option model iteration, the paper's equation 22, on rows with one outcome.

    M_g  ←  argmax  O B G_g    over O in the actions and all current options, B in {I, M_g}

A row of O is the *head* of a candidate. Its *tail*, B, is column g's own row where the head comes
out, which is the identity wherever stopping is best. Sweeps are synchronous: all candidates are
read before any row is written. A candidate is skipped if neither its head nor its tail changed in
the last sweep, since it has lost once already. A column that a sweep leaves as it was is finished,
since no action improves it. Both rules change the time and not the result.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oomi_gym.numerics.arrays import Floats, Int64s, Mask
from oomi_gym.numerics.bits import bit_count, lowest, packed, transposed, unpacked
from oomi_gym.numerics.compiled import in_place_kernel, inlined
from oomi_gym.numerics.threads import in_pieces
from oomi_gym.planning.tabular.moves import Moves
from oomi_gym.planning.tabular.rows import (
    BY_REWARD,
    BY_STEPS,
    BY_VALUE,
    STEP,
    ZERO,
    Rows,
    beats,
    place_of,
    row_at,
    set_row,
    uniform_reward,
)

TOO_LONG = STEP << 30
"""No path is this long. It keeps steps from overflowing on a cycle that pays."""

CHEAP_VISITS = 300_000
"""Sweeps times states that take no noticeable time, and are granted beyond the limits below."""

MOST_PER_DOUBLING = 3
"""Sweeps for each doubling of the states. In a hierarchy, paths double with each sweep or two."""

MOST_SLOW_SWEEPS = 6
SLOW_SHARE = 0.05
"""A sweep is slow if it improves fewer rows than this share of the number of states."""

_uniform_reward = inlined(uniform_reward)


class _Sets(NamedTuple):
    """Sets of columns. The first five are by state."""

    inside: Int64s
    holds: Int64s
    running: Int64s  # those with a path
    changed: Int64s  # in the last sweep
    improved: Int64s  # in this sweep
    unsettled: Int64s
    by_steps: Int64s
    may_stop: Int64s


class _RowList(NamedTuple):
    paths: Int64s
    rewards: Floats


class _Scratch(NamedTuple):
    """For one state: its heads, with the columns to try on each, and each column's best row."""

    heads: Int64s
    sources: Int64s  # a column, or ``~action``
    to_try: Int64s
    best: _RowList
    scores: Floats
    any_improved: Int64s  # the columns that improved in any state so far


class Sweeps:
    """Iterating over this improves ``rows`` in place, and yields each sweep's backups.

    It stops at the fixed point. On a large table it also stops once the options prove to be of
    little help, as in a maze, because a search then gets to the same fixed point sooner.

    Attributes:
        unsettled: The columns that are not known to be at the fixed point.
    """

    def __init__(self, moves: Moves, rows: Rows) -> None:
        self._moves, self._rows = moves, rows
        self.unsettled: Mask = np.ones(len(rows.ranking), dtype=bool)

    def __iter__(self) -> Iterator[int]:
        rows, n, width = self._rows, self._rows.n_states, len(self.unsettled)
        inside, holds = transposed(rows.inside, n), transposed(rows.holds, n)
        masks = self.unsettled, rows.ranking == BY_STEPS, np.arange(width) < width - 1
        by_state = inside, holds, *(np.zeros_like(inside) for _ in range(3))
        sets = _Sets(*by_state, *map(packed, masks))
        cheap = min(CHEAP_VISITS // n, n + 1, 1000)
        slow_left = MOST_SLOW_SWEEPS + cheap
        for number in range(MOST_PER_DOUBLING * n.bit_length() + cheap):
            backups, n_improved, unsettled = self._sweep(sets, number == 0)
            sets = sets._replace(changed=sets.improved, improved=sets.changed, unsettled=unsettled)
            self.unsettled = unpacked(unsettled, width)
            yield backups
            slow_left -= n_improved < SLOW_SHARE * n
            if not n_improved or not slow_left:
                return

    def _sweep(self, sets: _Sets, is_first: bool) -> tuple[int, int, Int64s]:
        """Back up every row once. Return the backups, how many gained, and in which columns."""
        moves, rows = self._moves, self._rows
        n_heads = moves.outcomes.shape[1] + len(rows.ranking) + 1
        widths = self.unsettled.sum(), (self.unsettled & (rows.ranking != BY_STEPS)).sum()
        found: dict[int, _RowList] = {}

        def back_up(lo: int, hi: int) -> tuple[int, Int64s]:
            best = _RowList(np.empty(64, dtype=np.int64), np.empty(64))
            heads, sources, to_try = np.empty((3, n_heads), dtype=np.int64)
            improved = np.zeros_like(sets.unsettled)
            scratch = _Scratch(heads, sources, to_try, best, np.empty(64), improved)
            paths, rewards = (
                np.empty((hi - lo) * widths[0], np.int64),
                np.empty((hi - lo) * widths[1]),
            )
            found[lo] = _RowList(paths, rewards)
            counts = _back_up((lo, hi), moves, rows, sets, is_first, scratch, found[lo])
            paths.resize(counts[0], refcheck=False)
            rewards.resize(counts[1], refcheck=False)
            return counts[2], improved

        backups, improved = zip(*in_pieces(back_up, rows.n_states), strict=True)
        in_pieces(lambda lo, hi: _store((lo, hi), rows, sets, found[lo]), rows.n_states)
        n_improved = sum(len(part.paths) for part in found.values())
        return sum(backups), n_improved, np.bitwise_or.reduce(improved)


@in_place_kernel
def _back_up(
    states: tuple[int, int],
    moves: Moves,
    rows: Rows,
    sets: _Sets,
    is_first: bool,
    scratch: _Scratch,
    found: _RowList,
) -> tuple[int, int, int]:
    """Equation 22 for a run of states. Count the paths and rewards found, and the backups."""
    best, n_paths, n_rewards, backups = scratch.best, 0, 0, 0
    for s in range(states[0], states[1]):
        for w in range(len(sets.unsettled)):
            sets.improved[s, w] = 0
            if not sets.inside[s, w] & sets.unsettled[w]:
                continue
            n_heads, tried = _list_heads(moves, rows, sets, is_first, scratch, s, w)
            backups += bit_count(tried)
            todo = tried
            while todo:
                bit = lowest(todo)
                todo &= todo - 1
                g = 64 * w + bit
                path, reward = row_at(rows, g, place_of(rows, g, s))
                best.paths[bit], best.rewards[bit] = path or TOO_LONG, reward
                if not sets.by_steps[w] >> bit & 1:
                    scratch.scores[bit] = _score(rows, g, path or ZERO + s, reward)
                    if not path and rows.ranking[g] == BY_VALUE:
                        best.paths[bit] = ZERO + s  # stopping at once
                    elif not path:
                        scratch.scores[bit] = -np.inf

            improved = 0
            for h in range(n_heads):
                head, todo = scratch.heads[h], scratch.to_try[h]
                t = (head & STEP - 1) - ZERO
                goes_on = sets.running[t, w] if t >= 0 else 0
                while todo:
                    bit = lowest(todo)
                    todo &= todo - 1
                    g = 64 * w + bit
                    # O B: the head, then the tail. Nothing follows a stop or the episode's end.
                    path, rest = head, 0.0
                    if goes_on >> bit & 1:
                        tail, rest = row_at(rows, g, place_of(rows, g, t))
                        path = (head & -STEP) + tail
                    # O B G: keep it if it ranks above the best so far.
                    old = best.paths[bit]
                    if sets.by_steps[w] >> bit & 1:
                        best.paths[bit] = path if path < old else old
                        improved |= (path < old) << bit
                    elif path < TOO_LONG and (
                        rows.ranking[g] >= BY_REWARD or path >> 32 <= old >> 32
                    ):
                        reward = _head_reward(moves, rows, s, scratch.sources[h], head)
                        reward += _discount(rows, head) * rest
                        score = _score(rows, g, path, reward)
                        if beats(rows.ranking[g], path, score, old, scratch.scores[bit]):
                            best.paths[bit], best.rewards[bit] = path, reward
                            scratch.scores[bit] = score
                            improved |= 1 << bit

            sets.improved[s, w] = improved
            scratch.any_improved[w] |= improved
            while improved:
                bit = lowest(improved)
                improved &= improved - 1
                found.paths[n_paths] = best.paths[bit]
                n_paths += 1
                if not sets.by_steps[w] >> bit & 1:
                    found.rewards[n_rewards] = best.rewards[bit]
                    n_rewards += 1
    return n_paths, n_rewards, backups


@inlined
def _list_heads(
    moves: Moves, rows: Rows, sets: _Sets, is_first: bool, scratch: _Scratch, s: int, w: int
) -> tuple[int, int]:
    """List the heads from s that are worth a try in word w. Count them, and unite their columns."""
    wanted, count, tried = sets.inside[s, w] & sets.unsettled[w], 0, 0
    for a in range(moves.outcomes.shape[1]):
        t = moves.outcomes[s, a] + 0
        columns = wanted & _untried(sets, t, w, is_first) & -(t != s)
        scratch.heads[count], scratch.sources[count] = STEP + ZERO + t, ~a
        scratch.to_try[count] = columns
        count, tried = count + (columns != 0), tried | columns
    for v in range(len(sets.unsettled)):
        options = sets.running[s, v]
        while options:
            bit = lowest(options)
            options &= options - 1
            head = rows.paths[place_of(rows, 64 * v + bit, s)]
            is_new = sets.changed[s, v] >> bit & 1 != 0
            columns = wanted & _untried(sets, (head & STEP - 1) - ZERO, w, is_new)
            scratch.heads[count], scratch.sources[count] = head, 64 * v + bit
            scratch.to_try[count] = columns
            count, tried = count + (columns != 0), tried | columns
    return count, tried


@inlined
def _untried(sets: _Sets, t: int, w: int, is_new: bool) -> int:
    """The columns whose tail at outcome t has not yet been tried after a head."""
    if t < 0:
        return sets.holds[~t, w] if is_new else 0
    if is_new:
        return sets.running[t, w] | sets.holds[t, w] & sets.may_stop[w]
    return sets.changed[t, w]


@inlined
def _head_reward(moves: Moves, rows: Rows, s: int, source: int, head: int) -> float:
    if source < 0:
        return moves.rewards[s, ~source]
    if rows.ranking[source] == BY_STEPS:
        return _uniform_reward(head >> 32, rows.step_reward, rows.gamma)
    return rows.rewards[place_of(rows, source, s) + rows.reward_shift[source]]


@inlined
def _discount(rows: Rows, path: int) -> float:
    return rows.gamma if rows.gamma == 1 or path >> 32 == 1 else rows.gamma ** (1.0 * (path >> 32))


@inlined
def _score(rows: Rows, g: int, path: int, reward: float) -> float:
    if rows.ranking[g] != BY_VALUE:
        return reward
    t = (path & STEP - 1) - ZERO
    return reward + _discount(rows, path) * rows.worth[rows.worth_index[g], t if t >= 0 else ~t]


@in_place_kernel
def _store(states: tuple[int, int], rows: Rows, sets: _Sets, found: _RowList) -> None:
    n_paths = n_rewards = 0
    for s in range(states[0], states[1]):
        for w in range(len(sets.unsettled)):
            todo = sets.improved[s, w]
            sets.running[s, w] |= todo
            while todo:
                g = 64 * w + lowest(todo)
                todo &= todo - 1
                has_reward = rows.ranking[g] != BY_STEPS
                reward = found.rewards[n_rewards] if has_reward else 0.0
                set_row(rows, g, place_of(rows, g, s), found.paths[n_paths], reward)
                n_paths, n_rewards = n_paths + 1, n_rewards + has_reward
