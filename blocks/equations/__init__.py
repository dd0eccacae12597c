"""Users' models: equations as text or as Python, compiled to machine code."""

from .parser import evaluate
from .text import define

__all__ = ["define", "evaluate"]
