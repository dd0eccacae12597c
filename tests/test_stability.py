"""Warnings of too long a step, against what runs really do."""

import re
from itertools import product

import numpy as np
import pytest
from cosigma.blocks import RunError, define
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario, load

DECAY = define("decay", states={"x": 1}, parameters={"k": 100}, derivatives={"x": "-k*x"})
RING = define("ring", states={"x": 1, "v": 0}, derivatives={"x": "30*v", "v": "-30*x - 0.01*v"})
MASS = define("mass", states={"x": 0, "v": 0}, inputs=["f"], derivatives={"x": "v", "v": "f - x - 0.5*v"})
LINK = define("link", inputs=["a", "b"], outputs={"to_a": "50*(b - a)", "to_b": "50*(a - b)"})


def scenario(graph, step, stop=20, **keys):
    return Scenario(graph, time={"step": step, "stop": stop}, **keys)


def alone(model, **settings):
    graph = Graph()
    graph.add("b", model, **settings)
    return graph


def grows(run):
    try:
        return not run.simulate().table.filter(regex=r"\.x$").abs().to_numpy().max() < 2
    except RunError:
        return True


def advised(warning):
    return float(re.search(r"time\.step to ([\d.e-]*\d)", warning)[1])


@pytest.mark.parametrize(("model", "integrator"), list(product([DECAY, RING], ["euler", "ab2", "heun", "rk4"])))
def test_a_block_is_warned_of_when_it_grows_and_the_advice_cures_it(model, integrator):
    graph = alone(model, integrator=integrator)
    for step in (0.002, 0.015, 0.04, 0.1):
        assert bool(scenario(graph, step, 5).check()) == grows(scenario(graph, step, 5))
    (warning,) = scenario(graph, 0.1, 5).check()
    substeps = int(re.search(r"(\d+) substeps", warning)[1])
    cured = (
        scenario(graph, advised(warning), 5),
        scenario(alone(model, integrator=integrator, substeps=substeps), 0.1, 5),
    )
    assert not any(one.check() or grows(one) for one in cured)


@pytest.mark.parametrize(
    ("schedule", "hold", "sweeps"), list(product(["jacobi", "gauss-seidel", "ab2"], ["constant", "linear"], [1, 2]))
)
def test_a_coupling_is_warned_of_when_it_grows_and_the_advice_cures_it(schedule, hold, sweeps):
    wires = ["a.x -> link.a", "b.x -> link.b", "link.to_a -> a.f", "link.to_b -> b.f"]
    graph = Graph(
        {"a": MASS, "b": MASS, "link": LINK}, wires, master={"schedule": schedule, "hold": hold, "sweeps": sweeps}
    )
    graph.change("a.x", 1)
    for step in (0.005, 0.03, 0.1, 0.5):
        assert bool(scenario(graph, step, 100).check()) == grows(scenario(graph, step, 100))
    (warning,) = scenario(graph, 0.5, 100).check()
    assert "between a and b" in warning
    assert not grows(scenario(graph, advised(warning), 100))


@pytest.mark.parametrize("name", ["heaters", "chain", "chain4", "chain6", "ieee"])
def test_shipped_scenarios_raise_no_alarm(name):
    assert not [warning for warning in load(name).check() if "too long" in warning]


@pytest.mark.parametrize(("variant", "warned"), [({"variant": "published"}, True), ({}, False)])
def test_heun_is_too_coarse_for_300_buses(variant, warned):
    assert any("too long" in warning for warning in load("ieee", {"case": "case300"} | variant).check()) == warned


def test_like_warnings_fold_into_one_and_a_large_block_is_probed():
    graph = Graph()
    for i in range(300):
        graph.add(f"b{i}", DECAY, set={"k": i})
    (warning,) = scenario(graph, 0.01).check()
    assert "b299 (the worst of 21 blocks)" in warning  # rk4 reaches 2.785
    (warning,) = scenario(Graph(graph.blocks, master={"centralized": True}), 0.01).check()
    assert "299/s" in warning


def test_substeps_of_graphs_and_close_stamps_count():
    assert scenario(alone(DECAY), 0.1).check()
    assert not scenario(alone(alone(DECAY, substeps=2), substeps=2), 0.1).check()
    log = {"time": np.arange(101) / 100, "z": np.zeros(101)}
    assert not scenario(alone(DECAY), 0.1, 1, data={"log": log}).check()


@pytest.mark.parametrize("rate", ["-sign(x)", "-sqrt(max(x, 0))", "log(x - 1)", "1/x", "3*x"])
def test_jumps_undefined_rates_and_true_growth_raise_no_alarm(rate):
    assert not scenario(alone(define("odd", states={"x": 0}, derivatives={"x": rate})), 0.1).check()


def test_a_failed_run_shows_the_warning():
    with pytest.raises(RunError, match="too long for b"):
        scenario(alone(DECAY), 1, 200).run()
