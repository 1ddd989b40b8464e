"""Checks of plain numeric arguments, with messages that name the argument."""

from numbers import Integral, Real
from typing import Any

import numpy as np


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
