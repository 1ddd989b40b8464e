"""``oomi-gym show``."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from oomi_gym.cli.agents import SUBGOALS, environment, planned
from oomi_gym.cli.arguments import EnvArgs, EnvId, Gamma, Load, MemoryLimit, Subgoals

Picture = Literal["overview", "values", "option", "calls", "planning", "episode"]


def show(
    env: EnvId,
    picture: Annotated[
        Picture,
        typer.Option(
            help="values: V* over the world. option: one option. calls: an episode's calls over "
            "time. overview: as many of those three as the problem allows. planning: APMI beside "
            "OOMI, as a GIF. episode: a GIF with the stack of options."
        ),
    ] = "overview",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Default: PICTURE.png or .gif. Stills can be .svg, .pdf."
        ),
    ] = None,
    option: Annotated[
        str | None, typer.Option(metavar="NAME", help="The option to draw. Default: the longest.")
    ] = None,
    state: Annotated[int | None, typer.Option(help="The state to start that option from.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Fixes the episode's noise.")] = 0,
    env_arg: EnvArgs = None,
    gamma: Gamma = None,
    subgoals: Subgoals = "own",
    load: Load = None,
    memory_limit: MemoryLimit = None,
) -> None:
    """Draw values, options, calls, planning or an episode, and write the picture to a file."""
    from oomi_gym import pictures
    from oomi_gym.pictures import episode, layouts, overview, saving

    kinds = [".gif"] if picture in ("planning", "episode") else []
    out = saving.checked(out or f"{picture}{'.gif' if kinds else '.png'}", *kinds)
    chosen = option is not None or state is not None
    if chosen and picture not in ("option", "overview"):
        raise ValueError("--option and --state go with --picture option")
    if load is not None and picture == "planning":
        raise ValueError("--picture planning shows a plan being made, so it cannot --load one")
    world = environment(env, env_arg)
    if picture == "episode":  # what cannot be drawn is refused before planning
        episode.shows_own_frames(world)
    elif chosen or picture not in ("calls", "overview"):
        layouts.layout_of(world)

    if picture == "planning":
        pictures.animate_planning(world, gamma=gamma, subgoals=SUBGOALS[subgoals]).save(out)
    else:
        agent = planned(world, gamma=gamma, subgoals=subgoals, memory_limit=memory_limit, load=load)
        if picture == "episode":
            pictures.animate_episode(agent, world, seed=seed).save(out)
        else:
            parts: list[str] = [picture]
            if picture == "overview":
                parts = (
                    ["values", "option", "calls"] if chosen else overview.parts_for(agent, world)
                )
            figure = overview.figure_of(parts, agent, world, seed, name=option, state=state)
            saving.save_still(figure, out)
    print(f"wrote {out}")
