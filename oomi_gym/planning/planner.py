"""Planning, stage by stage.

1. Sweep equation 22 on the actions pruned to one outcome each (``sweeps``).
2. Wherever that is not exact already, finish by policy iteration on the whole table (``exact``).
3. Read from the models which option calls which (``hierarchy``).
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numba.core import event

from oomi_gym.planning.draft import Draft
from oomi_gym.planning.exact import Finish
from oomi_gym.planning.hierarchy import choose_calls
from oomi_gym.planning.memory import Budget
from oomi_gym.planning.result import Plan
from oomi_gym.planning.reuse import changed_states, keep
from oomi_gym.planning.snapshot import snapshot
from oomi_gym.planning.sweeps import Sweeps
from oomi_gym.progress import status
from oomi_gym.subgoals import Subgoal, checked_subgoals
from oomi_gym.sweep import Sweep
from oomi_gym.table import TabularMDP

Callback = Callable[[Sweep], object]
Report = Callable[[str], None]

PAPER_TOLERANCE = 1e-6
"""The exact finish follows, so the paper's algorithms need not sweep through their slow tail."""


def plan(
    mdp: TabularMDP,
    subgoals: Mapping[str, Any] | None = None,
    *,
    method: str = "oomi",
    reuse: Plan | None = None,
    callback: Callback | None = None,
    memory_limit: float | None = None,
    progress: bool = True,
) -> Plan:
    """Compute V* and an optimal option for each subgoal.

    Args:
        subgoals: By default the table's own, if it has any.
        method: "oomi", or a key of ``oomi_gym.paper.ALGORITHMS`` to run in place of stage 1.
        reuse: A plan for another goal in the same world. Its subgoals are kept, beside these.
        callback: Gets a ``Sweep`` after each sweep.
        memory_limit: In GiB. By default 12, or three quarters of the machine's memory.
        progress: Whether long planning reports on standard error.

    Raises:
        TooLargeError: If the plan would pass the memory limit.
        ConvergenceError: If no exact answer was reached.
    """
    began = time.perf_counter()
    check_method(method)
    if reuse is not None and method != "oomi":
        raise ValueError(f"reuse works with the method 'oomi', not with {method!r}")
    changed = None if reuse is None else changed_states(reuse.mdp, mdp)
    wanted = (mdp.subgoals or {}) if subgoals is None else subgoals
    goals = checked_subgoals(wanted, mdp.n_states, mdp.n_actions)
    _refuse_chance(goals)
    if reuse is not None:
        goals = {**reuse.subgoals, **goals}
    budget = Budget.for_plan(
        memory_limit, mdp.n_states, mdp.n_actions, len(mdp.successors), len(goals)
    )
    finish = Finish(mdp, budget)

    with status(progress) as report, event.install_listener("numba:compile", _Compiling(report)):
        if method == "oomi":
            draft = Draft.blank(mdp, goals)
            if reuse is None or changed is None:
                draft.reset(draft.stale)
            else:
                keep(draft, reuse, changed)
            sweeps, backups = _by_oomi(draft, finish, callback, report)
        else:
            draft, sweeps, backups = _by_the_paper(method, mdp, goals, finish, callback, report)
        report("planning: choosing calls")
        choose_calls(draft.hierarchy, draft.rows, draft.solved, draft.stale)
    parts = draft.subgoals, draft.rows, dict(sorted(draft.solved.items())), draft.hierarchy
    return Plan(mdp, *parts, sweeps, backups, time.perf_counter() - began)


class _Compiling(event.Listener):
    """Says why the first plan after installing is slow."""

    def __init__(self, report: Report) -> None:
        self._report = report

    def on_start(self, _: object) -> None:
        self._report("planning: compiling kernels, which is needed only once")

    def on_end(self, _: object) -> None:
        pass


def check_method(method: str) -> None:
    """Refuse a method that does not exist."""
    if method != "oomi":
        from oomi_gym.paper import ALGORITHMS

        if method not in ALGORITHMS:
            known = ", ".join(["oomi", *ALGORITHMS])
            raise ValueError(f"method must be one of {known}, not {method!r}")


def _by_oomi(
    draft: Draft, finish: Finish, callback: Callback | None, report: Report
) -> tuple[int, float]:
    sweeps = Sweeps(draft.moves, draft.rows, draft.goals, draft.mdp.gamma, draft.stale)

    def backups() -> float:
        return (sweeps.backups + sum(finish.backups.values())) / draft.mdp.n_states

    count = 0
    for count in sweeps:
        report(f"planning: sweep {count}")
        if callback is not None:
            callback(snapshot(count, backups(), draft, {}))
    for searches in finish.rounds(draft, finish.inexact_columns(draft, sweeps)):
        count += 1
        report(f"planning: sweep {count}, {len(searches)} goals left to make exact")
        if callback is not None:
            callback(snapshot(count, backups(), draft, searches))
    return count, backups()


def _by_the_paper(
    method: str,
    mdp: TabularMDP,
    goals: Mapping[str, Subgoal],
    finish: Finish,
    callback: Callback | None,
    report: Report,
) -> tuple[Draft, int, float]:
    from oomi_gym.paper import ALGORITHMS

    def after(sweep: Sweep) -> None:
        report(f"planning by {method}: sweep {sweep.number}")
        if callback is not None:
            callback(sweep)

    settings = {"tolerance": PAPER_TOLERANCE, "memory_limit": finish.budget.limit}
    run = ALGORITHMS[method](mdp, goals, base=None, callback=after, **settings)
    draft = Draft.blank(mdp, {name: goals[name] for name in run.policies})
    draft.reset(draft.stale)
    draft.guesses = dict(enumerate([*run.policies.values(), run.policy]))
    for _ in finish.rounds(draft, list(draft.guesses)):
        report("planning: making the models exact")
    return draft, run.sweeps, run.backups


def _refuse_chance(goals: Mapping[str, Subgoal]) -> None:
    for name, goal in goals.items():
        for part in "policy", "termination":
            chances = getattr(goal, part)
            if chances is not None and not np.isin(chances, (0, 1)).all():
                raise ValueError(
                    f"subgoal {name!r} has a stochastic {part}, and an agent runs deterministic "
                    "options only; the algorithms of oomi_gym.paper give its model"
                )
