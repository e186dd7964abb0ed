"""The objective at the recorded states, with its gradient and a curvature that is never negative.

It is half the weighted sum of squares; or where the noise is stated, minus the logarithm of the likelihood and of the
priors. The curvature is Fisher's information, except where another guides a descent better: see `_cost`.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.solving.dynamics import IS_LAPLACE, IS_NORMAL, IS_POISSON, WEIGHTED, Dynamics, Readings
from scanfit.ode.solving.marching import fill_slots
from scanfit.ode.solving.track import Track, add_multiple
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, splat, store
from scanfit.runtime.pointers import call

N_TERMS = 8
# The rows of `terms`. MEAN is the fitted value on the noise's scale, and STRETCH its derivative by FITTED. A PULL is
# the cost's derivative, by the mean or by sigma, and a BEND its curvature.
FITTED, SIGMA, MEAN, STRETCH, PULL, BEND, SIGMA_PULL, SIGMA_BEND = range(N_TERMS)
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_LEAST_COUNT = 1e-300  # a mean of zero, or one that is rounded below it
_POISSON_SIZE = 1e5  # times the count: a negative binomial of a larger size is expanded about the Poisson
_ASYMPTOTIC = 10.0  # from where the digamma function's series is good to ten digits
_AT_MODE = 1e-10  # a prior's cost that is no further above its least


class Costs(NamedTuple):
    inputs: Floats
    outputs: Floats
    derivatives: Floats
    terms: Floats  # a column for each measurement
    slopes: Floats  # (measurements, free values), of the fitted values; and as many rows again for stated sigmas
    curvature: Floats  # its last row is the gradient
    columns: Floats  # one row, for sensitivities
    priors: Floats  # their costs, and their slopes


@routine
def new_costs(dynamics: Dynamics, readings: Readings) -> Costs:
    n, count = dynamics.n_free, len(readings.points)
    width = -(-n // NARROW) * NARROW
    inputs = np.zeros((len(readings.inputs), count))
    for row in range(len(inputs)):
        for k in range(count):
            inputs[row, k] = readings.inputs[row, k]
    return Costs(
        inputs=inputs,
        outputs=np.zeros((len(readings.observe.first), count)),
        derivatives=np.zeros((len(readings.observe.variables), count)),
        terms=np.zeros((N_TERMS, len(readings.reading))),
        slopes=np.zeros(((1 + readings.stated) * len(readings.reading), width)),
        curvature=np.zeros((n + 1, width)),
        columns=np.zeros((1, width)),
        priors=np.zeros((2, n)),
    )


@leaf
def total_cost(
    dynamics: Dynamics,
    readings: Readings,
    track: Track,
    costs: Costs,
    free: Floats,
    measured: Floats,
    rounding: float,
    order: int,
) -> float:
    """The objective, which is infinite if it is not finite. With `order` 1, ready for `differentiate_cost`."""
    keep_compact()
    inputs, terms, first_holder = costs.inputs, costs.terms, len(costs.inputs) - len(readings.holders)
    for k in range(len(readings.points)):
        for i in range(dynamics.n_states):
            inputs[i, k] = track.record[np.uint64(readings.points[k]), i]
        for holder in range(len(readings.holders)):
            if readings.holders[holder, k] >= 0:
                inputs[first_holder + holder, k] = free[readings.holders[holder, k]]
    for course in range(len(readings.first) - 1):
        fill_slots(dynamics, course, free, track.slots)
        start, stop = readings.first[course], readings.first[course + 1]
        evaluate(readings.observe, inputs, start, stop, track.slots, costs.outputs, costs.derivatives, order)
    value = 0.0
    for row in range(len(measured)):
        j, own = np.uint64(readings.observable[row]), np.uint64(readings.reading[row])
        terms[FITTED, row] = costs.outputs[j, own]
        if readings.stated:
            terms[SIGMA, row] = costs.outputs[j + np.uint64(len(readings.families)), own]
        value += _cost(
            readings.families[j], readings.bases[j], readings.weights[row], measured[row], rounding, terms, row
        )
    if len(readings.priors.places):
        one = np.intp(1)
        call(
            readings.priors.costs.address, 0, (free, one, np.intp(0), one, free, costs.priors[0], costs.priors[1], one)
        )
        for prior in range(len(readings.priors.places)):
            value += costs.priors[0, prior]
    return value if abs(value) < math.inf else math.inf


@inline
def _cost(family: int, base: float, weight: float, y: float, rounding: float, terms: Floats, row: int) -> float:
    """Laplace's corner is rounded off over `rounding` sigmas, and its curvature is that of reweighted least squares.

    A sigma that is far too small has the curvature of its residual's square, so that it grows by steps of a safe size.
    """
    mean, sigma, stretch, constant = terms[FITTED, row], terms[SIGMA, row], 1.0, 0.0
    if base:
        stretch, constant = 1.0 / (base * mean), math.log(base * y)
        mean, y = math.log(mean) / base, math.log(y) / base
    terms[MEAN, row], terms[STRETCH, row] = mean, stretch
    if family == WEIGHTED:
        terms[PULL, row], terms[BEND, row] = weight * (mean - y), weight
        return 0.5 * weight * (mean - y) ** 2
    if family not in (IS_NORMAL, IS_LAPLACE):
        return _count_cost(family == IS_POISSON, y, terms, row)
    inverse = 1.0 / sigma
    z = (mean - y) * inverse
    share, cost = 1.0, 0.5 * z * z + _HALF_LOG_TWO_PI
    if family == IS_LAPLACE:
        size = math.sqrt(z * z + rounding * rounding)
        share, cost = 1.0 / size, size + math.log(2.0)
    terms[PULL, row], terms[BEND, row] = share * z * inverse, share * inverse * inverse
    terms[SIGMA_PULL, row] = (1.0 - share * z * z) * inverse
    terms[SIGMA_BEND, row] = (1.0 + share * z * z) * inverse * inverse * (0.5 if family == IS_LAPLACE else 1.0)
    return cost + math.log(sigma) + constant


@leaf
def _count_cost(poisson: bool, y: float, terms: Floats, row: int) -> float:
    """The dispersion's curvature is the square of its score (Berndt et al. 1974)."""
    mean, sigma = max(terms[FITTED, row], _LEAST_COUNT), terms[SIGMA, row]
    dispersion = 0.0 if poisson else sigma * sigma
    variance = mean + dispersion * mean * mean
    terms[PULL, row], terms[BEND, row] = (mean - y) / variance, 1.0 / variance
    if terms[FITTED, row] < 0.0:  # what is lost to rounding costs next to nothing, and more is pushed back
        terms[PULL, row], terms[BEND, row] = -1.0, 0.0
        return -y * math.log(mean) - terms[FITTED, row] + math.lgamma(y + 1.0)
    cost = math.lgamma(y + 1.0) - y * math.log(mean)
    if dispersion * _POISSON_SIZE * max(mean, y, 1.0) < 1.0:
        excess = 0.5 * (y - (y - mean) ** 2)  # the first term in the dispersion
        cost, pull = cost + mean + dispersion * excess, 0.0 if poisson else 2.0 * sigma * excess
    else:
        size, ratio = 1.0 / dispersion, math.log1p(dispersion * mean)
        cost += (size + y) * ratio + y * math.log(size) + math.lgamma(size) - math.lgamma(size + y)
        by_size = ratio + (y - mean) / (size + mean) + _digamma(size) - _digamma(size + y)
        pull = -2.0 * size / sigma * by_size
    terms[SIGMA_PULL, row], terms[SIGMA_BEND, row] = pull, pull * pull
    return cost


@leaf
def _digamma(x: float) -> float:
    value = 0.0
    while x < _ASYMPTOTIC:
        value -= 1.0 / x
        x += 1.0
    s = 1.0 / (x * x)
    return value + math.log(x) - 0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))


@leaf
def differentiate_cost(dynamics: Dynamics, readings: Readings, track: Track, costs: Costs, sensitive: bool) -> None:
    """Fill `slopes` and `curvature`, at the last `total_cost`. Unless `sensitive`, the states count as fixed."""
    keep_compact()
    n, m = dynamics.n_free, len(readings.reading)
    terms, slopes, curvature = costs.terms, costs.slopes, costs.curvature
    width = curvature.shape[1]
    for a in range(n + 1):
        for c in range(0, width, NARROW):
            store(curvature, (a, c), splat(0.0, NARROW))
    for own in range(len(slopes)):
        row, of_sigma = own - m * (own >= m), own >= m
        output = readings.observable[row] + of_sigma * len(readings.families)
        _chain(dynamics, readings, track, costs, output, readings.reading[row], own, sensitive)
        pull = terms[SIGMA_PULL, row] if of_sigma else terms[PULL, row] * terms[STRETCH, row]
        bend = terms[SIGMA_BEND, row] if of_sigma else terms[BEND, row] * terms[STRETCH, row] ** 2
        add_multiple(curvature, n, 0, slopes, own, 0, pull, width)
        for a in range(n):
            if slopes[np.uint64(own), a] != 0.0:
                add_multiple(curvature, a, 0, slopes, own, 0, bend * slopes[np.uint64(own), a], a + 1)
    for prior in range(len(readings.priors.places)):
        a, slope = readings.priors.places[prior], 0.0
        for entry in range(readings.priors.costs.first[prior], readings.priors.costs.first[prior + 1]):
            slope = costs.priors[1, entry]
        rise = costs.priors[0, prior] - readings.priors.least[prior]
        curvature[n, a] += slope  # and the curvature is that of the parabola from the mode
        curvature[a, a] += slope * slope / (2.0 * rise) if rise > _AT_MODE else 1.0 / readings.priors.widths[prior] ** 2


@inline
def _chain(
    dynamics: Dynamics, readings: Readings, track: Track, costs: Costs, output: int, k: int, row: int, sensitive: bool
) -> None:
    """The derivatives of one output at reading k, into that row of `slopes`."""
    courses, nx, n_inputs = dynamics.courses, dynamics.n_states, len(costs.inputs)
    course, point, out = readings.courses[k], readings.points[k], costs.slopes[row]
    width = courses.widths[course] if sensitive else 0
    for c in range(0, len(out), NARROW):
        store(costs.slopes, (row, c), splat(0.0, NARROW))
        store(costs.columns, (0, c), splat(0.0, NARROW))
    on_states = False
    for entry in range(readings.observe.first[output], readings.observe.first[output + 1]):
        variable, slope = readings.observe.variables[entry], costs.derivatives[entry, k]
        if variable < nx:
            add_multiple(costs.columns, 0, 0, track.record, point, dynamics.offset + variable * width, slope, width)
            on_states = True
            continue
        place = courses.slots[course, variable - n_inputs] if variable >= n_inputs else -1
        if variable < n_inputs:
            place = readings.holders[variable - n_inputs + len(readings.holders), k]
        if 0 <= place < dynamics.n_free:
            out[place] += slope
    for column in range(width if on_states else 0):
        if courses.free_of[course, column] >= 0:
            out[np.uint64(courses.free_of[course, column])] += costs.columns[0, column]
