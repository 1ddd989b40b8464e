"""Steps a second, with random actions: ``python benchmarks/stepping.py``. Best of three."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

import oomi_gym  # noqa: F401 (registers the environments)

IDS = ["NineRooms-v0", "NineRoomsStochastic-v0", "TowerOfHanoi-v0", "TowerOfHanoiStochastic-v0"]
COPIES = 256


def rate(env: Any, calls: int) -> float:
    copies = getattr(env, "num_envs", 0)
    space = env.single_action_space if copies else env.action_space
    drawn = np.random.default_rng(0).integers(space.n, size=(calls, copies or 1))
    actions = list(drawn) if copies else drawn[:, 0].tolist()
    times = []
    for _ in range(3):
        env.reset(seed=0)
        began = time.perf_counter()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not copies and (terminated or truncated):
                env.reset()
        times.append(time.perf_counter() - began)
    return drawn.size / min(times)


def main() -> None:
    lake = rate(gym.make("FrozenLake-v1"), 50_000)
    print(f"FrozenLake-v1: {lake:,.0f} steps a second\n")
    print(f"| id | single | ÷ FrozenLake | {COPIES} native copies | ÷ synchronous |")
    print("|---|--:|--:|--:|--:|")
    for name in IDS:
        single = rate(gym.make(name), 50_000)
        native = rate(gym.make_vec(name, COPIES), 5000)
        synchronous = rate(gym.make_vec(name, COPIES, vectorization_mode="sync"), 200)
        print(
            f"| {name} | {single:,.0f} | {single / lake:.1f} | {native:,.0f} | "
            f"{native / synchronous:.0f} |"
        )


if __name__ == "__main__":
    main()
