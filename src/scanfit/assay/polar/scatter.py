"""A group's readings in the form that is fitted: scaled, thinned where they crowd, and weighted."""

from dataclasses import dataclass

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints

_FAR_BRIGHTER = 3  # times the brightest of the rest; the amount of DNA does not account for that
_MOST_STRETCH = 3  # of one channel against the other; more would only magnify the noise of an absent allele
_LEAST_UNIT = 0.5  # of the readings' size; the span of one cluster alone is its noise, and no measure of the signal
_MOST_POINTS = 300  # more add time, and nothing to what is known of four clusters
_CELL = 0.1  # units; thinning within cells keeps the rare wells, which lie in cells of their own
_LEAST_IN_CELL = 2
_NEIGHBOURHOOD = 0.2  # units; about a cluster
# No cluster has quite the model's shape. If every well of a crowd counted, that misfit would outweigh all other
# evidence, so a crowd counts as this many.
_MOST_WITNESSES = 22


@dataclass(frozen=True, kw_only=True)
class Scatter:
    """`points` are readings over `unit`. Each stands for `counts` wells, and as evidence for `weights`."""

    unit: Floats
    points: Floats
    counts: Floats
    weights: Floats
    controls: Ints


def far_brighter(readings: Floats) -> Array:
    """The one or two wells, or the 1%, that outshine all others."""
    radii = np.hypot(*readings.T)
    few = max(2, len(radii) // 100)
    return np.asarray(radii > _FAR_BRIGHTER * np.sort(radii)[-few - 1])


def scatter_of(readings: Floats, controls: Ints) -> Scatter:
    unit = _unit(readings)
    rows, counts = _thinned(readings / unit, controls)
    points = readings[rows] / unit
    x, y = points.T
    near = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2 < _NEIGHBOURHOOD**2
    weights = counts * np.minimum(1, _MOST_WITNESSES / (near * counts).sum(axis=1))
    return Scatter(unit=unit, points=points, counts=counts, weights=weights, controls=controls[rows])


def _unit(readings: Floats) -> Floats:
    """For each channel, roughly a full signal."""
    ordered = np.sort(readings, axis=0)
    wild = 0 if far_brighter(readings).any() else 1 + len(readings) // 200  # then the bright few are the signal
    low, high = ordered[0], ordered[-1 - wild]
    size = np.maximum(high, 0) - np.minimum(low, 0)
    if not size.any():
        return np.ones(2)
    size = np.maximum(size, size.max() / _MOST_STRETCH)
    return np.asarray(size * max(((high - low) / size).max(), _LEAST_UNIT))


def _thinned(points: Floats, controls: Ints) -> tuple[Ints, Floats]:
    """The rows to keep, and how many wells each stands for."""
    if len(points) <= _MOST_POINTS:
        return np.arange(len(points)), np.ones(len(points))
    keys = np.column_stack([np.floor(points / _CELL), controls])
    _, cell, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    kept = np.minimum(sizes, np.maximum(sizes * _MOST_POINTS // len(points), _LEAST_IN_CELL))
    order = np.argsort(cell.ravel(), kind="stable")
    starts = np.cumsum(sizes) - sizes
    places = [start + np.arange(own) * size // own for start, size, own in zip(starts, sizes, kept, strict=True)]
    return order[np.concatenate(places)], np.repeat(sizes / kept, kept)
