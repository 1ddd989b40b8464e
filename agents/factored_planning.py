"""The factored learner's two uses of the table-free planner: to act, and to reach far tests."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from oomi_gym.agents.factored_model import Model
from oomi_gym.agents.factored_problems import Estimate, Outcomes, WayToTests, name_of
from oomi_gym.agents.factored_search import END, Route
from oomi_gym.agents.spaces import Key
from oomi_gym.core.protocols import Option, Request
from oomi_gym.errors import ConvergenceError, TooLargeError
from oomi_gym.execution.executor import advance
from oomi_gym.planning import factored
from oomi_gym.problems.factored import FactoredMDP

NEARLY_ONE = 1 - 1e-6
"""Stands in for γ = 1 while the model, unlike the world, has no finite values."""

LEAST_CALLS, CALLS_PER_RECORD = 100_000, 10
"""A plan is given up after this many calls of ``transitions``, and more as more is known."""

LONGEST_ROUTE = 4000

Transitions = Callable[[Mapping[str, int], int], Outcomes]


class Solved:
    """A plan for a problem whose variables are those of the model, in another order.

    Attributes:
        calls: How often the planner has called ``transitions``.
        plan: None if the problem has no finite values, or took too many calls.
    """

    def __init__(
        self,
        model: Model,
        transitions: Transitions,
        shape: tuple[Sequence[int], int, float],
        start: int,
    ) -> None:
        order, n_actions, gamma = shape
        self._order, self.calls, self.is_too_large = list(order), 0, False
        most: float = LEAST_CALLS + CALLS_PER_RECORD * model.n_records

        def counted(state: Mapping[str, int], action: int) -> Outcomes:
            self.calls += 1
            if self.calls > most:
                raise TooLargeError("the model has too few useful levels")
            return transitions(state, action)

        key = model.bits.key(start)
        problem = FactoredMDP(
            variables={name_of(i): model.bits.sizes[i] for i in order},
            n_actions=n_actions,
            transitions=counted,
            start={name_of(i): key[i] for i in order},
            gamma=gamma,
        )
        self.plan: Any = None
        self.is_finite = False
        with suppress(ValueError, ConvergenceError), warnings.catch_warnings(action="ignore"):
            self.plan = factored.plan(problem, Request(progress=False))
            self.is_finite = self.plan.value(self.state(key)) > -np.inf
        self.is_too_large, most = self.calls > most, float("inf")

    def observation(self, key: Key) -> Any:
        """The problem's observation for these values of the model's variables."""
        return np.array([key[i] for i in self._order])

    def state(self, key: Key) -> Any:
        """The problem's state for the same."""
        return self.plan.problem.codec.state(self.observation(key))


class Guide:
    """Plans for the world as the model has it, and again only if the model predicts otherwise."""

    def __init__(self, model: Model, gamma: float) -> None:
        self._model, self._gamma = model, gamma
        self._posed: Any = None
        self._solved: Any = None

    def solved(self) -> Solved:
        """The plan for all that the model has seen."""
        model = self._model
        estimate, start = Estimate.of(model), next(iter(model.starts), model.bits.first_state)
        posed = estimate, list(model.beliefs.order), start
        if posed != self._posed:
            solved = self._solve(estimate, start)
            self._posed, self._solved = posed, solved
            if solved.is_too_large:
                self._posed, self._solved = None, self._solve(_within_visited(model, estimate), start)
        return self._solved

    def policy(self) -> Callable[[int], int]:
        """The greedy action in each state, by the plan as it is now."""
        solved, bits = self.solved(), self._model.bits
        return lambda state: advance(solved.plan.root, [], solved.state(bits.key(state)))[0]

    def _solve(self, transitions: Transitions, start: int) -> Solved:
        model = self._model
        for gamma in dict.fromkeys([self._gamma, min(self._gamma, NEARLY_ONE)]):
            solved = Solved(model, transitions, (model.beliefs.order, len(model.trees), gamma), start)
            if solved.is_finite or solved.is_too_large:
                break
        return solved


def _within_visited(model: Model, estimate: Estimate) -> Transitions:
    """The estimate, but that an outcome which would leave the visited states stays put."""
    visited, bits = frozenset(model.arrivals.records), model.bits
    names = [name_of(i) for i in range(len(bits.sizes))]

    def transitions(state: Mapping[str, int], action: int) -> Outcomes:
        values = {name: state[name] for name in names}
        return [
            (chance, changes, reward, ended)
            if ended or bits.state(tuple((values | changes).values())) in visited
            else (chance, {}, estimate.lowest_reward, False)
            for chance, changes, reward, ended in estimate(state, action)
        ]

    return transitions


class TestPlanner:
    """Finds the way to tests that are too far for a search.

    Attributes:
        cost: The states that a search could expand for the work of the last route.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.cost = model, 0

    def route(self, origin: int) -> Route | None:
        """The way, or its first part, to the nearest test under the fastest variable with any."""
        model, untested, calls = self._model, 0, 0
        for tree in [*model.trees, model.arrivals]:
            for leaf in tree.root.leaves():
                if tree is not model.arrivals or (0, True) in leaf.outcomes:
                    untested |= leaf.untested & ~leaf.asked & model.values_seen
        order = model.beliefs.order
        # Any of these plans also leads to the values that have no leaf, so one is always made.
        for variable in [i for i in order if untested & model.bits.masks[i]] or order[:1]:
            way = WayToTests(model, variable)
            first = [variable, *(i for i in order if i != variable)]
            solved = Solved(model, way, (first, way.n_actions, 1.0), origin)
            calls += solved.calls
            self.cost = calls // len(model.trees)
            if solved.is_finite:
                return self._traced(way, solved, origin)
        return None

    def _traced(self, way: WayToTests, solved: Solved, origin: int) -> Route:
        bits, route = self._model.bits, {}
        values = {name_of(i): value for i, value in enumerate(bits.key(origin))}
        stack: list[Option] = []
        state, key = origin, tuple(values.values())
        for _ in range(LONGEST_ROUTE):
            action, _ = advance(solved.plan.root, stack, solved.state(key))
            [(_, changes, _, ended)] = way(values, action)
            if not changes:
                break
            route[state] = action // way.width
            values |= changes
            state = bits.state(key := tuple(values.values()))
            if ended:
                break
        return route | {state: END}
