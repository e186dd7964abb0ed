"""The homotopy of Carlquist (2019, eqs. 2.6, 2.13, 2.16 and 2.17), with its gradient and Gauss-Newton Hessian.

    r = (1 - lambda) ry + (1 - lambda)^2 ry_hat + lambda r_dx
    r_dx = (1/nx) sum_i s_i E_i / N_i,   s_i = 1 + 100 (4 R_i / C_i)^2

E sums a state's squared equation residuals, N its squared difference quotients, R its squared second
differences and C its squared central ones. A constant state has N = C = 0, so both are kept from
falling below those of a state that changes by a thousandth of its size.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise, evaluate
from scanfit.ode.arrays import System, Values, new_values, start_experiment
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, splat, store

RY, RY_HAT, R_DX = range(3)
ERROR, SPEED, ROUGH, CENTRAL, LEVEL, FACTOR, SMOOTH, SPEED_FLOOR, CENTRAL_FLOOR = range(9)  # rows of `sums`
_LEAST_CHANGE = 1e-3
_BETA = 100.0


class Residuals(NamedTuple):
    values: Values
    defects: Floats  # (states, nodes): the residuals of the equations
    sums: Floats  # (9, states). FACTOR is s / (nx N), and the floors are multiples of LEVEL
    parts: Floats
    pulls: Floats  # (states, nodes): the derivative of r by F


class Normal(NamedTuple):
    """Half the Gauss-Newton Hessian, as `banded` holds it, and room for one row of the Jacobian."""

    band: Floats
    border: Floats
    corner: Floats
    reach: int
    row: Floats
    tail: Floats


@routine
def new_residuals(system: System) -> Residuals:
    shape = len(system.equations.lower), len(system.mesh.times)
    return Residuals(new_values(system), np.zeros(shape), np.zeros((9, shape[0])), np.zeros(3), np.zeros(shape))


@routine
def new_normal(system: System) -> Normal:
    nx, n_free = len(system.equations.lower), system.equations.n_free
    reach = max(system.mesh.quadrature.shape[1], 2) * nx - 1
    n, width, wide = (
        nx * len(system.mesh.times) + reach,
        (reach // NARROW + 2) * NARROW,
        -(-n_free // NARROW) * NARROW,
    )
    return Normal(
        np.zeros((n, width)),
        np.zeros((n, wide)),
        np.zeros((n_free, wide)),
        reach,
        np.zeros((1, 2 * width)),
        np.zeros((1, wide)),
    )


@inline
def combined(parts: Floats, odds: float) -> float:
    """r, for lambda = odds / (1 + odds)."""
    rest = 1.0 / (1.0 + odds)
    return rest * (parts[RY] + rest * parts[RY_HAT] + odds * parts[R_DX])


@leaf
def measure(system: System, v: Floats, work: Residuals, order: int) -> None:
    """Evaluate an individual, and set its initial states. `parts` is infinite if anything is not finite."""
    equations, mesh, targets, values, sums = (
        system.equations,
        system.mesh,
        system.targets,
        work.values,
        work.sums,
    )
    nx, n_free, x = len(equations.lower), equations.n_free, values.inputs
    for k in range(len(mesh.times)):
        for i in range(nx):
            x[i, k] = v[n_free + k * nx + i]
    span = 0.0
    for e in range(len(mesh.first) - 1):
        first, stop = mesh.first[e], mesh.first[e + 1]
        span = max(span, mesh.times[stop - 1] - mesh.times[first])
        start_experiment(equations, values, v, e, first, order)
        for i in range(nx):
            v[n_free + first * nx + i] = x[i, first]
        evaluate(equations.slope, x, first, stop, values.slots[e], values.slope, values.d_slope, order)
        evaluate(equations.observe, x, first, stop, values.slots[e], values.observed, values.d_observed, order)
    measured = between = 0.0
    for row in range(len(targets.node)):
        square = (
            targets.weights[row]
            * (values.observed[targets.observable[row], targets.node[row]] - targets.values[row]) ** 2
        )
        measured, between = (measured + square, between) if row < targets.n_measured else (measured, between + square)
    equation = 0.0
    for i in range(nx):
        error = speed = rough = central = level = 0.0
        for e in range(len(mesh.first) - 1):
            for k in range(np.uint64(mesh.first[e] + 1), np.uint64(mesh.first[e + 1])):
                quotient = (x[i, k] - x[i, k - np.uint64(1)]) * mesh.rate[k]
                defect = quotient
                for b in range(mesh.quadrature.shape[1]):
                    defect -= mesh.quadrature[k, b] * values.slope[i, np.uint64(mesh.base[k] + b)]
                work.defects[i, k] = defect
                error, speed, level = error + defect**2, speed + quotient**2, level + x[i, k] ** 2
            for k in range(np.uint64(mesh.first[e] + 1), np.uint64(mesh.first[e + 1] - 1)):
                before, after = x[i, k - np.uint64(1)], x[i, k + np.uint64(1)]
                rough, central = rough + (before - 2 * x[i, k] + after) ** 2, central + (after - before) ** 2
        least_speed, least_central = (_LEAST_CHANGE / span) ** 2, (2 * _LEAST_CHANGE / len(mesh.times)) ** 2
        sums[SPEED_FLOOR, i] = least_speed if speed < least_speed * level else 0.0
        sums[CENTRAL_FLOOR, i] = least_central if central < least_central * level else 0.0
        speed, central = max(speed, least_speed * level, 1e-200), max(central, least_central * level, 1e-200)
        smooth = 1.0 + _BETA * (4 * rough / central) ** 2
        sums[ERROR, i], sums[SPEED, i], sums[ROUGH, i], sums[CENTRAL, i], sums[LEVEL, i] = (
            error,
            speed,
            rough,
            central,
            level,
        )
        sums[SMOOTH, i], sums[FACTOR, i] = smooth, smooth / (nx * speed)
        equation += sums[FACTOR, i] * error
    finite = measured + between + equation < math.inf
    work.parts[RY], work.parts[RY_HAT], work.parts[R_DX] = (
        measured if finite else math.inf,
        between if finite else math.inf,
        equation if finite else math.inf,
    )


@inline
def _target_weight(system: System, row: int, odds: float) -> float:
    rest = 1.0 / (1.0 + odds)
    return float(system.targets.weights[row] * (rest if row < system.targets.n_measured else rest * rest))


@leaf
def gradient(
    system: System, at: Residuals, slopes: Values, factors: Floats, odds: float, exact: bool, g: Floats
) -> None:
    """Half the gradient of r, from the residuals in `at` and the derivatives in `slopes`.

    Unless it is `exact`, the equations are weighted by the constant `factors`.
    """
    equations, mesh, targets, sums, x, pulls = (
        system.equations,
        system.mesh,
        system.targets,
        at.sums,
        at.values.inputs,
        at.pulls,
    )
    nx, n_free, n, weight = len(equations.lower), equations.n_free, len(mesh.times), odds / (1.0 + odds)
    for u in range(len(g)):
        g[u] = 0.0
    for i in range(nx):
        share = weight * factors[i] * sums[ERROR, i] if exact else 0.0  # of r; the rest follows from its logarithm
        by_speed, steep = (
            -share / sums[SPEED, i],
            share / sums[SMOOTH, i] * 32 * _BETA * sums[ROUGH, i] / sums[CENTRAL, i] ** 2,
        )
        steep = steep if sums[ROUGH, i] > 0.0 and exact else 0.0
        by_central = -steep * sums[ROUGH, i] / sums[CENTRAL, i]
        by_level = by_speed * sums[SPEED_FLOOR, i] + by_central * sums[CENTRAL_FLOOR, i]
        by_speed, by_central = (
            by_speed * (sums[SPEED_FLOOR, i] == 0.0),
            by_central * (sums[CENTRAL_FLOOR, i] == 0.0),
        )
        for k in range(n):
            pulls[i, k] = 0.0
        for k in range(1, n):
            if mesh.rate[k] > 0.0:
                u, pull = n_free + k * nx + i, weight * factors[i] * at.defects[i, k]
                push = (pull + by_speed * (x[i, k] - x[i, k - 1]) * mesh.rate[k]) * mesh.rate[k]
                g[u] += push + by_level * x[i, k]
                g[u - nx] -= push
                for b in range(mesh.quadrature.shape[1]):
                    pulls[i, mesh.base[k] + b] -= pull * mesh.quadrature[k, b]
                if exact and k + 1 < n and mesh.rate[k + 1] > 0.0:
                    bend, sweep = (
                        steep * (x[i, k - 1] - 2 * x[i, k] + x[i, k + 1]),
                        by_central * (x[i, k + 1] - x[i, k - 1]),
                    )
                    g[u - nx] += bend - sweep
                    g[u] -= 2 * bend
                    g[u + nx] += bend + sweep
        for entry in range(equations.slope.first[i], equations.slope.first[i + 1]):
            variable = equations.slope.variables[entry]
            for k in range(n if variable < nx else 0):
                g[np.uint64(n_free + k * nx + variable)] += pulls[i, k] * slopes.d_slope[entry, k]
            for e in range(len(mesh.first) - 1 if variable > nx else 0):
                place, summed = equations.slots[e, variable - nx - 1], 0.0
                for k in range(np.uint64(mesh.first[e]), np.uint64(mesh.first[e + 1])):
                    summed += pulls[i, k] * slopes.d_slope[entry, k] if pulls[i, k] != 0.0 else 0.0
                if place < n_free:
                    g[place] += summed
    for row in range(len(targets.node)):
        j, k = targets.observable[row], targets.node[row]
        pull = _target_weight(system, row, odds) * (at.values.observed[j, k] - targets.values[row])
        for entry in range(equations.observe.first[j], equations.observe.first[j + 1]):
            variable = equations.observe.variables[entry]
            place = (
                n_free + k * nx + variable if variable < nx else equations.slots[mesh.experiment[k], variable - nx - 1]
            )
            if variable < nx or place < n_free:
                g[place] += pull * slopes.d_observed[entry, k]
    for e in range(len(mesh.first) - 1):
        for i in range(nx):
            u = n_free + mesh.first[e] * nx + i
            _through_start(system, slopes, e, i, g[u], g)
            g[u] = 0.0


@inline
def _through_start(system: System, slopes: Values, e: int, i: int, amount: float, out: Floats) -> None:
    """Pass a derivative by an initial state on to the free values that it follows from."""
    equations, row = system.equations, system.equations.start_of[e, i]
    for entry in range(equations.start.first[row], equations.start.first[row + 1]):
        place = equations.slots[e, equations.start.variables[entry] - len(equations.lower) - 1]
        if place < equations.n_free:
            out[place] += amount * slopes.d_start[entry, system.mesh.first[e]]


@leaf
def assemble(system: System, slopes: Values, factors: Floats, odds: float, normal: Normal, diagonal_only: bool) -> None:
    """Half the Gauss-Newton Hessian of r, with the normalisers and the smoothing penalty frozen in `factors`."""
    equations, mesh, targets, nx = system.equations, system.mesh, system.targets, len(system.equations.lower)
    for matrix in (normal.band, normal.border, normal.corner):
        for u in range(len(matrix)):
            for c in range(0, matrix.shape[1], NARROW):
                store(matrix, (u, c), splat(0.0, NARROW))
    n, n_points = len(mesh.times), mesh.quadrature.shape[1]
    for number in range(n * nx + len(targets.node)):  # the Jacobian's rows: the equations, then the targets
        if number < n * nx:
            k, i = number // nx, number % nx
            if mesh.rate[k] == 0.0:
                continue
            left, weight = min(mesh.base[k], k - 1), odds / (1.0 + odds) * factors[i]
            width, function, table = max(n_points, 2) * nx, equations.slope, slopes.d_slope
            normal.row[0, (k - left) * nx + i], normal.row[0, (k - 1 - left) * nx + i] = (
                mesh.rate[k],
                -mesh.rate[k],
            )
            for b in range(n_points):
                _add_slopes(
                    function,
                    table,
                    i,
                    mesh.base[k] + b,
                    left,
                    -mesh.quadrature[k, b],
                    equations.slots,
                    mesh.experiment[k],
                    equations.n_free,
                    nx,
                    normal,
                )
        else:
            row = number - n * nx
            k = left = targets.node[row]
            weight, width = _target_weight(system, row, odds), nx
            _add_slopes(
                equations.observe,
                slopes.d_observed,
                targets.observable[row],
                k,
                k,
                1.0,
                equations.slots,
                mesh.experiment[k],
                equations.n_free,
                nx,
                normal,
            )
        for i in range(nx if mesh.rate[left] == 0.0 else 0):
            if normal.row[0, i] != 0.0:
                _through_start(system, slopes, mesh.experiment[k], i, normal.row[0, i], normal.tail[0])
                normal.row[0, i] = 0.0
        _add_outer(normal, left * nx, width, weight, diagonal_only)


@inline
def _add_slopes(
    function: Pointwise,
    table: Floats,
    output: int,
    k: int,
    left: int,
    scale: float,
    slots: Ints,
    e: int,
    n_free: int,
    nx: int,
    normal: Normal,
) -> None:
    for entry in range(np.uint64(function.first[output]), np.uint64(function.first[output + 1])):
        variable, value = function.variables[entry], scale * table[entry, np.uint64(k)]
        if variable < nx:
            normal.row[0, np.uint64((k - left) * nx + variable)] += value
        elif slots[e, variable - nx - 1] < n_free:
            normal.tail[0, np.uint64(slots[e, variable - nx - 1])] += value


@inline
def _add_outer(normal: Normal, at: int, width: int, weight: float, diagonal_only: bool) -> None:
    """Add the row's outer product, and clear the row."""
    band, border, corner, row, tail = normal.band, normal.border, normal.corner, normal.row, normal.tail
    for a in range(width):
        scaled = weight * row[0, a]
        if scaled != 0.0 and diagonal_only:
            band[at + a, 0] += scaled * row[0, a]
        elif scaled != 0.0:
            for c in range(0, width - a, NARROW):
                store(
                    band,
                    (at + a, c),
                    load(band, (at + a, c), NARROW) + load(row, (0, a + c), NARROW) * scaled,
                )
            for c in range(0, tail.shape[1], NARROW):
                store(
                    border,
                    (at + a, c),
                    load(border, (at + a, c), NARROW) + load(tail, (0, c), NARROW) * scaled,
                )
    for a in range(len(corner)):
        scaled = weight * tail[0, a]
        for c in range(a - a % NARROW if diagonal_only else 0, a + 1 if scaled != 0.0 else 0, NARROW):
            store(corner, (a, c), load(corner, (a, c), NARROW) + load(tail, (0, c), NARROW) * scaled)
    for c in range(0, width, NARROW):
        store(row, (0, c), splat(0.0, NARROW))
    for c in range(0, tail.shape[1], NARROW):
        store(tail, (0, c), splat(0.0, NARROW))
