"""The ready-made models, and the rules that take their starts from a curve's own points."""

import math

from scanfit.curve.likelihood import Curve, Y
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf

# Each ready-made model's formula in x, with its parameters in the order in which `self_start` gives them.
READY_MADE = {
    "michaelis_menten": "vmax*x/(km + x)",
    "hill": "top/(1 + (ec50/x)^hill)",
    "logistic4": "bottom + (top - bottom)/(1 + (ec50/x)^hill)",
    "exponential": "offset + amplitude*exp(-rate*x)",
    "gaussian": "offset + amplitude*exp(-(x - centre)^2/(2*width^2))",
}
MICHAELIS_MENTEN, HILL, LOGISTIC4, EXPONENTIAL, GAUSSIAN = range(5)
POSITIVE = ("ec50", "width")
_TYPICAL_KM = 0.25  # of the largest x, in a well-designed experiment
_HALF_WIDTHS = 2.355  # a Gaussian's full width at half its height, in standard deviations
_SHORTEST_DOUBLING = 0.05  # of the range, for a curve that makes all its change at the last point


@leaf
def self_start(kind: int, origin: float, curve: Curve, out: Floats) -> None:
    n, x, y = curve.size[0], curve.inputs[0], curve.points[Y]
    first = last = low = high = 0
    for k in range(n):
        first, last = k if x[k] < x[first] else first, k if x[k] > x[last] else last
        low, high = k if y[k] < y[low] else low, k if y[k] > y[high] else high
    if kind == MICHAELIS_MENTEN:  # y (km + x) = vmax x is linear in both
        xx = xy = yy = xxy = xyy = 0.0
        for k in range(n):
            w = 1.0 / (abs(x[k]) + _TYPICAL_KM * abs(x[last])) ** 2
            xx, xy, yy = xx + w * x[k] * x[k], xy + w * x[k] * y[k], yy + w * y[k] * y[k]
            xxy, xyy = xxy + w * x[k] * x[k] * y[k], xyy + w * x[k] * y[k] * y[k]
        out[0], out[1] = (xxy * yy - xyy * xy) / (xx * yy - xy * xy), (xxy * xy - xyy * xx) / (xx * yy - xy * xy)
        if not 0.0 < out[1] < math.inf:
            out[0], out[1] = y[last], _TYPICAL_KM * x[last]
        return
    if kind == GAUSSIAN:
        mean = 0.0
        for k in range(n):
            mean += y[k] / n
        base, peak = (
            (y[low], high)
            if y[high] - mean + 0.5 * (mean - 0.5 * (y[first] + y[last])) >= mean - y[low]
            else (y[high], low)
        )
        above = 0.0
        for k in range(n):
            above += abs(y[k] - base) > 0.5 * abs(y[peak] - base)
        out[0], out[1], out[2], out[3] = base, y[peak] - base, x[peak], above / n * (x[last] - x[first]) / _HALF_WIDTHS
        return
    begin, end = (y[low], y[high]) if y[last] >= y[first] else (y[high], y[low])
    middle = last
    for k in range(n):
        if (x[k] > x[first]) and abs(y[k] - 0.5 * (begin + end)) < abs(y[middle] - 0.5 * (begin + end)):
            middle = k
    if kind == EXPONENTIAL:  # a curve that makes most of its change late is growing
        share = (x[middle] - x[first]) / (x[last] - x[first])
        rate = math.log(2.0) / (x[last] - x[first]) / (share if share < 0.5 else min(share - 1.0, -_SHORTEST_DOUBLING))
        near, far = (begin, end) if rate > 0.0 else (end, begin)
        out[0], out[1], out[2] = far, (near - far) * math.exp(rate * (x[first if rate > 0.0 else last] - origin)), rate
    elif kind == HILL:
        out[0], out[1], out[2] = (
            y[high] if abs(y[high]) > abs(y[low]) else y[low],
            x[middle],
            1.0 if abs(end) > abs(begin) else -1.0,
        )
    else:
        out[0], out[1], out[2], out[3] = y[low], y[high], x[middle], 1.0 if end > begin else -1.0
