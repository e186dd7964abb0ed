"""Roots of a function of one variable."""

import math

import numpy as np

from scanfit.optimize.objective import Problem
from scanfit.optimize.status import ABSOLUTE_FUNCTION, FALSE_CONVERGENCE, ITERATION_LIMIT, NOT_FINITE, RELATIVE_STEP
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import kernel, leaf
from scanfit.runtime.pointers import call

_WIDENING = 1.6  # about the golden ratio, as is usual
_MOST_WIDENINGS = 4400  # on two sides, enough to pass from the least step to overflow
_FALLEN = 1e-3  # of the values at the bracket's ends; a root has less, and a pole or a jump more


@leaf
def _at(function: Problem, x: float, work: Floats) -> float:
    work[0, 0] = x
    call(function.address, function.data, (work[0], work[1]))
    return float(work[1, 0])


@kernel
def find_root(function: Problem, a: float, b: float, widen: bool) -> tuple[int, float, float, int]:
    """The status, the root, the value there and the iterations. With `widen`, a and b need not enclose it.

    Bisection, with inverse quadratic interpolation wherever the last three points make that safe (Chandrupatla 1997).
    """
    work = np.empty((2, 1))
    fa, fb = _at(function, a, work), _at(function, b, work)
    ends, values, reach = np.array([a, b]), np.array([fa, fb]), np.array([a - b, b - a])
    for turn in range(_MOST_WIDENINGS):  # outwards on both sides, and back from where it is undefined
        if not widen or np.sign(fa) * np.sign(fb) <= 0.0:
            break
        side = turn % 2
        a, fa, b = ends[side], values[side], ends[side] + reach[side]
        fb = _at(function, b, work) if abs(b) < math.inf and b != a else math.nan
        reach[side] *= 0.5 if math.isnan(fb) and not math.isnan(fa) else _WIDENING
        if not math.isnan(fb) or math.isnan(fa):
            ends[side], values[side] = b, fb
    if not np.sign(fa) * np.sign(fb) <= 0.0:
        return NOT_FINITE, math.nan, math.nan, 0
    largest, t = max(abs(fa), abs(fb)), 0.5
    for iteration in range(3000):
        best, value = (a, fa) if abs(fa) < abs(fb) else (b, fb)
        least = (2.2e-16 * abs(best) + 1e-300) / abs(b - a)
        if value == 0.0:
            return ABSOLUTE_FUNCTION, best, value, iteration
        if least > 0.5:
            return RELATIVE_STEP if abs(value) < _FALLEN * largest else FALSE_CONVERGENCE, best, value, iteration
        x = a + min(max(t, least), 1 - least) * (b - a)
        fx = _at(function, x, work)
        if math.isnan(fx):
            return FALSE_CONVERGENCE, best, value, iteration
        if (fx > 0.0) == (fa > 0.0):
            c, fc = a, fa
        else:
            c, fc, b, fb = b, fb, a, fa
        a, fa = x, fx
        place, level, t = (a - b) / (c - b), (fa - fb) / (fc - fb), 0.5
        if level * level < place and (1 - level) ** 2 < 1 - place:
            t = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return ITERATION_LIMIT, a, fa, 3000
