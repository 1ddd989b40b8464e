"""Whatever has ``predict``."""
