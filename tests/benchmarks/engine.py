"""A UKF step beside FilterPy's, the start-up of the command, and memory against a run's length."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from cosigma.blocks import define
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from timing import best_of, peak_megabytes, show

H, STEPS = 0.01, 2000
RATES = {"a": "p", "b": "q", "p": "-sin(a) + 0.5*(b - a) - 0.1*p", "q": "-sin(b) + 0.5*(a - b) - 0.1*q"}
LONG = """
time: {step: 0.01, stop: 1}
models: {walk: {states: {x: 0}, derivatives: {x: -x}}}
blocks: {w: {model: walk, prior: {x: 1}, process_noise: {x: 1}, sensors: {x: 0.1}}}
"""


def pendulums(x):
    a, b, p, q = x
    return np.array([p, q, -np.sin(a) + 0.5 * (b - a) - 0.1 * p, -np.sin(b) + 0.5 * (a - b) - 0.1 * q])


def rk4(x, h):
    k1 = pendulums(x)
    k2 = pendulums(x + h / 2 * k1)
    k3 = pendulums(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + pendulums(x + h * k3))


def ukf_step():
    graph = Graph()
    graph.add(
        "pair",
        define("pendulums", states={"a": 1, "b": 0, "p": 0, "q": 0}, derivatives=RATES),
        prior={name: {"std": 0.1, "mean": float(name == "a")} for name in RATES},
        process_noise={"p": 0.01, "q": 0.01},
        sensors={"a": 0.05, "b": 0.05},
    )
    runs = [Scenario(graph, time={"step": H, "stop": H * STEPS}).run() for _ in range(5)]
    ours = min(run.summary["timing"]["estimate_s"] for run in runs)
    readings, peer = runs[0].sensors[["pair.a", "pair.b"]].to_numpy(), []

    def filterpy():
        ukf = UnscentedKalmanFilter(4, 2, H, lambda x: x[:2], rk4, MerweScaledSigmaPoints(4, 1, 2, 0))
        ukf.x, ukf.P, ukf.R = np.array([1.0, 0, 0, 0]), 0.01 * np.eye(4), 0.05**2 * np.eye(2)
        ukf.Q = np.diag([0, 0, 1e-4 * H, 1e-4 * H])
        for z in readings[1:]:
            ukf.predict()
            ukf.update(z)
        peer[:] = ukf.x

    theirs = best_of(3, filterpy)
    gap = abs(runs[0].table[[f"pair.{name}" for name in RATES]].iloc[-1] - peer).max()
    header = ["cosigma, us a step", "FilterPy, us a step", "ratio", "largest difference at the end"]
    show(header, [[1e6 * ours / STEPS, 1e6 * theirs / STEPS, round(theirs / ours), gap]])


def command(folder, *words):
    """Run the command, and give its peak memory in megabytes."""
    environment = {**os.environ, "COSIGMA_CACHE": f"{folder}/cache"}
    process = subprocess.Popen(
        [sys.executable, "-m", "cosigma.scenarios", *words], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    return peak_megabytes(process)


def start_up_and_memory():
    with tempfile.TemporaryDirectory() as folder:
        first, warm = (best_of(repeats, lambda: command(folder, "run", "heaters")) for repeats in (1, 5))
        model = define("new", states=dict.fromkeys(RATES, 0), derivatives={n: f"2*({e})" for n, e in RATES.items()})
        show(["first run, s", "warm run, s", "a new model, s"], [[first, warm, best_of(1, model.compile)]])
        Path(folder, "long.yaml").write_text(LONG)
        sizes = [10**5, 10**6, 10**7]
        show(
            ["steps", "peak MB"],
            [[n, command(folder, "run", "long.yaml", "--set", f"time.stop={n // 100}")] for n in sizes],
        )


if __name__ == "__main__":
    ukf_step()
    start_up_and_memory()
