"""Fits of a block of curves: each is gathered, started, minimised, tried again if need be, and given its errors."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.curve.likelihood import BINOMIAL, INFORMATION, NORMAL, WEIGHT, Curve, Y
from scanfit.curve.ready_made import self_start
from scanfit.formula.compile import Pointwise
from scanfit.optimize.cholesky import factor_modified
from scanfit.optimize.constraints import Limits
from scanfit.optimize.newton import DOGLEG, LEVENBERG, MARQUARDT, Rules, minimise
from scanfit.optimize.objective import Problem
from scanfit.optimize.quadratic import (
    CURVATURE,
    FACTORS,
    NEWTON,
    PIVOT_FLOOR,
    SCALE,
    SPARE,
    STEP,
    TRIAL,
    TRIAL_CURVATURE,
    TRIAL_SLOPE,
    Quadratic,
    new_model,
    try_step,
)
from scanfit.optimize.status import BAD_DATA, NOT_FINITE, RELATIVE_FUNCTION, SINGULAR, TOO_FEW_POINTS
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW
from scanfit.runtime.pointers import keep, pointer_to
from scanfit.runtime.tasks import STOP, task

_UNDETERMINED = 1e12  # a variance that is this many times what the parameter would have alone
_ROUNDING = 1e-31  # of the response's sum of squares: about the square of the precision
_VAGUE = 100  # a standard error of so many times the estimate
_CERTAIN = 1e10  # the information in one count, where its mean is as good as 0 or 1
_FLAT = 1e-12  # of the deviance: the squared range of a curve that is a constant
_SAME = 1e-9  # deviances this close, relatively, are equal
_LEAST_RESCALING = 0.01  # of a linear parameter; if less would be best, the others' start is what is wrong
_SIGNED_ITERATIONS = 100  # the fit with held signs only has to show whether it is the better
_START, _TRIAL, _RULE = range(3)
_SOUND = -1  # no status yet


class Points(NamedTuple):
    """Curve c has the points `first[c]` to `first[c + 1]`. A row that is shorter than `y` is shared by all curves."""

    first: Ints
    inputs: Floats  # (predictors, points)
    shared: Ints  # for each predictor, 1 if its first points serve every curve
    y: Floats
    weights: Floats  # or empty


class Plan(NamedTuple):
    function: Pointwise
    objective: int
    family: int
    known_errors: int
    fixed: Floats
    limits: Limits
    rules: Rules
    start: Floats  # (1 or curves, free); NaN where none is given
    ready_made: int  # or -1
    origin: float  # that a ready-made model subtracts from x
    rule_index: Ints  # each free parameter's place among a ready-made model's
    linear: Ints  # 1 for parameters in which the function is linear
    n_redundant: int  # parameters that no data would determine
    persist: int  # whether a failure is followed by other methods
    lanes: int  # a formula is quickest on a multiple of so many points
    whole_arrays: int  # whether the function must also see the points that have no response
    least_input: float  # of the first predictor; a curve with less has bad data
    precision: float = 0.0  # a step of this many standard errors is the last; 0 goes on to rounding error


class Fits(NamedTuple):
    values: Floats
    errors: Floats
    deviance: Floats
    spread: Floats  # for a ready-made model, the weighted sum of squares about the mean
    n: Ints
    iterations: Ints
    status: Array
    log: Floats


class Block(NamedTuple):
    points: Points
    plan: Plan
    fits: Fits
    longest: int
    size: int  # curves in a task


@task
def fit_block(data: Any, number: int, pulse: Any) -> float:
    block: Block = data[0]
    plan, p = block.plan, len(block.plan.linear)
    width = (block.longest // NARROW + 1) * NARROW
    parameters = np.zeros(p + len(plan.fixed))
    for i in range(len(plan.fixed)):
        parameters[p + i] = plan.fixed[i]
    curve = Curve(
        function=plan.function,
        family=plan.family,
        size=np.zeros(3, np.int64),
        inputs=np.zeros((len(block.points.inputs), width)),
        points=np.zeros((5, width)),
        values=np.zeros((1, width)),
        slopes=np.zeros((max(p, 1), width)),
        parameters=parameters,
        n_free=p,
    )
    problem, limits = Problem(plan.objective, pointer_to(curve)), plan.limits
    pinned = Limits(np.zeros(p), np.zeros(p), limits.normals, limits.offsets)
    work = np.zeros((3, max(p, 4)))  # a ready-made model has up to four parameters, free or not
    _fit_all(block, number, curve, new_model(problem, limits), new_model(problem, pinned), work, pulse)
    keep(curve)
    return 1.0


@leaf
def _fit_all(
    block: Block, number: int, curve: Curve, model: Quadratic, pinned: Quadratic, work: Floats, pulse: Any
) -> None:
    plan, fits, p = block.plan, block.fits, curve.n_free
    start = work[_START, :p]
    method, most, tolerance, _, typical = plan.rules
    for c in range(number * block.size, min((number + 1) * block.size, len(fits.n))):
        if pulse[STOP]:
            return
        x, errors = fits.values[c], fits.errors[c]
        status, squares = _gather(block.points, c, curve, plan)
        fits.spread[c] = _spread(curve) if plan.ready_made >= 0 else math.nan
        value, iterations = math.nan, 0
        for a in range(p):
            x[a] = errors[a] = math.nan
        if status == _SOUND and not _find_start(plan, c, curve, work, x):
            status = NOT_FINITE
        if status == _SOUND:
            rules = Rules(method, most, tolerance, _ROUNDING * squares, typical)
            first = Rules(method, most, max(tolerance, plan.precision**2 / curve.size[2]), rules.floor, typical)
            if plan.persist and plan.precision > 0.0 and plan.ready_made < 0:
                _fit_scale(plan, model, x)
            status, value, iterations = minimise(model, x, first, fits.log)
            if plan.persist and _crossed_zero(plan, start, x):
                status, value, iterations = _keep_signs(plan, model, pinned, rules, start, x, value, work, fits.log)
            for a in range(p):
                work[_TRIAL, a] = model.vectors[NEWTON, a] / model.vectors[SCALE, a]
            status = _judge(status, value, plan, curve, model, x, errors)
            if plan.precision > 0.0 and status < SINGULAR:
                _last_step(plan, x, work[_TRIAL], errors)
            if SINGULAR <= status < NOT_FINITE and plan.persist:
                outcome = status, value, iterations
                status, value, iterations = _other_methods(
                    plan, curve, model, rules, outcome, x, errors, work, fits.log
                )
        fits.deviance[c] = 2 * value
        fits.n[c] = curve.size[2]
        fits.iterations[c] = iterations
        fits.status[c] = status


@inline
def _find_start(plan: Plan, c: int, curve: Curve, work: Floats, x: Floats) -> bool:
    """What is given, and the rest by a ready-made model's rule. False if something is still missing."""
    if plan.ready_made >= 0:
        self_start(plan.ready_made, plan.origin, curve, work[_RULE])
    complete = True
    for a in range(len(x)):
        x[a] = plan.start[c % len(plan.start), a]
        if math.isnan(x[a]) and plan.ready_made >= 0:
            x[a] = work[_RULE, plan.rule_index[a]]
        work[_START, a] = x[a]
        complete &= not math.isnan(x[a])
    return complete


@inline
def _fit_scale(plan: Plan, model: Quadratic, x: Floats) -> None:
    """If just one parameter is linear, move it to its best value: a batch's common start cannot suit every height."""
    count, a = 0, 0
    for i in range(len(x)):
        model.vectors[SCALE, i], model.vectors[STEP, i] = 1.0, 0.0
        count, a = count + plan.linear[i], i if plan.linear[i] else a
    if count == 1 and try_step(model, x, 0.0) < math.inf:
        best = model.vectors[TRIAL, a] - model.vectors[TRIAL_SLOPE, a] / model.matrices[TRIAL_CURVATURE, a, a]
        if _LEAST_RESCALING < best / x[a] < math.inf:
            x[a] = best


@inline
def _crossed_zero(plan: Plan, start: Floats, x: Floats) -> bool:
    crossed = False
    for a in range(len(x)):
        crossed |= not plan.linear[a] and start[a] * x[a] < 0.0
    return crossed


@leaf
def _keep_signs(
    plan: Plan,
    model: Quadratic,
    pinned: Quadratic,
    rules: Rules,
    start: Floats,
    x: Floats,
    value: float,
    work: Floats,
    log: Floats,
) -> tuple[int, float, int]:
    """Fit again with the signs of the start, and go on from the better of the two fits.

    A step that takes a parameter through zero may have jumped a pole, behind which lie false minima.
    """
    trial, limits = work[_TRIAL, : len(x)], plan.limits
    for a in range(len(x)):
        trial[a], sign = start[a], 0.0 if plan.linear[a] else start[a]
        pinned.limits.lower[a] = max(limits.lower[a], 0.0) if sign > 0.0 else limits.lower[a]
        pinned.limits.upper[a] = min(limits.upper[a], 0.0) if sign < 0.0 else limits.upper[a]
    brief = Rules(
        rules.method, min(rules.most_iterations, _SIGNED_ITERATIONS), rules.tolerance, rules.floor, rules.typical
    )
    better = minimise(pinned, trial, brief, log[:0])[1] < value
    for a in range(len(x)):
        x[a] = trial[a] if better else start[a]
    return minimise(model, x, rules, log)


@inline
def _last_step(plan: Plan, x: Floats, step: Floats, errors: Floats) -> None:
    """Take the step that was too short to be worth an evaluation."""
    for a in range(len(x)):
        if not abs(step[a]) <= plan.precision * errors[a]:
            return
    for a in range(len(x)):
        x[a] = min(max(x[a] + step[a], plan.limits.lower[a]), plan.limits.upper[a])


@inline
def _gather(points: Points, c: int, curve: Curve, plan: Plan) -> tuple[int, float]:
    """Copy a curve's points. Returns a status, and their weighted sum of squares."""
    first, sound = points.first[c], True
    n = n_used = 0
    squares = 0.0
    for k in range(np.uint64(first), np.uint64(points.first[c + 1])):
        y, weight = points.y[k], points.weights[k] if len(points.weights) else 1.0
        placed = True
        for i in range(len(curve.inputs)):
            curve.inputs[i, n] = points.inputs[i, k - np.uint64(first * points.shared[i])]
            placed &= not math.isnan(curve.inputs[i, n])
        if placed and not (math.isnan(y) or math.isnan(weight) or weight == 0.0):
            curve.points[Y, n], curve.points[WEIGHT, n] = y, weight
            squares += weight * y * y
            sound &= weight > 0.0 and (curve.family == NORMAL or y >= 0.0) and (curve.family != BINOMIAL or y <= 1.0)
            n += 1
            n_used += 1
        elif placed and plan.whole_arrays:
            curve.points[Y, n] = curve.points[WEIGHT, n] = 0.0
            n += 1
    if plan.least_input > -math.inf:
        for k in range(n):
            sound &= curve.inputs[0, k] >= plan.least_input
    curve.size[0] = n
    curve.size[1] = -(-n // plan.lanes) * plan.lanes
    curve.size[2] = n_used
    for k in range(n, (n // NARROW + 1) * NARROW):
        curve.values[0, k] = 0.0
        for i in range(len(curve.inputs)):
            curve.inputs[i, k] = curve.inputs[i, max(n - 1, 0)]
        for row in range(len(curve.points)):
            curve.points[row, k] = 0.0
        for row in range(len(curve.slopes)):
            curve.slopes[row, k] = 0.0
    status = TOO_FEW_POINTS if n_used < max(curve.n_free, 1) else _SOUND
    return status if sound and squares < math.inf else BAD_DATA, squares


@inline
def _spread(curve: Curve) -> float:
    weights = total = squares = 0.0
    for k in range(curve.size[0]):
        weight, rise = curve.points[WEIGHT, k], curve.points[Y, k] - curve.points[Y, 0]
        weights += weight
        total += weight * rise
        squares += weight * rise * rise
    return squares - total * total / weights


@inline
def _has_nothing_to_follow(plan: Plan, curve: Curve) -> bool:
    """A constant response is met by a nonlinear curve only with a part that rounding alone tells from zero."""
    for k in range(1, curve.size[0]):
        if curve.points[Y, k] != curve.points[Y, 0]:
            return False
    nonlinear = False
    for a in range(curve.n_free):
        nonlinear |= not plan.linear[a]
    return nonlinear and plan.family == NORMAL and curve.n_free > 1 and len(curve.inputs) > 0


@inline
def _judge(status: int, value: float, plan: Plan, curve: Curve, model: Quadratic, x: Floats, errors: Floats) -> int:
    """Fill in the standard errors, NaN for what is on a bound or undetermined.

    A fit that has lost a parameter is singular, unless a bound has switched off one part of a curve that has others.
    """
    if status == NOT_FINITE:
        return status
    p, factors, scale, column = len(x), model.matrices[FACTORS], model.vectors[SCALE], model.vectors[SPARE]
    held, n = 0, curve.size[2]
    for a in range(p):
        free = plan.limits.lower[a] < x[a] < plan.limits.upper[a]
        held += not free
        own = model.matrices[CURVATURE, a, a]
        scale[a] = 1.0 / math.sqrt(own) if free and own > 1e-290 else 0.0
        for b in range(a):
            factors[a, b] = model.matrices[CURVATURE, a, b] * scale[a] * scale[b]
        factors[a, a] = 1.0
    factor_modified(factors, p, PIVOT_FLOOR)
    lost, vague = -held, False
    for a in range(p):
        variance = 0.0
        for i in range(a, p):  # column a of the inverse of L
            column[i] = 1.0 if i == a else 0.0
            for j in range(a, i):
                column[i] -= factors[i, j] * column[j]
            variance += column[i] ** 2 * factors[i, i]
        errors[a] = math.sqrt(variance) * scale[a] if variance < _UNDETERMINED and scale[a] > 0.0 else math.nan
        lost += math.isnan(errors[a])
        vague |= errors[a] > _VAGUE * abs(x[a])
    rank = p - held
    for a in range(p):
        rank -= factors[a, a] > _UNDETERMINED or (
            scale[a] == 0.0 and plan.limits.lower[a] < x[a] < plan.limits.upper[a]
        )
    if plan.family == NORMAL and not plan.known_errors:
        spread = math.sqrt(2 * value / (n - rank)) if n > rank else math.nan
        for a in range(p):
            errors[a] *= spread
    if vague and plan.family != NORMAL and _separated(curve):
        return max(status, SINGULAR)
    if _has_nothing_to_follow(plan, curve) or (lost > plan.n_redundant and (held == 0 or _is_flat(curve, value))):
        return max(status, SINGULAR)
    return RELATIVE_FUNCTION if status == SINGULAR and lost > 0 else status


@leaf
def _separated(curve: Curve) -> bool:
    """Whether some means are as good as 0 or 1, so that the likelihood rises for ever."""
    separated = False
    for k in range(curve.size[0]):
        separated |= curve.points[INFORMATION, k] > _CERTAIN * curve.points[WEIGHT, k]
    return separated


@leaf
def _is_flat(curve: Curve, value: float) -> bool:
    squares = 0.0
    for k in range(curve.size[0]):
        squares += curve.points[WEIGHT, k] * (curve.values[0, k] - curve.values[0, 0]) ** 2
    return squares <= _FLAT * value


@leaf
def _other_methods(
    plan: Plan,
    curve: Curve,
    model: Quadratic,
    rules: Rules,
    outcome: tuple[int, float, int],
    x: Floats,
    errors: Floats,
    work: Floats,
    log: Floats,
) -> tuple[int, float, int]:
    """Try them from the start, until a fit converges that is the best so far."""
    status, value, iterations = outcome
    p, trial = len(x), work[_TRIAL, : len(x)]
    for method in (MARQUARDT, LEVENBERG, DOGLEG):
        for a in range(p):
            trial[a] = work[_START, a]
        own = Rules(method, rules.most_iterations, rules.tolerance, rules.floor, rules.typical)
        found, reached, steps = minimise(model, trial, own, log[:0])
        found = _judge(found, reached, plan, curve, model, trial, work[_RULE, :p])
        margin = _SAME * abs(reached) + rules.floor
        if reached < (value + margin if found < SINGULAR else value - margin):
            status, value, iterations = found, reached, steps
            for a in range(p):
                x[a], errors[a] = trial[a], work[_RULE, a]
                trial[a] = work[_START, a]
            if len(log):
                minimise(model, trial, own, log)
        if status < SINGULAR:
            break
    return status, value, iterations
