"""Roots of a function of one variable."""

import math

import numpy as np

from scanfit.optimize.objective import Problem
from scanfit.optimize.status import ABSOLUTE_FUNCTION, FALSE_CONVERGENCE, ITERATION_LIMIT, NOT_FINITE, RELATIVE_STEP
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import kernel, leaf
from scanfit.runtime.pointers import call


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
    for turn in range(4400 if widen else 0):  # outwards on both sides, and back from where it is undefined
        if np.sign(fa) * np.sign(fb) <= 0.0:
            break
        side = turn % 2
        a, fa, b = ends[side], values[side], ends[side] + reach[side]
        fb = _at(function, b, work) if abs(b) < math.inf and b != a else math.nan
        reach[side] *= 0.5 if math.isnan(fb) and not math.isnan(fa) else 1.6
        if not math.isnan(fb) or math.isnan(fa):
            ends[side], values[side] = b, fb
    if not np.sign(fa) * np.sign(fb) <= 0.0:
        return NOT_FINITE, math.nan, math.nan, 0
    largest, t = max(abs(fa), abs(fb)), 0.5
    for iteration in range(3000):
        best, value = (a, fa) if abs(fa) < abs(fb) else (b, fb)
        least = (2.2e-16 * abs(best) + 1e-300) / abs(b - a)
        if value == 0.0 or least > 0.5:  # at a pole or a jump, the value has not fallen
            return (
                ABSOLUTE_FUNCTION
                if value == 0.0
                else RELATIVE_STEP
                if abs(value) < 1e-3 * largest
                else FALSE_CONVERGENCE,
                best,
                value,
                iteration,
            )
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
