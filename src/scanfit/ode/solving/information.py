"""Fisher's information in one measurement, and its like in a prior."""

import math

import numpy as np

from scanfit.ode.problem.noise import COUNTS, LAPLACE, POISSON, Noise
from scanfit.ode.problem.priors import VALUE, Prior
from scanfit.runtime.arrays import Floats

_QUANTILES = 400  # over which a count's expectation is taken
_LEAST_VARIANCE = 1e-300  # of a count whose mean is zero
_LEAST_DISPERSION = 1e-4  # a sigma below this is a Poisson count's, and the digamma function would lose its digits
_NEARBY = 1e-3  # of a prior's width


def information(noise: Noise, fitted: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """In the fitted value, on its linear scale, and in sigma. For each of these families the two are orthogonal."""
    if noise.distribution in COUNTS:
        in_mean = 1 / np.maximum(noise.spread(np.maximum(fitted, 0), sigma) ** 2, _LEAST_VARIANCE)
        return in_mean, np.zeros(len(fitted)) if noise.distribution == POISSON else _in_dispersion(fitted, sigma)
    stretch = 1.0 if noise.scale == "linear" else noise.transformed(np.array(math.e)) / fitted
    return (stretch / sigma) ** 2, (1 if noise.distribution == LAPLACE else 2) / sigma**2


def _in_dispersion(mean: Floats, sigma: Floats) -> Floats:
    """The variance of the score, over evenly spaced quantiles of the count."""
    from scipy.special import digamma
    from scipy.stats import nbinom

    sigma = np.maximum(np.abs(sigma), _LEAST_DISPERSION)
    size, mean = 1 / sigma**2, np.maximum(mean, _LEAST_VARIANCE)
    counts = nbinom.ppf((np.arange(_QUANTILES)[:, None] + 0.5) / _QUANTILES, size, size / (size + mean))
    score = np.log1p(mean / size) + (counts - mean) / (size + mean) + digamma(size) - digamma(size + counts)
    return np.asarray(np.mean((2 * size / sigma * score) ** 2, axis=0))


def prior_information(prior: Prior, value: float) -> float:
    """The curvature of the parabola that rises from the mode to the cost and the slope at this value.

    That is exact for a normal prior, and never negative. A corner counts as a parabola of the prior's width.
    """
    h = _NEARBY * min(prior.width, abs(value) or prior.width)
    below, here, above, least = prior.cost.evaluate({VALUE: np.array([value - h, value, value + h, prior.mode])})
    if not here - least > 0.5:  # within its width
        return 1 / prior.width**2
    return float(((above - below) / (2 * h)) ** 2 / (2 * (here - least)))
