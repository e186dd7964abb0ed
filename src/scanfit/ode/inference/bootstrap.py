"""Intervals from refits to resampled residuals, or to draws of the stated noise."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from scanfit.ode.inference.uncertainty import Uncertainty, leverages
from scanfit.ode.problem.data import Data
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome

_MOST_STATES = 2_000_000  # held at a time
_MOST_LEVERAGE = 0.99  # a point that is fitted exactly has no residual to scale up
_TAIL = 0.025  # on each side of a 95% interval

_Draw: TypeAlias = Callable[[np.random.Generator], Floats]  # makes one set of measurements


def resampled_fits(
    limit: Limit[Any], solution: Solution, found: Uncertainty, count: int, rng: np.random.Generator
) -> Floats:
    """The free values refitted to each of `count` data sets; NaN where a refit did not converge."""
    workers = limit.workers
    if not count:
        return np.empty((0, len(solution.free)))
    draw = (_from_noise if solution.model.problem.by_likelihood else _from_residuals)(limit.data, solution, found)
    key = int(rng.integers(2**63))

    def refit(span: range) -> Outcome:
        measured = np.array([draw(np.random.default_rng([key, number])) for number in span])
        return (limit.refits(solution, measured),)

    with workers.stage("Bootstrap", count):
        return workers.collect(refit, count, most=max(_MOST_STATES // solution.states.size, workers.threads))[0]


def _from_residuals(data: Data, solution: Solution, found: Uncertainty) -> _Draw:
    """Residuals are drawn within each observable, after correcting for each one's leverage: the fit has
    absorbed part of the noise, and raw residuals would give intervals that are too short.
    """
    fitted = solution.fitted
    residuals = (data.values - fitted) * np.sqrt(data.weights / (1 - np.minimum(leverages(solution), _MOST_LEVERAGE)))
    if found.df > 0:  # the leverage leaves out the fitted profiles
        residuals *= np.sqrt((len(residuals) - len(solution.free)) / found.df)
    pools = [np.flatnonzero(data.observable == j) for j in range(len(data.observables))]

    def draw(rng: np.random.Generator) -> Floats:
        row, draws = fitted.copy(), rng.random(len(fitted))
        for rows in pools:
            drawn = residuals[rows][(draws[rows] * len(rows)).astype(np.int64)]
            row[rows] += (drawn - residuals[rows].mean()) / np.sqrt(data.weights[rows])
        return row

    return draw


def _from_noise(data: Data, solution: Solution, found: Uncertainty) -> _Draw:
    """Draws of the stated noise. A fitted sigma is too small by what the fit has absorbed, and so is raised."""
    fitted = solution.fitted
    sigmas = solution.evaluation.sigmas.copy() if solution.evaluation else 1 / np.sqrt(data.weights * data.unit)
    sigmas[found.unsure_noise] *= np.sqrt(found.n_for_noise / max(found.df, 1))

    def draw(rng: np.random.Generator) -> Floats:
        row = np.zeros(len(fitted))
        for j, entry in enumerate(data.observables.values()):
            assert entry.noise is not None
            rows = data.observable == j
            row[rows] = entry.noise.draw(fitted[rows], sigmas[rows], rng)
        return row

    return draw


def intervals(samples: Floats, df: float) -> Floats:
    """95% percentile intervals, widened as Student's t is wider than the normal (Hesterberg 2015).

    Shape (values, 2).
    """
    from scipy.special import ndtr, stdtrit

    kept = samples[~np.isnan(samples).any(axis=1)]
    if len(kept) < 2:
        return np.full((samples.shape[1], 2), np.nan)
    tail = _TAIL if df == np.inf else ndtr(stdtrit(max(df, 1), _TAIL))
    return np.asarray(np.quantile(kept, [tail, 1 - tail], axis=0, method="weibull").T.copy())
