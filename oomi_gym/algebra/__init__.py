"""The paper's section 3: models, and their composition."""

from oomi_gym.algebra.models import (
    Model,
    Rasp,
    action_models,
    argmax_model,
    expectation_model,
    identity_model,
    max_model,
    termination_model,
    value_model,
)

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
