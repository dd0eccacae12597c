"""A Pelton turbine and its generator in five parts, after Ghorbani and Hackl (2026), and such units in a grid."""

from .embedding import power_system
from .flow import governor, penstock
from .shaft import generator, rotation, runner

__all__ = ["generator", "governor", "penstock", "power_system", "rotation", "runner"]
