"""OOMI beside flat solvers: ``python benchmarks/planning.py [CASE ...]``, or ``make bench``.

Each solver runs in a process of its own, after a small problem has compiled its kernels. Its time
is the best of three, or of fewer once they have taken 10 s, without building its table or model.
Peak memory is that of the whole process. The run fails if any two answers differ.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import peers

from oomi_gym import OOMIAgent, TabularMDP, paper

AGREEMENT = 1e-3
"""Relative. Storm stops at a change of 1e-6 a sweep, which leaves far more than that."""

HANOI, ROOMS = "TowerOfHanoi-v0", "NineRooms-v0"
FLAT = ["storm", "quantecon", "apmi", "oomi, no subgoals"]
NEW_GOAL = ["reuse", "oomi", "storm", "oomi, no subgoals"]
CASES: dict[str, tuple[str, dict[str, Any], list[str]]] = {
    "hanoi-10": (HANOI, {"discs": 10}, ["oomi", *FLAT]),
    "hanoi-12": (HANOI, {"discs": 12}, ["oomi", *FLAT]),
    "hanoi-12-middle-peg": (HANOI, {"discs": 12, "goal": 3**12 // 2}, NEW_GOAL),
    "hanoi-12-scattered": (HANOI, {"discs": 12, "goal": 123_456}, NEW_GOAL),
    "hanoi-14": (HANOI, {"discs": 14}, ["oomi"]),
    "noisy-hanoi-8": (HANOI, {"discs": 8, "noise": 0.4}, ["oomi", "storm, all goals", *FLAT]),
    "noisy-hanoi-10": (HANOI, {"discs": 10, "noise": 0.4}, ["oomi", *FLAT]),
    "noisy-hanoi-10-middle-peg": (HANOI, {"discs": 10, "noise": 0.4, "goal": 29_524}, NEW_GOAL),
    "noisy-rooms-4": (ROOMS, {"level": 4, "noise": 0.05}, ["oomi", "storm, all goals", *FLAT]),
    "noisy-rooms-5": (ROOMS, {"level": 5, "noise": 0.05}, ["oomi", "storm, all goals", *FLAT]),
    "noisy-rooms-5-centre": (ROOMS, {"level": 5, "noise": 0.05, "goal": 36_004}, NEW_GOAL),
}


def prepare(solver: str, name: str, arguments: dict[str, Any]) -> tuple[Callable[[], Any], float]:
    """The work to time, and how long our table took to build."""
    began = time.perf_counter()
    mdp = TabularMDP.from_env(gym.make(name, **arguments))
    building = time.perf_counter() - began
    if solver.startswith("storm"):
        return peers.storm(mdp, (mdp.subgoals or {}) if "all" in solver else {}), building
    if solver in ("quantecon", "apmi"):
        return getattr(peers, solver)(mdp), building
    kept = None
    if solver == "reuse":
        kept = OOMIAgent(gym.make(name, **arguments | {"goal": None})).plan(progress=False)
    subgoals: Any = {} if "no subgoals" in solver else None
    return lambda: OOMIAgent(mdp, subgoals=subgoals).plan(kept, progress=False), building


def measure(solver: str, case: str) -> tuple[float, float, float, Any]:
    name, arguments, solvers = CASES[case]
    small = {"noise": arguments.get("noise", 0), "goal": 5}
    prepare(solver, name, small)[0]()
    work, building = prepare(solver, name, arguments)
    times: list[float] = []
    while len(times) < 3 and sum(times) < 10:
        answer = None  # so that two answers never count toward the peak
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    peak = peak_gib()
    if isinstance(answer, OOMIAgent):
        answer = goal_values(answer, "storm, all goals" in solvers)
    return min(times), peak, building, answer() if callable(answer) else answer


def peak_gib() -> float:
    """On Linux. ``getrusage`` would count what the parent held when this process began."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def goal_values(agent: OOMIAgent, with_options: bool) -> Any:
    values = []
    for option in agent.options.values() if with_options else ():
        if agent.mdp.gamma < 1:
            values.append(option.model.transition @ option.subgoal.states)
        else:
            worth = option.model @ paper.subgoal_model(agent.mdp, option.subgoal)
            values.append(np.where(option.can_start, worth.reward, np.nan))
    return np.array([*values, agent.values])


def main() -> None:
    print("| case | solver | seconds | ÷ first | peak GiB | differs by | table, s |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for case in sys.argv[1:] or CASES:
        first = None
        for solver in CASES[case][2]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, building, values = pool.submit(measure, solver, case).result()
            lead, gap, table = f"| {case}", "", f"{building:.2f}"
            if first is None:
                first = seconds, values
            else:
                ours = first[1][-len(values) :]
                shares = np.abs(values - ours) / np.maximum(np.abs(ours), 1e-300)
                worst = shares[~np.isnan(ours)].max()
                lead, gap, table = "|", f"{worst:.0e}" if worst else "0", ""
                if not worst <= AGREEMENT:
                    raise SystemExit(f"{case}: {solver} differs by {worst:.1e}")
            ratio = seconds / first[0]
            print(
                f"{lead} | {solver} | {seconds:.3g} | {ratio:.3g} | {peak:.2f} | {gap} | {table} |"
            )
            sys.stdout.flush()


if __name__ == "__main__":
    main()
