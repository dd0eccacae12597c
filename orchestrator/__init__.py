"""Graphs of blocks, and the master that steps them."""

from .graph import Graph

__all__ = ["Graph"]
