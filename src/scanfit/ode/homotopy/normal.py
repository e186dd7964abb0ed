"""The Gauss-Newton Hessian of the homotopy: banded in the states, with a border for the free values."""

from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise
from scanfit.ode.homotopy.arrays import System, Values, through_start
from scanfit.ode.homotopy.residual import target_weight
from scanfit.optimize.banded import new_bordered
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, splat, store


class Normal(NamedTuple):
    """Half the Hessian, as `banded` holds it, and room for one row of the Jacobian."""

    band: Floats
    border: Floats
    corner: Floats
    row: Floats  # by the states; zero but for the entries in `filled`
    filled: Ints
    listed: Ints  # 1 for each state that is in `filled`
    tail: Floats  # by the free values


@routine
def new_normal(system: System, diagonal_only: bool) -> Normal:
    n, n_free = len(system.mesh.given), system.equations.n_free
    band, border, corner = new_bordered(n, 0 if diagonal_only else system.reach, n_free)
    return Normal(
        band=band,
        border=np.zeros((0, border.shape[1])) if diagonal_only else border,
        corner=corner,
        row=np.zeros(n),
        filled=np.zeros(system.reach + 2, np.int64),
        listed=np.zeros(n, np.int64),
        tail=np.zeros((1, corner.shape[1])),
    )


@leaf
def assemble(system: System, slopes: Values, factors: Floats, odds: float, normal: Normal) -> None:
    """Fill `normal`, with the normalisers and the smoothing penalty frozen in `factors`."""
    mesh, nx = system.mesh, system.equations.n_states
    for matrix in (normal.band, normal.border, normal.corner):
        for u in range(len(matrix)):
            for c in range(0, matrix.shape[1], NARROW):
                store(matrix, (u, c), splat(0.0, NARROW))
    for k in range(len(mesh.experiment)):
        for i in range(nx):
            if mesh.quadrature.weights[i, 0, k] != 0.0:
                count = 0
                for b in range(mesh.quotients.nodes.shape[1]):
                    count = _put(normal, count, mesh.quotients.nodes[i, b, k] * nx + i, mesh.quotients.weights[i, b, k])
                for b in range(mesh.quadrature.nodes.shape[1]):
                    at = mesh.quadrature.nodes[i, b, k]
                    scale = -mesh.quadrature.weights[i, b, k]
                    count = _put_slopes(
                        system, slopes, system.equations.slope, slopes.d_slope, i, at, scale, normal, count
                    )
                _add_outer(normal, _pass_given(system, slopes, normal, count), odds / (1.0 + odds) * factors[i])
    for row in range(len(system.targets.values)):
        _add_outer(normal, target_row(system, slopes, row, normal), target_weight(system, row, odds))


@inline
def target_row(system: System, slopes: Values, row: int, normal: Normal) -> int:
    """Put a target's row of the Jacobian in `normal`. Returns how many entries are filled."""
    targets, count = system.targets, 0
    for b in range(targets.at.nodes.shape[1]):
        j = targets.observable[row]
        k = targets.at.nodes[0, b, row]
        share = targets.at.weights[0, b, row]
        if share != 0.0:
            count = _put_slopes(system, slopes, system.equations.observe, slopes.d_observed, j, k, share, normal, count)
    return _pass_given(system, slopes, normal, count)


@inline
def clear_row(normal: Normal, count: int) -> None:
    for a in range(count):
        normal.row[np.uint64(normal.filled[a])] = 0.0
        normal.listed[np.uint64(normal.filled[a])] = 0
    for c in range(0, normal.tail.shape[1], NARROW):
        store(normal.tail, (0, c), splat(0.0, NARROW))


@inline
def _put(normal: Normal, count: int, u: int, value: float) -> int:
    new = 1 - normal.listed[np.uint64(u)]
    normal.filled[np.uint64(count)], normal.listed[np.uint64(u)] = u, 1
    normal.row[np.uint64(u)] += value
    return int(count + new)


@inline
def _put_slopes(
    system: System,
    slopes: Values,
    function: Pointwise,
    table: Floats,
    output: int,
    k: int,
    scale: float,
    normal: Normal,
    count: int,
) -> int:
    """Add a multiple of the derivatives of one output at node k."""
    equations, stencils = system.equations, system.mesh.derivatives
    nx, n_inputs = equations.n_states, len(slopes.inputs)
    for entry in range(np.uint64(function.first[output]), np.uint64(function.first[output + 1])):
        variable = function.variables[entry]
        value = scale * table[entry, k]
        if variable < nx:
            count = _put(normal, count, k * nx + variable, value)
        elif variable < n_inputs:
            d = np.uint64(variable - nx)
            for b in range(stencils.nodes.shape[1]):
                u = stencils.nodes[d, b, k] * nx + equations.derived[d]
                count = _put(normal, count, u, value * stencils.weights[d, b, k])
        else:
            place = equations.slots[np.uint64(system.mesh.experiment[k]), np.uint64(variable - n_inputs)]
            if place < equations.n_free:
                normal.tail[0, np.uint64(place)] += value
    return count


@inline
def _pass_given(system: System, slopes: Values, normal: Normal, count: int) -> int:
    for a in range(count):
        u = normal.filled[a]
        if system.mesh.given[np.uint64(u)] >= 0:
            through_start(system, slopes, u, normal.row[u], normal.tail[0])
            normal.row[u] = 0.0
    return count


@inline
def _add_outer(normal: Normal, count: int, weight: float) -> None:
    """Add the row's outer product, and clear the row. Without a border, only the diagonal is wanted."""
    band = normal.band
    border = normal.border
    corner = normal.corner
    row = normal.row
    tail = normal.tail
    whole = len(border) > 0
    for a in range(count):
        u = normal.filled[a]
        scaled = weight * row[np.uint64(u)]
        for b in range(np.uint64(0 if whole else a), np.uint64(a + 1)):
            w = normal.filled[b]
            band[np.uint64(min(u, w)), np.uint64(abs(u - w))] += scaled * row[np.uint64(w)]
        if whole:
            for c in range(0, tail.shape[1], NARROW):
                store(border, (u, c), load(border, (u, c), NARROW) + load(tail, (0, c), NARROW) * scaled)
    for a in range(len(corner)):
        scaled = weight * tail[0, a]
        if scaled != 0.0:
            for c in range(0 if whole else a - a % NARROW, a + 1, NARROW):
                store(corner, (a, c), load(corner, (a, c), NARROW) + load(tail, (0, c), NARROW) * scaled)
    clear_row(normal, count)
