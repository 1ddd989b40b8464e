"""Gymnasium's Taxi, with subgoals that say what a driver would do."""

import gymnasium as gym

from oomi_gym import OOMIAgent, evaluate
from oomi_gym.trace import trace

env = gym.make("Taxi-v4")
taxi = env.unwrapped
states = [tuple(taxi.decode(state)) for state in range(500)]  # row, column, passenger, destination

# A subgoal is a name with the states in which it holds.
subgoals = {"passenger aboard": [s for s, state in enumerate(states) if state[2] == 4]}
for colour, stand in zip(["red", "green", "yellow", "blue"], taxi.locs, strict=True):
    subgoals[f"drive to {colour}"] = [s for s, state in enumerate(states) if state[:2] == stand]

agent = OOMIAgent(env, gamma=1, subgoals=subgoals).plan()
print("\n".join(trace(agent, env, seed=3).outline()))
print(f"V* over the start states: {agent.mdp.start_value(agent.values):.2f}")
print(evaluate(agent, env, episodes=200, seed=0))
