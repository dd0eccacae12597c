"""A stand-in for a number that records what Python code does with it."""

import math
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from .expression import FUNCTIONS, ONE, ZERO, Node, apply, number, select

# Answers an `if` on a value that is not known until the model runs.
decide: ContextVar[Callable[[Node], bool]] = ContextVar("decide")


def to_node(value: object) -> Node:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, Real | np.bool_):
        return number(float(value))
    raise TypeError(f"expected one number, not {value!r:.60}")


def _times(a: Node, b: Node) -> Node:
    # The zeros of a matrix must not count as reading a variable.
    return ZERO if ZERO in (a, b) else b if a is ONE else apply("*", a, b)


def _plus(a: Node, b: Node) -> Node:
    return b if a is ZERO else a if b is ZERO else apply("+", a, b)


def _truth(a: Node) -> Node:
    return apply("!=", a, ZERO)


# Every function that can be traced, under the names that math and numpy give it.
TRACED: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in FUNCTIONS},
    **{f"arc{name[1:]}": partial(apply, name) for name in ("asin", "acos", "atan", "atan2")},
    **{
        name: partial(apply, op)
        for op, names in {
            "-": "subtract",
            "/": "divide",
            "%": "remainder",
            "**": "pow power float_power",
            "<": "less",
            "<=": "less_equal",
            ">": "greater",
            ">=": "greater_equal",
            "==": "equal",
            "!=": "not_equal",
            "negate": "negative",
            "abs": "fabs absolute",
            "min": "minimum",
            "max": "maximum",
        }.items()
        for name in names.split()
    },
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: select(a, _truth(b), ZERO)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: select(a, ONE, _truth(b))),
    **dict.fromkeys(("logical_not", "invert"), lambda a: apply("==", a, ZERO)),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: _times(number(math.pi / 180), a)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: _times(number(180 / math.pi), a)),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "add": _plus,
    "multiply": _times,
    "where": select,
    "square": lambda a: _times(a, a),
    "reciprocal": lambda a: apply("/", ONE, a),
    "floor_divide": lambda a, b: apply("floor", apply("/", a, b)),
    "log": lambda a, base=None: apply("/", apply("log", a), apply("log", base)) if base else apply("log", a),
    "log2": lambda a: apply("/", apply("log", a), number(math.log(2))),
    "copysign": lambda a, b: select(apply("<", b, ZERO), apply("negate", apply("abs", a)), apply("abs", a)),
    "heaviside": lambda a, tie: select(apply("==", a, ZERO), tie, apply(">", a, ZERO)),
}


def trace(name: str, *args: object) -> Any:
    """The named function of symbols, numbers, or arrays of either."""
    if name not in TRACED:
        raise InputError(f"'{name}' is not known for a model's variables; write it with {', '.join(FUNCTIONS)}")

    def one(*values: object) -> Symbol:
        return Symbol(TRACED[name](*map(to_node, values)))

    if any(isinstance(arg, np.ndarray | list | tuple) for arg in args):
        return np.frompyfunc(one, len(args), 1)(*(np.array(arg, dtype=object) for arg in args))
    return one(*args)


def _clip(a: object, min: object = None, max: object = None) -> Any:
    return trace("clip", a, -math.inf if min is None else min, math.inf if max is None else max)


def _method(name: str) -> Callable[..., Any]:
    return lambda *args: trace(name, *args)


def _both_ways(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _method(name), lambda right, left: trace(name, left, right)


class Symbol:
    __slots__ = ("node",)

    def __init__(self, node: Node) -> None:
        self.node = node

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("multiply")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __mod__, __rmod__ = _both_ways("remainder")
    __pow__, __rpow__ = _both_ways("power")
    __and__, __rand__ = _both_ways("logical_and")
    __or__, __ror__ = _both_ways("logical_or")
    __lt__, __gt__ = _both_ways("less")
    __le__, __ge__ = _both_ways("less_equal")
    __eq__, __ne__ = _method("equal"), _method("not_equal")
    __neg__, __pos__, __invert__ = _method("negative"), _method("positive"), _method("logical_not")
    __abs__, __floor__, __ceil__ = _method("abs"), _method("floor"), _method("ceil")

    def __bool__(self) -> bool:
        return bool(self.node.value) if self.node.op == "number" else decide.get()(self.node)

    def __float__(self) -> float:
        raise InputError(
            "a model's variable has no value yet, so it cannot become a plain number, an index or an entry of a float "
            "array; use arithmetic, math or numpy functions, and np.array([...]) or np.zeros(n, dtype=object)"
        )

    def __index__(self) -> int:
        return int(float(self))

    def __round__(self, digits: int = 0) -> Any:
        raise InputError("round() is not known for a model's variables; write math.floor(x + 0.5)")

    def __xor__(self, other: object) -> Any:
        raise InputError("write a power with '**', not '^'")

    __rxor__ = __xor__

    def __getattr__(self, name: str) -> Any:
        """numpy applies a function to an array of objects by calling the method of that name."""
        if name not in TRACED:
            raise AttributeError(f"a model's variable is one number and has no '{name}'")
        return partial(trace, name, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: object, **options: Any) -> Any:
        if method != "__call__":
            return getattr(ufunc, method)(*(np.array(arg, dtype=object) for arg in args), **options)
        result = trace(ufunc.__name__, *args)
        for target in options.get("out", ()):
            target[...] = result
            return target
        return result

    def __array_function__(
        self, function: Any, types: object, args: tuple[Any, ...], options: Mapping[str, Any]
    ) -> Any:
        if function is np.where:
            return trace("where", *args)
        if function is np.clip:
            return _clip(*args, **{name.removeprefix("a_"): bound for name, bound in options.items()})
        return function.__wrapped__(*args, **options)

    def __repr__(self) -> str:
        return "<a model's variable>"
