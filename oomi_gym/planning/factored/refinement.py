"""Options for the values that callers put on a level's ports.

Under noise, an option that makes for one port may come out at another, and how bad that is depends
on its caller. So each caller hands its own values of the ports down, as the paper's subgoal values.
Callers whose values agree share an option, which keeps the work small where the problem repeats.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from oomi_gym.planning.factored.graph import graph_of, layout, step_rows
from oomi_gym.planning.factored.models import Floats, concatenated, total
from oomi_gym.planning.factored.options import Options, Scope
from oomi_gym.planning.factored.solver import Swept, optimal_options

MOST_SUBGOALS = 1500
"""For one level. Further callers share the nearest one's option, and the error bound grows."""

MOST_ROWS = 3_000_000
"""Subgoals times the rows of their graph and of the graph above. It can lower that number."""

Key = tuple[int, bool]
"""A set of options: the last variable of its level, and whether it is final."""


class Wanted(NamedTuple):
    """Subgoals that callers hand down, each with the factor that undoes its scaling."""

    subgoals: Floats
    scales: Floats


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
    resolutions: dict[Key, float] = {}
    wanted: dict[Key, list[Wanted]] = {}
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
            subgoals[key] = _representatives(wanted[key], resolutions[key], most)
            options = optimal_options(graph, subgoals[key], swept)
        for below, part in handed_down(options, n_exact):
            wanted.setdefault(key_of(below), []).append(part)
            finest = resolutions.get(key_of(below), np.inf)
            resolutions[key_of(below)] = min(finest, resolution(options, precision))

    for key in reversed(subgoals):
        old = sets[key]
        plain, final = (o and sets[key_of(o)] for o in (old.scope.plain, old.scope.final))
        scope: Scope = replace(old.scope, plain=plain, final=final)
        new = optimal_options(graph_of(scope), subgoals[key], swept)
        sets[key] = new if old is root else _after_the_basic(old, new)
    return sets[key_of(root)]


def resolution(options: Options, precision: float) -> float:
    """Values that these options hand down count as equal within this: it allows for rounding."""
    return max(precision, 1e-15 * options.size)


def handed_down(options: Options, n_exact: int) -> Iterator[tuple[Options, Wanted]]:
    """What these options think the outcomes below are worth, for each value of their variables."""
    level = options.scope.level
    if level.first <= n_exact or len(options) == options.n_basic:
        return
    values = _on_return(options)
    for below, nodes in options.scope.split(level.nodes):
        split, outcomes = layout(level, below.scope.level)
        outcomes = outcomes[np.unique(split.block_of[nodes])]
        subgoals = values[:, outcomes].reshape(-1, outcomes.shape[1])
        yield below, _normalised(subgoals, below)


def _normalised(subgoals: Floats, below: Options) -> Wanted:
    """Shift or scale subgoals in ways that change no choice, so that more of them agree."""
    gamma, outcomes, scales = below.scope.problem.gamma, subgoals[:, :-1], np.ones(len(subgoals))
    sets = hierarchy(below).values()
    if gamma == 1:
        if not any(map(_can_end, sets)):
            outcomes[:, -1] = -np.inf
        highest = outcomes.max(axis=1, keepdims=True)
        outcomes -= np.where(highest > -np.inf, highest, 0)
    elif not below.scope.is_final:
        steps = [options.scope.level.steps for options in sets]
        rewards = np.unique(np.concatenate([s.rewards[s.chances > 0] for s in steps]))
        if len(rewards) == 1 and not any(s.ends.any() for s in steps):
            # Every way is then worth going on for ever, plus the discounted excess of its port.
            for_ever = rewards[0] / (1 - gamma)
            excess = outcomes[:, :-1] - for_ever
            scales = np.abs(np.where(excess > -np.inf, excess, 0)).max(axis=1, initial=0) / (
                abs(for_ever) or 1
            )
            outcomes[:, :-1] = for_ever + excess / np.maximum(scales, 1e-300)[:, None]
    return Wanted(subgoals, scales)


def _on_return(options: Options) -> Floats:
    """What each target of the graph is worth to the refined options when a callee stops there.

    In a port that is the best exit. To count calling again would let a callee stop too soon.
    """
    level, own = options.scope.level, slice(options.n_basic, None)
    subgoals, steps = options.subgoals[own], step_rows(options.scope)
    after = np.hstack([options.values[own], subgoals])
    exits = np.full((len(subgoals), len(level.nodes)), -np.inf)
    exits[:, level.ports] = subgoals[:, :-2]
    worth = total(steps.rewards, steps.chances[:, 0], after[:, steps.targets])
    np.maximum.at(exits.T, level.origins, worth.T)
    return np.hstack([exits, subgoals, np.full((len(subgoals), 1), -np.inf)])  # −1 is unlisted


def farthest_caller(options: Options, n_exact: int) -> float:
    """The most by which values that these options hand down differ from the nearest subgoal's."""
    farthest = 0.0
    for below, (subgoals, scales) in handed_down(options, n_exact):
        if len(below) == below.n_basic:
            return np.inf
        known = _comparable(below.subgoals[below.n_basic :])
        for part in np.array_split(np.arange(len(scales)), 1 + len(scales) // 5000):
            distances = cdist(_comparable(subgoals[part]), known, "chebyshev").min(axis=1)
            farthest = max(
                farthest, np.where(distances < 1e290, distances * scales[part], np.inf).max()
            )
    return farthest


def _can_end(options: Options) -> bool:
    models = options.models.at(slice(options.n_basic))
    ends = (models.targets == len(options.scope.level.ports)).any(axis=-1)
    return bool((ends & (models.rewards > -np.inf)).any())


def _representatives(wanted: list[Wanted], precision: float, most: int) -> Floats:
    """Take the subgoal that is farthest from those taken, until all are near one."""
    subgoals, scales = (np.concatenate(arrays) for arrays in zip(*wanted, strict=True))
    points, chosen = np.ascontiguousarray(_comparable(subgoals).T), [int(scales.argmax())]
    distances, scales = np.full(len(subgoals), np.inf), np.maximum(scales, 1e-200)
    while True:
        np.minimum(distances, np.abs(points - points[:, chosen[-1:]]).max(axis=0), out=distances)
        with np.errstate(over="ignore"):
            weighted = distances * scales
        if weighted.max() <= precision or len(chosen) == most:
            return subgoals[chosen]
        chosen.append(int(weighted.argmax()))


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
