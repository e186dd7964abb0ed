"""The data, placed on a grid."""

from typing import NamedTuple

import numpy as np

from scanfit.formula.parse import name_term
from scanfit.ode.homotopy.arrays import Stencils, Targets
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.problem.model import CompiledModel
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError

_STIFFNESS = 0.02  # which smooths over about a third of the distance between data
_WILD = 1.5  # times the data's range: a spline that spans more is swinging between uneven places
_MEASURED_SHARE = 0.2  # a node with more weight in a measurement needs no interpolated target


class Rows(NamedTuple):
    """Some targets. The first two have shape (width, targets)."""

    nodes: Ints
    shares: Floats
    observable: Ints
    values: Floats
    weights: Floats


def _along(places: Floats, values: Floats, at: Floats, smooth: bool = True) -> Floats:
    """Interpolate along the first axis, holding the values constant beyond the ends."""
    from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline

    if len(places) == 1:
        return np.repeat(values, len(at), axis=0)
    at = np.clip(at, places[0], places[-1])
    if not smooth:
        return np.asarray(make_interp_spline(places, values, 1)(at))
    found = CubicSpline(places, values)(at)
    return np.asarray(PchipInterpolator(places, values)(at) if np.ptp(found) > _WILD * np.ptp(values) else found)


def interpolated(data: Data, rows: Array, times: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """Some of the data and their weights, at all these times and positions. Replicates are averaged."""
    own_times, when = np.unique(data.times[rows], return_inverse=True)
    own_positions, where = np.unique(data.positions[rows], return_inverse=True)
    cells, which = np.unique(when * len(own_positions) + where, return_inverse=True)
    weights: Array = np.bincount(which, data.weights[rows])
    means = np.bincount(which, data.weights[rows] * data.values[rows]) / weights
    if len(cells) == len(own_times) * len(own_positions):

        def spread(table: Floats, smooth: bool) -> Floats:
            in_space = _along(own_positions, table.reshape(len(own_times), -1).T, positions, smooth)
            return _along(own_times, in_space.T, times, smooth)

        return spread(means, smooth=True), spread(weights, smooth=False)
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    known = own_times[cells // len(own_positions)], own_positions[cells % len(own_positions)]
    wanted = (times[:, None], positions)
    table = np.column_stack([means, weights])
    found = griddata(known, table, wanted, "nearest", rescale=True)
    try:
        between = griddata(known, table, wanted, "linear", rescale=True)
    except QhullError:  # the points lie on a line
        between = found
    found = np.where(np.isnan(between), found, between)
    return found[..., 0], found[..., 1]


def data_curves(grid: Grid, data: Data) -> Floats:
    """Each observable's data at every node; NaN in an experiment that did not measure it."""
    curves = np.full((sum(nodes.size for nodes in grid.nodes), len(data.observables)), np.nan)
    for e, ((time, space), nodes) in enumerate(zip(grid.axes, grid.nodes, strict=True)):
        for j in np.unique(data.observable[data.experiment == e]):
            rows = (data.experiment == e) & (data.observable == j)
            curves[nodes, j] = interpolated(data, rows, time.points, space.points)[0]
    return curves


def initial_profiles(model: CompiledModel, data: Data | None, e: int, positions: Floats) -> list[Floats]:
    """For each state whose initial value is "data", its measurements at the initial time."""
    profiles = []
    for state in model.profiled:
        at = model.problem.at("states", state)
        if data is None:
            raise InputError(f"{at}: the initial profile is taken from the data, so the times must be theirs too.")
        same = [entry.term == name_term(state) for entry in data.observables.values()]
        rows = (data.experiment == e) & np.array(same)[data.observable] & (data.times == data.initial_times[e])
        if not rows.any():
            raise InputError(f"{at}: the data hold no measurement of '{state}' itself at the initial time.")
        i = model.states.index(state)
        profile = interpolated(data, rows, data.initial_times[e : e + 1], positions)[0][0]
        profiles.append(np.clip(profile, model.lower[i], model.upper[i]))
    return profiles


def bend_rows(grid: Grid, data: Data, open_: Array, sizes: Floats) -> list[Rows]:
    """A smoothing spline's penalty on each free initial profile and free boundary.

    On a grid that is finer than the data, those could otherwise fit the noise with ever taller spikes.
    """
    rows: list[Rows] = []
    for e, (axes, nodes) in enumerate(zip(grid.axes, grid.nodes, strict=True)):
        for axis, lines, count in zip(axes, (nodes, nodes.T), resolution(data, e), strict=True):
            spacing = np.ptp(axis.edges) / max(count - 1, 1)
            sides = axis.sides()
            near, bends = axis.derivative(2, 2, (False, False))
            share = _STIFFNESS * spacing**3 * np.gradient(axis.edges)[: len(axis)] / len(data.values)
            for i, size in enumerate(sizes):
                free = open_[lines, i]
                k, line = np.nonzero(free & free[sides].all(axis=0) & (sides[0] != sides[1])[:, None])
                output = np.full(len(k), len(data.observables) + i)
                rows.append(
                    Rows(
                        nodes=lines[near[:, k], line],
                        shares=bends[:, k],
                        observable=output,
                        values=np.zeros(len(k)),
                        weights=share[k] / size**2,
                    )
                )
    return [row for row in rows if len(row.values)]


def _measured_rows(grid: Grid, data: Data, e: int) -> Rows:
    time, space = grid.axes[e]
    own = data.experiment == e
    when, in_time = time.interpolation(data.times[own], grid.accuracy)
    where, in_space = space.interpolation(data.positions[own], grid.accuracy)
    near = grid.nodes[e][when[:, None], where].reshape(-1, own.sum())
    shares = (in_time[:, None] * in_space).reshape(near.shape)
    return Rows(
        nodes=near, shares=shares, observable=data.observable[own], values=data.values[own], weights=data.weights[own]
    )


def _interpolated_rows(grid: Grid, data: Data, e: int, measured: Rows) -> list[Rows]:
    """For each observable, at the nodes that lie among its measurements but have none."""
    time, space = grid.axes[e]
    nodes = grid.nodes[e]
    found = []
    for j in np.unique(measured.observable):
        rows = (data.experiment == e) & (data.observable == j)
        own = measured.observable == j
        between = ~np.isin(nodes, measured.nodes[:, own][measured.shares[:, own] > _MEASURED_SHARE])
        for points, column in ((time.points[:, None], data.times), (space.points, data.positions)):
            between &= (points >= column[rows].min()) & (points <= column[rows].max())
        if count := between.sum():
            values, weights = interpolated(data, rows, time.points, space.points)
            found.append(
                Rows(
                    nodes=nodes[between][None],
                    shares=np.ones((1, count)),
                    observable=np.full(count, j),
                    values=values[between],
                    weights=weights[between],
                )
            )
    return found


def _joined(parts: list[Rows]) -> Stencils:
    """One sum for all, padded to one width with weights of zero."""
    shape = 1, max(len(part.nodes) for part in parts), sum(len(part.values) for part in parts)
    at = Stencils(nodes=np.zeros(shape, np.uint32), weights=np.zeros(shape))
    start = 0
    for part in parts:
        width, count = part.nodes.shape
        own = slice(start, start + count)
        at.nodes[0, :, own] = part.nodes[0]
        at.nodes[0, :width, own] = part.nodes
        at.weights[0, :width, own] = part.shares
        start += count
    return at


def build_targets(grid: Grid, data: Data, interpolate: bool, bends: list[Rows]) -> Targets:
    """The `bends` count as measurements, and follow them."""
    measured = [_measured_rows(grid, data, e) for e in range(len(grid.nodes))]
    parts = measured + bends
    n = sum(len(part.values) for part in parts)
    if interpolate:
        for e, own in enumerate(measured):
            parts += _interpolated_rows(grid, data, e, own)
    observable = np.concatenate([part.observable for part in parts])
    values = np.concatenate([part.values for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    # Eq. 2.17: each observable counts for as much among the interpolated values as it does in the data.
    sizes = np.bincount(observable[n:], weights[n:] * values[n:] ** 2, len(data.observables))
    wanted = np.bincount(data.observable, data.weights * data.values**2)
    weights[n:] *= (wanted / np.where(sizes > 0, sizes, np.inf))[observable[n:]]
    return Targets(at=_joined(parts), observable=observable, values=values, weights=weights, n_measured=n)
