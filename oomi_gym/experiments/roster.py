"""The built-in agents, and how names become contenders."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import gymnasium as gym

from oomi_gym.agents.q_learning import QLearning
from oomi_gym.agents.spaces import is_finite
from oomi_gym.agents.uniform import RandomAgent
from oomi_gym.experiments.problems import Problem
from oomi_gym.experiments.protocol import Contender, Task
from oomi_gym.experiments.tuned import TUNED

MOST_NETWORK_GAMMA = 0.99
"""Undiscounted values have no bound while a policy never ends its episodes."""


def _oomi(task: Task, *, subgoals: Any = None, method: str = "oomi") -> Any:
    from oomi_gym.agents.oomi import OOMIAgent

    agent = OOMIAgent(task.make_env(), gamma=task.gamma, subgoals=subgoals, method=method)
    return agent.plan(progress=False)


def _value_iteration(task: Task) -> Any:
    from oomi_gym.agents.flat import ValueIterationAgent

    return ValueIterationAgent(task.make_env(), gamma=task.gamma).plan(progress=False)


def _random(task: Task) -> Any:
    return RandomAgent(task.make_env(), seed=task.seed)


def _q_learning(task: Task, **settings: Any) -> Any:
    return QLearning(task.make_env(), seed=task.seed, **{"gamma": task.gamma} | settings)


def _oomi_learner(task: Task, **settings: Any) -> Any:
    from oomi_gym.agents.learner import OOMILearner

    return OOMILearner(task.make_env(), seed=task.seed, **{"gamma": task.gamma} | settings)


def _network(algorithm: str, task: Task, **settings: Any) -> Any:
    from oomi_gym.agents import networks

    settings = {"gamma": min(task.gamma, MOST_NETWORK_GAMMA), "seed": task.seed} | settings
    if algorithm != "ppo-options":
        kind = {"maskable-ppo": "MaskablePPO"}.get(algorithm, algorithm.upper())
        return getattr(networks, f"{kind}Network")(task.make_env, **settings)
    planner = _oomi(task, subgoals=settings.pop("subgoals", None))
    return networks.NetworkOverOptions(task.make_env, planner, **settings)


def _tuned_network(name: str, **given: bool) -> Contender:
    return Contender(name, partial(_network, name), settings=TUNED[name], **given)


ROSTER = {
    contender.name: contender
    for contender in (
        Contender("oomi", _oomi, table=True, subgoals=True),
        Contender("value-iteration", _value_iteration, table=True),
        _tuned_network("ppo-options", table=True, subgoals=True),
        Contender("oomi-learner", _oomi_learner),
        Contender("q-learning", _q_learning, settings=TUNED["q-learning"]),
        _tuned_network("ppo", factored=True),
        _tuned_network("maskable-ppo", factored=True),
        _tuned_network("a2c", factored=True),
        _tuned_network("dqn", factored=True),
        Contender("random", _random),
    )
}


def built_in(contender: Contender) -> str | None:
    """The built-in agent that this is, under whatever name."""
    for name, known in ROSTER.items():
        if _parts(known.build) == _parts(contender.build):
            return name
    return None


def _parts(build: Any) -> tuple[Any, ...]:
    """A partial is equal only to itself, and not to its copy in a worker."""
    return (build.func, build.args) if isinstance(build, partial) else (build,)


def modules_of(contender: Contender) -> set[str]:
    """What a built-in agent imports, so that this can be done before a run's clock starts."""
    modules = set()
    if _parts(contender.build)[0] is _network:
        modules |= {"oomi_gym.agents.networks", "torch._dynamo"}  # the first optimiser needs it
    if contender.table or contender.build is _oomi_learner:
        modules |= {"oomi_gym.agents.oomi", "oomi_gym.agents.learner", "oomi_gym.paper"}
    return modules


def contenders(
    agents: str | Contender | Iterable[str | Contender],
    settings: Mapping[str, Mapping[str, Any]] | None,
) -> list[Contender]:
    """Look up the names, and lay the user's settings over each agent's own."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",")]
    chosen: dict[str, Contender] = {}
    for agent in [agents] if isinstance(agents, Contender) else agents:
        for contender in ROSTER.values() if agent == "all" else [_look_up(agent)]:
            if contender.name in chosen:
                raise ValueError(f"agents names {contender.name!r} twice")
            chosen[contender.name] = contender
    if not chosen:
        raise ValueError("agents is empty")
    for name, given in (settings or {}).items():
        if name not in chosen:
            raise ValueError(f"there are settings for {name!r}, which is not among the agents")
        if not isinstance(given, Mapping):
            raise TypeError(f"the settings for {name!r} must map names to values, not {given!r}")
        if "seed" in given and built_in(chosen[name]):
            raise ValueError(f"the seed of {name!r} is the run's; set first_seed to change it")
        chosen[name] = replace(chosen[name], settings={**chosen[name].settings, **given})
    for name, contender in chosen.items():
        try:
            inspect.signature(contender.build).bind(None, **contender.settings)
        except TypeError as error:
            raise TypeError(f"agent {name!r} cannot be built from a task: {error}") from None
    return list(chosen.values())


def _look_up(agent: str | Contender) -> Contender:
    if isinstance(agent, Contender):
        return agent
    if not isinstance(agent, str):
        raise TypeError(f"an agent must be a name or a Contender, not {agent!r:.60}")
    if agent in ROSTER:
        return ROSTER[agent]
    module, colon, attribute = agent.partition(":")
    if not colon:
        raise ValueError(
            f"unknown agent {agent!r}: choose from {', '.join(ROSTER)}, all, or MODULE:NAME"
        )
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot load agent {agent!r}: {error}") from error
    return found if isinstance(found, Contender) else Contender(attribute, found)


def obstacle(contender: Contender, problem: Problem) -> str | None:
    """Why this agent cannot run on this problem, if it cannot."""
    name = built_in(contender)
    if contender.table and problem.no_table:
        return f"it needs the table ({problem.no_table})"
    if name == "maskable-ppo" and not problem.masks:
        return "there are no action masks"
    discrete = isinstance(problem.env.action_space, gym.spaces.Discrete)
    if name in ("dqn", "q-learning", "oomi-learner") and not discrete:
        return "the actions are not discrete"
    if name in ("q-learning", "oomi-learner") and not is_finite(problem.env.observation_space):
        return "the observations are not discrete"
    return None
