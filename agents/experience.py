"""What a learner has seen: counts of outcomes, and the table that they estimate."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from oomi_gym.agents.q_learning import table_key
from oomi_gym.problems.table import TabularMDP

NONE = -1
ELSEWHERE = 0
"""The state that stands for every observation not met so far. No step leads to it."""

OUTCOME = np.dtype(
    [
        ("pair", np.int64),  # state * n_actions + action
        ("successor", np.int64),
        ("ends", np.bool_),
        ("count", np.int64),
        ("reward", np.float64),  # the mean
        ("previous", np.int64),  # the pair's outcome before this one, or NONE
    ],
    align=True,
)


@dataclass(frozen=True)
class SeenCodec:
    """Translates observations to the states that a learner has numbered."""

    space: gym.Space[Any]
    states: Mapping[Hashable, int]
    first_action: int

    def state(self, observation: Any) -> int:
        return self.states.get(table_key(observation), ELSEWHERE)

    def batch(self, observation: Any) -> tuple[list[int], bool]:
        space, given = self.space, np.asarray(observation)
        shape = (len(space),) if isinstance(space, gym.spaces.Tuple) else space.shape
        if given.shape != shape and given.shape[1:] != shape:
            raise ValueError(f"expected an observation of shape {shape}, not {given.shape}")
        batched = given.shape != shape
        return [self.state(one) for one in (given if batched else [given])], batched

    def action(self, number: int) -> int:
        return self.first_action + int(number)


class Experience:
    """States are numbered as they are met, so memory follows the steps and not the space.

    The arrays have room to spare at their ends.

    Attributes:
        states: The number of each observation.
        tries: By state and action.
        latest: By state and action, the newest of its outcomes, or NONE.
    """

    def __init__(self, n_actions: int) -> None:
        self.n_actions = n_actions
        self.states: dict[Hashable, int] = {}
        self.tries = np.zeros((16, n_actions), dtype=np.int64)
        self.latest = np.full((16, n_actions), NONE, dtype=np.int64)
        self.outcomes = np.zeros(16, dtype=OUTCOME)
        self.n_steps = 0
        self._places: dict[tuple[int, int, bool], int] = {}

    @property
    def n_states(self) -> int:
        return len(self.states) + 1

    def meet(self, observation: Hashable) -> int:
        """The observation's state, which may be a new one."""
        state = self.states.setdefault(observation, self.n_states)
        if state == len(self.tries):
            self.tries, self.latest = doubled(self.tries, 0), doubled(self.latest, NONE)
        return state

    def record(self, state: int, action: int, reward: float, successor: int, ends: bool) -> None:
        pair, n_outcomes = state * self.n_actions + action, len(self._places)
        place = self._places.setdefault((pair, successor, ends), n_outcomes)
        if place == n_outcomes:
            if place == len(self.outcomes):
                self.outcomes = doubled(self.outcomes, 0)
            self.outcomes[place] = pair, successor, ends, 0, 0.0, self.latest[state, action]
            self.latest[state, action] = place
        outcome = self.outcomes[place]
        outcome["count"] += 1
        outcome["reward"] += (reward - outcome["reward"]) / outcome["count"]
        self.tries[state, action] += 1
        self.n_steps += 1

    def table(self, gamma: float) -> TabularMDP:
        """The likeliest table. An untried action stays put at the worst cost seen.

        So no plan counts on an untried action, and trying them is left to exploration.
        """
        seen, tries = self.outcomes[: len(self._places)], self.tries[: self.n_states].ravel()
        untried = np.zeros(np.count_nonzero(tries == 0), dtype=OUTCOME)
        untried["pair"] = np.flatnonzero(tries == 0)
        untried["successor"] = untried["pair"] // self.n_actions
        untried["count"], untried["reward"] = 1, seen["reward"].min(initial=0.0)
        rows = np.concatenate([seen, untried])
        return TabularMDP.from_transitions(
            self.n_states,
            self.n_actions,
            *np.divmod(rows["pair"], self.n_actions),
            rows["count"] / np.maximum(tries, 1)[rows["pair"]],
            rows["successor"],
            rows["reward"],
            rows["ends"],
            gamma,
        )


def doubled(array: NDArray, fill: int) -> NDArray:
    """The array, followed by as many rows of ``fill``."""
    return np.concatenate([array, np.full_like(array, fill)])
