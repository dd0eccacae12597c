"""Models, estimators, and the interface that every block shares."""

from .equations import Equations, define
from .errors import InputError, RunError
from .estimators import Estimator
from .gaussian import Gaussian
from .interface import Block, CallOrderError
from .model import Model, Variable
from .standalone import ModelBlock

__all__ = [
    "Block",
    "CallOrderError",
    "Equations",
    "Estimator",
    "Gaussian",
    "InputError",
    "Model",
    "ModelBlock",
    "RunError",
    "Variable",
    "define",
]
