"""Chooses a scenario's noise levels, parameters and start values by maximum likelihood."""

from .likelihood import Fit, Fitted, fit

__all__ = ["Fit", "Fitted", "fit"]
