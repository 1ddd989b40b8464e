"""Optimal options on one level's graph, by the policy-iteration form of equation 22.

Each round evaluates every option exactly, and then lets every node take the best first part: an
action, an option of the level below, or stopping.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from oomi_gym.errors import ConvergenceError
from oomi_gym.planning.factored.evaluation import evaluate
from oomi_gym.planning.factored.graph import Graph
from oomi_gym.planning.factored.models import Floats, Indices, Rows, preferred, tie_for
from oomi_gym.planning.factored.options import STOP, Options

MOST_ROUNDS = 5000
FEW_ROWS = 150
"""Shortest paths over fewer rows are relaxed in NumPy sooner than SciPy checks its arguments."""

Swept = Callable[[int], None]
"""Is told after each sweep how many rows it backed up."""


def exact_options(graph: Graph, swept: Swept) -> Options:
    """For a deterministic level: the best way to each port, and the best that stops in none.

    Under discounting the quickest way to a port is taken for the best.
    """
    count = graph.n_ports + 1
    own = np.arange(count)
    subgoals = np.full((count, count + 1), -np.inf)
    subgoals[own, own] = subgoals[:, -1] = 0
    hurried = own < (graph.n_ports if graph.scope.problem.gamma < 1 else 0)
    if options := _if_costs_are_lengths(graph, subgoals, swept, count):
        return options
    policies = _toward(graph)[0]
    policies[-1] = _ending_or_resting(graph, policies[-1], subgoals[-1:])
    return _improved(graph, subgoals, policies, hurried, swept, count)


def hurried_options(graph: Graph, swept: Swept) -> Options:
    """For any level: an option that makes for each port, and one that makes for the end."""
    count = graph.n_ports + 1
    subgoals, hurried = np.zeros((count, count + 1)), np.ones(count, dtype=bool)
    return _improved(graph, subgoals, _proper(graph), hurried, swept, count)


def optimal_options(graph: Graph, subgoals: Floats, swept: Swept) -> Options:
    """The optimal option for each row of ``subgoals``, which values the ports and the end."""
    if (
        not graph.n_ports
        and not subgoals.any()
        and (options := _if_costs_are_lengths(graph, subgoals, swept, 0))
    ):
        return options
    starts = _proper(graph)
    if (resting := _resting(graph)).max() >= 0:
        starts = np.vstack([starts, resting])
    policies = _best_of(graph, starts, subgoals)
    return _improved(graph, subgoals, policies, np.zeros(len(subgoals), dtype=bool), swept, 0)


def _improved(
    graph: Graph, subgoals: Floats, policies: Indices, fixed: np.ndarray, swept: Swept, n_basic: int
) -> Options:
    """A choice changes only for a clear gain, so ties keep the quick way that they began as."""
    tie, each = tie_for(graph.scope.problem.gamma), np.arange(len(policies))[:, None]
    for _ in range(MOST_ROUNDS):
        models = evaluate(graph, policies)
        values = models.worth(subgoals)
        worth = graph.backup(values, subgoals)
        held = worth[each, policies]
        best, chosen = graph.best(worth)
        swept(policies.size)
        with np.errstate(invalid="ignore"):
            sizes = np.abs(best) + np.abs(graph.rows.rewards[chosen]) + 1e-300
            gains = np.where(fixed[:, None], 0, np.fmax((best - held) / sizes, 0))
            if (largest := gains.max()) <= tie:
                errors = np.fmax(np.abs(best - values), np.abs(held - values))
                errors = np.where(np.isfinite(errors) & ~fixed[:, None], errors, 0)
                residuals = float(errors.max()), float(np.fmax(errors / sizes, 0).max())
                labels = graph.labels[policies]
                return Options(graph.scope, n_basic, subgoals, fixed, labels, models, *residuals)
        policies = np.where(gains > tie, chosen, policies)
        if largest < 1e-11:  # such gains may be rounding errors, which could go round for ever
            tie *= 2
    raise ConvergenceError(f"policy iteration was still changing after {MOST_ROUNDS:,} rounds")


def _if_costs_are_lengths(
    graph: Graph, subgoals: Floats, swept: Swept, n_basic: int
) -> Options | None:
    """With one outcome a row, no discount and one cost a step, shortest ways need no improving."""
    rows = graph.rows
    reward, duration = rows.gains[(rows.durations > 0).argmax()].tolist()
    if graph.scope.problem.gamma < 1 or rows.targets.shape[1] > 1 or not -np.inf < reward < 0:
        return None
    if not ((cost := -reward / duration) and (rows.rewards == -cost * rows.durations).all()):
        return None
    policies, far = _toward(graph)
    swept(policies.size)
    targets = np.arange(len(far)).repeat(graph.n_nodes).reshape(*far.shape, 1)
    models = Rows(far[..., None] * (-cost, 1), targets, np.ones((*far.shape, 2, 1)))
    hurried, labels = np.zeros(len(far), dtype=bool), graph.labels[policies]
    return Options(graph.scope, n_basic, subgoals, hurried, labels, models, 0.0, 0.0)


def _toward(graph: Graph) -> tuple[Indices, Floats]:
    """By outcome and node: the first row of a shortest way there, or −1; and that way's length.

    The outcomes are each port and the end. A row is as long as it lasts, divided by its chance.
    """
    rows, n, count = graph.rows, graph.n_nodes, graph.n_ports + 1
    width, bounds = rows.targets.shape[1], graph.bounds
    lengths = rows.durations[:, None]
    if width > 1:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lengths = np.fmin(lengths / rows.chances[:, 1], np.inf)
    if len(lengths) <= FEW_ROWS and lengths[lengths < np.inf].max(initial=0) < 2**44:
        far = np.full((count, graph.n_targets), np.inf)
        far.ravel()[n :: graph.n_targets + 1] = 0
        starts, targets, flat = width * bounds[:-1], rows.targets.ravel(), lengths.ravel()
        barrier, before = np.where(bounds[:-1] == bounds[1:], np.inf, 0), b""
        while before != (before := far.tobytes()):
            through = flat + far.take(targets, axis=1)
            np.add(np.minimum.reduceat(through, starts, axis=1), barrier, out=far[:, :n])
        return graph.best(-through.reshape(count, -1, width).min(axis=2))[1], far[:, :n]
    bounds = width * np.append(bounds, np.full(count + 1, bounds[-1]))
    entries = lengths[:-1].ravel(), rows.targets[:-1].ravel(), bounds
    backward = sp.csc_array(entries, shape=(graph.n_targets,) * 2).tocsr()
    far, nearer = dijkstra(backward, indices=n + np.arange(count), return_predecessors=True)
    leads_on = rows.targets == nearer.take(np.append(graph.origins, 0), axis=1)[..., None]
    return graph.best(np.where(leads_on, -lengths, -np.inf).max(axis=2))[1], far[:, :n]


def _resting(graph: Graph) -> Indices:
    """A row for each node that can avoid every port for ever: at no cost, if γ = 1. Else −1."""
    is_open = graph.labels[:-1] != STOP
    if graph.scope.problem.gamma == 1:
        is_open &= graph.rows.rewards[:-1] == 0
    rows, policy = is_open.nonzero()[0], np.full(graph.n_nodes, -1)
    while len(rows):
        can_rest = np.zeros(graph.n_targets, dtype=bool)
        can_rest[graph.origins[rows]] = can_rest[-2:] = True
        if (kept := can_rest[graph.rows.targets[rows]].all(axis=1)).all():
            break
        rows = rows[kept]
    policy[graph.origins[rows[::-1]]] = rows[::-1]
    return policy


def _proper(graph: Graph) -> Indices:
    """``_toward``, where a node with no way makes for the first outcome that it can, or rests."""
    toward = _toward(graph)[0]
    if (toward >= 0).all():
        return toward
    otherwise = toward[(toward >= 0).argmax(axis=0), np.arange(graph.n_nodes)]
    otherwise = np.where(otherwise >= 0, otherwise, _resting(graph))
    return np.where(toward >= 0, toward, otherwise)


def _ending_or_resting(graph: Graph, ending: Indices, subgoal: Floats) -> Indices:
    """Improvement never leaves a way to the end for a free loop, so the two are compared first."""
    if (resting := _resting(graph)).max() < 0:
        return ending
    policies = np.stack([np.where(ending >= 0, ending, resting), resting])
    return np.asarray(_best_of(graph, policies, subgoal)[0])


def _best_of(graph: Graph, policies: Indices, subgoals: Floats) -> Indices:
    """For each subgoal, follow in each node the policy that is best from there."""
    if len(policies) == 1:
        return policies.repeat(len(subgoals), axis=0)
    models = evaluate(graph, policies)
    shape = len(subgoals), *policies.shape[1:]
    values = [
        Rows(*(np.broadcast_to(a[i], shape + a.shape[2:]) for a in models)).worth(subgoals)
        for i in range(len(policies))
    ]
    tie = tie_for(graph.scope.problem.gamma)
    best = preferred(np.stack(values, axis=-1), models.durations.T, tie)
    return policies[best, np.arange(graph.n_nodes)]
