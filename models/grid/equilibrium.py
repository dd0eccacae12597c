"""The steady state of a lossless network at unit voltages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...blocks.errors import InputError
from .cases import Network

_ITERATIONS = 40
_TOLERANCE = 1e-13  # of the strongest bus's total coupling, which sets the rounding error


def equilibrium(network: Network, coupling: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Angles (rad) and injections (per unit) with P_i = sum_j K_ij sin(angle_i - angle_j).

    In each island one bus has angle 0 and takes up the imbalance: its slack, else its first generator or bus.
    """
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import splu

    count, lines = len(network.buses), coupling.tocoo()
    _, island = connected_components(coupling != 0, directed=False)
    candidates = np.r_[network.slack, network.generators, np.arange(count)]
    references = candidates[np.unique(island[candidates], return_index=True)[1]]
    injections = network.generation - network.load
    injections[references] -= np.bincount(island, injections)
    free = np.setdiff1d(np.arange(count), references)
    capacity = np.bincount(lines.row, np.abs(lines.data), count)

    def mismatch(angles: NDArray[np.float64]) -> Any:
        flows = lines.data * np.sin(angles[lines.row] - angles[lines.col])
        return (injections - np.bincount(lines.row, flows, count))[free]

    angles = np.zeros(count)
    for _ in range(_ITERATIONS):
        error = mismatch(angles)
        if np.abs(error).max(initial=0) <= _TOLERANCE * capacity.max():
            return angles, injections
        slopes = lines.data * np.cos(angles[lines.row] - angles[lines.col])
        stiffness = csc_array((slopes, (lines.row, lines.col)), shape=(count, count))
        jacobian = (diags_array(stiffness.sum(axis=1)) - stiffness).tocsc()[free][:, free]
        step = np.zeros(count)
        try:
            step[free] = splu(jacobian, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(error)
        except RuntimeError:  # singular
            break
        trials = (angles + step / 2**halvings for halvings in range(10))
        better = next((trial for trial in trials if np.linalg.norm(mismatch(trial)) < np.linalg.norm(error)), None)
        if better is None:
            break
        angles = better

    worst = int(np.argmax(np.abs(injections) - capacity))
    if abs(injections[worst]) > capacity[worst]:
        needed, most = abs(injections[worst]) * network.base_mva, capacity[worst] * network.base_mva
        role = ", which takes up the imbalance," if worst in references else ""
        reason = f"bus {network.buses[worst]}{role} must exchange {needed:.0f} MW over lines that carry {most:.0f} MW"
    else:
        line = np.argmax(np.abs(angles[lines.row] - angles[lines.col]))
        ends = network.buses[[lines.row[line], lines.col[line]]]
        reason = f"the search stalled with the widest angle between buses {ends[0]} and {ends[1]}"
    raise InputError(f"found no lossless equilibrium of {network.name}: {reason}; ease the flows or start elsewhere")
