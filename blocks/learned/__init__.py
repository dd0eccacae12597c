"""Models learned from records."""

from .fitting import learn_law
from .law import Law
from .narx import Narx
from .narx_network import Network
from .narx_training import Training, train_narx
from .terms import TERMS

__all__ = ["TERMS", "Law", "Narx", "Network", "Training", "learn_law", "train_narx"]
