"""A scenario as a Co-Simulation FMU."""

from .archive import HOST_NEEDS, export

__all__ = ["HOST_NEEDS", "export"]
