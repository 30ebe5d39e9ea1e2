"""Small matrix products in vector registers. BLAS spends longer on the call than on a product of this size.

Numbers are doubles, and are addressed by `position`: their place in memory, counted in doubles. The width of every
matrix is a multiple of LANES. Nothing here checks a bound.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

from torchmpo.machine.jit import compiler

LANES = 8
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
compiled: Any = compiler()


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("torchmpo_vector")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(builder: Any, place: Any, kind: Any) -> Any:
    return builder.inttoptr(builder.shl(place, place.type(3)), kind.as_pointer())


def _operation(result: Any, *arguments: Any) -> Any:
    """Turn a function that emits LLVM code into an operation that compiled code can call."""

    def decorate(emit: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *values)

        typings = [
            lambda context, a: (result(*arguments), code),
            lambda context, a, b: (result(*arguments), code),
            lambda context, a, b, c: (result(*arguments), code),
        ]
        return intrinsic(typings[len(arguments) - 1])

    return decorate


@_operation(types.float64, types.intp)
def scalar(builder: Any, place: Any) -> Any:
    return builder.load(_pointer(builder, place, _DOUBLE))


@_operation(_Vector(), types.intp)
def _load(builder: Any, place: Any) -> Any:
    return builder.load(_pointer(builder, place, _VECTOR), align=8)


@_operation(types.intp, types.intp, _Vector())
def _store(builder: Any, place: Any, vector: Any) -> Any:
    builder.store(vector, _pointer(builder, place, _VECTOR), align=8)
    return place


@_operation(_Vector(), types.float64)
def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


@_operation(_Vector(), _Vector(), _Vector(), _Vector())
def _multiply_add(builder: Any, *vectors: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64"), vectors)


@_operation(types.float64, _Vector())
def _total(builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _VECTOR])
    reduce = get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f64")
    return builder.call(reduce, [_DOUBLE(0), vector], fastmath=("reassoc",))


@compiled
def position(array: Any) -> int:
    """Return the position of a contiguous array's first number. The caller must keep the array alive."""
    return types.intp(array.ctypes.data // 8)


@compiled
def dot(first: int, second: int, length: int) -> float:
    """Return the dot product of two stretches of `length` numbers."""
    total = _spread(0.0)
    for index in range(0, length, LANES):
        total = _multiply_add(_load(first + index), _load(second + index), total)
    return _total(total)


@compiled
def copy(out: int, source: int, length: int, factor: float) -> None:
    """Copy `length` numbers, times `factor`."""
    for index in range(0, length, LANES):
        _store(out + index, _multiply_add(_spread(factor), _load(source + index), _spread(0.0)))


@compiled
def multiply(out: int, left: int, right: int, rows: int, depth: int, width: int, stride: int, factor: float) -> None:
    """Set out = factor · left @ right. Shapes: left (rows, depth) with rows `stride` apart; right (depth, width)."""
    zero, scale = _spread(0.0), _spread(factor)
    blocked = rows - rows % 4
    for row in range(0, blocked, 4):
        for column in range(0, width, LANES):
            first = second = third = fourth = zero
            for inner in range(depth):
                vector, entry = _load(right + inner * width + column), left + row * stride + inner
                first = _multiply_add(_spread(scalar(entry)), vector, first)
                second = _multiply_add(_spread(scalar(entry + stride)), vector, second)
                third = _multiply_add(_spread(scalar(entry + 2 * stride)), vector, third)
                fourth = _multiply_add(_spread(scalar(entry + 3 * stride)), vector, fourth)
            place = out + row * width + column
            _store(place, _multiply_add(scale, first, zero))
            _store(place + width, _multiply_add(scale, second, zero))
            _store(place + 2 * width, _multiply_add(scale, third, zero))
            _store(place + 3 * width, _multiply_add(scale, fourth, zero))
    for row in range(blocked, rows):
        for column in range(0, width, LANES):
            first = zero
            for inner in range(depth):
                vector = _load(right + inner * width + column)
                first = _multiply_add(_spread(scalar(left + row * stride + inner)), vector, first)
            _store(out + row * width + column, _multiply_add(scale, first, zero))


@compiled
def add_outer(out: int, left: int, right: int, rank: int, rows: int, width: int, factor: float) -> None:
    """Add factor · leftᵀ @ right to out (rows, width). Shapes: left, right (rank, width)."""
    for row in range(rows):
        for column in range(0, width, LANES):
            total = _spread(0.0)
            for inner in range(0, rank * width, width):
                total = _multiply_add(_spread(scalar(left + inner + row)), _load(right + inner + column), total)
            place = out + row * width + column
            _store(place, _multiply_add(_spread(factor), total, _load(place)))
