"""One curve's negative log-likelihood, with its gradient and its expected information."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise, evaluate
from scanfit.optimize.differences import CENTRAL_STEP
from scanfit.optimize.quadratic import smooth_function
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, load, splat, store, total

FAMILIES = ("normal", "binomial", "poisson")
NORMAL, BINOMIAL, POISSON = range(3)
Y, WEIGHT, SCORE, INFORMATION, SPARE = range(5)  # rows of `points`


class Curve(NamedTuple):
    """One thread's current curve. Its rows are padded to a multiple of NARROW with zeros.

    For the binomial family, Y is a proportion and WEIGHT the number of trials.
    """

    function: Pointwise
    family: int
    size: Ints  # the points; those that are evaluated, with the last one repeated; and those that have a weight
    inputs: Floats
    points: Floats
    values: Floats
    slopes: Floats  # a row for each free parameter that the function uses
    parameters: Floats  # the free ones, and then the fixed
    n_free: int


@smooth_function
def half_deviance(data: Any, x: Any, slope: Any, curvature: Any) -> float:
    curve: Curve = data[0]
    n, p, points, slopes, variables = curve.size[0], curve.n_free, curve.points, curve.slopes, curve.function.variables
    for a in range(p):
        curve.parameters[a], slope[a] = x[a], 0.0
        for b in range(a + 1):
            curvature[a * p + b] = 0.0
    evaluate(curve.function, curve.inputs, 0, curve.size[1], curve.parameters, curve.values, slopes, 1)
    if curve.family == NORMAL:
        squares, weights = splat(0.0, NARROW), WEIGHT
        for k in range(0, n, NARROW):
            residual = load(curve.values, (0, k), NARROW) - load(points, (Y, k), NARROW)
            score = residual * load(points, (WEIGHT, k), NARROW)
            store(points, (SCORE, k), score)
            squares += score * residual
        value = 0.5 * total(squares)
    else:
        value, weights = _counts(curve.family, n, curve.values, points), INFORMATION
    if not value < math.inf:
        return math.inf
    for row in range(len(variables)):
        a = variables[row] - len(curve.inputs)
        slope[a] = _sum(points, SCORE, slopes, row, n)
        if not abs(slope[a]) < math.inf:
            _repair(curve, row, a)
            slope[a] = _sum(points, SCORE, slopes, row, n)
        for other in range(row + 1):
            entry = splat(0.0, NARROW)
            for k in range(0, n, NARROW):
                entry += (
                    load(points, (weights, k), NARROW)
                    * load(slopes, (row, k), NARROW)
                    * load(slopes, (other, k), NARROW)
                )
            curvature[a * p + variables[other] - len(curve.inputs)] = total(entry)
    return value


@inline
def _sum(left: Floats, i: int, right: Floats, j: int, n: int) -> float:
    products = splat(0.0, NARROW)
    for k in range(0, n, NARROW):
        products += load(left, (i, k), NARROW) * load(right, (j, k), NARROW)
    return float(total(products))


@leaf
def _counts(family: int, n: int, values: Floats, points: Floats) -> float:
    """Half the deviance, with each point's derivative by its mean and the expectation of the second."""
    value = 0.0
    for k in range(n):
        y, mean = points[Y, k], values[0, k]
        if points[WEIGHT, k] == 0.0:
            points[SCORE, k] = points[INFORMATION, k] = 0.0
            continue
        rest = 1.0 - mean if family == BINOMIAL else 1.0
        if not (mean >= 0.0 and rest >= 0.0):
            return math.inf
        own, score = (y * math.log(y / mean), -y / mean) if y > 0.0 else (0.0, 0.0)
        if family == POISSON:
            own, score = own + mean - y, score + 1.0
        elif y < 1.0:
            own, score = own + (1.0 - y) * math.log((1.0 - y) / rest), score + (1.0 - y) / rest
        value += points[WEIGHT, k] * own
        points[SCORE, k] = points[WEIGHT, k] * score
        points[INFORMATION, k] = points[WEIGHT, k] / (mean * rest) if mean * rest > 1e-290 else 0.0
    return value


@leaf
def _repair(curve: Curve, row: int, a: int) -> None:
    """Take a difference where the value is finite but its derivative is infinite, as for a root at zero."""
    at = curve.parameters[a]
    h = CENTRAL_STEP * (abs(at) if at != 0.0 else 1.0)
    for k in range(curve.size[1]):
        if not abs(curve.slopes[row, k]) < math.inf:
            value, ends, width = curve.values[0, k], 0.0, 0.0
            for side in (-1.0, 1.0):
                curve.parameters[a] = at + side * h
                evaluate(curve.function, curve.inputs, k, k + 1, curve.parameters, curve.values, curve.slopes, 0)
                if abs(curve.values[0, k]) < math.inf:
                    ends, width = ends + side * (curve.values[0, k] - value), width + h
            curve.parameters[a], curve.values[0, k], curve.slopes[row, k] = at, value, np.float64(ends) / width
