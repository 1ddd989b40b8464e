"""How the work on a drawn map grows with its size: ``python benchmarks/maps.py``."""

import tempfile
import timeit
from pathlib import Path

import gymnasium as gym
import numpy as np
from planning import peak_gib

from oomi_gym import OOMIAgent, TabularMDP
from oomi_gym.discovery import discover

ROOM = 10


def drawn(kind: str, side: int) -> str:
    """Rooms with one door in each wall, or open floor with a fifth of it blocked at random."""
    random = np.random.default_rng(0)
    walls = random.random((side, side)) < 0.2
    if kind == "rooms":
        walls[:] = False
        for view in walls, walls.T:
            view[ROOM::ROOM] = True
        for view in walls, walls.T:
            for line in range(ROOM, side, ROOM):
                for first in range(0, side, ROOM):
                    view[line, min(first + random.integers(1, ROOM), side - 1)] = False
    signs = np.where(walls, "#", ".")
    signs[:3, :3] = signs[-3:, -3:] = "."
    signs[0, 0], signs[-1, -1] = "S", "G"
    return "\n".join(map("".join, signs))


def stages(text: str, noise: float) -> tuple[list[float], int]:
    """Seconds for reading and for discovery, each the best of three, and for planning."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "map.txt")).write_text(text)

        def read() -> TabularMDP:
            return TabularMDP.from_env(gym.make("GridMap-v0", map=path, noise=noise))

        mdp, reading = read(), min(timeit.repeat(read, number=1, repeat=3))
    discovery = min(timeit.repeat(lambda: discover(mdp), number=1, repeat=3))
    agent = OOMIAgent(mdp, subgoals=discover(mdp)).plan(progress=False)
    return [reading, discovery, agent.seconds], len(agent.options)


def main() -> None:
    stages(drawn("rooms", 30), 0.1)
    print("| map | noise | cells | subgoals | reading, s | discovery, s | planning, s |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for kind, noise in ("rooms", 0.0), ("rooms", 0.1), ("scattered", 0.0):
        before = None
        for side in 100, 317:
            seconds, count = stages(drawn(kind, side), noise)
            cells = [f"{s:.2g}" if s < 10 else f"{s:.0f}" for s in seconds]
            if before is not None:
                cells = [
                    f"{c} ({s / b:.0f}×)" for c, s, b in zip(cells, seconds, before, strict=True)
                ]
            print(
                f"| {kind} | {noise:g} | {side**2:,} | {count} | {' | '.join(cells)} |", flush=True
            )
            before = seconds
    print(f"\nPeak memory: {peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
