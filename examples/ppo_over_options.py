"""Let Stable-Baselines3 choose among planned options."""

import gymnasium as gym
from sb3_contrib import MaskablePPO

from oomi_gym import OOMIAgent, evaluate
from oomi_gym.agents.networks import SemiMarkovDiscount
from oomi_gym.envs import FactoredObservation, OptionsAsActions

planner = OOMIAgent(gym.make("NineRooms-v0")).plan()


def make_env():
    # One step now runs one doorway option, or one primitive action. None leads to the goal itself.
    return FactoredObservation(OptionsAsActions(gym.make("NineRooms-v0"), planner))


# Masks keep options inside their initiation sets. The callback discounts each by its duration.
model = MaskablePPO("MlpPolicy", make_env(), gamma=0.9, n_steps=256, learning_rate=2e-3, seed=0)
model.learn(6000, callback=SemiMarkovDiscount())

# Here steps and lengths count choices. `oomi-gym compare` charges primitive steps instead.
print(evaluate(model, make_env(), episodes=1, seed=0))
