"""Scenarios: loading them, running them, and reading their results."""

from .loader import load
from .results import read_summary, read_table
from .runner import Result
from .scenario import Scenario

__all__ = ["Result", "Scenario", "load", "read_summary", "read_table"]
