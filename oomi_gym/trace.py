"""The public home of ``trace``."""

from oomi_gym.rollouts.trace import Call, Trace, trace

__all__ = ["Call", "Trace", "trace"]
