"""Bounds and linear inequalities: Dykstra's projection, and Newton steps that respect them."""

from typing import NamedTuple

import numpy as np

from scanfit.optimize.cholesky import factor_modified, solve_factored
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine

_ROUNDING = 1e-14  # a relative change that some tens of operations may make
_VIOLATED = 10 * _ROUNDING
_DEPENDENT = 1e-15  # a relative pivot at which an active limit only repeats the others


class Limits(NamedTuple):
    """lower <= x <= upper, and normals @ x <= offsets."""

    lower: Floats
    upper: Floats
    normals: Floats
    offsets: Floats


class LimitWork(NamedTuple):
    active: Ints
    responses: Floats  # the inverse Hessian times each active normal
    gram: Floats
    vectors: Floats
    duals: Floats


def box(lower: Floats, upper: Floats) -> Limits:
    return Limits(np.array(lower, float), np.array(upper, float), np.empty((0, len(lower))), np.empty(0))


@routine
def new_limit_work(limits: Limits) -> LimitWork:
    n = len(limits.lower)
    return LimitWork(
        np.empty(n + 1, np.int64),
        np.empty((n + 1, n)),
        np.empty((n + 1, n + 1)),
        np.empty((4, n + 1)),
        np.empty(len(limits.offsets)),
    )


@leaf
def project(limits: Limits, scale: Floats, x: Floats, work: LimitWork) -> None:
    """Move x to the nearest allowed point in the norm |scale * x|, by the method of Dykstra (1983)."""
    n, memory, duals = len(x), work.vectors[0], work.duals
    for i in range(n):
        memory[i] = 0.0
    for c in range(len(duals)):
        duals[c] = 0.0
    for _ in range(2000 if len(duals) else 1):
        moved = False
        for c in range(len(duals)):
            excess, size, length = -limits.offsets[c], abs(limits.offsets[c]), 0.0
            for i in range(n):
                excess += limits.normals[c, i] * x[i]
                size += abs(limits.normals[c, i] * x[i])
                length += (limits.normals[c, i] / scale[i]) ** 2
            change = max(excess / length, -duals[c])
            duals[c] += change
            moved |= abs(change) * length > _ROUNDING * size
            for i in range(n):
                x[i] -= change * limits.normals[c, i] / scale[i] ** 2
        for i in range(n):
            free, before = x[i] + memory[i], x[i]
            x[i] = min(max(free, limits.lower[i]), limits.upper[i]) if free == free else free
            memory[i] = free - x[i]
            moved |= abs(x[i] - before) > _ROUNDING * abs(before)
        if not moved:
            break


@inline
def _normal(limits: Limits, scale: Floats, c: int, i: int) -> float:
    """Constraints are numbered: lower bounds, upper bounds, inequalities. This is in scaled variables."""
    n = len(scale)
    if c < 2 * n:
        return 0.0 if c % n != i else -1.0 if c < n else 1.0
    return limits.normals[c - 2 * n, i] / scale[i]


@inline
def _excess(limits: Limits, scale: Floats, x: Floats, step: Floats, c: int) -> tuple[float, float]:
    """By how much x + step/scale breaks a constraint, and the size of the terms that say so."""
    n = len(x)
    if c < 2 * n:
        i = c % n
        excess = (
            (limits.lower[i] - x[i]) * scale[i] - step[i] if c < n else (x[i] - limits.upper[i]) * scale[i] + step[i]
        )
        return excess, abs(step[i])
    excess, size = -limits.offsets[c - 2 * n], 0.0
    for i in range(n):
        excess += limits.normals[c - 2 * n, i] * (x[i] + step[i] / scale[i])
        size += abs(limits.normals[c - 2 * n, i]) * (abs(x[i]) + abs(step[i]) / scale[i])
    return excess, size


@leaf
def constrain_step(limits: Limits, scale: Floats, x: Floats, factors: Floats, step: Floats, work: LimitWork) -> int:
    """Turn the minimiser of a quadratic model into its minimiser within the limits. Returns how many bind.

    `step` is in the variables scale * x, and `factors` are those of the model's Hessian in them. The
    multipliers are found by the active-set method of Lawson and Hanson (1974) on the dual problem.
    """
    n, active, responses = len(x), work.active, work.responses
    free, duals, wanted = work.vectors[1], work.vectors[2], work.vectors[3]
    count = 0
    for i in range(n):
        free[i] = step[i]
    for _ in range(4 * n + 8):
        worst, most = -1, _VIOLATED
        for c in range(2 * n + len(limits.offsets)):
            excess, size = _excess(limits, scale, x, step, c)
            if excess > most * size:
                known = False
                for k in range(count):
                    known |= active[k] == c
                if not known:
                    worst, most = c, excess / max(size, 1e-300)
        if worst < 0 or count > n:
            break
        active[count], duals[count] = worst, 0.0
        for i in range(n):
            responses[count, i] = _normal(limits, scale, worst, i)
        solve_factored(factors, n, responses[count])
        count += 1
        while count > 0:
            for k in range(count):
                wanted[k] = _excess(limits, scale, x, free, active[k])[0]
                for other in range(k + 1):
                    work.gram[k, other] = 0.0
                    for i in range(n):
                        work.gram[k, other] += _normal(limits, scale, active[k], i) * responses[other, i]
            factor_modified(work.gram, count, _DEPENDENT)
            solve_factored(work.gram, count, wanted)
            share, leaving = 1.0, -1
            for k in range(count):
                if wanted[k] < 0.0 and duals[k] / (duals[k] - wanted[k]) < share:
                    share, leaving = duals[k] / (duals[k] - wanted[k]), k
            for k in range(count):
                duals[k] += share * (wanted[k] - duals[k])
            if leaving < 0:
                break
            count -= 1
            active[leaving], duals[leaving] = active[count], duals[count]
            for i in range(n):
                responses[leaving, i] = responses[count, i]
        for i in range(n):
            step[i] = free[i]
            for k in range(count):
                step[i] -= duals[k] * responses[k, i]
    for k in range(count):  # just past a bound, so that clipping lands on it exactly
        if active[k] < 2 * n:
            i = active[k] % n
            step[i] = ((limits.lower[i] if active[k] < n else limits.upper[i]) - x[i]) * scale[i] * (1.0 + _ROUNDING)
    return count
