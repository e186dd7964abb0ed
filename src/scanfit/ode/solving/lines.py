"""A PDE integrated by the method of lines, and solutions on a grid as `Curves`."""

from collections.abc import Callable

import numpy as np

from scanfit.ode.homotopy.arrays import Mesh
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import observed_on, section_of
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.lsoda import lsoda
from scanfit.runtime.arrays import Floats

_TOLERANCE = 1e-8  # well below the error of the differences in space
_UNKNOWN_SIZE = 1e-3  # of states that all start at zero; too small a guess costs only time


def curves_on(grid: Grid, mesh: Mesh, free: Floats, states: Floats) -> Curves:
    """In the order of experiment, time and position."""
    order = np.concatenate([nodes.ravel() for nodes in grid.nodes])
    observed = observed_on(grid.model, mesh, free, states).T
    positions = mesh.coordinates[1, order] if grid.model.problem.space else None
    return Curves(
        experiment=mesh.experiment[order],
        times=mesh.times[order],
        states=states[order],
        observed=observed[order],
        positions=positions,
    )


def integrate_lines(grid: Grid, mesh: Mesh, free: Floats, guide: Floats) -> Floats:
    """The states at every node, with shape (nodes, states); NaN from where the integration failed.

    Only the grid's positions matter to the result, since LSODA chooses its own steps. `guide` supplies
    the initial and boundary values that the problem leaves free.
    """
    states = np.empty_like(guide)
    for e, nodes in enumerate(grid.nodes):
        states[nodes] = _experiment(grid, e, mesh.coordinates[:, nodes[0]], free, guide[nodes])
    return states


def _experiment(grid: Grid, e: int, coordinates: Floats, free: Floats, guide: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    model = grid.model
    time, space = grid.axes[e]
    nx = len(grid.model.states)
    section = section_of(model, space, grid.accuracy)
    slots = model.slot_values(free, e)
    derived = model.equations.derived
    inputs = np.vstack([guide[0].T, np.zeros((len(derived), len(space))), coordinates])
    x, clock = inputs[:nx], inputs[nx + len(derived)]
    fixed = np.nonzero(section.given >= 0)
    open_ = np.nonzero(~section.solved & (section.given < 0))
    edge: Callable[[float], Floats] = CubicSpline(time.points, guide[:, open_[1], open_[0]])
    begun = model.start_of[e] >= 0
    x[begun] = model.start(inputs, slots)[model.start_of[e, begun]]
    order = np.argsort(grid.nodes[e][0])  # of a ring, the one that keeps the Jacobian banded

    def fill(y: Floats, t: float) -> Floats:
        x[:, order], clock[:] = y.reshape(-1, nx).T, t
        if len(open_[0]):
            x[open_] = edge(t)
        if len(fixed[0]):
            x[fixed] = model.start(inputs, slots)[section.given[fixed], fixed[1]]
        return x

    def slope(y: Floats, t: float) -> Floats:
        fill(y, t)
        for d, (near, weights) in enumerate(section.derivatives):
            np.einsum("bk,bk->k", weights, x[derived[d], near], out=inputs[nx + d])
        return np.where(section.solved, model.slope(inputs, slots), 0.0).T[order].ravel()

    width = max([len(near) for near, _ in section.derivatives], default=1)
    sizes = np.tile(np.maximum(np.abs(guide).max(axis=(0, 1)), np.abs(x).max(axis=1)), len(space))
    if not sizes.any():
        sizes += _UNKNOWN_SIZE
    band = min(nx * (2 * width if space.periodic else width), x.size) - 1
    found = lsoda(slope, x.T[order].ravel(), time.points, sizes, _TOLERANCE, band)[0]
    return np.array([fill(y, t).T.copy() for y, t in zip(found, time.points, strict=True)])
