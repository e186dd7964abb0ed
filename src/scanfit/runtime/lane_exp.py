"""The exponential of a vector of `lanes`."""

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from scanfit.runtime.lanes import VectorType

LARGEST_EXPONENT = 200.0  # three such values can be multiplied without overflow, or slow subnormal numbers
_ROUNDER = 1.5 * 2.0**52  # adding this rounds to a whole number, which is then in the lowest bits
_DEGREE = 9  # of Taylor's polynomial, which is needed within ln(2)/2 of zero; odd


@intrinsic
def bounded_exp(_: Any, vector: Any) -> Any:
    """exp(x) in each lane, to 1e-11, with x held within LARGEST_EXPONENT of zero. It is 2^k exp(x - k ln 2)."""
    if not isinstance(vector, VectorType):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = args[0]
        longs = ir.VectorType(ir.IntType(64), vector.width)

        def constant(value: float) -> Any:
            return ir.Constant(x.type, [value] * vector.width)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        for relation, limit in (("<", constant(LARGEST_EXPONENT)), (">", constant(-LARGEST_EXPONENT))):
            x = builder.select(builder.fcmp_ordered(relation, x, limit), x, limit)
        shifted = multiply_add(x, constant(1 / math.log(2)), constant(_ROUNDER))
        exponent = builder.shl(builder.bitcast(shifted, longs), ir.Constant(longs, [52] * vector.width))
        whole = builder.fsub(shifted, constant(_ROUNDER), flags=("contract",))  # no leave to cancel the rounder
        rest = multiply_add(whole, constant(-math.log(2)), x)
        square = builder.fmul(rest, rest, flags=("contract",))
        value = None  # by Horner's rule in the square, which halves the chain of dependent steps
        for power in range(_DEGREE, 0, -2):
            pair = multiply_add(rest, constant(1 / math.factorial(power)), constant(1 / math.factorial(power - 1)))
            value = pair if value is None else multiply_add(value, square, pair)
        return builder.bitcast(builder.add(builder.bitcast(value, longs), exponent), x.type)

    return vector(vector), generate
