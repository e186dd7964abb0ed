"""The quadratic model around a point, and the steps that are taken from it.

All is in the scaled variables D x (Dennis and Schnabel 1983, chapters 6 and 7).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types

from scanfit.optimize.cholesky import factor_modified, solve_factored
from scanfit.optimize.constraints import Limits, LimitWork, constrain_step, new_limit_work, project
from scanfit.optimize.objective import Problem
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.pointers import Callback, call

PIVOT_FLOOR = 1e-14  # of a scaled Hessian, whose rounding error is not far below
_NEAR_RADIUS = 0.1  # a hook step may miss the radius by this share (Moré 1978)
_TOO_LONG = 1.5  # radii; a step that limits keep longer than this is cut back
_LEAST_BIAS = 0.2  # the double dogleg's shortest share of the Newton step (Dennis and Mei 1979)
SCALE, STEP, NEWTON, TRIAL, SLOPE, TRIAL_SLOPE, SPARE = range(7)  # rows of `vectors`
CURVATURE, TRIAL_CURVATURE, FACTORS = range(3)  # of `matrices`


class Quadratic(NamedTuple):
    """One thread's workspace. The slope and the curvature are held unscaled."""

    problem: Problem
    limits: Limits
    bounded: bool
    vectors: Floats
    matrices: Floats
    work: LimitWork


def smooth_function(function: Callable[..., float]) -> Callback:
    """Make `function(data, x, gradient, hessian)` an objective that fills in the other two pointers.

    Only the Hessian's lower triangle is read, and an approximation such as J'J will do.
    """
    return Callback(function, (types.CPointer(types.float64),) * 3, allocates=False)


@routine
def new_model(problem: Problem, limits: Limits) -> Quadratic:
    n, bounded = len(limits.lower), len(limits.offsets) > 0
    for i in range(n):
        bounded |= limits.lower[i] > -math.inf or limits.upper[i] < math.inf
    return Quadratic(problem, limits, bounded, np.zeros((7, n)), np.zeros((3, n, n)), new_limit_work(limits))


@leaf
def try_step(model: Quadratic, x: Floats, share: float) -> float:
    """Evaluate at x plus a share of the step, kept within the limits. Infinite if anything is not finite."""
    vectors, n = model.vectors, len(x)
    trial, curvature = vectors[TRIAL], model.matrices[TRIAL_CURVATURE]
    for i in range(n):
        trial[i] = x[i] + share * vectors[STEP, i] / vectors[SCALE, i]
    if model.bounded:
        project(model.limits, vectors[SCALE], trial, model.work)
    value = call(model.problem.address, model.problem.data, (trial, vectors[TRIAL_SLOPE], curvature))
    check = abs(value)
    for i in range(n):
        check += abs(vectors[TRIAL_SLOPE, i]) + abs(curvature[i, i]) + abs(trial[i])
    return float(value) if check < math.inf else math.inf


@inline
def accept(model: Quadratic, x: Floats) -> None:
    for i in range(len(x)):
        x[i], model.vectors[SLOPE, i] = model.vectors[TRIAL, i], model.vectors[TRIAL_SLOPE, i]
        for j in range(i + 1):
            model.matrices[CURVATURE, i, j] = model.matrices[TRIAL_CURVATURE, i, j]


@inline
def length(vectors: Floats, row: int) -> float:
    squares = 0.0
    for i in range(vectors.shape[1]):
        squares += vectors[row, i] ** 2
    return math.sqrt(squares)


@inline
def along(model: Quadratic, row: int) -> tuple[float, float]:
    """g's and s'Hs for the scaled step s in this row."""
    vectors, slope, curvature = model.vectors, 0.0, 0.0
    for i in range(vectors.shape[1]):
        move = vectors[row, i] / vectors[SCALE, i]
        slope += vectors[SLOPE, i] * move
        curvature += model.matrices[CURVATURE, i, i] * move * move
        for j in range(i):
            curvature += 2 * model.matrices[CURVATURE, i, j] * move * vectors[row, j] / vectors[SCALE, j]
    return slope, curvature


@leaf
def damped_step(model: Quadratic, x: Floats, damping: float) -> bool:
    """The minimiser, within the limits, of the model with `damping` added to its scaled Hessian's diagonal.

    Returns whether that Hessian was indefinite.
    """
    vectors, factors, n = model.vectors, model.matrices[FACTORS], len(x)
    for i in range(n):
        inverse = 1.0 / vectors[SCALE, i]
        vectors[STEP, i] = -vectors[SLOPE, i] * inverse
        for j in range(i + 1):
            factors[i, j] = model.matrices[CURVATURE, i, j] * inverse / vectors[SCALE, j]
        factors[i, i] += damping
    indefinite = factor_modified(factors, n, PIVOT_FLOOR)
    solve_factored(factors, n, vectors[STEP])
    if model.bounded:
        constrain_step(model.limits, vectors[SCALE], x, factors, vectors[STEP], model.work)
    return indefinite


@leaf
def hook_step(model: Quadratic, x: Floats, radius: float, damping: float) -> float:
    """The damped step whose length is near the radius, which the Newton step exceeds. Returns its damping."""
    vectors, n = model.vectors, len(x)
    for i in range(n):
        vectors[SPARE, i] = vectors[SLOPE, i] / vectors[SCALE, i]
    low, high = 0.0, length(vectors, SPARE) / radius
    for _ in range(40):
        if not low < damping < high:
            damping = max(math.sqrt(low * high), 1e-3 * high)
        damped_step(model, x, damping)
        size = length(vectors, STEP)
        if abs(size - radius) <= _NEAR_RADIUS * radius or high <= 1.001 * low:
            break
        low, high = (damping, high) if size > radius else (low, damping)
        for i in range(n):
            vectors[SPARE, i] = vectors[STEP, i]
        solve_factored(model.matrices[FACTORS], n, vectors[SPARE])
        bend = 0.0
        for i in range(n):
            bend += vectors[STEP, i] * vectors[SPARE, i]
        damping += (size - radius) / radius * size * size / bend
    size = length(vectors, STEP)
    if size > _TOO_LONG * radius:
        for i in range(n):
            vectors[STEP, i] *= radius / size
    return damping


@leaf
def dogleg_step(model: Quadratic, x: Floats, radius: float) -> None:
    """Where the double dogleg, through the Cauchy point and a shortened Newton step, leaves the radius."""
    vectors, n = model.vectors, len(x)
    for i in range(n):
        down = -vectors[SLOPE, i] / vectors[SCALE, i]
        blocked = x[i] >= model.limits.upper[i] if down > 0.0 else x[i] <= model.limits.lower[i]
        vectors[SPARE, i] = 0.0 if blocked else down
    (slope, curvature), newton = along(model, SPARE), length(vectors, NEWTON)
    cauchy = -slope / curvature if curvature > 0.0 else math.inf
    eta = _LEAST_BIAS + (1 - _LEAST_BIAS) * min(cauchy * slope / along(model, NEWTON)[0], 1.0)
    steepest = length(vectors, SPARE)
    to_cauchy, to_newton = radius / steepest, 0.0
    if eta * newton <= radius or steepest == 0.0:
        to_cauchy, to_newton = 0.0, radius / newton
    elif cauchy * steepest < radius:
        a = b = 0.0
        for i in range(n):
            leg = eta * vectors[NEWTON, i] - cauchy * vectors[SPARE, i]
            a, b = a + leg * leg, b + leg * cauchy * vectors[SPARE, i]
        share = (math.sqrt(b * b + a * (radius**2 - (cauchy * steepest) ** 2)) - b) / a
        to_cauchy, to_newton = (1 - share) * cauchy, share * eta
    for i in range(n):
        vectors[STEP, i] = to_cauchy * vectors[SPARE, i] + to_newton * vectors[NEWTON, i]
