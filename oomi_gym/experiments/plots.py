"""Learning curves, and success against problem size."""

import textwrap
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import color_sequences
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullLocator, PercentFormatter

from oomi_gym.experiments.estimates import estimate
from oomi_gym.experiments.tables import number

if TYPE_CHECKING:
    from oomi_gym.experiments.results import Results

MARKERS = "osD^vP<>Xh*"
V_STAR: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.6}


def learning_curves(results: "Results") -> Figure:
    """Discounted return by steps, one panel for each problem. Planners are level lines."""
    figure, panels = _panels(len(results._problems))
    curves = results._curves_by_pair()
    for axes, (name, problem) in zip(panels, results._problems.items(), strict=True):
        for agent in results._agents:
            if (name, agent) in curves:
                steps, scores = _aligned(curves[name, agent], results.settings["steps"])
                iqm, low, high = np.array([estimate(column) for column in scores.T]).T
                style = _style(results, agent)
                axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
                axes.plot(steps, iqm, **style)
        if problem["v_star"] is not None:
            axes.axhline(problem["v_star"], zorder=5, **V_STAR)
            name = f"{name} (V* = {number(problem['v_star'])})"
        _label(axes, name, "environment steps", "discounted return")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    known = any(problem["v_star"] is not None for problem in results._problems.values())
    _legend(figure, results, {"V*": Line2D([], [], **V_STAR)} if known else {})
    return figure


def success_by_size(results: "Results") -> Figure | None:
    """Final success rate by number of states, one panel for each family of problems."""
    families = defaultdict(list)
    for name, problem in results._problems.items():
        if problem["states"] is not None:
            families[problem["family"]].append((problem["states"], name))
    if not families:
        return None
    figure, panels = _panels(len(families))
    summary = results.summary()
    offsets = np.linspace(-0.03, 0.03, len(results._agents) + 2)[1:-1]
    for axes, (family, sizes) in zip(panels, families.items(), strict=True):
        ticks = sorted({float(states) for states, _ in sizes})
        span = max(ticks[-1] / ticks[0], 2.0)
        for agent, offset in zip(results._agents, offsets, strict=True):
            points = [
                (states * span ** (3 * offset), *summary[name, agent]["success_rate"])
                for states, name in sorted(sizes)
                if (name, agent) in summary
            ]
            if points:  # side by side, so that equal scores do not hide each other
                x, iqm, low, high = np.array(points).T
                style = _style(results, agent)
                axes.vlines(x, low, high, color=style["color"], alpha=0.5)
                axes.plot(x, iqm, **style)
        _label(axes, family, "states", "success rate")
        axes.set(xscale="log", xlim=(ticks[0] / span**0.2, ticks[-1] * span**0.2))
        axes.set(ylim=(-0.05, 1.05))
        axes.set_xticks(ticks, [number(tick) for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(figure, results, {})
    return figure


def _aligned(curves: list[list[dict[str, Any]]], budget: int) -> tuple[list[int], Any]:
    """Scores by seed and step. A run that has stopped, or took no steps, keeps its last score."""
    steps = sorted({budget, *(point["env_steps"] for curve in curves for point in curve)})
    scores = []
    for curve in curves:
        latest = np.searchsorted([point["env_steps"] for point in curve], steps, side="right") - 1
        scores.append([curve[i]["discounted_return"] if i >= 0 else np.nan for i in latest])
    return steps, np.array(scores)


def _style(results: "Results", agent: str) -> dict[str, Any]:
    index = list(results._agents).index(agent)
    return {
        "color": color_sequences["petroff10"][index % 10],  # made for colour-blind readers
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4,
        "linewidth": 1.4,
        "linestyle": "--" if results._agents[agent]["table"] else "-",
    }


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    size = (10, 3.1 * rows + 0.9) if count > 1 else (7.5, 4.6)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    shown = textwrap.fill(title, 60, max_lines=3)
    axes.set_title(shown, fontsize=10, parse_math=False, usetex=False)
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)


def _legend(figure: Figure, results: "Results", more: dict[str, Line2D]) -> None:
    handles = [Line2D([], [], **_style(results, agent)) for agent in results._agents]
    labels = [
        f"{name:.40}" + (" (given the table)" if agent["table"] else "")
        for name, agent in results._agents.items()
    ]
    legend = figure.legend(
        [*handles, *more.values()],
        ["-"] * (len(handles) + len(more)),  # Matplotlib drops labels that begin with _
        loc="outside lower center",
        ncols=4 if len(figure.axes) > 1 or len(handles) < 4 else 3,
        frameon=False,
        fontsize=9,
    )
    for text, label in zip(legend.get_texts(), [*labels, *more], strict=True):
        text.set(text=label, parse_math=False, usetex=False)
