"""A step of an imported Co-Simulation FMU, beside one in FMPy's own loop with the same input and outputs."""

import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import fmpy
import numpy as np
from cosigma.blocks import define
from cosigma.blocks.fmi import load_fmu
from cosigma.orchestrator import Graph
from cosigma.scenarios import Scenario
from timing import best_of, show

sys.path.append(str(Path(__file__).parents[1]))
from fmus import spring

H, STEPS = 0.001, 20_000


def compare(path):
    """Both times are of a whole run, with unpacking and recording."""
    block, graph, stop = load_fmu(path), Graph(), H * STEPS
    graph.add("ramp", define("ramp", states={"u": 0}, derivatives={"u": 1}))
    graph.add("s", block)
    graph.connect("ramp.u -> s.f")
    scenario = Scenario(graph, time={"step": H, "stop": stop})
    signal = np.array(
        [(t, t + H / 2, 1, True) for t in (0, stop)], [("time", float), ("f", float), ("gear", int), ("on", bool)]
    )
    outputs = list(dict.fromkeys(name.partition("[")[0] for name in (*block.face.states, *block.face.outputs)))

    def theirs(**more):
        options = {"output": outputs, "fmi_type": "CoSimulation", "validate": False}
        return fmpy.simulate_fmu(str(path), stop_time=stop, output_interval=H, **options, **more)

    gap = abs(scenario.run().table["s.y"] - theirs(input=signal)["y"]).max()
    times = [best_of(3, function) for function in (scenario.run, lambda: theirs(input=signal), theirs)]
    return [*(1e6 * seconds / STEPS for seconds in times), gap]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):  # FMPy warns of the inputs left unset
        rows = [[version, *compare(spring(Path(folder, f"spring{version}.fmu"), version))] for version in (2, 3)]
    show(["FMI", "cosigma, us a step", "FMPy, us a step", "FMPy without inputs", "largest difference"], rows)
