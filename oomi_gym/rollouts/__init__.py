"""Running any agent in any environment."""

from oomi_gym.rollouts.evaluation import Evaluation, episode_seeds, evaluate
from oomi_gym.rollouts.loop import Step, steps

__all__ = ["Evaluation", "Step", "episode_seeds", "evaluate", "steps"]
