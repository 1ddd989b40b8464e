"""A grid world from a drawn map."""

from typing import Any

import numpy as np

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.envs.grid import Floor, Grid, GridEnv
from oomi_gym.envs.map_reader import read_map
from oomi_gym.envs.world import Subgoals


class GridMap(Grid):
    """The free cells of a map, each with its sign."""

    def __init__(self, source: Any, noise: float, goal: int | None) -> None:
        signs = read_map(source)
        free = signs != "#"
        self.signs = signs[free]
        start, drawn_goal = (int(np.argmax(self.signs == sign)) for sign in "SG")
        floor = Floor(free, np.arange(len(free)))
        super().__init__(floor, start, drawn_goal if goal is None else goal, noise)

    def farthest(self) -> int:
        from scipy.sparse import csgraph, csr_array  # slow to import, and needed only here

        moves = self.moves(np.arange(self.n_states))
        pointers = np.arange(0, moves.size + 1, self.n_actions)
        graph = csr_array((np.ones(moves.size), moves.ravel(), pointers))
        distances = csgraph.dijkstra(graph, indices=self.goal, unweighted=True)
        return int(distances[np.isfinite(distances)].max())

    def subgoal(self, digit: int) -> Subgoal:
        """The cells marked with ``digit``."""
        return Subgoal(self.signs == str(digit))


class GridMapEnv(GridEnv):
    """Walk from S to G on a map, with the moves and rewards of Nine Rooms.

    Args:
        map: A file's path or a list of rows: "#" is a wall, "." or a space is floor, "S" is the
            start, "G" is the goal, and the cells marked with one digit are one subgoal.
        noise: The chance of staying in place.
        goal: The state that ends an episode, in place of G.
        max_steps: Where episodes truncate. The default does not cut off an optimal agent.
        render_mode: None, "human", "ansi" or "rgb_array".
    """

    world: GridMap

    def __init__(
        self,
        map: Any = None,
        noise: float = 0.0,
        *,
        goal: int | None = None,
        max_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if map is None:
            raise ValueError("GridMap-v0 needs the argument map: a file's path or a list of rows")
        super().__init__(GridMap(map, noise, goal), max_steps, render_mode)
        self._digits = [str(sign) for sign in np.unique(self.world.signs) if sign.isdigit()]
        if self._digits:
            self.subgoals = Subgoals(self.world, {f"subgoal {d}": (int(d),) for d in self._digits})

    def _marks(self) -> dict[str, Any]:
        digits = {digit: np.flatnonzero(self.world.signs == digit) for digit in self._digits}
        return digits | super()._marks()
