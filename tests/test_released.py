"""Every released name and flag still works as it was called.

fixtures/released.json holds each name with its arguments, and each command with its flags. A
release adds to that file, and never takes from it.
"""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import gymnasium as gym
import pytest
import typer

from oomi_gym import OOMIAgent, OOMILearner, TabularMDP, evaluate, paper, pictures
from oomi_gym.algebra import Rasp
from oomi_gym.cli import app
from oomi_gym.envs import OptionsAsActions
from oomi_gym.experiments import Results, Task
from oomi_gym.trace import trace

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = json.loads((FIXTURES / "released.json").read_text(encoding="utf-8"))


def arguments_of(function):
    """Each as "name", "name=default" or "*name=default" if it is given by keyword only."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def flags_of(command):
    parameters = typer.main.get_command(app).commands[command].params
    return {flag: repr(parameter.default) for parameter in parameters for flag in parameter.opts}


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_takes_its_arguments(name):
    found, released = resolve_name(name), RELEASED["names"][name]
    if released is None:
        return
    now = arguments_of(found)
    for place, argument in enumerate(released):
        if argument.startswith("*"):
            assert argument in now or argument[1:] in now
        else:
            assert argument in (now[place], now[place].partition("=")[0])
    known = {argument.lstrip("*").partition("=")[0] for argument in released}
    assert [a for a in now if "=" not in a and a.lstrip("*") not in known] == []


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_takes_its_flags(command):
    assert RELEASED["commands"][command].items() <= flags_of(command).items()


@pytest.mark.parametrize("env_id", RELEASED["environments"])
def test_an_environment_keeps_its_defaults(env_id):
    assert gym.spec(env_id).kwargs == RELEASED["environments"][env_id]


def test_results_keep_their_members():
    env, sweeps = gym.make("NineRooms-v0", level=2), []
    agent = OOMIAgent(env).plan(callback=sweeps.append)
    option, episode = agent.options["doorway(2,1)"], trace(agent, env, seed=0)
    made = {
        "agent": agent,
        "learner": OOMILearner(env),
        "table": TabularMDP.from_env(env),
        "option": option,
        "model": option.model,
        "rasp": Rasp.at(0, 2),
        "sweep": sweeps[0],
        "run": paper.apmi(agent.mdp),
        "evaluation": evaluate(agent, env, episodes=1),
        "trace": episode,
        "call": episode.calls[0],
        "step": episode.steps[0],
        "gif": pictures.animate_episode(agent, env),
        "results": Results.load(FIXTURES / "experiment_v1"),
        "task": Task(lambda: env, 0.9, 0),
        "grid": env.unwrapped,
        "hanoi": gym.make("TowerOfHanoi-v0").unwrapped,
        "options as actions": OptionsAsActions(env, agent),
    }
    for kind, members in RELEASED["members"].items():
        assert [name for name in members.split() if not hasattr(made[kind], name)] == [], kind
