"""Models learned from records."""

from .fitting import learn_law
from .law import Law
from .terms import TERMS

__all__ = ["TERMS", "Law", "learn_law"]
