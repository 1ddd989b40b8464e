"""Colours that colour-blind readers can tell apart: Okabe and Ito's, and viridis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

BLUE, SKY, ORANGE, VERMILION = "#0072B2", "#56B4E9", "#E69F00", "#D55E00"
WALL, BLANK = "#5c5c5c", "#dcdcdc"

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For names from users, in which a $ is only a $."""


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be Matplotlib axes, not {ax!r:.60}")
    return ax


def option_colours(names: Sequence[str]) -> dict[str, tuple[Any, str]]:
    """A fill and an ink for each name, in order: by disc in Hanoi, and by level in Nine Rooms."""
    places = np.linspace(0.97, 0.15, len(names))
    return {
        name: (colormaps["viridis"](place), "black" if place > 0.55 else "white")
        for name, place in zip(names, places, strict=True)
    }
