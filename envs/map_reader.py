"""Reading a drawn map, however an editor saved it."""

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oomi_gym.errors import TooLargeError

MOST_CELLS = 4_000_000
_MOST_BYTES = 16 * MOST_CELLS
_SIGNS = "'#' for a wall, '.' or a space for floor, S, G, or a digit for a subgoal"
_SPACES = " \u00a0"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_map(source: Any) -> NDArray[np.str_]:
    """The signs of a map by row and column, with "." for floor, one "S" and one "G".

    ``source`` is a file's path, a list of rows, or text of several lines. Lines and columns in
    errors count from 1, as an editor does.
    """
    name, text = _text(source)
    try:
        return _parse(text)
    except ValueError as error:
        raise type(error)(f"{name}: {error}") from None


def _text(source: Any) -> tuple[str, str]:
    if isinstance(source, str) and "\n" in source:
        return "map", source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        try:
            with path.open("rb") as file:
                data = file.read(_MOST_BYTES + 1)
        except OSError as error:
            raise ValueError(
                f"cannot read the map file {str(source)!r:.200}: {error.strerror}"
            ) from error
        if len(data) > _MOST_BYTES:
            raise TooLargeError(f"map {path} is larger than the limit of {_MOST_BYTES:,} bytes")
        return f"map {path}", _decode(data)
    if isinstance(source, list | tuple | np.ndarray | Iterator):
        rows = list(source)
        for line, row in enumerate(rows, 1):
            if not isinstance(row, str):
                raise TypeError(f"map: line {line} must be text, not {row!r:.60}")
        return "map", "\n".join(row.removesuffix("\n").removesuffix("\r") for row in rows)
    raise TypeError(f"map must be a file's path or a list of rows, not {source!r:.60}")


def _decode(data: bytes) -> str:
    """Bytes that are no text become U+FFFD, which the parser then reports with its place."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:  # every sign is ASCII, so this is unmarked UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace")


def _parse(text: str) -> NDArray[np.str_]:
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    lines = re.split(r"\r*\n|\r", text) if "\n" in text else text.split("\r")
    drawn = [number for number, line in enumerate(lines) if line.strip()]
    if not drawn:
        raise ValueError(f"it is empty. Draw it with {_SIGNS}")
    top, lines = drawn[0] + 1, lines[drawn[0] : drawn[-1] + 1]
    rows = [line.rstrip() for line in lines]
    width = max(map(len, rows))
    if width * len(rows) > MOST_CELLS:
        raise TooLargeError(
            f"{len(rows):,} lines of {width:,} columns pass the limit of {MOST_CELLS:,} cells"
        )

    def place(row: int, column: int) -> str:
        return f"line {top + row}, column {column + 1}"

    for r, row in enumerate(rows):
        if found := re.search(f"[^#.SGsg0-9{_SPACES}]", row):
            what = {"\t": "a tab has no fixed width", "\ufffd": "this is not UTF-8 or UTF-16 text"}
            cause = what.get(found[0], f"{found[0]!r} is no sign of a map")
            raise ValueError(f"{place(r, found.start())}: {cause}. Use {_SIGNS}")
    for r, row in enumerate(rows):
        # Trailing spaces are invisible and editors drop them, so they cannot be what tells.
        if len(row) < width:
            raise ValueError(
                f"{place(r, len(row))}: the line ends here, but line "
                f"{top + [len(other) for other in rows].index(width)} has {width} columns, so the "
                "rest could be wall or floor. Fill it with '#' or '.'"
            )
    signs = np.array([row.upper() for row in rows]).view("U1").reshape(len(rows), width)
    signs[np.isin(signs, list(_SPACES))] = "."
    for sign, meaning in ("S", "start"), ("G", "goal"):
        places = np.argwhere(signs == sign)
        if not len(places):
            raise ValueError(f"it has no {meaning}: mark one cell with {sign}")
        if len(places) > 1:
            raise ValueError(
                f"{place(*places[1])}: a second {meaning} {sign}; the first is at "
                f"{place(*places[0])}. Keep one"
            )
    return signs
