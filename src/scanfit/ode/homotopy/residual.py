"""The homotopy of Carlquist (2019, eqs. 2.6, 2.13, 2.16 and 2.17; A.7 and A.14), and its gradient.

    r = (1 - lambda) ry + (1 - lambda)^2 ry_hat + lambda r_dx
    r_dx = (1/nx) sum_i s_i E_i / N_i,   s_i = 1 + 100 (4 R_i / C_i)^2, averaged over the axes

E sums a state's squared equation residuals, N its squared difference quotients, R its squared second
differences and C its squared central ones. A constant state has N = C = 0, so both are kept from
falling below those of a state that changes by a thousandth of its size.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.homotopy.arrays import Stencils, System, Values, new_values, start_experiment, through_start
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf, routine

N_PARTS = 3
RY, RY_HAT, R_DX = range(N_PARTS)
# Rows of `sums`. FACTOR is s / (nx N). A floor is the multiple of LEVEL that stands in for a sum, or 0.
# The last three rows come again for a second axis.
ERROR, LEVEL, FACTOR, SMOOTH, SPEED, SPEED_FLOOR, ROUGH, CENTRAL, CENTRAL_FLOOR = range(9)
_PER_AXIS = 3
_N_SUMS = CENTRAL_FLOOR + 1 + _PER_AXIS
_LEAST_CHANGE = 1e-3  # of a state's size: see above
_BETA = 100.0  # the weight of the smoothing penalty in s
TINY_SUM = 1e-200  # stands in for a sum of squares that is zero, and can still be divided by


class Residuals(NamedTuple):
    values: Values
    wanted: Floats  # the targets' values
    shifts: Floats  # (states, nodes): added to the equations' residuals, by the method of multipliers
    misses: Floats  # of the targets
    quotients: Floats
    defects: Floats  # (states, nodes): the residuals of the equations
    sums: Floats
    parts: Floats
    pulls: Floats  # the derivatives of r by each state and derivative at each node; and one spare row


@routine
def new_residuals(system: System) -> Residuals:
    nx, n = system.equations.n_states, len(system.mesh.experiment)
    wanted = np.zeros(len(system.targets.values))
    for row in range(len(wanted)):
        wanted[row] = system.targets.values[row]
    return Residuals(
        values=new_values(system),
        wanted=wanted,
        shifts=np.zeros((nx, n)),
        misses=np.zeros(len(wanted)),
        quotients=np.zeros((nx, n)),
        defects=np.zeros((nx, n)),
        sums=np.zeros((_N_SUMS, nx)),
        parts=np.zeros(N_PARTS),
        pulls=np.zeros((nx + len(system.equations.derived) + 1, n)),
    )


@inline
def combined(parts: Floats, odds: float) -> float:
    """r, for lambda = odds / (1 + odds)."""
    rest = 1.0 / (1.0 + odds)
    return rest * (parts[RY] + rest * parts[RY_HAT] + odds * parts[R_DX])


@inline
def target_weight(system: System, row: int, odds: float) -> float:
    rest = 1.0 / (1.0 + odds)
    return float(system.targets.weights[row] * (rest if row < system.targets.n_measured else rest * rest))


@inline
def _clear(values: Floats) -> None:
    for k in range(len(values)):
        values[k] = 0.0


@inline
def _gather(stencils: Stencils, s: int, values: Floats, scale: float, out: Floats) -> None:
    """Add a multiple of one of the sums. A value without weight may well be NaN."""
    for b in range(stencils.nodes.shape[1]):
        nodes, weights = stencils.nodes[s, b], stencils.weights[s, b]
        for k in range(len(out)):
            term = scale * weights[k] * values[nodes[k]]
            out[k] += term if weights[k] != 0.0 else 0.0


@inline
def _scatter(stencils: Stencils, s: int, values: Floats, scale: float, out: Floats) -> None:
    """The transpose of `_gather`."""
    for b in range(stencils.nodes.shape[1]):
        nodes, weights = stencils.nodes[s, b], stencils.weights[s, b]
        for k in range(len(out)):
            out[nodes[k]] += scale * weights[k] * values[k]


@leaf
def measure(system: System, v: Floats, work: Residuals, order: int) -> None:
    """Evaluate an individual, and set its given states. `parts` is infinite if anything is not finite."""
    equations = system.equations
    mesh = system.mesh
    targets = system.targets
    values = work.values
    nx = equations.n_states
    states = v[equations.n_free :]
    x = values.inputs
    for i in range(nx):
        for k in range(len(mesh.experiment)):
            x[i, k] = states[np.uint64(k * nx + i)]
    for e in range(len(mesh.first) - 1):
        start_experiment(system, values, v, e, order)
        for k in range(mesh.first[e], mesh.given_until[e]):
            for i in range(nx):
                states[k * nx + i] = x[i, k]
    for d in range(len(equations.derived)):
        _clear(x[nx + d])
        _gather(mesh.derivatives, d, x[equations.derived[d]], 1.0, x[nx + d])
    for e in range(len(mesh.first) - 1):
        first, stop = mesh.first[e], mesh.first[e + 1]
        evaluate(equations.slope, x, first, stop, values.slots[e], values.slope, values.d_slope, order)
        evaluate(equations.observe, x, first, stop, values.slots[e], values.observed, values.d_observed, order)
    for row in range(len(work.misses)):
        work.misses[row] = -work.wanted[row]
    for b in range(targets.at.nodes.shape[1]):
        nodes, shares = targets.at.nodes[0, b], targets.at.weights[0, b]
        for row in range(len(work.misses)):
            work.misses[row] += shares[row] * values.observed[np.uint64(targets.observable[row]), nodes[row]]
    measured = between = equation = 0.0
    for row in range(targets.n_measured):
        measured += targets.weights[row] * work.misses[row] ** 2
    for row in range(np.uint64(targets.n_measured), np.uint64(len(work.misses))):
        between += targets.weights[row] * work.misses[row] ** 2
    for i in range(nx):
        _measure_state(system, work, i)
        equation += work.sums[FACTOR, i] * work.sums[ERROR, i]
    finite = measured + between + equation < math.inf
    work.parts[RY] = measured if finite else math.inf
    work.parts[RY_HAT] = between if finite else math.inf
    work.parts[R_DX] = equation if finite else math.inf


@inline
def _measure_state(system: System, work: Residuals, i: int) -> None:
    mesh = system.mesh
    sums = work.sums
    x = work.values.inputs[i]
    quotients = work.quotients[i]
    defects = work.defects[i]
    _clear(quotients)
    _gather(mesh.quotients, i, x, 1.0, quotients)
    for k in range(len(x)):
        defects[k] = quotients[k] + work.shifts[i, k]
    _gather(mesh.quadrature, i, work.values.slope[i], -1.0, defects)
    error = speed = level = 0.0
    for k in range(len(x)):
        error = error + defects[k] ** 2
        speed = speed + quotients[k] ** 2
        level = level + x[k] ** 2
    least, smooth = (_LEAST_CHANGE / mesh.sizes[0]) ** 2, 1.0
    sums[ERROR, i], sums[LEVEL, i] = error, level
    sums[SPEED, i] = max(speed, least * level, TINY_SUM)
    sums[SPEED_FLOOR, i] = least if speed < least * level else 0.0
    for axis in range(len(mesh.sides)):
        rough = central = 0.0
        for k in range(len(x)):
            before = x[mesh.sides[axis, 0, k]]
            after = x[mesh.sides[axis, 1, k]]
            rough = rough + (before - 2 * x[k] + after) ** 2
            central = central + (after - before) ** 2
        least = (2 * _LEAST_CHANGE / mesh.sizes[1 + axis]) ** 2
        sums[CENTRAL_FLOOR + _PER_AXIS * axis, i] = least if central < least * level else 0.0
        central = max(central, least * level, TINY_SUM)
        sums[ROUGH + _PER_AXIS * axis, i] = rough
        sums[CENTRAL + _PER_AXIS * axis, i] = central
        smooth += _BETA * (4 * rough / central) ** 2 / len(mesh.sides)
    sums[SMOOTH, i] = smooth
    sums[FACTOR, i] = smooth / (system.equations.n_states * sums[SPEED, i])


@leaf
def gradient(
    system: System, at: Residuals, slopes: Values, factors: Floats, odds: float, exact: bool, g: Floats
) -> None:
    """Half the gradient of r, from the residuals in `at` and the derivatives in `slopes`.

    Unless it is `exact`, the equations are weighted by the constant `factors`.
    """
    equations = system.equations
    mesh = system.mesh
    targets = system.targets
    pulls = at.pulls
    nx = equations.n_states
    n_free = equations.n_free
    n_inputs = len(slopes.inputs)
    by_slope = pulls[-1]
    _clear(g[:n_free])
    for row in range(len(pulls)):
        _clear(pulls[row])
    for i in range(nx):
        weight = odds / (1.0 + odds) * factors[i]
        _scatter(mesh.quotients, i, at.defects[i], weight, pulls[i])
        if exact:
            _through_normalisers(system, at, i, weight * at.sums[ERROR, i])
        _clear(by_slope)
        _scatter(mesh.quadrature, i, at.defects[i], -weight, by_slope)
        for entry in range(equations.slope.first[i], equations.slope.first[i + 1]):
            variable = equations.slope.variables[entry]
            table = slopes.d_slope[entry]
            if variable < n_inputs:
                for k in range(len(by_slope)):
                    pulls[variable, k] += by_slope[k] * table[k] if by_slope[k] != 0.0 else 0.0
                continue
            for e in range(len(mesh.first) - 1):
                place, summed = equations.slots[e, variable - n_inputs], 0.0
                for k in range(np.uint64(mesh.first[e]), np.uint64(mesh.first[e + 1])):
                    summed += by_slope[k] * table[k] if by_slope[k] != 0.0 else 0.0
                if place < n_free:
                    g[place] += summed
    for b in range(targets.at.nodes.shape[1]):
        for row in range(len(at.misses)):
            j, k = targets.observable[row], targets.at.nodes[0, b, row]
            pull = target_weight(system, row, odds) * at.misses[row] * targets.at.weights[0, b, row]
            for entry in range(np.uint64(equations.observe.first[j]), np.uint64(equations.observe.first[j + 1])):
                variable = equations.observe.variables[entry]
                if variable < n_inputs:
                    pulls[np.uint64(variable), k] += pull * slopes.d_observed[entry, k]
                elif equations.slots[mesh.experiment[k], variable - n_inputs] < n_free:
                    g[equations.slots[mesh.experiment[k], variable - n_inputs]] += pull * slopes.d_observed[entry, k]
    for d in range(len(equations.derived)):
        _scatter(mesh.derivatives, d, pulls[nx + d], 1.0, pulls[equations.derived[d]])
    for i in range(nx):
        for k in range(len(by_slope)):
            g[np.uint64(n_free + k * nx + i)] = pulls[i, k]
    for e in range(len(mesh.first) - 1):
        for u in range(mesh.first[e] * nx, mesh.given_until[e] * nx):
            if mesh.given[u] >= 0:
                through_start(system, slopes, u, g[n_free + u], g)
                g[n_free + u] = 0.0


@inline
def _through_normalisers(system: System, at: Residuals, i: int, share: float) -> None:
    """What N and s add to the gradient. `share` is the state's part of r; the rest follows from its logarithm."""
    mesh = system.mesh
    sums = at.sums
    x = at.values.inputs[i]
    pulls = at.pulls[i]
    by_speed = -share / sums[SPEED, i]
    by_level = by_speed * sums[SPEED_FLOOR, i]
    if sums[SPEED_FLOOR, i] == 0.0:
        _scatter(mesh.quotients, i, at.quotients[i], by_speed, pulls)
    for axis in range(len(mesh.sides)):
        rough = sums[ROUGH + _PER_AXIS * axis, i]
        central = sums[CENTRAL + _PER_AXIS * axis, i]
        if rough > 0.0:
            # Half the derivative of (4 R / C)^2 by R, times that of R by a second difference, is 32 R / C^2.
            by_rough = share / sums[SMOOTH, i] * 32 * _BETA / len(mesh.sides) * rough / central**2
            by_central = -by_rough * rough / central
            floor = sums[CENTRAL_FLOOR + _PER_AXIS * axis, i]
            by_level = by_level + by_central * floor
            by_central = by_central if floor == 0.0 else 0.0
            for k in range(len(x)):
                before, after = mesh.sides[axis, 0, k], mesh.sides[axis, 1, k]
                bend = by_rough * (x[before] - 2 * x[k] + x[after])
                sweep = by_central * (x[after] - x[before])
                pulls[before] += bend - sweep
                pulls[k] -= 2 * bend
                pulls[after] += bend + sweep
    if by_level != 0.0:
        for k in range(len(x)):
            pulls[k] += by_level * x[k]


@inline
def bending(system: System, at: Residuals, i: int) -> float:
    """The most curvature that the smoothing penalty gives r_dx / 2 in one of this state's values."""
    sums, bend = at.sums, 0.0
    for axis in range(len(system.mesh.sides)):
        bend += (
            sums[ROUGH + _PER_AXIS * axis, i]
            / sums[CENTRAL + _PER_AXIS * axis, i]
            / sums[CENTRAL + _PER_AXIS * axis, i]
        )
    share = sums[FACTOR, i] * sums[ERROR, i] / sums[SMOOTH, i]
    # 16 is the largest eigenvalue of a squared second difference, and 32 is as in `_through_normalisers`.
    return float(16 * share * 32 * _BETA / len(system.mesh.sides) * bend)
