"""Subgoals at the local maxima of betweenness (Şimşek and Barto, 2008).

A state's betweenness is the sum, over all pairs of other states, of the share of the shortest paths
from one to the other that cross it.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve_triangular

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.discovery.graph import Moves, local_maxima, numbered_alike, place
from oomi_gym.problems.table import TabularMDP

MOST_SUBGOALS = 16
FEWEST_SOURCES, MOST_SOURCES = 16, 256
MOST_VISITS = 2_000_000
"""Paths start from a fixed sample of states, so that the searches visit about this many at most."""


def betweenness(mdp: TabularMDP) -> dict[str, Subgoal]:
    """A subgoal for each of the highest local maxima. Their options may start anywhere."""
    moves = Moves.of(mdp)
    scores = centrality(moves.directed())
    peaks = np.flatnonzero(local_maxima(moves.undirected(), scores))
    highest = peaks[np.argsort(-scores[peaks].round(6), kind="stable")[:MOST_SUBGOALS]]
    return numbered_alike((f"crossing at {place(mdp, s)}", Subgoal([s])) for s in highest)


def centrality(graph: sp.csr_array) -> NDArray[np.float64]:
    """Each node's betweenness in a directed graph, counted over paths from the sampled sources."""
    n = graph.shape[0]
    count = int(np.clip(MOST_VISITS // n, FEWEST_SOURCES, MOST_SOURCES))
    sources = np.random.default_rng(0).permutation(n)[:count]
    lengths, (tails, heads) = graph.astype(np.float64), graph.nonzero()
    scores = np.zeros(n)
    for source in sources:
        distances = dijkstra(lengths, indices=source)
        order = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
        place = np.zeros(n, dtype=np.int32)
        place[order] = np.arange(len(order))
        on_path = (distances[tails] + 1 == distances[heads]) & np.isfinite(distances[heads])
        steps = np.ones(on_path.sum()), (place[tails[on_path]], place[heads[on_path]])
        scores[order[1:]] += _dependencies(sp.csc_array(steps, shape=(len(order),) * 2))[1:]
    return scores


def _dependencies(steps: sp.csc_array) -> NDArray[np.float64]:
    """Brandes's two passes over the steps of the shortest paths from node 0, as triangular solves.

    Returns:
        For each node, the share of the paths to other nodes that cross it, summed over those nodes.
    """
    n = steps.shape[0]
    paths = spsolve_triangular(-steps.T, np.eye(1, n)[0], lower=True, unit_diagonal=True)
    # Past 1e300 paths, as across a floor of a million cells, the ways into a node count alike.
    shares = steps.copy()
    shares.data = np.fmin(paths, 1e300)[shares.indices]
    shares.data /= np.repeat(shares.sum(axis=0), np.diff(shares.indptr))
    return np.asarray(spsolve_triangular(-shares, np.ones(n), lower=False, unit_diagonal=True) - 1)
