"""Tables from Gymnasium environments."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from oomi_gym.core.checks import fraction, refuse_old_gym, start_distribution
from oomi_gym.core.codec import Codec
from oomi_gym.envs.base import TabularEnv
from oomi_gym.envs.transitions import Transitions
from oomi_gym.problems.naming import names_of
from oomi_gym.problems.toy_text import read_toy_text
from oomi_gym.problems.transitions import Fields, Spaces

DEFAULT_GAMMA = 0.99
"""The discount of a source that names none."""

_RESETS = 200
"""How many resets estimate the start distribution of an environment that states none."""


def read_env(env: gym.Env, gamma: float | None, memory_limit: float | None) -> Fields:
    """The table of ``env.unwrapped``, with its start and subgoals."""
    require_single(env)
    core: Any = env.unwrapped
    gamma = discount(env, gamma)
    if getattr(core, "fickle_passenger", False) and getattr(core, "fickle_probability", 1):
        raise ValueError(
            "with fickle_passenger=True the passenger changes destination outside P, so P does not "
            "describe this environment. Plan on one made with fickle_passenger=False"
        )
    fields = bare_table(core, gamma, memory_limit)
    start = _start(core, fields["codec"])
    return fields | {"start": start, "subgoals": getattr(core, "subgoals", None)}


def require_single(env: Any) -> None:
    """Refuse whatever is not one Gymnasium environment."""
    if isinstance(env, gym.Env):
        return
    refuse_old_gym(env)
    hint = ""
    if hasattr(env, "num_envs"):
        hint = ": it is a vector environment, so make a single one with gym.make"
    elif isinstance(env, str):
        hint = ": make one with gym.make"
    elif hasattr(env, "to_env"):
        hint = ": its to_env() makes one"
    raise TypeError(f"env must be a Gymnasium environment, not {env!r:.60}{hint}")


def discount(env: gym.Env, gamma: float | None) -> float:
    """``gamma`` if it is given, else the environment's own, else the default."""
    if gamma is None:
        gamma = getattr(env.unwrapped, "gamma", None)
    return DEFAULT_GAMMA if gamma is None else fraction(gamma, "gamma")


def bare_table(core: Any, gamma: float, memory_limit: float | None = None) -> Fields:
    """The transitions in an unwrapped environment's ``P``, taken at their word."""
    name = core.spec.id if core.spec else type(core).__name__
    P = getattr(core, "P", None)
    if P is None and any(kind.__name__ == "MiniGridEnv" for kind in type(core).__mro__):
        raise ValueError(
            f"{name} is a MiniGrid task, whose observations are views and not states. Pass "
            "oomi_gym.envs.MiniGridTable(env, seed=0), which lists the states of one layout"
        )
    if P is None:
        raise ValueError(
            f"{name} has no transition table P to plan on. Give it one, as env.unwrapped.P[s][a] = "
            "[(probability, next_state, reward, terminated), ...], or use TabularMDP.from_arrays. "
            "Without a table, OOMILearner learns one from experience if states and actions are "
            "discrete, and Stable-Baselines3 learns a policy in any case"
        )
    states, actions = core.observation_space, core.action_space
    if not isinstance(states, Discrete) or not isinstance(actions, Discrete):
        raise ValueError(
            f"a table needs Discrete observations and actions, but {name} has {states} and "
            f"{actions}. Number its states, and use TabularMDP.from_arrays"
        )
    codec = Codec(int(states.n), int(actions.n), int(states.start), int(actions.start))
    names = names_of(core, codec.n_states, codec.n_actions)
    if type(P) is Transitions and P.shape == (codec.n_states, codec.n_actions):
        fields = P.dynamics.table(gamma, memory_limit)
    else:
        fields = read_toy_text(P, Spaces(codec, names["state_names"], names["action_names"]), gamma)
    return fields | names | {"codec": core.codec() if isinstance(core, TabularEnv) else codec}


def _start(core: Any, codec: Codec) -> Any:
    stated = getattr(core, "initial_state_distrib", None)
    if stated is not None:
        if codec.first_state > 0 and np.shape(stated) == (codec.first_state + codec.n_states,):
            stated = stated[codec.first_state :]  # padded so that observations index it
        return start_distribution(stated, codec.n_states, "initial_state_distrib")
    try:
        twin = copy.deepcopy(core)
        twin.render_mode = None
        seen, _ = codec.states([twin.reset(seed=seed)[0] for seed in range(_RESETS)])
        guess = f"estimated from {_RESETS} resets" if len(set(seen)) > 1 else None
    except Exception:  # the user's code, which planning does not need
        seen, guess = np.arange(codec.n_states), "taken to be uniform"
    if guess:
        warnings.warn(
            f"{type(core).__name__} has no initial_state_distrib, so its start is {guess}. "
            "Values by state and the policy do not depend on it",
            stacklevel=4,
        )
    return np.bincount(seen, minlength=codec.n_states) / len(seen)
