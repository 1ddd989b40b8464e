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

from collections.abc import Sequence

from oomi_gym.planning.tabular.columns import Finished, Paths

DETOUR = 0.1
MOST_REMEMBERED = 500_000


class Hierarchy:
    """Applies the rule of calls in the states that an agent visits.

    Args:
        names: The subgoals' names.
        columns: The subgoals' columns, and then the overall goal's.
    """

    def __init__(self, names: Sequence[str], columns: Sequence[Finished]) -> None:
        self.names, self.columns = [*names, "overall goal"], columns
        self._callees: dict[tuple[int, int], int | None] = {}
        self._longest_first: tuple[int, list[tuple[float, int]]] = -1, []

    def actions(self, state: int, column: int) -> int:
        """A column's optimal actions, as bits."""
        return int.from_bytes(self.columns[column].allowed[state].tobytes(), "little")

    def callee(self, state: int, column: int) -> int | None:
        """The column that this one calls, if any."""
        if (state, column) not in self._callees:
            if len(self._callees) == MOST_REMEMBERED:
                self._callees.clear()
            self._callees[state, column] = self._choose(state, column)
        return self._callees[state, column]

    def _choose(self, state: int, column: int) -> int | None:
        caller, is_overall = self.columns[column], column == len(self.columns) - 1
        own = caller.duration_at(state)
        known_state, options = self._longest_first
        if known_state != state:
            options = [(o.duration_at(state), i) for i, o in enumerate(self.columns[:-1])]
            options = sorted((pair for pair in options if pair[0]), reverse=True)
            self._longest_first = state, options
        for duration, i in options if own else ():
            if not is_overall and duration > own * (1 - 1e-9):
                continue
            option = self.columns[i]
            is_exact = isinstance(option, Paths) and isinstance(caller, Paths)
            detour = abs(duration + option.expected_after(state, caller) - own)
            is_on_way = detour <= (0 if is_exact else DETOUR * duration)
            if is_on_way and self.actions(state, i) & self.actions(state, column):
                return i
        return None


class Called:
    """A column as a running option, over states. It takes only actions that its callers allow."""

    def __init__(self, hierarchy: Hierarchy, column: int, caller: "Called | None") -> None:
        self.name, self.column = hierarchy.names[column], column
        self._hierarchy, self._caller = hierarchy, caller
        self._columns: set[int] = {column} | (caller._columns if caller else set())
        self._latest = -1, 0

    def actions(self, state: int) -> int:
        """As bits: the actions that are optimal for this option and for all its callers."""
        known_state, bits = self._latest
        if known_state != state:
            bits = self._hierarchy.actions(state, self.column)
            bits &= self._caller.actions(state) if self._caller else -1
            self._latest = state, bits
        return bits

    def may_start(self, state: int) -> bool:
        """Whether it has an action in common with its callers."""
        return self.actions(state) != 0

    def choose(self, state: int) -> "int | Called":
        """The option to call, or else the first of its actions."""
        column = self._hierarchy.callee(int(state), self.column)
        if column is not None and column not in self._columns:
            callee = Called(self._hierarchy, column, self)
            if callee.may_start(state):
                return callee
        bits = self.actions(state)
        return (bits & -bits).bit_length() - 1

    def should_stop(self, state: int) -> bool:
        """Whether it has no action in common with its callers."""
        return self.actions(state) == 0
