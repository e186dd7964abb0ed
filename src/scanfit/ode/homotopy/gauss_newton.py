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
    RY,
    RY_HAT,
    TINY_SUM,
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
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, load, store
from scanfit.runtime.pointers import keep, view
from scanfit.runtime.references import pointed_at, refer_to
from scanfit.runtime.tasks import STOP, task

_N_VECTORS = 6
_GRADIENT, _STEP, _TRIAL, _CORRECTION, _HELD, _BLOCKED = range(_N_VECTORS)

# The climb to an individual's own odds. The rungs are only passed through, so each gets a few rough steps.
_RUNG = 10  # the factor in the odds
_STEPS_WHEN_FRESH = 8
_STEPS_ON_RUNG = 5
_RUNG_TOLERANCE = 0.02

# The damping is relative to a unit diagonal.
_FRESH_DAMPING = 1e-3  # a random start is far from any minimum
_USUAL_DAMPING = 1e-5  # and an offspring is near one
_MOST_INHERITED_DAMPING = 1e-2  # trouble on one rung says little of the next
_LEAST_DAMPING = 1e-12  # near rounding error, but able to grow again
_LEAST_AFTER_FAILURE = 1e-7  # less would hardly change the step
_RISE_AFTER_FAILURE = 8
# A small gain shows a minimum only if the damping did not cause it.
_TRUSTED_FOR_PROMISE = 1e-4
_TRUSTED_FOR_GAIN = 1e-3
_NEGLIGIBLE_PROMISE = 0.1  # of the tolerance: such a step is not even tried
_JACOBIAN_DAMPING = 1e-10  # too little to show in the errors; it rises until the states' block can be factored

# A step is judged by its gain over the gain that the gradient promised, and the damping is multiplied to suit.
_GOOD_GAIN, _AFTER_GOOD = 0.6, 0.15
_FAIR_GAIN, _AFTER_FAIR = 0.25, 0.7
_AFTER_POOR = 2.0
_CORRECT_BELOW = 0.7  # a step that gains less has left the valley's floor
_CORRECTIONS = 2

_ATTEMPTS = 10  # at one step, over which the damping rises a billionfold
_ATTEMPTS_WITH_BLOCKS = 3  # of those, the first may hold more values at their bounds instead
# A descent gives up once it has had some steps, if many more like its last would not beat its rival.
_STEPS_OF_GRACE = 4
_STEPS_OF_HOPE = 10

# See `_solve`.
_PRICE_PER_R = 1e3
_OPEN_RIDGE = 100  # how much more a free initial or boundary value is damped
_MARQUARDT_SHARE = 1e-4  # of a damping above 1, which shows that the ridge alone does not suffice
_ROUNDING = 1e-14  # of a pivot
_CANCELLATION = 1e-13  # of a diagonal entry: what the Schur complement leaves below this is rounding error
_IMMOVABLE = 1e280  # a pivot that holds its state still, and does not overflow


class _Work(NamedTuple):
    here: Residuals  # at the individual
    there: Residuals  # at a trial
    normal: Normal  # damped and factored
    kept: Normal  # as assembled
    vectors: Floats
    factors: Floats  # the weight of each state's equation, frozen for one step
    scale: Floats  # of the free values
    limits: LimitWork
    pulse: Ints


@task
def gauss_newton(data: Any, number: int, pulse: Any) -> float:
    job: Descents = pointed_at(data)
    system = job.system
    work = _Work(
        here=new_residuals(system),
        there=new_residuals(system),
        normal=new_normal(system, False),
        kept=new_normal(system, False),
        vectors=np.zeros((_N_VECTORS, job.individuals.shape[1])),
        factors=np.zeros(system.equations.n_states),
        scale=np.zeros(system.equations.n_free),
        limits=new_limit_work(system.limits),
        pulse=view(pulse, 2),
    )
    moves = np.zeros((job.multipliers.jacobians.shape[2], job.individuals.shape[1]))
    _improve(job, number, refer_to(work), moves)
    keep(work)
    return 1.0


@inline
def _improve(job: Descents, number: int, work: _Work, moves: Floats) -> None:
    multipliers = job.multipliers
    settle(job, number, work.here.values, work.limits, work.scale)
    shifted = len(multipliers.shifts) > 0
    damping = _FRESH_DAMPING if job.fresh[number] > 0 else _USUAL_DAMPING
    if shifted:
        damping = multipliers.damping[number]
        for at in (work.here, work.there):
            _copy(multipliers.measured[number], at.wanted)
            for i in range(len(at.shifts)):
                _copy(multipliers.shifts[number, i], at.shifts[i])
    odds, damping = _climb(job, number, shifted, damping, work)
    _copy(work.here.parts, job.parts[number])
    if shifted:
        multipliers.damping[number] = damping
        for i in range(len(work.here.defects)):
            _copy(work.here.defects[i], multipliers.shifts[number, i])
    if len(multipliers.jacobians):
        _eliminate_states(job.system, job.individuals[number], odds, work, moves, multipliers.jacobians[number])


@inline
def _copy(source: Floats, target: Floats) -> None:
    """A slice assignment would take seconds to compile."""
    for u in range(len(source)):
        target[u] = source[u]


@inline
def _climb(job: Descents, number: int, shifted: bool, damping: float, work: _Work) -> tuple[float, float]:
    """Descend at each rung of the odds in turn, a fresh individual twice at the first. Returns the odds and damping."""
    v = job.individuals[number]
    odds, last = job.odds[number, 0], job.odds[number, 1]
    fresh = job.fresh[number] > 0
    while work.pulse[STOP] == 0:
        final = odds >= last and not fresh
        if final:
            most = job.most_steps
            tolerance = job.tolerance
            rival = job.rivals[number]
        else:
            most = _STEPS_WHEN_FRESH if fresh else _STEPS_ON_RUNG
            tolerance = _RUNG_TOLERANCE
            rival = math.inf
        damping = min(damping, _MOST_INHERITED_DAMPING)
        taken, damping = _descend(job.system, v, odds, final and not shifted, most, tolerance, rival, damping, work)
        job.steps[number] += taken
        if final or not work.here.parts[RY] < math.inf:
            break
        if not fresh:
            odds = min(_RUNG * odds, last)
        fresh = False
    return odds, damping


@inline
def _linearise(system: System, odds: float, exact: bool, work: _Work) -> None:
    _copy(work.here.sums[FACTOR], work.factors)
    gradient(system, work.here, work.here.values, work.factors, odds, exact, work.vectors[_GRADIENT])
    assemble(system, work.here.values, work.factors, odds, work.kept)


@leaf
def _eliminate_states(system: System, v: Floats, odds: float, work: _Work, moves: Floats, jacobian: Floats) -> None:
    """The measurements' weighted derivatives by the free values, with the states following as they must.

    `moves` starts at zero, and gets the change in the individual for a unit change in each free value.
    """
    n_free, normal = system.equations.n_free, work.normal
    _linearise(system, odds, False, work)
    damping = _JACOBIAN_DAMPING
    while not _solve(system, v, odds, damping, work):
        damping *= 100
        if damping > 1.0:
            return
    for a in range(n_free):
        moves[a, a] = 1.0
        finish_bordered(normal.band, normal.border, system.reach, moves[a, n_free:], moves[a, :n_free])
    for row in range(len(jacobian)):
        count = target_row(system, work.here.values, row, normal)
        for a in range(n_free):
            slope = normal.tail[0, a]
            for place in range(count):
                u = normal.filled[place]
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
    g = work.vectors[_GRADIENT]
    step = work.vectors[_STEP]
    trial = work.vectors[_TRIAL]
    taken = 0
    while True:
        measure(system, v, work.here, 1)
        if taken >= most or not work.here.parts[R_DX] < math.inf:
            return taken, damping
        value = combined(work.here.parts, odds)
        _linearise(system, odds, exact, work)
        reached = promised = math.inf
        for u in range(len(v)):  # a mark stays while the gradient points out
            if not g[u] * work.vectors[_BLOCKED, u] > 0.0:
                work.vectors[_BLOCKED, u] = 0.0
        for attempt in range(_ATTEMPTS):
            if work.pulse[STOP]:
                break
            taken += 1
            if _solve(system, v, odds, damping, work):
                promised = 0.0
                for u in range(len(v)):
                    promised -= g[u] * step[u]
                    trial[u] = v[u] + step[u]
                if not promised > _NEGLIGIBLE_PROMISE * tolerance * value and damping < _TRUSTED_FOR_PROMISE:
                    return taken, damping
                reached = _corrected(system, odds, exact, value, promised, work)
                if reached < value:
                    break
                if _block(system, v, work) and attempt < _ATTEMPTS_WITH_BLOCKS:
                    continue
            damping = max(_RISE_AFTER_FAILURE * damping, _LEAST_AFTER_FAILURE)
        if not reached < value:
            return taken, damping
        _copy(trial, v)
        gain = value - reached
        damping = max(damping * _damping_factor(gain, promised), _LEAST_DAMPING)
        settled = gain < tolerance * value and damping < _TRUSTED_FOR_GAIN
        hopeless = taken >= _STEPS_OF_GRACE and reached - _STEPS_OF_HOPE * gain > rival
        if settled or hopeless:
            most = 0  # which ends the loop once the residuals are up to date


@inline
def _damping_factor(gain: float, promised: float) -> float:
    if gain > _GOOD_GAIN * promised:
        return _AFTER_GOOD
    return _AFTER_FAIR if gain > _FAIR_GAIN * promised else _AFTER_POOR


@inline
def _block(system: System, v: Floats, work: _Work) -> bool:
    """Mark the free initial and boundary values that a failed step took past a bound, to be held instead.

    To cut them off there would break the equations next to them. The mark is 1 or -1, for a lower or an upper bound.
    """
    mesh = system.mesh
    nx = system.equations.n_states
    n_free = system.equations.n_free
    found = False
    for u in range(len(mesh.given)):
        moved = v[n_free + u] + work.vectors[_STEP, n_free + u]
        if (
            not mesh.lower[u] <= moved <= mesh.upper[u]
            and mesh.given[u] < 0
            and mesh.quadrature.weights[u % nx, 0, u // nx] == 0.0
        ):
            work.vectors[_BLOCKED, n_free + u] = 1.0 if moved < mesh.lower[u] else -1.0
            found = True
    return found


@inline
def _corrected(system: System, odds: float, exact: bool, value: float, promised: float, work: _Work) -> float:
    """r at the trial, after second-order corrections: back to the valley's floor, by the states alone."""
    trial = work.vectors[_TRIAL]
    correction = work.vectors[_CORRECTION]
    n_free = system.equations.n_free
    band, border = work.normal.band, work.normal.border
    reached = _try(system, trial, odds, exact, work)
    for _ in range(_CORRECTIONS):
        if not _CORRECT_BELOW * promised > value - reached > -math.inf:
            break
        gradient(system, work.there, work.here.values, work.factors, odds, False, correction)
        for u in range(n_free, len(trial)):
            correction[u] = 0.0 if work.vectors[_HELD, u] else -correction[u]
        reduce_bordered(band, border, system.reach, correction[n_free:], correction[:0])
        finish_bordered(band, border, system.reach, correction[n_free:], correction[:0])
        for u in range(len(trial)):
            correction[u] = trial[u] + correction[u] if u >= n_free else trial[u]
        corrected = _try(system, correction, odds, exact, work)
        if not corrected < reached:
            break
        reached = corrected
        _copy(correction, trial)
    return reached


@inline
def _try(system: System, trial: Floats, odds: float, exact: bool, work: _Work) -> float:
    """r at a trial, once that is within its limits. Unless `exact`, the equations keep their weights."""
    project(system.limits, work.scale, trial[: system.equations.n_free], work.limits)
    confine(system, trial)
    measure(system, trial, work.there, 0)
    parts = work.there.parts
    value = combined(parts, odds)
    if exact or not value < math.inf:
        return value
    value = (parts[RY] + parts[RY_HAT] / (1.0 + odds)) / (1.0 + odds)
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
    mesh = system.mesh
    normal = work.normal
    kept = work.kept
    vectors = work.vectors
    scale = work.scale
    nx = system.equations.n_states
    n_free = system.equations.n_free
    band = normal.band
    corner = normal.corner
    g, step = vectors[_GRADIENT], vectors[_STEP]
    for source, target in ((kept.band, band), (kept.border, normal.border), (kept.corner, corner)):
        for u in range(len(source)):
            for c in range(0, source.shape[1], NARROW):
                store(target, (u, c), load(source, (u, c), NARROW))
    price = max(1.0 / (1.0 + odds), _PRICE_PER_R * combined(work.here.parts, odds))
    for i in range(nx):
        ridge = damping * price / (nx * max(work.here.sums[LEVEL, i], TINY_SUM))
        open_ridge = _OPEN_RIDGE * ridge + odds / (1.0 + odds) * bending(system, work.here, i)
        for k in range(len(mesh.experiment)):
            u = k * nx + i
            x, slope = v[n_free + u], g[n_free + u]
            pressed = (x <= mesh.lower[u] and slope > 0.0) or (x >= mesh.upper[u] and slope < 0.0)
            held = mesh.given[u] >= 0 or pressed or vectors[_BLOCKED, n_free + u] != 0.0
            vectors[_HELD, n_free + u] = held
            step[n_free + u] = 0.0 if held else -slope
            band[u, 0] *= 1.0 + _ROUNDING + (_MARQUARDT_SHARE * damping if damping > 1.0 else 0.0)
            if held:
                _cut_loose(normal, u, system.reach)
            else:
                band[u, 0] += ridge if mesh.quadrature.weights[i, 0, k] != 0.0 else open_ridge
    if not factor_bordered(band, normal.border, corner, system.reach):
        return False
    for a in range(n_free):
        step[a] = -g[a]
        scale[a] = math.sqrt(max(corner[a, a], _CANCELLATION * kept.corner[a, a], TINY_SUM))
    reduce_bordered(band, normal.border, system.reach, step[n_free:], step[:n_free])
    for a in range(n_free):
        step[a] /= scale[a]
        for b in range(a):
            corner[a, b] /= scale[a] * scale[b]
        corner[a, a] = 1.0 + damping
    factor_modified(corner, n_free, _ROUNDING)
    solve_factored(corner, n_free, step)
    constrain_step(system.limits, scale, v[:n_free], corner, step, work.limits)
    for a in range(n_free):
        step[a] /= scale[a]
    finish_bordered(band, normal.border, system.reach, step[n_free:], step[:n_free])
    return True


@inline
def _cut_loose(normal: Normal, u: int, reach: int) -> None:
    """Hold a state still. Its row and column are cleared, or they would underflow when divided by its pivot."""
    normal.band[u, 0] += _IMMOVABLE
    for j in range(1, reach + 1):
        normal.band[u, j] = 0.0
        if u >= j:
            normal.band[u - j, j] = 0.0
    for c in range(normal.border.shape[1]):
        normal.border[u, c] = 0.0
