"""What every planner tells its callback."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oomi_gym.algebra.models import Model


@dataclass(frozen=True)
class Sweep:
    """A planner's state after one sweep.

    Attributes:
        number: Counts from 1.
        values: The overall goal's values so far, by state. The callback may keep them.
        models: Each subgoal's option model so far.
        backups: Rows backed up so far, per state.
    """

    number: int
    values: NDArray[np.float64]
    models: Mapping[str, Model]
    backups: float
