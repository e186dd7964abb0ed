"""Keeps a search for a start from ending on an alias of a wave.

On evenly spaced points, endless faster waves fit as well as the true one. They do not fit points in between.
"""

from collections.abc import Callable

import numpy as np

from scanfit.curve.kernel import Fits, Plan, Points
from scanfit.curve.model import CurveModel
from scanfit.curve.solving import fit_points
from scanfit.optimize.status import NOT_FINITE, SINGULAR
from scanfit.runtime.workers import Workers


def fit_unaliased(
    fit: Callable[[Points, Plan, Workers], Fits], model: CurveModel, points: Points, plan: Plan, workers: Workers
) -> Fits:
    """As `fit`; but a curve that swings between the points gives way to a smooth one that fits them as well."""
    fits = fit(points, plan, workers)
    if (
        not (model.periodic and len(points.inputs) == 1 and np.isnan(plan.start).any())
        or (fits.status >= NOT_FINITE).all()
    ):
        return fits
    dense, once = _with_points_between(points), plan._replace(persist=0)
    starts = fit(dense, plan, workers)
    smooth = fit_points(points, once._replace(start=starts.values), workers, len(fits.log))
    at_rest = once._replace(start=fits.values, rules=plan.rules._replace(most_iterations=0))
    swings = ~(fit_points(dense, at_rest, workers).deviance < 1.5 * starts.deviance)
    as_good = (smooth.status < SINGULAR) & (smooth.deviance * fits.n <= fits.deviance * (fits.n + 1))
    taken = as_good & (swings | (fits.status >= SINGULAR))
    for name in Fits._fields:
        rows = taken.all() if name == "log" else taken
        getattr(fits, name)[rows] = getattr(smooth, name)[rows]
    return fits


def _with_points_between(points: Points) -> Points:
    """Each curve's usable points, and one on the straight line to each one's next."""
    count = len(points.first) - 1
    curve = np.repeat(np.arange(count), np.diff(points.first))
    place = np.arange(len(curve)) - points.first[curve] * points.shared[0]
    table = np.array(
        [points.inputs[0, place], points.y, points.weights if len(points.weights) else np.ones(len(curve))]
    )
    order = np.lexsort((table[0], curve))
    order = order[np.isfinite(table[:, order]).all(axis=0) & (table[2, order] > 0)]
    table, curve = table[:, order], curve[order]
    gaps = np.flatnonzero((curve[1:] == curve[:-1]) & (table[0, 1:] > table[0, :-1]))
    share = 0.2 + 0.6 * np.sin(1.0 + gaps - np.searchsorted(curve, curve[gaps])) ** 2  # uneven, or aliases would remain
    table = np.insert(table, gaps + 1, table[:, gaps] * (1 - share) + table[:, gaps + 1] * share, axis=1)
    first = np.searchsorted(np.insert(curve, gaps + 1, curve[gaps]), np.arange(count + 1))
    x, y, weights = map(np.ascontiguousarray, table)
    return Points(first, x[None], np.zeros(1, np.int64), y, weights)
