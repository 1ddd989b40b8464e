"""An order for eliminating states: nested dissection by breadth-first levels.

SciPy offers its orderings only as part of a factorisation, which on a well-mixed table runs for
minutes and cannot be interrupted. This one takes near-linear time on any graph.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

SMALL = 6


@njit(cache=True, nogil=True)
def dissection_order(indptr: NDArray[np.int64], neighbours: NDArray[np.int32]) -> NDArray[np.int32]:
    """Cut an undirected graph at a narrow place, put the cut last, and order each side likewise."""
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


@njit(cache=True, nogil=True)
def _search(
    indptr: NDArray[np.int64],
    neighbours: NDArray[np.int32],
    root: int,
    part: NDArray[np.int64],
    label: int,
    queue: NDArray[np.int32],
    level: NDArray[np.int64],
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


@njit(cache=True, nogil=True)
def _narrowest(queue: NDArray[np.int32], size: int, level: NDArray[np.int64]) -> tuple[int, int]:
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
