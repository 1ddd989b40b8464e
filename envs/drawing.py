"""States as text and as RGB images.

Colours are from Okabe and Ito's palette for colour-blind readers, and shapes differ too. Images
have even sides, which video encoders need.
"""

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.uint8]

AGENT = "@"
_PAPER, _INK, _GREY = (250, 250, 250), (55, 55, 60), (190, 190, 195)
_BLUE, _SKY, _ORANGE = (0, 114, 178), (86, 180, 233), (230, 159, 0)
_PALE_ORANGE = 250, 226, 175
_GRID_PIXELS = 480


def grid_text(signs: NDArray[np.str_]) -> str:
    """A grid of signs as lines."""
    return "".join("".join(row) + "\n" for row in signs.tolist())


def grid_frame(signs: NDArray[np.str_]) -> Image:
    """The agent is a blue disc, the goal an orange square, and a subgoal a sky-blue diamond."""
    signs = np.pad(signs, 1, constant_values="#")
    size = int(np.clip(_GRID_PIXELS // max(signs.shape) // 2 * 2, 4, 48))
    y, x = np.abs(np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]) * (1 - 1 / size)
    looks = {
        "#": (_INK, x < 1),
        "G": (_ORANGE, x < 1),
        "S": (_GREY, np.maximum(x, y) < 0.5),
        AGENT: (_BLUE, np.hypot(x, y) < (0.8 if size > 6 else 2)),
    }
    present, kinds = np.unique(signs, return_inverse=True)
    tiles = np.full((len(present), size, size, 3), _PAPER, dtype=np.uint8)
    for tile, sign in zip(tiles, present, strict=True):
        if sign != ".":
            colour, shape = looks.get(sign, (_SKY, x + y < 0.8))
            tile[shape] = colour
    height, width = signs.shape
    return tiles[kinds.reshape(signs.shape)].swapaxes(1, 2).reshape(height * size, width * size, 3)


def towers_text(pegs: NDArray[np.int64]) -> str:
    """Three towers side by side, from the peg of each disc."""
    discs = len(pegs)
    towers = []
    for peg in range(3):
        pieces = ["=" * (2 * disc + 3) for disc in np.flatnonzero(pegs == peg)]
        column = ["|"] * (discs + 1 - len(pieces)) + pieces + [str(peg)]
        towers.append([piece.center(2 * discs + 1) for piece in column])
    return "".join(" ".join(line).rstrip() + "\n" for line in zip(*towers, strict=True))


def towers_frame(pegs: NDArray[np.int64], goal: NDArray[np.int64]) -> Image:
    """Discs in two blues by turns, in front of pale shapes that show where they belong."""
    discs = len(pegs)
    thickness, bay = int(np.clip(200 // discs // 2 * 2, 8, 28)), 200
    ground = (discs + 2) * thickness
    image = np.full((ground + 16, 3 * bay, 3), _PAPER, dtype=np.uint8)
    image[ground:] = _INK

    def stack(places: NDArray[np.int64], colours: list[tuple[int, int, int]]) -> None:
        for disc, peg in enumerate(places):
            bottom = ground - thickness * np.count_nonzero(places[disc + 1 :] == peg)
            centre, half = peg * bay + bay // 2, 14 + 78 * (disc + 1) // discs
            colour = colours[disc % len(colours)]
            image[bottom - thickness : bottom - 1, centre - half : centre + half] = colour

    stack(goal, [_PALE_ORANGE])
    for centre in range(bay // 2, 3 * bay, bay):
        image[thickness:ground, centre - 3 : centre + 3] = _INK
    stack(pegs, [_BLUE, _SKY])
    return image
