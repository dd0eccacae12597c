"""Programs to machine code, by way of LLVM IR."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from llvmlite import binding, ir

from ..model import Code
from .expression import COMPARISONS, Program
from .instructions import (
    DOUBLE,
    FUSE,
    VECTOR,
    WIDTH,
    WORD,
    Builder,
    Value,
    constant,
    external,
    intrinsic,
    lane_by_lane,
    outlined,
    splat,
)
from .noise import INCREMENT, ROUNDS
from .trig import emit_cos, emit_sin

# Compile time grows with every sine that is written out in full.
_MOST_INLINED_SINES = 8
# It also grows with the square of a basic block's length, so long ones are cut by a branch that is never taken.
_STEPS_PER_BLOCK = 200

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "min": "minimum", "max": "maximum"}
_TRIG = {"sin": emit_sin, "cos": emit_cos}
_ARGUMENTS = ("constants", "t", "dt", "states", "parameters", "inputs", "result", "lanes")
_POINTER = DOUBLE.as_pointer()
_SIGNATURE = ir.FunctionType(WORD, [_POINTER, DOUBLE, DOUBLE, *[_POINTER] * 4, WORD])


@lru_cache(maxsize=1024)
def compile_programs(rates: Program, outputs: Program) -> Code:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    module = ir.Module()
    module.triple = binding.get_process_triple()
    _emit_function(module, "rates", rates)
    _emit_function(module, "outputs", outputs)
    machine = binding.Target.from_triple(module.triple).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return Code(engine.get_function_address("rates"), engine.get_function_address("outputs"), keep=engine)


def _emit_function(module: Any, name: str, program: Program) -> None:
    function = ir.Function(module, _SIGNATURE, name)
    function.attributes.add("nounwind")
    arguments = dict(zip(_ARGUMENTS, function.args, strict=True))
    entry, single, loop, done = (function.append_basic_block() for _ in range(4))
    builder = ir.IRBuilder(entry)
    builder.cbranch(builder.icmp_signed("==", arguments["lanes"], WORD(1)), single, loop)

    builder.position_at_end(single)
    _emit_body(builder, program, arguments, None)
    builder.branch(done)

    builder.position_at_end(loop)
    lane = builder.phi(WORD)
    _emit_body(builder, program, arguments, lane)
    following = builder.add(lane, WORD(WIDTH))
    lane.add_incoming(WORD(0), entry)
    lane.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, arguments["lanes"]), loop, done)

    builder.position_at_end(done)
    builder.ret(WORD(0))


def _emit_body(builder: Builder, program: Program, arguments: Mapping[str, Value], lane: Value | None) -> None:
    """Evaluate the eight points from `lane` on, or the only point. The result must not overlap what is read."""
    kind = DOUBLE if lane is None else VECTOR
    inline = sum(step.op in _TRIG for step in program.steps) <= _MOST_INLINED_SINES

    def address(array: str, row: int) -> Value:
        offset = WORD(row) if lane is None else builder.add(builder.mul(arguments["lanes"], WORD(row)), lane)
        return builder.bitcast(builder.gep(arguments[array], [offset]), kind.as_pointer())

    values: list[Value] = []
    rows = defaultdict(list)
    for row, position in enumerate(program.results):
        rows[position].append(row)
    for position, (op, args, payload) in enumerate(program.steps):
        if position and position % _STEPS_PER_BLOCK == 0:
            with builder.if_then(builder.fcmp_ordered("==", arguments["dt"], DOUBLE(-1e300 * position)), likely=False):
                builder.ret(WORD(position))
        operands = [values[i] for i in args]
        if op == "number":
            value = constant(kind, payload)
        elif op in ("t", "dt"):
            value = arguments[op] if lane is None else splat(builder, arguments[op])
        elif not args:
            value = builder.load(address(op, int(payload)), align=8)
        elif op in _TRIG and lane is not None:
            value = _TRIG[op](builder, *operands) if inline else outlined(builder, op, _TRIG[op], *operands)
        elif op in _TRIG and inline:  # one lane of ours is still quicker than the C library
            value = builder.extract_element(_TRIG[op](builder, splat(builder, operands[0])), WORD(0))
        else:
            value = _operation(builder, op, operands)
        values.append(value)
        for row in rows[position]:
            builder.store(value, address("result", row), align=8)


def _operation(builder: Builder, op: str, args: list[Value]) -> Value:
    kind = args[0].type
    if op in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[op])(*args, flags=FUSE)
    if op in _INTRINSICS:
        return intrinsic(builder, _INTRINSICS[op], *args)
    if op in COMPARISONS:
        compare = builder.fcmp_unordered if op == "!=" else builder.fcmp_ordered
        return builder.select(compare(op, *args), constant(kind, 1.0), constant(kind, 0.0))
    if op == "select":
        return builder.select(builder.fcmp_unordered("!=", args[0], constant(kind, 0.0)), *args[1:])
    if op == "negate":
        return builder.fneg(*args)

    def scalar(inner: Builder, *numbers: Value) -> Value:
        if op == "noise":
            return outlined(inner, op, _noise, *numbers)
        return _modulo(inner, *numbers) if op == "%" else external(inner, "pow" if op == "**" else op, *numbers)

    return scalar(builder, *args) if kind == DOUBLE else lane_by_lane(builder, op, scalar, *args)


def _modulo(builder: Builder, a: Value, b: Value) -> Value:
    """The remainder with the sign of b, as in Python."""
    rest = builder.frem(a, b)
    opposed = builder.fcmp_ordered("<", builder.fmul(rest, intrinsic(builder, "copysign", DOUBLE(1), b)), DOUBLE(0))
    return builder.select(opposed, builder.fadd(rest, b), rest)


def _noise(builder: Builder, seed: Value, k: Value) -> Value:
    """The compiled twin of `noise.noise`."""

    def mix(word: Value) -> Value:
        word = builder.add(word, WORD(INCREMENT))
        for shift, factor in ROUNDS:
            word = builder.mul(builder.xor(word, builder.lshr(word, WORD(shift))), WORD(factor))
        return word

    def bits(value: Value) -> Value:
        return builder.bitcast(builder.fadd(intrinsic(builder, "floor", value), DOUBLE(0)), WORD)

    def uniform(word: Value) -> Value:
        return builder.fmul(builder.sitofp(builder.add(builder.lshr(word, WORD(11)), WORD(1)), DOUBLE), DOUBLE(2**-53))

    first = mix(builder.xor(mix(bits(seed)), bits(k)))
    radius = intrinsic(builder, "sqrt", builder.fmul(DOUBLE(-2), external(builder, "log", uniform(first))))
    return builder.fmul(radius, external(builder, "cos", builder.fmul(DOUBLE(math.tau), uniform(mix(first)))))
