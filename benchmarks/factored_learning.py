"""Steps until the factored learner's policy is optimal, and stays so.

    python benchmarks/factored_learning.py [WORLD ...] [--seeds 10] [--steps N]

A WORLD is hanoi-N, noisy-hanoi-N or keys-N. Each seed shuffles the variables in its own way, and
gives the keys a layout of their own. The learner gets no action masks, and a reset counts as a
step. Its policy is evaluated exactly after every hundredth of the run (every fortieth under noise),
and after every tenth while it passes.
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from oomi_gym import OOMIAgent, OOMILearner, TabularMDP
from oomi_gym.envs import FactoredObservation

STEPS = {"hanoi-10": 20_000, "hanoi-12": 80_000, "noisy-hanoi-7": 40_000, "keys-10": 30_000}
CHECKS, NOISY_CHECKS, CHECKS_WHILE_PASSING = 100, 40, 10
NOISY_SHARE = 1.05
"""Under noise, a policy may take this many times the optimal number of steps."""


class Watched(gym.Wrapper):
    """Shuffles the variables, counts steps and resets, and calls ``after_step``."""

    def __init__(self, env: gym.Env, seed: int) -> None:
        super().__init__(env)
        sizes = env.observation_space.nvec
        self.order = np.random.default_rng(seed).permutation(len(sizes))
        self.observation_space = gym.spaces.MultiDiscrete(sizes[self.order])
        self.after_step: Callable[[], None] = lambda: None
        self.calls = 0

    def reset(self, **arguments: Any) -> Any:
        self.calls += 1
        return np.asarray(self.env.reset(**arguments)[0])[self.order], {}

    def step(self, action: Any) -> Any:
        self.after_step()
        self.calls += 1
        observation, *rest, _ = self.env.step(action)
        return np.asarray(observation)[self.order], *rest, {}


def make(world: str, seed: int) -> Watched:
    kind, _, size = world.rpartition("-")
    if kind == "keys":
        return Watched(gym.make("KeysAndDoors-v0", keys=int(size), seed=seed), seed)
    noise = {"hanoi": 0.0, "noisy-hanoi": 0.4}[kind]
    env = gym.make("TowerOfHanoi-v0", discs=int(size), noise=noise)
    return Watched(FactoredObservation(env), seed)


def judge(world: str, seed: int) -> Callable[[Any], bool]:
    """A function that says whether a learner's policy is good enough."""
    env = make(world, seed)
    if not world.startswith("noisy"):
        discs = getattr(env.unwrapped, "discs", None)
        fewest = 2**discs - 1 if discs else round(-OOMIAgent(env.unwrapped).plan().start_value)
        return lambda learner: arrives(learner, env, fewest)
    table = TabularMDP.from_env(env.unwrapped)
    most = -NOISY_SHARE * OOMIAgent(table).plan().start_value
    observations = env.unwrapped.world.factors(np.arange(table.n_states))[:, env.order]

    def is_good(learner: Any) -> bool:
        policy, _ = learner.predict(observations, episode_start=[True])
        return expected_steps(table, policy) <= most

    return is_good


def arrives(learner: Any, env: gym.Env, steps: int) -> bool:
    observation, _ = env.reset(seed=0)
    if learner.value(observation) < -2 * steps:  # it knows of no such way, which saves the walk
        return False
    for step in range(steps):
        action, _ = learner.predict(observation, episode_start=[step == 0])
        observation, _, terminated, _, _ = env.step(action)
    return bool(terminated)


def expected_steps(table: TabularMDP, policy: Any) -> float:
    """Until the end of an episode. A state that the policy never leaves costs 10^12 steps."""
    n, going = table.n_states, table.probabilities * ~table.ends
    moves = sparse.csr_array((going, table.successors, table.indptr), (n * table.n_actions, n))
    chain = moves[np.arange(n) * table.n_actions + policy]
    return float(table.start @ spsolve(sparse.eye_array(n) - (1 - 1e-12) * chain, np.ones(n)))


class Run(NamedTuple):
    steps: float
    seconds: float


def run(world: str, seed: int, steps: int) -> Run:
    """The first check from which all were passed, and the CPU seconds of learning alone."""
    env, is_good = make(world, seed), judge(world, seed)
    learner = OOMILearner(env, factored=True, gamma=1.0, seed=seed, masks=False)
    since, checking = np.inf, 0.0

    def check() -> None:
        nonlocal since, checking
        checks = NOISY_CHECKS if world.startswith("noisy") else CHECKS
        gap = max(1, steps // checks) * (1 if since == np.inf else checks // CHECKS_WHILE_PASSING)
        if (done := learner.num_timesteps) == steps or (done and done % gap == 0):
            began = time.process_time()
            since = min(since, env.calls) if is_good(learner) else np.inf
            checking += time.process_time() - began

    env.after_step, began = check, time.process_time()
    learner.learn(steps, progress=False)
    check()
    return Run(since, time.process_time() - began - checking)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("worlds", nargs="*", default=list(STEPS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, help="the length of a run")
    arguments = parser.parse_args()
    print("| world | run | median steps | worst | CPU seconds a run | each seed |")
    print("|---|--:|--:|--:|--:|---|")
    for world in arguments.worlds:
        length = arguments.steps or STEPS.get(world) or parser.error(f"{world} needs --steps")
        steps, seconds = zip(*(run(world, s, length) for s in range(arguments.seeds)), strict=True)
        print(
            f"| {world} | {length:,} | {statistics.median(steps):,.0f} | {max(steps):,.0f} "
            f"| {statistics.median(seconds):.1f} | {' '.join(f'{s:.0f}' for s in steps)} |",
            flush=True,
        )
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MiB")


if __name__ == "__main__":
    main()
