"""V* over the world."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from oomi_gym.pictures.layouts import Floats, layout_of
from oomi_gym.pictures.style import BLANK, axes_or_new

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

WIDE = 1e3
"""Positive values whose range is wider than this factor get a log scale."""


def plot_values(agent: "OOMIAgent", env: gym.Env[Any, Any], *, ax: Axes | None = None) -> Axes:
    """Colour each state by V*. Grey is −inf, or 0 on a log scale."""
    layout = layout_of(env)
    agent.check(env)
    style = scale_for(agent.values)
    ax = axes_or_new(ax, (7, 6))
    artist = layout.paint(ax, agent.values, **style)
    layout.label(ax)
    ax.set_title(f"V*, which is {agent.mdp.start_value(agent.values):.4g} at the start")
    ax.figure.colorbar(artist, ax=ax, shrink=0.8, label=scale_label(style))
    return ax


def scale_for(values: Floats) -> dict[str, Any]:
    """The colours for these values, as arguments of ``Layout.paint``."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = finite.min(), finite.max()
    norm = Normalize(low, high if high > low else low + 1)
    if low >= 0 and high > WIDE * (least := finite[finite > 0].min(initial=np.inf)):
        norm = LogNorm(least, high)
    return {"norm": norm, "cmap": colormaps["viridis"].with_extremes(bad=BLANK)}


def scale_label(style: dict[str, Any]) -> str:
    return "value (log scale)" if isinstance(style["norm"], LogNorm) else "value"
