"""The governor, and the water that it lets through. Speed, flow, head and stroke are per unit."""

from ...blocks import Variable, define
from . import design

governor = define(
    "hydro.governor",
    description="PID control of the speed deviation n, through a servo that moves the needle x_n.",
    states={"x_n": 0.8, "x_int": Variable(0, "s")},
    inputs={"n": None, "n_rate": Variable(unit="1/s"), "command": 0},
    parameters={"k_p": 5, "k_i": Variable(2.12, "1/s"), "k_d": Variable(10, "s"), "T_y": Variable(0.04, "s")},
    let={"error": "command - n", "demand": "clip(k_p*error + k_i*x_int - k_d*n_rate, 0, 1)"},
    derivatives={"x_n": "(demand - x_n)/T_y", "x_int": "error"},
)

penstock = define(
    "hydro.penstock",
    description="An elastic water column with the head deviation h, and a nozzle with the flow q.",
    states={"x1": Variable(0, "s**2"), "x2": Variable(0, "s"), "h": 0, "q": 1},
    inputs=["x_n"],
    parameters={
        "T_el": Variable(0.5155, "s"),
        "T_q": Variable(0.5, "s"),
        "y_r": 0.9,
        "h0": 1,
        "Z_n": design.NOZZLES,
        "s_e": Variable(design.STROKE, "m"),
        "c1": Variable(design.C1, "m"),
        "c2": design.C2,
        "x_rated": 0.8,
    },
    let={
        "stroke": "s_e*(1 + clip(x_n, 0, 1))",
        "rated": "s_e*(1 + x_rated)",
    },
    derivatives={
        "x1": "x2",
        "x2": "h",
        "h": "-pi**2/T_el**2*x2 + (h0 - h/y_r**2 - q**2)/(Z_n*T_el**3)",
        "q": "(q_steady - q)/T_q",
    },
    outputs={"q_steady": "stroke*(c1 - c2*stroke)/(rated*(c1 - c2*rated))*sqrt(max(1 + h, 0.1))"},
)
