"""The interfaces between the layers: a planner turns a problem into a plan, made of options.

A *state* is whatever number a problem gives one situation, and its actions count from 0. An
*observation* is what the environment shows. A problem's codec translates between the two.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import gymnasium as gym


@runtime_checkable
class Option(Protocol):
    """A way of acting that lasts for some steps. Write these three methods to make your own.

    The options that users write or get from an agent take observations, and choose the
    environment's actions. Inside a plan, options take states and choose action numbers.
    """

    @property
    def name(self) -> str:
        """What traces and pictures call it."""

    def may_start(self, observation: Any, /) -> bool:
        """Whether it can be called here."""

    def choose(self, observation: Any, /) -> Any:
        """The action to take, or another option to call, which then runs until it stops."""

    def should_stop(self, observation: Any, /) -> bool:
        """Whether it returns to its caller on arriving here. It is asked after each step."""


class Translator(Protocol):
    """Between an environment's observations and actions, and a problem's numbers."""

    def state(self, observation: Any, /) -> Any:
        """The state of one observation."""
        states, _ = self.batch(observation)
        if len(states) != 1:
            raise ValueError(f"expected one observation, not a batch of {len(states)}")
        return states[0]

    def batch(self, observation: Any, /) -> tuple[list[Any], bool]:
        """The state of each observation, and whether there was a batch of them."""

    def action(self, number: int, /) -> Any:
        """The environment's action for an action number."""


class Problem(Protocol):
    """A Markov decision process whose dynamics are known."""

    @property
    def n_states(self) -> int: ...
    @property
    def n_actions(self) -> int: ...
    @property
    def gamma(self) -> float: ...
    @property
    def codec(self) -> Translator: ...

    def can_follow(self, state: Any, action: int, successor: Any, /) -> bool:
        """Whether an episode can go on in ``successor`` after this action."""

    def to_env(self) -> gym.Env[Any, Any]:
        """An environment that draws its steps from this problem."""


class Plan(Protocol):
    """A solved problem."""

    @property
    def problem(self) -> Problem: ...
    @property
    def root(self) -> Option:
        """The overall goal's option, over states. It never stops."""

    @property
    def options(self) -> Mapping[str, Option]:
        """The options below the root, by name, over observations."""

    @property
    def sweeps(self) -> int: ...
    @property
    def backups(self) -> float: ...
    @property
    def seconds(self) -> float: ...

    def value(self, state: Any, /) -> float:
        """The expected discounted return of running ``root`` from a state."""


@dataclass(frozen=True)
class Request:
    """What a user asks of a planner, beside the problem.

    Attributes:
        subgoals: By name. None stands for the problem's own.
        reuse: A plan for another goal in the same world, whose options are to be kept.
        callback: Is told of the planner's progress after each sweep.
        memory_limit: In GiB. None stands for 12, or three quarters of the machine's memory.
        progress: Whether long planning reports on standard error.
    """

    subgoals: Mapping[str, Any] | None = None
    reuse: Any = None
    callback: Callable[[Any], object] | None = None
    memory_limit: float | None = None
    progress: bool = True


class Planner(Protocol):
    """Solves a problem, or raises an error. ``agents/planners.py`` lists them by name."""

    def __call__(self, problem: Any, request: Request, /) -> Plan: ...
