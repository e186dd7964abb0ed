"""The descent of Carlquist (2019, C.2 and C.3): scaled, accelerated, restarted, projected and prolonged."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.ode.homotopy.arrays import System, confine
from scanfit.ode.homotopy.descents import Descents, settle
from scanfit.ode.homotopy.normal import Normal, assemble, new_normal
from scanfit.ode.homotopy.residual import FACTOR, N_PARTS, Residuals, combined, gradient, measure, new_residuals
from scanfit.optimize.constraints import LimitWork, new_limit_work, project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf
from scanfit.runtime.pointers import keep
from scanfit.runtime.references import pointed_at, refer_to
from scanfit.runtime.tasks import STOP, task

_N_VECTORS = 4
_AHEAD, _TRIAL, _GRADIENT, _ROOTS = range(_N_VECTORS)
_RESCALE_EVERY = 8  # iterations; the scales change slowly, and cost more than the gradient
_LONGEST_PROLONGATION = 3  # times the usual number of steps
_WINDOWS = 10  # how often in those steps the descent's course is judged
_ITERATIONS_PER_STEP = 100  # a restart is not a step, so this ends a descent that only restarts
_RETUNE_EVERY = 4  # iterations between searches for a better length, while the last one still descends
_SHORTEST, _LONGEST = 1e-30, 1e30  # lengths at which that search gives up
_LEAST_AT_RESTART = 1e-3  # a failed search may have left the length far too short


class _Work(NamedTuple):
    residuals: Residuals
    normal: Normal
    limits: LimitWork
    vectors: Floats


@task
def nesterov(data: Any, number: int, pulse: Any) -> float:
    job: Descents = pointed_at(data)
    system, u = job.system, job.individuals[number]
    owned = _Work(
        residuals=new_residuals(system),
        normal=new_normal(system, True),
        limits=new_limit_work(system.limits),
        vectors=np.ones((_N_VECTORS, len(u))),
    )
    work = refer_to(owned)
    settle(job, number, work.residuals.values, work.limits, work.vectors[_ROOTS])
    _accelerate(job, number, work.residuals, work.normal, work.limits, work.vectors, pulse)
    measure(system, u, work.residuals, 0)
    for part in range(N_PARTS):
        job.parts[number, part] = work.residuals.parts[part]
    keep(owned)
    return 1.0


@leaf
def _accelerate(
    job: Descents, number: int, work: Residuals, normal: Normal, limits: LimitWork, vectors: Floats, pulse: Any
) -> None:
    """Eq. C.11. The momentum, `previous` and theta, is carried from one generation to the next."""
    system = job.system
    u = job.individuals[number]
    odds = job.odds[number, 1]
    previous = job.momenta[number]
    n = len(u)
    n_free = system.equations.n_free
    ahead = vectors[_AHEAD]
    roots = vectors[_ROOTS]
    value = _value(system, u, u, 0.0, odds, work, limits, vectors)
    theta = previous[len(u)]
    sigma = 1.0
    window = max(job.most_steps // _WINDOWS, 1)
    older = math.inf
    old = math.inf
    steps = 0
    for iteration in range(_ITERATIONS_PER_STEP * job.most_steps):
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
        retune = iteration % _RETUNE_EVERY == 0
        factor = 2.0 if best < start and retune else 0.5
        while (retune or not best < start) and _SHORTEST < sigma < _LONGEST and start < math.inf:
            other = _value(system, ahead, vectors[_TRIAL], factor * sigma, odds, work, limits, vectors)
            if not other < best and (best < start or factor > 1.0):
                best = _value(system, ahead, vectors[_TRIAL], sigma, odds, work, limits, vectors)
                break
            best, sigma = other, factor * sigma
        if not best < value:
            if beta == 0.0:
                break
            theta, sigma = 1.0, max(sigma, _LEAST_AT_RESTART)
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
    """r at `out`: the end of a scaled step of length sigma from v, or for a sigma of 0 whatever `out` holds."""
    if sigma > 0.0:
        for i in range(len(v)):
            out[i] = v[i] - sigma * vectors[_GRADIENT, i] / vectors[_ROOTS, i] ** 2
    _confine(system, out, vectors[_ROOTS], limits)
    measure(system, out, work, 0)
    return combined(work.parts, odds)
