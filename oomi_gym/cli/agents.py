"""From a command's flags to an environment and an agent that has a plan for it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import gymnasium as gym

from oomi_gym import envs
from oomi_gym.cli.arguments import Ways, parse_pairs

if TYPE_CHECKING:
    from oomi_gym.agents.oomi import OOMIAgent

SUBGOALS: dict[str, Any] = {"own": None, "none": {}} | {way: way for way in get_args(Ways)}


def environment(env_id: str, env_arg: list[str] | None) -> gym.Env:
    return envs.make(env_id, **parse_pairs(env_arg))


def planned(
    env: gym.Env,
    *,
    gamma: float | None = None,
    method: str = "oomi",
    subgoals: str = "own",
    memory_limit: float | None = None,
    load: Path | None = None,
    reuse: Path | None = None,
) -> "OOMIAgent":
    """Load the agent's plan, or make it."""
    from oomi_gym.agents.oomi import OOMIAgent

    if load is None:
        kept = None if reuse is None else OOMIAgent.load(reuse, memory_limit=memory_limit)
        choices = {"subgoals": SUBGOALS[subgoals], "method": method, "memory_limit": memory_limit}
        return OOMIAgent(env, gamma=gamma, **choices).plan(kept)
    if (method, subgoals) != ("oomi", "own"):
        raise ValueError("--method and --subgoals are for planning, and --load does not plan")
    agent = OOMIAgent.load(load, env, memory_limit=memory_limit)
    if gamma is not None and gamma != agent.gamma:
        raise ValueError(f"--gamma is {gamma:g}, but {load} was planned with {agent.gamma:g}")
    return agent


def for_json(number: float) -> float | str:
    """JSON has no infinity, so that goes as the text "-inf"."""
    return number if math.isfinite(number) else str(number)
