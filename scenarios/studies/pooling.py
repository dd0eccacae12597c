"""Scores pooled over seeds, with their standard errors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from .trial import Outcome

_ROOT_MEAN_SQUARES = ("rmse", "nrmse", "final_std")


class Pooled(NamedTuple):
    value: float
    stderr: float | None  # one run has none
    runs: int


def pool(values: Sequence[float], squares: bool = False) -> Pooled:
    """The mean, or the root mean square with its standard error by the delta method."""
    if squares and (scale := max(values)) > 0:
        mean, error, runs = pool([(value / scale) ** 2 for value in values])
        return Pooled(scale * math.sqrt(mean), error and scale * error / (2 * math.sqrt(mean)), runs)
    return Pooled(fmean(values), stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None, len(values))


def pool_scores(outcomes: Sequence[Outcome]) -> dict[tuple[str, str, str], Pooled]:
    """By scope, name and metric."""
    samples = defaultdict(list)
    for outcome in outcomes:
        for scope, name, metric, value in outcome.scores:
            if math.isfinite(value):
                samples[scope, name, metric].append(value)
    return {key: pool(values, key[2] in _ROOT_MEAN_SQUARES) for key, values in samples.items()}


def pool_coverage(outcomes: Sequence[Outcome]) -> dict[str, list[Pooled]]:
    """Of states and of parameters, at each nominal level."""
    samples = defaultdict(list)
    for outcome in outcomes:
        for kind, shares in outcome.coverage.items():
            samples[kind].append(shares)
    return {kind: [pool(level) for level in zip(*runs, strict=True)] for kind, runs in samples.items()}
