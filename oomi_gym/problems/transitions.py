"""The one place where a table from outside is validated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oomi_gym.core.checks import (
    EXACT_SUM,
    ROW_SUM_TOLERANCE,
    first_true,
    fraction,
    real_numbers,
    start_distribution,
    whole_number,
)
from oomi_gym.core.codec import Codec

_COLUMNS = "states", "actions", "probabilities", "successors", "rewards", "ends"

Fields = dict[str, Any]
"""The arguments of ``TabularMDP``. Readers return these, so that only the table imports them."""


def read_transitions(
    n_states: int,
    n_actions: int,
    columns: Sequence[ArrayLike],
    gamma: float,
    start: Any = None,
    subgoals: Mapping[str, Any] | None = None,
    codec: Codec | None = None,
) -> Fields:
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
        if (i := first_true(~_among(numbers, count))) is not None:
            raise ValueError(f"transition {i}: {name} {numbers[i]} is outside 0 to {count - 1}")
    rows = states.astype(np.int64) * n_actions + actions.astype(np.int64)

    def fault(row: Any, what: str) -> ValueError:
        state, action = divmod(int(row), n_actions)
        return ValueError(
            f"state {state + codec.first_state}, action {action + codec.first_action}: {what}"
        )

    if (i := first_true(~(probabilities >= 0))) is not None:
        cause = "negative" if probabilities[i] < 0 else "NaN"
        raise fault(rows[i], f"a probability is {cause} ({probabilities[i]})")
    if (i := first_true(~_among(successors, n_states))) is not None:
        first = codec.first_state
        raise fault(
            rows[i],
            f"successor {successors[i].item() + first:.15g} is out of range: "
            f"the states are {first} to {first + n_states - 1}",
        )
    if (i := first_true(np.isnan(rewards) | (np.isinf(rewards) & (probabilities > 0)))) is not None:
        raise fault(rows[i], f"a reward is {rewards[i]}, and must be finite, not NaN or infinite")
    if (i := first_true(~_among(ends, 2))) is not None:
        raise fault(rows[i], f"whether the episode ends must be True or False, not {ends[i]}")

    # Fewer transitions than rows leave one of the first rows empty: count no further than that.
    n_rows = min(n_states * n_actions, len(rows) + 1)
    totals = np.bincount(rows.clip(max=n_rows), probabilities, n_rows)[:n_rows]
    if (row := first_true(~(np.abs(totals - 1) <= ROW_SUM_TOLERANCE))) is not None:
        hint = "; an action with no effect needs a transition to the same state"
        raise fault(
            row, f"probabilities sum to {totals[row]:.9g}, not 1{'' if totals[row] else hint}"
        )
    totals[np.abs(totals - 1) <= EXACT_SUM] = 1

    order = np.argsort(rows, kind="stable")
    order = order[probabilities[order] > 0]
    rows = rows[order]
    successors, ends = successors[order].astype(np.int32), ends[order].astype(bool)
    if start is None:
        moving = np.zeros(n_states, dtype=bool)
        moving[rows[~ends | (successors != rows // n_actions)] // n_actions] = True
        start = moving / moving.sum() if moving.any() else np.full(n_states, 1 / n_states)
    return {
        "n_states": n_states,
        "n_actions": n_actions,
        "gamma": gamma,
        "indptr": np.searchsorted(rows, np.arange(n_rows + 1)),
        "successors": successors,
        "probabilities": probabilities[order] / totals[rows],
        "rewards": rewards[order].astype(np.float64) + 0.0,  # + 0.0 turns -0.0 into 0.0
        "ends": ends,
        "start": start_distribution(start, n_states, "start"),
        "subgoals": subgoals,
        "codec": codec,
    }


def _among(numbers: NDArray[Any], count: int) -> NDArray[np.bool_]:
    inside = (numbers >= 0) & (numbers < count)
    return inside & (numbers == np.floor(numbers)) if numbers.dtype.kind == "f" else inside
