"""Maps for the benchmarks, as ``GridMap-v0`` reads them."""

import numpy as np
from numpy.typing import NDArray

ROOM = 10


def maze(side: int, width: int) -> list[str]:
    """A maze with one way between any two places, whose corridors are ``width`` cells wide."""
    random, pitch = np.random.default_rng(0), width + 1
    across = (side + 1) // pitch
    walls = np.ones((across * pitch - 1,) * 2, dtype=bool)
    unseen = {(y, x) for y in range(across) for x in range(across)} - {(0, 0)}
    trail = [(0, 0)]
    while trail:
        y, x = trail[-1]
        onward = [p for p in ((y + 1, x), (y - 1, x), (y, x + 1), (y, x - 1)) if p in unseen]
        if not onward:
            trail.pop()
            continue
        trail.append(onward[random.integers(len(onward))])
        unseen.remove(trail[-1])
        (top, bottom), (left, right) = sorted((y, trail[-1][0])), sorted((x, trail[-1][1]))
        walls[top * pitch : bottom * pitch + width, left * pitch : right * pitch + width] = False
    return _drawn(walls)


def rooms(side: int) -> list[str]:
    """Square rooms with one door in each wall."""
    random, walls = np.random.default_rng(0), np.zeros((side, side), dtype=bool)
    walls[ROOM::ROOM] = walls[:, ROOM::ROOM] = True
    for view in walls, walls.T:
        for line in range(ROOM, side, ROOM):
            for first in range(0, side, ROOM):
                view[line, min(first + random.integers(1, ROOM), side - 1)] = False
    return _drawn(walls)


def _drawn(walls: NDArray[np.bool_]) -> list[str]:
    signs = np.where(walls, "#", ".")
    signs[0, 0], signs[-1, -1] = "S", "G"
    return ["".join(line) for line in signs]
