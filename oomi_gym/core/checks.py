"""Checks of numeric arguments, with messages that name the argument."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

ROW_SUM_TOLERANCE = 1e-5
"""How far from 1 a distribution may sum: enough for rounding in float32."""

EXACT_SUM = 1e-14
"""Sums this close to 1 are left alone, so that reading a table twice changes no bit of it."""


def first_true(mask: NDArray[Any]) -> int | None:
    """The first index at which ``mask`` holds, or None. Error messages name that entry."""
    return int(mask.argmax()) if mask.any() else None


def whole_number(value: Any, name: str, low: int, high: int | None = None) -> int:
    """Return ``value`` as an int from ``low`` to ``high``. An array of one element will do."""
    if isinstance(value, np.ndarray | list | tuple) and np.size(value) == 1:
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}")
    number = int(value)
    if number < low or (high is not None and number > high):
        span = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, not {number}")
    return number


def fraction(value: Any, name: str) -> float:
    """Return ``value`` as a float from 0 to 1."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number from 0 to 1, not {value!r:.60}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {value}")
    return float(value)


def start_distribution(start: Any, n_states: int, name: str) -> NDArray[np.float64]:
    """Turn a state or a distribution into a distribution. ``name`` names it in errors."""
    if np.ndim(start) == 0:
        chances = np.zeros(n_states)
        chances[whole_number(start, name, 0, n_states - 1)] = 1
        return chances
    chances = real_numbers(start, name).astype(np.float64)
    if chances.shape != (n_states,):
        raise ValueError(f"{name} must be a state or have shape ({n_states},), not {chances.shape}")
    if (state := first_true(~(chances >= 0))) is not None:
        raise ValueError(f"{name} gives state {state} the probability {chances[state]}")
    total = chances.sum()
    if not abs(total - 1) <= ROW_SUM_TOLERANCE:
        raise ValueError(f"{name} sums to {total:.9g}, not 1")
    return chances if abs(total - 1) <= EXACT_SUM else chances / total


def real_numbers(values: Any, name: str) -> NDArray[Any]:
    """``values`` as an array of real numbers, in which floats have double precision."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, not {values!r:.60}")
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array
