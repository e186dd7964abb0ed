"""Local fits by shooting: Gauss-Newton steps in a trust region (Moré 1978), on the compiled integrator.

A step is measured in *units*. A logarithmic value's unit is a factor of e. Any other's is the change that would move
the predictions by their own size. So rates that are decades apart are damped alike, and one that the data hardly
show does not run off, as it does when each is scaled by its own curvature.

Gains are judged in units of the log-likelihood. Without stated noise, that is n/2 times the misfit's logarithm.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.ode.solving.costs import (
    BEND,
    FITTED,
    MEAN,
    SIGMA,
    STRETCH,
    Costs,
    differentiate_cost,
    new_costs,
    total_cost,
)
from scanfit.ode.solving.dynamics import IS_POISSON, Dynamics, Readings
from scanfit.ode.solving.marching import integrate_courses
from scanfit.ode.solving.track import ALL_COLUMNS, ALL_STEPS, SOLVED, STEPS, Accuracy, Track, new_track
from scanfit.optimize import status
from scanfit.optimize.cholesky import factor_modified, solve_factored
from scanfit.optimize.constraints import Limits, LimitWork, constrain_step, new_limit_work, project
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.pointers import keep, view
from scanfit.runtime.references import pointed_at, refer_to
from scanfit.runtime.tasks import STOP, task

LINEAR, LOGARITHMIC, HELD = range(3)  # how a value moves
N_OUTCOMES = 8
# The columns of `Shooting.outcomes`. LAST_STEPS are those of the last integration, and FAILURE is how that ended.
OBJECTIVE, STATUS, ITERATIONS, EVALUATIONS, TOTAL_STEPS, TOTAL_COLUMNS, LAST_STEPS, FAILURE = range(N_OUTCOMES)
_N_VECTORS = 10
_UNIT, _GRADIENT, _STEP, _OTHER, _TRIAL, _SECOND, _KIND, _ONES, _ZEROS, _LARGEST = range(_N_VECTORS)

_FIRST_RADIUS, _WIDEST_RADIUS, _LEAST_RADIUS = 1.0, 6.0, 1e-10
_GOOD, _POOR = 0.7, 0.25  # shares of the promised gain, above and below which the radius changes
_CORRECT_BELOW = 0.5  # a step that gains less may have left a curved valley's floor
_LONGEST_CORRECTION = 0.75  # of the step: beyond this, the valley is not a parabola
_WITHIN_RADIUS = 1.2  # a step may be this much too long
_DAMPINGS = 12  # tried for one radius
_RIDGE = 1e-14  # of each diagonal entry, for rounding
_LEAST_DAMPING = 1e-18  # of the largest
_SMALLEST, _LARGEST_SIZE = 1e-100, 1e100  # of a logarithmic value
_ON_BOUND = 1e-12  # relative: a value that is rounded to so near a bound is put on it
_WINDOW = 6  # iterations, over which progress is judged
_WINDOWS_OF_HOPE = 15.0  # a fit gives up if so many more like the last would not bring it to its rival
_STATIC_ITERATIONS, _STATIC_TOLERANCE = 30, 1e-2  # for the values that need no integration
_NOISE = 300.0  # times the integrator's tolerance: the error of its solution, in a hard case
_TINY = 1e-300


class Effort(NamedTuple):
    most_iterations: int
    tolerance: float  # of the log-likelihood
    rounding: float  # of Laplace's corner
    rival: float  # the objective that a fit must be on course to reach
    static_first: int  # whether the values that do not move the states are first fitted alone


class Shooting(NamedTuple):
    """Rows of `values` to improve in place. `measured` and `kinds` have a row for each, or one for all."""

    dynamics: Dynamics
    readings: Readings
    limits: Limits
    accuracy: Accuracy
    effort: Effort
    moving: Ints  # 1 for each free value that moves the states
    values: Floats
    kinds: Ints
    measured: Floats
    outcomes: Floats
    details: Floats  # (2, measurements, 1 + free values): the fitted values and the sigmas, and their slopes; or empty
    curvature: Floats  # with details, its lower triangle and then the gradient
    states: Floats  # with details, at each point


class _Work(NamedTuple):
    track: Track
    costs: Costs
    vectors: Floats
    hessian: Floats  # in units
    factors: Floats
    room: Limits  # for a step
    limits: LimitWork
    base: Floats  # the means, stretches and bends where the slopes were taken
    measured: Floats
    outcome: Floats
    recent: Floats  # the objective in the last iterations


@task
def fit_locally(data: Any, number: int, pulse: Any) -> float:
    job: Shooting = pointed_at(data)
    n, inequalities = job.dynamics.n_free, len(job.limits.offsets)
    work = _Work(
        track=new_track(job.dynamics, view(pulse, 2)),
        costs=new_costs(job.dynamics, job.readings),
        vectors=np.zeros((_N_VECTORS, n)),
        hessian=np.zeros((n, n)),
        factors=np.zeros((n, n)),
        room=Limits(np.zeros(n), np.zeros(n), np.zeros((inequalities, n)), np.zeros(inequalities)),
        limits=new_limit_work(job.limits),
        base=np.zeros((3, job.measured.shape[1])),
        measured=job.measured[number % len(job.measured)],
        outcome=job.outcomes[number],
        recent=np.zeros(_WINDOW),
    )
    _fit(job, job.values[number], job.kinds[number % len(job.kinds)], refer_to(work))
    keep(work)
    return 1.0


@inline
def _fit(job: Shooting, x: Floats, kinds: Ints, work: _Work) -> None:
    keep_compact()
    vectors, outcome = work.vectors, work.outcome
    for a in range(len(x)):
        vectors[_ONES, a] = 1.0
        vectors[_KIND, a] = kinds[a]
    if job.effort.most_iterations or job.effort.static_first:
        _confine(job, x, work)
    value = _objective(job, x, work, True, len(job.details) > 0)
    outcome[STATUS] = status.NOT_FINITE
    for phase in range(0 if job.effort.static_first else 1, 2 if value < math.inf else 0):
        for a in range(len(x)):
            vectors[_KIND, a] = HELD if phase == 0 and job.moving[a] else kinds[a]
        value = _minimise(job, x, value, phase == 1, work)
    outcome[OBJECTIVE] = value
    outcome[TOTAL_STEPS] = work.track.counts[ALL_STEPS]
    outcome[TOTAL_COLUMNS] = work.track.counts[ALL_COLUMNS]
    if len(job.details) and outcome[FAILURE] == SOLVED:
        _hand_back(job, work)


@inline
def _hand_back(job: Shooting, work: _Work) -> None:
    costs, m = work.costs, len(work.measured)
    for own in range(len(costs.slopes)):
        job.details[own // m, own % m, 0] = costs.terms[FITTED if own < m else SIGMA, own % m]
        for a in range(job.dynamics.n_free):
            job.details[own // m, own % m, 1 + a] = costs.slopes[own, a]
    for source, target in ((costs.curvature, job.curvature), (work.track.record, job.states)):
        for row in range(len(target)):
            for c in range(target.shape[1]):
                target[row, c] = source[row, c]


@leaf
def _objective(job: Shooting, x: Floats, work: _Work, integrate: bool, differentiate: bool) -> float:
    """Unless it is to `integrate`, the states stay as they were last recorded."""
    work.outcome[EVALUATIONS] += 1
    if integrate:
        work.outcome[FAILURE] = integrate_courses(job.dynamics, work.track, job.accuracy, x, differentiate)
        if work.outcome[FAILURE] != SOLVED:
            return math.inf
        work.outcome[LAST_STEPS] = work.track.counts[STEPS]
    rounding, order = job.effort.rounding, 1 if differentiate else 0
    value = total_cost(job.dynamics, job.readings, work.track, work.costs, x, work.measured, rounding, order)
    if differentiate:
        differentiate_cost(job.dynamics, job.readings, work.track, work.costs, integrate)
    return value


@inline
def _minimise(job: Shooting, x: Floats, value: float, integrate: bool, work: _Work) -> float:
    effort, outcome, vectors = job.effort, work.outcome, work.vectors
    tolerance = effort.tolerance if integrate else _STATIC_TOLERANCE
    radius = _FIRST_RADIUS
    outcome[STATUS] = status.ITERATION_LIMIT
    for iteration in range(effort.most_iterations if integrate else _STATIC_ITERATIONS):
        outcome[ITERATIONS] += 1
        level = _linearise(job, x, work) if _objective(job, x, work, integrate, True) < math.inf else math.nan
        if not level < math.inf:
            outcome[STATUS] = status.FALSE_CONVERGENCE
            return value
        # One unit of the log-likelihood, and how much of the objective is the integrator's own error.
        noise = level * (_NOISE * job.accuracy.tolerance) ** 2
        unit = 1.0 if job.readings.stated else (2.0 * value + noise) / len(work.measured)
        noise += 2.0 * math.sqrt(noise * unit)
        if iteration >= _WINDOW:
            gain = work.recent[iteration % _WINDOW] - value
            if gain < _WINDOW * tolerance * unit:
                outcome[STATUS] = status.SINGULAR
                return value
            if integrate and _is_hopeless(job, value, gain):
                return value
        work.recent[iteration % _WINDOW] = value
        reached, promised, first_promise = math.inf, 0.0, -1.0
        while not reached < value:
            length, damped = _solve(radius, work)
            promised = _promise(work)
            first_promise = promised if first_promise < 0.0 else first_promise
            if not promised > tolerance * unit * (0.01 if damped else 1.0) or radius < _LEAST_RADIUS:
                blocked = first_promise > max(noise, 100.0 * tolerance * unit)
                outcome[STATUS] = status.FALSE_CONVERGENCE if blocked else status.RELATIVE_FUNCTION
                return value
            if work.track.pulse[STOP]:
                return value
            reached = _try(job, x, value, promised, length, integrate, work)
            if value - reached > _GOOD * promised:
                radius = min(max(radius, 2.0 * length), _WIDEST_RADIUS)
            elif not value - reached > _POOR * promised:
                radius = min(radius, length) * (0.5 if reached < value else 0.25)
        value = reached
        for a in range(len(x)):
            x[a] = vectors[_TRIAL, a]
    return value


@inline
def _is_hopeless(job: Shooting, value: float, gain: float) -> bool:
    if job.readings.stated:
        return bool(value - _WINDOWS_OF_HOPE * gain > job.effort.rival)
    return bool(value * math.exp(-_WINDOWS_OF_HOPE * gain / value) > job.effort.rival)


@inline
def _linearise(job: Shooting, x: Floats, work: _Work) -> float:
    """Put the quadratic model and the limits in units. Returns the objective's size if nothing were fitted."""
    limits, room, vectors, curvature = job.limits, work.room, work.vectors, work.costs.curvature
    n, terms, level = len(x), work.costs.terms, _TINY
    for row in range(len(work.measured)):
        work.base[0, row] = terms[MEAN, row]
        work.base[1, row] = terms[STRETCH, row]
        work.base[2, row] = terms[BEND, row]
        j = job.readings.observable[row]
        size = 1.0 if job.readings.bases[j] else max(abs(terms[FITTED, row]), abs(work.measured[row]))
        level += size if job.readings.families[j] >= IS_POISSON else terms[BEND, row] * size * size
    for c in range(len(limits.offsets)):
        room.offsets[c] = limits.offsets[c]
    for a in range(n):
        low, high, slope = limits.lower[a], limits.upper[a], curvature[n, a]
        if vectors[_KIND, a] == LOGARITHMIC and x[a] != 0.0:
            unit = abs(x[a])
            near, far = (low, high) if x[a] > 0.0 else (-high, -low)
            near, far = math.log(max(near, _SMALLEST) / unit), math.log(min(far, _LARGEST_SIZE) / unit)
            low, high = (near, far) if x[a] > 0.0 else (-far, -near)
        else:
            vectors[_LARGEST, a] = max(0.5 * vectors[_LARGEST, a], curvature[a, a] / level)
            unit = min(1.0 / math.sqrt(vectors[_LARGEST, a]), high - low) if vectors[_LARGEST, a] > 0.0 else 0.0
            low, high = (low - x[a]) / unit, (high - x[a]) / unit
        pressed = (low >= 0.0 and slope > 0.0) or (high <= 0.0 and slope < 0.0)
        for c in range(len(limits.offsets)):
            pressed &= limits.normals[c, a] == 0.0
        if vectors[_KIND, a] == HELD or pressed or unit == 0.0:
            unit, low, high = 0.0, -math.inf, math.inf
        vectors[_UNIT, a], room.lower[a], room.upper[a] = unit, min(low, 0.0), max(high, 0.0)
        vectors[_GRADIENT, a] = unit * slope if unit else 0.0
        for b in range(a + 1):
            both = unit * vectors[_UNIT, b]
            work.hessian[a, b] = both * curvature[a, b] if both else 0.0
        for c in range(len(limits.offsets)):
            room.normals[c, a] = limits.normals[c, a] * unit
            room.offsets[c] -= limits.normals[c, a] * x[a]
        if not abs(vectors[_GRADIENT, a]) + work.hessian[a, a] < math.inf:
            return math.nan
    for c in range(len(limits.offsets)):
        room.offsets[c] = max(room.offsets[c], 0.0)
    return level


@inline
def _solve(radius: float, work: _Work) -> tuple[float, bool]:
    """The best step within the radius and the limits. Returns its length, and whether the radius held it back."""
    vectors, hessian, factors = work.vectors, work.hessian, work.factors
    n, step, other = len(hessian), vectors[_STEP], vectors[_OTHER]
    least = _TINY
    for a in range(n):
        least = max(least, _LEAST_DAMPING * hessian[a, a], _LEAST_DAMPING * abs(vectors[_GRADIENT, a]))
    damping = least
    for _ in range(_DAMPINGS):
        for a in range(n):
            step[a] = -vectors[_GRADIENT, a]
            for b in range(a):
                factors[a, b] = hessian[a, b]
            factors[a, a] = hessian[a, a] * (1.0 + _RIDGE) + damping
        factor_modified(factors, n, _RIDGE)
        solve_factored(factors, n, step)
        length = math.sqrt(_dot(step, step))
        if length <= _WITHIN_RADIUS * radius:
            break
        for a in range(n):  # Newton's method on 1/length, which approaches the radius from above
            other[a] = step[a]
        solve_factored(factors, n, other)
        damping += (length / radius - 1.0) * length * length / _dot(step, other)
    constrain_step(work.room, vectors[_ONES], vectors[_ZEROS], factors, step, work.limits)
    return math.sqrt(_dot(step, step)), damping > least


@leaf
def _dot(u: Floats, v: Floats) -> float:
    keep_compact()
    total = 0.0
    for a in range(len(u)):
        total += u[a] * v[a]
    return total


@inline
def _promise(work: _Work) -> float:
    step, gain = work.vectors[_STEP], 0.0
    for a in range(len(step)):
        bend = _dot(work.hessian[a, :a], step) + 0.5 * work.hessian[a, a] * step[a]
        gain -= step[a] * (work.vectors[_GRADIENT, a] + bend)
    return gain


@inline
def _try(job: Shooting, x: Floats, value: float, promised: float, length: float, integrate: bool, work: _Work) -> float:
    """The objective after the step, or after its second-order correction if that is better."""
    vectors, costs = work.vectors, work.costs
    step, correction, change = vectors[_STEP], vectors[_OTHER], vectors[_SECOND]
    reached = _step_to(job, x, vectors[_TRIAL], integrate, work)
    if value - reached > _CORRECT_BELOW * promised or reached == math.inf:
        return reached
    for a in range(len(x)):
        change[a], correction[a] = vectors[_UNIT, a] * step[a], 0.0
    for row in range(len(work.measured)):
        expected = work.base[0, row] + work.base[1, row] * _dot(change, costs.slopes[row])
        pull = (costs.terms[MEAN, row] - expected) * work.base[1, row] * work.base[2, row]
        for a in range(len(x)):
            correction[a] -= pull * costs.slopes[row, a] * vectors[_UNIT, a]
    solve_factored(work.factors, len(x), correction)
    if not 0.0 < _dot(correction, correction) < (_LONGEST_CORRECTION * length) ** 2:
        return reached
    for a in range(len(x)):
        step[a] += correction[a]
    constrain_step(work.room, vectors[_ONES], vectors[_ZEROS], work.factors, step, work.limits)
    corrected = _step_to(job, x, vectors[_SECOND], integrate, work)
    for a in range(len(x) if corrected < reached else 0):
        vectors[_TRIAL, a] = vectors[_SECOND, a]
    return min(corrected, reached)


@leaf
def _step_to(job: Shooting, x: Floats, trial: Floats, integrate: bool, work: _Work) -> float:
    keep_compact()
    vectors = work.vectors
    for a in range(len(x)):
        step = vectors[_STEP, a] if vectors[_UNIT, a] else 0.0
        trial[a] = x[a] + vectors[_UNIT, a] * step
        if vectors[_KIND, a] == LOGARITHMIC and x[a] != 0.0:
            trial[a] = x[a] * math.exp(step if x[a] > 0.0 else -step)
        for bound in (job.limits.lower[a], job.limits.upper[a]):
            if abs(trial[a] - bound) < _ON_BOUND * (abs(trial[a]) if bound else abs(x[a])) and step:
                trial[a] = bound
    _confine(job, trial, work)
    return _objective(job, trial, work, integrate, False)


@leaf
def _confine(job: Shooting, x: Floats, work: _Work) -> None:
    """Bring the values within their limits by the least relative changes, which leave the held ones be."""
    keep_compact()
    scale = work.vectors[_OTHER]
    for a in range(len(x)):
        scale[a] = _LARGEST_SIZE if work.vectors[_KIND, a] == HELD else 1.0 / max(abs(x[a]), _ON_BOUND)
    project(job.limits, scale, x, work.limits)
