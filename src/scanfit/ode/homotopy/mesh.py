"""The discrete equations on a grid."""

from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import Compiled
from scanfit.ode.homotopy.arrays import Mesh, Stencils, System
from scanfit.ode.homotopy.grid import SCHEMES, Grid
from scanfit.ode.homotopy.stencils import Axis
from scanfit.ode.homotopy.targets import bend_rows, build_targets, initial_profiles
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL
from scanfit.ode.problem.domain import FREE, NO_FLUX
from scanfit.ode.problem.model import Model
from scanfit.runtime.arrays import Array, Floats, Ints


class Section(NamedTuple):
    """What happens along the axis that has the boundaries.

    `solved` says at which nodes each state has an equation, and `given` which output of `start` it is there, or -1.
    """

    derivatives: list[tuple[Ints, Floats]]
    first_derivatives: list[tuple[Ints, Floats]]  # of each state, in a boundary-value problem
    solved: Array
    given: Ints


def section_of(model: Model, axis: Axis, accuracy: int) -> Section:
    """An equation of order m leaves m values open at the ends, unless their flux is zero or the axis is a ring."""
    problem, n, in_space = model.problem, len(axis), model.problem.kind != BOUNDARY_VALUE
    solved, given = np.ones((len(model.states), n), bool), np.full((len(model.states), n), -1)
    styles = {}
    for i, state in enumerate(model.states):
        order = max(model.orders[i], not in_space)
        left, right = (side[state] for side in problem.boundaries.sides)
        mirrored = left == NO_FLUX and order >= 2 - in_space, right == NO_FLUX and order >= 2 - in_space
        # Central differences of a first-order equation would leave a sawtooth free.
        styles[state] = mirrored, int(order == 1 and not in_space)
        lacking = [(order + 1) // 2, (order + in_space) // 2]
        for side, (end, node, inwards) in enumerate(((left, 0, 1), (right, n - 1, -1))):
            outflow = in_space and order == 1 and end == FREE and model.end_of[1 - side, i] >= 0
            count = 0 if axis.periodic or mirrored[side] or outflow else lacking[side]
            given[i, node] = model.end_of[side, i]
            solved[i, node + inwards * np.arange(max(count, in_space and given[i, node] >= 0))] = False
    return Section(
        [axis.derivative(order, accuracy, *styles[state]) for state, order in problem.derivatives.values()],
        [axis.derivative(1, accuracy, *styles[state]) for state in model.states if problem.kind == BOUNDARY_VALUE],
        solved,
        given,
    )


def _marching(times: Floats, scheme: str) -> tuple[tuple[Ints, Floats], tuple[Ints, Floats]]:
    """The difference quotient and the quadrature of the step that ends at each time."""
    steps, own = SCHEMES[scheme], np.arange(len(times))
    turn, rate = (own - 1) % len(steps), np.append(0.0, 1 / np.diff(times))
    weights = np.array([weights for _, weights in steps])[turn].T
    base = np.maximum(own - np.array([back for back, _ in steps])[turn], 0)
    quotient = np.array([own, np.maximum(own - 1, 0)]), np.array([rate, -rate])
    return quotient, (base + np.arange(len(weights))[:, None], weights)


def _laid_out(sums: list[tuple[Ints, Floats]], nodes: Ints, axis: int, width: int = 0) -> Stencils:
    """Sums along one axis, repeated along the other and padded to one width. Shape (sums, width, times, positions)."""
    width = max([len(near) for near, _ in sums], default=width)
    out = Stencils(np.zeros((len(sums), width, *nodes.shape), np.uint32), np.zeros((len(sums), width, *nodes.shape)))
    for s, (near, weights) in enumerate(sums):
        out.nodes[s] = nodes
        out.nodes[s, : len(near)] = np.moveaxis(nodes[:, near], 0, 1) if axis else nodes[near]
        out.weights[s, : len(near)] = weights[:, None, :] if axis else weights[:, :, None]
    return out


def _experiment_arrays(grid: Grid, data: Data | None, e: int) -> list[Array]:
    """The last two axes of each are the times and the positions."""
    model, (time, space), nodes, kind = grid.model, grid.axes[e], grid.nodes[e], grid.model.problem.kind
    nx, across = len(model.states), int(kind != BOUNDARY_VALUE)
    section = section_of(model, space if across else time, grid.accuracy)
    solved, given = (
        np.broadcast_to(np.expand_dims(each, 2 - across), (nx, *nodes.shape)).copy() for each in section[2:]
    )
    if across:
        quotient, quadrature = _marching(time.points, grid.scheme)
        quotients = [quotient] * nx
        solved[:, 0] = False
    else:
        quotients, quadrature = section.first_derivatives, (np.arange(len(time))[None], np.ones((1, len(time))))
    given[:, 0] = np.where(given[:, 0] >= 0, given[:, 0], model.start_of[e][:, None])
    equations = _laid_out(quotients, nodes, 0), _laid_out([quadrature] * nx, nodes, 0)
    for stencils in equations:
        stencils.weights[...] *= solved[:, None]
    coordinates = [time.points[:, None]]
    sides = [nodes[time.sides()]]
    if kind == PARTIAL:
        coordinates += [space.points, *initial_profiles(model, data, e, space.points)]
        sides.append(np.moveaxis(nodes[:, space.sides()], 0, 1))
    return [
        np.array([np.broadcast_to(row, nodes.shape) for row in coordinates]),
        *equations[0],
        *equations[1],
        *_laid_out(section.derivatives, nodes, across),
        np.array(sides, np.uint32),
        given,
    ]


def build_mesh(grid: Grid, data: Data | None) -> Mesh:
    """The data are needed only for initial profiles that are taken from them."""
    order = np.argsort(np.concatenate([nodes.ravel() for nodes in grid.nodes]))
    coordinates, *sums, sides, given = (
        np.concatenate([part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts], -1).take(
            order, -1
        )
        for parts in zip(*(_experiment_arrays(grid, data, e) for e in range(len(grid.nodes))), strict=True)
    )
    counts = [nodes.size for nodes in grid.nodes]
    first = np.cumsum([0, *counts])
    last_given = np.maximum.reduceat(np.arange(1, first[-1] + 1) * (given >= 0).any(axis=0), first[:-1])
    span = max(np.ptp(time.edges) for time, _ in grid.axes)
    return Mesh(
        coordinates,
        first,
        np.repeat(np.arange(len(counts)), counts),
        Stencils(*sums[:2]),
        Stencils(*sums[2:4]),
        Stencils(*sums[4:]),
        sides,
        np.array([span, *np.max([nodes.shape for nodes in grid.nodes], axis=0)], float),
        given.T.ravel(),
        np.maximum(last_given, first[:-1]),
        np.tile(grid.model.lower, first[-1]),
        np.tile(grid.model.upper, first[-1]),
    )


def unsolved(mesh: Mesh) -> Array:
    """A mask of the states that have no equation, with shape (nodes, states)."""
    return np.asarray(mesh.quadrature.weights[:, 0].T == 0)


def left_open(mesh: Mesh) -> Array:
    """Likewise, of those that are not given either: the free initial and boundary values."""
    return unsolved(mesh) & (mesh.given < 0).reshape(len(mesh.times), -1)


def build_system(grid: Grid, data: Data, interpolate: bool = True, sizes: Floats | None = None) -> System:
    """With the states' `sizes`, a PDE's free profiles are kept from bending more sharply than the data can show."""
    mesh = build_mesh(grid, data)
    bends = bend_rows(grid, data, left_open(mesh), sizes) if sizes is not None and grid.model.problem.space else []
    targets = build_targets(grid, data, interpolate, bends)
    own = np.arange(len(mesh.times))
    near = np.vstack([own, *mesh.derivatives.nodes])
    first, last = near.min(axis=0)[mesh.quadrature.nodes], near.max(axis=0)[mesh.quadrature.nodes]
    spans = np.maximum(last.max(axis=1), mesh.quotients.nodes.max(axis=1)) - np.minimum(
        first.min(axis=1), mesh.quotients.nodes.min(axis=1)
    )
    span = max(spans[~unsolved(mesh).T].max(), np.ptp(targets.at.nodes[0], axis=0).max())
    return System(grid.model.equations, mesh, targets, grid.model.limits, (int(span) + 1) * len(grid.model.states) - 1)


def loosened(system: System, slack: float) -> System:
    """With wider bounds on the states that have equations."""
    mesh, wider = system.mesh, np.where(unsolved(system.mesh).ravel(), 0.0, slack)
    return system._replace(mesh=mesh._replace(lower=mesh.lower - wider, upper=mesh.upper + wider))


def applied(stencils: Stencils, rows: Floats) -> Floats:
    """Each sum, taken of its own row."""
    terms = stencils.weights * rows[np.arange(len(rows))[:, None, None], stencils.nodes]
    return np.asarray(np.where(stencils.weights != 0, terms, 0.0).sum(axis=1))


def inputs_on(model: Model, mesh: Mesh, states: Floats) -> Floats:
    """What the formulas see at each node, for states of shape (nodes, states)."""
    return np.vstack([states.T, applied(mesh.derivatives, states.T[model.equations.derived]), mesh.coordinates])


def slopes_on(model: Model, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    return _evaluated(model.slope, model, mesh, free, states)


def observed_on(model: Model, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    return _evaluated(model.observe, model, mesh, free, states)[: len(model.observables)]


def _evaluated(function: Compiled, model: Model, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    parts = np.split(inputs_on(model, mesh, states), mesh.first[1:-1], axis=1)
    return np.hstack([function(part, model.slot_values(free, e)) for e, part in enumerate(parts)])


def fitted_on(model: Model, system: System, free: Floats, states: Floats) -> Floats:
    """A solution's value at each measurement."""
    targets, observed = system.targets, observed_on(model, system.mesh, free, states)
    own = np.flatnonzero(targets.observable[: targets.n_measured] < len(observed))
    return np.asarray(
        (targets.at.weights[0][:, own] * observed[targets.observable[own], targets.at.nodes[0][:, own]]).sum(axis=0)
    )
