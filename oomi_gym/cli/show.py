"""``oomi-gym show``."""

from pathlib import Path
from typing import Annotated, Any, Literal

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
            "time. overview: those three together. planning: APMI beside OOMI, as a GIF. episode: "
            "a GIF with the stack of options."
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
    from matplotlib.figure import Figure

    from oomi_gym import pictures
    from oomi_gym.envs import TowerOfHanoiEnv
    from oomi_gym.pictures import layouts, saving

    kinds = [".gif"] if picture in ("planning", "episode") else []
    out = saving.checked(out or f"{picture}{'.gif' if kinds else '.png'}", *kinds)
    chosen = option is not None or state is not None
    if chosen and picture not in ("option", "overview"):
        raise ValueError("--option and --state go with --picture option")
    if load is not None and picture == "planning":
        raise ValueError("--picture planning shows a plan being made, so it cannot --load one")
    world = environment(env, env_arg)
    has_towers = picture == "episode" and isinstance(world.unwrapped, TowerOfHanoiEnv)
    if picture != "calls" and not has_towers:
        layouts.layout_of(world)  # refuse before planning

    if picture == "planning":
        pictures.animate_planning(world, gamma=gamma, subgoals=SUBGOALS[subgoals]).save(out)
    else:
        agent = planned(world, gamma=gamma, subgoals=subgoals, memory_limit=memory_limit, load=load)
        if picture == "episode":
            pictures.animate_episode(agent, world, seed=seed).save(out)
        else:
            has_options = chosen or any(o.can_start.any() for o in agent.options.values())
            if picture == "overview" and not has_options:
                picture = "values"
            top = ["values", "option"]
            mosaic: Any = [top, top, ["calls"] * 2] if picture == "overview" else [[picture]]
            size = {"overview": (13, 10), "calls": (11, 4)}.get(picture, (7, 7))
            figure = Figure(figsize=size, layout="constrained")
            axes = figure.subplot_mosaic(mosaic)
            if "values" in axes:
                pictures.plot_values(agent, world, ax=axes["values"])
            if "option" in axes:
                pictures.plot_option(agent, world, option, state=state, ax=axes["option"])
            if "calls" in axes:
                pictures.plot_calls(agent, world, seed=seed, ax=axes["calls"])
            saving.save_still(figure, out)
    print(f"wrote {out}")
