"""Runs the kernel of `projection`, and keeps each curve's best distinct results."""

from typing import NamedTuple

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.curve.search.projection import Descents, Shape, descend_block
from scanfit.curve.search.sample import Sample
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.workers import Workers

SAME = 1e-6  # sums of squares this close, relatively, are those of one minimum or of its mirror image
_POINTS_IN_TASK = 20_000  # of all its candidates and steps, which makes a task about a millisecond's work
_ROUNDING = 1e-26  # of the response's sum of squares: what is left of an exact fit


class Effort(NamedTuple):
    most_steps: int
    tolerance: float


NO_STEPS = Effort(0, 0.0)
BRIEF = Effort(50, SAME / 10)  # most descents that get anywhere have arrived by then
THOROUGH = Effort(600, 1e-13)


class Found(NamedTuple):
    values: Floats  # (curves, results, free)
    squares: Floats  # (curves, results)

    def joined(self, other: "Found") -> "Found":
        return Found(np.hstack([self.values, other.values]), np.hstack([self.squares, other.squares]))

    def taken(self, columns: Array) -> "Found":
        return Found(
            np.take_along_axis(self.values, columns[:, :, None], axis=1),
            np.take_along_axis(self.squares, columns, axis=1),
        )

    def best(self, count: int) -> "Found":
        """The lowest, in order; but a minimum that is there already comes after all others."""
        ranked = self.taken(np.argsort(self.squares, axis=1, kind="stable"))
        repeated = np.zeros(ranked.squares.shape, bool)
        repeated[:, 1:] = ranked.squares[:, 1:] <= ranked.squares[:, :-1] * (1 + SAME)
        return ranked.taken(np.argsort(repeated, axis=1, kind="stable")[:, :count])


def rounding_of(sample: Sample) -> Floats:
    """A sum of squares that is zero but for rounding."""
    return np.asarray(_ROUNDING * ((sample.y * sample.roots) ** 2).sum(axis=1))


def shape_of(model: CurveModel, linear: Array) -> Shape:
    function = model.compiled.pointwise
    rows = np.full(len(model.free), -1)
    rows[function.variables - len(model.predictors)] = np.arange(len(function.variables))
    return Shape(
        function=function,
        rows=rows,
        linear=np.flatnonzero(linear),
        others=np.flatnonzero(~linear),
        linear_order=model.order_for(linear),
        constants=model.constants,
        lower=model.limits.lower,
        upper=model.limits.upper,
        ordered=np.array(model.plateaus if model.plateaus_bounded else (), np.int64),
    )


class Descender(NamedTuple):
    shape: Shape
    workers: Workers

    def descend(self, sample: Sample, candidates: Floats, effort: Effort) -> Found:
        """From the best of each share. `candidates` is (curves, shares, candidates, free), or has no third axis."""
        job = self._run(sample, candidates if candidates.ndim == 4 else candidates[:, :, None], effort, False)
        return Found(job.values, job.squares)

    def residuals(self, sample: Sample, values: Floats) -> Floats:
        """Weighted, at one set of values for each curve; zero where those will not do."""
        return self._run(sample, values[:, None, None], NO_STEPS, True).residuals[:, 0]

    def _run(self, sample: Sample, candidates: Floats, effort: Effort, with_residuals: bool) -> Descents:
        curves, shares, count, p = candidates.shape
        job = Descents(
            shape=self.shape,
            inputs=np.ascontiguousarray(sample.inputs),
            y=np.ascontiguousarray(sample.y),
            roots=np.ascontiguousarray(sample.roots),
            candidates=np.array(candidates, order="C"),
            most_steps=effort.most_steps,
            tolerance=effort.tolerance,
            size=max(_POINTS_IN_TASK // (sample.n * (count + min(effort.most_steps, BRIEF.most_steps))), 1),
            values=np.empty((curves, shares, p)),
            squares=np.empty((curves, shares)),
            residuals=np.zeros((curves if with_residuals else 0, shares, sample.n)),
        )
        self.workers.drive(descend_block, job, -(-curves * shares // job.size))
        return job
