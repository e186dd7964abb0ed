"""Backtracking by quadratic and cubic interpolation, for every line search in the package."""

import math

from scanfit.runtime.jit import leaf

ARMIJO = 1e-4


@leaf
def shorter(slope: float, t: float, rise: float, earlier_t: float, earlier_rise: float) -> float:
    """The next step length, from a tenth to a half of t, after the function rose by `rise` there.

    The model is a quadratic through that and the slope at 0; or a cubic, if an earlier trial is given.
    """
    if not abs(rise) < math.inf:
        return 0.1 * t
    bend = (rise - slope * t) / (t * t)
    best = -slope / (2 * bend)
    if earlier_t > 0.0 and abs(earlier_rise) < math.inf:
        earlier_bend = (earlier_rise - slope * earlier_t) / earlier_t**2
        a, b = (
            (bend - earlier_bend) / (t - earlier_t),
            (t * earlier_bend - earlier_t * bend) / (t - earlier_t),
        )
        best = -slope / (b + math.sqrt(max(b * b - 3 * a * slope, 0.0)))
    return min(max(best, 0.1 * t), 0.5 * t) if best > 0.0 else 0.5 * t
