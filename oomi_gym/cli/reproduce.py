"""``oomi-gym reproduce``."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oomi_gym.cli.arguments import AsJson
from oomi_gym.io.progress import status

if TYPE_CHECKING:
    from oomi_gym.paper.table3 import Entry


def reproduce(
    max_discs: Annotated[int, typer.Option(help="The largest Hanoi, to 12. 0 skips it.")] = 12,
    max_level: Annotated[int, typer.Option(help="The largest Nine Rooms, to 4. 0 skips it.")] = 4,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also draw the sweeps, as .png, .svg or .pdf."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compute the paper's Table 3, and print it beside the paper's figures."""
    from oomi_gym.paper import table3

    if plot is not None:
        from oomi_gym.pictures import saving, table3_plot

        saving.checked(plot)
    entries: list[Entry] = []
    with status() as report:
        for row in table3.reproduce(max_discs, max_level, report):
            text = _line(row)
            if not entries or entries[-1].title != row[0].title:
                text = f"{_heading(row)}\n{text}"
            print(text, file=sys.stderr if as_json else sys.stdout, flush=True)
            entries += row
    if not entries:
        raise ValueError("the table has no such row: raise --max-discs or --max-level")
    if as_json:
        print(json.dumps([asdict(entry) for entry in entries], indent=2))
    else:
        print(
            "\nThe paper's figures are in brackets. Sweeps are counted until the start state's "
            f"value is\nwithin {table3.ACCURACY:.0%} of V*, plus one to confirm. Backups are per "
            f"state, and a goal gets none once a sweep\nhas changed no value by "
            f"{table3.TOLERANCE:g} of itself."
        )
    if plot is not None:
        saving.save_still(table3_plot.draw(entries), plot)


def _heading(row: "list[Entry]") -> str:
    columns = [f"{entry.method.upper() + ' sweeps':>14}{'backups':>15}{'s':>7}" for entry in row]
    return f"\n{row[0].title}\n N" + "".join(columns)


def _line(row: "list[Entry]") -> str:
    cells = [
        f"{f'{e.iterations} [{e.paper_iterations}]':>14}"
        f"{f'{e.backups:.0f} [{e.paper_backups}]':>15}{e.seconds:>7.1f}"
        for e in row
    ]
    return f"{row[0].size:>2}" + "".join(cells)
