"""Finding the narrowest place of an undirected graph.

The graph's states are lined up between two far-apart ones. The first and the last of the line
become the source and the sink of a flow, whose minimum cut is then both narrow and balanced.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

SHARES = (0.25, 0.1)
"""How much of a line is its source, and how much its sink."""

MOST_PHASES = 64
"""A flow is given up after this many passes over the graph, which keeps the time linear."""


class Links(NamedTuple):
    """A graph without loops: the neighbours of s are ``heads[indptr[s]:indptr[s + 1]]``, sorted."""

    indptr: Ints
    heads: Ints

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @property
    def tails(self) -> Ints:
        return np.repeat(np.arange(self.size), np.diff(self.indptr))

    def around(self, states: Ints) -> Ints:
        """The neighbours of these states, with repeats."""
        return _around(*self, states)

    def distances(self, origin: int) -> Ints:
        return _distances(*self, origin)

    def pieces(self, kept: Mask, smallest: int = 1) -> list[tuple[Ints, "Links"]]:
        """The connected parts of the kept states: each one's states, and its own graph."""
        states, bounds, indptr, heads = _pieces(*self, kept)
        parts = []
        for k in np.flatnonzero(np.diff(bounds) >= smallest):
            spans = indptr[bounds[k] : bounds[k + 1] + 1]
            links = Links(spans - spans[0], heads[spans[0] : spans[-1]])
            parts.append((states[bounds[k] : bounds[k + 1]], links))
        return parts


def narrowest_cut(links: Links, widest: int) -> Mask | None:
    """One side of the cut with the fewest links for the states that it parts.

    The graph must be connected. None if every cut that was tried has over ``widest`` links.
    """
    a = links.distances(int(links.distances(0).argmax()))
    b = links.distances(int(a.argmax()))
    c = links.distances(int(links.distances(int(np.minimum(a, b).argmax())).argmax()))
    d = links.distances(int(np.minimum(np.minimum(a, b), c).argmax()))
    twins = np.argsort(links.heads, kind="stable")  # each link's place in the other direction
    n = links.size
    best, best_ratio = None, np.inf
    for line in a - c, b - c, a - b, c - d:
        order = np.argsort(line, kind="stable")
        for share in SHARES:
            ends = max(1, int(share * n))
            limit = int(min(widest, best_ratio * n * n / 4))
            width, side = _minimum_cut(*links, twins, order[:ends], order[-ends:], limit)
            if width > limit:
                continue
            count = np.count_nonzero(side)
            if (ratio := width / (count * (n - count))) < best_ratio:
                best, best_ratio = side, ratio
    return best


@njit(cache=True, nogil=True)
def _minimum_cut(
    indptr: Ints, heads: Ints, twins: Ints, sources: Ints, sinks: Ints, limit: int
) -> tuple[int, Mask]:
    """The cut's width and its sink side. Past ``limit`` the width is only a lower bound."""
    n = len(indptr) - 1
    spare = np.ones(len(heads), dtype=np.int8)
    is_source = np.zeros(n, dtype=np.bool_)
    for s in sources:
        is_source[s] = True
    level, queue = np.empty(n, dtype=np.int64), np.empty(n, dtype=np.int64)
    path = np.empty(n, dtype=np.int64)
    flow = 0
    for _ in range(MOST_PHASES):
        # Levels count the steps to a sink over links with spare capacity.
        level[:] = -1
        done = size = 0
        for s in sinks:
            level[s], queue[size] = 0, s
            size += 1
        while done < size:
            s = queue[done]
            done += 1
            if is_source[s]:
                continue
            for k in range(indptr[s], indptr[s + 1]):
                if level[heads[k]] < 0 and spare[twins[k]] > 0:
                    level[heads[k]], queue[size] = level[s] + 1, heads[k]
                    size += 1

        # Send flow down the levels from every source, trying each link once.
        before, next_link = flow, indptr.copy()
        for source in sources:
            s, depth = source, 0
            while level[source] > 0 and flow <= limit:
                k = next_link[s]
                if level[s] == 0:
                    for i in range(depth):
                        spare[path[i]] -= 1
                        spare[twins[path[i]]] += 1
                    s, depth, flow = source, 0, flow + 1
                elif k == indptr[s + 1]:
                    if depth == 0:
                        break
                    depth -= 1
                    s = heads[twins[path[depth]]]
                    next_link[s] += 1
                elif spare[k] > 0 and level[heads[k]] == level[s] - 1:
                    path[depth] = k
                    s, depth = heads[k], depth + 1
                else:
                    next_link[s] += 1
        if flow == before or flow > limit:
            return flow, level >= 0
    return limit + 1, is_source


@njit(cache=True, nogil=True)
def _distances(indptr: Ints, heads: Ints, origin: int) -> Ints:
    distance = np.full(len(indptr) - 1, -1, dtype=np.int64)
    queue = np.empty(len(distance), dtype=np.int64)
    distance[origin], queue[0] = 0, origin
    done, size = 0, 1
    while done < size:
        s = queue[done]
        done += 1
        for t in heads[indptr[s] : indptr[s + 1]]:
            if distance[t] < 0:
                distance[t], queue[size] = distance[s] + 1, t
                size += 1
    return distance


@njit(cache=True, nogil=True)
def _around(indptr: Ints, heads: Ints, states: Ints) -> Ints:
    size = 0
    for s in states:
        size += indptr[s + 1] - indptr[s]
    found = np.empty(size, dtype=np.int64)
    for s in states:
        for t in heads[indptr[s] : indptr[s + 1]]:
            size -= 1
            found[size] = t
    return found


@njit(cache=True, nogil=True)
def _pieces(indptr: Ints, heads: Ints, kept: Mask) -> tuple[Ints, Ints, Ints, Ints]:
    """The kept states piece by piece, the pieces' bounds, and links numbered within each piece."""
    n = len(kept)
    piece, states = np.full(n, -1, dtype=np.int64), np.empty(n, dtype=np.int64)
    bounds = np.zeros(n + 1, dtype=np.int64)
    count = done = size = 0
    for origin in range(n):
        if kept[origin] and piece[origin] < 0:
            piece[origin], states[size] = count, origin
            size += 1
            while done < size:
                s = states[done]
                done += 1
                for t in heads[indptr[s] : indptr[s + 1]]:
                    if kept[t] and piece[t] < 0:
                        piece[t], states[size] = count, t
                        size += 1
            count += 1
            bounds[count] = size

    # Keep each piece in the order of the state numbers, so that neighbours stay sorted.
    place, filled = np.empty(n, dtype=np.int64), np.zeros(count, dtype=np.int64)
    for s in range(n):
        if kept[s]:
            place[s] = filled[piece[s]]
            states[bounds[piece[s]] + place[s]] = s
            filled[piece[s]] += 1
    spans, links = np.zeros(size + 1, dtype=np.int64), np.empty(len(heads), dtype=np.int64)
    total = 0
    for i in range(size):
        for t in heads[indptr[states[i]] : indptr[states[i] + 1]]:
            if kept[t]:
                links[total] = place[t]
                total += 1
        spans[i + 1] = total
    return states[:size], bounds[: count + 1], spans, links
