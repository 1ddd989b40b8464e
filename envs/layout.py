"""Where an environment's states lie on a map, for ``oomi_gym.pictures``.

An environment gets a map by having a method ``state_layout(observation)`` that returns a
``Layout``. It knows nothing of Matplotlib, and the pictures know nothing of it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oomi_gym.errors import TooLargeError

MOST_CELLS = 250_000
MOST_DISCS = 9


class Mark(NamedTuple):
    """A short text on a map, such as "G" for the goal.

    Attributes:
        x: How far to the right. In a grid this is the column.
        y: In a grid, the row.
        text: What to write.
        colour: A Matplotlib colour for a box behind the text, or None for no box.
    """

    x: float
    y: float
    text: str
    colour: str | None = None


class Layout(NamedTuple):
    """A map of the states that differ from a given one only in where the agent is.

    In a maze those are all the states. With a key and a door, there is one map for each place of
    the key and each status of the door.

    Attributes:
        observations: The observation of each state on the map, the given one among them.
        points: The x and y of each. Neighbours are 1 apart, and several states may share a point.
        walls: For a grid, where its walls are, by row and column. Then x is a column and y a row.
        marks: What to write on the map.
        facts: What holds in all these states, such as "door open". A map is titled by its first
            fact that did not hold on the map before it.
        fences: Thin walls, each a line from one (x, y) to another.
        patch: Without ``walls``, the corners of the shape that is drawn around each point.
    """

    observations: NDArray[Any]
    points: NDArray[Any]
    walls: NDArray[np.bool_] | None = None
    marks: Sequence[Mark] = ()
    facts: Sequence[str] = ()
    fences: Sequence[tuple[tuple[float, float], tuple[float, float]]] = ()
    patch: NDArray[np.float64] | None = None


def grid_layout(walls: NDArray[np.bool_], marks: dict[int, str]) -> Layout:
    """A grid whose states are its free cells, numbered row by row, with a text for some of them."""
    check_drawable(walls.size)
    points = np.argwhere(~walls)[:, ::-1]
    return Layout(np.arange(len(points)), points, walls, _marks_at(points, marks))


def towers_layout(discs: int, marks: dict[int, str]) -> Layout:
    """Hanoi's states as small triangles, which touch where one move joins them."""
    check_drawable(discs, MOST_DISCS, "discs")
    corners = np.array([[0, 0], [0.5, np.sqrt(0.75)], [1, 0]])
    states = np.arange(3**discs)
    corner_of = np.tile(np.arange(3), (len(states), 1))  # by state and peg
    points = np.zeros((len(states), 2))
    for disc in reversed(range(discs)):
        corner = corner_of[states, states // 3**disc % 3]
        points += 2**disc * corners[corner]
        corner_of = (-corner_of - corner[:, None]) % 3  # the other two pegs change places
    triangle = corners - corners.mean(axis=0)
    return Layout(states, points, marks=_marks_at(points, marks), patch=triangle)


def check_drawable(size: int, limit: int = MOST_CELLS, unit: str = "cells") -> None:
    """Refuse a map that is too large to draw. Call this before the map is made."""
    if size > limit:
        raise TooLargeError(f"{size:,} {unit} are too large to draw: the limit is {limit:,}")


def _marks_at(points: NDArray[Any], marks: dict[int, str]) -> list[Mark]:
    return [Mark(points[state, 0], points[state, 1], text) for state, text in marks.items()]
