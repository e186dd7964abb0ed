"""Grids, the three schemes on them, and the data placed on their nodes."""

from collections.abc import Sequence

import numpy as np

from scanfit.ode.arrays import Mesh, System, Targets
from scanfit.ode.data import Data
from scanfit.ode.model import Model
from scanfit.runtime.arrays import Floats, Ints

# For each step of a panel: how many nodes back its quadrature starts, and the weights. Simpson's
# two steps integrate the parabola through a panel's ends and its middle, which is Lobatto IIIA.
SCHEMES: dict[str, list[tuple[int, list[float]]]] = {
    "backward-euler": [(0, [1.0])],
    "trapezoid": [(1, [0.5, 0.5])],
    "simpson": [(1, [5 / 12, 8 / 12, -1 / 12]), (2, [-1 / 12, 8 / 12, 5 / 12])],
}


def data_times(data: Data) -> list[Floats]:
    """For each experiment, its initial time and the times of its measurements."""
    return [np.unique(np.append(data.times[data.experiment == e], start)) for e, start in enumerate(data.initial_times)]


def divided(edges: Floats, pieces: int | Ints) -> Floats:
    counts = np.broadcast_to(pieces, len(edges) - 1)
    shares = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)) / np.repeat(counts, counts)
    return np.append(np.repeat(edges[:-1], counts) + shares * np.repeat(np.diff(edges), counts), edges[-1])


def build_mesh(panels: Sequence[Floats], scheme: str) -> Mesh:
    """`panels` holds each experiment's panel edges."""
    steps = SCHEMES[scheme]
    times = [divided(edges, len(steps)) for edges in panels]
    first = np.cumsum([0, *map(len, times)])
    turn = np.concatenate([np.arange(-1, len(own) - 1) % len(steps) for own in times])
    rate = np.concatenate([np.append(0.0, 1 / np.diff(own)) for own in times])
    base = np.maximum(np.arange(first[-1]) - np.array([back for back, _ in steps])[turn], 0)
    quadrature = np.array([weights for _, weights in steps])[turn] * (rate > 0)[:, None]
    return Mesh(np.concatenate(times), first, np.repeat(np.arange(len(times)), np.diff(first)), rate, base, quadrature)


def interpolated(data: Data, mesh: Mesh, e: int, j: int) -> tuple[Floats, Floats] | None:
    """An observable's data and weights at every node of an experiment, held constant beyond the measurements."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    own = (data.experiment == e) & (data.observable == j)
    if not own.any():
        return None
    times, which = np.unique(data.times[own], return_inverse=True)
    weights = np.bincount(which, data.weights[own])
    means = np.bincount(which, data.weights[own] * data.values[own]) / weights
    at = np.clip(mesh.times[mesh.first[e] : mesh.first[e + 1]], times[0], times[-1])
    if len(times) == 1:
        return np.full(len(at), means[0]), np.full(len(at), weights[0])
    values = CubicSpline(times, means)(at)
    if np.ptp(values) > 1.5 * np.ptp(means):  # a spline swings wildly between very uneven times
        values = PchipInterpolator(times, means)(at)
    return values, np.interp(at, times, weights)


def build_system(model: Model, data: Data, panels: Sequence[Floats], scheme: str, interpolate: bool = True) -> System:
    mesh = build_mesh(panels, scheme)
    node = np.zeros(len(data.times), np.int64)
    extra: list[tuple[Ints, Ints, Floats, Floats]] = []
    for e in range(len(panels)):
        times = mesh.times[mesh.first[e] : mesh.first[e + 1]]
        node[data.experiment == e] = mesh.first[e] + np.searchsorted(times, data.times[data.experiment == e])
        for j in range(len(data.observables) if interpolate else 0):
            measured = data.times[(data.experiment == e) & (data.observable == j)]
            if len(measured) and len(
                between := np.flatnonzero((times > measured[0]) & (times < measured[-1]) & ~np.isin(times, measured))
            ):
                values, weights = interpolated(data, mesh, e, j) or (times, times)
                extra.append((mesh.first[e] + between, np.full(len(between), j), values[between], weights[between]))
    columns = [
        np.concatenate(parts) for parts in zip((node, data.observable, data.values, data.weights), *extra, strict=True)
    ]
    # Eq. 2.17: each observable counts for as much among the interpolated values as it does in the data.
    _, observable, values, weights = (column[len(node) :] for column in columns)
    sizes = np.bincount(observable, weights * values**2, len(data.observables))
    shares = np.bincount(data.observable, data.weights * data.values**2)
    weights *= (shares / np.where(sizes > 0, sizes, np.inf))[observable]
    return System(
        model.equations,
        mesh,
        Targets(columns[0], columns[1], columns[2], columns[3], len(node)),
        model.limits,
    )
