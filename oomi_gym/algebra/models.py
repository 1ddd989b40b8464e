"""The paper's section 3: rasps and models, composed with ``@``.

A model is a reward by state and a discounted distribution over outcomes. An outcome is a state in
which the episode goes on, or one in which it ended. The second kind is kept because a subgoal can
be met on the last step. It passes through later models unchanged, until a value model prices it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from oomi_gym.core.checks import ROW_SUM_TOLERANCE, first_true, whole_number
from oomi_gym.core.subgoals import policy_matrix, state_mask, termination_vector
from oomi_gym.numerics import sparse_rows
from oomi_gym.problems.table import TabularMDP

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What an action, an option or a policy brings from each state. ``Model.of`` makes one.

    Attributes:
        reward: The expected discounted reward, by state.
        outcomes: Sparse and discounted: column t for going on in t, and n + t for ending in t.
        can_start: Where the model applies. Elsewhere it is the identity, and is never chosen.
        at_end: For a value model, what ending in each state is worth. Otherwise None.
    """

    reward: Floats
    outcomes: sp.csr_array
    can_start: NDArray[np.bool_]
    at_end: Floats | None = None

    @staticmethod
    def of(reward: ArrayLike, transition: Any, ending: Any = None) -> "Model":
        """A model from R and the discounted P, dense or sparse. ``ending`` adds episodes' ends."""
        rewards = _values(reward, "reward")
        n = len(rewards)
        parts = [sp.csr_array(part, dtype=float) for part in (transition, (n, n))]
        if ending is not None:
            parts[1] = sp.csr_array(ending, dtype=float)
        for part in parts:
            if part.shape != (n, n):
                raise ValueError(f"{n} rewards need matrices of shape {n, n}, not {part.shape}")
        outcomes = sp.hstack(parts, format="csr")
        outcomes.eliminate_zeros()
        valid = (outcomes.sum(axis=1) <= 1 + ROW_SUM_TOLERANCE) & ((outcomes < 0).sum(axis=1) == 0)
        if (state := first_true(~valid)) is not None:
            raise ValueError(f"the outcomes of state {state} must be chances with a sum up to 1")
        return Model(rewards, outcomes, np.ones(n, dtype=bool))

    @property
    def n_states(self) -> int:
        return len(self.reward)

    @cached_property
    def transition(self) -> sp.csr_array:
        """The paper's P: discounted outcomes by state, whether or not the episode ends there."""
        return self.outcomes[:, : self.n_states] + self.outcomes[:, self.n_states :]

    def __repr__(self) -> str:
        kind = f"{self.outcomes.nnz:,} outcomes" if self.at_end is None else "a value model"
        return f"<Model of {self.n_states:,} states, {kind}>"

    def __matmul__(self, then: "Model") -> "Model":
        """Equation 1: [R₁ | P₁] [R₂ | P₂] = [R₁ + P₁R₂ | P₁P₂]."""
        if not isinstance(then, Model):
            return NotImplemented
        common_size([self, then])
        if self.at_end is not None:
            return self
        reward, outcomes = then._after(self.reward, self.outcomes)
        return Model(reward, outcomes, self.can_start, then.at_end)

    def within(self, states: Any) -> "Model":
        """The same model with this initiation set: state numbers or a mask."""
        inside = state_mask(states, self.n_states, "initiation")
        if inside.all():
            return self
        return _select(inside, [identity_model(self.n_states, startable=False), self])

    def homogeneous(self) -> Floats:
        """The paper's dense (1 + n) × (1 + n) matrix, in which an ended episode has exited."""
        n = self.n_states
        sparse_rows.check_entries((n + 1) ** 2, "the dense matrix")
        lower = np.column_stack([self.reward, self.outcomes[:, :n].toarray()])
        return np.vstack([np.eye(1, n + 1), lower])

    def _after(self, reward: Floats, outcomes: sp.csr_array) -> tuple[Floats, sp.csr_array]:
        """Some rows, followed by this model."""
        total = reward + outcomes @ self._by_outcome()
        if self.at_end is not None:
            return total, sp.csr_array(outcomes.shape)
        return total, sparse_rows.compose(outcomes, self.outcomes)

    def _by_outcome(self) -> Floats:
        at_end = np.zeros(self.n_states) if self.at_end is None else self.at_end
        return np.concatenate([self.reward, at_end])


@dataclass(frozen=True, eq=False)
class Rasp:
    """A reward and state probabilities, [r | p]: one row of a model. Rasps compare by reward."""

    reward: float
    outcomes: sp.csr_array

    @staticmethod
    def at(state: int, n_states: int) -> "Rasp":
        """The paper's **s**: certainly in this state, with no reward yet."""
        n = whole_number(n_states, "n_states", 1)
        place = [0], [whole_number(state, "state", 0, n - 1)]
        return Rasp(0.0, sp.csr_array(([1.0], place), shape=(1, 2 * n)))

    @property
    def probabilities(self) -> Floats:
        """The discounted chance of each state, whether or not the episode ended there."""
        return np.asarray(self.outcomes.toarray().reshape(2, -1).sum(axis=0))

    def __matmul__(self, model: Model) -> "Rasp":
        """Equation 2: [r | p] [R | P] = [r + pR | pP]."""
        if not isinstance(model, Model):
            return NotImplemented
        if (n := self.outcomes.shape[1] // 2) != model.n_states:
            raise ValueError(f"the rasp has {n} states, and the model has {model.n_states}")
        reward, outcomes = model._after(np.array([self.reward]), self.outcomes)
        return Rasp(float(reward[0]), outcomes)

    def __le__(self, other: "Rasp") -> bool:
        return self.reward <= other.reward

    def __lt__(self, other: "Rasp") -> bool:
        return self.reward < other.reward


def identity_model(n_states: int, *, startable: bool = True) -> Model:
    """I: no reward, no discount and no move."""
    n = whole_number(n_states, "n_states", 1)
    sparse_rows.check_entries(n, "the identity model")
    return Model(np.zeros(n), sparse_rows.identity(n), np.full(n, startable))


def value_model(values: ArrayLike, at_end: ArrayLike | None = None) -> Model:
    """V: pays ``values`` by state and exits. An ended episode gets ``at_end``, by default 0."""
    reward = _values(values, "values")
    n = len(reward)
    final = np.zeros(n) if at_end is None else _values(at_end, "at_end")
    if len(final) != n:
        raise ValueError(f"at_end has {len(final)} states, and values has {n}")
    return Model(reward, sp.csr_array((n, 2 * n)), np.ones(n, dtype=bool), final)


def action_models(mdp: TabularMDP) -> list[Model]:
    """A_a for each action of a table."""
    if not isinstance(mdp, TabularMDP):
        raise TypeError(f"mdp must be a TabularMDP, such as from_env gives, not {mdp!r:.60}")
    n, m = mdp.n_states, mdp.n_actions
    columns = np.where(mdp.ends, n + mdp.successors.astype(np.int64), mdp.successors)
    entries = mdp.gamma * mdp.probabilities, columns, mdp.indptr.copy()
    rows = sp.csr_array(entries, shape=(n * m, 2 * n))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    everywhere = np.ones(n, dtype=bool)
    return [
        Model(mdp.expected_rewards[:, a].copy(), sparse_rows.narrowed(rows[a::m]), everywhere)
        for a in range(m)
    ]


def expectation_model(policy: ArrayLike, models: Sequence[Model]) -> Model:
    """E_π, equations 3 and 10: row s is Σ π(s, i) s M_i.

    ``policy`` is a model's index for each state, or probabilities by state and model.
    """
    n = common_size(models)
    weights = policy_matrix(policy, n, len(models))
    if (weights.max(axis=1) == 1).all():
        return _select(weights.argmax(axis=1), models)
    parts = [sp.diags_array(column, format="csr") for column in weights.T]
    reward, outcomes, can_start = np.zeros(n), sp.csr_array((n, 2 * n)), np.ones(n, dtype=bool)
    for column, part, model in zip(weights.T, parts, models, strict=True):
        part.eliminate_zeros()  # so that a reward of −inf with no weight does not count
        reward, outcomes = reward + part @ model.reward, outcomes + part @ model.outcomes
        can_start &= model.can_start | (column == 0)
    return Model(reward, outcomes, np.ones(n, dtype=bool), _at_end(models)).within(can_start)


def termination_model(termination: ArrayLike, model: Model) -> Model:
    """E_β(I, M), equation 13: stop with probability β(s), or else go on by ``model``."""
    n = common_size([model])
    beta = np.asarray(termination)
    if beta.dtype != bool or beta.shape != (n,):
        beta = termination_vector(termination, n)
    if not beta.any():
        return model
    if np.array_equal(beta, stops := beta == 1):
        return _select(stops, [model, identity_model(n)])
    either = Model(model.reward, model.outcomes, np.ones(n, dtype=bool))
    return expectation_model(np.column_stack([beta, 1 - beta]), [identity_model(n), either])


def max_model(values: Sequence[Model]) -> Model:
    """Equation 5: the highest of some value models in each state, −inf where none can start."""
    common_size(values)
    if (at_end := _at_end(values)) is None:
        raise ValueError("max_model takes value models; argmax_model chooses among other models")
    best = np.max([np.where(value.can_start, value.reward, -np.inf) for value in values], axis=0)
    return value_model(best, at_end)


def argmax_model(models: Sequence[Model], value: Model) -> Model:
    """Equation 6: in each state, the row of the model M with the highest s M V."""
    return _select(best_choices(models, value)[0], models)


def best_choices(models: Sequence[Model], value: Model) -> tuple[NDArray[np.int32], Floats]:
    """By state, the index of the best model that can start, and its s M V. Ties go to the first."""
    n = common_size(models)
    common_size([models[0], value])
    if value.at_end is None:
        raise ValueError("models are ranked by a value model, such as value_model makes")
    choices, best, worth = np.full(n, -1, np.int32), np.full(n, -np.inf), value._by_outcome()
    for index, model in enumerate(models):
        rows = *sparse_rows.pattern(model.outcomes), model.outcomes.data
        sparse_rows.challenge(index, model.can_start, model.reward, *rows, worth, choices, best)
    return np.maximum(choices, 0), best


def _select(choices: NDArray[Any], models: Sequence[Model]) -> Model:
    parts = [(model.reward, model.outcomes, model.can_start) for model in models]
    return Model(*sparse_rows.select(choices, parts), _at_end(models))


def _at_end(models: Sequence[Model]) -> Floats | None:
    """A mixture is a value model only if all its parts are."""
    finals = [model.at_end for model in models if model.at_end is not None]
    if len(finals) < len(models):
        return None
    if any(final is not finals[0] and not np.array_equal(final, finals[0]) for final in finals):
        raise ValueError("these value models disagree on what an ended episode is worth")
    return finals[0]


def common_size(models: Sequence[Model]) -> int:
    """The number of states, which all the models must share."""
    if not isinstance(models, Sequence) or not all(isinstance(model, Model) for model in models):
        raise TypeError(f"expected a list of Model objects, not {models!r:.60}")
    sizes = sorted({model.n_states for model in models})
    if not sizes:
        raise ValueError("the list of models is empty")
    if len(sizes) > 1:
        raise ValueError(f"models of different sizes: {' and '.join(map(str, sizes))} states")
    return sizes[0]


def _values(given: ArrayLike, name: str) -> Floats:
    values = np.asarray(given, dtype=np.float64)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be one number for each state, not shape {values.shape}")
    if (state := first_true(~(values < np.inf))) is not None:
        raise ValueError(f"{name} is {values[state]} in state {state}")
    return values
