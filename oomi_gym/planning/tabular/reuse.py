"""Starting from the options of a plan for another goal in the same world.

Moving the goal changes a few states' transitions. A kept row survives only if it can still be
walked, step by step, in the new table. The others start afresh, and the sweeps mend them.
"""

from dataclasses import fields

import numpy as np
from numba import njit

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.numerics.bits import Sets, lowest, members, set_of
from oomi_gym.numerics.elimination import Spans
from oomi_gym.numerics.threads import in_pieces
from oomi_gym.planning.tabular.draft import Draft
from oomi_gym.planning.tabular.graph import Mask, Table, arrays_of
from oomi_gym.planning.tabular.result import Plan
from oomi_gym.planning.tabular.rows import NO_PATH, Rows, compare, follows
from oomi_gym.problems.table import TabularMDP


def changed_states(old: TabularMDP, new: TabularMDP) -> Mask:
    """The states whose transitions differ.

    Raises:
        ValueError: If the tables differ in more than where episodes end and what ending pays.
    """
    refusal = "reuse: the kept plan is from another world"
    for what, kept, wanted in [
        ("the number of states", old.n_states, new.n_states),
        ("the number of actions", old.n_actions, new.n_actions),
        ("gamma", old.gamma, new.gamma),
    ]:
        if kept != wanted:
            raise ValueError(f"{refusal}: {what} is {kept} there and {wanted} here")
    changed = np.zeros(new.n_states, dtype=bool)
    given = arrays_of(old), arrays_of(new), new.n_actions, changed
    for row in in_pieces(lambda lo, hi: _find_changes(lo, hi, *given), new.n_states):
        if row >= 0:
            state, action = divmod(row, new.n_actions)
            raise ValueError(
                f"{refusal}: action {action} in state {state} has other outcomes there, and only "
                "the goal may differ"
            )
    return changed


def keep(draft: Draft, old: Plan, changed: Mask) -> None:
    """Fill a blank draft with what still holds of ``old``, whose subgoals come first in it."""
    m, width = len(old.subgoals), draft.rows.shape[1]
    goals = list(draft.subgoals.values())
    is_kept = np.zeros(width, dtype=bool)
    is_kept[:m] = [_same(goal, draft.subgoals[name]) for name, goal in old.subgoals.items()]

    def copy(lo: int, hi: int) -> None:
        _words(draft.rows)[lo:hi, : 2 * m] = _words(old.rows)[lo:hi, : 2 * m]
        draft.hierarchy.allowed[lo:hi, :m] = old.hierarchy.allowed[lo:hi, :m]
        draft.hierarchy.calls[lo:hi, :m] = old.hierarchy.calls[lo:hi, :m]

    in_pieces(copy, len(changed))
    near_change = members(np.bitwise_or.reduce(draft.goals.planned[changed], axis=0), width)
    for column in np.flatnonzero(is_kept).tolist():
        if column not in old.solved:
            continue
        if draft.whole:  # its rows fell short of exact, so they cannot vouch for others
            is_kept[column] = False
        elif near_change[column] or goals[column].termination is not None:
            draft.guesses[column] = old.hierarchy.policy(column)
        else:
            draft.solved[column] = old.solved[column]

    draft.stale[:] = set_of(~is_kept)
    draft.reset(draft.stale)
    suspects = set_of(is_kept) & draft.goals.planned[changed]
    states = np.flatnonzero(changed)
    _withdraw_untrue(draft.moves, draft.rows, states, suspects, draft.mdp.gamma, draft.stale)
    draft.stale[changed] |= suspects


def _same(one: Subgoal, other: Subgoal) -> bool:
    pairs = ((getattr(one, part.name), getattr(other, part.name)) for part in fields(Subgoal))
    return all(np.array_equal(*pair) for pair in pairs)


def _words(rows: Rows) -> Spans:
    """NumPy copies plain words much faster than records."""
    return rows.view(np.int64)


@njit(cache=True, nogil=True)
def _find_changes(lo: int, hi: int, old: Table, new: Table, n_actions: int, changed: Mask) -> int:
    """Mark the changed states. Return a row that no change of goal explains, or −1."""
    old_indptr, old_successors, old_probabilities, old_rewards, old_ends = old
    indptr, successors, probabilities, rewards, ends = new
    for s in range(lo, hi):
        first, last = indptr[s * n_actions], indptr[(s + 1) * n_actions]
        shift = old_indptr[s * n_actions] - first
        differs = False
        for row in range(s * n_actions + 1, (s + 1) * n_actions + 1):
            differs |= old_indptr[row] - indptr[row] != shift
        for k in range(first, first if differs else last):
            j = k + shift
            differs |= (old_successors[j] != successors[k]) | (old_ends[j] != ends[k])
            differs |= (old_probabilities[j] != probabilities[k]) | (old_rewards[j] != rewards[k])
        changed[s] = differs
        if differs and not (_is_final(old, s, n_actions) or _is_final(new, s, n_actions)):
            for row in range(s * n_actions, (s + 1) * n_actions):
                if not _moves_alike(old, new, row):
                    return row
    return -1


@njit(cache=True, nogil=True)
def _is_final(table: Table, s: int, n_actions: int) -> bool:
    indptr, successors, _, _, ends = table
    first, last = indptr[s * n_actions], indptr[(s + 1) * n_actions]
    return bool((ends[first:last] & (successors[first:last] == s)).all())


@njit(cache=True, nogil=True)
def _moves_alike(old: Table, new: Table, row: int) -> bool:
    """The same chance of each successor, and the same reward unless one of the two ends there."""
    for k in range(new[0][row], new[0][row + 1]):
        old_chance, old_reward, old_end = _outcome(old, row, new[1][k])
        chance, reward, end = _outcome(new, row, new[1][k])
        if compare(old_chance, chance) or (compare(old_reward, reward) and not (old_end or end)):
            return False
    return True


@njit(cache=True, nogil=True)
def _outcome(table: Table, row: int, t: int) -> tuple[float, float, bool]:
    indptr, successors, probabilities, rewards, ends = table
    chance, reward, end = 0.0, 0.0, False
    for k in range(indptr[row], indptr[row + 1]):
        if successors[k] == t:
            chance += probabilities[k]
            reward += probabilities[k] * rewards[k]
            end |= ends[k]
    return chance, reward, end


@njit(cache=True, nogil=True)
def _withdraw_untrue(
    moves: Rows, rows: Rows, states: Spans, suspects: Sets, gamma: float, withdrawn: Sets
) -> None:
    """Withdraw each suspect row that no action bears out, and then suspect the rows before it."""
    n_states, n_actions = moves.shape
    # The states that lead to t are linked from latest[t] through earlier[], by move.
    latest = np.full(n_states, -1, dtype=np.int64)
    earlier = np.empty(n_states * n_actions, dtype=np.int64)
    for s in range(n_states):
        for a in range(n_actions):
            t = moves[s, a]["outcome"]
            if t >= 0 and t != s:
                earlier[s * n_actions + a], latest[t] = latest[t], s * n_actions + a

    pending = np.zeros_like(withdrawn)
    pending[states] = suspects
    stack = list(states)
    while stack:
        s = stack.pop()
        for w in range(pending.shape[1]):
            todo, lost = pending[s, w], 0
            pending[s, w] = 0
            while todo:
                bit = lowest(todo)
                todo &= todo - 1
                g = 64 * w + bit
                row = rows[s, g]
                holds = row["steps"] == 0 or row["steps"] == NO_PATH
                for a in range(0 if holds else n_actions):
                    t = moves[s, a]["outcome"]
                    holds |= t != s and follows(row, moves[s, a], rows[max(t, 0), g], gamma)
                if not holds:
                    row["reward"], row["outcome"], row["steps"] = -np.inf, s, NO_PATH
                    lost |= 1 << bit
            withdrawn[s, w] |= lost
            move = latest[s] if lost else -1
            while move >= 0:
                before = move // n_actions
                if not pending[before, w]:
                    stack.append(before)
                pending[before, w] |= lost
                move = earlier[move]
