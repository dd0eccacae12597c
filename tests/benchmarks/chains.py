"""The schedules against the matrix exponential, and time against a chain's length."""

from itertools import zip_longest

import numpy as np
from cosigma.scenarios import Scenario, load
from scipy.linalg import expm
from timing import estimate_seconds, show, slope

STATES = [f"{'left' if i < 3 else 'right'}.{kind}{i}" for kind in "xv" for i in range(1, 5)]
SCHEDULES = {
    "jacobi, held": {},
    "gauss-seidel, held": {"master.schedule": "gauss-seidel"},
    "ab2 messages": {"master.schedule": "ab2"},
    "ab2 integrator, held": {"integrator": "ab2"},
    "jacobi, linear": {"master.hold": "linear"},
    "jacobi, linear, rk4, two sweeps": {"master.hold": "linear", "integrator": "rk4", "master.sweeps": 2},
}


def exact(table, h):
    stretch = np.eye(4) - np.eye(4, k=-1)
    system = np.zeros((12, 12))  # positions, velocities, and the forces, which are held
    system[:4, 4:8], system[4:8, 8:] = np.eye(4), np.eye(4) / 500
    system[4:8, :8] = -np.hstack([100 * stretch.T @ stretch, 0.6 * stretch.T @ stretch])
    step, states = expm(system * h)[:8], [table[STATES].iloc[0].to_numpy()]
    for force in table[[f"force{i}.y" for i in range(1, 5)]].to_numpy()[:-1]:
        states.append(step @ np.r_[states[-1], force])
    return np.array(states)


def simulate(changes):
    """The forces come from a record, since ab2 would otherwise extrapolate them too."""
    scenario = load("chain4", {"variant": "forward", **changes})
    table, graph = scenario.simulate().table, scenario.graph
    graph.blocks = {name: block for name, block in graph.blocks.items() if not name.startswith("force")}
    graph.connections = [wire.replace("force", "log.force") for wire in graph.connections]
    return Scenario(graph, time=scenario.time, data={"log": table}).simulate().table.join(table.filter(like="force"))


def schedules():
    rows = []
    for name, changes in SCHEDULES.items():
        table = simulate(changes)
        errors = table[STATES].to_numpy() - exact(table, 1e-3)
        rows.append([name, *(float(np.sqrt(np.mean(part**2))) for part in np.hsplit(errors, 2))])
    show(["schedule", "RMSE of x, m", "RMSE of v, m/s"], rows)


def scaling():
    def microseconds(masses, steps, threads=1, **changes):
        changes |= {"subsystems": masses // 2, "estimator": "ukf", "time.stop": steps * 1e-3, "output.every": steps}
        return 1e6 * estimate_seconds(load("chain", changes | {"master.threads": threads}), 3) / steps

    sizes = [2**power for power in range(3, 13)]
    one, two = ([microseconds(masses, max(50, 16000 // masses), threads) for masses in sizes] for threads in (1, 2))
    central = [microseconds(masses, 500, variant="centralized") for masses in sizes[:4]]
    rows = [[cell and round(cell) for cell in row] for row in zip_longest(sizes, one, two, central)]
    show(["masses", "distributed, us a step", "on 2 threads", "centralized"], rows)
    print("slopes:", *(f"{slope(sizes[: len(times)], times):.2f}" for times in (one, two, central)))


if __name__ == "__main__":
    schedules()
    scaling()
