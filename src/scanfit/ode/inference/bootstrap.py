"""Intervals from refits to resampled residuals."""

from typing import Any

import numpy as np

from scanfit.ode.solving.solution import Limit, Solution
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome

_MOST_STATES = 2_000_000  # held at a time
_RANK_TOLERANCE = 1e-8  # a smaller singular value is a direction that the fit does not use
_MOST_LEVERAGE = 0.99  # a point that is fitted exactly has no residual to scale up
_TAIL = 0.025  # on each side of a 95% interval


def resampled_fits(limit: Limit[Any], solution: Solution, df: int, count: int, rng: np.random.Generator) -> Floats:
    """The free values refitted to each of `count` data sets; NaN where a refit did not converge.

    Residuals are drawn within each observable, after correcting for each one's leverage: the fit has
    absorbed part of the noise, and raw residuals would give intervals that are too short.
    """
    data, workers = limit.data, limit.workers
    if not count:
        return np.empty((0, len(solution.free)))
    lengths = np.linalg.norm(solution.jacobian, axis=0)
    left, values, _ = np.linalg.svd(solution.jacobian / np.where(lengths > 0, lengths, 1), full_matrices=False)
    leverage = np.minimum(np.sum(left[:, values > _RANK_TOLERANCE] ** 2, axis=1), _MOST_LEVERAGE)
    residuals = (data.values - solution.fitted) * np.sqrt(data.weights / (1 - leverage))
    if df > 0:  # the leverage leaves out the fitted profiles
        residuals *= np.sqrt((len(residuals) - len(solution.free)) / df)
    pools = [np.flatnonzero(data.observable == j) for j in range(len(data.observables))]
    key = int(rng.integers(2**63))

    def refit(span: range) -> Outcome:
        measured = np.tile(solution.fitted, (len(span), 1))
        for row, number in zip(measured, span, strict=True):
            draws = np.random.default_rng([key, number]).random(len(row))
            for rows in pools:
                drawn = residuals[rows][(draws[rows] * len(rows)).astype(np.int64)]
                row[rows] += (drawn - residuals[rows].mean()) / np.sqrt(data.weights[rows])
        return (limit.refits(solution, measured),)

    with workers.stage("Bootstrap", count):
        return workers.collect(refit, count, most=max(_MOST_STATES // solution.states.size, workers.threads))[0]


def intervals(samples: Floats, df: int) -> Floats:
    """95% percentile intervals, widened as Student's t is wider than the normal (Hesterberg 2015).

    Shape (values, 2).
    """
    from scipy.special import ndtr, stdtrit

    kept = samples[~np.isnan(samples).any(axis=1)]
    if len(kept) < 2:
        return np.full((samples.shape[1], 2), np.nan)
    tail = ndtr(stdtrit(max(df, 1), _TAIL))
    return np.asarray(np.quantile(kept, [tail, 1 - tail], axis=0, method="weibull").T.copy())
