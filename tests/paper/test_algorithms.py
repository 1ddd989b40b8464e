import gymnasium as gym
import numpy as np
import pytest
from dense import random_table, table_of, value_iteration

from oomi_gym import OOMIAgent, Subgoal, TabularMDP, paper
from oomi_gym.algebra import action_models, identity_model, value_model
from oomi_gym.errors import ConvergenceError, TooLargeError
from oomi_gym.paper import iteration, table3

FREE = [name for name in paper.ALGORITHMS if name != "oomi-pi"]


def table(name, **arguments):
    return TabularMDP.from_env(gym.make(name, **arguments))


@pytest.mark.parametrize("method", FREE)
@pytest.mark.parametrize("name", ["TowerOfHanoiStochastic-v0", "NineRoomsStochastic-v0"])
def test_every_algorithm_finds_the_values_and_the_planners_options(method, name):
    mdp, sweeps = table(name), []
    run = paper.ALGORITHMS[method](mdp, callback=sweeps.append)
    np.testing.assert_allclose(run.values, value_iteration(mdp), rtol=1e-8, atol=1e-8)
    assert [sweep.number for sweep in sweeps] == list(range(1, run.sweeps + 1))
    assert run.backups == sweeps[-1].backups
    options = OOMIAgent(mdp).plan().options
    for key, model in run.models.items():
        runs, theirs, holds = (
            options[key].can_start,
            options[key].model,
            options[key].subgoal.states,
        )
        reached = [(m.transition @ holds)[runs] for m in (model, theirs)]
        np.testing.assert_allclose(*reached, rtol=1e-7)
        if mdp.gamma == 1:
            np.testing.assert_allclose(model.reward[runs], theirs.reward[runs], rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", ["aopmi", "oomi-sync", "oomi-pi", "policy-iteration"])
def test_given_policies_and_terminations_reach_their_fixed_points(method, seed):
    rng = np.random.default_rng(seed)
    mdp = random_table(rng, 6, 2, 0.8)
    worth, policy = 3 * rng.normal(size=6), rng.dirichlet([1, 1], 6)
    beta = rng.random(6) if seed % 2 else rng.integers(2, size=6)
    kinds = {"free": {}, "β": {"termination": beta}, "π": {"policy": policy}}
    run = paper.ALGORITHMS[method](mdp, {k: Subgoal(values=worth, **v) for k, v in kinds.items()})
    goal = value_model(worth, at_end=worth)
    for kind, given in kinds.items():
        exact = paper.solve(action_models(mdp), goal, **given)
        np.testing.assert_allclose(
            (run.models[kind] @ goal).reward, (exact @ goal).reward, atol=1e-8
        )
    np.testing.assert_allclose(run.values, value_iteration(mdp), atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("method", ["apmi", "oomi-sync", "policy-iteration"])
def test_undiscounted_tables_with_traps_and_rests(method, seed):
    rng = np.random.default_rng(seed)
    mdp = random_table(rng, 5, 2, 1, branches=2, rewards=(-2, -1, 0), end=0.08)
    exact = OOMIAgent(mdp, subgoals={}).plan().values
    np.testing.assert_allclose(paper.ALGORITHMS[method](mdp, {}).values, exact, atol=1e-7)


def test_errors_in_options_are_not_gained_for_ever(monkeypatch):
    monkeypatch.setattr(iteration, "MOST_SWEEPS", 2000)
    rng = np.random.default_rng(90)  # an option returns to its start, with a reward of 0 ± 1e-13
    mdp = random_table(rng, 5, 2, 1, branches=2)
    run = paper.aopmi(mdp, {"back": [int(rng.integers(5))]})
    np.testing.assert_allclose(run.values, OOMIAgent(mdp).plan().values, atol=1e-9)


@pytest.mark.parametrize("method", FREE)
def test_without_all_actions_the_answer_is_hierarchically_optimal(method):
    mdp = table("NineRooms-v0", level=1)
    _, east, south, _ = action_models(mdp)
    base = [east @ east, south @ south @ south]
    run = paper.ALGORITHMS[method](mdp, {}, base=base)
    np.testing.assert_allclose(run.values, paper.solve(base, termination=0).reward)
    assert run.values[1] == pytest.approx(0.9**3)  # V* is 0.9**2


@pytest.mark.parametrize("method", FREE)
def test_the_lower_bound_holds_for_a_poor_base_set(method):
    slow, quick = [(0.01, 0, -1, True), (0.99, 0, -1, False)], [(1, 0, -1, True)]
    mdp = table_of([[slow, quick]], 1)
    run = paper.ALGORITHMS[method](mdp, {}, base=action_models(mdp)[:1])
    assert run.values[0] == pytest.approx(-100)


@pytest.mark.parametrize(
    ("name", "arguments"), [("TowerOfHanoi-v0", {"discs": 4}), ("NineRooms-v0", {})]
)
def test_the_compiled_sweeps_are_equation_22(name, arguments):
    """Sweep for sweep, wherever a goal has been reached."""
    mdp = table(name, **arguments)
    subgoals = {key: goal.states for key, goal in mdp.subgoals.items()}
    sweeps = []
    OOMIAgent(mdp, subgoals=subgoals).plan(callback=sweeps.append)
    far = value_model(np.full(mdp.n_states, -np.inf if mdp.gamma == 1 else 0))
    goals = [paper.subgoal_model(mdp, states) for states in subgoals.values()]
    models = [identity_model(mdp.n_states, startable=False)] * (len(goals) + 1)
    for sweep in sweeps:
        heads = [*action_models(mdp), *models]
        models = [paper.backup(m, heads, g) for m, g in zip(models, [*goals, far], strict=True)]
        for g, (key, holds) in enumerate(subgoals.items()):
            reached = (models[g].transition @ holds > 0) & ~holds
            models[g] = models[g].within(reached)
            assert np.array_equal(sweep.models[key].can_start, reached)
            np.testing.assert_allclose(
                *((m @ goals[g]).reward for m in (sweep.models[key], models[g]))
            )
        values = (models[-1] @ far).reward
        np.testing.assert_allclose(sweep.values, values)
        models[-1] = models[-1].within(values > far.reward)


def stock(forbidden, gamma):
    """Action a keeps a of the s crates and sells the rest, which is forbidden if a > s."""
    rng = np.random.default_rng(0)
    P, R = np.zeros((3, 7, 7)), np.full((7, 3), forbidden)
    for keep in range(3):
        P[keep, :6, keep : keep + 4] = 0.8 * rng.dirichlet(np.ones(4))
        R[keep:6, keep] = np.sqrt(np.arange(6 - keep)) - 3 + 2 * keep
    P[:, :6, 6], P[:, 6, 6], R[6] = 0.2, 1, 0  # the season ends
    values = np.zeros(7)
    for _ in range(300):
        values = (R + gamma * (P @ values).T).max(axis=1)
    return TabularMDP.from_arrays(P, R, gamma), values


@pytest.mark.parametrize("gamma", [0.9, 1])
@pytest.mark.parametrize("forbidden", [-np.inf, -1e12, np.finfo(float).min])
@pytest.mark.parametrize("method", FREE)
def test_missing_actions_and_huge_penalties(method, forbidden, gamma):
    mdp, values = stock(forbidden, gamma)
    run = paper.ALGORITHMS[method](mdp, {"full": [5]} if method != "oomi-beta" else {})
    np.testing.assert_allclose(run.values, values, rtol=1e-8, atol=1e-8)
    for policy in run.policy, *(run.policies.values() if np.isinf(forbidden) else ()):
        assert (policy[:6] <= np.arange(6)).all()


@pytest.mark.parametrize("gamma", [0.9, 1])
@pytest.mark.parametrize("method", FREE)
def test_a_trap_near_the_float_limit_leaves_other_states_right(method, gamma):
    worst = np.finfo(float).min / 3
    trap = [[(0.5, 0, worst, False), (0.5, 0, worst, True)]] * 2
    safe = [[(1, 0, 0, False)], [(0.5, 1, -1, False), (0.5, 1, -1, True)]]
    run = paper.ALGORITHMS[method](table_of([trap, safe], gamma), {})
    assert run.values[1] == pytest.approx(-1 / (1 - gamma / 2), rel=1e-8)
    assert run.values[0] <= worst


def test_a_missing_action_cannot_start():
    mdp, _ = stock(-np.inf, 0.9)
    actions = action_models(mdp)
    assert actions[2].can_start.tolist() == [False] * 2 + [True] * 5
    with pytest.raises(ValueError, match="state 0, where it cannot start"):
        paper.policy_model(actions, np.full(7, 2))
    with pytest.raises(ValueError, match="does not exist"):
        paper.oomi_pi(mdp, {"full": Subgoal([5], policy=np.full(7, 2))})


def test_limits(monkeypatch):
    with pytest.raises(TooLargeError, match="memory limit"):
        paper.oomi(table("TowerOfHanoi-v0", discs=8), memory_limit=0.001)
    with pytest.raises(TooLargeError, match="filled in"):
        paper.oomi(table("TowerOfHanoiStochastic-v0", discs=5), memory_limit=0.002)
    with pytest.raises(ValueError, match="no subgoal has one"):
        paper.oomi_pi(table("NineRooms-v0"))
    monkeypatch.setattr(iteration, "MOST_SWEEPS", 3)
    with pytest.raises(ConvergenceError):
        paper.apmi(table("NineRooms-v0"))


@pytest.mark.parametrize(
    ("problem", "stochastic", "size", "apmi", "oomi"),
    [
        *(("hanoi", False, discs, 2**discs, discs + 1) for discs in range(1, 7)),
        *(("hanoi", True, discs, None, n) for discs, n in enumerate([5, 8, 14, 22], 1)),
        ("rooms", False, 2, 22, 10),
        ("rooms", False, 3, 70, 14),
        ("rooms", True, 2, None, 22),
        ("rooms", True, 3, None, 24),
    ],
)
def test_table_3(problem, stochastic, size, apmi, oomi):
    sweeps = {entry.method: entry.iterations for entry in table3.row(problem, stochastic, size)}
    assert sweeps["oomi"] <= (1.25 * oomi if stochastic else oomi + 1)
    assert sweeps["oomi"] <= sweeps["aopmi"]
    if not stochastic:
        assert abs(sweeps["apmi"] - apmi) <= 1
