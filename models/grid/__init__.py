"""Power networks as Kuramoto oscillators."""

from .buses import buses
from .laws import centre_of_inertia, terminal
from .network import network

__all__ = ["buses", "centre_of_inertia", "network", "terminal"]
