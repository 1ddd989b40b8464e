"""Whichever pictures a plan and its world allow, in one figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from matplotlib.figure import Figure

from oomi_gym.errors import TooLargeError
from oomi_gym.pictures.calls import plot_calls
from oomi_gym.pictures.layouts import NoLayoutError, has_table, layout_of
from oomi_gym.pictures.option import plot_option
from oomi_gym.pictures.values import plot_values

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent


def parts_for(agent: "OOMIAgent", env: gym.Env[Any, Any]) -> list[str]:
    """The calls; the values too if there is a map; and an option too if one can be drawn on it."""
    try:
        layout_of(env)
    except (NoLayoutError, TooLargeError):
        return ["calls"]
    has_options = has_table(agent) and any(
        option.can_start.any() for option in agent.options.values()
    )
    return ["values", "option", "calls"] if has_options else ["values", "calls"]


def figure_of(
    parts: Sequence[str], agent: "OOMIAgent", env: gym.Env[Any, Any], seed: int, **chosen: Any
) -> Figure:
    """Draw the maps side by side, above the calls. ``chosen`` goes to ``plot_option``."""
    maps = [part for part in parts if part != "calls"]
    has_stages = "values" in parts and bool(layout_of(env).facts)
    widths = [9.0 if part == "values" and has_stages else 6.5 for part in maps] or [11.0]
    rows: Any = [maps] * bool(maps) + [["calls"] * len(widths)] * ("calls" in parts)
    heights = [6.5] * bool(maps) + [4.0 - 0.5 * bool(maps)] * ("calls" in parts)
    figure = Figure(figsize=(max(sum(widths), 9 * (len(rows) > 1)), sum(heights)))
    figure.set_layout_engine("constrained")
    axes = figure.subplot_mosaic(rows, width_ratios=widths, height_ratios=heights)
    if "values" in axes:
        plot_values(agent, env, seed=seed, ax=axes["values"])
    if "option" in axes:
        plot_option(agent, env, seed=seed, ax=axes["option"], **chosen)
    if "calls" in axes:
        plot_calls(agent, env, seed=seed, ax=axes["calls"])
    return figure
