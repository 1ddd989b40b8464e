"""Options for the values that callers put on a level's ports.

Under noise, an option that makes for one port may come out at another, and how bad that is depends
on its caller. So each caller hands its own values of the ports down, as the paper's subgoal values.
Callers whose values agree share an option, which keeps the work small where the problem repeats.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from oomi_gym.planning.factored.graph import blocks_of, graph_of, outcome_nodes, step_rows
from oomi_gym.planning.factored.models import Floats, concatenated, total
from oomi_gym.planning.factored.options import Options, Scope
from oomi_gym.planning.factored.solver import Swept, optimal_options

MOST_SUBGOALS = 300
"""For one level. Further callers share the nearest one's option, and the error bound grows."""

MOST_ROWS = 3_000_000
"""Subgoals times the rows of their graph and of the graph above. It can lower that number."""

Key = tuple[int, bool]
"""A set of options: the last variable of its level, and whether it is final."""


def key_of(options: Options) -> Key:
    return options.scope.level.last, options.scope.is_final


def hierarchy(root: Options) -> dict[Key, Options]:
    """Every set of options under ``root``, from the top down."""
    found, layer = {key_of(root): root}, [root]
    while layer:
        scopes = [options.scope for options in layer]
        below = {key_of(o): o for s in scopes for o in (s.plain, s.final) if o is not None}
        found |= below
        layer = list(below.values())
    return found


def refined(root: Options, n_exact: int, precision: float, swept: Swept) -> Options:
    """One round: hand values down from the top, and then compose the new options from below.

    Args:
        n_exact: The levels within this many variables have all the options that they need.
        precision: Callers whose values differ by no more than this share an option.
    """
    sets, subgoals = hierarchy(root), {key_of(root): root.subgoals}
    wanted: dict[Key, list[Floats]] = {}
    for key, options in sets.items():
        if options is not root:
            if key not in wanted:
                continue
            graph = graph_of(options.scope)
            callers = max(
                len(o.scope.level.nodes)
                for o in sets.values()
                if options in (o.scope.plain, o.scope.final)
            )
            most = int(
                np.clip(MOST_ROWS // max(len(graph.origins), 10 * callers), 4, MOST_SUBGOALS)
            )
            subgoals[key] = _representatives(np.concatenate(wanted[key]), precision, most)
            options = optimal_options(graph, subgoals[key], swept)
        for below, values in handed_down(options, n_exact):
            wanted.setdefault(key_of(below), []).append(values)

    for key in reversed(subgoals):
        old = sets[key]
        plain, final = (o and sets[key_of(o)] for o in (old.scope.plain, old.scope.final))
        scope: Scope = replace(old.scope, plain=plain, final=final)
        new = optimal_options(graph_of(scope), subgoals[key], swept)
        sets[key] = new if old is root else _after_the_basic(old, new)
    return sets[key_of(root)]


def handed_down(options: Options, n_exact: int) -> Iterator[tuple[Options, Floats]]:
    """What these options think the outcomes below are worth, for each value of their variables."""
    level, problem = options.scope.level, options.scope.problem
    if level.first <= n_exact or len(options) == options.n_basic:
        return
    values = _on_return(options)
    for below, nodes in options.scope.split(level.nodes):
        _, blocks, _ = blocks_of(level.nodes[nodes], below)
        outcomes = outcome_nodes(level, blocks, below)
        subgoals = values[:, outcomes].reshape(-1, outcomes.shape[1])
        if problem.gamma == 1:  # adding one number to every outcome changes no choice
            if not _can_end(below):
                subgoals[:, -2] = -np.inf
            highest = subgoals[:, :-1].max(axis=1, keepdims=True)
            subgoals[:, :-1] -= np.where(highest > -np.inf, highest, 0)
        yield below, subgoals


def _on_return(options: Options) -> Floats:
    """What each target of the graph is worth to the refined options when a callee stops there.

    In a port that is the best exit. To count calling again would let a callee stop too soon.
    """
    level, own = options.scope.level, slice(options.n_basic, None)
    subgoals, steps = options.subgoals[own], step_rows(options.scope, level.steps)
    after = np.hstack([options.values[own], subgoals])
    exits = np.full((len(subgoals), len(level.nodes)), -np.inf)
    exits[:, level.ports] = subgoals[:, :-2]
    worth = total(steps.rewards, steps.chances[:, 0], after[:, steps.targets])
    np.maximum.at(exits.T, level.find(level.steps.origins), worth.T)
    return np.hstack([exits, subgoals, np.full((len(subgoals), 1), -np.inf)])  # −1 is unlisted


def farthest_caller(options: Options, n_exact: int) -> float:
    """The most by which values that these options hand down differ from the nearest subgoal's."""
    farthest = 0.0
    for below, wanted in handed_down(options, n_exact):
        if len(below) == below.n_basic:
            return np.inf
        known = _comparable(below.subgoals[below.n_basic :])
        for part in np.array_split(_comparable(wanted), 1 + len(wanted) // 10_000):
            farthest = max(farthest, cdist(part, known, "chebyshev").min(axis=1).max())
    return farthest if farthest < 1e290 else np.inf


def _can_end(options: Options) -> bool:
    models = options.models
    ends = (models.targets == len(options.scope.level.ports)).any(axis=-1)
    below = (o for o in (options.scope.plain, options.scope.final) if o is not None)
    return bool((ends & (models.rewards > -np.inf)).any()) or any(map(_can_end, below))


def _representatives(subgoals: Floats, precision: float, most: int) -> Floats:
    """Take the subgoal that is farthest from those taken, until all are near one."""
    points, chosen = np.ascontiguousarray(_comparable(subgoals).T), [0]
    distances = np.full(len(subgoals), np.inf)
    while True:
        np.minimum(distances, np.abs(points - points[:, chosen[-1:]]).max(axis=0), out=distances)
        if distances.max() <= precision or len(chosen) == most:
            return subgoals[chosen]
        chosen.append(int(distances.argmax()))


def _comparable(subgoals: Floats) -> Floats:
    return np.maximum(subgoals[:, :-1], -1e300)


def _after_the_basic(old: Options, new: Options) -> Options:
    basic = slice(old.n_basic)
    return replace(
        new,
        n_basic=old.n_basic,
        subgoals=np.concatenate([old.subgoals[basic], new.subgoals]),
        hurried=np.concatenate([old.hurried[basic], new.hurried]),
        policies=np.concatenate([old.policies[basic], new.policies]),
        models=concatenated([old.models.at(basic), new.models]),
    )
