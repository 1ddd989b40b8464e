"""The tables and remarks that the terminal and the report share."""

import io
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from oomi_gym.experiments.estimates import Estimate

if TYPE_CHECKING:
    from oomi_gym.experiments.results import Results

HEADINGS = {
    "discounted_return": "discounted return",
    "return": "return",
    "success_rate": "success",
    "episode_length": "length",
    "env_steps": "env steps",
    "seconds": "seconds",
}
PROSE_WIDTH = 96


class Row(NamedTuple):
    agent: str
    given: str
    cells: list[tuple[str, str]]  # a figure and its interval, for each heading


class Section(NamedTuple):
    problem: str
    facts: str
    rows: list[Row]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value + 0.0:.4g}"


def sections(results: "Results") -> list[Section]:
    """One table for each problem."""
    summary = results.summary()
    found = []
    for name, problem in results._problems.items():
        v_star, states = problem["v_star"], problem["states"]
        facts = [
            "V* unknown (no table)" if v_star is None else f"V* = {number(v_star)}",
            f"γ = {problem['gamma']:g}",
            *([] if states is None else [f"{states:,} states"]),
        ]
        rows = [
            Row(
                agent,
                "table, subgoals" if given["subgoals"] else "table" if given["table"] else "-",
                [_cell(metric, summary[name, agent][metric]) for metric in HEADINGS],
            )
            for agent, given in results._agents.items()
            if (name, agent) in summary
        ]
        found.append(Section(name, ", ".join(facts), rows))
    return found


def _cell(metric: str, value: Estimate) -> tuple[str, str]:
    show = {"success_rate": "{:.0%}".format, "seconds": "{:.2f}".format}.get(metric, number)
    low, high = show(value.low), show(value.high)
    return show(value.iqm), "" if low == high else f"[{low}, {high}]"


def method(results: "Results") -> list[str]:
    """Who was given what, and what the figures are."""
    agents, settings = results._agents.values(), results.settings
    lines = []
    if names := ", ".join(agent["name"] for agent in agents if agent["table"]):
        lines.append(f"Given the environment's table of transitions and rewards: {names}.")
    if names := ", ".join(agent["name"] for agent in agents if not agent["table"]):
        lines.append(
            f"Not given the table: {names}. A learner knows only what it saw in its "
            f"{settings['steps']:,} steps, so against a planner it is no equal contest."
        )
    seeds = len(settings["seeds"])
    across = (
        f"Figures are interquartile means over {seeds} seeds, with 95% bootstrap intervals in "
        "brackets where seeds differ."
        if seeds > 1
        else "Figures are from one seed, so they have no intervals."
    )
    lines.append(
        f"{across} Each run is evaluated on {settings['episodes']} episodes, whose seeds are the "
        "same for every agent. V* is the best expected discounted return. Seconds are wall time "
        "for planning and training."
    )
    return lines


def gaps(results: "Results") -> list[str]:
    """Every run that the figures do not include, and why."""
    lines = [
        f"Not run: {agent} on {name}, because {reason}."
        for name, problem in results._problems.items()
        for agent, reason in problem["skips"].items()
    ]
    for (problem, agent, seed), error in results.failures.items():
        lines.append(f"FAILED: {agent} on {problem}, seed {seed}: {cause(error)}")
    seeds = len(results.settings["seeds"])
    for (problem, agent), count in Counter(key[:2] for key in results.missing).items():
        lines.append(f"Unfinished: {agent} on {problem}, {count} of {seeds} seeds.")
    return lines


def cause(error: str) -> str:
    """A traceback without its frames."""
    lines = error.strip().splitlines()
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    message = [line for line in lines[frames[-1] if frames else 0 :] if not line.startswith(" ")]
    return textwrap.shorten(" ".join(message), 300)


def as_text(results: "Results") -> str:
    """The tables for a terminal. No name is read as markup."""
    page = io.StringIO()
    console = Console(file=page, width=1000, color_system=None, force_jupyter=False)
    for section in sections(results):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        table.add_column("agent")
        table.add_column("given")
        for heading in HEADINGS.values():
            table.add_column(heading, justify="right")
        for row in section.rows:
            cells = ["\n".join(cell).strip() for cell in row.cells]
            table.add_row(*map(Text, [row.agent, row.given, *cells]))
        console.print(Text(f"{section.problem}: {section.facts}\n"), table, "")
    remarks = [textwrap.fill(line, PROSE_WIDTH) for line in method(results)] + gaps(results)
    lines = [*page.getvalue().splitlines(), *remarks]
    text = "\n".join(line.rstrip() for line in lines)
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
