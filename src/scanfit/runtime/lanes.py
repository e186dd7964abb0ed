"""Explicit SIMD for kernels: a vector of doubles as a Numba value.

LLVM vectorises only an innermost loop. Our hot loops are small triangular solves, of a size known
only at run time, repeated for many right-hand sides. Written on these vectors, such a solve stays
in registers whatever its size, and LLVM maps it to whatever instructions the processor has.

`+`, `-`, `*` and `/` work between vectors, and between a vector and a float. Nothing checks bounds:
pad the last axis of an array to a multiple of the width.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDE = 32  # four AVX-512 registers: enough independent work to hide a multiply-add's latency
NARROW = 8  # one cache line

Vector: TypeAlias = Any
_FLAGS = ("contract", "nsz")


class VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Vector{width}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices, wraparound=False)
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, VectorType):
        return value
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), width), None))


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """`load(a, (i, j), WIDE)` is `a[i, j : j + WIDE]`."""
    if not (_is_rows(array) and isinstance(width, types.IntegerLiteral)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, width.literal_value), align=8)

    return VectorType(width.literal_value)(array, index, width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`store(a, (i, j), v)` sets `a[i, j : j + width]`."""
    if not (_is_rows(array) and isinstance(vector, VectorType)):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, vector.width), align=8)
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, width: Any) -> Any:
    """A vector that holds one value in every lane."""
    if not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[0], signature.args[0], width.literal_value)

    return VectorType(width.literal_value)(value, width), generate


def _lanewise(kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """The signature and code of an operation on vectors and floats, lane by lane."""
    vector = next((kind for kind in kinds if isinstance(kind, VectorType)), None)
    if vector is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, arg, kind, vector.width) for arg, kind in pairs))

    return vector(*kinds), generate


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FLAGS)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair of lanes."""
    return _lanewise((a, b), _smaller)


@intrinsic
def where_above(_: Any, a: Any, limit: Any, value: Any) -> Any:
    """`value` in the lanes where `a > limit`, and zero elsewhere."""

    def emit(builder: Any, a: Any, limit: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, limit), value, ir.Constant(value.type, None))

    return _lanewise((a, limit, value), emit)


def _fold(vector: Any, combine: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width = args[0], vector.width
        while width > 1:
            width //= 2
            lanes = ir.VectorType(ir.IntType(32), width)
            low, high = (ir.Constant(lanes, list(range(start, start + width))) for start in (0, width))
            value = combine(builder, *(builder.shuffle_vector(value, value, half) for half in (low, high)))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(vector, _sum)


@intrinsic
def least(_: Any, vector: Any) -> Any:
    """The smallest lane."""
    return _fold(vector, _smaller)


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise((a, b), lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FLAGS))

    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants this signature to equal the lambda's
        if isinstance(a, VectorType) or isinstance(b, VectorType):
            return lambda a, b: apply(a, b)
        return None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
