"""What can follow what in a table, whatever the probabilities."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numba import njit
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from oomi_gym.numerics.dissection import dissection_order
from oomi_gym.problems.table import TabularMDP

Mask = NDArray[np.bool_]
Policy = NDArray[np.int32]
STOP = -1
"""A policy's entry where it takes no action."""

Table = tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float64], NDArray[np.float64], Mask]


def arrays_of(mdp: TabularMDP) -> Table:
    """The table as kernels take it."""
    return mdp.indptr, mdp.successors, mdp.probabilities, mdp.rewards, mdp.ends


class Graph:
    """Searches over a table's transitions. ``usable`` masks are by state and action."""

    def __init__(self, mdp: TabularMDP) -> None:
        self.mdp = mdp
        self.shape = mdp.n_states, mdp.n_actions
        self.table = arrays_of(mdp)

    def prepare(self) -> None:
        """Build what is made on first use, before threads ask for it all at once."""
        _ = self.reward_unit, self.entrances, self.order, self.can_end

    @cached_property
    def reward_unit(self) -> float:
        """The power of two that brings the largest reward near 1, which costs no digits."""
        largest = max(np.abs(self.mdp.rewards).max(), 1e-300)
        return float(2.0 ** -np.frexp(largest)[1]) if self.mdp.rewards.any() else 1.0

    def _chances(self, keep: Mask) -> sp.csr_array:
        mdp = self.mdp
        kept = np.concatenate([[0], np.cumsum(keep)])[mdp.indptr]
        entries = mdp.probabilities[keep], mdp.successors[keep], kept
        return sp.csr_array(entries, shape=(len(kept) - 1, mdp.n_states))

    @cached_property
    def onward(self) -> sp.csr_array:
        """The chance of going on in each state, by table row."""
        return self._chances(~self.mdp.ends)

    @cached_property
    def ending(self) -> sp.csr_array:
        """The chance of ending in each state, by table row."""
        return self._chances(self.mdp.ends)

    @cached_property
    def entrances(self) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
        """For each state, the table rows that lead on to it, with their chances."""
        by_state = self.onward.tocsc()
        return by_state.indptr.astype(np.int64), by_state.indices.astype(np.int64), by_state.data

    @cached_property
    def order(self) -> NDArray[np.int32]:
        """An order in which eliminating states adds few transitions, for any policy."""
        links = self.links(np.ones(self.shape, dtype=bool))
        links = links + links.T
        return dissection_order(links.indptr.astype(np.int64), links.indices.astype(np.int32))

    @cached_property
    def can_end(self) -> Mask:
        return (np.diff(self.ending.indptr) > 0).reshape(self.shape)

    def links(self, usable: Mask) -> sp.csr_array:
        """State to state, by usable actions."""
        rows = np.flatnonzero(usable)
        part = self.onward[rows].tocoo()
        where = rows[part.row] // self.shape[1], part.col
        return sp.csr_array((part.data, where), shape=(self.shape[0],) * 2)

    def taken(self, policy: Policy) -> Mask:
        return np.asarray(policy[:, None] == np.arange(self.shape[1]))

    def toward(self, usable: Mask, states: Mask, end_in: Mask | None = None) -> Policy:
        """An action that can bring each state closer to ``states`` or to the episode's end.

        It is STOP in ``states`` and where there is none. ``end_in`` says which ends count.
        """
        ends = np.ones(self.shape[0]) if end_in is None else end_in.astype(np.float64)
        return _search_back(*self.entrances, usable, states, self.ending @ ends)

    def trapped(self, policy: Policy) -> Mask:
        """The states from which the policy can neither stop nor end."""
        return np.asarray(_trapped(*self.entrances[:2], self.can_end, policy))

    def recurrent(self, policy: Policy, trapped: Mask) -> Mask:
        """Those of the trapped states to which the policy is sure to come back."""
        links = self.links(self.taken(policy) & trapped[:, None]).tocoo()
        _, component = connected_components(links, connection="strong")
        left = component[links.row][component[links.row] != component[links.col]]
        return np.asarray(trapped & ~np.isin(component, left))

    def surely_ending(self, usable: Mask, states: Mask) -> Mask:
        """The actions that keep it certain that ``states`` or the end can be reached."""
        usable = usable.copy()
        while True:
            lost = (self.toward(usable, states) == STOP) & ~states
            if not _withdraw(*self.entrances[:2], usable, lost, states):
                return usable

    def loops(self, usable: Mask) -> Mask:
        """The usable actions that some policy over them can repeat for ever (end components)."""
        usable = usable & ~self.can_end
        nowhere = np.zeros(self.shape[0], dtype=bool)
        sizes = np.diff(self.onward.indptr)
        while usable.any():
            _withdraw(*self.entrances[:2], usable, ~usable.any(axis=1), nowhere)
            _, component = connected_components(self.links(usable), connection="strong")
            rows = np.repeat(np.arange(usable.size), sizes)
            leaving = rows[component[rows // self.shape[1]] != component[self.onward.indices]]
            if not usable.flat[leaving].any():
                break
            usable.flat[leaving] = False
        return usable


@njit(cache=True, nogil=True)
def _search_back(
    indptr: NDArray[np.int64],
    rows: NDArray[np.int64],
    chances: NDArray[np.float64],
    usable: Mask,
    states: Mask,
    progress: NDArray[np.float64],
) -> Policy:
    """Breadth first. ``progress`` gathers each action's chance of getting closer."""
    n_states, n_actions = usable.shape
    policy = np.full(n_states, STOP, dtype=np.int32)
    seen = states.copy()
    queue = np.empty(n_states, dtype=np.int64)
    size = states.sum()
    queue[:size] = np.flatnonzero(states)
    for row in np.flatnonzero(progress):
        s = row // n_actions
        if usable[s, row % n_actions] and not seen[s]:
            seen[s], queue[size] = True, s
            size += 1
    done = 0
    while done < size:
        t = queue[done]
        done += 1
        likeliest = 0.0
        for a in range(0 if states[t] else n_actions):
            if usable[t, a] and progress[t * n_actions + a] > likeliest:
                policy[t], likeliest = a, progress[t * n_actions + a]
        for k in range(indptr[t], indptr[t + 1]):
            s = rows[k] // n_actions
            progress[rows[k]] += chances[k]
            if not seen[s] and usable[s, rows[k] - s * n_actions]:
                seen[s], queue[size] = True, s
                size += 1
    return policy


@njit(cache=True, nogil=True)
def _trapped(
    indptr: NDArray[np.int64], rows: NDArray[np.int64], can_end: Mask, policy: Policy
) -> Mask:
    n_states, n_actions = can_end.shape
    trapped = np.ones(n_states, dtype=np.bool_)
    taken = np.full(n_states * n_actions, -1, dtype=np.int32)  # the state, if its row is taken
    stack, size = np.empty(n_states, dtype=np.int64), 0
    for s in range(n_states):
        if policy[s] == STOP or can_end[s, policy[s]]:
            trapped[s], stack[size] = False, s
            size += 1
        else:
            taken[s * n_actions + policy[s]] = s
    while size:
        size -= 1
        t = stack[size]
        for k in range(indptr[t], indptr[t + 1]):
            s = taken[rows[k]]
            if s >= 0 and trapped[s]:
                trapped[s], stack[size] = False, s
                size += 1
    return trapped


@njit(cache=True, nogil=True)
def _withdraw(
    indptr: NDArray[np.int64], rows: NDArray[np.int64], usable: Mask, lost: Mask, safe: Mask
) -> bool:
    """Withdraw every action that can enter a lost state; a state left with none is lost too."""
    n_actions = usable.shape[1]
    withdrawn = False
    stack = list(np.flatnonzero(lost))
    while stack:
        t = stack.pop()
        usable[t] = False
        for k in range(indptr[t], indptr[t + 1]):
            s, a = divmod(rows[k], n_actions)
            if usable[s, a] and not lost[s]:
                usable[s, a], withdrawn = False, True
                if not safe[s] and not usable[s].any():
                    lost[s] = True
                    stack.append(s)
    return withdrawn
