"""From option models to a hierarchy: who calls whom, and how calls and returns are executed.

At the fixed point a good option ties with its own first action, so values alone give no hierarchy.
Here an option calls the longest-lasting option that

- is strictly shorter than itself in that state, so that every chain of calls ends,
- can begin with one of the caller's own optimal actions, and
- is on the caller's way by its model: its duration and the caller's from its outcomes add up to
  the caller's duration now.

Under noise an option is seldom exactly on another's way, so it may be off by a share of its own
duration. That costs nothing, because a callee is interrupted as soon as it has no action in common
with its callers (Sutton, Precup and Singh, 1999).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numba import njit
from numpy.typing import NDArray

from oomi_gym.numerics.bits import Sets
from oomi_gym.numerics.elimination import Floats, Ints, Spans
from oomi_gym.numerics.threads import in_pieces
from oomi_gym.planning.tabular.finish import Solved
from oomi_gym.planning.tabular.rows import NO_PATH, Rows

DETOUR = 0.1
NO_CALL = -1


@dataclass(frozen=True)
class Hierarchy:
    """By state and column, the overall goal's last.

    Attributes:
        allowed: The optimal actions, as bits in the last axis. An option stops where it has none.
        calls: The column to call, or NO_CALL.
    """

    allowed: NDArray[np.uint8]
    calls: NDArray[np.int16]

    def allow(self, column: int, usable: NDArray[np.bool_]) -> None:
        """Set a column's optimal actions from a mask by state and action."""
        self.allowed[:, column] = np.packbits(usable, axis=1, bitorder="little")

    def stops(self, column: int) -> NDArray[np.bool_]:
        return np.asarray(~self.allowed[:, column].any(axis=1))

    def policy(self, column: int) -> Ints:
        """The first optimal action by state, or −1 where the option stops."""
        bits = np.unpackbits(self.allowed[:, column], axis=1, bitorder="little")
        return np.where(bits.any(axis=1), bits.argmax(axis=1), -1).astype(np.int32)


class Called:
    """A column as a running option, over states. It takes only actions that its callers allow."""

    def __init__(
        self, hierarchy: Hierarchy, names: list[str], column: int, caller: "Called | None"
    ) -> None:
        self.name, self.column = names[column] if caller else "overall goal", column
        self._hierarchy, self._names, self._caller = hierarchy, names, caller
        self._columns: set[int] = {column} | (caller._columns if caller else set())
        self._latest = -1, 0

    def actions(self, state: int) -> int:
        """As bits: the actions that are optimal for this option and for all its callers."""
        known_state, bits = self._latest
        if known_state != state:
            bits = int.from_bytes(self._hierarchy.allowed[state, self.column].tobytes(), "little")
            bits &= self._caller.actions(state) if self._caller else -1
            self._latest = state, bits
        return bits

    def may_start(self, state: int) -> bool:
        return self.actions(state) != 0

    def choose(self, state: int) -> "int | Called":
        column = int(self._hierarchy.calls[state, self.column])
        if column != NO_CALL and column not in self._columns:
            callee = Called(self._hierarchy, self._names, column, self)
            if callee.may_start(state):
                return callee
        bits = self.actions(state)
        return (bits & -bits).bit_length() - 1

    def should_stop(self, state: int) -> bool:
        return self.actions(state) == 0


def choose_calls(
    hierarchy: Hierarchy, rows: Rows, solved: Mapping[int, Solved], which: Sets
) -> None:
    """Fill in the calls of ``which`` rows, and of rows whose callee is one of them."""
    n, width = rows.shape
    slots = np.full(width, -1)
    slots[list(solved)] = np.arange(len(solved))
    durations = np.empty((n, len(solved)))
    for slot, column in enumerate(solved.values()):
        durations[:, slot] = column.duration
    stacked = sp.vstack([column.outcomes for column in solved.values()] or [sp.csr_array((1, 1))])
    models = stacked.indptr.astype(np.int64), np.asarray(stacked.indices, np.int32), stacked.data
    given = rows, slots, durations, *models, hierarchy.allowed, which, hierarchy.calls
    in_pieces(lambda lo, hi: _choose(lo, hi, *given), n)


@njit(cache=True, nogil=True, inline="always")
def _duration(rows: Rows, slots: Spans, durations: Floats, s: int, g: int) -> float:
    if slots[g] >= 0:
        return durations[s, slots[g]]
    return 0.0 if rows[s, g]["steps"] == NO_PATH else float(rows[s, g]["steps"])


@njit(cache=True, nogil=True)
def _choose(
    lo: int,
    hi: int,
    rows: Rows,
    slots: Spans,
    durations: Floats,
    indptr: Spans,
    outcomes: Ints,
    chances: Floats,
    allowed: NDArray[np.uint8],
    which: Sets,
    calls: NDArray[np.int16],
) -> None:
    n_states, width = rows.shape
    running, lengths = np.empty(width, dtype=np.int64), np.empty(width)
    for s in range(lo, hi):
        count = 0  # the options that can start here, shortest first; then the overall goal
        for g in range(width):
            length = _duration(rows, slots, durations, s, g)
            if length == 0:
                calls[s, g] = NO_CALL
                continue
            place = count
            while place > 0 and lengths[place - 1] > length and g < width - 1:
                running[place], lengths[place] = running[place - 1], lengths[place - 1]
                place -= 1
            running[place], lengths[place] = g, length
            count += 1

        for i in range(count):
            g = running[i]
            old = g if calls[s, g] == NO_CALL else calls[s, g]
            if not (which[s, g >> 6] >> (g & 63) | which[s, old >> 6] >> (old & 63)) & 1:
                continue
            calls[s, g] = NO_CALL
            for j in range(i - 1, -1, -1):
                o = running[j]
                common = 0
                for byte in range(allowed.shape[2]):
                    common |= allowed[s, g, byte] & allowed[s, o, byte]
                if not common or (g < width - 1 and lengths[j] > lengths[i] * (1 - 1e-9)):
                    continue
                after = 0.0
                if slots[o] < 0:
                    if rows[s, o]["outcome"] >= 0:
                        after = _duration(rows, slots, durations, rows[s, o]["outcome"], g)
                else:
                    row, mass = slots[o] * n_states + s, 1e-320
                    for k in range(indptr[row], indptr[row + 1]):
                        mass += chances[k]
                        if outcomes[k] < n_states:
                            after += chances[k] * _duration(rows, slots, durations, outcomes[k], g)
                    after /= mass
                slack = DETOUR * lengths[j] if max(slots[o], slots[g]) >= 0 else 0.0
                if abs(lengths[j] + after - lengths[i]) <= slack:
                    calls[s, g] = o
                    break
