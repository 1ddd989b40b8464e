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

from oomi_gym.algebra.sweep import Sweep
from oomi_gym.core.protocols import Request
from oomi_gym.core.subgoals import Subgoal, checked_subgoals
from oomi_gym.io.progress import status
from oomi_gym.numerics.memory import Budget
from oomi_gym.planning.tabular.draft import Draft
from oomi_gym.planning.tabular.exact import Finish
from oomi_gym.planning.tabular.hierarchy import choose_calls
from oomi_gym.planning.tabular.result import Plan
from oomi_gym.planning.tabular.reuse import changed_states, keep
from oomi_gym.planning.tabular.snapshot import snapshot
from oomi_gym.planning.tabular.sweeps import Sweeps
from oomi_gym.problems.table import TabularMDP

Callback = Callable[[Sweep], object]
Report = Callable[[str], None]

Start = Callable[[TabularMDP, Mapping[str, Subgoal], Callback, float], Any]
"""Runs in place of stage 1, on a table, its subgoals, a callback and a memory limit.

Its result has ``policy``, ``policies`` by subgoal, ``sweeps`` and ``backups``.
"""


def plan(mdp: TabularMDP, request: Request, start: Start | None = None) -> Plan:
    """Compute V* and an optimal option for each subgoal.

    Raises:
        TooLargeError: If the plan would pass the memory limit.
        ConvergenceError: If no exact answer was reached.
    """
    began = time.perf_counter()
    reuse, callback = request.reuse, request.callback
    if reuse is not None and start is not None:
        raise ValueError("reuse works with the method 'oomi', not with the paper's algorithms")
    changed = None if reuse is None else changed_states(reuse.mdp, mdp)
    wanted = (mdp.subgoals or {}) if request.subgoals is None else request.subgoals
    goals = checked_subgoals(wanted, mdp.n_states, mdp.n_actions)
    _refuse_chance(goals)
    if reuse is not None:
        goals = {**reuse.subgoals, **goals}
    budget = Budget.for_plan(
        request.memory_limit, mdp.n_states, mdp.n_actions, len(mdp.successors), len(goals)
    )
    finish = Finish(mdp, budget)

    with (
        status(request.progress) as report,
        event.install_listener("numba:compile", _Compiling(report)),
    ):
        if start is None:
            draft = Draft.blank(mdp, goals)
            if reuse is None or changed is None:
                draft.reset(draft.stale)
            else:
                keep(draft, reuse, changed)
            sweeps, backups = _by_oomi(draft, finish, callback, report)
        else:
            draft, sweeps, backups = _from_start(start, mdp, goals, finish, callback, report)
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


def _from_start(
    start: Start,
    mdp: TabularMDP,
    goals: Mapping[str, Subgoal],
    finish: Finish,
    callback: Callback | None,
    report: Report,
) -> tuple[Draft, int, float]:
    def after(sweep: Sweep) -> None:
        report(f"planning: sweep {sweep.number}")
        if callback is not None:
            callback(sweep)

    run = start(mdp, goals, after, finish.budget.limit)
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
