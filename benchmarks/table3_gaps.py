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
def sweeps_in_place(moves: NDArray[np.int32], holds: NDArray[np.bool_]) -> int:
    """Value iteration for one subgoal, in which a state sees this sweep's earlier updates."""
    steps, count, changed = np.where(holds, 0.0, np.inf), 0, True
    while changed:
        count, changed = count + 1, False
        for s in range(len(steps)):
            for t in moves[s]:
                if 1 + steps[t] < steps[s]:
                    steps[s], changed = 1 + steps[t], True
    return count


def main() -> None:
    print("AOPMI's first stage on Hanoi, with updates in place: sweeps and backups [the paper's]")
    for discs in 6, 8, 10:
        mdp = TabularMDP.from_env(gym.make("TowerOfHanoi-v0", discs=discs))
        moves, goals = mdp.successors.reshape(-1, 6), (mdp.subgoals or {}).values()
        counts = [sweeps_in_place(moves, goal.states) for goal in goals]
        print(
            f"  {discs}: {max(counts)}, {sum(counts)}", list(PUBLISHED["hanoi", False][discs][2:4])
        )

    print("APMI on stochastic Hanoi, from 0 instead of G⁻: sweeps [the paper's]")
    for discs in 2, 4, 6, 8:
        agent = OOMIAgent(gym.make("TowerOfHanoiStochastic-v0", discs=discs), subgoals={}).plan()
        actions, value, count = action_models(agent.mdp), value_model(0 * agent.values), 1
        while abs(value.reward[0] / agent.values[0] - 1) > ACCURACY:
            value, count = max_model([action @ value for action in actions]), count + 1
        print(f"  {discs}: {count} [{PUBLISHED['hanoi', True][discs][0]}]")

    print("AOPMI on stochastic Hanoi 6, by tolerance: sweeps of the first stage")
    mdp = TabularMDP.from_env(gym.make("TowerOfHanoiStochastic-v0", discs=6))
    for tolerance in TOLERANCE, 1e-3, 1e-2:
        values: list[float] = []
        paper.aopmi(mdp, tolerance=tolerance, callback=lambda s, v=values: v.append(s.values[0]))
        print(
            f"  {tolerance:g}: {values.count(values[0])} [{PUBLISHED['hanoi', True][6][2]} in all]"
        )

    print("AOPMI on Nine Rooms, without initiation sets: backups [the paper's]")
    for level in 2, 3, 4:
        mdp = TabularMDP.from_env(gym.make("NineRooms-v0", level=level))
        everywhere = {name: goal.states for name, goal in (mdp.subgoals or {}).items()}
        run = paper.aopmi(mdp, everywhere, tolerance=TOLERANCE)
        print(f"  {level}: {run.backups:.0f} [{PUBLISHED['rooms', False][level][3]}]")


if __name__ == "__main__":
    main()
