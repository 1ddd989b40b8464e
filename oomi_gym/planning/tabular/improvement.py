"""Policy iteration for one option: evaluate it exactly, improve it, and repeat."""

from collections.abc import Iterator

import numpy as np
from numba import njit

from oomi_gym.errors import ConvergenceError
from oomi_gym.numerics.elimination import Floats, Ints, Spans
from oomi_gym.numerics.memory import Budget
from oomi_gym.planning.tabular.chain import Chain, Objective
from oomi_gym.planning.tabular.graph import STOP, Graph, Mask, Policy
from oomi_gym.planning.tabular.rows import TIE

MOST_ROUNDS = 2000
UNDERFLOW = 1e-305
"""Values below this have lost digits, and all count as equal."""


class Search:
    """A policy with its termination, and the choices that are still open to it.

    Each objective narrows the choices to those that are best for it, so that later objectives
    break the ties of earlier ones.

    Attributes:
        usable: The open actions, by state and action.
        may_stop: Where stopping is open.
        policy: At γ = 1 it always stops or ends with certainty.
    """

    def __init__(
        self, graph: Graph, usable: Mask, may_stop: Mask, policy: Policy, budget: Budget
    ) -> None:
        self.graph, self.budget = graph, budget
        self.usable, self.may_stop, self.policy = usable, may_stop, policy
        self.has_choices = True
        self.backups = 0
        self._chain: Chain | None = None
        self._mixed = False

    @property
    def chain(self) -> Chain:
        if self._chain is None:
            self._chain = self.chain_of(self.policy, self.graph.mdp.gamma)
            self._mixed = self._chain.mixed
        return self._chain

    def chain_of(self, policy: Policy, gamma: float) -> Chain:
        self.budget.check_cancelled()
        return Chain(self.graph, policy, gamma, self.budget, self._mixed)

    def maximise(self, objective: Objective) -> Iterator[None]:
        """Reach the best policy among the open choices, yielding after each round that gains."""
        if not self.has_choices:
            return
        for _ in range(MOST_ROUNDS):
            values, sizes = self.chain.evaluate(objective)
            policy = self.policy.copy()
            choices = self.usable, self.may_stop, policy, values.copy(), sizes.copy()
            self.backups += _improve(
                *self.graph.table, *objective, *choices, *self.graph.entrances[:2]
            )
            if objective.gamma == 1 and not np.array_equal(policy, self.policy):
                policy = self.without_traps(policy, self.graph.trapped(policy))
            if np.array_equal(policy, self.policy):
                self.narrow(objective, values, sizes)
                return
            self.policy, self._chain = policy, None
            yield
        raise ConvergenceError(f"policy iteration was still changing after {MOST_ROUNDS} rounds")

    def without_traps(self, policy: Policy, trapped: Mask) -> Policy:
        """A loop can look better only by rounding, as loops that gain were refused. Undo it."""
        return np.where(trapped, self.policy, policy)

    def narrow(self, objective: Objective, values: Floats, sizes: Floats) -> None:
        """Close the choices that do not tie with the policy on an objective with these values."""
        choices = self.usable, self.may_stop, self.policy, values, sizes
        self.has_choices = _narrow(*self.graph.table, *objective, *choices)


@njit(cache=True, nogil=True, inline="always")
def _action_value(
    indptr: Spans,
    successors: Ints,
    probabilities: Floats,
    rewards: Floats,
    ends: Mask,
    weight: float,
    per_step: float,
    payoff: Floats,
    gamma: float,
    values: Floats,
    sizes: Floats,
    row: int,
) -> tuple[float, float]:
    value = size = 0.0
    for k in range(indptr[row], indptr[row + 1]):
        t, now = successors[k], weight * rewards[k] + per_step
        value += probabilities[k] * (now + gamma * (payoff[t] if ends[k] else values[t]))
        size += probabilities[k] * (abs(now) + gamma * (abs(payoff[t]) if ends[k] else sizes[t]))
    return value, size


@njit(cache=True, nogil=True)
def _improve(
    indptr: Spans,
    successors: Ints,
    probabilities: Floats,
    rewards: Floats,
    ends: Mask,
    weight: float,
    per_step: float,
    payoff: Floats,
    gamma: float,
    usable: Mask,
    may_stop: Mask,
    policy: Policy,
    values: Floats,
    sizes: Floats,
    into: Spans,
    into_rows: Spans,
) -> int:
    """Back up every state in place, and then carry each gain back through the states before it.

    Without that second part, news would cross a long corridor at one state a round.
    """
    n_states, n_actions = usable.shape
    queue = np.empty(2 * n_states, dtype=np.int64)
    queue[:n_states] = np.arange(n_states)
    queued = np.zeros(n_states, dtype=np.bool_)
    done, size, backups = 0, n_states, 0
    while done < size:
        s = queue[done]
        done += 1
        choice, best, best_size = STOP, payoff[s] if may_stop[s] else -np.inf, abs(payoff[s])
        held, held_size, is_open = payoff[s], abs(payoff[s]), False
        for a in range(n_actions):
            if usable[s, a]:
                is_open = True
                value, value_size = _action_value(
                    indptr, successors, probabilities, rewards, ends,
                    weight, per_step, payoff, gamma, values, sizes, s * n_actions + a,
                )  # fmt: skip
                if value > best:
                    choice, best, best_size = a, value, value_size
                if a == policy[s]:
                    held, held_size = value, value_size
        if not is_open:
            continue
        backups += 1
        if best - held > TIE * (best_size + held_size) + UNDERFLOW:
            policy[s], held, held_size = choice, best, best_size
        if held - values[s] > TIE * sizes[s] + UNDERFLOW:
            values[s], sizes[s] = held, max(held_size, abs(held))
            for k in range(into[s], into[s + 1]):
                before = into_rows[k] // n_actions
                if not queued[before]:
                    queued[before], queue[size] = True, before
                    size += 1
    return backups


@njit(cache=True, nogil=True)
def _narrow(
    indptr: Spans,
    successors: Ints,
    probabilities: Floats,
    rewards: Floats,
    ends: Mask,
    weight: float,
    per_step: float,
    payoff: Floats,
    gamma: float,
    usable: Mask,
    may_stop: Mask,
    policy: Policy,
    values: Floats,
    sizes: Floats,
) -> bool:
    n_states, n_actions = usable.shape
    has_choices = False
    for s in range(n_states):
        if policy[s] != STOP and may_stop[s]:
            may_stop[s] = abs(payoff[s] - values[s]) <= TIE * sizes[s] + UNDERFLOW
            has_choices |= may_stop[s]
        for a in range(n_actions):
            if usable[s, a] and a != policy[s]:
                value, size = _action_value(
                    indptr, successors, probabilities, rewards, ends,
                    weight, per_step, payoff, gamma, values, sizes, s * n_actions + a,
                )  # fmt: skip
                usable[s, a] = abs(value - values[s]) <= TIE * (size + sizes[s]) + UNDERFLOW
                has_choices |= usable[s, a]
    return has_choices
