"""``oomi-gym plan``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from oomi_gym.cli.agents import environment, for_json, planned, start_value
from oomi_gym.cli.arguments import AsJson, EnvArgs, EnvId, Gamma, MemoryLimit, Method, Subgoals
from oomi_gym.io.files import writable


def plan(
    env: EnvId,
    env_arg: EnvArgs = None,
    gamma: Gamma = None,
    method: Method = "oomi",
    subgoals: Subgoals = "own",
    reuse: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Start from the options of a plan for another goal."),
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the plan to this file.")
    ] = None,
    memory_limit: MemoryLimit = None,
    as_json: AsJson = False,
) -> None:
    """Compute V* and an optimal option for each subgoal."""
    if save is not None:
        writable(save)
    agent = planned(
        environment(env, env_arg),
        gamma=gamma,
        method=method,
        subgoals=subgoals,
        memory_limit=memory_limit,
        reuse=reuse,
    )
    if save is not None:
        agent.save(save)
    mdp, value = agent.mdp, start_value(agent)
    if as_json:
        summary = {
            "env": env,
            "method": method,
            "states": mdp.n_states,
            "actions": mdp.n_actions,
            "gamma": mdp.gamma,
            "options": list(agent.options),
            "start_value": for_json(value),
            "iterations": agent.iterations,
            "backups": agent.backups,
            "seconds": agent.seconds,
        }
        print(json.dumps(summary, indent=2))
        return
    print(f"{env}: {mdp.n_states:,} states, {mdp.n_actions} actions, gamma {mdp.gamma:g}")
    print(f"V* at the start  {value:.10g}")
    print(f"options          {len(agent.options)}, and the overall goal's")
    print(f"sweeps           {agent.iterations:,} of {method}")
    print(f"backups          {agent.backups:,.1f} per state")
    print(f"seconds          {agent.seconds:.3g}")
    if save is not None:
        print(f"saved to         {save}")
