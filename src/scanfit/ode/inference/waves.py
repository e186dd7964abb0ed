"""Whether residuals run in waves, by the statistic of Durbin and Watson."""

import numpy as np

from scanfit.ode.problem.data import Data
from scanfit.runtime.arrays import Floats, Ints

_LEAST_PAIRS = 0.3  # of the points: with fewer neighbours along an axis, they are scattered and say nothing


def durbin_watson(data: Data, residuals: Floats) -> Floats:
    """For each observable: near 2 if its weighted residuals are independent, and near 0 if they run in waves."""
    return durbin_watson_of_series(
        residuals, data.observable, len(data.observables), data.experiment, np.array([data.times, data.positions])
    )


def durbin_watson_of_series(residuals: Floats, series: Ints, count: int, experiment: Ints, places: Floats) -> Floats:
    """With two coordinates, the lesser of the statistics along each."""
    counts = np.bincount(series, minlength=count)
    squares = np.bincount(series, residuals**2, count)
    found = []
    for axis in range(len(places)):
        lines = np.vstack([np.delete(places, axis, 0), experiment, series])
        order = np.lexsort((places[axis], *lines))
        follows = (lines[:, order[1:]] == lines[:, order[:-1]]).all(axis=0) & (places[axis] != places[axis, :1]).any()
        pairs = np.bincount(series[order][1:], follows, len(counts))
        changes = np.bincount(series[order][1:], follows * np.diff(residuals[order]) ** 2, len(counts))
        with np.errstate(invalid="ignore", divide="ignore"):
            found.append(np.where(pairs >= _LEAST_PAIRS * counts, changes / pairs * (counts - 1) / squares, np.nan))
    return np.asarray(np.fmin.reduce(found))
