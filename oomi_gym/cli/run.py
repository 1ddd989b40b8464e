"""``oomi-gym run``."""

import json
from typing import Annotated

import typer

from oomi_gym.cli.agents import environment, for_json, planned, start_value
from oomi_gym.cli.arguments import (
    AsJson,
    EnvArgs,
    EnvId,
    Gamma,
    Load,
    MemoryLimit,
    Method,
    Subgoals,
)

MOST_LINES = 70


def run(
    env: EnvId,
    env_arg: EnvArgs = None,
    gamma: Gamma = None,
    method: Method = "oomi",
    subgoals: Subgoals = "own",
    load: Load = None,
    episodes: Annotated[int, typer.Option(min=1, help="How many episodes to roll out.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the episodes' noise.")] = 0,
    depth: Annotated[
        int | None,
        typer.Option(min=1, help="Levels of calls to show. Default: what fits a page."),
    ] = None,
    memory_limit: MemoryLimit = None,
    as_json: AsJson = False,
) -> None:
    """Roll out the hierarchical policy, and show the options that the first episode called."""
    from oomi_gym.rollouts import episode_seeds, evaluate
    from oomi_gym.rollouts.trace import trace

    world = environment(env, env_arg)
    agent = planned(
        world, gamma=gamma, method=method, subgoals=subgoals, memory_limit=memory_limit, load=load
    )
    first = trace(agent, world, seed=episode_seeds(seed, 1)[0])
    result = evaluate(agent, world, episodes=episodes, seed=seed)
    if as_json:
        arrays = "returns", "discounted_returns", "lengths", "successes"
        summary = {
            "start_value": for_json(start_value(agent)),
            **{name: getattr(result, name).tolist() for name in arrays},
            "calls": [call._asdict() for call in first.calls],
        }
        print(json.dumps(summary, indent=2))
        return
    if depth is None:
        fitting = (d for d in range(first.depth, 0, -1) if len(first.outline(d)) <= MOST_LINES)
        depth = next(fitting, 1)
    print(
        f"{'The first episode' if episodes > 1 else 'The episode'}: {len(first.steps):,} steps, "
        f"{first.decisions:,} top-level decisions, options nested {first.depth} deep"
    )
    print("\n".join(first.outline(depth)))
    if depth < first.depth:
        print(f"(the top {depth} of {first.depth} levels; --depth shows more)")
    print(f"\n{result}\nV* at the start: {start_value(agent):.10g}")
