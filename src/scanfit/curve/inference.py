"""What follows from one fitted curve: covariance, likelihood, intervals and bands."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.optimize import jacobian, root, status
from scanfit.runtime.arrays import Array, Floats

_FLAT = 5e-8  # of a singular value; the solver's normal equations see nothing smaller


@dataclass
class Fitted:
    """A model at its estimates. For the binomial family, y is a proportion and the weights are trials."""

    model: CurveModel
    family: str
    known_errors: bool
    inputs: Floats
    y: Floats
    weights: Floats
    values: Floats
    deviance: float

    def __post_init__(self) -> None:
        self.held = (self.values <= self.model.limits.lower) | (self.values >= self.model.limits.upper)
        self.mean, slopes = self.model.evaluate(self.inputs, self.values)
        self._weighted = (slopes * np.sqrt(self._information(self.mean))[:, None])[:, ~self.held]
        self.undetermined, rank = np.zeros(len(self.values), bool), int((~self.held).sum())
        if np.isfinite(self._weighted).all() and rank:
            self.undetermined[~self.held] = status.covariance_of(self._weighted, _FLAT)[1]
            lengths = np.linalg.norm(self._weighted, axis=0)
            rank = int(np.linalg.matrix_rank(self._weighted / np.where(lengths > 0, lengths, 1), _FLAT))
        self.rank, self.df = rank, len(self.y) - rank
        self.estimated_scale = self.family == "normal" and not self.known_errors
        self.dispersion = (self.deviance / self.df if self.df > 0 else math.nan) if self.estimated_scale else 1.0

    def _information(self, mean: Floats) -> Floats:
        variance = {"normal": 1.0 + 0 * mean, "binomial": mean * (1 - mean), "poisson": mean}[self.family]
        return np.asarray(self.weights / np.where(variance > 1e-290, variance, np.inf))

    def _scores(self, values: Floats) -> Floats:
        mean, slopes = self.model.evaluate(self.inputs, values)
        return np.asarray(slopes * (self._information(mean) * (self.y - mean))[:, None])

    def covariance(self, information: str) -> Floats:
        """A generalised inverse, which is right for whatever the data determine. It is zero for what is on a bound."""
        free, covariance = ~self.held, np.zeros((len(self.values),) * 2)
        if not np.isfinite(self._weighted).all():
            return covariance + np.nan
        lengths = np.linalg.norm(self._weighted, axis=0)
        lengths[lengths == 0] = np.inf
        _, singular, directions = np.linalg.svd(self._weighted / lengths, full_matrices=False)
        # In these coordinates the expected information is the identity, and flat directions are gone.
        basis = (directions[: self.rank] / singular[: self.rank, None] / lengths).T
        inner = np.eye(self.rank)
        if information == "scores":
            scores = self._scores(self.values)[:, free] @ basis
            inner = scores.T @ scores / self.dispersion
        elif information == "observed" and self.rank:
            inner = (
                -basis.T @ jacobian(lambda at: self._scores(at).sum(axis=0), self.values)[np.ix_(free, free)] @ basis
            )
        positive = np.isfinite(inner).all() and (np.linalg.eigvalsh((inner + inner.T) / 2) > 0).all()
        with np.errstate(over="ignore"):
            covariance[np.ix_(free, free)] = (
                basis @ np.linalg.solve((inner + inner.T) / 2, basis.T) * self.dispersion if positive else np.nan
            )
        return covariance

    def spread(self, slopes: Floats, covariance: Floats) -> Floats:
        """The standard errors of quantities with these derivatives; NaN for any that moves along a flat direction."""
        errors = np.sqrt(np.maximum(np.einsum("ka,ab,kb->k", slopes, covariance, slopes), 0))
        if self.undetermined.any():
            lengths = np.linalg.norm(self._weighted, axis=0)
            lengths[lengths == 0] = 1.0
            scaled, seen = (
                slopes[:, ~self.held] / lengths,
                np.linalg.svd(self._weighted / lengths, full_matrices=False)[2][: self.rank],
            )
            errors[np.linalg.norm(scaled - scaled @ seen.T @ seen, axis=1) > 1e-5 * np.linalg.norm(scaled, axis=1)] = (
                np.nan
            )
        return np.asarray(errors)

    @property
    def loglik(self) -> float:
        from scipy.special import gammaln, xlog1py, xlogy

        n, y, w = len(self.y), self.y, self.weights
        if self.family == "binomial":
            ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
            return float(np.sum(ways + xlogy(w * y, self.mean) + xlog1py(w * (1 - y), -self.mean)))
        if self.family == "poisson":
            return float(np.sum(xlogy(y, self.mean) - self.mean - gammaln(y + 1)))
        with np.errstate(divide="ignore"):
            misfit = n * (np.log(self.deviance / n) + 1) if self.estimated_scale else self.deviance
        return float(-0.5 * (n * math.log(2 * math.pi) - np.log(w).sum() + misfit))

    def quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        return float(stdtrit(self.df, 0.5 + level / 2) if self.estimated_scale else ndtri(0.5 + level / 2))

    def band(self, inputs: Floats, covariance: Floats, level: float) -> Floats:
        """The curve and its pointwise confidence limits, as three rows. Those of counts stay within their range."""
        mean, slopes = self.model.evaluate(inputs, self.values)
        return band_of(self.family, mean, self.quantile(level) * self.spread(np.nan_to_num(slopes), covariance))

    def profile(
        self, errors: Floats, level: float, refit: Callable[[int, float, Floats], tuple[float, Floats]]
    ) -> Floats:
        """Where the deviance, with all else refitted, has risen enough; infinite or a bound where it never does.

        `refit(parameter, value, start)` gives the least deviance, and the values that have it.
        """
        target, limits = self.quantile(level), self.model.limits
        ends = np.full((len(self.values), 2), np.nan)
        for a in np.flatnonzero(~self.undetermined).tolist() if self.dispersion > 0 else ():
            for side, (sign, bound) in enumerate(((-1, limits.lower[a]), (1, limits.upper[a]))):
                start = self.values.copy()

                def excess(value: float, a: int = a, start: Floats = start) -> float:
                    deviance, found = refit(a, value, start)
                    if not math.isfinite(deviance):
                        return target
                    rise = math.sqrt(max(deviance - self.deviance, 0) / self.dispersion) - target
                    start[:] = found if rise < 0 else start
                    return rise if abs(rise) > 1e-8 else 0.0

                inner, step = self.values[a], errors[a] if errors[a] > 0 else 1e-3 * (abs(self.values[a]) or 1.0)
                ends[a, side] = bound
                for _ in range(40):
                    outer = min(max(inner + sign * step, limits.lower[a]), limits.upper[a])
                    if outer == inner:
                        break
                    if excess(outer) >= 0:
                        ends[a, side] = root(excess, inner, outer).x
                        break
                    inner, step = outer, 1.5 * step
        return ends


def band_of(family: str, mean: Floats, half_width: Array) -> Floats:
    with np.errstate(all="ignore"):
        if family == "normal":
            return np.array([mean, mean - half_width, mean + half_width])
        variance = mean * (1 - mean) if family == "binomial" else mean
        factors = np.exp(np.multiply.outer([0, -1, 1], np.where(variance > 0, half_width / variance, 0)))
        factors[0] = 1
        return np.asarray(1 / (1 + (1 - mean) / (mean * factors)) if family == "binomial" else mean * factors)
