"""Minimisation from a gradient and a Hessian, or J'J: one loop, in which a method is a step and a rule to accept it.

The six stopping tests are those of Kouri (2008, 5.1.2), with tolerances near rounding error.
"""

import math
from typing import NamedTuple

from scanfit.optimize.linesearch import ARMIJO, shorter
from scanfit.optimize.quadratic import (
    CURVATURE,
    NEWTON,
    SCALE,
    SLOPE,
    SPARE,
    STEP,
    TRIAL,
    TRIAL_SLOPE,
    Quadratic,
    accept,
    along,
    damped_step,
    dogleg_step,
    hook_step,
    length,
    try_step,
)
from scanfit.optimize.status import (
    ABSOLUTE_FUNCTION,
    FALSE_CONVERGENCE,
    ITERATION_LIMIT,
    NOT_FINITE,
    RELATIVE_FUNCTION,
    RELATIVE_GRADIENT,
    RELATIVE_STEP,
    SINGULAR,
)
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf

METHODS = ("hook", "dogleg", "combined", "line-search", "marquardt", "levenberg", "gauss-newton")
HOOK, DOGLEG, COMBINED, LINE_SEARCH, MARQUARDT, LEVENBERG, GAUSS_NEWTON = range(7)
_EPSILON = 2.2e-16
_WOLFE = 0.9  # the share of the slope that may remain after a line search (Nocedal and Wright 2006)
_STALL = 15  # iterations, over which a solver that is still at work gains more than _NO_GAIN
_NO_GAIN = 1e-11  # of the value: a decrease that is not worth going on for
_ROUNDING_MARGIN = 100  # a value's rounding error is taken as so many times that of one operation
_FLAT_GRADIENT, _STILL_STEP = 1e-13, 1e-14  # relative, and some hundreds and tens of times the precision
_LEAST_RADIUS = 1e-3  # of the root of the value: the first radius for a start at zero
_POOR, _GOOD = 0.25, 0.75  # shares of the promised decrease at which the radius shrinks and grows (Moré 1978)
_NEAR = 1.1  # lengths within this factor are as good as equal
_FIRST_DAMPING = 1e-3  # of the largest scaled curvature (Marquardt 1963 starts near it)
_PROBING_DAMPING = 1e-6  # hides directions of no curvature, and leaves the others as they are
_NO_PROMISE = 1e-8  # of the value: what a step with that damping may promise at a singular point
_NO_CURVATURE, _LEAST_SCALE = 1e-150, 1e-100  # a root whose square underflows, and the scale used in its place
_LONGEST_SHARE = 1e6  # of a step; a line search that gets this far is on an endless slope


class Rules(NamedTuple):
    method: int
    most_iterations: int
    tolerance: float  # on the relative decrease that a Newton step promises
    floor: float  # the rounding error of a sum of squares whose true value is zero; 0 for other functions
    typical: float  # the value below which its size is not taken as a measure of precision


@leaf
def minimise(model: Quadratic, x: Floats, rules: Rules, log: Floats) -> tuple[int, float, int]:
    """Move x to a local minimum. Returns the status, the value and the iterations; `model` keeps the derivatives.

    Each row of `log`, as far as it goes, gets an iteration's value, step length, damping and x.
    """
    vectors, n = model.vectors, len(x)
    for i in range(n):
        vectors[SCALE, i], vectors[STEP, i] = 1.0, 0.0
    value = try_step(model, x, 0.0)
    if value == math.inf:
        return NOT_FINITE, math.nan, 0
    radius = damping = 0.0
    promised_before = checkpoint = math.inf
    for iteration in range(rules.most_iterations + 1):
        accept(model, x)
        if iteration < len(log):
            log[iteration, 0], log[iteration, 1], log[iteration, 2] = value, length(vectors, STEP), damping
            for i in range(n):
                log[iteration, 3 + i] = x[i]
        _rescale(model, rules.method, iteration == 0)
        indefinite = damped_step(model, x, 0.0)
        for i in range(n):
            vectors[NEWTON, i] = vectors[STEP, i]
        slope, curvature = along(model, STEP)
        promised, size = -slope - 0.5 * curvature, max(abs(value), rules.typical)
        noise = _ROUNDING_MARGIN * (_EPSILON * size + math.sqrt(rules.floor * abs(value)))
        status = _converged(model, x, rules, value, abs(promised), noise, promised_before)
        if status >= 0:
            return SINGULAR if indefinite else status, value, iteration
        stalled = iteration % _STALL == 0 and checkpoint - value <= noise + _NO_GAIN * size
        if iteration == rules.most_iterations or stalled:
            return (
                _why_stuck(model, x, promised, size, noise) if stalled else ITERATION_LIMIT,
                value,
                iteration,
            )
        checkpoint = value if iteration % _STALL == 0 else checkpoint
        promised_before = abs(promised)
        if iteration == 0:
            for i in range(n):
                vectors[SPARE, i] = x[i] * vectors[SCALE, i]
            radius = max(length(vectors, SPARE), _LEAST_RADIUS * math.sqrt(size))
        if abs(promised) <= noise:  # the value can no longer tell a good step, but the gradient still can
            reached = try_step(model, x, 1.0)
            if not reached <= value + noise:
                return RELATIVE_FUNCTION, value, iteration
        elif rules.method == LINE_SEARCH:
            reached = _line_search(model, x, value, try_step(model, x, 1.0), True)[0]
        elif rules.method >= MARQUARDT:
            reached, damping = _damped(model, x, value, rules.method, damping)
        else:
            reached, radius, damping = _trust_region(model, x, value, rules.method, radius, damping)
        if reached == math.inf:
            return _why_stuck(model, x, promised, size, noise), value, iteration
        value = reached
    return ITERATION_LIMIT, value, rules.most_iterations


@inline
def _rescale(model: Quadratic, method: int, first: bool) -> None:
    """A variable's scale is the largest root curvature that it has had (Moré 1978); Levenberg's is 1."""
    if method == LEVENBERG:
        return
    for i in range(model.vectors.shape[1]):
        root = math.sqrt(abs(model.matrices[CURVATURE, i, i]))
        if first:
            model.vectors[SCALE, i] = root if root > _NO_CURVATURE else _LEAST_SCALE
        elif method == MARQUARDT and root > _NO_CURVATURE:
            model.vectors[SCALE, i] = root
        else:
            model.vectors[SCALE, i] = max(root, model.vectors[SCALE, i])


@inline
def _converged(
    model: Quadratic, x: Floats, rules: Rules, value: float, promised: float, noise: float, promised_before: float
) -> int:
    if 0.0 <= value <= rules.floor and rules.floor > 0.0:
        return ABSOLUTE_FUNCTION
    size = max(abs(value), rules.typical)
    if promised <= rules.tolerance * size or promised_before <= promised <= noise:
        return RELATIVE_FUNCTION
    flat = still = True
    for i in range(len(x)):
        move = abs(model.vectors[STEP, i]) / model.vectors[SCALE, i]
        flat &= abs(model.vectors[SLOPE, i]) * max(abs(x[i]), move) <= _FLAT_GRADIENT * size
        still &= move <= _STILL_STEP * abs(x[i])
    return RELATIVE_GRADIENT if flat else RELATIVE_STEP if still else -1


@leaf
def _why_stuck(model: Quadratic, x: Floats, promised: float, size: float, noise: float) -> int:
    if abs(promised) <= _NO_GAIN * size + 10 * noise:
        return RELATIVE_FUNCTION
    damped_step(model, x, _PROBING_DAMPING)  # does the model promise anything but along directions with no curvature?
    return SINGULAR if abs(along(model, STEP)[0]) <= _NO_PROMISE * size + 10 * noise else FALSE_CONVERGENCE


@leaf
def _trust_region(
    model: Quadratic, x: Floats, value: float, method: int, radius: float, damping: float
) -> tuple[float, float, float]:
    """Shrink the radius until a step is good. The combined method instead searches along a step that is not."""
    vectors = model.vectors
    for _ in range(100):
        size = length(vectors, NEWTON)
        if size <= _NEAR * radius:
            damping = 0.0
            for i in range(len(x)):
                vectors[STEP, i] = vectors[NEWTON, i]
        elif method == DOGLEG:
            dogleg_step(model, x, radius)
        else:
            damping = hook_step(model, x, radius, damping)
        reached, size = try_step(model, x, 1.0), length(vectors, STEP)
        for i in range(len(x)):
            vectors[SPARE, i] = (vectors[TRIAL, i] - x[i]) * vectors[SCALE, i]
        slope, curvature = along(model, SPARE)
        promised = -slope - 0.5 * curvature
        if promised > 0.0 and value - reached >= ARMIJO * promised:
            agreement = (value - reached) / promised
            if agreement < _POOR:
                radius = 0.5 * size
            elif agreement > _GOOD:
                radius = max(radius, 2 * size)
            return reached, radius, damping
        if method == COMBINED and slope < 0.0:  # Nocedal and Yuan (1998)
            reached, share = _line_search(model, x, value, reached, False)
            return reached, share * size, damping
        radius = size * shorter(slope, 1.0, reached - value, 0.0, 0.0)
        if not abs(slope) > _EPSILON * abs(value) and promised >= 0.0:
            break
    return math.inf, radius, damping


@leaf
def _damped(model: Quadratic, x: Floats, value: float, method: int, damping: float) -> tuple[float, float]:
    """Raise the damping tenfold until the value falls, then lower it. Gauss-Newton asks only for a finite value."""
    if method == GAUSS_NEWTON:
        for halvings in range(60):
            reached = try_step(model, x, 0.5**halvings)
            if reached < math.inf:
                return reached, 0.0
        return math.inf, 0.0
    if damping == 0.0:
        for i in range(len(x)):
            damping = max(damping, _FIRST_DAMPING * abs(model.matrices[CURVATURE, i, i]) / model.vectors[SCALE, i] ** 2)
    for _ in range(100):
        damped_step(model, x, damping)
        reached = try_step(model, x, 1.0)
        if reached < value:
            return reached, max(0.1 * damping, 1e-200)
        if not abs(along(model, STEP)[0]) > _EPSILON * abs(value):
            break
        damping *= 10
    return math.inf, damping


@leaf
def _line_search(model: Quadratic, x: Floats, value: float, reached: float, wolfe: bool) -> tuple[float, float]:
    """A share of the step that meets the Armijo condition, and the Wolfe curvature condition if asked.

    `reached` is the value at the whole step. Returns the value found, or infinity, and the share.
    """
    vectors, slope = model.vectors, along(model, STEP)[0]
    t = 1.0
    earlier_t = earlier_rise = 0.0
    low, high = 0.0, math.inf
    for _ in range(60):
        if reached <= value + ARMIJO * t * slope and reached < value:
            ahead = 0.0
            for i in range(len(x)):
                ahead += vectors[TRIAL_SLOPE, i] * vectors[STEP, i] / vectors[SCALE, i]
            if (
                not wolfe
                or ahead >= _WOLFE * slope
                or high < _NEAR * t
                or (model.bounded and t >= 1.0)
                or t > _LONGEST_SHARE
            ):
                return reached, t
            low, t = t, 2 * t if high == math.inf else 0.5 * (t + high)
        elif low > 0.0:
            high, t = t, low if t < _NEAR * low else 0.5 * (low + t)
        else:
            high = t
            t = shorter(slope, high, reached - value, earlier_t, earlier_rise)
            earlier_t, earlier_rise = high, reached - value
            if not abs(t * slope) > _EPSILON * abs(value):
                break
        reached = try_step(model, x, t)
    return (try_step(model, x, low), low) if low > 0.0 else (math.inf, t)
