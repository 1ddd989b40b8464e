"""Rows of option models, each with a few outcomes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Rows(NamedTuple):
    """Any array of model rows. Each has a discounted side (0) and an undiscounted side (1).

    Of n outcomes, the last but one is the *end*: the episode ends, or goes on for ever without
    returning. The last only pads rows, with chance 0, and is always worth 0.

    Attributes:
        gains: By side: the expected reward, and the expected number of steps. The reward is −inf
            where the option cannot be run.
        targets: The outcomes.
        chances: By side and outcome.
    """

    gains: Floats
    targets: Indices
    chances: Floats

    @property
    def rewards(self) -> Floats:
        return self.gains[..., 0]

    @property
    def durations(self) -> Floats:
        return self.gains[..., 1]

    @property
    def can_start(self) -> Mask:
        return (self.rewards > -np.inf) & (self.durations > 0)

    def each(self, change: Callable[[Any], Any]) -> "Rows":
        """Change the three arrays alike, along the axes that count rows."""
        return Rows(change(self.gains), change(self.targets), change(self.chances))

    def take(self, rows: Indices) -> "Rows":
        return self.each(lambda array: array.take(rows, axis=0))

    def at(self, *index: Any) -> "Rows":
        return Rows(self.gains[index], self.targets[index], self.chances[index])

    def worth(self, outcomes: Floats, side: int = 0) -> Floats:
        """The gain plus what the outcomes are worth, for rows of shape (options, nodes)."""
        after = outcomes[np.arange(len(outcomes))[:, None, None], self.targets]
        return total(self.gains[..., side], self.chances[..., side, :], after)

    def widened(self, width: int, padding: int) -> "Rows":
        if (extra := width - self.targets.shape[-1]) == 0:
            return self
        targets = np.pad(self.targets, ((0, 0), (0, extra)), constant_values=padding)
        return Rows(self.gains, targets, np.pad(self.chances, ((0, 0), (0, 0), (0, extra))))


def concatenated(parts: list[Rows]) -> Rows:
    return Rows(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def distinct(rows: Rows) -> Indices:
    """The first of each group of options, along the first axis, that have the very same rows."""
    count = len(rows.gains)
    flat = np.ascontiguousarray(np.hstack([array.reshape(count, -1) for array in rows]))
    return np.sort(np.unique(flat.view(f"V{flat.strides[0]}"), return_index=True)[1])


def total(gains: Floats, chances: Floats, after: Floats) -> Floats:
    """Gains plus expected values. A discount that has underflowed to 0 does not hide −inf."""
    with np.errstate(invalid="ignore"):
        return np.fmax(gains + (chances * after).sum(axis=-1), -np.inf)


def preferred(values: Floats, durations: Floats, tie: float) -> Indices:
    """Along the last axis: the quickest among the choices that tie for the highest value."""
    best = values.max(axis=-1, keepdims=True)
    tied = values >= best - tie * np.abs(best)
    return np.asarray(np.where(tied, np.fmin(durations, 1e308), np.inf).argmin(axis=-1))


def tie_for(gamma: float) -> float:
    """Values within this share of each other tie. Discounting compounds rounding errors."""
    return 4e-15 if gamma == 1 else min(4e-15 / (1 - gamma), 1e-9)
