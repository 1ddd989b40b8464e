"""The planners. Each turns a problem into a plan: see ``oomi_gym.core.protocols``."""
