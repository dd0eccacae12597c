"""Users' models: equations as text or as Python, compiled to machine code."""

from .parser import evaluate
from .python import Equations, as_model
from .text import define

__all__ = ["Equations", "as_model", "define", "evaluate"]
