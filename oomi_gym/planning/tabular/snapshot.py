"""The fast planner's state after a sweep, as its callback sees it."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from oomi_gym.algebra.models import Model
from oomi_gym.algebra.sweep import Sweep
from oomi_gym.numerics.elimination import Floats
from oomi_gym.planning.tabular.chain import Chain, Objective
from oomi_gym.planning.tabular.draft import Draft
from oomi_gym.planning.tabular.graph import STOP
from oomi_gym.planning.tabular.improvement import Search
from oomi_gym.planning.tabular.result import model_of, model_of_rows


def snapshot(number: int, backups: float, draft: Draft, searches: Mapping[int, Search]) -> Sweep:
    """Until the exact finish reaches a column, its values and model are of the pruned actions."""
    rows, solved, gamma = draft.rows.copy(), dict(draft.solved), draft.mdp.gamma
    policies = {column: search.policy for column, search in searches.items()}
    nothing = np.zeros(len(rows))

    def evaluated(column: int) -> tuple[Chain, Floats]:
        chain = searches[column].chain_of(policies[column], gamma)
        return chain, chain.evaluate(Objective(1.0, 0.0, nothing, gamma))[0]

    def model(column: int) -> Model:
        if column in solved:
            return model_of(
                solved[column].reward, solved[column].outcomes, draft.hierarchy.stops(column)
            )
        if column in searches:
            chain, reward = evaluated(column)
            return model_of(reward, chain.outcomes(), policies[column] == STOP)
        return model_of_rows(rows[:, column], gamma)

    overall = len(draft.subgoals)
    if overall in solved:
        values = solved[overall].reward
    elif overall in searches:
        values = np.where(searches[overall].usable.any(axis=1), evaluated(overall)[1], -np.inf)
    else:
        values = rows["reward"][:, overall]
    return Sweep(number, np.array(values), _Models(list(draft.subgoals), model), backups)


class _Models(Mapping[str, Model]):
    """Builds a model only when it is asked for."""

    def __init__(self, names: list[str], build: Callable[[int], Model]) -> None:
        self._columns, self._build = {name: i for i, name in enumerate(names)}, build

    def __getitem__(self, name: str) -> Model:
        return self._build(self._columns[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)
