"""exp, log and power without calls or branches, so that LLVM can vectorise a formula's loop over the points.

exp and log are good to about two units in the last place. The power's error grows with its logarithm.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_DOUBLE, _LONG = ir.DoubleType(), ir.IntType(64)
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_SMALLEST_NORMAL = 2.0**-1022


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
    function = builder.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], signature)
    return builder.call(function, [_DOUBLE(x) if isinstance(x, float) else x for x in arguments])


def _where(builder: Any, x: Any, relation: str, limit: float, then: Any, otherwise: Any) -> Any:
    choices = (_DOUBLE(value) if isinstance(value, float) else value for value in (then, otherwise))
    return builder.select(builder.fcmp_ordered(relation, x, _DOUBLE(limit)), *choices)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """By Estrin's scheme, whose chain of dependent steps is short."""
    terms: list[Any] = coefficients
    while len(terms) > 1:
        pairs = [_call(builder, "fmuladd", high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], builder.fmul(x, x)
    return terms[0]


def _exp(builder: Any, x: Any) -> Any:
    """2^k exp(r), where x = k ln 2 + r.

    The power of two comes in two halves, to overflow and underflow as it should.
    """
    near = _where(builder, x, ">", -750.0, _where(builder, x, "<", 750.0, x, 750.0), -750.0)
    k = _call(builder, "rint", builder.fmul(near, _DOUBLE(1 / math.log(2))))
    r = _call(builder, "fmuladd", k, -_LN2_LOW, _call(builder, "fmuladd", k, -_LN2_HIGH, near))
    value = _call(builder, "fmuladd", r, _polynomial(builder, r, [1 / math.factorial(n) for n in range(1, 14)]), 1.0)
    whole = builder.sext(builder.fptosi(k, ir.IntType(32)), _LONG)
    half = builder.ashr(whole, _LONG(1))
    value = builder.bitcast(builder.add(builder.bitcast(value, _LONG), builder.shl(half, _LONG(52))), _DOUBLE)
    rest = builder.bitcast(builder.shl(builder.add(builder.sub(whole, half), _LONG(1023)), _LONG(52)), _DOUBLE)
    return builder.select(builder.fcmp_ordered("ord", x, x), builder.fmul(value, rest), x)


def _log_of_size(builder: Any, x: Any) -> Any:
    """k ln 2 + 2 atanh((m - 1)/(m + 1)), where |x| = 2^k m and m is within a factor of root two of 1.

    A power and the logarithm in its derivative both come through here, so LLVM computes it once.
    """
    x = _call(builder, "fabs", x)
    bits = builder.bitcast(_where(builder, x, "<", _SMALLEST_NORMAL, builder.fmul(x, _DOUBLE(2.0**54)), x), _LONG)
    whole = builder.ashr(builder.sub(bits, builder.bitcast(_DOUBLE(math.sqrt(0.5)), _LONG)), _LONG(52))
    m = builder.bitcast(builder.sub(bits, builder.shl(whole, _LONG(52))), _DOUBLE)
    k = builder.sitofp(builder.trunc(whole, ir.IntType(32)), _DOUBLE)
    k = builder.fsub(k, _where(builder, x, "<", _SMALLEST_NORMAL, 54.0, 0.0))
    s = builder.fdiv(builder.fsub(m, _DOUBLE(1.0)), builder.fadd(m, _DOUBLE(1.0)))
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / n for n in range(1, 23, 2)]))
    value = _where(builder, x, "==", math.inf, math.inf, _call(builder, "fmuladd", k, math.log(2), series))
    return _where(builder, x, ">", 0.0, value, _where(builder, x, "==", 0.0, -math.inf, math.nan))


def _log(builder: Any, x: Any) -> Any:
    return _where(builder, x, "<", 0.0, math.nan, _log_of_size(builder, x))


def _power(builder: Any, base: Any, exponent: Any) -> Any:
    size = _exp(builder, builder.fmul(exponent, _log_of_size(builder, base)))
    half = builder.fmul(exponent, _DOUBLE(0.5))
    whole, even = (builder.fcmp_ordered("==", x, _call(builder, "rint", x)) for x in (exponent, half))
    negative = builder.select(whole, builder.select(even, size, builder.fneg(size)), _DOUBLE(math.nan))
    value = _where(builder, base, "<", 0.0, negative, size)
    return _where(builder, exponent, "==", 0.0, 1.0, _where(builder, base, "==", 1.0, 1.0, value))


def _power_slope(builder: Any, base: Any, exponent: Any, value: Any) -> Any:
    """The derivative by the base, given the power's value. At a base of 0, that would be 0/0."""
    at_zero = _where(builder, exponent, ">", 1.0, 0.0, _where(builder, exponent, "==", 1.0, 1.0, math.inf))
    return builder.fmul(exponent, _where(builder, base, "==", 0.0, at_zero, builder.fdiv(value, base)))


def _zero_if_nan(builder: Any, x: Any) -> Any:
    return builder.select(builder.fcmp_ordered("ord", x, x), x, _DOUBLE(0.0))


def _typed(emit: Callable[..., Any], count: int) -> tuple[Any, Callable[..., Any]]:
    return types.float64(*[types.float64] * count), lambda context, builder, signature, values: emit(builder, *values)


@intrinsic
def exp(context: Any, x: Any) -> Any:
    return _typed(_exp, 1)


@intrinsic
def log(context: Any, x: Any) -> Any:
    return _typed(_log, 1)


@intrinsic
def power(context: Any, base: Any, exponent: Any) -> Any:
    return _typed(_power, 2)


@intrinsic
def power_slope(context: Any, base: Any, exponent: Any, value: Any) -> Any:
    return _typed(_power_slope, 3)


@intrinsic
def zero_if_nan(context: Any, x: Any) -> Any:
    return _typed(_zero_if_nan, 1)


@intrinsic
def pick(context: Any, condition: Any, then: Any, otherwise: Any) -> Any:
    """A choice without a branch, which Numba also compiles far sooner."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, signature, values: builder.select(*values)
