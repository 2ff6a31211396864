"""`Lanes`: eight floats that kernels treat as one number, and that LLVM maps to the processor's vector registers.

Numba vectorises only long, plain loops, and the power game has none. This file adds the few vector operations
that the game needs. Each is a typed stub for readers and type checkers, whose decorator emits the code for LLVM.
"""

# mypy: disable-error-code="empty-body"

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from d2d_gym.support.arrays import Array, Floats

WIDTH = 8
Lanes: TypeAlias = Floats  # to a type checker, and in behaviour, an array of length WIDTH
Mask: TypeAlias = Array
F = TypeVar("F", bound=Callable[..., Any])

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTS = ir.VectorType(_I64, WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _VectorType(types.Type):  # type: ignore[misc]
    """Numba's type for lanes of floats or of bits."""


_LANES = _VectorType("d2d_lanes")
_MASK = _VectorType("d2d_mask")
register_model(_VectorType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS if kind == _MASK else _FLOATS)
)


def aligned(*shape: int) -> Floats:
    """Return an empty array that starts on a cache line, so that no load of lanes straddles two cache lines."""
    buffer = np.empty(math.prod(shape) + WIDTH)
    start = -buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + math.prod(shape)].reshape(shape)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _I32(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_I32, len(picks))(picks))


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), args)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt `emit(builder, *args)` to Numba. It gets floats as lanes, integers as 64 bits, and arrays' addresses."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def convert(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                if kind.layout != "C":
                    raise TypeError("Lanes need contiguous arrays")
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.int64)
            return _broadcast(builder, value) if isinstance(kind, types.Float) else value

        result = emit(builder, *map(convert, signature.args, values))
        return context.get_dummy_value() if signature.return_type == types.none else result

    return lower


def _instruction(result: Any, emit: Callable[..., Any]) -> Callable[[F], F]:
    """Return a decorator that makes kernels compile a stub to `emit`'s LLVM code, with the Numba type `result`."""

    def register(stub: F) -> F:
        def typer(*args: Any) -> Any:
            return result

        typer.__signature__ = inspect.signature(stub)  # type: ignore[attr-defined]
        type_callable(stub)(lambda _: typer)
        lower_builtin(stub, types.VarArg(types.Any))(_lowering(emit))
        return stub

    return register


def _operator(symbol: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Define a binary operator between lanes, or between lanes and a float."""
    operands = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(symbol)(lambda _: lambda left, right: result if (left, right) in operands else None)
    for left, right in operands:
        lower_builtin(symbol, *(_VectorType if kind == _LANES else kind for kind in (left, right)))(_lowering(emit))


_operator(operator.add, _LANES, ir.IRBuilder.fadd)
_operator(operator.sub, _LANES, ir.IRBuilder.fsub)
_operator(operator.mul, _LANES, ir.IRBuilder.fmul)
_operator(operator.truediv, _LANES, ir.IRBuilder.fdiv)
_operator(operator.ge, _MASK, lambda builder, left, right: builder.fcmp_ordered(">=", left, right))


def _address(builder: Any, data: Any, at: Any, kind: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


@_instruction(_LANES, lambda builder, x: x)
def spread(x: float) -> Lanes:
    """Return x in every lane."""


@_instruction(types.float64, lambda builder, x: builder.extract_element(x, _I32(0)))
def first(x: Lanes) -> float:
    """Return lane 0."""


@_instruction(_LANES, lambda builder, data, at: builder.load(_address(builder, data, at), align=8))
def load(array: Floats, at: int) -> Lanes:
    """Return `array.flat[at : at + WIDTH]`."""


@_instruction(types.none, lambda builder, data, at, x: builder.store(x, _address(builder, data, at), align=8))
def store(array: Floats, at: int, x: Lanes | float) -> None:
    """Set `array.flat[at : at + WIDTH]`."""


@_instruction(_LANES, ir.IRBuilder.select)
def where(mask: Mask, x: Lanes | float, y: Lanes | float) -> Lanes:
    """Return x in the lanes of the mask and y in the others."""


@_instruction(
    types.boolean, lambda b, mask: b.icmp_unsigned("!=", b.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))
)
def any_lane(mask: Mask) -> bool:
    """Return whether any lane is in the mask."""


@_instruction(_LANES, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
def minimum(x: Lanes, y: Lanes | float) -> Lanes:
    """Return the smaller in each lane."""


@_instruction(_LANES, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
def maximum(x: Lanes, y: Lanes | float) -> Lanes:
    """Return the larger in each lane."""


@_instruction(_LANES, lambda builder, x: _call(builder, "fabs", x))
def absolute(x: Lanes) -> Lanes:
    """Return |x|."""


@_instruction(_LANES, lambda builder, x: _call(builder, "floor", x))
def floor(x: Lanes) -> Lanes:
    """Round down."""


@_instruction(_LANES, lambda builder, x, y, z: _call(builder, "fmuladd", x, y, z))
def muladd(x: Lanes | float, y: Lanes | float, z: Lanes | float) -> Lanes:
    """Return x·y + z, in one instruction where the processor has it."""


def _rebits(builder: Any, x: Any, left: Any, right: Any, ones: Any) -> Any:
    bits = builder.bitcast(x, _INTS)
    bits = builder.lshr(builder.shl(bits, _broadcast(builder, left)), _broadcast(builder, right))
    return builder.bitcast(builder.or_(bits, builder.bitcast(ones, _INTS)), _FLOATS)


@_instruction(_LANES, _rebits)
def rebits(x: Lanes, left: int, right: int, ones: float) -> Lanes:
    """Return the floats whose bits are `(x << left >> right) | ones`."""


def _gather(builder: Any, data: Any, rows: Any, row_at: Any, columns: Any, column_at: Any) -> Any:
    result = _FLOATS(ir.Undefined)
    for lane in range(WIDTH):
        row, column = (
            builder.load(builder.gep(a, [builder.add(at, _I64(lane))]))
            for a, at in ((rows, row_at), (columns, column_at))
        )
        result = builder.insert_element(result, builder.load(builder.gep(data, [builder.add(row, column)])), _I32(lane))
    return result


@_instruction(_LANES, _gather)
def gather(array: Floats, rows: Array, row_at: int, columns: Array, column_at: int) -> Lanes:
    """Return `array.flat[rows.flat[row_at + lane] + columns.flat[column_at + lane]]` for each lane."""


def _lookup(builder: Any, table: Any, x: Any, shift: Any) -> Any:
    # Eight row loads and a transposition are several times faster than four hardware gathers.
    one = _broadcast(builder, _I64(1))
    unsigned = builder.lshr(builder.shl(builder.bitcast(x, _INTS), one), one)
    cells = builder.shl(builder.lshr(unsigned, _broadcast(builder, shift)), _broadcast(builder, _I64(2)))
    row = ir.VectorType(ir.DoubleType(), 4)
    parts = [
        builder.load(_address(builder, table, builder.extract_element(cells, _I32(lane)), row), align=8)
        for lane in range(WIDTH)
    ]
    a, b, c, d = (_shuffle(builder, parts[i], parts[i + 2], list(range(8))) for i in (0, 1, 4, 5))
    columns = []
    for odd in (0, 1):
        picks = [odd + i for i in (0, 8, 2, 10, 4, 12, 6, 14)]
        low, high = _shuffle(builder, a, b, picks), _shuffle(builder, c, d, picks)
        columns += [_shuffle(builder, low, high, [upper + i for i in (0, 1, 4, 5, 8, 9, 12, 13)]) for upper in (0, 2)]
    return cgutils.pack_array(builder, [columns[i] for i in (0, 2, 1, 3)])


@_instruction(types.UniTuple(_LANES, 4), _lookup)
def lookup(table: Floats, x: Lanes, shift: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return the four columns of `table[bits of |x| >> shift]`."""
