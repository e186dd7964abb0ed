"""Fits of a block of curves: each is gathered, started, minimised, tried again if need be, and given its errors."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.curve.likelihood import BINOMIAL, INFORMATION, NORMAL, WEIGHT, Curve, Y
from scanfit.curve.starts import random_start, self_start
from scanfit.formula.compile import Pointwise
from scanfit.optimize.cholesky import factor_modified
from scanfit.optimize.constraints import Limits
from scanfit.optimize.newton import DOGLEG, GAUSS_NEWTON, LEVENBERG, MARQUARDT, Rules, minimise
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
_START, _TRIAL, _BEST, _RULE = range(4)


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
    rule_index: Ints  # each free parameter's place among a ready-made model's
    linear: Ints  # 1 for parameters in which the function is linear
    n_redundant: int  # parameters that no data would determine
    persist: int  # whether a failure is followed by other methods, and then a search
    draws: Floats  # (1 or curves, draws, free, 4)
    n_descents: int  # from the best of the draws
    lanes: int  # a formula is quickest on a multiple of so many points
    precision: float = 0.0  # a step of this many standard errors is the last; 0 goes on to rounding error


class Fits(NamedTuple):
    values: Floats
    errors: Floats
    deviance: Floats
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
    plan, p, width = block.plan, len(block.plan.linear), (block.longest // NARROW + 1) * NARROW
    parameters = np.zeros(p + len(plan.fixed))
    for i in range(len(plan.fixed)):
        parameters[p + i] = plan.fixed[i]
    rows = (
        np.zeros((len(block.points.inputs), width)),
        np.zeros((5, width)),
        np.zeros((1, width)),
        np.zeros((max(p, 1), width)),
    )
    curve = Curve(plan.function, plan.family, np.zeros(2, np.int64), rows[0], rows[1], rows[2], rows[3], parameters, p)
    problem, limits = Problem(plan.objective, pointer_to(curve)), plan.limits
    pinned = Limits(np.zeros(p), np.zeros(p), limits.normals, limits.offsets)
    work = np.zeros((4, max(p, 4))), np.zeros((plan.n_descents, p + 1))
    _fit_all(block, number, curve, new_model(problem, limits), new_model(problem, pinned), work[0], work[1], pulse)
    keep(curve)
    return 1.0


@leaf
def _fit_all(
    block: Block,
    number: int,
    curve: Curve,
    model: Quadratic,
    pinned: Quadratic,
    work: Floats,
    leaders: Floats,
    pulse: Any,
) -> None:
    plan, fits, p = block.plan, block.fits, curve.n_free
    start, quiet = work[_START, :p], fits.log[:0]
    for c in range(number * block.size, min((number + 1) * block.size, len(fits.n))):
        if pulse[STOP]:
            return
        x, errors = fits.values[c], fits.errors[c]
        status, squares = _gather(block.points, c, curve, plan.lanes)
        method, most, tolerance, _, typical = plan.rules
        rules = Rules(method, most, tolerance, 1e-31 * squares, typical)
        first = Rules(method, most, max(tolerance, plan.precision**2 / max(curve.size[0], 1)), rules.floor, typical)
        value, iterations, complete = math.nan, 0, True
        if plan.ready_made >= 0 and status < 0:
            self_start(plan.ready_made, curve, work[_RULE])
        for a in range(p):
            start[a] = plan.start[c % len(plan.start), a]
            if math.isnan(start[a]) and plan.ready_made >= 0:
                start[a] = work[_RULE, plan.rule_index[a]]
            x[a], complete = start[a] if status < 0 else math.nan, complete and not math.isnan(start[a])
            errors[a] = math.nan
        if status < 0:
            status = NOT_FINITE
            if complete:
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
            if not complete or (status >= SINGULAR and plan.persist):
                status, value, iterations = _persist(
                    plan,
                    c,
                    curve,
                    model,
                    pinned,
                    rules,
                    start,
                    complete,
                    x,
                    status,
                    value,
                    iterations,
                    errors,
                    work,
                    leaders,
                    fits.log,
                    quiet,
                    pulse,
                )
        fits.deviance[c], fits.n[c], fits.iterations[c], fits.status[c] = 2 * value, curve.size[0], iterations, status


@inline
def _fit_scale(plan: Plan, model: Quadratic, x: Floats) -> None:
    """If just one parameter is linear, move it to its best value: a batch's common start cannot suit every height."""
    count, a = 0, 0
    for i in range(len(x)):
        model.vectors[SCALE, i], model.vectors[STEP, i] = 1.0, 0.0
        count, a = count + plan.linear[i], i if plan.linear[i] else a
    if count == 1 and try_step(model, x, 0.0) < math.inf:
        best = model.vectors[TRIAL, a] - model.vectors[TRIAL_SLOPE, a] / model.matrices[TRIAL_CURVATURE, a, a]
        if 0.01 < best / x[a] < math.inf:  # otherwise the other parameters' start is what is wrong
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
    brief = Rules(rules.method, min(rules.most_iterations, 100), rules.tolerance, rules.floor, rules.typical)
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
def _gather(points: Points, c: int, curve: Curve, lanes: int) -> tuple[int, float]:
    """Copy a curve's usable points. Returns a status, or -1 if they will do; and their weighted sum of squares."""
    first, n, sound, squares = points.first[c], 0, True, 0.0
    for k in range(np.uint64(first), np.uint64(points.first[c + 1])):
        y, weight = points.y[k], points.weights[k] if len(points.weights) else 1.0
        usable = not (math.isnan(y) or math.isnan(weight) or weight == 0.0)
        for i in range(len(curve.inputs)):
            curve.inputs[i, n] = points.inputs[i, k - np.uint64(first * points.shared[i])]
            usable &= not math.isnan(curve.inputs[i, n])
        if usable:
            curve.points[Y, n], curve.points[WEIGHT, n] = y, weight
            squares += weight * y * y
            sound &= weight > 0.0 and (curve.family == NORMAL or y >= 0.0) and (curve.family != BINOMIAL or y <= 1.0)
            n += 1
    curve.size[0], curve.size[1] = n, -(-n // lanes) * lanes
    for k in range(n, (n // NARROW + 1) * NARROW):
        curve.values[0, k] = 0.0
        for i in range(len(curve.inputs)):
            curve.inputs[i, k] = curve.inputs[i, max(n - 1, 0)]
        for row in range(len(curve.points)):
            curve.points[row, k] = 0.0
        for row in range(len(curve.slopes)):
            curve.slopes[row, k] = 0.0
    return BAD_DATA if not (sound and squares < math.inf) else TOO_FEW_POINTS if n < max(
        curve.n_free, 1
    ) else -1, squares


@inline
def _judge(status: int, value: float, plan: Plan, curve: Curve, model: Quadratic, x: Floats, errors: Floats) -> int:
    """Fill in the standard errors, NaN for what is on a bound or undetermined.

    A fit that has lost a parameter is singular.
    """
    if status == NOT_FINITE:
        return status
    p, factors, scale, column = len(x), model.matrices[FACTORS], model.vectors[SCALE], model.vectors[SPARE]
    held, n = 0, curve.size[0]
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
        vague |= errors[a] > 100 * abs(x[a])
    rank = p - held
    for a in range(p):
        rank -= factors[a, a] > _UNDETERMINED or (
            scale[a] == 0.0 and plan.limits.lower[a] < x[a] < plan.limits.upper[a]
        )
    if plan.family == NORMAL and not plan.known_errors:
        spread = math.sqrt(2 * value / (n - rank)) if n > rank else math.nan
        for a in range(p):
            errors[a] *= spread
    separated = False  # some means are as good as 0 or 1, and the likelihood rises for ever
    for k in range(n if vague and plan.family != NORMAL else 0):
        separated |= curve.points[INFORMATION, k] > 1e10 * curve.points[WEIGHT, k]
    if separated or (lost > plan.n_redundant and held == 0):
        return max(status, SINGULAR)
    return RELATIVE_FUNCTION if status == SINGULAR and lost > 0 else status


@leaf
def _persist(
    plan: Plan,
    c: int,
    curve: Curve,
    model: Quadratic,
    pinned: Quadratic,
    rules: Rules,
    start: Floats,
    complete: bool,
    x: Floats,
    status: int,
    value: float,
    iterations: int,
    errors: Floats,
    work: Floats,
    leaders: Floats,
    log: Floats,
    quiet: Floats,
    pulse: Any,
) -> tuple[int, float, int]:
    """Try other methods from the start, and then starts of our own, until a fit converges that is the best so far."""
    p, trial, best = len(x), work[_TRIAL, : len(x)], work[_BEST, : len(x)]
    n_methods = 3 if complete and status != NOT_FINITE else 0
    for attempt in range(n_methods + len(leaders)):
        if pulse[STOP] or (attempt <= n_methods and attempt > 0 and status < SINGULAR):
            break
        if attempt == n_methods:
            _screen(plan, c, curve, pinned, rules, start, complete, trial, leaders, quiet)
        for a in range(p):
            trial[a] = best[a] = start[a] if attempt < n_methods else leaders[attempt - n_methods, a]
        method = (MARQUARDT, LEVENBERG, DOGLEG)[attempt] if attempt < n_methods else rules.method
        own = Rules(
            method,
            rules.most_iterations if attempt < n_methods else min(rules.most_iterations, 400),
            rules.tolerance,
            rules.floor,
            rules.typical,
        )
        found, reached, steps = minimise(model, trial, own, quiet)
        found = _judge(found, reached, plan, curve, model, trial, work[_RULE, :p])
        margin = 1e-9 * abs(reached) + rules.floor
        if found != NOT_FINITE and (
            status == NOT_FINITE
            or reached < value - margin
            or (found < SINGULAR <= status and reached < value + margin)
        ):
            status, value, iterations = found, reached, steps
            for a in range(p):
                x[a], errors[a] = trial[a], work[_RULE, a]
            if len(log):
                minimise(model, best, own, log)
    return status, value, iterations


@leaf
def _screen(
    plan: Plan,
    c: int,
    curve: Curve,
    pinned: Quadratic,
    rules: Rules,
    start: Floats,
    complete: bool,
    trial: Floats,
    leaders: Floats,
    quiet: Floats,
) -> None:
    """Keep the best of many random starts, each with its linear parameters already fitted."""
    p, draws, limits = len(trial), plan.draws[c % len(plan.draws)], plan.limits
    for row in range(len(leaders)):
        for a in range(p + 1):
            leaders[row, a] = math.inf
    for draw in range(len(draws)):
        random_start(curve, draws[draw], limits.lower, limits.upper, trial)
        for a in range(p):
            if not math.isnan(start[a]) and (not complete or draw % 2 == 0):  # near the start, for half of the draws
                trial[a] = min(
                    max(start[a] * (10 ** (2 * draws[draw, a, 2] - 1) if complete else 1.0), limits.lower[a]),
                    limits.upper[a],
                )
            pinned.limits.lower[a], pinned.limits.upper[a] = (
                (limits.lower[a], limits.upper[a]) if plan.linear[a] else (trial[a], trial[a])
            )
        value = minimise(pinned, trial, Rules(GAUSS_NEWTON, 1, rules.tolerance, rules.floor, rules.typical), quiet)[1]
        row = draw % len(leaders)  # each descent has its own share of the draws, which keeps them apart
        if value < leaders[row, p]:
            for a in range(p):
                leaders[row, a] = trial[a]
            leaders[row, p] = value
