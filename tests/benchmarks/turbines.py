"""The speed of `grid9-turbines` on one core, and its units against lone ones fed the same torque and readings."""

import numpy as np
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario, load
from timing import estimate_seconds, show

SENSORS = ["hydraulics.q", "rotation.omega", "generator.xG", "generator.yG", "runner.xR", "runner.yR"]
COMPARED = ["rotation.n", "governor.x_n", "hydraulics.q"]


def speed():
    rows = []
    for messages in ("calibrated", "mean"):
        seconds = estimate_seconds(load("grid9-turbines", {"master.messages": messages, "master.threads": 1}), 2)
        rows.append([messages, seconds, 60 / seconds])
    show(["messages", "s for 60 s", "times real time"], rows)


def embedded_against_alone(stop=60):
    """The pooled RMS difference. A lone unit gets its bus's true torque as a record."""
    scenario = load("grid9-turbines", {"time.stop": stop, "output": {"variables": [*(f"*{n}" for n in COMPARED), "P"]}})
    together, differences = scenario.run(), []
    for number in "123":
        graph, unit = Graph({"unit": scenario.graph.blocks[f"unit{number}"]}, ["log.Te -> unit.Te"]), f"unit{number}"
        log = {"time": together.truth["time"], "Te": together.truth[f"terminal{number}.P"]}
        for name in SENSORS:
            block, _, variable = name.partition(".")
            graph.change(f"unit.{block}.sensors.{variable}.from", f"log.{variable}")
            log[variable] = together.sensors[f"{unit}.{name}"]
        alone = Scenario(graph, time=scenario.time, data={"log": log}).run().table
        differences += [alone[f"unit.{name}"] - together.table[f"{unit}.{name}"] for name in COMPARED]
    return float(np.sqrt(np.mean(np.square(differences))))


if __name__ == "__main__":
    speed()
    print(f"embedded against alone, RMSE of n, x_n and q: {embedded_against_alone():.2g}")
