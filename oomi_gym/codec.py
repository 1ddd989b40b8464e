"""The public home of ``Codec``."""

from oomi_gym.core.codec import Codec

__all__ = ["Codec"]
