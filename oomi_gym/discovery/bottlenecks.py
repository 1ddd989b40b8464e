"""Doorways as subgoals, at every scale.

The states are clustered (see `clusters`). Wherever few edges join two parts of a cluster, that cut
is a bottleneck, and each passage through it is a doorway. A doorway's option may start in the
cluster, which is its region, and on the doorways that lead into it. Where doorways are many, those
whose regions lie apart share one subgoal, so that a plan's cost does not grow with their number.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.discovery.clusters import Level, cluster
from oomi_gym.discovery.graph import (
    SMALLEST_REGION,
    Indices,
    Mask,
    Moves,
    adjacency,
    numbered_alike,
    over_neighbours,
    place,
)
from oomi_gym.problems.table import TabularMDP

Bits = NDArray[np.int64]
"""Sets of subgoals, with one bit for each."""

NARROWNESS = 0.9
"""A cut of w edges is a bottleneck if w² is at most this share of its smaller side's states.

Halving an open square gives 2, whatever its size, and halving one twice as long gives 1.
"""

MOST_DOORWAYS = 4
"""A region with more doorways has them gathered into this many groups."""

MOST_OUTCOMES = 64
"""A region gets no option that chance could carry to more outcomes: its model would fill in."""

MOST_SUBGOALS = 63
"""Up to this many doorways each get a subgoal of their own. More of them share."""


class Doorways(NamedTuple):
    """The doorways of one level.

    Attributes:
        regions: By doorway, in rising order: the cluster of the next level that it lies in.
        states: The states of all the doorways.
        owners: By entry of `states`, its doorway.
        passages: By doorway, how many passages it gathers.
    """

    regions: Indices
    states: Indices
    owners: Indices
    passages: Indices


def bottlenecks(
    mdp: TabularMDP, moves: Moves, smallest: int = SMALLEST_REGION
) -> dict[str, Subgoal]:
    """Subgoals for the doorways in regions of at least `smallest` states, largest scale first."""
    graph = moves.undirected()
    if not (levels := cluster(graph)):
        return {}
    labels: list[Indices] = [np.arange(mdp.n_states)]  # by level, each state's cluster
    for level in levels:
        labels.append(level.parents[labels[-1]])
    exits = _chance_exits(mdp, moves)
    usable = [
        (np.bincount(level.parents, level.sizes) >= smallest) & _few_outcomes(exits, label)
        for level, label in zip(levels, labels[1:], strict=True)
    ]
    found = _doorways(graph, levels, labels, usable)
    shared = sum(len(doorways.regions) for doorways in found) > MOST_SUBGOALS
    found = [_gathered(doorways) for doorways in found] if shared else found
    bits, holds, inside = _assign(levels, found, shared)
    runs = over_neighbours(np.bitwise_or, graph, inside)
    passages = np.concatenate([doorways.passages for doorways in found])

    def named(bit: int) -> tuple[str, Subgoal]:
        subgoal = Subgoal(holds & bit != 0, initiation=runs & bit != 0)
        states, count = np.flatnonzero(subgoal.states), passages[bits == bit].sum()
        name = "doorway at" if count == 1 else f"one of {count:,} doorways, e.g."
        return f"{name} {place(mdp, states[len(states) // 2])}", subgoal

    return numbered_alike(named(1 << g) for g in range(int(runs.max()).bit_length()))


def _doorways(
    graph: sp.csr_array, levels: list[Level], labels: list[Indices], usable: list[Mask]
) -> list[Doorways]:
    """Each level's doorways in its usable regions, from the top level down."""
    openness = graph @ np.diff(graph.indptr)  # the walks of two steps from each state
    edges = np.stack(sp.triu(graph).nonzero())
    cuts = []  # by level, the edges that its round joins
    for label in labels[1:]:
        joined = label[edges[0]] == label[edges[1]]
        cuts.append(edges.compress(joined, axis=1))
        edges = edges.compress(~joined, axis=1)

    found = []
    on_floor = np.zeros(len(openness), dtype=bool)  # on or beside a cut that is no bottleneck
    for k, level in reversed(list(enumerate(levels))):
        cut = cuts[k].compress(usable[k][labels[k + 1][cuts[k][0]]], axis=1)
        cut = np.where(labels[k][cut[0]] < labels[k][cut[1]], cut, cut[::-1])
        sides = labels[k][cut].astype(np.int64)
        _, pair, widths = np.unique(
            sides[0] * len(level.sizes) + sides[1], return_inverse=True, return_counts=True
        )
        narrow = widths[pair] ** 2 <= NARROWNESS * level.sizes[sides].min(axis=0)
        on_floor[graph[cut[:, ~narrow].ravel()].indices] = True
        cut = cut[:, narrow]

        # A passage that touches the open floor only seems narrow: the floor goes on beside it.
        passages = _passages(graph, cut)
        walled = np.bincount(passages, on_floor[cut].any(axis=0))[passages] == 0
        on_floor[graph[cut[:, ~walled].ravel()].indices] = True
        cut, passages = cut[:, walled], passages[walled]

        # Either side closes a passage. The more hemmed-in one is the door, not the floor by it.
        is_second = np.bincount(passages, openness[cut[1]] - openness[cut[0]])[passages] < 0
        states = np.where(is_second, cut[1], cut[0])
        regions = labels[k + 1][states].astype(np.int64)
        keys, owners = np.unique(regions << 32 | passages, return_inverse=True)
        found.append(Doorways(keys >> 32, states, owners, np.ones_like(keys)))
    return found


def _passages(graph: sp.csr_array, cut: Indices) -> Indices:
    """Number the edges of a cut. Those whose ends lie close together on both sides are alike."""
    keys = np.zeros(cut.shape[1], dtype=np.int64)
    for ends in cut:
        around = graph[ends]  # ends are close if they are neighbours, or have one in common
        nodes, inverse = np.unique(np.concatenate([ends, around.indices]), return_inverse=True)
        own, theirs = np.split(inverse, [len(ends)])
        near = adjacency(np.repeat(own, np.diff(around.indptr)), theirs, len(nodes))
        keys = keys << 32 | connected_components(near, directed=False)[1][own]
    return np.unique(keys, return_inverse=True)[1]


def _gathered(doorways: Doorways) -> Doorways:
    """Make each region's doorways into at most `MOST_DOORWAYS`, by their state numbers."""
    regions = doorways.regions
    rank = np.arange(len(regions)) - np.searchsorted(regions, regions)
    group = rank * MOST_DOORWAYS // np.bincount(regions)[regions]
    keys, new = np.unique(regions * MOST_DOORWAYS + group, return_inverse=True)
    return Doorways(keys // MOST_DOORWAYS, doorways.states, new[doorways.owners], np.bincount(new))


def _assign(levels: list[Level], found: list[Doorways], shared: bool) -> tuple[Bits, Bits, Bits]:
    """Give each doorway the first subgoal that no touching region has: a greedy graph colouring.

    Returns:
        Each doorway's subgoal, which is 0 if none was left. And by state, the subgoals that hold
        there, and those in whose regions it lies.
    """
    holds = np.zeros(len(levels[0].sizes), dtype=np.int64)
    used = np.zeros(levels[-1].parents.max() + 1, dtype=np.int64)
    graph = sp.csr_array((len(used), len(used)))
    random, all_bits = np.random.default_rng(0), []
    for level, doorways in zip(reversed(levels), found, strict=True):
        bits = np.zeros(len(doorways.regions), dtype=np.int64)
        waiting, priority = np.arange(len(bits)), 1 + random.permutation(len(bits))
        while len(waiting):
            # Doorways that outrank all that wait in and beside their regions can choose at once.
            regions, highest = doorways.regions[waiting], np.zeros(len(used), dtype=np.int64)
            np.maximum.at(highest, regions, priority[waiting])
            if shared:
                ready = over_neighbours(np.maximum, graph, highest)[regions] == priority[waiting]
                taken = over_neighbours(np.bitwise_or, graph, used)[regions[ready]]
            else:
                ready, taken = waiting == waiting[0], np.bitwise_or.reduce(used, keepdims=True)
            bits[waiting[ready]] = ~taken & (taken + 1) & (2**MOST_SUBGOALS - 1)
            used[regions[ready]] |= bits[waiting[ready]]
            waiting = waiting[~ready]
        np.bitwise_or.at(holds, doorways.states, bits[doorways.owners])
        all_bits.append(bits)
        graph, used = level.graph, used[level.parents]
    return np.concatenate(all_bits), holds, used


def _chance_exits(mdp: TabularMDP, moves: Moves) -> sp.coo_array:
    """From each state, where actions with several moves lead. Column n + t is ending in t."""
    n = mdp.n_states
    if len(mdp.successors) == n * mdp.n_actions:
        return sp.coo_array((n, 2 * n))
    rows = mdp.transition_rows()[moves.transitions]
    outcomes = moves.targets + np.int64(n) * moves.ends
    branches = np.zeros(n * mdp.n_actions, dtype=bool)
    branches[rows[1:][(rows[1:] == rows[:-1]) & (outcomes[1:] != outcomes[:-1])]] = True
    chance = branches[rows]
    entries = np.ones(chance.sum(), dtype=bool), (moves.origins[chance], outcomes[chance])
    return sp.csr_array(entries, shape=(n, 2 * n)).tocoo()


def _few_outcomes(exits: sp.coo_array, label: Indices) -> Mask:
    """By cluster, whether chance has at most `MOST_OUTCOMES` ways out of it."""
    count = label.max() + 1
    if not exits.nnz:
        return np.ones(count, dtype=bool)
    regions = label[exits.row]
    leaves = regions != np.concatenate([label, np.full(len(label), -1)])[exits.col]
    ways = sp.csr_array(
        (leaves[leaves], (regions[leaves], exits.col[leaves])), (count, exits.shape[1])
    )
    return np.asarray(np.diff(ways.indptr) <= MOST_OUTCOMES)
