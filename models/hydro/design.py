"""The machine's design data in SI units, and the constants that follow from them."""

from math import cos, pi, radians, sin, tan

RATED_SPEED = 2 * pi * 375 / 60
RATED_TORQUE = 1000 * 9.81 * 27 * 595 * 0.92 / RATED_SPEED  # density, gravity, flow, head, efficiency
NOZZLES = 6

# The nozzle's area is C1 s - C2 s^2 at a needle stroke s.
STROKE = 0.102
_INLET, _DEFLECTION = radians(45), radians(62)
C1 = 0.218 * pi * tan(_INLET / 2) * cos((_INLET + _DEFLECTION) / 4)
C2 = pi * tan(_INLET / 2) ** 2 * cos((_INLET + _DEFLECTION) / 4)

GENERATOR_MASS, RUNNER_MASS, ECCENTRICITY = 6e5, 3e5, 0.5e-3
_MISALIGNMENT, _OVERALL_LENGTH = 0.01, 11.995
GENERATOR_INERTIA = 6.8e6 + 2 * GENERATOR_MASS * ECCENTRICITY**2
RUNNER_INERTIA = (
    3.4e6 + 2 * RUNNER_MASS * (ECCENTRICITY * cos(_MISALIGNMENT) + _OVERALL_LENGTH * sin(_MISALIGNMENT)) ** 2
)

# A hollow shaft on two bearings, with the same overhang at each end.
_SECTION = pi * (1.15**4 - 0.3**4) / 64
_OVERHANG, _SPAN = 1.5, 7.3
_BENDING = 4 * (3 * 200e9 * _SECTION / _SPAN**3) / (3 * _OVERHANG * _SPAN)
DIRECT_STIFFNESS = _BENDING * (_OVERHANG**2 + 3 * _OVERHANG * _SPAN + _SPAN**2)
MUTUAL_STIFFNESS = -_BENDING * (_OVERHANG + _SPAN) ** 2
TWIST_STIFFNESS = 80e9 * 2 * _SECTION / 10.3
