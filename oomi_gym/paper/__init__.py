"""Silver and Ciosek's equations and algorithms as they state them, in the model algebra.

This is the place to read and to experiment. ``OOMIAgent`` plans much faster.
"""

from oomi_gym.paper.algorithms import (
    ALGORITHMS,
    Run,
    aopmi,
    apmi,
    oomi,
    oomi_beta,
    oomi_pi,
    policy_iteration,
)
from oomi_gym.paper.equations import backup, option_model, policy_model, solve
from oomi_gym.paper.goals import subgoal_model, true_value_model

__all__ = [
    "ALGORITHMS",
    "Run",
    "aopmi",
    "apmi",
    "backup",
    "oomi",
    "oomi_beta",
    "oomi_pi",
    "option_model",
    "policy_iteration",
    "policy_model",
    "solve",
    "subgoal_model",
    "true_value_model",
]
