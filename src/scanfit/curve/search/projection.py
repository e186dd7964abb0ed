"""Least squares by variable projection (Golub and Pereyra 1973), with Kaufman's (1975) Jacobian.

Wherever the other parameters are, the linear ones are solved for, so they need no start and may have
any size. Columns are orthogonalised, and never multiplied into normal equations, which keeps the digits
that a predictor far from zero needs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise, evaluate
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import leaf
from scanfit.runtime.tasks import STOP, task

_DEPENDENT = 1e-11  # a column of length 1 with no more than this left by the others adds nothing to them
_FIRST_DAMPING = 0.03  # cautious, since a drawn start is far from any minimum
_EASING = 0.15  # of the damping, after a step that kept half of its promise
_MOST_REFUSALS = 9  # in a row; by then the damping has grown 1e16-fold
_TRIAL, _HELD, _LENGTH, _SCALE, _TARGET, _SOLVED, _DAMPED_TARGET, _ROW = range(8)  # rows of `vectors`
_TRIANGLE, _SAVED, _DAMPED = range(3)  # of `matrices`


class Shape(NamedTuple):
    """What the search knows of a model."""

    function: Pointwise
    rows: Ints  # each free parameter's row among the function's slopes, or -1
    linear: Ints  # the parameters in which the curve is jointly linear
    others: Ints
    linear_order: int  # asks the function for the slopes by those alone
    constants: Floats
    lower: Floats
    upper: Floats
    ordered: Ints  # empty; or two parameters, of which the first may not exceed the second


class Descents(NamedTuple):
    """For each curve and each share of its candidates, one descent from the best of them."""

    shape: Shape
    inputs: Floats  # (curves, predictors, points)
    y: Floats  # (curves, points)
    roots: Floats  # of the weights
    candidates: Floats  # (curves, shares, candidates, free)
    most_steps: int
    tolerance: float  # on the relative decrease that a Gauss-Newton step promises
    size: int  # descents in a task
    values: Floats  # (curves, shares, free)
    squares: Floats  # (curves, shares); infinite where no candidate would do
    residuals: Floats  # (curves, shares, points), weighted; or empty


class _Work(NamedTuple):
    parameters: Floats
    values: Floats
    slopes: Floats
    basis: Floats  # orthonormal rows: first for the linear parameters, then for the others; and the residual
    vectors: Floats
    matrices: Floats


class _Curve(NamedTuple):
    inputs: Floats
    y: Floats
    roots: Floats


@task
def descend_block(data: Any, number: int, pulse: Any) -> float:
    job: Descents = data[0]
    p = len(job.shape.rows)
    n = job.y.shape[1]
    work = _Work(
        parameters=np.zeros(p + len(job.shape.constants)),
        values=np.zeros((1, n)),
        slopes=np.zeros((p, n)),
        basis=np.zeros((p + 1, n)),
        vectors=np.zeros((8, p)),
        matrices=np.zeros((3, p, p)),
    )
    _descend_all(job, number, work, pulse)
    return 1.0


@leaf
def _descend_all(job: Descents, number: int, work: _Work, pulse: Any) -> None:
    shape, shares = job.shape, job.squares.shape[1]
    p, trial = len(shape.rows), work.vectors[_TRIAL]
    for i in range(len(shape.constants)):
        work.parameters[p + i] = shape.constants[i]
    for item in range(number * job.size, min((number + 1) * job.size, job.squares.size)):
        if pulse[STOP]:
            return
        c, share = item // shares, item % shares
        curve = _Curve(job.inputs[c], job.y[c], job.roots[c])
        x, least = job.values[c, share], math.inf
        for candidate in range(job.candidates.shape[2]):
            _copy(job.candidates[c, share, candidate], trial)
            squares = _project(shape, curve, work, trial)
            if squares < least or candidate == 0:
                least = squares
                _copy(trial, x)
        if least < math.inf and job.most_steps > 0:
            least = _descend(shape, curve, work, x, job.most_steps, job.tolerance)
        job.squares[c, share] = least
        if len(job.residuals) and least < math.inf:
            _project(shape, curve, work, x)
            _copy(work.basis[p], job.residuals[c, share])


@leaf
def _copy(source: Floats, target: Floats) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@leaf
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@leaf
def _remove(unit: Floats, row: Floats) -> float:
    """Take from the row its part along a unit vector, and return the size of that part."""
    part = _dot(unit, row)
    for k in range(len(row)):
        row[k] -= part * unit[k]
    return part


@leaf
def _normalise(row: Floats) -> float:
    """Give the row length 1, and return the length that it had. It becomes zero if that is 0 or not finite."""
    size = 0.0
    for k in range(len(row)):
        size += abs(row[k])
    if not 1e-300 < size < math.inf:
        _clear(row)
        return 0.0
    inverse = 1.0 / size  # in two steps, since the squares could overflow
    for k in range(len(row)):
        row[k] *= inverse
    length = math.sqrt(_dot(row, row))
    inverse = 1.0 / length
    for k in range(len(row)):
        row[k] *= inverse
    return size * length


@leaf
def _clear(row: Floats) -> None:
    for k in range(len(row)):
        row[k] = 0.0


@leaf
def _add_column(work: _Work, curve: _Curve, slope: int, j: int) -> None:
    """Make a row of slopes, or none if it is -1, row j of the basis and column j of the triangle."""
    row, triangle = work.basis[j], work.matrices[_TRIANGLE]
    if slope < 0:
        _clear(row)
    else:
        slopes = work.slopes[slope]
        for k in range(len(row)):
            row[k] = slopes[k] * curve.roots[k]
    work.vectors[_LENGTH, j] = _normalise(row)
    for i in range(j):
        triangle[i, j] = _remove(work.basis[i], row)
    left = math.sqrt(_dot(row, row))
    triangle[j, j] = left if left > _DEPENDENT else 0.0
    inverse = 1.0 / left if left > _DEPENDENT else 0.0
    for k in range(len(row)):
        row[k] *= inverse
    work.vectors[_TARGET, j] = _remove(row, work.basis[len(work.basis) - 1])


@leaf
def _solve(triangle: Floats, target: Floats, n: int, out: Floats) -> None:
    for j in range(n - 1, -1, -1):
        rest = target[j]
        for i in range(j + 1, n):
            rest -= triangle[j, i] * out[i]
        out[j] = rest / triangle[j, j] if triangle[j, j] != 0.0 else 0.0


@leaf
def _project(shape: Shape, curve: _Curve, work: _Work, x: Floats) -> float:
    """Give the linear parameters their best values, and return the sum of squares.

    One that would pass a bound is held there, and the rest are solved for again.
    """
    vectors, residual, n_linear = work.vectors, work.basis[len(x)], len(shape.linear)
    for j in range(n_linear):
        x[shape.linear[j]] = vectors[_HELD, j] = 0.0
    for _ in range(n_linear + 1):
        _copy(x, work.parameters)
        evaluate(
            shape.function, curve.inputs, 0, len(curve.y), work.parameters, work.values, work.slopes, shape.linear_order
        )
        for k in range(len(residual)):
            residual[k] = (curve.y[k] - work.values[0, k]) * curve.roots[k]
        if not _dot(residual, residual) < math.inf:
            return math.inf
        for j in range(n_linear):
            _add_column(work, curve, -1 if vectors[_HELD, j] else shape.rows[shape.linear[j]], j)
        _solve(work.matrices[_TRIANGLE], vectors[_TARGET], n_linear, vectors[_SOLVED])
        worst, most, bound = -1, -1.0, 0.0
        for j in range(n_linear):
            a, length = shape.linear[j], vectors[_LENGTH, j]
            value = vectors[_SOLVED, j] / length if length > 0.0 else x[a]
            if not abs(value) < math.inf:
                return math.inf
            inside = min(max(value, shape.lower[a]), shape.upper[a])
            if inside != value and abs(inside - value) * length > most:
                worst, most, bound = j, abs(inside - value) * length, inside
            vectors[_SOLVED, j] = value
        if worst < 0:
            break
        x[shape.linear[worst]], vectors[_HELD, worst] = bound, 1.0
    for j in range(n_linear):
        x[shape.linear[j]] = vectors[_SOLVED, j]
    if len(shape.ordered) and x[shape.ordered[0]] > x[shape.ordered[1]]:
        return math.inf
    return _dot(residual, residual)


@leaf
def _linearise(shape: Shape, curve: _Curve, work: _Work, x: Floats) -> float:
    """After `_project`: save the triangle of the other parameters, and return the decrease that it promises."""
    vectors, first, residual = work.vectors, len(shape.linear), work.basis[len(x)]
    _copy(x, work.parameters)
    evaluate(shape.function, curve.inputs, 0, len(curve.y), work.parameters, work.values, work.slopes, 1)
    for k in range(len(residual)):
        work.values[0, k] = residual[k] * curve.roots[k]
    promised = 0.0
    for j in range(len(shape.others)):
        a = shape.others[j]
        slope = shape.rows[a]
        if slope >= 0 and not shape.lower[a] < x[a] < shape.upper[a]:
            rising = _dot(work.slopes[slope], work.values[0]) > 0.0
            if x[a] >= shape.upper[a] if rising else x[a] <= shape.lower[a]:
                slope = -1
        _add_column(work, curve, slope, first + j)
        promised += vectors[_TARGET, first + j] ** 2
        squares = 0.0
        for i in range(j + 1):
            squares += work.matrices[_TRIANGLE, first + i, first + j] ** 2
        length = vectors[_LENGTH, first + j]
        vectors[_SCALE, j] = max(vectors[_SCALE, j], length * math.sqrt(squares))  # as Moré (1978) scales
        for i in range(j + 1):
            entry = work.matrices[_TRIANGLE, first + i, first + j] * length
            work.matrices[_SAVED, i, j] = entry / vectors[_SCALE, j] if squares > 0.0 else 0.0
    return promised


@leaf
def _damped_step(work: _Work, first: int, n: int, damping: float) -> float:
    """Rotate the damping's rows into the saved triangle, and solve. Returns the decrease that the step promises."""
    vectors, saved, triangle = work.vectors, work.matrices[_SAVED], work.matrices[_DAMPED]
    target, row, step = vectors[_DAMPED_TARGET], vectors[_ROW], vectors[_SOLVED]
    for j in range(n):
        target[j] = vectors[_TARGET, first + j]
        _copy(saved[j], triangle[j])
    for j in range(n):
        _clear(row)
        row[j], spill = math.sqrt(damping), 0.0
        for i in range(j, n):
            if row[i] != 0.0:
                length = math.hypot(triangle[i, i], row[i])
                cos, sin = triangle[i, i] / length, row[i] / length
                for k in range(i, n):
                    triangle[i, k], row[k] = cos * triangle[i, k] + sin * row[k], cos * row[k] - sin * triangle[i, k]
                target[i], spill = cos * target[i] + sin * spill, cos * spill - sin * target[i]
    _solve(triangle, target, n, step)
    promised = 0.0
    for i in range(n):
        change = 0.0
        for j in range(i, n):
            change += saved[i, j] * step[j]
        promised += change * (2 * vectors[_TARGET, first + i] - change)
    return promised


@leaf
def _descend(shape: Shape, curve: _Curve, work: _Work, x: Floats, most_steps: int, tolerance: float) -> float:
    """Levenberg-Marquardt steps in the parameters that are not linear."""
    vectors, trial = work.vectors, work.vectors[_TRIAL]
    squares, damping = _project(shape, curve, work, x), _FIRST_DAMPING
    _clear(vectors[_SCALE])
    for _ in range(most_steps):
        if not _linearise(shape, curve, work, x) > tolerance * squares:
            break
        reached = promised = math.inf
        for refusals in range(_MOST_REFUSALS):
            promised = _damped_step(work, len(shape.linear), len(shape.others), damping)
            _copy(x, trial)
            for j in range(len(shape.others)):
                a = shape.others[j]
                if vectors[_SCALE, j] > 0.0:
                    trial[a] = min(max(x[a] + vectors[_SOLVED, j] / vectors[_SCALE, j], shape.lower[a]), shape.upper[a])
            reached = _project(shape, curve, work, trial)
            if reached < squares:
                break
            if refusals == 0 and promised < tolerance * squares:  # too short to show, so try one without damping
                damping = _DEPENDENT**2
            else:
                damping *= 4 << refusals
        if not reached < squares:
            break
        if squares - reached > 0.5 * promised:
            damping *= _EASING
        squares = reached
        _copy(trial, x)
    return squares
