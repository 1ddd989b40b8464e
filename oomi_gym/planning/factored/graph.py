"""A level as a small semi-Markov decision process, whose choices are actions and options."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from oomi_gym.core.numbering import States
from oomi_gym.planning.factored.levels import Level
from oomi_gym.planning.factored.models import Floats, Indices, Rows, concatenated
from oomi_gym.planning.factored.options import NONE, STOP, Options, Scope
from oomi_gym.problems.factored_listing import Steps


@dataclass(frozen=True, eq=False)
class Graph:
    """The choices of every node, sorted by node.

    Targets count the nodes first, and then the outcomes of the level's options: each port, the
    end, and the padding. One more row, at −1, stands for having no choice at all.

    Attributes:
        origins: The node of each row but that last one.
        labels: What each row does: an action, ``n_actions + j`` to call option j, or STOP.
    """

    scope: Scope
    origins: Indices
    labels: Indices
    rows: Rows

    @property
    def n_nodes(self) -> int:
        return len(self.scope.level.nodes)

    @property
    def n_ports(self) -> int:
        return len(self.scope.level.ports)

    @property
    def n_targets(self) -> int:
        return self.n_nodes + self.n_ports + 2

    @cached_property
    def bounds(self) -> Indices:
        """Where each node's rows begin, and where the last one's end."""
        return self.origins.searchsorted(np.arange(self.n_nodes + 1))

    def backup(self, values: Floats, subgoals: Floats) -> Floats:
        """What each row is worth, by option, given that option's values of nodes and outcomes."""
        after, rows = np.concatenate([values, subgoals], axis=1), self.rows
        with np.errstate(invalid="ignore"):
            if rows.targets.shape[1] == 1:
                expected = rows.chances[:, 0, 0] * after.take(rows.targets[:, 0], axis=1)
            else:
                expected = (self._discounted @ after.T).T
            return np.fmax(rows.rewards + expected, -np.inf)

    def best(self, worth: Floats) -> tuple[Floats, Indices]:
        """By option and node: the most that a row is worth, and the first such row or −1."""
        n_rows, starts = len(self.origins), self.bounds[:-1]
        worth[:, -1] = -np.inf
        highest = np.maximum.reduceat(worth, starts, axis=1)
        highest[:, starts == self.bounds[1:]] = -np.inf
        worth = worth[:, :n_rows]
        hits = np.flatnonzero((worth == highest.take(self.origins, axis=1)) & (worth > -np.inf))
        options, rows = np.divmod(hits[::-1], max(n_rows, 1))
        chosen = np.full(highest.shape, -1)
        chosen[options, self.origins[rows]] = rows
        return highest, chosen

    @cached_property
    def _discounted(self) -> sp.csr_array:
        targets = self.rows.targets
        bounds = np.arange(0, targets.size + 1, targets.shape[1])
        entries = self.rows.chances[:, 0].ravel(), targets.ravel(), bounds
        return sp.csr_array(entries, shape=(len(targets), self.n_targets))


def graph_of(scope: Scope, *, basic_only: bool = False) -> Graph:
    """Basic options call only basic ones, so refining the others leaves their models true."""
    level = scope.level
    n, n_ports, steps = len(level.nodes), len(level.ports), level.steps
    parts = [(level.find(steps.origins), steps.actions, step_rows(scope, steps))]
    parts += _calls(scope, basic_only)
    stops = Rows(
        np.zeros((n_ports + 1, 2)),
        n + np.arange(n_ports + 1)[:, None],
        np.ones((n_ports + 1, 2, 1)),
    )
    stops.gains[-1] = -np.inf, np.inf
    parts.append((np.append(level.ports, n), np.append(np.full(n_ports, STOP), NONE), stops))
    origins, labels = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    width = max(rows.targets.shape[1] for *_, rows in parts)
    rows = concatenated([rows.widened(width, n + n_ports + 1) for *_, rows in parts])
    order = np.argsort(origins, kind="stable")
    return Graph(scope, origins[order[:-1]], labels[order], rows.take(order))


def step_rows(scope: Scope, steps: Steps) -> Rows:
    """Actions as rows. One that may leave the state as it is, is repeated until it does not."""
    level, gamma = scope.level, scope.problem.gamma
    end = len(level.nodes) + len(level.ports)
    targets = np.where(scope.ends(steps), end, level.find(steps.successors))
    chances, gains = steps.chances, np.ones((len(targets), 2))
    gains[:, 0] = (chances * steps.rewards).sum(axis=1)
    factors = np.tile([gamma, 1.0], (len(targets), 1))
    if targets.shape[1] > 1:
        stays = (steps.successors == steps.origins[:, None]) & (targets != end)
        stays &= (chances * ~stays).any(axis=1, keepdims=True)
        chances = chances * ~stays
        leaving = chances.sum(axis=1, keepdims=True)
        repeats = 1 / (1 - factors + factors * leaving)
        gains, factors = gains * repeats, factors * repeats
        chances, targets = _merged(chances, targets, end + 1)
    return Rows(gains, targets, factors[:, :, None] * chances[:, None, :])


def _merged(chances: Floats, targets: Indices, padding: int) -> tuple[Floats, Indices]:
    """Add up the chances of equal targets, and drop the columns that are then empty."""
    chances = chances.copy()
    for k in range(targets.shape[1] - 1):
        same = targets[:, k + 1 :] == targets[:, [k]]
        chances[:, k] += (chances[:, k + 1 :] * same).sum(axis=1)
        chances[:, k + 1 :] *= ~same
    width = np.count_nonzero(chances, axis=1).max(initial=1)
    kept = np.arange(len(targets))[:, None], np.argsort(chances == 0, kind="stable")[:, :width]
    return chances[kept], np.where(chances[kept] > 0, targets[kept], padding)


def _calls(scope: Scope, basic_only: bool) -> Iterator[tuple[Indices, Indices, Rows]]:
    """A row for each option of the level below, in each node where it can start."""
    level = scope.level
    for below, nodes in scope.split(level.nodes, level.calling > scope.is_goal(level.nodes)):
        inner, blocks, block_of = blocks_of(level.nodes[nodes], below)
        models = below.rows_at(inner.distinct)
        callers, options = np.nonzero(
            models.can_start[inner.which, : below.n_basic if basic_only else None]
        )
        flat = inner.which[callers] * len(below) + options
        rows = models.each(lambda array: array.reshape(-1, *array.shape[2:])).take(flat)
        targets = outcome_nodes(level, blocks, below)[block_of[callers, None], rows.targets]
        part = nodes[callers], scope.problem.n_actions + options, rows._replace(targets=targets)
        listed: Any = (targets >= 0).all(axis=1)
        yield part if listed.all() else (part[0][listed], part[1][listed], part[2].at(listed))


class Distinct:
    """The distinct numbers of an array, and which of them each entry is."""

    def __init__(self, numbers: States) -> None:
        if len(numbers) > 64:
            self.distinct, self.which = np.unique(numbers, return_inverse=True)
        else:
            self.distinct = np.array(sorted(set(numbers.tolist())), dtype=numbers.dtype)
            self.which = self.distinct.searchsorted(numbers)


def blocks_of(states: States, below: Options) -> tuple[Distinct, States, Indices]:
    """Split states into their part within the level below, and the rest, which is their *block*."""
    inner = states % below.scope.level.span
    blocks = Distinct(states - inner)
    return Distinct(inner), blocks.distinct, blocks.which


def outcome_nodes(level: Level, blocks: States, below: Options) -> Indices:
    """By block, the target in this level's graph of each outcome of the options below, or −1."""
    lower, end = below.scope.level, len(level.nodes) + len(level.ports)
    table = np.empty((len(blocks), len(lower.ports) + 2), dtype=np.int64)
    table[:, :-2], table[:, -2:] = (
        level.find(blocks[:, None] + lower.nodes[lower.ports]),
        (end, end + 1),
    )
    return table
