"""One run: build an agent, train it on a budget, and evaluate it along the way."""

import platform
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from typing import Any

import gymnasium as gym
import numpy as np

from oomi_gym import envs
from oomi_gym.experiments.metering import BudgetSpent, Meter, Metered, Sealed
from oomi_gym.experiments.protocol import Contender, Task
from oomi_gym.experiments.roster import modules_of
from oomi_gym.rollouts import evaluate

CURVE_POINTS = 10
CURVE_EPISODES = 10
"""The most episodes for a point of the curve before the last."""

SEED_SPACING = 1_000_000
"""Seed k is evaluated from seed (k + 1) × this, whichever the agent."""

PACKAGES = "oomi-gym gymnasium numpy scipy numba torch stable-baselines3 sb3-contrib"

# Stable-Baselines3 draws on global generators, so runs in one process take turns.
_TURN = threading.RLock()


@dataclass(frozen=True)
class Job:
    """All that a run needs, so that a worker needs no file."""

    problem: str
    make_env: Any
    gamma: float
    contender: Contender
    seed: int
    steps: int
    episodes: int

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem, self.contender.name, self.seed


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    found = {"python": platform.python_version()}
    for package in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def execute(job: Job) -> dict[str, Any]:
    """Do one run, and return its record as the experiment's folder stores it."""
    with _TURN:
        for module in sorted(modules_of(job.contender)):
            import_module(module)
        with _one_torch_thread(), _Run(job) as run:
            curve = run.curve()
    return {
        "problem": job.problem,
        "agent": job.contender.name,
        "seed": job.seed,
        "evaluation_seed": run.evaluation_seed,
        "versions": versions(),
        "curve": curve,
    }


def try_building(job: Job) -> None:
    """Build the agent and no more, to learn early of settings that it refuses."""
    with _Run(job) as run:
        run.build()


class _Run(ExitStack):
    def __init__(self, job: Job):
        super().__init__()
        self.job = job
        self.evaluation_seed = (job.seed + 1) * SEED_SPACING
        marks = [job.steps * point // CURVE_POINTS for point in range(CURVE_POINTS)]
        self._meter = Meter(job.steps, marks, self._pause)
        self._env_seeds = np.random.default_rng([job.seed, 1])
        self._agent: Any = None
        self._points: list[dict[str, Any]] = []
        self._uncounted = 0.0

    def curve(self) -> list[dict[str, Any]]:
        from numba.core import event

        self._test_env = self._env()
        self._compiling = event.TimingListener()
        self.enter_context(event.install_listener("numba:compiler_lock", self._compiling))
        self._began = self._clock()
        self._agent = self.build()
        if hasattr(self._agent, "learn"):
            with suppress(BudgetSpent):
                self._agent.learn(self.job.steps)
        self._measure(self.job.episodes)
        return self._points

    def build(self) -> Any:
        contender = self.job.contender
        task = Task(self._training_env, self.job.gamma, self.job.seed)
        try:
            agent = contender.build(task, **contender.settings)
        except BudgetSpent:
            raise ValueError("build went over the budget of steps: train in learn()") from None
        if not callable(getattr(agent, "predict", None)):
            raise TypeError(f"build must return an object with predict, not {agent!r:.60}")
        return agent

    def _env(self) -> gym.Env[Any, Any]:
        env = self.job.make_env()
        self.callback(env.close)
        return envs.factored(env) if self.job.contender.factored else env

    def _training_env(self) -> gym.Env[Any, Any]:
        env = Metered(self._env(), self._meter, int(self._env_seeds.integers(2**31)))
        return env if self.job.contender.table else Sealed(env)

    def _clock(self) -> float:
        """Wall time, less Numba's compiling and the evaluations."""
        compiling = self._compiling.duration if self._compiling.done else 0.0
        return time.perf_counter() - compiling - self._uncounted

    def _pause(self) -> None:
        if self._agent is not None:
            self._measure(min(self.job.episodes, CURVE_EPISODES))

    def _measure(self, episodes: int) -> None:
        job, now = self.job, self._clock()
        result = evaluate(
            self._agent,
            self._test_env,
            episodes=episodes,
            seed=self.evaluation_seed,
            gamma=job.gamma,
        )
        if not np.isfinite(result.returns).all():
            raise ValueError("an evaluation episode's return is not finite")
        self._points.append(
            {
                "env_steps": self._meter.steps,
                "episodes": episodes,
                "return": float(np.mean(result.returns)),
                "discounted_return": float(np.mean(result.discounted_returns)),
                "success_rate": float(np.mean(result.successes)),
                "episode_length": float(np.mean(result.lengths)),
                "seconds": round(now - self._began, 4),
            }
        )
        self._uncounted += self._clock() - now


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
