"""Why some of our Table 3 differs from the paper's: ``python benchmarks/table3_gaps.py``.

Each trial changes one convention that the paper leaves open, for all rows alike.
"""

import gymnasium as gym
import numpy as np
from numba import njit
from numpy.typing import NDArray

from oomi_gym import OOMIAgent, TabularMDP, paper
from oomi_gym.algebra import action_models, max_model, value_model
from oomi_gym.paper.table3 import ACCURACY, PUBLISHED, TOLERANCE


@njit
def sweep(table: tuple[NDArray, ...], holds: NDArray[np.bool_], old: NDArray, new: NDArray) -> None:
    """Value iteration for one subgoal of Hanoi. It is in place if ``new`` is ``old``."""
    indptr, successors, chances, ends = table
    actions = (len(indptr) - 1) // len(holds)
    for s in np.flatnonzero(~holds):
        best = -np.inf
        for row in range(s * actions, (s + 1) * actions):
            value = -1.0
            for k in range(indptr[row], indptr[row + 1]):
                lost = ends[k] and not holds[successors[k]]
                value += chances[k] * (-1 / TOLERANCE if lost else old[successors[k]])
            best = max(best, value)
        new[s] = max(best, -1 / TOLERANCE)


def first_stage(mdp: TabularMDP, in_place: bool) -> int:
    """The sweeps that AOPMI takes to build its options, by value iteration for each."""
    table, counts = (mdp.indptr, mdp.successors, mdp.probabilities, mdp.ends), []
    for goal in (mdp.subgoals or {}).values():
        values, old, count = np.where(goal.states, 0.0, -1 / TOLERANCE), np.inf, 0
        while (np.abs(values - old) > TOLERANCE * np.abs(values)).any():
            old, count = values.copy(), count + 1
            sweep(table, goal.states, values if in_place else old, values)
        counts.append(count)
    return max(counts)


def main() -> None:
    for noisy in False, True:
        print(f"AOPMI's first stage on {'stochastic ' * noisy}Hanoi: sweeps")
        print("  discs  synchronous  in place  [the paper's, both stages]")
        for discs in (2, 4, 6, 8) if noisy else (6, 8, 10):
            env = gym.make(f"TowerOfHanoi{'Stochastic' * noisy}-v0", discs=discs)
            mdp = TabularMDP.from_env(env)
            counts = [first_stage(mdp, in_place) for in_place in (False, True)]
            theirs = PUBLISHED["hanoi", noisy][discs][2]
            print(f"{discs:>7}{counts[0]:>13}{counts[1]:>10}  [{theirs}]")

    print("APMI on stochastic Hanoi, from 0 instead of G⁻: sweeps [the paper's]")
    for discs in 2, 4, 6, 8:
        agent = OOMIAgent(gym.make("TowerOfHanoiStochastic-v0", discs=discs), subgoals={}).plan()
        actions, value, count = action_models(agent.mdp), value_model(0 * agent.values), 1
        while abs(value.reward[0] / agent.values[0] - 1) > ACCURACY:
            value, count = max_model([action @ value for action in actions]), count + 1
        print(f"  {discs}: {count} [{PUBLISHED['hanoi', True][discs][0]}]")

    print("AOPMI on Nine Rooms, without initiation sets: backups [the paper's]")
    for level in 2, 3, 4:
        mdp = TabularMDP.from_env(gym.make("NineRooms-v0", level=level))
        everywhere = {name: goal.states for name, goal in (mdp.subgoals or {}).items()}
        run = paper.aopmi(mdp, everywhere, tolerance=TOLERANCE)
        print(f"  {level}: {run.backups:.0f} [{PUBLISHED['rooms', False][level][3]}]")


if __name__ == "__main__":
    main()
