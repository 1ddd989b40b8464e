"""What wrappers do to a table.

``P`` describes the innermost environment. A wrapper that maps rewards, actions or observations one
by one is applied to the table. Other code that has a say in ``step`` cannot be read, so the table
is tried against a copy of the environment: a difference is an error, and none is still a warning.
"""

import copy
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from oomi_gym.core.checks import first_true
from oomi_gym.envs.base import TabularEnv
from oomi_gym.envs.wrappers import FactoredObservation
from oomi_gym.errors import TooLargeError
from oomi_gym.problems.transitions import Spaces, read_transitions

if TYPE_CHECKING:
    from oomi_gym.problems.table import TabularMDP

_WATCHERS = {
    "gymnasium": {
        *("Autoreset", "HumanRendering", "OrderEnforcing", "PassiveEnvChecker"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "TimeLimit"),
    },
    "stable_baselines3": {"Monitor"},
    "oomi_gym": {"Metered"},
}
"""Wrappers that leave each transition as it is, by package. Names spare us importing torch."""

_WITH_MEMORY = {
    "gymnasium": {
        *("DelayObservation", "FrameStackObservation", "MaxAndSkipObservation", "RepeatAction"),
        *("NormalizeObservation", "NormalizeReward", "StickyAction", "TimeAwareObservation"),
    }
}
"""Wrappers whose output depends on earlier steps."""

_MAPPERS = gym.RewardWrapper, gym.ActionWrapper, gym.ObservationWrapper
_TRIALS = 4000
"""How many steps of a copy of the environment are compared with the table."""
_MOST_OBSERVED = 50_000_000
"""How many numbers the wrapped observations of all states may hold together."""


def through_wrappers(mdp: "TabularMDP", env: gym.Env) -> "TabularMDP":
    """Turn the table of ``env.unwrapped`` into the table of ``env``, or say why not."""
    layers = [layer for layer in wrappers_of(env) if not _only_watches(layer)]
    unread = [type(env.unwrapped).__name__] if _overrides_dynamics(env.unwrapped) else []
    if not unread and all(type(layer) is FactoredObservation for layer in layers):
        return replace(mdp, codec=replace(mdp.codec, factored=True)) if layers else mdp

    names = unread + [type(layer).__name__ for layer in layers]
    for layer in layers:
        if _listed(type(layer), _WITH_MEMORY):
            raise _mismatch(type(layer).__name__, "what it returns depends on earlier steps")
    twin = _twin(env, layers)
    for layer in wrappers_of(twin) if twin else layers:
        if _only_watches(layer):
            continue
        if type(layer).step not in [mapper.step for mapper in _MAPPERS]:
            unread.append(type(layer).__name__)
        elif isinstance(layer, gym.RewardWrapper):
            mdp = _with_rewards(mdp, layer)
        elif isinstance(layer, gym.ActionWrapper):
            mdp = _with_actions(mdp, layer)
        else:
            mdp = _with_observations(mdp, layer)
    if twin and (difference := _difference(mdp, twin)):
        raise _mismatch(" or ".join(names), difference)
    if unread or not twin:
        trial = "A trial found no difference" if twin else "It could not be copied for a trial"
        warnings.warn(
            f"{' and '.join(unread or names)} may change what the environment does in ways that P "
            f"does not show. {trial}, and the table is taken from P. If it changes nothing, plan "
            "on the environment without it",
            stacklevel=3,
        )
    return mdp


def wrappers_of(env: gym.Env) -> list[Any]:
    """The wrappers around an environment, innermost first."""
    return [*wrappers_of(env.env), env] if isinstance(env, gym.Wrapper) else []


def _listed(kind: type, names: dict[str, set[str]]) -> bool:
    return kind.__name__ in names.get(kind.__module__.partition(".")[0], ())


def _only_watches(layer: gym.Wrapper) -> bool:
    owners = [
        next(kind for kind in type(layer).__mro__ if method in vars(kind))
        for method in ("step", "reset")
    ]
    return all(owner is gym.Wrapper or _listed(owner, _WATCHERS) for owner in owners)


def _overrides_dynamics(core: gym.Env) -> bool:
    """Whether ``core`` inherits ``P`` from a known environment, but has a ``step`` of its own."""
    for kind in type(core).__mro__:
        if kind is TabularEnv or kind.__module__.startswith("gymnasium.envs.toy_text."):
            return getattr(core.step, "__func__", None) is not getattr(kind, "step", None)
    return False


def _twin(env: gym.Env, layers: list[gym.Wrapper]) -> gym.Env | None:
    """A copy of ``env`` with only ``layers`` around it, so that nothing is recorded or shown."""
    try:
        twin: Any = copy.copy(env.unwrapped) if "step" in vars(env.unwrapped) else None
        if twin is not None:
            return None  # a copy of a patched method would still step the original
        twin = copy.deepcopy(env.unwrapped)
        twin.render_mode = None
        for layer in layers:
            twin = copy.deepcopy(layer, {id(layer.env): twin, id(env.unwrapped): twin.unwrapped})
    except Exception:  # the user's objects may hold files, locks or windows
        return None
    return twin


def _mismatch(name: str, cause: str) -> ValueError:
    return ValueError(
        f"P does not describe the environment as wrapped or changed by {name}: {cause}. Put the "
        "change into P itself, or plan on the environment without it"
    )


def _with_rewards(mdp: "TabularMDP", layer: gym.RewardWrapper) -> "TabularMDP":
    rewards, positions = np.unique(mdp.rewards, return_inverse=True)
    mapped = np.array([float(layer.reward(reward)) for reward in rewards.tolist()])
    if (i := first_true(~np.isfinite(mapped))) is not None:
        raise _mismatch(type(layer).__name__, f"it turns the reward {rewards[i]} into {mapped[i]}")
    return replace(mdp, rewards=mapped[positions] + 0.0)


def _with_actions(mdp: "TabularMDP", layer: gym.ActionWrapper) -> "TabularMDP":
    name, space = type(layer).__name__, layer.action_space
    if not isinstance(space, Discrete):
        raise _mismatch(name, f"its actions are {space}, and a table needs Discrete ones")
    n_actions, first = int(space.n), int(space.start)
    rows = mdp.transition_rows()
    chosen = []
    for action in range(first, first + n_actions):
        inner = {np.asarray(layer.action(action)).item() for _ in range(_TRIALS // n_actions + 2)}
        if len(inner) > 1:
            raise _mismatch(name, f"it turns action {action} into any of {sorted(inner)}")
        chosen.append(np.flatnonzero(rows % mdp.n_actions == inner.pop() - mdp.codec.first_action))
        if not len(chosen[-1]):
            raise _mismatch(name, f"it turns action {action} into one that P does not have")
    actions = np.repeat(np.arange(n_actions), [len(part) for part in chosen])
    picked = np.concatenate(chosen)
    kept = [array[picked] for array in (mdp.probabilities, mdp.successors, mdp.rewards, mdp.ends)]
    codec = replace(mdp.codec, n_actions=n_actions, first_action=first)
    columns = [rows[picked] // mdp.n_actions, actions, *kept]
    fields = read_transitions(Spaces(codec, mdp.state_names), columns, mdp.gamma, mdp.start)
    return replace(mdp, **fields)


def _with_observations(mdp: "TabularMDP", layer: Any) -> "TabularMDP":
    name, codec = type(layer).__name__, mdp.codec
    if type(layer) is FactoredObservation and codec.observations is None:
        return replace(mdp, codec=replace(codec, factored=True))
    shape = layer.observation_space.shape
    if shape is None:
        raise _mismatch(name, f"its observations are {layer.observation_space}, not arrays")
    if mdp.n_states * max(int(np.prod(shape)), 25) > _MOST_OBSERVED:
        raise TooLargeError(
            f"the observations that {name} gives {mdp.n_states:,} states pass the limit of "
            f"{_MOST_OBSERVED:,} numbers. Plan on the environment without it"
        )
    inner: Any = codec.observations
    if inner is None:
        inner = range(codec.first_state, codec.first_state + mdp.n_states)
        if codec.factored:
            inner = layer.unwrapped.world.factors(np.arange(mdp.n_states))
    seen = np.array([np.array(layer.observation(observation)) for observation in inner])
    if seen.dtype.kind not in "biuf":
        raise _mismatch(name, "its observations are not numbers")
    if seen.ndim == 1 and np.array_equal(seen, codec.first_state + np.arange(mdp.n_states)):
        return replace(mdp, codec=replace(codec, observations=None, factored=False))
    codec = replace(codec, observations=seen)
    found, _ = codec.states(seen)
    if (state := first_true(found != np.arange(mdp.n_states))) is not None:
        raise _mismatch(name, f"it gives states {state} and {found[state]} the same observation")
    return replace(mdp, codec=codec)


def _difference(mdp: "TabularMDP", twin: gym.Env) -> str | None:
    """Step ``twin``, and describe the first transition that the table does not hold.

    Where the state can be set, as ``s``, steps are spread over the table, and those that end an
    episode come first. The rest of the trial is a random walk.
    """
    random, core = np.random.default_rng(0), twin.unwrapped
    observation, _ = twin.reset(seed=0)
    forced: list[int] = []
    if hasattr(core, "s"):
        rows = mdp.transition_rows()
        playable = np.zeros(mdp.n_states, dtype=bool)
        playable[mdp.successors[~mdp.ends]] = True
        inside = (playable | (mdp.start > 0))[rows // mdp.n_actions]
        for part in rows[inside & mdp.ends], rows[inside]:
            forced += random.permutation(np.tile(part[:_TRIALS], 3))[: _TRIALS // 2].tolist()
    for row in [*forced, *[None] * (_TRIALS // 4)]:
        try:
            if row is None:
                state = mdp.codec.states(observation)[0].item()
                row = state * mdp.n_actions + int(random.integers(mdp.n_actions))
            else:
                core.s = row // mdp.n_actions + mdp.codec.first_state  # type: ignore[attr-defined]
            state, action = divmod(row, mdp.n_actions)
            observation, reward, ended, cut, _ = twin.step(action + mdp.codec.first_action)
            successor = mdp.codec.states(observation)[0].item()
        except (TypeError, ValueError) as error:
            return str(error)
        span = slice(mdp.indptr[row], mdp.indptr[row + 1])
        alike = (mdp.successors[span] == successor) & (mdp.ends[span] == ended)
        if not np.isclose(mdp.rewards[span][alike], float(reward), rtol=1e-6, atol=0).any():
            return (
                f"in state {state}, action {action} led to state {successor} with reward {reward} "
                f"and terminated={ended}, which P does not list"
            )
        if ended or cut:
            observation, _ = twin.reset()
    return None
