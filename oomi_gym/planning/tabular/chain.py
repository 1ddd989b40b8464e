"""Exact evaluation of one policy with its termination: the fixed point of equations 14 and 16."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from oomi_gym.errors import ConvergenceError
from oomi_gym.numerics.arrays import Floats, Int32s, Int64s
from oomi_gym.numerics.compiled import in_place_kernel
from oomi_gym.numerics.elimination import (
    NEGLIGIBLE,
    Sparse,
    add_up,
    eliminate,
    outcome_rows,
)
from oomi_gym.numerics.memory import ENTRY_BYTES, Budget
from oomi_gym.numerics.ordering import postorder
from oomi_gym.planning.tabular.graph import STOP, Graph

RESIDUAL = 1e-14
MOST_RESTARTS = 300


class Method(IntEnum):
    """How a chain is solved. Each method gives way to the next when it takes too long."""

    DEPTH_FIRST = 0  # elimination in an order that adds nothing where there are no cycles
    DISSECTION = 1  # elimination in an order for worlds with a geometry
    ITERATION = 2  # for well-mixed chains, which fill in under any order


LIMITS = {Method.DEPTH_FIRST: (3, 6), Method.DISSECTION: (30, 5000)}
"""The most entries and the most work of an elimination, as multiples of the chain's own size."""


class Objective(NamedTuple):
    """What a run earns: ``weight`` × reward + ``per_step`` on each step, and ``payoff`` by the
    node where it stops or leaves, all discounted by ``gamma``."""

    weight: float
    per_step: float
    payoff: Floats
    gamma: float


class Values(NamedTuple):
    """By node, an objective's value, and the size of the terms that were summed for it."""

    values: Floats
    sizes: Floats


class Chain:
    """The Markov chain of a policy, ready to answer questions about it.

    At ``gamma`` = 1 the policy must stop or leave with certainty.

    Attributes:
        method: The first method, from the given one on, that suits this chain.
    """

    def __init__(
        self, graph: Graph, policy: Int32s, gamma: float, budget: Budget, method: Method
    ) -> None:
        self.graph, self.budget, self.method = graph, budget, method
        steps, runs = graph.table.steps, policy != STOP
        rows = np.arange(len(policy)) * graph.shape[1] + policy
        begin, end = steps.first[rows], steps.first[rows + runs]
        size = int((end - begin).sum())
        while True:
            budget.check_cancelled()
            if self.method == Method.DEPTH_FIRST:
                self.states = postorder(begin, end, steps.columns).astype(np.int64)
            else:
                self.states = graph.dissection_order[runs[graph.dissection_order]]
            self.rows, m = rows[self.states], len(self.states)
            place = np.full(graph.n_nodes, -1, dtype=np.int32)
            place[self.states] = np.arange(m)
            self.inside, self.outside = (
                Sparse(np.zeros(m + 1, np.int64), np.empty(size, np.int32), np.empty(size))
                for _ in range(2)
            )
            exits = np.full(m, 1.0 - gamma)
            _split(steps, self.rows, place, float(gamma), (self.inside, self.outside, exits))
            self.factors = None
            if self.method == Method.ITERATION:
                return
            entries, work = (limit * (size + m + 20_000) for limit in LIMITS[self.method])
            entries = min(entries, budget.for_one_task // (3 * ENTRY_BYTES))
            self.factors = eliminate(self.inside, exits, entries, work)
            if self.factors is not None:
                return
            self.method = Method(self.method + 1)

    @property
    def may_be_trapped(self) -> bool:
        """False if the policy is sure to stop or leave. It needs a gamma of 1, or within 1e-15."""
        return self.factors is None or bool((self.factors.leaving < 1e-6).any())

    def evaluate(self, objective: Objective) -> Values:
        """The policy's value for an objective that has the chain's gamma."""
        table, payoff = self.graph.table, objective.payoff
        values, sizes = payoff.copy(), np.abs(payoff)
        terms = np.full(len(self.rows), objective.per_step)
        term_sizes = np.abs(terms)
        if objective.weight:
            terms += objective.weight * table.rewards[self.rows]
            term_sizes += objective.weight * table.sizes[self.rows]
        if payoff.any():
            outside = self.outside.matrix(len(payoff))
            terms += outside @ payoff
            term_sizes += outside @ sizes
        sign = -1 if terms.min(initial=0) < 0 else 1
        is_one_signed = np.array_equal(sign * terms, term_sizes)
        total = sizes[self.states] = self._totals(term_sizes.copy())
        if not np.isfinite(total).all():
            state = self.graph.states[np.argmin(np.isfinite(sizes))]
            raise ConvergenceError(
                f"the value of state {self.graph.mdp.state_label(state)} overflows a float64: "
                "episodes there last astronomically long; try a gamma below 1"
            )
        if is_one_signed:
            values[self.states] = sign * total + 0.0
        else:
            values[self.states] = self._totals(terms.clip(0)) - self._totals((-terms).clip(0))
        return Values(values, sizes)

    def outcomes(self) -> sp.csr_array:
        """Discounted outcomes by the table's state: column t to stop in t, n + t to end in t."""
        graph, n, most = self.graph, self.graph.mdp.n_states, self.budget.spare // (3 * ENTRY_BYTES)
        if self.factors is None:
            states, rows = self.states, self._outcomes_by_column(most)
        elif found := outcome_rows(self.factors, self.outside, graph.n_nodes, most):
            states, rows = self.states[::-1], found.matrix(graph.n_nodes)
        else:
            raise self.budget.outgrown()
        order = np.argsort(states)
        rows = rows[order]
        counts = np.zeros(n + 1, dtype=rows.indptr.dtype)
        counts[graph.states[states[order]] + 1] = np.diff(rows.indptr)
        columns = graph.outcomes.astype(np.int32)[rows.indices]
        return sp.csr_array((rows.data, columns, counts.cumsum(dtype=counts.dtype)), (n, 2 * n))

    def _totals(self, gains: Floats) -> Floats:
        """The expected sum of ``gains``, which are not negative and may be overwritten."""
        if gains.any() and self.factors is None:
            return self._iterate(gains)
        if self.factors is not None:
            add_up(self.factors, gains)
        return gains

    def _iterate(self, gains: Floats) -> Floats:
        """GMRES settles the large entries; plain steps then settle the small ones."""
        from scipy.sparse.linalg import gmres

        step = self.inside.matrix(len(gains))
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

    def _outcomes_by_column(self, most_entries: int) -> sp.csr_array:
        outside = self.outside.matrix(self.graph.n_nodes)
        reached = np.unique(outside.indices)
        if len(reached) * len(self.states) > most_entries:
            raise self.budget.outgrown()
        dense = np.zeros((len(self.states), len(reached)))
        for i, node in enumerate(reached):
            dense[:, i] = self._totals(outside[:, [node]].toarray().ravel())
        dense[dense <= NEGLIGIBLE * dense.sum(axis=1, keepdims=True)] = 0
        rows = sp.csr_array(dense)
        return sp.csr_array((rows.data, reached[rows.indices], rows.indptr), shape=outside.shape)


@in_place_kernel
def _split(
    steps: Sparse, rows: Int64s, place: Int32s, gamma: float, parts: tuple[Sparse, Sparse, Floats]
) -> None:
    """Sort the policy's transitions into those that stay in the chain and those that leave it."""
    inside, outside, exits = parts
    n_in = n_out = 0
    for i in range(len(rows)):
        for k in range(steps.first[rows[i]], steps.first[rows[i] + 1]):
            node, weight = steps.columns[k], gamma * steps.weights[k]
            if place[node] < 0:
                outside.columns[n_out], outside.weights[n_out] = node, weight
                exits[i] += weight
                n_out += 1
            else:
                inside.columns[n_in], inside.weights[n_in] = place[node], weight
                n_in += 1
        inside.first[i + 1], outside.first[i + 1] = n_in, n_out
