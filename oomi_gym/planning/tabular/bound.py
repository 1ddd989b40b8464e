"""A proof of how far values can be from V*, which reads the table and trusts nothing else.

Write δ(s, a) for the Bellman residual: the action's expected reward plus the discounted value of
where it leads, less the value of s. Take any weights W ≥ 0, and let an action's *drop* be W(s) less
the expected discounted W after it.

- If δ ≤ ε · drop for every action, then no action improves on V + εW, and so V* ≤ V + εW.
- If −δ ≤ ε · drop for the actions of one policy, and their drops are positive, then that policy
  earns at least V − εW, and so does V*.

Under discounting W = 1 will do. Without it, W is a number of steps. Poor weights can only make the
bound weaker. Every residual is widened by the most that rounding can have moved it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oomi_gym.problems.table import TabularMDP

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
STATES_AT_ONCE = 50_000


class Residuals(NamedTuple):
    """By state and action, for some states: δ, its rounding error, and the least the drop is."""

    states: slice
    residual: Floats
    rounding: Floats
    drop: Floats


def error_bound(
    mdp: TabularMDP, values: Floats, policy: NDArray[np.int32], duration: Floats
) -> float:
    """The most that ``values`` can differ from V*, as a share of the largest of them in size."""
    if not np.isfinite(values).all():
        return np.inf
    weights = np.ones(mdp.n_states) if mdp.gamma < 1 else duration
    exists = (
        np.ones((mdp.n_states, mdp.n_actions), bool) if mdp.available is None else mdp.available
    )
    taken = policy[:, None] == np.arange(mdp.n_actions)
    error = max(
        _distance(mdp, values, weights, exists, 1), _distance(mdp, values, weights, taken, -1)
    )
    return error / float(np.abs(values).max()) if error and values.any() else error and np.inf


def _distance(mdp: TabularMDP, values: Floats, weights: Floats, actions: Mask, sign: int) -> float:
    """The least εW such that sign · δ ≤ ε · drop for these actions, or inf if there is none."""
    least, most = 0.0, np.inf
    for part in _residuals(mdp, values, weights):
        chosen = actions[part.states]
        excess, drop = (sign * part.residual + part.rounding)[chosen], part.drop[chosen]
        falls = drop > 0
        if not (excess[~falls] < 0).all() or np.isnan(excess).any():
            return np.inf
        with np.errstate(divide="ignore", over="ignore"):
            least = max(least, (excess[falls] / drop[falls]).max(initial=0.0))
            most = min(most, np.abs(excess[~falls] / drop[~falls]).min(initial=np.inf))
    return float(least * weights.max()) if least < most else np.inf


def _residuals(mdp: TabularMDP, values: Floats, weights: Floats) -> Iterator[Residuals]:
    n_actions = mdp.n_actions
    for lo in range(0, mdp.n_states, STATES_AT_ONCE):
        states = slice(lo, lo + STATES_AT_ONCE)
        indptr = mdp.indptr[lo * n_actions : states.stop * n_actions + 1]
        span, rows = slice(indptr[0], indptr[-1]), indptr[:-1] - indptr[0]
        successors, rewards = mdp.successors[span], mdp.rewards[span]
        onward = mdp.gamma * ~mdp.ends[span]
        after, weight_after = onward * values[successors], onward * weights[successors]
        value, weight = values[states, None], weights[states, None]
        share = EPSILON * (4 + np.diff(indptr).reshape(-1, n_actions))
        with np.errstate(over="ignore", invalid="ignore"):
            backed_up, size, weight_after = (
                np.add.reduceat(mdp.probabilities[span] * term, rows).reshape(-1, n_actions)
                for term in (rewards + after, np.abs(rewards) / 4 + np.abs(after) / 4, weight_after)
            )
            rounding = 4 * share * (size + np.abs(value) / 4)
            drop = weight - weight_after - share * (weight + weight_after)
            residual = backed_up - value
        yield Residuals(states, residual, rounding, drop)
