"""What the benchmarks share. Import it first: it keeps BLAS to one thread."""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from cosigma.scenarios.results import format_table


def best_of(repeats, function):
    """The shortest of several timings, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def estimate_seconds(scenario, repeats=3):
    """The shortest estimation pass of several runs."""
    return min(scenario.run().summary["timing"]["estimate_s"] for _ in range(repeats))


def slope(sizes, values):
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


def show(header, rows):
    print(format_table(header, rows), end="\n\n", flush=True)
