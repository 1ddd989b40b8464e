"""The interquartile mean across seeds, with its bootstrap interval."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

RESAMPLES = 10_000


class Estimate(NamedTuple):
    """An interquartile mean and its 95% interval, which is NaN for a single seed."""

    iqm: float
    low: float
    high: float


def estimate(scores: ArrayLike) -> Estimate:
    """Summarise one score for each seed, by the percentile bootstrap with a fixed generator."""
    sample = np.sort(np.asarray(scores, dtype=float))
    if sample.size == 1:
        return Estimate(float(sample[0]), math.nan, math.nan)
    if sample[0] == sample[-1]:
        return Estimate(*[float(sample[0])] * 3)
    resamples = np.random.default_rng(0).choice(sample, (RESAMPLES, sample.size))
    low, high = np.quantile(_iqm(resamples), [0.025, 0.975])
    return Estimate(float(_iqm(sample)), float(low), float(high))


def _iqm(samples: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean along the last axis, without the lowest and the highest ⌊n/4⌋."""
    n = samples.shape[-1]
    return np.sort(samples)[..., n // 4 : n - n // 4].mean(axis=-1)
