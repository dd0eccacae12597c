"""Integrators at their orders, and discrete models on their ticks."""

import numpy as np
import pytest
from cosigma.blocks import InputError, define
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario
from numpy.testing import assert_allclose

ORDERS = {"euler": 1, "heun": 2, "ab2": 2, "rk4": 4}
DECAY = define("decay", states={"x": 1}, derivatives={"x": "-x*x*cos(t)"})
TOTAL = define("total", states={"x": 0}, inputs=["u"], derivatives={"x": "u"})


def alone(model, step, stop=1, data=None, **settings):
    graph = Graph()
    graph.add("b", model, **settings)
    return Scenario(graph, time={"step": step, "stop": stop}, data=data).run().table["b.x"].to_numpy()


@pytest.mark.parametrize("integrator", ORDERS)
@pytest.mark.parametrize("estimator", ["none", "ukf"])
def test_order(integrator, estimator):
    settings = {"integrator": integrator, "estimator": estimator, "prior": {"x": 1e-8}}
    coarse, fine = (alone(DECAY, h, **settings)[-1] - 1 / (1 + np.sin(1)) for h in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[integrator], abs=0.25)


@pytest.mark.parametrize("integrator", ORDERS)
def test_substeps_equal_shorter_steps(integrator):
    assert_allclose(
        alone(DECAY, 0.2, integrator=integrator, substeps=4), alone(DECAY, 0.05, integrator=integrator)[::4]
    )


def test_ab2_is_exact_for_a_ramp_on_uneven_steps():
    times = np.array([0, 0.1, 0.15, 0.5, 0.6, 1])
    ramp = define("ramp", states={"x": 0}, derivatives={"x": "t"})
    x = alone(ramp, 1, data={"log": {"time": times, "unused": times}}, integrator="ab2")
    assert_allclose(np.diff(x)[1:], np.diff(times**2 / 2)[1:])


@pytest.mark.parametrize("integrator", ORDERS)
@pytest.mark.parametrize(("period", "ticks"), [(None, np.arange(11)), (0.3, np.ceil(np.arange(11) / 3))])
def test_discrete_updates(integrator, period, ticks):
    model = define("halve", states={"x": 1}, update={"x": "x/2"}, period=period)
    assert_allclose(alone(model, 0.1, integrator=integrator), 0.5**ticks)


def test_a_period_shorter_than_the_step_needs_substeps():
    model = define("count", states={"x": 0}, update={"x": "x + dt"}, period=0.05)
    with pytest.raises(InputError, match="substeps"):
        alone(model, 0.1)
    assert_allclose(alone(model, 0.1, substeps=2), np.arange(11) / 10)


@pytest.mark.parametrize("integrator", ["euler", "heun", "rk4"])
@pytest.mark.parametrize("at", [0.3, 0.7])
@pytest.mark.parametrize(
    "master",
    [{"centralized": True}]
    + [
        {"schedule": schedule, "hold": hold, "sweeps": sweeps}
        for schedule in ("jacobi", "gauss-seidel")
        for hold in ("constant", "linear")
        for sweeps in (1, 2)
    ],
    ids=str,
)
def test_a_switch_on_a_step_boundary_is_exact(integrator, at, master):
    graph = Graph({"s": define("switch", outputs={"y": f"1 if t >= {at} else 0"})}, ["s.y -> b.u"], master=master)
    graph.add("b", TOTAL, integrator=integrator)
    table = Scenario(graph, time={"step": 0.1, "stop": 1}).run().table
    assert_allclose(table["s.y"], table["time"] >= at)
    assert_allclose(table["b.x"], np.maximum(table["time"] - at, 0), atol=1e-12)


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel"])
@pytest.mark.parametrize("sweeps", [1, 2])
@pytest.mark.parametrize("port", ["n", "y"])
def test_a_discrete_state_holds_still_for_its_reader(schedule, sweeps, port):
    count = define("count", states={"n": 0}, update={"n": "n + 1"}, outputs={"y": "n"})
    graph = Graph({"a": count, "b": TOTAL}, [f"a.{port} -> b.u"], master={"schedule": schedule, "sweeps": sweeps})
    table = Scenario(graph, time={"step": 0.1, "stop": 1}).run().table
    assert_allclose(table["b.x"], 0.1 * np.cumsum([0, *range(10)]))
