"""Descent of r by damped Gauss-Newton steps, each linear in the size of the grid."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.arrays import System, start_experiment
from scanfit.ode.residual import (
    ERROR,
    FACTOR,
    LEVEL,
    R_DX,
    Normal,
    Residuals,
    assemble,
    combined,
    gradient,
    measure,
    new_normal,
    new_residuals,
)
from scanfit.optimize.banded import factor_bordered, finish_bordered, reduce_bordered
from scanfit.optimize.cholesky import factor_modified, solve_factored
from scanfit.optimize.constraints import LimitWork, constrain_step, new_limit_work, project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, store
from scanfit.runtime.tasks import STOP, task

_GRADIENT, _STEP, _TRIAL, _CORRECTION, _HELD = range(5)


class Descents(NamedTuple):
    """Individuals to improve in place.

    Each climbs from `odds[:, 0]` to `odds[:, 1]`, where odds = lambda/(1 - lambda).
    """

    system: System
    individuals: Floats
    odds: Floats
    fresh: Floats  # 1 if the states are first to be moved onto the data, curves[node, observable]
    curves: Floats
    rivals: Floats  # the r that it must be on course to beat
    most_steps: int
    tolerance: float
    parts: Floats
    steps: Floats
    momenta: Floats  # for Nesterov's descent: the previous point, and then theta


class _Work(NamedTuple):
    here: Residuals
    there: Residuals
    normal: Normal
    kept: Normal
    vectors: Floats
    factors: Floats
    scale: Floats
    limits: LimitWork


@task
def gauss_newton(data: Any, number: int, pulse: Any) -> float:
    job: Descents = data[0]
    system, v = job.system, job.individuals[number]
    work = _Work(
        new_residuals(system),
        new_residuals(system),
        new_normal(system),
        new_normal(system),
        np.zeros((5, len(v))),
        np.zeros(len(system.equations.lower)),
        np.ones(system.equations.n_free),
        new_limit_work(system.limits),
    )
    settle(job, number, work.here, work.limits)
    odds, last, early = job.odds[number, 0], job.odds[number, 1], job.fresh[number] > 0
    damping = 1e-3 if early else 1e-5
    while pulse[STOP] == 0:
        final = odds >= last and not early
        most, tolerance, rival = (
            (job.most_steps, job.tolerance, job.rivals[number]) if final else (8 if early else 5, 0.02, math.inf)
        )
        taken, damping = _descend(system, v, odds, not early, most, tolerance, rival, min(damping, 1e-2), work)
        job.steps[number] += taken
        if final or not work.here.parts[0] < math.inf:
            break
        odds, early = odds if early else min(10 * odds, last), False
    for part in range(3):
        job.parts[number, part] = work.here.parts[part]
    return 1.0


@routine
def settle(job: Descents, number: int, work: Residuals, limits: LimitWork) -> None:
    """Bring an individual within its limits. A fresh one's states are moved onto the data, node by node."""
    system, v = job.system, job.individuals[number]
    equations, mesh, values = system.equations, system.mesh, work.values
    nx, n_free, x = len(equations.lower), equations.n_free, work.values.inputs
    scale = np.empty(n_free)
    for a in range(n_free):
        scale[a] = 1.0 / max(abs(v[a]), 1e-12)
    project(system.limits, scale, v[:n_free], limits)
    for k in range(len(mesh.times)):
        for i in range(nx):
            x[i, k] = min(max(v[n_free + k * nx + i], equations.lower[i]), equations.upper[i])
    for e in range(len(mesh.first) - 1 if job.fresh[number] > 0 else 0):
        first, stop = mesh.first[e], mesh.first[e + 1]
        given = x[:nx, first].copy()
        start_experiment(equations, values, v, e, first, 1)
        for i in range(nx):
            x[i, first] = given[i]
        for _ in range(6):  # Kaczmarz's method, with changes in proportion to the states' sizes
            for j in range(job.curves.shape[1]):
                evaluate(equations.observe, x, first, stop, values.slots[e], values.observed, values.d_observed, 1)
                entries = range(equations.observe.first[j], equations.observe.first[j + 1])
                for k in range(first, stop):
                    size = 0.0
                    for entry in entries:
                        i = equations.observe.variables[entry]
                        size += values.d_observed[entry, k] ** 2 * (abs(x[i, k]) + 1e-100) if i < nx else 0.0
                    share = (job.curves[k, j] - values.observed[j, k]) / size
                    for entry in entries:
                        i = equations.observe.variables[entry]
                        if i < nx and abs(share) < math.inf:
                            moved = x[i, k] + share * values.d_observed[entry, k] * (abs(x[i, k]) + 1e-100)
                            x[i, k] = min(max(moved, equations.lower[i]), equations.upper[i])
        for i in range(nx):  # a fitted initial value follows its state
            place = equations.slots[e, equations.slots.shape[1] - nx + i]
            if place < n_free:
                v[place] = x[i, first]
    for k in range(len(mesh.times)):
        for i in range(nx):
            v[n_free + k * nx + i] = x[i, k]


@inline
def _value(at: Residuals, factors: Floats, odds: float, exact: bool) -> float:
    value = combined(at.parts, odds)
    if exact or not value < math.inf:
        return value
    value = (at.parts[0] + at.parts[1] / (1.0 + odds)) / (1.0 + odds)
    for i in range(len(factors)):
        value += odds / (1.0 + odds) * factors[i] * at.sums[ERROR, i]
    return value


@leaf
def _descend(
    system: System,
    v: Floats,
    odds: float,
    exact: bool,
    most: int,
    tolerance: float,
    rival: float,
    damping: float,
    work: _Work,
) -> tuple[int, float]:
    """Returns the steps taken and the damping. `work.here` ends with the parts of r at v.

    Steps that are not `exact` hold the normalisers fixed, gradient and all: far from a solution the
    exact gradient would rather inflate a hidden state than fit it.
    """
    vectors, here, there, factors = work.vectors, work.here, work.there, work.factors
    g, step, trial, n_free = vectors[_GRADIENT], vectors[_STEP], vectors[_TRIAL], system.equations.n_free
    taken = 0
    while True:
        measure(system, v, here, 1)
        if taken >= most or not here.parts[R_DX] < math.inf:
            return taken, damping
        for i in range(len(factors)):
            factors[i] = here.sums[FACTOR, i]
        value = combined(here.parts, odds)
        gradient(system, here, here.values, factors, odds, exact, g)
        assemble(system, here.values, factors, odds, work.kept, False)
        reached = promised = math.inf
        for _ in range(10):
            taken += 1
            if _solve(system, v, odds, damping, work):
                promised = 0.0
                for u in range(len(v)):
                    promised -= g[u] * step[u]
                    trial[u] = v[u] + step[u]
                if not promised > 0.1 * tolerance * value and damping < 1e-4:
                    return taken, damping
                reached = _try(system, trial, odds, exact, work)
                for _ in range(2):  # second-order corrections: back to the valley's floor, by the states alone
                    if not 0.7 * promised > value - reached > -math.inf:
                        break
                    correction = vectors[_CORRECTION]
                    gradient(system, there, here.values, factors, odds, False, correction)
                    for u in range(n_free, len(v)):
                        correction[u] = 0.0 if vectors[_HELD, u] else -correction[u]
                    reduce_bordered(
                        work.normal.band,
                        work.normal.border,
                        work.normal.reach,
                        correction[n_free:],
                        correction[:0],
                    )
                    finish_bordered(
                        work.normal.band,
                        work.normal.border,
                        work.normal.reach,
                        correction[n_free:],
                        correction[:0],
                    )
                    for u in range(len(v)):
                        correction[u] = trial[u] + correction[u] * (u >= n_free)
                    corrected = _try(system, correction, odds, exact, work)
                    if not corrected < reached:
                        break
                    reached = corrected
                    for u in range(len(v)):
                        trial[u] = correction[u]
                if reached < value:
                    break
            damping = max(8 * damping, 1e-7)
        if not reached < value:
            return taken, damping
        for u in range(len(v)):
            v[u] = trial[u]
        gain = value - reached
        damping = max(damping * (0.15 if gain > 0.6 * promised else 0.7 if gain > 0.25 * promised else 2.0), 1e-12)
        if (gain < tolerance * value and damping < 1e-3) or (taken >= 4 and reached - 10 * gain > rival):
            most = 0


@inline
def _try(system: System, trial: Floats, odds: float, exact: bool, work: _Work) -> float:
    equations = system.equations
    nx, n_free = len(equations.lower), equations.n_free
    project(system.limits, work.scale, trial[:n_free], work.limits)
    for k in range(len(system.mesh.times)):
        for i in range(nx):
            u = np.uint64(n_free + k * nx + i)
            trial[u] = min(max(trial[u], equations.lower[i]), equations.upper[i])
    measure(system, trial, work.there, 0)
    return _value(work.there, work.factors, odds, exact)


@leaf
def _solve(system: System, v: Floats, odds: float, damping: float, work: _Work) -> bool:
    """The damped step. States are damped by their relative change, and free values on the Schur complement.

    Marquardt's scaling would not do for the states: near lambda = 1 it damps a smooth change as
    heavily as a jagged one. A state that is pressed against a bound is held there.
    """
    equations, normal, kept, vectors, scale = (
        system.equations,
        work.normal,
        work.kept,
        work.vectors,
        work.scale,
    )
    nx, n_free, band, corner = len(equations.lower), equations.n_free, work.normal.band, work.normal.corner
    g, step = vectors[_GRADIENT], vectors[_STEP]
    for source, target in ((kept.band, band), (kept.border, normal.border), (kept.corner, corner)):
        for u in range(len(source)):
            for c in range(0, source.shape[1], NARROW):
                store(target, (u, c), load(source, (u, c), NARROW))
    for i in range(nx):
        ridge = damping / ((1.0 + odds) * nx * max(work.here.sums[LEVEL, i], 1e-200))
        for k in range(len(system.mesh.times)):
            u = k * nx + i
            x, slope = v[n_free + u], g[n_free + u]
            held = (
                system.mesh.rate[k] == 0.0
                or (x <= equations.lower[i] and slope > 0.0)
                or (x >= equations.upper[i] and slope < 0.0)
            )
            vectors[_HELD, n_free + u], step[n_free + u] = held, 0.0 if held else -slope
            band[u, 0] = 1e280 if held else band[u, 0] * (1.0 + 1e-14 + 1e-4 * damping * (damping > 1.0)) + ridge
            for j in range(1, normal.reach + 1 if held else 0):  # cut it loose, before its row can underflow
                band[u, j] = 0.0
                if u >= j:
                    band[u - j, j] = 0.0
            for c in range(normal.border.shape[1] if held else 0):
                normal.border[u, c] = 0.0
    if not factor_bordered(band, normal.border, corner, normal.reach):
        return False
    for a in range(n_free):
        step[a] = -g[a]
        scale[a] = math.sqrt(max(corner[a, a], 1e-13 * kept.corner[a, a], 1e-200))
    reduce_bordered(band, normal.border, normal.reach, step[n_free:], step[:n_free])
    for a in range(n_free):
        step[a] /= scale[a]
        for b in range(a):
            corner[a, b] /= scale[a] * scale[b]
        corner[a, a] = 1.0 + damping
    factor_modified(corner, n_free, 1e-14)
    solve_factored(corner, n_free, step)
    constrain_step(system.limits, scale, v[:n_free], corner, step, work.limits)
    for a in range(n_free):
        step[a] /= scale[a]
    finish_bordered(band, normal.border, normal.reach, step[n_free:], step[:n_free])
    return True
