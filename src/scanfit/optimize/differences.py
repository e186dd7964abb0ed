"""Finite differences whose steps suit the function and each variable's size."""

import math
from collections.abc import Callable

from numba import types

from scanfit.optimize.objective import Problem
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf
from scanfit.runtime.pointers import Callback, call

VECTOR_ARGUMENTS = (types.CPointer(types.float64),) * 2
CENTRAL_STEP = 6e-6  # the cube root of the machine's precision
_MOST_BEND = 1e-3  # of the change over a step; the error of a central difference is about its square
_ROUNDING_BEND = 1e-9  # of the values: a bend that may be only their noise
_SHRINK = 0.03  # also the share of the wanted change below which a step grows


def vector_function(function: Callable[..., float]) -> Callback:
    """Make `function(data, x, out)` a function to differentiate. Both are pointers."""
    return Callback(function, VECTOR_ARGUMENTS, allocates=False)


@leaf
def derivative(
    function: Problem,
    x: Floats,
    i: int,
    lower: float,
    upper: float,
    relative: float,
    values: Floats,
    out: Floats,
    spare: Floats,
) -> None:
    """The second-order derivative by x[i] of a function that is `values` at x. It is never tried beyond a bound.

    The step starts as `relative` times x[i]. That says nothing where x[i] is near zero, so the step
    grows while the change is lost in rounding, and shrinks while the function bends within it.
    """
    at = x[i]
    h, grown, shrunk = relative * abs(at) if abs(at) > 1e-290 else relative, False, False
    sides = 0  # central; or 1 and -1 for one side only
    for _ in range(24):
        h = min(h, 0.25 * (upper - lower))
        side = sides if sides else 1 if at - h < lower else -1 if at + h > upper else 0
        x[i] = at + (side if side else 1) * h
        near = x[i] - at  # what the addition really gave
        call(function.address, function.data, (x, out))
        x[i] = at + 2 * near if side else at - near
        call(function.address, function.data, (x, spare))
        x[i] = at
        size = change = bend = 0.0
        near_fails = far_fails = False
        for k in range(len(values)):
            a, b = out[k] - values[k], spare[k] - values[k]
            first = 2 * a - 0.5 * b if side else 0.5 * (a - b)
            if abs(values[k]) < math.inf:
                near_fails, far_fails = near_fails or not abs(a) < math.inf, far_fails or not abs(b) < math.inf
                size, change = max(size, abs(values[k])), max(change, abs(first))
                bend = max(bend, abs(b - 2 * a if side else a + b))
            out[k] = first / near
        if near_fails != far_fails and side == 0:
            sides = -1 if near_fails else 1
        elif near_fails or far_fails or (bend > _MOST_BEND * change and bend > _ROUNDING_BEND * size and not grown):
            h, shrunk = _SHRINK * h, True
        elif max(change, bend / _MOST_BEND) < _SHRINK * relative * size and not shrunk and h < 0.25 * (upper - lower):
            h, grown = h * min(0.3 * relative * size / max(change, 1e-300), 30.0 if change else 1e3), True
        else:
            return
