"""Descent of r by damped Gauss-Newton steps on a banded system."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.ode.homotopy.arrays import System, confine
from scanfit.ode.homotopy.descents import Descents, settle
from scanfit.ode.homotopy.normal import Normal, assemble, clear_row, new_normal, target_row
from scanfit.ode.homotopy.residual import (
    ERROR,
    FACTOR,
    LEVEL,
    R_DX,
    Residuals,
    bending,
    combined,
    gradient,
    measure,
    new_residuals,
)
from scanfit.optimize.banded import factor_bordered, finish_bordered, reduce_bordered
from scanfit.optimize.cholesky import factor_modified, solve_factored
from scanfit.optimize.constraints import LimitWork, constrain_step, new_limit_work, project
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, store
from scanfit.runtime.pointers import view
from scanfit.runtime.tasks import STOP, task

_GRADIENT, _STEP, _TRIAL, _CORRECTION, _HELD, _BLOCKED = range(6)


class _Work(NamedTuple):
    here: Residuals
    there: Residuals
    normal: Normal
    kept: Normal
    vectors: Floats
    factors: Floats
    scale: Floats
    limits: LimitWork
    pulse: Ints


@task
def gauss_newton(data: Any, number: int, pulse: Any) -> float:
    job: Descents = data[0]
    system, v, multipliers = job.system, job.individuals[number], job.multipliers
    work = _Work(
        new_residuals(system),
        new_residuals(system),
        new_normal(system, False),
        new_normal(system, False),
        np.zeros((6, len(v))),
        np.zeros(system.equations.n_states),
        np.ones(system.equations.n_free),
        new_limit_work(system.limits),
        view(pulse, 2),
    )
    settle(job, number, work.here.values, work.limits)
    odds, last, early = job.odds[number, 0], job.odds[number, 1], job.fresh[number] > 0
    damping, shifted = 1e-3 if early else 1e-5, len(multipliers.shifts) > 0
    for at in (work.here, work.there):
        for row in range(multipliers.measured.shape[1]):
            at.wanted[row] = multipliers.measured[number, row]
        for i in range(multipliers.shifts.shape[1]):
            for k in range(multipliers.shifts.shape[2]):
                at.shifts[i, k] = multipliers.shifts[number, i, k]
    damping = multipliers.damping[number] if shifted else damping
    while pulse[STOP] == 0:
        final = odds >= last and not early
        most, tolerance, rival = (
            (job.most_steps, job.tolerance, job.rivals[number]) if final else (8 if early else 5, 0.02, math.inf)
        )
        exact = final and not shifted
        taken, damping = _descend(system, v, odds, exact, most, tolerance, rival, min(damping, 1e-2), work)
        job.steps[number] += taken
        if final or not work.here.parts[0] < math.inf:
            break
        odds, early = odds if early else min(10 * odds, last), False
    for part in range(3):
        job.parts[number, part] = work.here.parts[part]
    if shifted:
        multipliers.damping[number] = damping
        for i in range(multipliers.shifts.shape[1]):
            for k in range(multipliers.shifts.shape[2]):
                multipliers.shifts[number, i, k] = work.here.defects[i, k]
    if len(multipliers.jacobians):
        _eliminate_states(system, v, odds, work, multipliers.jacobians[number])
    return 1.0


@inline
def _linearise(system: System, odds: float, exact: bool, work: _Work) -> None:
    for i in range(len(work.factors)):
        work.factors[i] = work.here.sums[FACTOR, i]
    gradient(system, work.here, work.here.values, work.factors, odds, exact, work.vectors[_GRADIENT])
    assemble(system, work.here.values, work.factors, odds, work.kept)


@routine
def _eliminate_states(system: System, v: Floats, odds: float, work: _Work, jacobian: Floats) -> None:
    """The measurements' weighted derivatives by the free values, with the states following as they must."""
    n_free, normal = system.equations.n_free, work.normal
    _linearise(system, odds, False, work)
    damping = 1e-10
    while not _solve(system, v, odds, damping, work):
        damping *= 100
        if damping > 1.0:
            return
    moves = np.zeros((n_free, len(v)))
    for a in range(n_free):
        moves[a, a] = 1.0
        finish_bordered(normal.band, normal.border, system.reach, moves[a, n_free:], moves[a, :n_free])
    for row in range(len(jacobian)):
        count = target_row(system, work.here.values, row, normal)
        for a in range(n_free):
            slope = normal.tail[0, a]
            for u in normal.filled[:count]:
                slope += normal.row[u] * moves[a, n_free + u]
            jacobian[row, a] = math.sqrt(system.targets.weights[row]) * slope
        clear_row(normal, count)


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
    """Returns the steps taken and the damping. `work.here` ends with the residuals at v.

    Steps that are not `exact` hold the normalisers fixed, gradient and all: far from a solution the
    exact gradient would rather inflate a hidden state than fit it.
    """
    g, step, trial = work.vectors[_GRADIENT], work.vectors[_STEP], work.vectors[_TRIAL]
    taken = 0
    while True:
        measure(system, v, work.here, 1)
        if taken >= most or not work.here.parts[R_DX] < math.inf:
            return taken, damping
        value = combined(work.here.parts, odds)
        _linearise(system, odds, exact, work)
        reached = promised = math.inf
        for u in range(len(v)):  # a mark stays while the gradient points out
            work.vectors[_BLOCKED, u] *= g[u] * work.vectors[_BLOCKED, u] > 0.0
        for attempt in range(10):
            if work.pulse[STOP]:
                break
            taken += 1
            if _solve(system, v, odds, damping, work):
                promised = 0.0
                for u in range(len(v)):
                    promised -= g[u] * step[u]
                    trial[u] = v[u] + step[u]
                if not promised > 0.1 * tolerance * value and damping < 1e-4:
                    return taken, damping
                reached = _corrected(system, odds, exact, value, promised, work)
                if reached < value:
                    break
                if _block(system, v, work) and attempt < 3:
                    continue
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
def _block(system: System, v: Floats, work: _Work) -> bool:
    """Mark the free initial and boundary values that a failed step took past a bound, to be held instead.

    To cut them off there would break the equations next to them. The mark is 1 or -1, for a lower or an upper bound.
    """
    mesh, nx, n_free, found = system.mesh, system.equations.n_states, system.equations.n_free, False
    for u in range(len(mesh.given)):
        moved = v[n_free + u] + work.vectors[_STEP, n_free + u]
        if (
            not mesh.lower[u] <= moved <= mesh.upper[u]
            and mesh.given[u] < 0
            and mesh.quadrature.weights[u % nx, 0, u // nx] == 0.0
        ):
            work.vectors[_BLOCKED, n_free + u], found = 1.0 if moved < mesh.lower[u] else -1.0, True
    return found


@inline
def _corrected(system: System, odds: float, exact: bool, value: float, promised: float, work: _Work) -> float:
    """r at the trial, after second-order corrections: back to the valley's floor, by the states alone."""
    trial, correction, n_free = work.vectors[_TRIAL], work.vectors[_CORRECTION], system.equations.n_free
    band, border = work.normal.band, work.normal.border
    reached = _try(system, trial, odds, exact, work)
    for _ in range(2):
        if not 0.7 * promised > value - reached > -math.inf:
            break
        gradient(system, work.there, work.here.values, work.factors, odds, False, correction)
        for u in range(n_free, len(trial)):
            correction[u] = 0.0 if work.vectors[_HELD, u] else -correction[u]
        reduce_bordered(band, border, system.reach, correction[n_free:], correction[:0])
        finish_bordered(band, border, system.reach, correction[n_free:], correction[:0])
        for u in range(len(trial)):
            correction[u] = trial[u] + correction[u] * (u >= n_free)
        corrected = _try(system, correction, odds, exact, work)
        if not corrected < reached:
            break
        reached = corrected
        for u in range(len(trial)):
            trial[u] = correction[u]
    return reached


@inline
def _try(system: System, trial: Floats, odds: float, exact: bool, work: _Work) -> float:
    project(system.limits, work.scale, trial[: system.equations.n_free], work.limits)
    confine(system, trial)
    measure(system, trial, work.there, 0)
    parts = work.there.parts
    value = combined(parts, odds)
    if exact or not value < math.inf:
        return value
    value = (parts[0] + parts[1] / (1.0 + odds)) / (1.0 + odds)
    for i in range(len(work.factors)):
        value += odds / (1.0 + odds) * work.factors[i] * work.there.sums[ERROR, i]
    return value


@leaf
def _solve(system: System, v: Floats, odds: float, damping: float, work: _Work) -> bool:
    """The damped step. States are damped by their relative change, and free values on the Schur complement.

    Marquardt's scaling would not do for the states: near lambda = 1 it damps a smooth change as
    heavily as a jagged one. Far from a solution their damping grows with r (Yamashita and Fukushima
    2001), so that the free values move first. Free initial and boundary values hardly show in the
    Hessian, and are damped more. A state that is pressed against a bound is held there.
    """
    mesh, normal, kept, vectors, scale = system.mesh, work.normal, work.kept, work.vectors, work.scale
    nx, n_free, band, corner = system.equations.n_states, system.equations.n_free, normal.band, normal.corner
    g, step = vectors[_GRADIENT], vectors[_STEP]
    for source, target in ((kept.band, band), (kept.border, normal.border), (kept.corner, corner)):
        for u in range(len(source)):
            for c in range(0, source.shape[1], NARROW):
                store(target, (u, c), load(source, (u, c), NARROW))
    price = max(1.0 / (1.0 + odds), 1e3 * combined(work.here.parts, odds))
    for i in range(nx):
        ridge = damping * price / (nx * max(work.here.sums[LEVEL, i], 1e-200))
        open_ridge = 100 * ridge + odds / (1.0 + odds) * bending(system, work.here, i)
        for k in range(len(mesh.experiment)):
            u = k * nx + i
            x, slope = v[n_free + u], g[n_free + u]
            pressed = (x <= mesh.lower[u] and slope > 0.0) or (x >= mesh.upper[u] and slope < 0.0)
            held = mesh.given[u] >= 0 or pressed or vectors[_BLOCKED, n_free + u] != 0.0
            vectors[_HELD, n_free + u], step[n_free + u] = held, 0.0 if held else -slope
            band[u, 0] *= 1.0 + 1e-14 + 1e-4 * damping * (damping > 1.0)
            band[u, 0] += 1e280 if held else ridge if mesh.quadrature.weights[i, 0, k] != 0.0 else open_ridge
            for j in range(1, system.reach + 1 if held else 0):  # cut it loose, before its row can underflow
                band[u, j] = 0.0
                if u >= j:
                    band[u - j, j] = 0.0
            for c in range(normal.border.shape[1] if held else 0):
                normal.border[u, c] = 0.0
    if not factor_bordered(band, normal.border, corner, system.reach):
        return False
    for a in range(n_free):
        step[a] = -g[a]
        scale[a] = math.sqrt(max(corner[a, a], 1e-13 * kept.corner[a, a], 1e-200))
    reduce_bordered(band, normal.border, system.reach, step[n_free:], step[:n_free])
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
    finish_bordered(band, normal.border, system.reach, step[n_free:], step[:n_free])
    return True
