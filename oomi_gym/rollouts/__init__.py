"""Running any agent in any environment."""

from oomi_gym.rollouts.loop import Evaluation, Step, episode_seeds, evaluate, steps

__all__ = ["Evaluation", "Step", "episode_seeds", "evaluate", "steps"]
