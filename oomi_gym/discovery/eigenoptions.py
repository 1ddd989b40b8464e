"""Subgoals from the graph's Laplacian (Machado, Bellemare and Bowling, 2017).

The eigenvectors with the smallest eigenvalues are the smoothest functions on the graph of moves. An
eigenoption climbs one of them, or its negative, and stops where it can climb no further. Here those
places, the local maxima, are the subgoal, and the planner finds the way to them.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.discovery.graph import Moves, local_maxima
from oomi_gym.problems.table import TabularMDP

EIGENVECTORS = 8
LARGEST_DENSE = 300
MOST_RESTARTS = 40


def eigenoptions(mdp: TabularMDP) -> dict[str, Subgoal]:
    """Up to two subgoals for each eigenvector. Their options may start anywhere."""
    graph = Moves.of(mdp).undirected()
    _, component = connected_components(graph, directed=False)
    order = np.argsort(component, kind="stable")
    vectors = np.zeros((mdp.n_states, EIGENVECTORS))
    for states in np.split(order, np.cumsum(np.bincount(component))[:-1]):
        if len(states) > 2:  # each connected part has eigenvectors of its own
            found = smoothest(graph[states][:, states])
            vectors[states, : found.shape[1]] = found
    subgoals: dict[bytes, tuple[str, Subgoal]] = {}
    for number, vector in enumerate(vectors.T, 1):
        for name, sign in ("maxima", 1), ("minima", -1):
            if (peaks := local_maxima(graph, sign * vector)).any():
                entry = f"{name} of eigenvector {number}", Subgoal(peaks)
                subgoals.setdefault(peaks.tobytes(), entry)
    return dict(subgoals.values())


def smoothest(graph: sp.csr_array) -> NDArray[np.float64]:
    """As columns, the first solutions of L v = λ D v after the constant one.

    L is the Laplacian of a connected graph, and D has its degrees on the diagonal.
    """
    n = graph.shape[0]
    normalised, roots = laplacian(graph.astype(np.float64), normed=True, return_diag=True)
    start = np.random.default_rng(0).random(n)
    if n <= LARGEST_DENSE:
        values, vectors = np.linalg.eigh(normalised.toarray())
    else:
        matrix, wanted = sp.csc_array(normalised), {"k": EIGENVECTORS + 1, "v0": start}
        try:
            values, vectors = eigsh(matrix, which="SA", tol=1e-4, maxiter=MOST_RESTARTS, **wanted)
        except ArpackNoConvergence:
            values, vectors = eigsh(matrix, sigma=-1e-12, **wanted)
    vectors = vectors[:, np.argsort(values)[1 : EIGENVECTORS + 1]]
    return np.asarray(vectors * np.where(start @ vectors < 0, -1, 1) / roots[:, None])
