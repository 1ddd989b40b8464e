"""Orders for eliminating the states of a Markov chain, in which few transitions are added.

SciPy offers its orderings only as part of a factorisation, which on a well-mixed table runs for
minutes and cannot be interrupted, and its depth-first search starts from one state only. These
take near-linear time on any graph.
"""

import numpy as np

from oomi_gym.numerics.arrays import Int32s, Int64s
from oomi_gym.numerics.compiled import in_place_kernel, kernel

SMALL = 6


def postorder(begin: Int64s, end: Int64s, targets: Int32s) -> Int32s:
    """The states that have links, each after all that it leads to unless they lie on a cycle.

    State s leads to ``targets[begin[s]:end[s]]``. Targets past the last state are passed over.
    """
    order, stack = np.empty((2, len(begin)), dtype=np.int32)
    return order[: _depth_first(begin.copy(), end, targets, stack, order)]


@in_place_kernel
def _depth_first(link: Int64s, end: Int64s, targets: Int32s, stack: Int32s, order: Int32s) -> int:
    """``link[s]`` is the next link to follow, and is complemented while s is on the stack."""
    size = 0
    for root in range(len(link)):
        depth = 0
        if link[root] < end[root]:
            stack[0], link[root], depth = root, ~link[root], 1
        while depth:
            s = stack[depth - 1]
            if ~link[s] == end[s]:
                order[size], link[s] = s, end[s]
                size += 1
                depth -= 1
                continue
            t = targets[~link[s]]
            link[s] -= 1
            if t < len(link) and 0 <= link[t] < end[t]:
                stack[depth], link[t] = t, ~link[t]
                depth += 1
    return size


@kernel
def dissection_order(indptr: Int64s, neighbours: Int32s) -> Int32s:
    """Nested dissection: cut an undirected graph where it is narrow, put the cut last, repeat."""
    n = len(indptr) - 1
    order = np.empty(n, dtype=np.int32)
    part = np.zeros(n, dtype=np.int64)  # a search relabels the states that it visits
    size = hubs = 0
    for s in range(n):
        if indptr[s + 1] - indptr[s] > 10 * np.sqrt(n):  # hubs would hide every narrow place
            hubs += 1
            order[n - hubs], part[s] = s, -1
        else:
            order[size] = s
            size += 1
    queue = np.empty(n, dtype=np.int32)
    level = np.zeros(n, dtype=np.int64)
    labels = 0
    stack = [(0, size)] if size else [(0, 0) for _ in range(0)]
    while stack:
        lo, hi = stack.pop()
        members = order[lo:hi].copy()
        whole = part[members[0]]
        for root in members:
            if part[root] != whole:
                continue
            # One connected piece. A second search, from its far end, gives long and thin levels.
            size = _search(indptr, neighbours, root, part, labels + 1, queue, level)
            _search(indptr, neighbours, queue[size - 1], part, labels + 2, queue, level)
            labels += 2
            first, last = _narrowest(queue, size, level)
            rest = size - (last - first)
            for i in range(size):
                place = i if i < first else rest + i - first if i < last else i - (last - first)
                order[lo + place] = queue[i]
                if first <= i < last:
                    part[queue[i]] = -1
            if SMALL < rest < size:
                stack.append((lo, lo + rest))
            lo += size
    return order


@kernel
def _search(
    indptr: Int64s,
    neighbours: Int32s,
    root: int,
    part: Int64s,
    label: int,
    queue: Int32s,
    level: Int64s,
) -> int:
    inside = part[root]
    queue[0], part[root], level[root] = root, label, 0
    done, size = 0, 1
    while done < size:
        s = queue[done]
        done += 1
        for k in range(indptr[s], indptr[s + 1]):
            t = neighbours[k]
            if part[t] == inside:
                queue[size], part[t], level[t] = t, label, level[s] + 1
                size += 1
    return size


@kernel
def _narrowest(queue: Int32s, size: int, level: Int64s) -> tuple[int, int]:
    """The span of the queue's level that is smallest beside the smaller side it cuts off."""
    best, span = np.inf, (0, 0)
    first = 1
    for i in range(2, size):
        if level[queue[i]] != level[queue[first]]:
            ratio = (i - first) / min(first, size - i)
            if ratio < best:
                best, span = ratio, (first, i)
            first = i
    return span
