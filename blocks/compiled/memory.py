"""Pointers and structs that Python lays out and compiled code reads."""

import ctypes
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, ClassVar, Protocol, Self, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic, models, register_model
from numpy.typing import ArrayLike, NDArray

from ..model import Array

WIDTH = 8  # doubles in a vector; every matrix row is padded to a multiple of it


class Doubles(Protocol):
    """A `double*`."""

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...
    def __add__(self, count: int) -> Self: ...


class Integers(Protocol):
    """An `int64_t*`."""

    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...
    def __add__(self, count: int) -> Self: ...


NUMBA_TYPES: dict[object, Any] = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    type(None): types.void,
    Doubles: types.CPointer(types.float64),
    Integers: types.CPointer(types.int64),
}


class StructType(types.Type):  # type: ignore[misc]
    """Numba's view of a pointer to a `Struct`."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: StructType) -> None:
        super().__init__(manager, numba_type, ir.IntType(64).as_pointer())


@infer_getattr
class _StructFields(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields.get(name)


def _field(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    slot = builder.gep(pointer, [ir.IntType(64)(list(struct.fields).index(name))])
    return builder.bitcast(slot, context.get_value_type(struct.fields[name]).as_pointer())


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    return builder.load(_field(context, builder, struct, pointer, name))


@lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, values[1], given, struct.fields[name])
    builder.store(value, _field(context, builder, struct, values[0], name))


class Struct:
    """A C struct declared by annotations: `int`, `float`, `Doubles`, `Integers` or a pointer to another struct.

    Compiled code reads and writes the fields by name. Python fills them with `put` and reads them from `raw`.
    """

    _layout: ClassVar[type[ctypes.Structure]]

    def __init_subclass__(cls) -> None:
        hints = {name: hint for name, hint in get_type_hints(cls).items() if name != "_layout"}
        fields = [(name, ctypes.c_double if hint is float else ctypes.c_int64) for name, hint in hints.items()]
        cls._layout = type(cls.__name__, (ctypes.Structure,), {"_fields_": fields})
        name = f"{cls.__module__}.{cls.__name__}"
        NUMBA_TYPES[cls] = StructType(name, {field: NUMBA_TYPES[hint] for field, hint in hints.items()})

    def __init__(self, **fields: object) -> None:
        arena, size = _arena.get(), ctypes.sizeof(self._layout) // 8
        self.raw: Any = self._layout.from_buffer(arena.take(type(self), size).data) if arena else self._layout()
        self.address = ctypes.addressof(self.raw)
        self.held: dict[str, Any] = {}
        self.put(**fields)

    @classmethod
    def at(cls, address: int) -> Any:
        """The raw fields of the struct at an address."""
        return cls._layout.from_address(address)

    def put(self, **fields: object) -> None:
        """Set fields. An array or a struct is stored by address, and kept alive in `held`."""
        for name, value in fields.items():
            if isinstance(value, np.ndarray | Struct):
                self.held[name] = value
                value = address_of(value)
            setattr(self.raw, name, value)


def address_of(thing: NDArray[Any] | Struct) -> int:
    return thing.address if isinstance(thing, Struct) else int(thing.ctypes.data)


def integers(values: ArrayLike) -> NDArray[np.int64]:
    """A table that compiled code only reads."""
    return _table(np.ascontiguousarray(values, dtype=np.int64))


def doubles(values: ArrayLike) -> Array:
    """A table that compiled code only reads."""
    return _table(np.ascontiguousarray(values, dtype=np.float64))


def _table(values: NDArray[Any]) -> NDArray[Any]:
    arena = _arena.get()
    return arena.share(values) if arena else values


class Arena:
    """Inside `with Arena():` structs, tables and slabs are laid end to end, and equal tables are stored once.

    A sweep over thousands of small blocks then streams through memory instead of waiting on it.
    """

    CHUNK = 1 << 20  # doubles; large enough for huge pages

    def __init__(self) -> None:
        self._free: dict[object, Array] = {}
        self._tables: dict[tuple[object, ...], NDArray[Any]] = {}

    def __enter__(self) -> None:
        self._token = _arena.set(self)

    def __exit__(self, *error: object) -> None:
        _arena.reset(self._token)

    def take(self, stream: object, count: int) -> Array:
        free = self._free.get(stream)
        if free is None or len(free) < count:
            free = aligned_zeros(max(count, self.CHUNK // 64 if free is None else self.CHUNK))
        self._free[stream] = free[count:]
        return free[:count]

    def share(self, values: NDArray[Any]) -> NDArray[Any]:
        key = values.dtype.char, values.shape, values.tobytes()
        if key not in self._tables:
            self._tables[key] = self.take("tables", values.size).view(values.dtype).reshape(values.shape)
            self._tables[key][...] = values
        return self._tables[key]


_arena: ContextVar[Arena | None] = ContextVar("arena", default=None)


def padded(count: int) -> int:
    return (count + WIDTH - 1) & -WIDTH


def aligned_zeros(count: int) -> Array:
    """Zeros that start on a cache line, with room after them for a vector that overruns."""
    memory = np.zeros(count + 2 * WIDTH)
    first = -address_of(memory) // 8 % WIDTH
    return memory[first : first + count]


def carve(sizes: Mapping[str, int]) -> tuple[Array, dict[str, Array]]:
    """One slab of zeros, and aligned parts of it by name."""
    arena, total = _arena.get(), sum(map(padded, sizes.values()))
    slab = arena.take("slabs", total) if arena else aligned_zeros(total)
    parts, first = {}, 0
    for name, size in sizes.items():
        parts[name] = slab[first : first + size]
        first += padded(size)
    return slab, parts
