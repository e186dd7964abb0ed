"""How measurements scatter about the model."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from scanfit.formula.parse import Term
from scanfit.runtime.arrays import Floats

NORMAL = "normal"
LAPLACE = "laplace"
POISSON = "poisson"
NEGATIVE_BINOMIAL = "negative-binomial"
COUNTS = (POISSON, NEGATIVE_BINOMIAL)
_UNITS = {"log": 1.0, "log10": math.log(10)}  # of each logarithmic scale, in natural logarithms


@dataclass(frozen=True)
class Noise:
    """Normal and Laplace noise is added on the `scale` "linear", "log" or "log10", and `sigma` is on that scale.

    `sigma` is the normal's standard deviation, and the Laplace's mean absolute deviation. A negative binomial count
    with the mean m has the variance m + (sigma m)^2. A Poisson count has no use for it.

    The methods take the measured values, the model's, and those of `sigma`, all of one shape.
    """

    distribution: str
    sigma: Term
    scale: str = "linear"

    def is_known(self, placeholders: Collection[str]) -> bool:
        """Whether it is normal with a sigma that the data give, so that the likelihood is a weighted sum of squares."""
        return (self.distribution, self.scale) == (NORMAL, "linear") and set(self.sigma.names) <= set(placeholders)

    def transformed(self, values: Floats) -> Floats:
        if self.scale == "linear":
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(values) / _UNITS[self.scale])

    def restored(self, transformed: Floats) -> Floats:
        return transformed if self.scale == "linear" else np.exp(transformed * _UNITS[self.scale])

    def spread(self, fitted: Floats, sigma: Floats) -> Floats:
        """The unit of the residuals: sigma, or a count's standard deviation."""
        if self.distribution not in COUNTS:
            return sigma
        with np.errstate(invalid="ignore"):
            return np.sqrt(fitted if self.distribution == POISSON else fitted + (sigma * fitted) ** 2)

    def residuals(self, measured: Floats, fitted: Floats, sigma: Floats) -> Floats:
        """Their squares sum to chi-squared."""
        with np.errstate(all="ignore"):
            gap = self.transformed(measured) - self.transformed(fitted)
            return np.where(gap == 0, 0.0, gap / self.spread(fitted, sigma))

    def costs(self, measured: Floats, fitted: Floats, sigma: Floats) -> Floats:
        """Minus the logarithm of each measurement's density, with its constants. Infinite where there is none."""
        with np.errstate(all="ignore"):
            if self.distribution in COUNTS:
                costs = np.where(fitted >= 0, self._count_costs(measured, fitted, sigma), np.inf)
            else:
                z = self.residuals(measured, fitted, sigma)
                shape = np.abs(z) + math.log(2) if self.distribution == LAPLACE else (z**2 + math.log(2 * math.pi)) / 2
                costs = np.where(sigma > 0, shape + np.log(sigma), np.inf)
                if self.scale != "linear":
                    costs += np.log(measured * _UNITS[self.scale])
        return np.where(np.isnan(costs), np.inf, costs)

    def _count_costs(self, measured: Floats, fitted: Floats, sigma: Floats) -> Floats:
        from scipy.special import betaln, gammaln, xlogy

        poisson = fitted - xlogy(measured, fitted) + gammaln(measured + 1)
        if self.distribution == POISSON:
            return np.asarray(poisson)
        size = 1 / sigma**2
        ways = -betaln(size, measured + 1) - np.log(size + measured)
        costs = size * np.log1p(fitted / size) - xlogy(measured, fitted / (size + fitted)) - ways
        return np.where(np.isinf(size), poisson, costs)

    def draw(self, fitted: Floats, sigma: Floats, rng: np.random.Generator) -> Floats:
        """Measurements of these values."""
        if self.distribution not in COUNTS:
            unit = rng.laplace if self.distribution == LAPLACE else rng.normal
            return self.restored(self.transformed(fitted) + sigma * unit(size=fitted.shape))
        mean = np.maximum(fitted, 0)
        if self.distribution == NEGATIVE_BINOMIAL:
            variance = np.maximum(sigma**2, np.finfo(float).eps)
            mean = mean * rng.gamma(1 / variance, variance)
        return np.asarray(rng.poisson(mean), float)
