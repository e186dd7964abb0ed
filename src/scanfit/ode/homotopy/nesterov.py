"""The descent of Carlquist (2019, C.2 and C.3): scaled, accelerated, restarted, projected and prolonged."""

import math
from typing import Any

import numpy as np

from scanfit.ode.homotopy.arrays import System, confine
from scanfit.ode.homotopy.descents import Descents, settle
from scanfit.ode.homotopy.normal import Normal, assemble, new_normal
from scanfit.ode.homotopy.residual import FACTOR, Residuals, combined, gradient, measure, new_residuals
from scanfit.optimize.constraints import LimitWork, new_limit_work, project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf
from scanfit.runtime.tasks import STOP, task

_AHEAD, _TRIAL, _GRADIENT, _ROOTS = range(4)
_RESCALE_EVERY = 8  # iterations; the scales change slowly, and cost more than the gradient
_LONGEST_PROLONGATION = 3  # times the usual number of steps


@task
def nesterov(data: Any, number: int, pulse: Any) -> float:
    job: Descents = data[0]
    system, u = job.system, job.individuals[number]
    work, limits, vectors = new_residuals(system), new_limit_work(system.limits), np.ones((4, len(u)))
    settle(job, number, work.values, limits)
    _accelerate(job, number, work, new_normal(system, True), limits, vectors, pulse)
    measure(system, u, work, 0)
    for part in range(3):
        job.parts[number, part] = work.parts[part]
    return 1.0


@leaf
def _accelerate(
    job: Descents,
    number: int,
    work: Residuals,
    normal: Normal,
    limits: LimitWork,
    vectors: Floats,
    pulse: Any,
) -> None:
    """Eq. C.11. The momentum, `previous` and theta, is carried from one generation to the next."""
    system, u, odds, previous = job.system, job.individuals[number], job.odds[number, 1], job.momenta[number]
    n, n_free, ahead, roots = len(u), system.equations.n_free, vectors[_AHEAD], vectors[_ROOTS]
    value, theta, sigma = _value(system, u, u, 0.0, odds, work, limits, vectors), previous[len(u)], 1.0
    window, older, old, steps = max(job.most_steps // 10, 1), math.inf, math.inf, 0
    for iteration in range(100 * job.most_steps):
        if not value < math.inf or pulse[STOP]:
            break
        following = theta * (math.sqrt(theta * theta + 4) - theta) / 2
        beta = theta * (1 - theta) / (theta * theta + following)
        for i in range(n):
            ahead[i] = u[i] + beta * (u[i] - previous[i]) if beta > 0.0 else u[i]
        _confine(system, ahead, roots, limits)
        measure(system, ahead, work, 1)
        start = combined(work.parts, odds)
        gradient(system, work, work.values, work.sums[FACTOR], odds, True, vectors[_GRADIENT])
        if iteration % _RESCALE_EVERY == 0 and start < math.inf:  # eq. C.5, on the Gauss-Newton diagonal
            assemble(system, work.values, work.sums[FACTOR], odds, normal)
            for i in range(n):
                curvature = normal.corner[i, i] if i < n_free else normal.band[i - n_free, 0]
                roots[i] = math.sqrt(curvature) if 0.0 < curvature < math.inf else roots[i]
        # Halve or double the step while that helps, from the length that served last time.
        best = _value(system, ahead, vectors[_TRIAL], sigma, odds, work, limits, vectors)
        factor = 2.0 if best < start and iteration % 4 == 0 else 0.5
        while (iteration % 4 == 0 or not best < start) and 1e-30 < sigma < 1e30 and start < math.inf:
            other = _value(system, ahead, vectors[_TRIAL], factor * sigma, odds, work, limits, vectors)
            if not other < best and (best < start or factor > 1.0):
                best = _value(system, ahead, vectors[_TRIAL], sigma, odds, work, limits, vectors)
                break
            best, sigma = other, factor * sigma
        if not best < value:
            if beta == 0.0:
                break
            theta, sigma = 1.0, max(sigma, 1e-3)
            continue
        for i in range(n):
            previous[i], u[i] = u[i], vectors[_TRIAL, i]
        value, theta, steps = best, following, steps + 1
        if steps % window == 0:
            rival = job.rivals[number]  # eq. C.16: is it converging to a value below its niche's best?
            on_course = rival < value < rival + (old - rival) ** 2 / (older - rival)
            older, old = old, value
            if steps >= job.most_steps * (_LONGEST_PROLONGATION if on_course else 1):
                break
    previous[n], job.steps[number] = theta, steps


@leaf
def _confine(system: System, v: Floats, roots: Floats, limits: LimitWork) -> None:
    """Project in the scaled variables, so that a projected step still descends (C.2.3)."""
    n_free = system.equations.n_free
    project(system.limits, roots[:n_free], v[:n_free], limits)
    confine(system, v)


@leaf
def _value(
    system: System,
    v: Floats,
    out: Floats,
    sigma: float,
    odds: float,
    work: Residuals,
    limits: LimitWork,
    vectors: Floats,
) -> float:
    for i in range(len(v) if sigma > 0.0 else 0):
        out[i] = v[i] - sigma * vectors[_GRADIENT, i] / vectors[_ROOTS, i] ** 2
    _confine(system, out, vectors[_ROOTS], limits)
    measure(system, out, work, 0)
    return combined(work.parts, odds)
