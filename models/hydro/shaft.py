"""The shaft's rotation, and the vibration of the generator and the runner at its ends."""

from ...blocks import Variable, define
from . import design

_SPEED, _ANGLE, _TORQUE = Variable(unit="rad/s"), Variable(unit="rad"), Variable(unit="N*m")
_POSITION, _ACCELERATION = Variable(unit="m"), Variable(unit="m/s**2")
_GENERATOR = {"m1": Variable(design.GENERATOR_MASS, "kg"), "e1": Variable(design.ECCENTRICITY, "m")}
_SHAFT = {"K12": Variable(design.MUTUAL_STIFFNESS, "N/m"), "k_cross": Variable(2e7, "N/m")}


def _whirl(end: str, start: float) -> dict[str, Variable]:
    return {f"{axis}{end}": Variable(start, "m") for axis in "xy"} | {
        f"v{axis}{end}": Variable(0, "m/s") for axis in "xy"
    }


rotation = define(
    "hydro.rotation",
    description="The shaft's speed under the water's torque, against its own load if `islanded` and the grid's Te.",
    states={"omega": Variable(design.RATED_SPEED, "rad/s"), "delta": Variable(0, "rad", angle=True)},
    inputs={"q": None, "h": None, "Te": Variable(0, "N*m")},
    parameters={
        "e_x": 1,  # the torque coefficients, as multiples of e_x0 and e_y0
        "e_y": 1,
        "e_x0": 1,
        "e_y0": 0.5,
        "e_h": 1.5,
        "M_gB": Variable(design.RATED_TORQUE, "N*m"),
        "w_r": Variable(design.RATED_SPEED, "rad/s"),
        "J_tot": Variable(design.GENERATOR_INERTIA + design.RUNNER_INERTIA, "kg*m**2"),
        "D_omega": Variable(1e5, "N*m*s/rad"),
        "islanded": 1,
    },
    let={"acceleration": "(M_t - M_g - D_omega*(omega - w_r))/J_tot"},
    derivatives={"omega": "acceleration", "delta": "omega - w_r"},
    outputs={
        "n": "(omega - w_r)/w_r",
        "n_rate": {"value": "acceleration/w_r", "unit": "1/s"},
        "phi1": {"value": "delta + w_r*t", "unit": "rad"},
        "M_t": {"value": "M_gB*(1 + e_x*e_x0*n + e_y*e_y0*(q - 1) + e_h*h)", "unit": "N*m"},
        "M_g": {"value": "Te + islanded*M_gB*omega/w_r", "unit": "N*m"},
    },
)

generator = define(
    "hydro.generator",
    description="The whirl of the generator's rotor, which rubs beyond the air gap; with k_r = 0 it is linear.",
    states=_whirl("G", 5e-5),
    inputs={"omega": _SPEED, "phi1": _ANGLE, "xR": _POSITION, "yR": _POSITION},
    parameters={
        **_GENERATOR,
        **_SHAFT,
        "K11": Variable(design.DIRECT_STIFFNESS, "N/m"),
        "k_gen": Variable(2e9, "N/m"),
        "c_gen": Variable(1e6, "N*s/m"),
        "c_cross": Variable(2e4, "N*s/m"),
        "delta_0": Variable(4e-3, "m"),
        "k_r": Variable(6e9, "N/m"),
        "f_fric": 0.02,
    },
    let={
        "rub": "k_r*(1 - delta_0/max(sqrt(xG**2 + yG**2), delta_0))",
        "unbalance": "m1*e1*omega**2",
        "Fx": "-(k_gen + K11)*xG - K12*xR - k_cross*yG - c_gen*vxG - c_cross*vyG - rub*(xG - f_fric*yG)",
        "Fy": "-(k_gen + K11)*yG - K12*yR + k_cross*xG - c_gen*vyG + c_cross*vxG - rub*(yG + f_fric*xG)",
    },
    derivatives={"xG": "vxG", "yG": "vyG", "vxG": "axG", "vyG": "ayG"},
    outputs={
        "axG": {"value": "(Fx + unbalance*cos(phi1))/m1", "unit": "m/s**2"},
        "ayG": {"value": "(Fy + unbalance*sin(phi1))/m1", "unit": "m/s**2"},
    },
)

runner = define(
    "hydro.runner",
    description="The whirl of the runner in its seal, and the shaft's twist alpha.",
    states=_whirl("R", 3e-5) | {"alpha": Variable(0, "rad"), "beta": Variable(0, "rad/s")},
    inputs={
        **{"omega": _SPEED, "phi1": _ANGLE, "M_t": _TORQUE, "M_g": _TORQUE, "q": None},
        **{"xG": _POSITION, "yG": _POSITION, "axG": _ACCELERATION, "ayG": _ACCELERATION},
    },
    parameters={
        "K_seal": 1,  # as a multiple of K_seal0
        "K_seal0": Variable(3e7, "N/m"),
        "D_seal": Variable(1e5, "N*s/m"),
        "tau_seal": 0.3,
        **_GENERATOR,
        **_SHAFT,
        "m2": Variable(design.RUNNER_MASS, "kg"),
        "e2": Variable(design.ECCENTRICITY, "m"),
        "K22": Variable(design.DIRECT_STIFFNESS, "N/m"),
        "k_run": Variable(8e9, "N/m"),
        "c_run": Variable(1e6, "N*s/m"),
        "A_vortex": Variable(2e4, "N"),
        "vortex_ratio": 0.25,
        "Z_n": design.NOZZLES,
        "J1_eff": Variable(design.GENERATOR_INERTIA, "kg*m**2"),
        "J2_eff": Variable(design.RUNNER_INERTIA, "kg*m**2"),
        "k_y": Variable(design.TWIST_STIFFNESS, "N*m/rad"),
        "c_t": Variable(1e3, "N*m*s/rad"),
    },
    let={
        "phi2": "phi1 - alpha",
        "direct": "k_run + K22 + K_seal*K_seal0",
        "cross": "0.8*k_cross + tau_seal*omega*D_seal",
        "unbalance": "m2*e2*omega**2",
        "water_x": "A_vortex*(q*sin(vortex_ratio*omega*t) + 0.1*sin(Z_n*omega*t))",
        "water_y": "A_vortex*(q*cos(vortex_ratio*omega*t) + 0.1*cos(Z_n*omega*t))",
        "axR": "(-direct*xR - K12*xG - cross*yR - c_run*vxR + unbalance*cos(phi2) + water_x)/m2",
        "ayR": "(-direct*yR - K12*yG + cross*xR - c_run*vyR + unbalance*sin(phi2) + water_y)/m2",
        "at_generator": "M_g + m1*e1*(ayG*cos(phi1) - axG*sin(phi1))",
        "at_runner": "M_t - m2*e2*(ayR*cos(phi2) - axR*sin(phi2))",
        "in_shaft": "k_y*alpha + c_t*beta",
    },
    derivatives={
        **{"xR": "vxR", "yR": "vyR", "vxR": "axR", "vyR": "ayR", "alpha": "beta"},
        "beta": "-(at_generator + in_shaft)/J1_eff - (at_runner + in_shaft)/J2_eff",
    },
)
