"""From a record to a regression: the terms' columns and the force, checked, and filtered alike."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..errors import Fault
from ..model import Array
from .terms import evaluate_terms

JITTER = 0.01  # of a step


def record_faults(time: Array, columns: Mapping[str, Array]) -> Iterator[Fault]:
    """What keeps these from being one evenly sampled record with no gaps."""
    for name, values in {"time": time, **columns}.items():
        if values.ndim != 1 or values.shape != time.shape:
            yield Fault(f"needs one value for each of the {time.size} times, not the shape {values.shape}", (name,))
        elif (gaps := np.flatnonzero(~np.isfinite(values))).size:
            where = f"{gaps.size} of {time.size} readings are missing, the first at {time[gaps[0]]:g} s"
            yield Fault(f"{where}; fill the gaps, or use a stretch with none", (name,))
    if time.ndim == 1 and time.size > 1 and np.isfinite(time).all():
        steps = np.diff(time)
        usual = np.median(steps)
        if (odd := np.flatnonzero((steps <= 0) | (abs(steps - usual) > JITTER * usual))).size:
            where = f"the step after {time[odd[0]]:g} s is {steps[odd[0]]:g} s, and the usual one {usual:g} s"
            yield Fault(f"the times must rise evenly, but {where}; resample, or use an even stretch", ("time",))


def integrated(
    terms: Sequence[str], acceleration: Array, force: Array, step: float, cutoff: float
) -> tuple[Array, Array]:
    """The columns and the force from a relative acceleration, each having passed the same high-pass twice."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.signal import butter, sosfiltfilt

    sections = butter(4, cutoff, "highpass", fs=1 / step, output="sos")

    def passed(values: Array) -> Array:
        return np.asarray(sosfiltfilt(sections, values, axis=0))

    once = passed(cumulative_trapezoid(acceleration - acceleration.mean(), dx=step, initial=0))
    dx, dv = passed(cumulative_trapezoid(once, dx=step, initial=0)), passed(once)
    columns = evaluate_terms(terms, dx, dv)
    # A term's linear part has been filtered with dx and dv. The rest makes new low frequencies, which the filtered
    # force lacks, so it is filtered now.
    basis = np.column_stack([dx, dv, np.ones_like(dx)])
    weights = np.linalg.lstsq(basis, columns)[0]
    rest = columns - basis @ weights
    filtered = basis[:, :2] @ weights[:2] + passed(passed(rest))
    filtered[:, np.ptp(columns, axis=0) == 0] = 0
    return filtered, passed(passed(force - force.mean()))
