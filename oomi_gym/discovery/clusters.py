"""Agglomerative clustering of a graph, in rounds that each handle all clusters at once.

In round r, each cluster of fewer than 2^r states joins the neighbour to which it is tied most
strongly, as in Borůvka's algorithm. The graph of clusters shrinks by a steady factor, so the work
is linear in the number of edges. Edges count for less where they are hemmed in, or lie on no short
cycle. Those are the edges through doorways, which are therefore joined last.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from oomi_gym.discovery.graph import Indices, Mask

WALK = 4
"""An edge's first weight is the product, over its ends, of the number of walks of this length."""

OFF_CYCLE = 0.25
"""In each round, the weight of an edge on no cycle of 3 or 4 edges is multiplied by this."""

MOST_NEIGHBOURS = 16
"""Cycles through a node with more neighbours are not sought, but taken for granted."""


class Level(NamedTuple):
    """The clusters before one round.

    Attributes:
        graph: The weights of the edges between them.
        sizes: The number of states in each.
        parents: The cluster of the next level that each becomes part of.
    """

    graph: sp.csr_array
    sizes: NDArray[np.float64]
    parents: Indices


def cluster(graph: sp.csr_array) -> list[Level]:
    """The levels, from single states up to the last one that has an edge. `graph` is symmetric."""
    graph = graph.astype(np.float64)
    sizes = walks = np.ones(graph.shape[0])
    for _ in range(WALK):
        walks = walks + graph @ walks
    graph.data *= np.repeat(walks, np.diff(graph.indptr)) * walks[graph.indices]
    levels: list[Level] = []
    random, limit = np.random.default_rng(0), 1
    while graph.nnz:
        limit = 2 * max(limit, int(sizes[np.diff(graph.indptr) > 0].min()))
        tails = np.repeat(np.arange(len(sizes), dtype=np.int32), np.diff(graph.indptr))
        graph.data[~_on_short_cycle(graph, tails)] *= OFF_CYCLE
        tie_breaks = 1 + 1e-3 * random.random(len(sizes))
        best = _heaviest(graph, tails, graph.data * (tie_breaks / sizes)[graph.indices])
        choices = np.where(sizes < limit, best, np.arange(len(sizes)))
        joins = sp.csr_array((sizes, choices, np.arange(len(sizes) + 1)), shape=graph.shape)
        count, parents = connected_components(joins, directed=False)
        levels.append(Level(graph, sizes, parents))

        tails, heads = parents[tails], parents[graph.indices]
        apart = np.flatnonzero(tails != heads)
        graph = sp.csr_array((graph.data[apart], (tails[apart], heads[apart])), (count, count))
        sizes = np.bincount(parents, sizes)
    return levels


def _heaviest(graph: sp.csr_array, tails: Indices, scores: NDArray[np.float64]) -> Indices:
    """Each node's neighbour along the edge with the highest score, or itself if it has none."""
    highest, best = np.zeros(graph.shape[0]), np.arange(graph.shape[0])
    np.maximum.at(highest, tails, scores)
    winners = np.flatnonzero(scores == highest[tails])
    best[tails[winners]] = graph.indices[winners]
    return best


def _on_short_cycle(graph: sp.csr_array, tails: Indices) -> Mask:
    """By edge, whether a path of two or three other edges joins its ends."""
    is_hub = np.diff(graph.indptr) > MOST_NEIGHBOURS
    at_hub = is_hub[tails] | is_hub[graph.indices]
    edges = sp.csr_array(((~at_hub).astype(np.int16), graph.indices, graph.indptr), graph.shape)
    if at_hub.any():
        edges = edges.copy()
        edges.eliminate_zeros()
    two_steps, degrees = edges @ edges, np.diff(edges.indptr)
    walks = ((two_steps + edges) @ edges)[tails, graph.indices]
    # Without a cycle, the only such walks add a step there and back to the edge itself.
    return np.asarray(at_hub | (walks >= degrees[tails] + degrees[graph.indices]))
