"""Compiled models, called as the engine calls them, against numpy and closed forms."""

import copy
import math
import pickle
from math import cos

import numpy as np
import pytest
from cosigma.blocks.equations import Equations, as_model, define, evaluate
from cosigma.blocks.errors import InputError
from cosigma.blocks.model import MODEL_FUNCTION
from cosigma.models import catalog, find, signals, thermal


def call(model, which, t=0.0, dt=0.1, lanes=1, **values):
    def rows(variables):
        given = [np.broadcast_to(values.get(name, each.value), lanes) for name, each in variables.items()]
        return np.array(given, dtype=float, order="C")

    arrays = [rows(model.states), rows(model.parameters), rows(model.inputs)]
    arrays.append(np.empty((len(model.states if which == "rates" else model.outputs), lanes)))
    function = MODEL_FUNCTION(getattr(model.compile(), which))
    assert function(None, t, dt, *(array.ctypes.data for array in arrays), lanes) == 0
    return arrays[-1] if lanes > 1 else arrays[-1][:, 0]


def signal(model, times, **values):
    return np.array([call(model, "outputs", t, **values)[0] for t in times])


def test_every_function_matches_numpy_in_both_bodies():
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 24))
    x[:5] = 0, np.nan, np.inf, -np.inf, 1e12
    unary = "sin cos tan asin acos atan sinh cosh tanh sqrt exp log log10 abs sign floor ceil"
    with np.errstate(all="ignore"):
        expected = {f"{name}(x)": getattr(np, name)(x) for name in unary.split()} | {
            "atan2(x, y)": np.arctan2(x, y),
            "hypot(x, y)": np.hypot(x, y),
            "min(x, y, 1)": np.minimum(np.minimum(x, y), 1),
            "clip(x, -1, 1)": np.clip(x, -1, 1),
            "x % y": x % y,
            "abs(x)**y + x**-3": abs(x) ** y + x**-3,
            "0*x": 0 * x,
            "x if -1 < y <= 1 and not x > 1 else -y": np.where((y > -1) & (y <= 1) & ~(x > 1), x, -y),
            "noise(3, 9*y)": [evaluate("noise(3, 9*y)", {"y": each}) for each in y],
        }
    model = define("m", inputs=["x", "y"], outputs={f"o{i}": text for i, text in enumerate(expected)})
    single = np.transpose([call(model, "outputs", x=a, y=b) for a, b in zip(x, y, strict=True)])
    for result in (single, call(model, "outputs", lanes=24, x=x, y=y)):
        np.testing.assert_allclose(result, list(expected.values()), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("scale", [1e-9, 4, 1e3, 4e6, 1e18])
def test_vector_sine_is_accurate(scale):
    x = np.random.default_rng(1).uniform(-scale, scale, 80_000)
    model = define("m", inputs=["x"], outputs={"s": "sin(x)", "c": "cos(x)"})
    assert abs(call(model, "outputs", lanes=len(x), x=x) - [np.sin(x), np.cos(x)]).max() < 1e-15


def test_long_chains_survive_pickle_and_share_code():
    def chain(x):
        let = {f"a{i}": f"a{i + 1} + {x}" for i in range(1500)} | {"a1500": 0}
        return define(x, states={x: 2}, let=let, derivatives={x: "a0"})

    model = chain("x")
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), chain("lambda")):
        assert call(other, "rates") == 3000
        assert other.compile().rates == model.compile().rates


def test_faults_come_together_with_their_keys():
    with pytest.raises(InputError, match="a -> b -> a") as caught:
        define(
            "m",
            states={"x": {"value": 1, "min": "low"}, "v": None, "if": 0},
            parameters={"x": 1, "k": {"value": 1, "sum": True}},
            let={"a": "b", "b": "a"},
            derivatives={"x": "kk", "w": 0},
            outputs={"y": "dt"},
        )
    keys = "states.x.min states.v states.if parameters.x parameters.k.sum let.a derivatives.x derivatives.w outputs.y"
    assert {".".join(fault.key) for fault in caught.value.faults} == set(keys.split())


@pytest.mark.parametrize(
    ("text", "unknowns", "linear"),
    [
        ("-k*x/k + sin(u*t)*x", "x", True),
        ("k*x", "xk", False),
        ("x + z*x**3", "x", True),
        ("x + z*x**3", "xz", False),
        ("x if u > 0 else 2*x", "x", True),
        ("x if x > 0 else 0", "x", False),
        ("x*x if z > 0 else x", "x", True),
        ("1/x", "x", False),
    ],
)
def test_linearity(text, unknowns, linear):
    model = define("m", states={"x": 1}, inputs=["u"], parameters={"k": 1, "z": 1}, derivatives={"x": text})
    assert model.nonlinear_in(set(unknowns), {"z": 0}) == (None if linear else "the derivative of 'x'")


@pytest.mark.parametrize("first", [0, 30_000_000])
def test_a_periodic_update_fires_once_a_period(first):
    model = define("m", states={"n": 5}, update={"n": "n + dt"}, period=0.3)
    changes = [call(model, "rates", k * 0.1, 0.1)[0] for k in range(first, first + 90)]
    assert changes == pytest.approx([0.3, 0, 0] * 30)


class Busy(Equations):
    """All the ways to write it."""

    states = dict.fromkeys("xv", 0)
    inputs = ("u", "w")

    @property
    def drag(self):
        if self.v > 0 and self.x < 1:
            return self.v**2
        return -abs(self.v) if self.u else 0

    def derivatives(self):
        z = np.array([[0, 1], [-2, 0.5]]) @ np.array([self.x, self["v"]])
        z += np.ones(2) * self.u
        return {"x": np.tanh(z).sum() + math.sin(self.t) + np.linalg.norm(z), "v": cos(z[1]) - self.drag}

    def outputs(self):
        return {
            "a": max(min(self.x, self.v, 0.5), -1) + np.array([1, 0]) @ [self.u, self.w],
            "b": np.where((self.x > 0) & (self.v > 0), np.clip(self.x, None, 1), np.float64(2) * np.exp(self.v)),
        }


def test_traced_python_matches_the_same_python_on_numbers():
    model = as_model(Busy)
    assert (model.description, model.feedthrough) == ("All the ways to write it.", {"a": ("u",), "b": ()})
    for x, v, u in np.random.default_rng(2).normal(size=(30, 3)).round(1):
        plain, values = Busy(), {"x": x, "v": v, "u": u, "w": 1.0, "t": 0.7}
        vars(plain).update(values)
        assert call(model, "rates", **values) == pytest.approx(list(plain.derivatives().values()))
        assert call(model, "outputs", **values) == pytest.approx(np.array([*plain.outputs().values()]))
    assert cos is math.cos and type(cos) is type(len) and "min" not in globals()


def endless(self):
    while self.speed > 0:
        self.speed -= 1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda self: {"speed": self.sped}, "did you mean 'speed'"),
        (lambda self: {"speed": float(self.speed)}, "no value yet"),
        (lambda self: {"speed": np.zeros(1).__setitem__(0, self.speed)}, "no value yet"),
        (lambda self: {"speed": self.speed ^ 2}, r"'\*\*'"),
        (lambda self: {"speed": "fast"}, "one number"),
        (lambda self: [self.speed], "dict by name"),
        (lambda self: {"speed": 1} if self.speed > 0 else {}, "one side"),
        (endless, "too many conditions"),
    ],
)
def test_python_mistakes_name_their_line(method, message):
    with pytest.raises(InputError, match=rf"test_equations.py:\d+: derivatives.*{message}"):
        as_model(type("Wrong", (Equations,), {"states": {"speed": 0}, "derivatives": method}))


def test_library_lookup():
    assert find("signals.sine") is signals.sine
    assert all(catalog().values())
    with pytest.raises(InputError, match=r"did you mean 'thermal\.heater'"):
        find("heater")


def test_white_noise_holds_through_each_period():
    starts = np.arange(1, 2001) * 0.1
    held = signal(signals.white_noise, starts + 0.05, period=0.1)
    assert (signal(signals.white_noise, np.nextafter(starts, 0), period=0.1) == held).all()
    assert (signal(signals.white_noise, starts[1:] * (1 - 16 * np.finfo(float).eps), period=0.1) == held[:-1]).all()
    assert abs(held.mean()) < 0.08 and abs(held.std() - 1) < 0.06 and abs(held[1:] @ held[:-1]) < 160


@pytest.mark.parametrize(("low", "high"), [(0, 5), (3, 7)])
def test_band_noise_stays_in_its_band(low, high):
    y = signal(signals.band_noise, np.arange(6000) / 25, low=low, high=high, std=2, seed=4)
    power, hertz = abs(np.fft.rfft(y)) ** 2, np.fft.rfftfreq(len(y), 1 / 25)
    assert y.std() == pytest.approx(2, rel=0.06)
    assert power[(hertz >= low) & (hertz <= high)].sum() > 0.98 * power.sum()


def test_pid_stops_integrating_at_its_limit():
    gains = {"kp": 2, "ki": 3, "kd": 0.5, "high": 10}
    assert call(signals.pid, "outputs", u=1, **gains) == pytest.approx([7])
    assert call(signals.pid, "rates", u=1, **gains) == pytest.approx([3, 10])
    assert call(signals.pid, "rates", u=1, integral=20, **gains)[0] == 0
    assert call(signals.pid, "rates", u=-1, integral=20, **gains)[0] == -3


def test_state_space():
    model = signals.state_space([[0, 1], [-4, -1]], [0, 2], [1, 0], 0)
    assert call(model, "rates", x1=1, x2=2, u=5) == pytest.approx([2, 4])
    assert model.feedthrough == {"y": ()}
    with pytest.raises(InputError, match="C: must be 1 by 1"):
        signals.state_space(1, 1, [1, 2])


def test_heat_balance():
    radiation = 0.9 * 5.67e-8 * (293.15**4 - 323.15**4)
    expected = [(1e-3 * (5 * -30 + radiation) + 0.1 + 0.008 * 40) / 2, 0.5]
    assert call(thermal.heater, "rates", H=50, S=40, Q=40, q=0.1) == pytest.approx(expected)
    flow = 2e-4 * (10 * -30 + radiation)
    assert call(thermal.link, "outputs", Ha=50, Hb=20) == pytest.approx([flow, -flow])
