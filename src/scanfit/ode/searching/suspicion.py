"""Whether a fit leaves more than noise. One that does may be a false optimum, however often it is found."""

import numpy as np

from scanfit.ode.solving.likelihood import FINE, Likelihood
from scanfit.runtime.arrays import Floats

_WAVY = 1.0  # over the root of their number: a correlation between neighbouring residuals that noise seldom has
_UNEXPLAINED = 0.1  # of an observable's variation, which a good fit seldom leaves


@np.errstate(all="ignore")
def looks_like_noise(likelihood: Likelihood, free: Floats) -> bool:
    """A false alarm costs only time, so the test is a lenient one."""
    data, at = likelihood.data, likelihood.evaluate(free, grade=FINE, exactly=False)
    if not likelihood.stated and at.objective <= likelihood.exact:
        return True
    roots = np.sqrt(at.weights)
    residuals = (data.values - at.fitted) * roots
    neighbours = np.append(False, (np.diff(data.experiment) == 0) & (np.diff(data.observable) == 0))
    products = np.where(neighbours, residuals * np.roll(residuals, 1), 0.0)
    for rows in [slice(None), *(data.observable == j for j in range(len(data.observables)))]:
        own = residuals[rows]
        if not products[rows].sum() <= _WAVY * (1 if isinstance(rows, slice) else 2) / np.sqrt(len(own)) * (own @ own):
            return False
    means = np.bincount(data.observable, at.weights * data.values) / np.bincount(data.observable, at.weights)
    spread = (data.values - means[data.observable]) * roots
    return bool(residuals @ residuals <= _UNEXPLAINED * (spread @ spread))
