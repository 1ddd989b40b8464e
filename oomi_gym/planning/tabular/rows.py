"""Option models with one outcome a row: the form in which the fast sweeps keep them.

Such a row is a path: its reward, its number of steps, and where it comes out. Where moves are
deterministic that is the whole model. Where they are not, each action is pruned to its likeliest
outcome, and ``finish`` makes up for it.

All options' rows for a state lie side by side, ``rows[state, column]``. There is a column for each
subgoal, and a last one for the overall goal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.numerics.bits import Sets, add_where, empty_sets, lowest
from oomi_gym.numerics.threads import in_pieces
from oomi_gym.planning.tabular.graph import arrays_of
from oomi_gym.problems.table import TabularMDP

ROW = np.dtype([("reward", np.float64), ("outcome", np.int32), ("steps", np.int32)], align=True)
"""``outcome`` is a state t, or ``~t`` where the episode ends on entering t. No steps means stop."""

Rows = NDArray[np.void]

NO_PATH = 2**30 - 1
"""The ``steps`` of a row that leads nowhere yet."""

TIE = 1e-12
"""Values this close, relative to their size, count as equal."""

# How a column ranks its rows.
REWARD = 0  # by reward: the overall goal, and at γ = 1 any subgoal reached at any cost
HASTE = 1  # by fewest steps, then reward: under discounting, the limit of a huge prize
VALUED = 2  # by reward plus the discounted value of the outcome


@dataclass(frozen=True)
class Goals:
    """The subgoals and the overall goal, laid out for the kernels."""

    ranking: NDArray[np.int8]  # by column: REWARD, HASTE or VALUED
    worth: NDArray[np.float64]  # G, by VALUED column and state
    worth_index: NDArray[np.int64]  # by column: its place in ``worth``
    holds: Sets  # columns for which stopping or ending in the state counts
    planned: Sets  # columns whose option may run in the state

    @classmethod
    def of(cls, mdp: TabularMDP, subgoals: Sequence[Subgoal]) -> "Goals":
        n, width = mdp.n_states, len(subgoals) + 1
        ranking = np.full(width, REWARD, dtype=np.int8)
        holds, planned = empty_sets(n, width), empty_sets(n, width)
        everywhere = np.ones(n, dtype=bool)
        for g, goal in enumerate(subgoals):
            region = everywhere if goal.initiation is None else goal.initiation
            if goal.states is None:
                ranking[g] = VALUED
                add_where(holds, g, everywhere)
                add_where(planned, g, region)
            else:
                ranking[g] = HASTE if mdp.gamma < 1 else REWARD
                add_where(holds, g, goal.states)
                add_where(planned, g, region & ~goal.states)
        add_where(holds, width - 1, everywhere)
        add_where(planned, width - 1, everywhere)
        worth = np.array([goal.values for goal in subgoals if goal.states is None]).reshape(-1, n)
        return cls(ranking, worth, np.cumsum(ranking == VALUED) - 1, holds, planned)


def prune(mdp: TabularMDP) -> tuple[Rows, bool]:
    """The actions as rows by state and action, and whether they lost nothing on the way."""
    moves = np.empty((mdp.n_states, mdp.n_actions), dtype=ROW)
    table = arrays_of(mdp)
    whole = in_pieces(lambda lo, hi: _prune(lo, hi, *table, moves), mdp.n_states)
    return moves, all(whole)


@njit(cache=True, nogil=True)
def _prune(
    lo: int,
    hi: int,
    indptr: NDArray[np.int64],
    successors: NDArray[np.int32],
    probabilities: NDArray[np.float64],
    rewards: NDArray[np.float64],
    ends: NDArray[np.bool_],
    moves: Rows,
) -> bool:
    whole = True
    n_actions = moves.shape[1]
    for s in range(lo, hi):
        for a in range(n_actions):
            first, last = indptr[s * n_actions + a], indptr[s * n_actions + a + 1]
            kept, chance = first, 0.0
            for k in range(first, last):
                # Staying put only delays an action, so any other outcome says more about it.
                if (successors[k] != s or ends[k]) and probabilities[k] > chance:
                    kept, chance = k, probabilities[k]
            mass = reward = 0.0
            for k in range(first, last):
                if successors[k] == successors[kept] and ends[k] == ends[kept]:
                    mass += probabilities[k]
                    reward += probabilities[k] * rewards[k]
                else:
                    whole = False
            moves[s, a]["reward"] = reward / mass
            moves[s, a]["outcome"] = ~successors[kept] if ends[kept] else successors[kept]
            moves[s, a]["steps"] = 1
    return whole


def lower_bound(mdp: TabularMDP) -> float:
    """G⁻: no policy does worse. Without discounting only −inf will do."""
    if mdp.gamma == 1:
        return -np.inf
    return min(0.0, float(mdp.rewards.min())) / (1 - mdp.gamma)


@njit(cache=True, nogil=True)
def reset(lo: int, hi: int, rows: Rows, which: Sets, holds: Sets, bound: float) -> None:
    """Give rows their first state: stop where the subgoal holds, and G⁻ for the overall goal."""
    overall = rows.shape[1] - 1
    for s in range(lo, hi):
        for w in range(which.shape[1]):
            todo = which[s, w]
            while todo:
                bit = lowest(todo)
                todo &= todo - 1
                g = 64 * w + bit
                stop = g != overall and holds[s, w] >> bit & 1 != 0
                rows[s, g]["reward"] = 0.0 if stop else bound if g == overall else -np.inf
                rows[s, g]["outcome"] = s
                rows[s, g]["steps"] = 0 if stop else NO_PATH


@njit(cache=True, nogil=True, inline="always")
def compare(x: float, y: float) -> int:
    """1 if x is clearly above y, −1 if clearly below, and 0 if they tie."""
    margin = TIE * min(abs(x), abs(y))
    return 1 if x - y > margin else -1 if y - x > margin else 0


@njit(cache=True, nogil=True, inline="always")
def follows(row: Any, move: Any, tail: Any, gamma: float) -> bool:
    """Is ``row`` this move and then ``tail``, the same option's row where the move leads?"""
    if move["outcome"] < 0:
        reward, outcome, steps = move["reward"], move["outcome"], 1
    else:
        reward = move["reward"] + gamma * tail["reward"]
        outcome, steps = tail["outcome"], 1 + tail["steps"]
    return (
        steps == row["steps"] and outcome == row["outcome"] and compare(reward, row["reward"]) == 0
    )


@njit(cache=True, nogil=True)
def read_policies(
    lo: int,
    hi: int,
    moves: Rows,
    rows: Rows,
    news: Sets,
    gamma: float,
    allowed: NDArray[np.uint8],
    read: Sets,
) -> NDArray[np.bool_]:
    """Mark in ``allowed`` the actions that bear out each row. Return the columns with a gap.

    An action bears out a row if taking it and going on gives that very row. Steps fall along such
    actions, so any choice among them ends, and has the row as its model. Only the rows in
    ``news`` and those a step before them are read, and ``read`` is set to them.
    """
    gaps = np.zeros(rows.shape[1], dtype=np.bool_)
    for s in range(lo, hi):
        for w in range(news.shape[1]):
            todo = news[s, w]
            for a in range(moves.shape[1]):
                if moves[s, a]["outcome"] >= 0:
                    todo |= news[moves[s, a]["outcome"], w]
            read[s, w] = todo
            while todo:
                g = 64 * w + lowest(todo)
                todo &= todo - 1
                for byte in range(allowed.shape[2]):
                    allowed[s, g, byte] = 0
                row = rows[s, g]
                if row["steps"] == 0 or row["steps"] == NO_PATH:
                    continue
                found = False
                for a in range(moves.shape[1]):
                    t = moves[s, a]["outcome"]
                    if t != s and follows(row, moves[s, a], rows[max(t, 0), g], gamma):
                        allowed[s, g, a >> 3] |= 1 << (a & 7)
                        found = True
                if not found:
                    gaps[g] = True
    return gaps
