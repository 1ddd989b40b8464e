"""The paper's section 3: models of actions, options and values, and how they compose."""

from oomi_gym.algebra.models import Model, Rasp, action_models, identity_model, value_model
from oomi_gym.algebra.operators import argmax_model, expectation_model, max_model, termination_model

__all__ = [
    "Model",
    "Rasp",
    "action_models",
    "argmax_model",
    "expectation_model",
    "identity_model",
    "max_model",
    "termination_model",
    "value_model",
]
