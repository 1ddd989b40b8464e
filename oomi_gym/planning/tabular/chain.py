"""Exact evaluation of one policy with its termination: the fixed point of equations 14 and 16."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import njit
from numpy.typing import NDArray

from oomi_gym.errors import ConvergenceError
from oomi_gym.numerics.elimination import (
    NEGLIGIBLE,
    Floats,
    Ints,
    Spans,
    eliminate,
    outcome_rows,
    totals,
)
from oomi_gym.numerics.memory import ENTRY_BYTES, Budget
from oomi_gym.planning.tabular.graph import STOP, Graph, Mask, Policy

# Elimination gives way to iteration past these multiples of the chain's own size.
MOST_FILL = 60
MOST_WORK = 5000
RESIDUAL = 1e-14
MOST_RESTARTS = 300


class Objective(NamedTuple):
    """What a run earns: ``weight`` × reward + ``per_step`` on each step, and ``payoff`` by the
    state where it stops or ends, all discounted by ``gamma``."""

    weight: float
    per_step: float
    payoff: Floats
    gamma: float


class Chain:
    """The Markov chain of a policy, ready to answer questions about it.

    At ``gamma`` = 1 the policy must stop or end with certainty. Worlds with a geometry are solved
    by elimination. Well-mixed ones would fill in, but suit iteration, which takes over.
    """

    def __init__(
        self, graph: Graph, policy: Policy, gamma: float, budget: Budget, mixed: bool = False
    ) -> None:
        self.mdp, self.budget = graph.mdp, budget
        self.states = graph.order[policy[graph.order] != STOP]
        self.rows = self.states.astype(np.int64) * self.mdp.n_actions + policy[self.states]
        self.place = np.full(len(policy), -1, dtype=np.int32)
        self.place[self.states] = np.arange(len(self.states))
        *self.inside, exits, self.exits = _split(*graph.table, self.rows, self.place, gamma)
        size = len(self.inside[1]) + len(self.states) + 50_000
        most_entries = min(MOST_FILL * size, budget.for_one_task // (3 * ENTRY_BYTES))
        solved, *self.factors = eliminate(
            *self.inside, exits, most_entries, -1 if mixed else MOST_WORK * size
        )
        self.mixed = not solved
        self.table = graph.table

    def evaluate(self, objective: Objective) -> tuple[Floats, Floats]:
        """The objective's value by state, and the size of the terms that were summed for it."""
        gains, losses = _terms(*self.table, self.rows, self.place, *objective)
        gains, losses = self._totals(gains), self._totals(losses)
        values, sizes = objective.payoff.copy(), np.abs(objective.payoff)
        with np.errstate(invalid="ignore", over="ignore"):
            values[self.states], sizes[self.states] = gains - losses, gains + losses
        if not np.isfinite(sizes).all():
            raise ConvergenceError(
                f"the value of state {np.argmin(np.isfinite(sizes))} overflows a float64: "
                "episodes there last astronomically long; try a gamma below 1"
            )
        return values, sizes

    def outcomes(self) -> sp.csr_array:
        """Discounted outcomes by state: column t for stopping in t, n + t for ending in t."""
        n = self.mdp.n_states
        if self.mixed:
            first, last, outcomes, chances = self._outcomes_by_column()
        else:
            most = self.budget.spare // (3 * ENTRY_BYTES)
            fits, first, last, outcomes, chances = outcome_rows(
                *self.factors, *self.exits, 2 * n, most
            )
            if not fits:
                raise self.budget.outgrown()
        indptr, outcomes, chances = _gather(self.place, first, last, outcomes, chances)
        return sp.csr_array((chances, outcomes, indptr), shape=(n, 2 * n))

    def _totals(self, gains: Floats) -> Floats:
        if not gains.any():
            return gains
        return self._iterate(gains) if self.mixed else totals(*self.factors, gains)

    def _iterate(self, gains: Floats) -> Floats:
        """GMRES settles the large entries; plain steps then settle the small ones."""
        from scipy.sparse.linalg import gmres

        indptr, targets, weights = self.inside
        step = sp.csr_array((weights, targets, indptr), shape=(len(gains),) * 2)
        system = sp.eye_array(len(gains), format="csr") - step
        sums = np.zeros(len(gains))
        for _ in range(MOST_RESTARTS):
            self.budget.check_cancelled()
            residual = gains + step @ sums - sums
            residual[np.abs(residual) <= RESIDUAL * sums + 1e-307] = 0
            if not residual.any():
                return sums
            scale = np.abs(residual).max()
            change, _ = gmres(system, residual / scale, rtol=1e-12, restart=40, maxiter=1)
            sums = np.maximum(sums + scale * change, 0)
            for _ in range(20):
                sums = gains + step @ sums
        raise ConvergenceError(
            "evaluating a policy did not converge: the table is too entangled to eliminate within "
            "the memory limit and too slow to iterate; try a higher limit or a lower gamma"
        )

    def _outcomes_by_column(self) -> tuple[Spans, Spans, Ints, Floats]:
        indptr, outcomes, chances = self.exits
        exits = sp.csr_array((chances, outcomes, indptr), (len(self.states), 2 * len(self.place)))
        reached = np.unique(outcomes)
        if 3 * ENTRY_BYTES * len(reached) * len(self.states) > self.budget.spare:
            raise self.budget.outgrown()
        dense = np.zeros((len(self.states), len(reached)))
        for i, outcome in enumerate(reached):
            dense[:, i] = self._totals(exits[:, [outcome]].toarray().ravel())
        dense[dense <= NEGLIGIBLE * dense.sum(axis=1, keepdims=True)] = 0
        rows = sp.csr_array(dense)
        spans = rows.indptr.astype(np.int64)
        return spans[:-1], spans[1:], reached[rows.indices], rows.data


@njit(cache=True, nogil=True)
def _split(
    indptr: Spans,
    successors: Ints,
    probabilities: Floats,
    rewards: Floats,
    ends: Mask,
    rows: NDArray[np.int64],
    place: Ints,
    gamma: float,
) -> tuple[Spans, Ints, Floats, Floats, tuple[Spans, Ints, Floats]]:
    """Sort the policy's transitions into those that stay in the chain and those that leave it."""
    size = 0
    for row in rows:
        size += indptr[row + 1] - indptr[row]
    inner, outer = np.zeros(len(rows) + 1, np.int64), np.zeros(len(rows) + 1, np.int64)
    targets, outcomes = np.empty(size, np.int32), np.empty(size, np.int32)
    weights, chances = np.empty(size), np.empty(size)
    exits = np.full(len(rows), 1 - gamma)
    n_in = n_out = 0
    for i, row in enumerate(rows):
        for k in range(indptr[row], indptr[row + 1]):
            t, weight = successors[k], gamma * probabilities[k]
            if ends[k] or place[t] < 0:
                outcomes[n_out], chances[n_out] = t + len(place) * ends[k], weight
                exits[i] += weight
                n_out += 1
            else:
                targets[n_in], weights[n_in] = place[t], weight
                n_in += 1
        inner[i + 1], outer[i + 1] = n_in, n_out
    return inner, targets[:n_in], weights[:n_in], exits, (outer, outcomes[:n_out], chances[:n_out])


@njit(cache=True, nogil=True)
def _terms(
    indptr: Spans,
    successors: Ints,
    probabilities: Floats,
    rewards: Floats,
    ends: Mask,
    rows: NDArray[np.int64],
    place: Ints,
    weight: float,
    per_step: float,
    payoff: Floats,
    gamma: float,
) -> tuple[Floats, Floats]:
    """What one step gains and loses. They are summed apart, so that nothing cancels unseen."""
    gains, losses = np.zeros(len(rows)), np.zeros(len(rows))
    for i, row in enumerate(rows):
        for k in range(indptr[row], indptr[row + 1]):
            term = weight * rewards[k] + per_step
            if ends[k] or place[successors[k]] < 0:
                term += gamma * payoff[successors[k]]
            gains[i] += probabilities[k] * max(term, 0.0)
            losses[i] += probabilities[k] * max(-term, 0.0)
    return gains, losses


@njit(cache=True, nogil=True)
def _gather(
    place: Ints, first: Spans, last: Spans, outcomes: Ints, chances: Floats
) -> tuple[Ints, Ints, Floats]:
    """Scattered rows in the chain's order, as compressed rows in the states' order."""
    indptr = np.zeros(len(place) + 1, dtype=np.int32)
    size = (last - first).sum()
    indices, data = np.empty(size, dtype=np.int32), np.empty(size)
    size = 0
    for s, i in enumerate(place):
        if i >= 0:
            for e in range(first[i], last[i]):
                indices[size], data[size] = outcomes[e], chances[e]
                size += 1
        indptr[s + 1] = size
    return indptr, indices, data
