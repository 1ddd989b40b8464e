"""The one place where a table from outside is validated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oomi_gym.checks import fraction, whole_number
from oomi_gym.codec import Codec
from oomi_gym.subgoals import ROW_SUM_TOLERANCE
from oomi_gym.table import TabularMDP

_COLUMNS = "states", "actions", "probabilities", "successors", "rewards", "ends"
_EXACT = 1e-14
"""Rows this close to 1 are left alone, so that reading a table twice changes no bit of it."""


def read_transitions(
    n_states: int,
    n_actions: int,
    columns: Sequence[ArrayLike],
    gamma: float,
    start: Any = None,
    subgoals: Mapping[str, Any] | None = None,
    codec: Codec | None = None,
) -> TabularMDP:
    """Check transitions, drop the impossible ones, and sort the rest into rows that sum to 1."""
    n_states = whole_number(n_states, "n_states", 1, np.iinfo(np.int32).max)
    n_actions = whole_number(n_actions, "n_actions", 1)
    gamma = fraction(gamma, "gamma")
    codec = codec or Codec.plain(n_states, n_actions)
    arrays = [real_numbers(*pair) for pair in zip(columns, _COLUMNS, strict=True)]
    if arrays[0].ndim != 1 or len({array.shape for array in arrays}) > 1:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in zip(_COLUMNS, arrays, strict=True))
        raise ValueError(f"transitions need flat arrays of one length, not {shapes}")
    states, actions, probabilities, successors, rewards, ends = arrays
    for name, numbers, count in ("state", states, n_states), ("action", actions, n_actions):
        for i in np.flatnonzero(~_among(numbers, count))[:1]:
            raise ValueError(f"transition {i}: {name} {numbers[i]} is outside 0 to {count - 1}")
    rows = states.astype(np.int64) * n_actions + actions.astype(np.int64)

    def fault(row: Any, what: str) -> ValueError:
        state, action = divmod(int(row), n_actions)
        return ValueError(
            f"state {state + codec.first_state}, action {action + codec.first_action}: {what}"
        )

    for i in np.flatnonzero(~(probabilities >= 0))[:1]:
        cause = "negative" if probabilities[i] < 0 else "NaN"
        raise fault(rows[i], f"a probability is {cause} ({probabilities[i]})")
    for i in np.flatnonzero(~_among(successors, n_states))[:1]:
        first = codec.first_state
        raise fault(
            rows[i],
            f"successor {successors[i].item() + first:.15g} is out of range: "
            f"the states are {first} to {first + n_states - 1}",
        )
    for i in np.flatnonzero(np.isnan(rewards) | (np.isinf(rewards) & (probabilities > 0)))[:1]:
        raise fault(rows[i], f"a reward is {rewards[i]}, and must be finite, not NaN or infinite")
    for i in np.flatnonzero(~_among(ends, 2))[:1]:
        raise fault(rows[i], f"whether the episode ends must be True or False, not {ends[i]}")

    # Fewer transitions than rows leave one of the first rows empty: count no further than that.
    n_rows = min(n_states * n_actions, len(rows) + 1)
    totals = np.bincount(rows.clip(max=n_rows), probabilities, n_rows)[:n_rows]
    for row in np.flatnonzero(~(np.abs(totals - 1) <= ROW_SUM_TOLERANCE))[:1]:
        hint = "; an action with no effect needs a transition to the same state"
        raise fault(
            row, f"probabilities sum to {totals[row]:.9g}, not 1{'' if totals[row] else hint}"
        )
    totals[np.abs(totals - 1) <= _EXACT] = 1

    order = np.argsort(rows, kind="stable")
    order = order[probabilities[order] > 0]
    rows = rows[order]
    successors, ends = successors[order].astype(np.int32), ends[order].astype(bool)
    if start is None:
        moving = np.zeros(n_states, dtype=bool)
        moving[rows[~ends | (successors != rows // n_actions)] // n_actions] = True
        start = moving / moving.sum() if moving.any() else np.full(n_states, 1 / n_states)
    return TabularMDP(
        n_states,
        n_actions,
        gamma,
        np.searchsorted(rows, np.arange(n_rows + 1)),
        successors,
        probabilities[order] / totals[rows],
        rewards[order].astype(np.float64) + 0.0,  # + 0.0 turns -0.0 into 0.0
        ends,
        start_distribution(start, n_states, "start"),
        subgoals,
        codec,
    )


def start_distribution(start: Any, n_states: int, name: str) -> NDArray[np.float64]:
    """Turn a state or a distribution into a distribution. ``name`` names it in errors."""
    if np.ndim(start) == 0:
        chances = np.zeros(n_states)
        chances[whole_number(start, name, 0, n_states - 1)] = 1
        return chances
    chances = real_numbers(start, name).astype(np.float64)
    if chances.shape != (n_states,):
        raise ValueError(f"{name} must be a state or have shape ({n_states},), not {chances.shape}")
    for state in np.flatnonzero(~(chances >= 0))[:1]:
        raise ValueError(f"{name} gives state {state} the probability {chances[state]}")
    total = chances.sum()
    if not abs(total - 1) <= ROW_SUM_TOLERANCE:
        raise ValueError(f"{name} sums to {total:.9g}, not 1")
    return chances if abs(total - 1) <= _EXACT else chances / total


def real_numbers(values: Any, name: str) -> NDArray[Any]:
    """``values`` as an array of real numbers, in which floats have double precision."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, not {values!r:.60}")
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def _among(numbers: NDArray[Any], count: int) -> NDArray[np.bool_]:
    inside = (numbers >= 0) & (numbers < count)
    return inside & (numbers == np.floor(numbers)) if numbers.dtype.kind == "f" else inside
