"""The discrete equations on a grid."""

from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import Compiled
from scanfit.ode.homotopy.arrays import Mesh, Stencils, System, Targets
from scanfit.ode.homotopy.grid import SCHEMES, Grid
from scanfit.ode.homotopy.stencils import Axis
from scanfit.ode.homotopy.targets import bend_rows, build_targets, initial_profiles
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL
from scanfit.ode.problem.domain import FREE, NO_FLUX
from scanfit.ode.problem.model import CompiledModel
from scanfit.runtime.arrays import Array, Floats, Ints


class Section(NamedTuple):
    """What happens along the axis that has the boundaries.

    `solved` says at which nodes each state has an equation, and `given` which output of `start` it is there, or -1.
    """

    derivatives: list[tuple[Ints, Floats]]
    first_derivatives: list[tuple[Ints, Floats]]  # of each state, in a boundary-value problem
    solved: Array
    given: Ints


def section_of(model: CompiledModel, axis: Axis, accuracy: int) -> Section:
    """An equation of order m leaves m values open at the ends, unless their flux is zero or the axis is a ring."""
    problem = model.problem
    n = len(axis)
    in_space = model.problem.kind != BOUNDARY_VALUE
    solved = np.ones((len(model.states), n), bool)
    given = np.full((len(model.states), n), -1)
    styles = {}
    for i, state in enumerate(model.states):
        order = model.orders[i] if in_space else max(model.orders[i], 1)
        left, right = (side[state] for side in problem.boundaries.sides)
        has_flux = order >= (1 if in_space else 2)
        mirrored = left == NO_FLUX and has_flux, right == NO_FLUX and has_flux
        # Central differences of a first-order equation would leave a sawtooth free.
        lag = 1 if order == 1 and not in_space else 0
        styles[state] = mirrored, lag
        # An odd order lacks one more at the left; or in space at both, since either may be the inflow.
        lacking = (order + 1) // 2, (order + 1) // 2 if in_space else order // 2
        for side, (end, node, inwards) in enumerate(((left, 0, 1), (right, n - 1, -1))):
            outflow = in_space and order == 1 and end == FREE and model.end_of[1 - side, i] >= 0
            count = 0 if axis.periodic or mirrored[side] or outflow else lacking[side]
            given[i, node] = model.end_of[side, i]
            if in_space and given[i, node] >= 0:
                count = max(count, 1)
            solved[i, node + inwards * np.arange(count)] = False
    return Section(
        derivatives=[axis.derivative(order, accuracy, *styles[state]) for state, order in problem.derivatives.values()],
        first_derivatives=[
            axis.derivative(1, accuracy, *styles[state]) for state in model.states if problem.kind == BOUNDARY_VALUE
        ],
        solved=solved,
        given=given,
    )


def _marching(times: Floats, scheme: str) -> tuple[tuple[Ints, Floats], tuple[Ints, Floats]]:
    """The difference quotient and the quadrature of the step that ends at each time."""
    steps, own = SCHEMES[scheme], np.arange(len(times))
    turn = (own - 1) % len(steps)
    rate = np.append(0.0, 1 / np.diff(times))
    weights = np.array([weights for _, weights in steps])[turn].T
    base = np.maximum(own - np.array([back for back, _ in steps])[turn], 0)
    quotient = np.array([own, np.maximum(own - 1, 0)]), np.array([rate, -rate])
    return quotient, (base + np.arange(len(weights))[:, None], weights)


def _laid_out(sums: list[tuple[Ints, Floats]], nodes: Ints, axis: int) -> Stencils:
    """Sums along one axis, repeated along the other and padded to one width. Shape (sums, width, times, positions)."""
    width = max([len(near) for near, _ in sums], default=0)
    shape = len(sums), width, *nodes.shape
    out = Stencils(nodes=np.zeros(shape, np.uint32), weights=np.zeros(shape))
    for s, (near, weights) in enumerate(sums):
        out.nodes[s] = nodes
        out.nodes[s, : len(near)] = np.moveaxis(nodes[:, near], 0, 1) if axis else nodes[near]
        out.weights[s, : len(near)] = weights[:, None, :] if axis else weights[:, :, None]
    return out


class _Patch(NamedTuple):
    """One experiment's part of a `Mesh`. The last two axes of each array are the times and the positions."""

    coordinates: Floats
    quotients: Stencils
    quadrature: Stencils
    derivatives: Stencils
    sides: Array
    given: Ints


def _patch(grid: Grid, data: Data | None, e: int) -> _Patch:
    model, nodes = grid.model, grid.nodes[e]
    time, space = grid.axes[e]
    kind, nx = model.problem.kind, len(model.states)
    marches = kind != BOUNDARY_VALUE
    bounded_axis = 1 if marches else 0  # the boundaries are in space, or else in time
    section = section_of(model, space if marches else time, grid.accuracy)

    def repeated(values: Array) -> Array:
        along_other = values[:, None, :] if marches else values[:, :, None]
        return np.broadcast_to(along_other, (nx, *nodes.shape)).copy()

    solved = repeated(section.solved)
    given = repeated(section.given)
    if marches:
        quotient, quadrature = _marching(time.points, grid.scheme)
        if grid.jumps:
            grid.jumps[e].mend(time.points, quotient, quadrature)
        quotients = [quotient] * nx
        solved[:, 0] = False
    else:
        quotients = section.first_derivatives
        quadrature = (np.arange(len(time))[None], np.ones((1, len(time))))
    given[:, 0] = np.where(given[:, 0] >= 0, given[:, 0], model.start_of[e][:, None])
    equations = _laid_out(quotients, nodes, 0), _laid_out([quadrature] * nx, nodes, 0)
    for stencils in equations:
        stencils.weights[...] *= solved[:, None]
    coordinates = [time.points[:, None], *(known.at(time.points)[:, None] for known in model.given_inputs(e).values())]
    sides = [nodes[grid.jumps[e].sides(time) if grid.jumps else time.sides()]]
    if kind == PARTIAL:
        coordinates += [space.points, *initial_profiles(model, data, e, space.points)]
        sides.append(np.moveaxis(nodes[:, space.sides()], 0, 1))
    return _Patch(
        coordinates=np.array([np.broadcast_to(row, nodes.shape) for row in coordinates]),
        quotients=equations[0],
        quadrature=equations[1],
        derivatives=_laid_out(section.derivatives, nodes, bounded_axis),
        sides=np.array(sides, np.uint32),
        given=given,
    )


def build_mesh(grid: Grid, data: Data | None) -> Mesh:
    """The data are needed only for initial profiles that are taken from them."""
    patches = [_patch(grid, data, e) for e in range(len(grid.nodes))]
    order = np.argsort(np.concatenate([nodes.ravel() for nodes in grid.nodes]))

    def by_node(parts: list[Array]) -> Array:
        flat = [part.reshape(*part.shape[:-2], part.shape[-2] * part.shape[-1]) for part in parts]
        return np.asarray(np.concatenate(flat, -1).take(order, -1))

    def joined(parts: list[Stencils]) -> Stencils:
        return Stencils(
            nodes=by_node([part.nodes for part in parts]), weights=by_node([part.weights for part in parts])
        )

    given = by_node([patch.given for patch in patches])
    counts = [nodes.size for nodes in grid.nodes]
    first = np.cumsum([0, *counts])
    after_given = np.where((given >= 0).any(axis=0), np.arange(1, first[-1] + 1), 0)
    span = max(np.ptp(time.edges) for time, _ in grid.axes)
    return Mesh(
        coordinates=by_node([patch.coordinates for patch in patches]),
        first=first,
        experiment=np.repeat(np.arange(len(counts)), counts),
        quotients=joined([patch.quotients for patch in patches]),
        quadrature=joined([patch.quadrature for patch in patches]),
        derivatives=joined([patch.derivatives for patch in patches]),
        sides=by_node([patch.sides for patch in patches]),
        sizes=np.array([span, *np.max([nodes.shape for nodes in grid.nodes], axis=0)], float),
        given=given.T.ravel(),
        given_until=np.maximum(np.maximum.reduceat(after_given, first[:-1]), first[:-1]),
        lower=np.tile(grid.model.lower, first[-1]),
        upper=np.tile(grid.model.upper, first[-1]),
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
    reach = (_widest_span(mesh, targets) + 1) * len(grid.model.states) - 1
    return System(equations=grid.model.equations, mesh=mesh, targets=targets, limits=grid.model.limits, reach=reach)


def _widest_span(mesh: Mesh, targets: Targets) -> int:
    """The furthest apart that two nodes in one equation or target are."""
    in_slope = np.vstack([np.arange(len(mesh.times)), *mesh.derivatives.nodes])
    first = np.minimum(in_slope.min(axis=0)[mesh.quadrature.nodes].min(axis=1), mesh.quotients.nodes.min(axis=1))
    last = np.maximum(in_slope.max(axis=0)[mesh.quadrature.nodes].max(axis=1), mesh.quotients.nodes.max(axis=1))
    return int(max((last - first)[~unsolved(mesh).T].max(), np.ptp(targets.at.nodes[0], axis=0).max()))


def loosened(system: System, slack: float) -> System:
    """With wider bounds on the states that have equations."""
    mesh = system.mesh
    wider = np.where(unsolved(system.mesh).ravel(), 0.0, slack)
    return system._replace(mesh=mesh._replace(lower=mesh.lower - wider, upper=mesh.upper + wider))


def applied(stencils: Stencils, rows: Floats) -> Floats:
    """Each sum, taken of its own row."""
    terms = stencils.weights * rows[np.arange(len(rows))[:, None, None], stencils.nodes]
    return np.asarray(np.where(stencils.weights != 0, terms, 0.0).sum(axis=1))


def inputs_on(model: CompiledModel, mesh: Mesh, states: Floats) -> Floats:
    """What the formulas see at each node, for states of shape (nodes, states)."""
    return np.vstack([states.T, applied(mesh.derivatives, states.T[model.equations.derived]), mesh.coordinates])


def slopes_on(model: CompiledModel, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    return _evaluated(model.slope, model, mesh, free, states)


def observed_on(model: CompiledModel, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    return _evaluated(model.observe, model, mesh, free, states)[: len(model.observables)]


def _evaluated(function: Compiled, model: CompiledModel, mesh: Mesh, free: Floats, states: Floats) -> Floats:
    parts = np.split(inputs_on(model, mesh, states), mesh.first[1:-1], axis=1)
    return np.hstack([function(part, model.slot_values(free, e)) for e, part in enumerate(parts)])


def fitted_on(model: CompiledModel, system: System, free: Floats, states: Floats) -> Floats:
    """A solution's value at each measurement."""
    targets = system.targets
    observed = observed_on(model, system.mesh, free, states)
    own = np.flatnonzero(targets.observable[: targets.n_measured] < len(observed))
    at_nodes = observed[targets.observable[own], targets.at.nodes[0][:, own]]
    return np.asarray((targets.at.weights[0][:, own] * at_nodes).sum(axis=0))
