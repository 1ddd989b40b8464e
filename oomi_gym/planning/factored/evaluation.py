"""The exact models of policies on a level's graph: the fixed point of the paper's equation 16."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from oomi_gym.errors import ConvergenceError
from oomi_gym.planning.factored.graph import Graph
from oomi_gym.planning.factored.models import Floats, Indices, Mask, Rows

SMALL_COMPONENT = 200
"""With no larger strongly connected components, their own order is the best for elimination."""


class Unbounded(ValueError):
    """At γ = 1, some cycle gains reward."""


def evaluate(graph: Graph, policies: Indices) -> Rows:
    """The model of each policy from each node. A policy gives each node a row of the graph."""
    chosen = graph.rows.take(policies)
    return (_by_squaring if chosen.targets.shape[-1] == 1 else _by_elimination)(graph, chosen)


def _by_squaring(graph: Graph, chosen: Rows) -> Rows:
    """With one outcome a row, composing a model with itself doubles the rows that it spans."""
    (count, n), width = chosen.rewards.shape, graph.n_targets
    offsets = width * np.arange(count)[:, None]
    model = np.zeros((3, count, width))
    model[0, :, :n], model[1, :, :n], model[2, :, n:] = chosen.rewards, chosen.durations, 1
    model[2, :, :n] = chosen.chances[..., 0, 0]
    (reward, duration, discount), outcome = model.reshape(3, -1), np.arange(count * width)
    outcome.reshape(count, width)[:, :n] = chosen.targets[..., 0] + offsets
    is_node = np.arange(count * width) % width < n
    is_discounted = graph.scope.problem.gamma < 1
    with np.errstate(invalid="ignore", over="ignore"):
        for doublings in range(200):
            running = is_node[outcome]
            if not running.any():
                break
            if 1 << doublings >= n and not (is_discounted and discount[running].any()):
                break
            reward += discount * reward[outcome]
            duration += duration[outcome]
            discount *= discount[outcome]
            outcome = outcome[outcome]
    targets, endless = (
        outcome.reshape(count, width)[:, :n] - offsets,
        running.reshape(count, -1)[:, :n],
    )
    models = Rows(np.empty((count, n, 2)), targets[..., None] - n, np.ones((count, n, 2, 1)))
    models.gains[..., 0], models.gains[..., 1] = np.fmax(model[0, :, :n], -np.inf), model[1, :, :n]
    models.chances[..., 0, 0] = model[2, :, :n]
    if endless.any():
        if not is_discounted:
            on_cycle = np.zeros_like(endless)
            on_cycle[np.nonzero(endless)[0], targets[endless]] = True
            _refuse_gain(graph, on_cycle & (chosen.rewards > 0))
        models.targets[endless], models.durations[endless] = graph.n_ports, np.inf
    return models


def _by_elimination(graph: Graph, chosen: Rows) -> Rows:
    """Solve all the policies' chains as one sparse system."""
    (count, n), n_outcomes = chosen.rewards.shape, graph.n_ports + 1
    size, gamma = count * n, graph.scope.problem.gamma
    targets, chances = chosen.targets.reshape(size, -1), chosen.chances.reshape(size, 2, -1)
    gains, own = chosen.gains.reshape(size, 2).copy(), np.arange(size)[:, None]
    heads = targets + own // n * n
    inside, leaves = targets < n, (targets >= n) & (targets < n + n_outcomes)
    stays = inside & (heads == own)
    tails, columns = np.nonzero(inside & ~stays)
    heads = heads[tails, columns]
    links = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    n_components, component = connected_components(links, connection="strong")
    is_open = np.zeros(n_components, dtype=bool)
    is_open[component[leaves.any(axis=1)]] = True
    is_open[component[tails[component[tails] != component[heads]]]] = True
    endless = ~is_open[component]
    if gamma == 1:
        _refuse_gain(graph, (endless & (gains[:, 0] > 0)).reshape(count, n))
        gains[endless & np.isin(component, component[endless & (gains[:, 0] < 0)]), 0] = -np.inf
    gains[endless, 1] = np.inf

    is_ordered = np.bincount(component).max() <= SMALL_COMPONENT
    place = np.argsort(np.argsort(-component, kind="stable")) if is_ordered else np.arange(size)
    rows, outcomes = np.nonzero(leaves)

    def solved(side: int, sides: list[int]) -> Floats:
        closed: Mask = endless & (side == 1)
        weights = chances[:, side] * ~closed[:, None]
        # Adding up the ways out, where they sum to 1, keeps rounding from compounding by level.
        leaving = (weights * ~stays).sum(axis=1) if side else 1 - (weights * stays).sum(axis=1)
        entries = np.concatenate([leaving + closed, -weights[tails, columns]])
        where = np.concatenate([place, place[tails]]), np.concatenate([place, place[heads]])
        given, infinite = np.zeros((size, n_outcomes)), np.isinf(gains[:, sides])
        np.add.at(given, (rows, targets[rows, outcomes] - n), weights[rows, outcomes])
        given[closed, -1] = 1
        right = np.empty((size, n_outcomes + 2 * len(sides)), order="F")
        right[place] = np.hstack([given, np.where(infinite, 0, gains[:, sides]), infinite])
        system = sp.csc_array((entries, where), shape=(size, size))
        try:
            factors = splu(
                system,
                "NATURAL" if is_ordered else "MMD_AT_PLUS_A",
                0.0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise ConvergenceError(f"an option lasts too long for float64: {error}") from None
        found = factors.solve(right)[place]
        totals, flags = np.split(found[:, n_outcomes:], 2, axis=1)
        totals[...] = np.where(flags > 0, np.array([-np.inf, np.inf])[sides], totals)
        return np.asarray(found[:, : n_outcomes + len(sides)])

    if gamma == 1:
        discounted = plain = solved(1, [0, 1])
    else:
        discounted, plain = solved(0, [0]), solved(1, [1])
    gains = np.column_stack([discounted[:, n_outcomes], plain[:, -1]])
    chances = np.stack([discounted[:, :n_outcomes], plain[:, :n_outcomes]], axis=1).clip(0)
    chances[:, 0] *= chances[:, 1] > 0
    targets = np.where(chances[:, 1] > 0, np.arange(n_outcomes), n_outcomes)
    return Rows(gains, targets, chances).each(lambda a: a.reshape(count, n, *a.shape[1:]))


def _refuse_gain(graph: Graph, gaining: Mask) -> None:
    """Improvement closes a cycle only if it gains."""
    if gaining.any():
        scope = graph.scope
        node = scope.level.nodes[np.nonzero(gaining)[1][0]]
        raise Unbounded(
            f"values are unbounded at gamma = 1: a cycle through "
            f"{{{scope.problem.numbering.text(node, scope.level.last)}}} gains reward for ever; "
            "use a gamma below 1"
        )
