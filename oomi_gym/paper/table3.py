"""The paper's Table 3, computed again.

One rule counts every method: the sweeps until the start state's value is within ``ACCURACY`` of
V*, and one more to confirm it. A goal is backed up in each of those sweeps until one changes none
of its values by ``TOLERANCE``, which is also when AOPMI counts an option as built.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from oomi_gym import envs
from oomi_gym.algebra.sweep import Sweep
from oomi_gym.core.checks import whole_number
from oomi_gym.core.protocols import Request
from oomi_gym.errors import ConvergenceError
from oomi_gym.paper.algorithms import aopmi, apmi, oomi
from oomi_gym.planning import tabular
from oomi_gym.problems.table import TabularMDP

ACCURACY = 0.02
TOLERANCE = 1e-4
METHODS = {"apmi": apmi, "aopmi": aopmi, "oomi": oomi}
MOST_DISCS, HIGHEST_LEVEL = 12, 4

# By (problem, stochastic) and size: iterations and backups of APMI, of AOPMI and of OOMI.
PUBLISHED = {
    ("hanoi", False): {
        1: (2, 2, 2, 4, 2, 6),
        2: (4, 4, 3, 11, 3, 17),
        3: (8, 8, 4, 23, 4, 29),
        4: (16, 16, 6, 42, 5, 44),
        5: (32, 32, 12, 76, 6, 62),
        6: (64, 64, 20, 137, 7, 83),
        7: (128, 128, 40, 253, 8, 107),
        8: (256, 256, 74, 476, 9, 134),
        9: (512, 512, 148, 914, 10, 164),
        10: (1024, 1024, 288, 1779, 11, 197),
        11: (2048, 2048, 576, 3499, 12, 233),
        12: (4096, 4096, 1142, 6926, 13, 272),
    },
    ("hanoi", True): {
        1: (4, 27, 5, 157, 5, 194),
        2: (12, 162, 13, 626, 8, 291),
        3: (26, 287, 28, 1285, 14, 780),
        4: (50, 832, 48, 2640, 22, 1293),
        5: (98, 1216, 78, 3972, 30, 2940),
        6: (193, 2281, 123, 7193, 38, 4460),
        7: (383, 6860, 196, 12752, 46, 5796),
        8: (763, 10059, 335, 19200, 54, 6858),
    },
    ("rooms", False): {
        2: (22, 22, 15, 23, 10, 18),
        3: (70, 70, 29, 151, 14, 29),
        4: (214, 214, 65, 595, 24, 44),
    },
    ("rooms", True): {
        2: (24, 24, 41, 67, 22, 52),
        3: (77, 77, 57, 317, 24, 69),
        4: (239, 239, 95, 980, 33, 90),
    },
}


@dataclass(frozen=True)
class Entry:
    """One method on one problem, beside the paper's figures."""

    problem: str
    stochastic: bool
    size: int
    method: str
    iterations: int
    backups: float
    seconds: float
    paper_iterations: int
    paper_backups: int

    @property
    def title(self) -> str:
        name = "Tower of Hanoi" if self.problem == "hanoi" else "Nine Rooms"
        return f"{'Stochastic' if self.stochastic else 'Deterministic'} {name}"


def reproduce(
    max_discs: int = MOST_DISCS,
    max_level: int = HIGHEST_LEVEL,
    report: Callable[[str], None] | None = None,
) -> Iterator[list[Entry]]:
    """Yield each row of the table as it is finished: an entry for each method."""
    most = {
        "hanoi": whole_number(max_discs, "max_discs (--max-discs)", 0, MOST_DISCS),
        "rooms": whole_number(max_level, "max_level (--max-level)", 0, HIGHEST_LEVEL),
    }
    return (
        row(problem, stochastic, size, report)
        for (problem, stochastic), sizes in PUBLISHED.items()
        for size in sizes
        if size <= most[problem]
    )


def row(
    problem: str, stochastic: bool, size: int, report: Callable[[str], None] | None = None
) -> list[Entry]:
    """Run the three methods on one of the table's problems."""
    name, argument = {"hanoi": ("TowerOfHanoi", "discs"), "rooms": ("NineRooms", "level")}[problem]
    env_id = f"{name}{'Stochastic' * stochastic}-v0"
    mdp = TabularMDP.from_env(envs.make(env_id, **{argument: size}))
    exact = tabular.plan(mdp, Request({}, progress=False)).values[0]
    figures = iter(PUBLISHED[problem, stochastic][size])
    entries = []
    for method in METHODS:

        def tell(sweep: Sweep, method: str = method) -> None:
            if report is not None:
                report(f"{env_id} {argument}={size}, {method}: sweep {sweep.number:,}")

        counts = _count(method, mdp, exact, tell)
        entries.append(
            Entry(problem, stochastic, size, method, *counts, next(figures), next(figures))
        )
    return entries


class _Confirmed(Exception):
    pass


def _count(
    method: str, mdp: TabularMDP, exact: float, tell: Callable[[Sweep], None]
) -> tuple[int, float, float]:
    was_close = False

    def watch(sweep: Sweep) -> None:
        nonlocal was_close
        tell(sweep)
        is_close = abs(sweep.values[0] - exact) <= ACCURACY * abs(exact)
        if was_close and is_close:
            raise _Confirmed(sweep.number, sweep.backups)
        was_close = is_close

    began = time.perf_counter()
    try:
        METHODS[method](mdp, callback=watch, tolerance=TOLERANCE)
    except _Confirmed as confirmed:
        return confirmed.args[0], confirmed.args[1], time.perf_counter() - began
    raise ConvergenceError(f"{method} settled more than {ACCURACY:.0%} away from V*")
