"""Curves with equally many points, side by side, as the search looks at them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scanfit.curve.kernel import Points
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.properties import cached_property

_MOST_CURVES, _MOST_POINTS = 1000, 100_000  # at a time, which holds their draws and spectra to some tens of MB


@dataclass(frozen=True)
class Sample:
    """`inputs` has shape (curves, predictors, points), and `y` and the `roots` of the weights (curves, points)."""

    inputs: Floats
    y: Floats
    roots: Floats

    def __getitem__(self, curves: Array) -> "Sample":
        return Sample(self.inputs[curves], self.y[curves], self.roots[curves])

    @property
    def n(self) -> int:
        return int(self.y.shape[1])

    @cached_property
    def orders(self) -> Ints:
        """What sorts each predictor."""
        return np.argsort(self.inputs, axis=2, kind="stable")

    @cached_property
    def rising(self) -> Floats:
        """Each predictor, sorted."""
        return np.take_along_axis(self.inputs, self.orders, axis=2)

    @cached_property
    def spread(self) -> Floats:
        """The weighted sum of squares about the mean."""
        weights = self.roots**2
        mean = (weights * self.y).sum(axis=1) / weights.sum(axis=1)
        return np.asarray((weights * (self.y - mean[:, None]) ** 2).sum(axis=1))

    def along(self, predictor: int, values: Floats) -> Floats:
        return np.take_along_axis(values, self.orders[:, predictor], axis=1)

    def reduced(self, n: int, averaged: bool) -> "Sample":
        """Fewer points: the means of neighbours, which keep a weak signal; or a random choice, which keeps a wave."""
        if n >= self.n:
            return self
        if not averaged:
            chosen = np.sort(np.random.default_rng(0).choice(self.n, n, replace=False))
            return Sample(self.inputs[:, :, chosen], self.y[:, chosen], self.roots[:, chosen])
        weights, edges = self.along(0, self.roots**2), np.arange(n) * self.n // n
        totals = np.add.reduceat(weights, edges, axis=1)
        x = np.add.reduceat(weights * self.rising[:, 0], edges, axis=1) / totals
        y = np.add.reduceat(weights * self.along(0, self.y), edges, axis=1) / totals
        return Sample(x[:, None], y, np.sqrt(totals))


def samples_of(points: Points, curves: Ints, whole: bool) -> Iterator[tuple[Ints, Sample]]:
    """Some of the curves at a time, with their usable points. With `whole`, the others stay, with no weight."""
    lengths = np.diff(points.first)[curves]
    for length in np.unique(lengths).tolist():
        alike, step = curves[lengths == length], max(min(_MOST_CURVES, _MOST_POINTS // max(length, 1)), 1)
        for some in np.split(alike, range(step, len(alike), step)):
            yield from _by_usable_points(points, some, length, whole)


def _by_usable_points(points: Points, curves: Ints, length: int, whole: bool) -> Iterator[tuple[Ints, Sample]]:
    first = points.first[curves, None]
    rows = first + np.arange(length)
    inputs = np.empty((len(curves), len(points.inputs), length))
    for i, shared in enumerate(points.shared):
        inputs[:, i] = points.inputs[i, rows - first * shared]
    weights = points.weights[rows] if len(points.weights) else np.ones(rows.shape)
    placed = ~np.isnan(inputs).any(axis=1)
    usable = placed & (weights > 0) & ~np.isnan(points.y[rows])
    y = np.where(usable, points.y[rows], 0.0)
    roots = np.sqrt(np.where(usable, weights, 0.0))
    kept = np.asarray(placed if whole else usable)
    counts = kept.sum(axis=1)
    for count in np.unique(counts).tolist():
        own = np.flatnonzero(counts == count)
        places = np.nonzero(kept[own])[1].reshape(len(own), count)
        sample = Sample(
            inputs=np.take_along_axis(inputs[own], places[:, None], axis=2),
            y=np.take_along_axis(y[own], places, axis=1),
            roots=np.take_along_axis(roots[own], places, axis=1),
        )
        yield curves[own], sample
