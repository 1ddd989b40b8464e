"""Finding subgoals in a table."""

from oomi_gym.discovery.bottlenecks import discover

__all__ = ["discover"]
