"""Tables from a transition matrix for each action, and a matrix of rewards."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from oomi_gym.core.checks import real_numbers
from oomi_gym.problems.transitions import Fields, read_transitions


def read_arrays(P: Any, R: Any, gamma: float, start: Any) -> Fields:
    """See ``TabularMDP.from_arrays``."""
    matrices = _matrices(P)
    n_states, n_actions = matrices[0].shape[0], len(matrices)
    if not sparse.issparse(R):
        R = real_numbers(R, "R")
    if R.shape != (n_states, n_actions):
        raise ValueError(
            f"R must have shape (states, actions) = ({n_states}, {n_actions}), not {R.shape}"
        )
    by_row = real_numbers(R.toarray(), "R") if sparse.issparse(R) else R  # one number a table row

    states = np.concatenate([matrix.row for matrix in matrices])
    successors = np.concatenate([matrix.col for matrix in matrices])
    probabilities = np.concatenate([matrix.data for matrix in matrices])
    actions = np.repeat(np.arange(n_actions), [matrix.nnz for matrix in matrices])
    terminal = (by_row == 0).all(axis=1)
    terminal[states[(successors != states) & (probabilities != 0)]] = False
    rewards, ends = by_row[states, actions], terminal[successors]
    columns = states, actions, probabilities, successors, rewards, ends
    return read_transitions(n_states, n_actions, columns, gamma, start)


def _matrices(P: Any) -> list[Any]:
    """Each action's matrix as coordinates in row order, with repeated entries summed."""
    wanted = "P must hold one square matrix for each action, as P[a][s, s']"
    if sparse.issparse(P) or isinstance(P, np.ndarray):
        if P.ndim != 3 and P.dtype != object:
            raise ValueError(f"{wanted}, but has shape {P.shape}")
        n_actions = P.shape[0]
    elif isinstance(P, list | tuple) or (isinstance(P, Mapping) and set(P) == set(range(len(P)))):
        n_actions = len(P)
    else:
        raise TypeError(f"{wanted}, not {P!r:.60}")
    matrices: list[Any] = []
    for action in range(n_actions):
        given = P[action]
        if not sparse.issparse(given):
            given = real_numbers(given, f"P[{action}]")
        side = given.shape[0] if given.ndim else 0
        if given.shape != (side, side) or (matrices and given.shape != matrices[0].shape):
            others = f" and P[0] has shape {matrices[0].shape}" if matrices else ""
            raise ValueError(f"{wanted}, but P[{action}] has shape {given.shape}{others}")
        matrix = sparse.coo_array(given, copy=True)
        matrix.sum_duplicates()
        matrices.append(matrix)
    if not matrices or not matrices[0].shape[0]:
        raise ValueError(f"{wanted}, but is empty")
    return matrices
