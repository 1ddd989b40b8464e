"""Where each state of an environment lies on the page."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from oomi_gym.envs.grid import GridEnv
from oomi_gym.envs.hanoi import TowerOfHanoiEnv
from oomi_gym.errors import TooLargeError
from oomi_gym.pictures.style import WALL
from oomi_gym.problems.environment import require_single

MOST_CELLS = 250_000
MOST_DISCS = 9

Floats = NDArray[np.float64]


class Layout(ABC):
    """A way to draw the states.

    Attributes:
        points: The x and y of each state. Neighbours are about 1 apart.
        marks: Letters for some states.
    """

    points: Floats
    marks: dict[int, str]

    def paint(self, ax: Axes, values: Any, **style: Any) -> Any:
        """Colour the states by ``values``. Returns the artist, which ``repaint`` takes."""
        artist = self._artist(ax, style)
        self.repaint(artist, values)
        ax.set(aspect="equal", xticks=[], yticks=[])
        ax.spines[:].set_visible(False)
        return artist

    def label(self, ax: Axes) -> list[Any]:
        halo = [withStroke(linewidth=2.5, foreground="white")]
        look: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold", "zorder": 6}
        return [
            ax.text(self.points[s, 0], self.points[s, 1], mark, path_effects=halo, **look)
            for s, mark in self.marks.items()
        ]

    @abstractmethod
    def repaint(self, artist: Any, values: Any) -> None: ...

    @abstractmethod
    def _artist(self, ax: Axes, style: dict[str, Any]) -> Any: ...


class Cells(Layout):
    """A grid, whose free cells are numbered row by row."""

    def __init__(self, walls: NDArray[np.bool_], marks: dict[int, str]) -> None:
        self.walls, self.marks = np.pad(walls, 1, constant_values=True), marks
        self.points = np.argwhere(~walls)[:, ::-1].astype(np.float64)

    def repaint(self, artist: Any, values: Any) -> None:
        image = np.zeros(self.walls.shape)
        image[~self.walls] = values
        artist.set_data(image)

    def _artist(self, ax: Axes, style: dict[str, Any]) -> Any:
        height, width = self.walls.shape
        place: dict[str, Any] = {"extent": (-1.5, width - 1.5, height - 1.5, -1.5)}
        place["interpolation"] = "nearest"
        artist = ax.imshow(np.zeros(self.walls.shape), **place, **style)
        walls = np.ma.masked_array(self.walls, ~self.walls)
        ax.imshow(walls, cmap=ListedColormap([WALL]), **place)
        return artist


class Sierpinski(Layout):
    """Hanoi's states as small triangles, which touch where one move joins them."""

    CORNERS = np.array([[0, 0], [0.5, np.sqrt(0.75)], [1, 0]])

    def __init__(self, env: TowerOfHanoiEnv) -> None:
        pegs = env.world.factors(np.arange(env.n_states))
        states = np.arange(env.n_states)
        corner_of = np.tile(np.arange(3), (env.n_states, 1))  # by state and peg
        self.points = np.zeros((env.n_states, 2))
        for disc in reversed(range(env.discs)):
            corner = corner_of[states, pegs[:, disc]]
            self.points += 2**disc * self.CORNERS[corner]
            corner_of = (-corner_of - corner[:, None]) % 3  # the other two pegs change places
        self.marks = {env.world.start: "S", env.goal: "G"}

    def repaint(self, artist: Any, values: Any) -> None:
        artist.set_array(np.asarray(values, dtype=np.float64))

    def _artist(self, ax: Axes, style: dict[str, Any]) -> Any:
        shapes = self.points[:, None] + self.CORNERS - self.CORNERS.mean(axis=0)
        artist = PolyCollection(list(shapes), edgecolors="face", linewidths=0.4, **style)
        ax.add_collection(artist)
        ax.autoscale_view()
        return artist


def layout_of(env: gym.Env[Any, Any]) -> Layout:
    """The layout of Nine Rooms, a map, Hanoi, FrozenLake or CliffWalking."""
    require_single(env)
    core: Any = env.unwrapped
    if isinstance(core, TowerOfHanoiEnv):
        _check_size(core.discs, MOST_DISCS, "discs")
        return Sierpinski(core)
    if isinstance(core, GridEnv):
        _check_size(core.world.floor.shape[0] * core.world.floor.shape[1], MOST_CELLS, "cells")
        return Cells(core.walls, {core.world.start: "S", core.goal: "G"})
    kinds = {kind.__name__ for kind in type(core).__mro__}
    if "FrozenLakeEnv" in kinds:
        _check_size(core.desc.size, MOST_CELLS, "cells")
        shown = b"SGH" if core.desc.size <= 400 else b"SG"
        marks = {s: sign.decode() for s, sign in enumerate(core.desc.ravel()) if sign in shown}
        return Cells(np.zeros(core.desc.shape, dtype=bool), marks)
    if "CliffWalkingEnv" in kinds:
        marks = {int(core.start_state_index): "S", int(np.prod(core.shape)) - 1: "G"}
        return Cells(np.zeros(core.shape, dtype=bool), marks)
    raise ValueError(
        f"{core.spec.id if core.spec else type(core).__name__} has no known layout, so its states "
        "cannot be drawn. Nine Rooms, maps, Hanoi, FrozenLake and CliffWalking have one. The "
        "picture of an episode's calls needs none"
    )


def _check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise TooLargeError(f"{size:,} {unit} are too large to draw: the limit is {limit:,}")
