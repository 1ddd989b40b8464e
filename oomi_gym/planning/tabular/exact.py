"""Deciding which columns the sweeps left inexact, and finishing those side by side."""

from collections.abc import Iterator

import numpy as np

from oomi_gym.numerics.bits import members, set_of
from oomi_gym.numerics.memory import MOST_TASKS, Budget
from oomi_gym.numerics.threads import in_parallel, in_pieces
from oomi_gym.planning.tabular.draft import Draft
from oomi_gym.planning.tabular.endless import find_loops
from oomi_gym.planning.tabular.finish import Rounds, finish_option, finish_overall
from oomi_gym.planning.tabular.graph import STOP, Graph, Policy
from oomi_gym.planning.tabular.improvement import Search
from oomi_gym.planning.tabular.rows import NO_PATH, read_policies
from oomi_gym.planning.tabular.sweeps import Sweeps
from oomi_gym.problems.table import TabularMDP


class Finish:
    """Makes every column of a draft exact.

    Raises:
        ValueError: If the table's values are unbounded.
    """

    def __init__(self, mdp: TabularMDP, budget: Budget) -> None:
        self.graph, self.budget = Graph(mdp), budget
        self.loops = find_loops(self.graph, budget)
        self.backups: dict[int, int] = {}  # by column

    def inexact_columns(self, draft: Draft, sweeps: Sweeps) -> list[int]:
        """Read the policies from the rows, and name the columns whose rows prove nothing.

        Rows are exact if pruning lost nothing, they are at equation 22's fixed point, and an
        action bears out each of them. Afterwards ``draft.stale`` has the rows that were read.
        """
        width = draft.rows.shape[1]
        is_open = ~np.isin(np.arange(width), list(draft.solved))
        news = (draft.stale | sweeps.touched) & set_of(is_open)
        given = draft.moves, draft.rows, news, draft.mdp.gamma, draft.hierarchy.allowed, draft.stale
        gaps = in_pieces(lambda lo, hi: read_policies(lo, hi, *given), len(news))
        inexact = np.any(gaps, axis=0) | (not draft.whole)
        if not sweeps.settled:
            inexact |= members(np.bitwise_or.reduce(sweeps.changed, axis=0), width)
        for column, goal in enumerate(draft.subgoals.values()):
            extras = goal.values, goal.policy, goal.termination
            inexact[column] |= any(extra is not None for extra in extras)
        overall = draft.rows[:, -1]
        inexact[-1] |= overall["steps"].max() == NO_PATH
        if self.loops.free.any():  # resting for ever may beat the best way to the end
            inexact[-1] |= (overall["reward"][self.loops.rests] < 0).any()
        return [int(column) for column in np.flatnonzero(inexact & is_open)]

    def rounds(self, draft: Draft, columns: list[int]) -> Iterator[dict[int, Search]]:
        """Finish these columns. After each round, yield the searches that improved in it."""
        if not columns:
            return
        self.graph.prepare()
        draft.stale |= set_of(np.isin(np.arange(draft.rows.shape[1]), columns))
        tasks = {column: self._task(draft, column) for column in columns}
        try:
            while True:
                advanced = in_parallel(lambda task: next(task, None), tasks.values(), MOST_TASKS)
                searches = {c: s for c, s in zip(tasks, advanced, strict=True) if s is not None}
                if not searches:
                    return
                tasks = {column: tasks[column] for column in searches}
                yield searches
        except BaseException:
            self.budget.cancelled = True
            raise

    def _task(self, draft: Draft, column: int) -> Iterator[Search]:
        guess = draft.guesses.pop(column, None)
        if guess is None:
            guess = draft.hierarchy.policy(column)
        rounds: Rounds
        if column < len(draft.subgoals):
            name = list(draft.subgoals)[column]
            rounds = finish_option(self.graph, name, draft.subgoals[name], guess, self.budget)
        else:
            rounds = finish_overall(self.graph, self.loops, _filled(draft, guess), self.budget)
        search, draft.solved[column] = yield from rounds
        draft.hierarchy.allow(column, search.usable)
        self.backups[column] = search.backups


def _filled(draft: Draft, guess: Policy) -> Policy:
    """Where the sweeps found no way to the end, guess the move that their values favour."""
    if draft.mdp.gamma == 1 or (guess != STOP).all():
        return guess
    outcomes, values = draft.moves["outcome"], draft.rows["reward"][:, -1]
    after = np.where(outcomes < 0, 0.0, values[np.maximum(outcomes, 0)])
    greedy = (draft.moves["reward"] + draft.mdp.gamma * after).argmax(axis=1)
    return np.where(guess == STOP, greedy, guess).astype(np.int32)
