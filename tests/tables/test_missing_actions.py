"""Actions that exist only in some states, and the shapes of rewards."""

import numpy as np
import pytest
import scipy.sparse as sp
from own_env import Own, corridor

from oomi_gym import OOMIAgent, Subgoal, TabularMDP
from oomi_gym.core.subgoals import resolved_subgoals


def problem(n=6, m=3, seed=0):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.ones(n), (m, n)) * (rng.random((m, n, n)) < 0.6) + 0.1 * np.eye(n)[::-1]
    exists = (rng.random((n, m)) < 0.5) | (np.arange(m) == rng.integers(m, size=(n, 1)))
    return P / P.sum(axis=2, keepdims=True), rng.normal(size=(m, n, n)), exists


def iterated(P, R):
    values = np.zeros(len(R))
    for _ in range(200):
        values = (R + 0.8 * (P @ values).T).max(axis=1)
    return values


def planned(P, R):
    return OOMIAgent(TabularMDP.from_arrays(P, R, 0.8), subgoals={}).plan().values


@pytest.mark.parametrize("junk", [0, np.nan, -1, 0.7])
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_row_of_a_missing_action_is_ignored(junk, sign):
    P, R, exists = problem()
    R = np.where(exists, sign * np.abs(R[:, :, 0].T), -np.inf)
    spoilt = np.where(exists.T[..., None], P, junk)
    assert np.array_equal(TabularMDP.from_arrays(spoilt, R, 0.8).available, exists)
    assert planned(spoilt, R) == pytest.approx(iterated(P, R), rel=1e-9)


@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist, sp.csr_array, sp.coo_matrix])
def test_rewards_by_transition_and_by_state(kind):
    P, R, exists = problem()
    expected = iterated(P, np.where(exists, (P * R).sum(axis=2).T, -np.inf))
    barred = np.where(exists.T[..., None], R, -np.inf)
    for matrices in P, [kind(p) for p in P * exists.T[..., None]]:
        assert planned(matrices, [kind(r) for r in barred]) == pytest.approx(expected, rel=1e-9)
    assert planned(P, kind(R[0, 0])) == pytest.approx(iterated(P, R[0, 0, :, None]), rel=1e-9)


def test_a_reward_on_an_impossible_move_does_not_count():
    P, R, _ = problem()
    assert np.array_equal(planned(P, np.where(P > 0, R, -np.inf)), planned(P, R))


def test_shapes_that_could_be_misread_are_refused_with_the_remedy():
    P, R, _ = problem()
    for matrices, rewards, remedy in [
        (P, R[0], r"\[R\] \* n_actions"),
        (P, R[:, :, 0], r"R\.T"),
        (P, R.transpose(1, 0, 2), "R.transpose"),
        (P.transpose(1, 0, 2), R, "P.transpose"),
        (P, R[:2], "P's shape"),
        (P, np.full((6, 3), -np.inf), "state 0 has no action"),
        (P, np.where(np.eye(6)[::-1], -np.inf, R), "all its outcomes"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            TabularMDP.from_arrays(matrices, rewards, 0.8)


def test_a_terminal_state_may_lack_actions():
    stay, onward = np.eye(2), [[0, 1], [0, 1]]
    mdp = TabularMDP.from_arrays([stay, onward], [[-np.inf, -3], [0, -np.inf]], 1)
    assert list(mdp.start) == [1, 0]
    env = mdp.to_env()
    assert list(env.reset()[1]["action_mask"]) == list(env.action_masks()) == [0, 1]
    assert env.step(0)[:3] == (0, -3, False)
    assert env.step(1)[:3] == (1, -3, True)
    assert TabularMDP.from_env(env).fingerprint == mdp.fingerprint


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "first", [{1: None}, {0: [], 1: None}, {0: [(1, 0, -np.inf, False)], 1: None}]
)
@pytest.mark.parametrize("last", [{}, [], [[], []], None])
def test_p_may_leave_out_actions_and_terminal_states(first, last):
    P = corridor()
    P[0], P[4] = first | {1: P[0][1]}, last
    if last is None:
        del P[4]
    mdp = TabularMDP.from_env(Own(P, 5, 2), 1)
    assert np.argwhere(~mdp.available).tolist() == [[0, 0]]
    assert list(OOMIAgent(mdp).plan().values) == [-4, -3, -2, -1, 0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({}, "leads to state 2, which has no action"),
        ([[(1, 3, -1, False)]], "state 2: P lists 1 actions"),
        ({"left": [(1, 3, -1, False)]}, "state 2: P has an entry for action 'left'"),
    ],
)
def test_unclear_gaps_in_p_are_refused(row, cause):
    with pytest.raises(ValueError, match=cause):
        TabularMDP.from_env(Own(corridor() | {2: row}, 5, 2))


def test_a_missing_action_differs_from_one_that_stays_put():
    P = [np.eye(2), 1 - np.eye(2)]
    missing, idle = (TabularMDP.from_arrays(P, [[r, -1], [-1, -1]], 0.5) for r in (-np.inf, -1))
    assert np.array_equal(missing.rewards, idle.rewards)
    assert missing.fingerprint != idle.fingerprint
    with pytest.raises(ValueError, match="action 0 in state 0, where it does not exist"):
        resolved_subgoals({"fixed": Subgoal([1], policy=[0, 0])}, missing)
