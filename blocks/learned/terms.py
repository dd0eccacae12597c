"""The candidate terms of a law: expressions in the stretch `dx` and its rate `dv`."""

from collections.abc import Sequence

import numpy as np

from ..equations import define
from ..equations.expression import Node, leaf
from ..equations.parser import parse
from ..errors import Fault, InputError, refuse
from ..model import MODEL_FUNCTION, Array

# The default terms, each with its coefficient's name and unit.
_KNOWN = {
    "dx": ("k", "N/m"),
    "dv": ("c", "N*s/m"),
    "dx**3": ("k_cubic", "N/m**3"),
    "abs(dv)*dv": ("c_quadratic", "N*s**2/m**2"),
    "dx*dv": ("c_cross", "N*s/m**2"),
    "1": ("preload", "N"),
}
TERMS = tuple(_KNOWN)
_SCOPE = {"dx": leaf("inputs", 0), "dv": leaf("inputs", 1)}


def _parsed(term: str) -> Node:
    return parse(term, _SCOPE.get, _SCOPE)


def term_faults(terms: Sequence[str]) -> list[Fault]:
    faults = [] if terms else [Fault("give at least one term, such as dx", ("terms",))]
    for term in terms:
        try:
            _parsed(term)
        except InputError as error:
            faults += [fault.under("terms") for fault in error.faults]
    return faults


def coefficient_of(term: str, number: int) -> tuple[str, str | None]:
    """The name and unit of the coefficient of a law's `number`th term."""
    node = _parsed(term)
    return next((known for text, known in _KNOWN.items() if _parsed(text) is node), (f"p{number}", None))


def evaluate_terms(terms: Sequence[str], dx: Array, dv: Array) -> Array:
    """A column for each term, from the same compiler that will run the law."""
    code = define("terms", inputs=list(_SCOPE), outputs={f"term{i}": term for i, term in enumerate(terms)}).compile()
    lanes = -(-len(dx) // 8) * 8
    inputs, values = np.zeros((2 + code.scratch, lanes)), np.empty((len(terms), lanes))
    inputs[:2, : len(dx)] = dx, dv
    MODEL_FUNCTION(code.outputs)(None, 0, 0, None, None, inputs.ctypes.data, values.ctypes.data, lanes)
    values = values[:, : len(dx)]
    refuse(
        Fault(f"'{term}' is not finite all through the record; guard it with abs or max", ("terms",))
        for term, row in zip(terms, values, strict=True)
        if not np.isfinite(row).all()
    )
    return values.T
