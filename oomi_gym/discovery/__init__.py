"""Finding subgoals in a table, for problems that name none."""

from oomi_gym.discovery.methods import METHODS, discover

__all__ = ["METHODS", "discover"]
