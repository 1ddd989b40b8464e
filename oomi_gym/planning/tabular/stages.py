"""Taking each column through the stages that it needs: sweeps, a search, policy iteration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.numerics.arrays import Floats, Int32s, Int64s
from oomi_gym.numerics.memory import MOST_TASKS, Budget
from oomi_gym.numerics.threads import SMALLEST_PIECE, in_parallel
from oomi_gym.planning.tabular.columns import Finished, Paths, Solved, policy_of
from oomi_gym.planning.tabular.endless import Loops, find_loops
from oomi_gym.planning.tabular.finish import Task, finish_option, finish_overall, region_of
from oomi_gym.planning.tabular.graph import STOP, Graph, Scope, unit_for
from oomi_gym.planning.tabular.moves import Pruned, may_be_deterministic
from oomi_gym.planning.tabular.result import Plan
from oomi_gym.planning.tabular.reuse import changed_states, is_same, repair
from oomi_gym.planning.tabular.rows import (
    BY_REWARD,
    BY_STEPS,
    STEP,
    Rows,
    column_of,
    empty_rows,
    overall_column,
    subgoal_column,
)
from oomi_gym.planning.tabular.search import search
from oomi_gym.planning.tabular.sweeps import Sweeps
from oomi_gym.problems.table import TabularMDP

State = tuple[Floats, list[Finished]]
AfterSweep = Callable[[Callable[[], State]], None]
"""Is told of each sweep, with a way to get the values and the columns as they then stand."""

VISIBLE = 1e-290
"""A smaller margin may have been lost to discounting."""


class Stages:
    """One run of the planner on a table."""

    def __init__(self, mdp: TabularMDP, budget: Budget, report: Callable[[str], None]) -> None:
        self.mdp, self.budget, self.report = mdp, budget, report
        self._counts: list[int] = []  # threads append to it
        self._kept: dict[int, Finished] = {}
        self._changed: Int64s = np.empty(0, dtype=np.int64)

    @property
    def backups(self) -> float:
        """The rows backed up so far, per state."""
        return sum(self._counts) / self.mdp.n_states

    def run(
        self, goals: Mapping[str, Subgoal], old: Plan | None, after: AfterSweep
    ) -> list[Finished]:
        """Plan every column. The subgoals of ``old`` come first in ``goals``."""
        if old is not None:
            self._keep(old, goals)
        wanted, overall = list(goals.values()), len(goals)
        has_sweeps = len(self._kept) < len(goals)
        paths: dict[int, Paths] = {}
        exact: set[int] = set()
        is_final = False
        if has_sweeps or may_be_deterministic(self.mdp):
            pruned = Pruned(self.mdp)
            if not pruned.is_whole or pruned.best_step > 0:
                self.refuse_unbounded()
            specified = [*(subgoal_column(pruned, goal) for goal in wanted), overall_column(pruned)]
            rows = empty_rows(pruned, specified)
            del specified
            paths = {g: Paths(pruned.moves, rows, g) for g in range(overall + 1)}
            unsettled = set(paths)
            if has_sweeps:
                unsettled = self._sweep(pruned, rows, after)
            if pruned.is_whole:
                plain = [g for g in paths if g == overall or _is_plain(wanted[g])]
                # Another column's option may have left this one's initiation set on its way.
                doubted = {g for g in plain[:-1] if wanted[g].initiation is not None}
                to_search = self._confirm(paths, plain, unsettled, doubted)
                exact = set(plain) - self._search(pruned, paths, to_search, not has_sweeps)
                if overall in exact and not _beats_never_ending(pruned, rows):
                    exact.remove(overall)
                is_final = not to_search
        else:
            self.refuse_unbounded()

        def guess(g: int) -> Int32s:
            known = self._kept.get(g) or paths.get(g)
            return np.full(self.mdp.n_states, STOP, np.int32) if known is None else policy_of(known)

        inexact = {g: name for g, name in enumerate(goals) if g not in exact}
        solved = self._finish_options(goals, inexact, guess)
        columns: list[Finished] = [solved.get(g) or paths[g] for g in range(overall)]
        if overall in exact:
            columns.append(self._completed(paths[overall]))
        else:
            on_gain = lambda values: after(lambda: (values, columns[:overall]))  # noqa: E731
            columns.append(self._finish_overall(guess(overall), on_gain))
        if not is_final or any(isinstance(column, Solved) for column in columns):
            after(lambda: (columns[-1].reward.copy(), columns))
        return columns

    def make_exact(self, goals: Mapping[str, Subgoal], policies: Sequence[Any]) -> list[Finished]:
        """Finish every column from a policy for it."""
        solved = self._finish_options(goals, dict(enumerate(goals)), policies.__getitem__)
        return [*solved.values(), self._finish_overall(policies[-1])]

    def refuse_unbounded(self) -> None:
        """Raise a ``ValueError`` if a cycle gains reward for ever."""
        if self.mdp.gamma == 1:
            _ = self._loops

    @cached_property
    def _scope(self) -> Scope:
        return Scope(self.mdp)

    @cached_property
    def _loops(self) -> Loops:
        return find_loops(self._scope.whole, self.budget)

    def _keep(self, old: Plan, goals: Mapping[str, Subgoal]) -> None:
        self._changed = changed_states(old.mdp, self.mdp)
        for g, (name, goal) in enumerate(old.subgoals.items()):
            if is_same(goal, goals[name]):
                self._kept[g] = old.columns[g]
        scored = {g: c for g, c in self._kept.items() if isinstance(c, Solved)}
        if scored and unit_for(old.mdp.rewards) != self._scope.unit:
            self._kept |= {g: replace(c, score=None) for g, c in scored.items()}

    def _sweep(self, pruned: Pruned, rows: Rows, after: AfterSweep) -> set[int]:
        """Run the sweeps, and return the columns that they leave unsettled."""

        def state() -> State:
            copy = rows._replace(paths=rows.paths.copy(), rewards=rows.rewards.copy())
            columns: list[Finished] = [
                Paths(pruned.moves, copy, g) for g in range(len(rows.before))
            ]
            overall = columns[-1]
            return np.where(overall.duration, overall.reward, _lower_bound(self.mdp)), columns

        sweeps = Sweeps(pruned, rows)
        for backups in sweeps:
            self._counts.append(backups)
            after(state)
        return set(np.flatnonzero(sweeps.unsettled).tolist())

    def _confirm(
        self, paths: Mapping[int, Paths], plain: list[int], unsettled: set[int], doubted: set[int]
    ) -> list[int]:
        """The columns whose rows are not both at the fixed point and confirmed by actions."""
        ranking = paths[plain[-1]].rows.ranking
        checked = [
            g for g in plain if g not in unsettled and (g in doubted or ranking[g] != BY_STEPS)
        ]
        verdicts = self._each(lambda g: paths[g].is_confirmed, checked)
        failed = {g for g, verdict in zip(checked, verdicts, strict=True) if not verdict}
        return [g for g in plain if g in unsettled or g in failed]

    def _search(
        self, pruned: Pruned, paths: dict[int, Paths], columns: list[int], may_repair: bool
    ) -> set[int]:
        """Search for these columns' paths, and return the columns for which that failed."""

        def fails(g: int) -> bool:
            rows, kept = paths[g].rows, self._kept.get(g)
            paths[g] = Paths(pruned.moves, rows, g)
            changed = None
            if may_repair and isinstance(kept, Paths) and kept.rows.ranking[g] == rows.ranking[g]:
                for new, old in zip(
                    column_of(rows, g)[1:], column_of(kept.rows, g)[1:], strict=True
                ):
                    new[:] = old
                changed = self._changed
            backups = search(pruned, rows, g, changed)
            self._counts.append(backups or 0)
            return backups is None or not (rows.ranking[g] == BY_STEPS or paths[g].is_confirmed)

        if columns:
            self.report("planning: searching")
            _ = pruned.predecessors  # before threads ask for it all at once
        verdicts = self._each(fails, columns[::-1])
        return {g for g, verdict in zip(columns[::-1], verdicts, strict=True) if verdict}

    def _completed(self, overall: Paths) -> Finished:
        """Add the states without a path. They lead only to each other, so are solved apart."""
        pathless = np.flatnonzero(column_of(overall.rows, overall.column)[1] == 0)
        if not len(pathless):
            _ = overall.allowed  # the policy is part of every plan
            return overall
        graph, n = Graph(self._scope, pathless), self.mdp.n_states
        guess = np.full(len(pathless), STOP, dtype=np.int32)
        part, backups = finish_overall(graph, find_loops(graph, self.budget), guess, self.budget)
        self._counts.append(backups)
        whole = Solved(overall.reward, overall.duration, overall.allowed, sp.csr_array((n, 2 * n)))
        for name in "reward", "duration", "allowed":
            getattr(whole, name)[pathless] = getattr(part, name)
        return whole

    def _finish_overall(self, guess: Int32s, on_gain: Any = None) -> Solved:
        solved, backups = finish_overall(
            self._scope.whole, self._loops, guess, self.budget, on_gain
        )
        self._counts.append(backups)
        return solved

    def _finish_options(
        self, goals: Mapping[str, Subgoal], names: Mapping[int, str], guess: Callable[[int], Int32s]
    ) -> dict[int, Solved]:
        def finish(scope: Scope, g: int) -> Solved:
            self.report(f"planning: making option {g + 1} of {len(goals)} exact")
            task, kept = Task(names[g], goals[names[g]], guess(g)), self._kept.get(g)
            if isinstance(kept, Solved):
                solved, backups = repair(scope, task, kept, self._changed, self.budget)
            else:
                solved, backups = finish_option(scope, task, region_of(task.goal), self.budget)
            self.budget.spend(solved.outcomes.nnz)
            self._counts.append(backups)
            return solved

        if not names:
            return {}
        return dict(zip(names, self._each(partial(finish, self._scope), list(names)), strict=True))

    def _each(self, work: Callable[[int], Any], columns: list[int]) -> list[Any]:
        """Work on columns side by side, unless the table is too small for threads to pay."""
        threads = MOST_TASKS if len(self.mdp.successors) > 4 * SMALLEST_PIECE else 1
        try:
            return in_parallel(work, columns, threads)
        except BaseException:
            self.budget.cancelled = True
            raise


def _is_plain(goal: Subgoal) -> bool:
    return goal.values is None and goal.policy is None and goal.termination is None


def _beats_never_ending(pruned: Pruned, rows: Rows) -> bool:
    """Whether no run that never ends is better than a path of the overall goal."""
    if rows.ranking[-1] != BY_REWARD:
        return True
    _, paths, rewards = column_of(rows, len(rows.ranking) - 1)
    margin = VISIBLE * (rows.gamma < 1) * (paths >= 2 * STEP)
    return bool((rewards >= pruned.endless_value + margin)[paths != 0].all())


def _lower_bound(mdp: TabularMDP) -> float:
    """The paper's G⁻: no policy does worse. Without discounting only −inf will do."""
    return -np.inf if mdp.gamma == 1 else min(0.0, float(mdp.rewards.min())) / (1 - mdp.gamma)
