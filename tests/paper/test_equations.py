"""The twelve fixed points, against every deterministic option in dense homogeneous matrices."""

import itertools

import numpy as np
import pytest
from dense import random_table, table_of

from oomi_gym import paper
from oomi_gym.algebra import action_models, value_model

N = 3


def dense(model):
    """Homogeneous coordinates over 2N states, of which the last N are ended episodes."""
    matrix = np.eye(1 + 2 * N)
    matrix[1 : N + 1] = np.column_stack([model.reward, model.outcomes.toarray()])
    return matrix


def dense_option(base, policy, beta):
    """Solve M = E_π (β I + (1 − β) M)."""
    step = sum(policy[:, [i]] * dense(model)[1 : N + 1] for i, model in enumerate(base))
    going_on = step[:, 1 : N + 1] * (1 - beta)
    step[:, 1 : N + 1] *= beta
    return np.linalg.solve(np.eye(N) - going_on, step)


def problem(seed, over_options):
    rng = np.random.default_rng(seed)
    if seed % 2:
        mdp = random_table(rng, N, 2, 0.9)
    else:  # undiscounted, and every step may end the episode

        def outcomes():
            return [(p, rng.integers(N), rng.normal(), p < 0.2) for p in (0.1, 0.3, 0.6)]

        mdp = table_of([[outcomes(), outcomes()] for _ in range(N)], 1)
    base = action_models(mdp)
    if over_options:
        base = [paper.option_model(base, rng.dirichlet([1, 1], N), rng.random(N)) for _ in range(3)]
    return base, rng.dirichlet(np.ones(len(base)), N), rng.random(N), 3 * rng.normal(size=N)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("stopping", ["0", "β", "*"])
@pytest.mark.parametrize("choosing", ["π", "*"])
@pytest.mark.parametrize("over_options", [False, True], ids=["table 1", "table 2"])
def test_fixed_points(over_options, choosing, stopping, seed):
    base, policy, beta, worth = problem(seed, over_options)
    goal = None if stopping == "0" else value_model(worth, at_end=worth)
    given = {
        "policy": policy if choosing == "π" else None,
        "termination": {"0": 0, "β": beta, "*": None}[stopping],
    }
    model = paper.solve(base, goal, **given)

    pure = [np.eye(len(base))[list(p)] for p in itertools.product(range(len(base)), repeat=N)]
    betas = {"0": [np.zeros(N)], "β": [beta], "*": np.array(list(np.ndindex(*[2] * N)))}[stopping]
    policies = [policy] if choosing == "π" else pure
    options = np.array([dense_option(base, p, b) for p in policies for b in betas])
    prices = np.concatenate([[1], np.tile(worth, 2) * (stopping != "0")])
    rows = dense(model)[1 : N + 1]
    np.testing.assert_allclose(rows @ prices, (options @ prices).max(axis=0), atol=1e-9)
    if stopping != "0":
        assert np.abs(options - rows).max(axis=(1, 2)).min() < 1e-9  # it is one of them

    again = dense(paper.backup(model, base, goal, **given))[1 : N + 1]
    np.testing.assert_allclose(again @ prices, rows @ prices, atol=1e-9)
    if choosing == "π":
        np.testing.assert_allclose(again, rows, atol=1e-9)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_the_equations_reduce_to_one_another(seed):
    actions, policy, beta, _ = problem(seed, over_options=False)
    first_action = paper.option_model(actions, np.zeros(N, dtype=int), 1)
    np.testing.assert_allclose(dense(first_action), dense(actions[0]))

    for_ever = paper.option_model(actions, policy, 0)
    np.testing.assert_allclose(for_ever.reward, paper.policy_model(actions, policy).reward)

    best = paper.solve(actions, termination=0).reward
    with_options = [*actions, paper.option_model(actions, policy, beta)]
    np.testing.assert_allclose(paper.solve(with_options, termination=0).reward, best, atol=1e-12)
    below_all = value_model(np.full(N, -1000))
    np.testing.assert_allclose(paper.solve(with_options, below_all).reward, best, atol=1e-12)


@pytest.mark.parametrize("ends", [True, False])
def test_resting_for_ever_beats_paying(ends):
    actions = action_models(table_of([[[(1, 0, 0, False)], [(1, 0, -5, ends)]]], 1))
    assert paper.solve(actions, termination=0).reward[0] == 0


def test_an_option_stops_on_leaving_its_initiation_set():
    walk = action_models(table_of([[[(1, min(s + 1, 3), -1, False)]] for s in range(4)], 1))
    option = paper.option_model(walk, np.zeros(4, dtype=int), 0, initiation=[0, 1])
    assert list(option.can_start) == [True, True, False, False]
    assert option.homogeneous()[1].tolist() == [-2, 0, 0, 1, 0]
