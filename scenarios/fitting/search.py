"""The least of a negative log-likelihood within bounds, and its curvature there. A failed point costs infinity."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from ...blocks.model import Array

Cost = Callable[[Array], float]
NEGLIGIBLE = 1e-3  # a change of log-likelihood that no data could tell
MOST_ITERATIONS = 300
MOST_RESTARTS = 5
MOST_HESSIANS = 6


def descend(cost: Cost, point: Array, bounds: Array) -> tuple[Array, float, bool]:
    """The best point found from this one, its cost, and whether the search had settled."""
    from scipy.optimize import minimize

    best, least = point, cost(point)
    if math.isinf(least):
        return best, least, False

    def tamed(trial: Array) -> float:
        """The line search needs a finite wall to back away from."""
        nonlocal best, least
        if (value := cost(trial)) < least:
            best, least = trial.copy(), value
        return min(value, before + abs(before) + 1e3)

    for _ in range(MOST_RESTARTS):  # a kink or a wall can end a search early, and a new one forgets its curvature
        before = least
        options = {"eps": 1e-6, "ftol": 1e-8, "gtol": NEGLIGIBLE, "maxiter": MOST_ITERATIONS, "maxcor": 20}
        minimize(tamed, best, method="L-BFGS-B", bounds=bounds, options=options)
        if before - least < 10 * NEGLIGIBLE:
            return best, least, True
    return best, least, False


def floored(cost: Cost, point: Array, bounds: Array, logs: list[int]) -> Array:
    """The slope in a logarithm fades short of its lower bound, so it is moved there if that is as good."""
    for i in logs:
        low, high = (np.where(np.arange(len(point)) == i, end, point) for end in bounds[i])
        if cost(low) < cost(point) + NEGLIGIBLE < cost(high):
            point = low
    return point


def standard_errors(cost: Cost, point: Array, bounds: Array) -> Array:
    """From the inverse Hessian. NaN on a bound, and along any direction in which the cost does not rise.

    The differences are taken again along the last Hessian's axes, most of a standard error each way, or else small
    kinks would hide the long valleys.
    """
    least, errors = cost(point), np.full(len(point), np.nan)
    reach = np.minimum(np.minimum(point - bounds[:, 0], bounds[:, 1] - point) / 2, 1)  # two moves are added
    inside = reach > 0
    moves = np.diag(np.minimum(0.01, reach))[inside]

    def rise(move: Array) -> float:
        return cost(point + move) + cost(point - move) - 2 * least

    for _ in range(MOST_HESSIANS):
        hessian = np.diag([rise(move) for move in moves])
        for i, j in combinations(range(len(moves)), 2):
            hessian[i, j] = hessian[j, i] = (rise(moves[i] + moves[j]) - rise(moves[i] - moves[j])) / 4
        if not np.isfinite(hessian).all():
            moves /= 4
            continue
        rises, turn = np.linalg.eigh(hessian)
        moves, firm = turn.T @ moves, rises > 1e-6
        errors = np.sqrt((1 / rises[firm]) @ moves[firm] ** 2)
        errors[~inside | (np.abs(moves[~firm]).max(axis=0, initial=0) > errors / 3)] = np.nan
        factors = np.sqrt(0.5 / np.clip(np.abs(rises), 0.005, 50))
        factors = np.minimum(factors, 1 / (np.abs(moves[:, inside]) / reach[inside]).max(axis=1, initial=1e-9))
        if np.allclose(factors, 1, atol=0.3):
            break
        moves *= factors[:, None]
    return errors
