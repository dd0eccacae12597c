"""Shares the blocks of one operation among threads. Each block's numbers are the same on whichever it runs."""

import os
from collections.abc import Sequence

import numpy as np

from ..blocks.protocol import Core

WORTHWHILE = 3e5  # nanoseconds of work for each thread; waking one costs about a sixth of that


def available(wanted: int | None) -> int:
    """As many as asked for, or else as OMP_NUM_THREADS allows, or else one for each core."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return wanted or (int(limit) if limit.isdecimal() else cores) or 1


def shares(cores: Sequence[Core], heavy: bool, threads: int) -> list[slice]:
    """Runs of blocks of about equal cost, or a single one where threads would not pay or are not safe."""
    if threads < 2 or len(cores) < 2 or not all(core.thread_safe for core in cores):
        return [slice(None)]
    costs = np.cumsum([core.cost if heavy else core.cost / 8 for core in cores])
    count = int(np.clip(costs[-1] // WORTHWHILE, 1, threads))
    cuts = np.unique([0, *np.searchsorted(costs, costs[-1] * np.arange(1, count) / count, "right"), len(cores)])
    return list(map(slice, cuts[:-1].tolist(), cuts[1:].tolist()))
