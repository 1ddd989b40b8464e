"""The flat solvers. Each function builds a model, and returns a function that solves it.

That gives values by goal and state: the subgoals' if they are asked for, and then V*. Storm's
come as a function, so that copying them to Python is not timed.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from oomi_gym import Subgoal, TabularMDP, paper

Solve = Callable[[], Any]


def with_exit(mdp: TabularMDP, gamma: float) -> sp.csr_array:
    """The table's rows, where ending and discounting lead to one more state."""
    n, rows = mdp.n_states, np.arange(len(mdp.indptr) - 1)
    chances = np.concatenate([gamma * mdp.probabilities, np.full(len(rows), 1 - gamma), [1]])
    origins = np.concatenate([mdp.transition_rows(), rows, [len(rows)]])
    targets = np.concatenate([np.where(mdp.ends, n, mdp.successors), np.full(len(rows) + 1, n)])
    matrix = sp.csr_array((chances, (origins, targets)))
    matrix.eliminate_zeros()
    return matrix


def storm(mdp: TabularMDP, subgoals: Mapping[str, Subgoal]) -> Solve:
    """Storm's plain value iteration, on the objectives that OOMI's options have."""
    import stormpy
    from stormpy import datastructures, models

    n, matrix = mdp.n_states, with_exit(mdp, mdp.gamma).tocoo()
    builder = datastructures.SparseMatrixBuilder[float](0, 0, 0, False, True, 0)
    groups = list(range(0, matrix.shape[0], mdp.n_actions))
    builder.add_next_values(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), groups)
    labels, rewards, formulas = models.StateLabeling(n + 1), {}, []

    def label(name: str, states: NDArray[np.int64]) -> None:
        labels.add_label(name)
        labels.set_states(name, datastructures.BitVector(n + 1, states.tolist()))

    def reward(name: str, by_row: NDArray[np.float64]) -> None:
        rewards[name] = models.SparseRewardModel[float](None, [*by_row.ravel().tolist(), 0.0])

    label("init", np.array([0]))
    label("exit", np.array([n]))
    sign = -1 if mdp.gamma == 1 else 1  # the undiscounted problem has costs
    for g, goal in enumerate(subgoals.values()):
        label(f"g{g}", np.flatnonzero(goal.states))
        if mdp.gamma == 1:
            missed = mdp.ends * paper.subgoal_model(mdp, goal).reward[mdp.successors]
            cost = -mdp.probabilities * (mdp.rewards + missed)
            reward(f"r{g}", np.add.reduceat(cost, mdp.indptr[:-1]))
            formulas.append(f'R{{"r{g}"}}min=? [F "g{g}" | "exit"]')
        else:
            label(f"i{g}", np.flatnonzero(goal.initiation))
            formulas.append(f'Pmax=? ["i{g}" U "g{g}"]')
    reward("r", sign * mdp.expected_rewards)
    formulas.append(f'R{{"r"}}{"min" if sign < 0 else "max"}=? [F "exit"]')
    model = models.SparseMdp[float](
        models.SparseModelComponents[float](builder.build(), labels, rewards)
    )
    fast = stormpy.Environment()  # the default one is sound, and slower
    checks = [stormpy.parse_properties(formula)[0] for formula in formulas]

    def solve() -> Callable[[], NDArray[np.float64]]:
        results = [stormpy.model_checking(model, check, environment=fast) for check in checks]
        return lambda: sign * np.array([result.get_value_vector()[:n] for result in results])

    return solve


def quantecon(mdp: TabularMDP) -> Solve:
    """QuantEcon's Bellman operator from 0, until no value changes by 1e-8 of itself."""
    from quantecon.markov import DiscreteDP

    matrix = with_exit(mdp, 1)
    states, actions = np.divmod(np.arange(matrix.shape[0]), mdp.n_actions)
    with warnings.catch_warnings(action="ignore"):  # that its own loops need a gamma below 1
        problem = DiscreteDP(np.append(mdp.expected_rewards, 0), matrix, mdp.gamma, states, actions)

    def solve() -> NDArray[np.float64]:
        values = np.zeros(mdp.n_states + 1)
        while True:
            values, old = problem.bellman_operator(values), values
            if (np.abs(values - old) <= 1e-8 * np.abs(values)).all():
                return values[None, :-1]

    return solve


def apmi(mdp: TabularMDP) -> Solve:
    return lambda: paper.apmi(mdp, tolerance=1e-8).values[None]
