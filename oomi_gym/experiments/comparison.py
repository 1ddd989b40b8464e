"""The experiment: check what is asked, do the runs that are not done, and store each."""

import os
import sys
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from typing import Any

import gymnasium as gym
import joblib

from oomi_gym.core.checks import whole_number
from oomi_gym.experiments import roster
from oomi_gym.experiments.folder import FORMAT, VERSION, Folder, Key, planned_runs
from oomi_gym.experiments.manifest import describe, differences, digest
from oomi_gym.experiments.problems import Problem, ProblemSpec, problem
from oomi_gym.experiments.protocol import Contender
from oomi_gym.experiments.results import Results
from oomi_gym.experiments.runs import SEED_SPACING, Job, try_building, versions
from oomi_gym.experiments.tables import cause
from oomi_gym.experiments.workers import connect, locally, on_cluster
from oomi_gym.io.progress import status
from oomi_gym.problems.table import TabularMDP

MOST_SEEDS = 1000


def compare(
    problems: ProblemSpec | Iterable[ProblemSpec],
    agents: str | Contender | Iterable[str | Contender] = "oomi,ppo,dqn",
    *,
    env_args: Mapping[str, Any] | None = None,
    gamma: float | None = None,
    steps: int = 50_000,
    seeds: int = 5,
    first_seed: int = 0,
    episodes: int = 50,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Results:
    """Run every agent on every problem with every seed.

    A run that fails is listed in the result's ``failures``, and the others go on.

    Args:
        problems: Environment ids, pairs of an id and its arguments, environments or tables.
        agents: Names of built-in agents, ``"all"``, or your own :class:`Contender`.
        env_args: Arguments for all the environments.
        gamma: The discount. Default: each environment's own, else 0.99.
        steps: Each run's budget of primitive environment steps.
        seeds: How many training seeds, counting from ``first_seed``.
        episodes: Episodes in each run's final evaluation.
        settings: By agent's name, settings that replace its defaults.
        out: A folder for the runs and the report. The same call on it resumes, and one with other
            settings is refused. Without it nothing is written.
        workers: Processes on this machine. Default: one for each core.
        scheduler: The address of a Dask scheduler, whose workers do the runs instead.
        progress: Whether to report on standard error.
    """
    steps = whole_number(steps, "steps", 1)
    episodes = whole_number(episodes, "episodes", 1, SEED_SPACING)
    first_seed = whole_number(first_seed, "first_seed", 0)
    seed_list = [first_seed + k for k in range(whole_number(seeds, "seeds", 1, MOST_SEEDS))]
    if workers is not None and scheduler is not None:
        raise ValueError("workers counts local processes, so it cannot go with scheduler")
    workers = joblib.cpu_count() if workers is None else whole_number(workers, "workers", 1)
    chosen = roster.contenders(agents, settings)
    posed = _problems(problems, env_args or {}, gamma)
    skips = _skips(posed, chosen)
    # Seed by seed, so that an unfinished experiment has something on everything.
    jobs = [
        Job(p.name, p.make_env, p.gamma, agent, seed, steps, episodes)
        for seed in seed_list
        for p in posed
        for agent in chosen
        if agent.name not in skips[p.name]
    ]
    _try_settings(jobs)
    asked = describe(posed, chosen, steps, seed_list, episodes)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        folder = None if out is None else Folder(out)
        if folder:
            stack.enter_context(folder.locked())
        manifest = _manifest(folder, asked, posed, skips)
        outcomes = folder.outcomes(manifest) if folder else {}
        stems = planned_runs(manifest)
        todo = [job for job in jobs if not isinstance(outcomes.get(job.key), dict)]
        tally = stack.enter_context(_Tally(len(jobs), len(todo), progress))
        running = on_cluster(todo, client) if client else locally(todo, min(workers, len(todo)))
        for job, outcome in stack.enter_context(closing(running)):
            if isinstance(outcome, dict):
                outcome = {"experiment": manifest["digest"]} | outcome
            if folder:
                folder.store(stems[job.key], outcome)
            outcomes[job.key] = outcome
            tally.count(job.key, outcome)
        results = Results(manifest, outcomes)
        if folder:
            results.write(folder.path)
    return results


def _problems(specs: Any, shared: Mapping[str, Any], gamma: float | None) -> list[Problem]:
    match specs:
        case str() | (str(), Mapping()) | TabularMDP() | gym.Env():
            specs = [specs]
    if isinstance(specs, Mapping) or not isinstance(specs, Iterable):
        raise TypeError(f"problems must be ids or (id, arguments) pairs, not {specs!r:.60}")
    posed: dict[str, Problem] = {}
    for spec in specs:
        made = problem(spec, shared, gamma)
        if posed.setdefault(made.name, made) is not made:
            raise ValueError(f"problems names {made.name} twice")
    if not posed:
        raise ValueError("problems is empty")
    return list(posed.values())


def _skips(problems: list[Problem], agents: list[Contender]) -> dict[str, dict[str, str]]:
    """By problem and agent, why there are no runs. An agent that was named must run somewhere."""
    skips = {
        p.name: {agent.name: why for agent in agents if (why := roster.obstacle(agent, p))}
        for p in problems
    }
    if {agent.name for agent in agents} >= roster.ROSTER.keys():
        return skips
    for agent in agents:
        if all(agent.name in skipped for skipped in skips.values()):
            name = problems[0].name
            raise ValueError(f"{agent.name} cannot run on {name}: {skips[name][agent.name]}")
    return skips


def _try_settings(jobs: list[Job]) -> None:
    """Refuse a built-in learner's bad settings now, not as a failure of each of its runs."""
    for job in {job.contender.name: job for job in reversed(jobs)}.values():
        agent, name = job.contender, roster.built_in(job.contender)
        if name in (None, "oomi") or agent.settings == roster.ROSTER[name].settings:
            continue
        try:
            try_building(job)
        except Exception as error:
            raise ValueError(f"{agent.name} refuses its settings: {error}") from error


def _manifest(
    folder: Folder | None,
    asked: dict[str, Any],
    problems: list[Problem],
    skips: dict[str, dict[str, str]],
) -> dict[str, Any]:
    if folder and folder.is_used():
        stored = folder.manifest()
        if stored["settings"] != asked:
            changes = "; ".join(list(differences(stored["settings"], asked))[:5])
            raise ValueError(
                f"{folder.path} holds an experiment with different settings ({changes}): "
                "choose another folder"
            )
        return stored
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "digest": digest(asked),
        "settings": asked,
        "problems": [
            {
                "name": p.name,
                "family": p.family,
                "states": p.states,
                "v_star": p.v_star(),
                "skips": skips[p.name],
            }
            for p in problems
        ],
        "versions": versions(),
    }
    if folder:
        folder.begin(manifest)
    return manifest


class _Tally(ExitStack):
    """Progress, with the time that is left at the pace so far."""

    def __init__(self, total: int, todo: int, enabled: bool):
        super().__init__()
        self._total, self._todo, self._enabled = total, todo, enabled
        self._done = 0
        self._began = time.monotonic()
        self._report = self.enter_context(status(enabled))
        earlier = f", {total - todo} finished earlier" if todo < total else ""
        self._say(f"{todo} runs to do{earlier}")

    def count(self, key: Key, outcome: dict[str, Any] | str) -> None:
        self._done += 1
        if isinstance(outcome, str):
            self._say(f"failed: {key[1]} on {key[0]}, seed {key[2]}: {cause(outcome)}")
        left = self._todo - self._done
        seconds = left * (time.monotonic() - self._began) / self._done
        remaining = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
        self._report(f"{self._total - left} of {self._total} runs, about {remaining} remaining")

    def _say(self, line: str) -> None:
        if self._enabled:
            print(line, file=sys.stderr, flush=True)
