"""Subgoals from the transition graph: its bottlenecks, at every scale.

The graph is cut where it is narrowest, and so is each part in turn, until no part has a
bottleneck. The states on a cut are its doorways. Each doorway is to be reached from the region
that the cut parted, and doorways whose regions lie apart share one subgoal.
"""

import heapq
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from oomi_gym.core.subgoals import Subgoal
from oomi_gym.discovery.cuts import Ints, Links, Mask, narrowest_cut
from oomi_gym.problems.table import TabularMDP

SMALLEST_REGION = 16
"""Single actions cross a smaller region about as fast as options would."""

NARROWNESS = 0.5
"""A cut through w states is a bottleneck if w² is at most this share of its smaller side.

Halving an open square gives 2, whatever its size.
"""

MOST_DOORWAYS = 3
"""A cut with more doorways has them gathered into this many groups of neighbours."""

MOST_OUTCOMES = 64
"""A region gets no option that chance could carry to more outcomes: its model would fill in."""

MOST_SUBGOALS = 63
SUBGOALS_PER_DOUBLING = 5


def discover(mdp: TabularMDP) -> dict[str, Subgoal]:
    """Find subgoals with initiation sets. The same table always gives the same ones.

    Only which moves are possible counts: not rewards, the discount, the start or the table's own
    subgoals. A table without bottlenecks gives none.

    Returns:
        "bottleneck 1", "bottleneck 2" and so on, largest scale first.
    """
    n = mdp.n_states
    links, strays = _graphs(mdp)
    most = min(MOST_SUBGOALS, SUBGOALS_PER_DOUBLING * n.bit_length())
    holds, runs = np.zeros((2, n), dtype=np.int64)  # by state, a bit for each subgoal
    for region, doorways in _bottlenecks(links):
        area = np.union1d(region, links.around(region))  # with the doorways that lead into it
        by_chance = strays.around(area)
        slips = np.setdiff1d(by_chance, area) if len(by_chance) else ()
        for doorway in doorways:
            if len(slips) + np.isin(doorway, by_chance).sum() > MOST_OUTCOMES:
                continue
            taken = int(np.bitwise_or.reduce(runs[area]))
            first_free = ~taken & (taken + 1)
            if first_free.bit_length() <= most:
                holds[doorway] |= first_free
                runs[area] |= first_free
    return {
        f"bottleneck {g + 1}": Subgoal(holds & 1 << g != 0, initiation=runs & 1 << g != 0)
        for g in range(int(runs.max()).bit_length())
    }


def _graphs(mdp: TabularMDP) -> tuple[Links, Links]:
    """The moves that an episode survives, both ways; and where actions with several moves lead.

    In the second graph, n + t stands for ending the episode in state t.
    """
    n = mdp.n_states
    rows = mdp.transition_rows()
    origins, outcomes = rows // mdp.n_actions, mdp.successors + np.int64(n) * mdp.ends
    moves = outcomes != origins
    lowest = np.minimum.reduceat(np.where(moves, outcomes, 2 * n), mdp.indptr[:-1])
    highest = np.maximum.reduceat(np.where(moves, outcomes, -1), mdp.indptr[:-1])

    def graph(tails: Ints, heads: Ints) -> Links:
        matrix = sp.csr_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(n, 2 * n))
        return Links(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))

    pairs = np.stack([origins, outcomes])[:, moves & ~mdp.ends]
    by_chance = moves & (lowest < highest)[rows]
    return graph(pairs.ravel(), pairs[::-1].ravel()), graph(origins[by_chance], outcomes[by_chance])


def _bottlenecks(whole: Links) -> Iterator[tuple[Ints, list[Ints]]]:
    """The doorways of each bottleneck, largest first, after the region that they serve.

    A part that is over half of a region belongs to the same scale, so its doorways serve all of it.
    """
    degrees = np.diff(whole.indptr)
    waiting: list[tuple[int, int, Ints, Links, Ints]] = []

    def add_parts(region: Ints, links: Links, kept: Mask, scope: Ints) -> None:
        for part, its_links in links.pieces(kept, SMALLEST_REGION):
            states = region[part]
            its_scope = scope if 2 * len(states) > len(scope) else states
            heapq.heappush(waiting, (-len(states), int(states[0]), states, its_links, its_scope))

    everything = np.arange(whole.size)
    add_parts(everything, whole, np.ones(whole.size, dtype=bool), everything)
    while waiting:
        *_, region, links, scope = heapq.heappop(waiting)
        doorways = _doorways(links, degrees[region])
        if doorways:
            yield scope, [region[group] for group in _grouped(links, doorways)]
            kept = np.ones(links.size, dtype=bool)
            kept[np.concatenate(doorways)] = False
            add_parts(region, links, kept, scope)


def _doorways(links: Links, degrees: Ints) -> list[Ints]:
    """The states of each passage through the narrowest cut. None unless that is a bottleneck."""
    links_per_state = max(1.0, len(links.heads) / links.size / 2 - 1)
    side = narrowest_cut(links, int(links_per_state * np.sqrt(NARROWNESS * links.size / 2)))
    if side is None:
        return []
    smaller = side if 2 * np.count_nonzero(side) <= links.size else ~side
    on_cut = np.zeros(links.size, dtype=bool)
    on_cut[links.heads[side[links.tails] != side[links.heads]]] = True
    doorways = []
    for passage, _ in links.pieces(on_cut):
        # Either bank closes the passage. The more hemmed-in one is the door, not the floor by it.
        banks = passage[smaller[passage]], passage[~smaller[passage]]
        doorways.append(min(banks, key=lambda bank: degrees[bank].sum()))
    return doorways if sum(map(len, doorways)) ** 2 <= NARROWNESS * smaller.sum() else []


def _grouped(links: Links, doorways: list[Ints]) -> list[Ints]:
    """Gather the doorways around a few of them that lie far apart."""
    if len(doorways) <= MOST_DOORWAYS:
        return doorways
    firsts = np.array([doorway[0] for doorway in doorways])
    nearest, distances = links.distances(firsts[0])[firsts], []
    for _ in range(MOST_DOORWAYS):
        distances.append(links.distances(firsts[nearest.argmax()])[firsts])
        nearest = np.min(distances, axis=0)
    group = np.argmin(distances, axis=0)
    return [
        np.concatenate([doorways[k] for k in np.flatnonzero(group == g)])
        for g in range(MOST_DOORWAYS)
    ]
