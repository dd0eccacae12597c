"""Blocks written in Python, the call order, snapshots, and stepping by hand."""

import numpy as np
import pytest
from cosigma.blocks import Block, CallOrderError, Gaussian, InputError, ModelBlock, RunError, define
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario
from numpy.testing import assert_allclose

TOTAL = define("total", states={"x": 0}, inputs=["u"], derivatives={"x": "u"})
LAG = define(
    "lag", states={"x": 1}, parameters={"k": 2}, inputs=["u"], derivatives={"x": "u - k*x"}, outputs={"y": "x*x + u"}
)
FILTERING = {"prior": {"x": 0.3, "k": 0.5}, "process_noise": {"x": 0.1}}


class Total(Block):
    inputs = ("u",)
    outputs = ("x",)

    def do_step(self, t, h):
        self.x += h * self.u


class Gain(Block):
    inputs = ("u",)
    parameters = {"k": 2}
    outputs = ("y",)

    @property
    def y(self):
        return self.k * self.u


class Rough(Block):
    outputs = ("y",)
    uncertain = True

    def get(self, *names):
        return Gaussian([1.0] * len(names), 4.0)


def run(graph, step=0.1, data=None):
    return Scenario(graph, time={"step": step, "stop": 1}, data=data).run().table


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel", "ab2"])
@pytest.mark.parametrize("sweeps", [1, 2])
def test_python_feedthrough_equals_a_law(schedule, sweeps):
    def loop(gain):
        graph = Graph({"a": LAG}, ["a.x -> g.u", "g.y -> a.u"], master={"schedule": schedule, "sweeps": sweeps})
        graph.add("g", gain, set={"k": -3})
        return run(graph)

    assert_allclose(loop(Gain), loop(define("gain", inputs=["u"], parameters={"k": 2}, outputs={"y": "k*u"})))


@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel"])
@pytest.mark.parametrize("substeps", [1, 2])
def test_a_python_block_rolls_back_under_sweeps(schedule, substeps):
    def loop(total):
        graph = Graph({"a": LAG}, ["a.x -> in_.b.u", "in_.b.x -> a.u"], master={"schedule": schedule, "sweeps": 8})
        graph.add("in_", Graph({"b": total}, master={"sweeps": 2}), substeps=substeps)
        return run(graph)

    assert_allclose(loop(Total), loop(TOTAL), atol=1e-8)


def test_sweeps_are_refused_without_rollback():
    class Stuck(Total):
        can_rollback = False

        def get_state(self):
            raise NotImplementedError

    graph = Graph({"in_": Graph({"b": Stuck}, master={"sweeps": 1})})
    graph.change("in_.b.u", 1)
    assert run(graph)["in_.b.x"].iloc[-1] == pytest.approx(1)
    graph.change("master.sweeps", 2)
    with pytest.raises(InputError, match=r"in_\.b cannot roll back"):
        run(graph)


def test_an_exception_names_block_and_time():
    class Brittle(Block):
        outputs = ("x",)

        def do_step(self, t, h):
            if t > 0.25:
                raise ValueError("snapped")

    with pytest.raises(RunError, match=r"block b failed at t = 0\.4.*snapped") as caught:
        run(Graph({"b": Brittle}))
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize(("messages", "power"), [("calibrated", 1), ("variance", 0.5)])
@pytest.mark.parametrize("schedule", ["jacobi", "gauss-seidel", "ab2"])
def test_a_python_blocks_uncertainty_travels(messages, power, schedule):
    table = run(Graph({"a": Rough, "b": TOTAL}, ["a.y -> b.u"], master={"messages": messages, "schedule": schedule}))
    assert_allclose(table["a.y.std"], 2)
    assert_allclose(table["b.x.std"], 0.2 * np.arange(11) ** power, rtol=1e-6)


def test_an_unknown_covariance_is_not_zero():
    graph = Graph({"a": Rough, "g": Gain, "b": TOTAL}, ["a.y -> g.u", "g.y -> b.u"])
    result = Scenario(graph, time={"step": 0.1, "stop": 1}).run()
    assert result.table[["g.y.std", "b.x.std"]].isna().all(axis=None)
    assert "unknown" in result.summary["warnings"][0]
    graph.initialize()
    assert np.isnan(graph.get("b.x").cov).all()


def every_kind():
    graph = Graph({"b": Total}, ["a.x -> b.u"], inputs={"u": "a.u"}, outputs={"x": "a.x"}, master={"schedule": "ab2"})
    graph.add("a", LAG, **FILTERING)
    return [Total(), ModelBlock(LAG, integrator="ab2", **FILTERING), graph]


@pytest.mark.parametrize("kind", range(3))
def test_call_order(kind):
    block = every_kind()[kind]
    for early in (lambda: block.do_step(0, 1), lambda: block.get("x"), block.get_state):
        with pytest.raises(CallOrderError, match="not yet initialized"):
            early()
    block.set("u", 1)
    block.initialize(2)
    for wrong in (block.initialize, lambda: block.do_step(0, 1), lambda: block.do_step(2, 0)):
        with pytest.raises(CallOrderError):
            wrong()
    for misnamed in (lambda: block.set("uu", 1), lambda: block.get("xx")):
        with pytest.raises(InputError, match=r"'(uu|xx)'"):
            misnamed()
    block.terminate()
    with pytest.raises(CallOrderError, match="terminated"):
        block.get("x")


@pytest.mark.parametrize("kind", range(3))
def test_a_snapshot_replays_exactly(kind):
    def onward():
        for _ in range(3):
            block.do_step(block.time, 0.1)
            block.set("u", block.time)
        return block.time, float(block.get("x")), block.get("x").cov.item()

    block = every_kind()[kind]
    block.set("u", 1)
    block.initialize()
    onward()
    snapshot, first = block.get_state(), onward()
    for _ in range(2):
        block.set_state(snapshot)
        assert onward() == first


@pytest.mark.parametrize("whole_graph", [False, True])
def test_stepping_by_hand_gives_the_numbers_of_a_run(whole_graph):
    random = np.random.default_rng(0)
    log = {"time": np.arange(11) / 10, "u": random.normal(size=11), "y": random.normal(1, 0.3, 11)}
    log["y"][4] = np.nan
    settings = FILTERING | {"sensors": {"y": {"std": 0.5, "from": "log.y"}}}

    def build(*wires):
        graph = Graph({"b": TOTAL}, ["a.y -> b.u", *wires])
        graph.add("a", LAG, **settings)
        return graph

    table = run(build("log.u -> a.u"), data={"log": log})
    block, prefix = (build(), "a.") if whole_graph else (ModelBlock(LAG, **settings), "")
    names = ["a.x", "a.k", "a.y", *["b.x"] * whole_graph]
    block.set(f"{prefix}u", log["u"][0])
    block.initialize()
    for row in range(11):
        if row:
            block.do_step(block.time, 0.1)
        block.set(f"{prefix}u", log["u"][row])
        block.measure({f"{prefix}y": log["y"][row]})
        belief = block.get(*(name if whole_graph else name[2:] for name in names))
        assert_allclose(belief.mean, table.loc[row, names], atol=1e-10)
        assert_allclose(belief.std, table.loc[row, [f"{name}.std" for name in names]], atol=1e-7)


@pytest.mark.parametrize("whole_graph", [False, True])
def test_an_uncertain_input_set_by_hand(whole_graph):
    graph = Graph({"b": TOTAL}, inputs={"u": "b.u"}, outputs={"x": "b.x"}, master={"messages": "variance"})
    block = graph if whole_graph else ModelBlock(TOTAL)
    block.set("u", Gaussian(1, 9))
    block.initialize()
    block.do_step(0, 1)
    block.set("u", Gaussian(2, 16))
    block.do_step(1, 1)
    assert_allclose([float(block.get("x")), *block.get("x").std], [3, 5])


@pytest.mark.parametrize("centralized", [False, True])
def test_parameters_and_states_set_between_steps(centralized):
    graph = Graph({"a": LAG, "b": TOTAL, "g": Gain}, ["a.x -> g.u", "g.y -> b.u"], master={"centralized": centralized})
    graph.set("a.u", 0)
    graph.set("a.k", 0)
    graph.initialize()
    graph.do_step(0, 1)
    graph.set("a.x", 3)
    graph.set("g.k", 5)
    assert float(graph.get("g.y")) == 15
    graph.do_step(1, 1)
    assert float(graph.get("b.x")) == pytest.approx(17)
