"""The data, placed on a grid."""

from typing import TypeAlias

import numpy as np

from scanfit.formula.parse import name_term
from scanfit.ode.homotopy.arrays import Stencils, Targets
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.problem.model import Model
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError

Rows: TypeAlias = tuple[Ints, Floats, Ints, Floats, Floats]  # nodes, their shares, observables, values and weights
_STIFFNESS = 0.02  # which smooths over about a third of the distance between data


def _along(places: Floats, values: Floats, at: Floats, smooth: bool = True) -> Floats:
    """Interpolate along the first axis, holding the values constant beyond the ends."""
    from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline

    if len(places) == 1:
        return np.repeat(values, len(at), axis=0)
    at = np.clip(at, places[0], places[-1])
    if not smooth:
        return np.asarray(make_interp_spline(places, values, 1)(at))
    found = CubicSpline(places, values)(at)
    # A spline swings wildly between very uneven places.
    return np.asarray(PchipInterpolator(places, values)(at) if np.ptp(found) > 1.5 * np.ptp(values) else found)


def interpolated(data: Data, rows: Array, times: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """Some of the data and their weights, at all these times and positions. Replicates are averaged."""
    (own_times, when), (own_positions, where) = (
        np.unique(column[rows], return_inverse=True) for column in (data.times, data.positions)
    )
    cells, which = np.unique(when * len(own_positions) + where, return_inverse=True)
    weights: Array = np.bincount(which, data.weights[rows])
    means = np.bincount(which, data.weights[rows] * data.values[rows]) / weights
    if len(cells) == len(own_times) * len(own_positions):
        means, weights = (
            _along(
                own_times,
                _along(own_positions, table.reshape(len(own_times), -1).T, positions, smooth).T,
                times,
                smooth,
            )
            for table, smooth in ((means, True), (weights, False))
        )
        return means, weights
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    known = own_times[cells // len(own_positions)], own_positions[cells % len(own_positions)]
    wanted, table = (times[:, None], positions), np.column_stack([means, weights])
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


def initial_profiles(model: Model, data: Data | None, e: int, positions: Floats) -> list[Floats]:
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
            spacing, sides = np.ptp(axis.edges) / max(count - 1, 1), axis.sides()
            near, bends = axis.derivative(2, 2, (False, False))
            share = _STIFFNESS * spacing**3 * np.gradient(axis.edges)[: len(axis)] / len(data.values)
            for i, size in enumerate(sizes):
                free = open_[lines, i]
                k, line = np.nonzero(free & free[sides].all(axis=0) & (sides[0] != sides[1])[:, None])
                output = np.full(len(k), len(data.observables) + i)
                rows.append((lines[near[:, k], line], bends[:, k], output, np.zeros(len(k)), share[k] / size**2))
    return [row for row in rows if len(row[2])]


def build_targets(grid: Grid, data: Data, interpolate: bool, bends: list[Rows]) -> Targets:
    """The `bends` count as measurements, and follow them."""
    parts: list[Rows] = []
    extra = []
    for e, ((time, space), nodes) in enumerate(zip(grid.axes, grid.nodes, strict=True)):
        own = data.experiment == e
        (when, early), (where, left) = (
            axis.interpolation(column[own], grid.accuracy)
            for axis, column in ((time, data.times), (space, data.positions))
        )
        near = nodes[when[:, None], where].reshape(-1, own.sum())
        shares = (early[:, None] * left).reshape(near.shape)
        parts.append((near, shares, data.observable[own], data.values[own], data.weights[own]))
        for j in np.unique(data.observable[own]) if interpolate else ():
            rows, its = own & (data.observable == j), data.observable[own] == j
            between = ~np.isin(nodes, near[:, its][shares[:, its] > 0.2])
            for points, column in ((time.points[:, None], data.times), (space.points, data.positions)):
                between &= (points >= column[rows].min()) & (points <= column[rows].max())
            if count := between.sum():
                values, weights = interpolated(data, rows, time.points, space.points)
                extra.append(
                    (nodes[between][None], np.ones((1, count)), np.full(count, j), values[between], weights[between])
                )
    parts += bends + extra
    observable, values, weights = (np.concatenate(column) for column in list(zip(*parts, strict=True))[2:])
    width, start, n = max(len(part[0]) for part in parts), 0, len(data.values) + sum(len(row[2]) for row in bends)
    at = Stencils(np.zeros((1, width, len(values)), np.uint32), np.zeros((1, width, len(values))))
    for near, shares, *_ in parts:
        own = slice(start, start := start + near.shape[1])
        at.nodes[0, :, own] = near[0]
        at.nodes[0, : len(near), own], at.weights[0, : len(near), own] = near, shares
    # Eq. 2.17: each observable counts for as much among the interpolated values as it does in the data.
    sizes = np.bincount(observable[n:], weights[n:] * values[n:] ** 2, len(data.observables))
    wanted = np.bincount(data.observable, data.weights * data.values**2)
    weights[n:] *= (wanted / np.where(sizes > 0, sizes, np.inf))[observable[n:]]
    return Targets(at, observable, values, weights, n)
