"""What follows from one fitted curve: covariance, likelihood, intervals and bands."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.optimize import jacobian
from scanfit.optimize import root as find_root
from scanfit.runtime.arrays import Array, Floats

_FLAT = 5e-8  # of a singular value; the solver's normal equations see nothing smaller
_SETTLED = 1e-6  # of the deviance; far from zero, the rounding of a phase alone can promise nearly as much
_ROUNDING = 1e-22  # of the response's sum of squares: what is left of an exact fit far from zero
_UNSEEN = 1e-5  # a quantity with this share along a flat direction has no standard error


def sharpness(model: CurveModel) -> float:
    """The least singular value, among columns of length 1, that the errors of the derivatives cannot explain."""
    return 1e-11 if model.curve else 1e-7


def _lengths(matrix: Floats) -> Floats:
    """Of the columns, also where their squares would overflow or vanish."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    return np.asarray(largest * np.linalg.norm(matrix / np.where(largest > 0, largest, 1), axis=0))


class Directions:
    """A Jacobian's singular value decomposition, with columns of length 1 so that units do not matter."""

    def __init__(self, slopes: Floats, flat: float) -> None:
        lengths = _lengths(slopes)
        self.lengths = np.where(lengths > 0, lengths, 1)
        left, singular, right = np.linalg.svd(slopes / self.lengths, full_matrices=False)
        self.rank = int((singular > flat).sum())
        self.left = left[:, : self.rank]
        self.seen = right[: self.rank]
        # In these coordinates the expected information is the identity, and flat directions are gone.
        self.basis = (self.seen / singular[: self.rank, None] / self.lengths).T
        self.undetermined = np.linalg.norm(right[self.rank :], axis=0) > max(0.1 * flat**0.5, _UNSEEN)


@dataclass
class Fitted:
    """A model at its estimates. For the binomial family, y is a proportion and the weights are trials.

    With `sharp`, a direction is flat only if the derivatives cannot show otherwise.
    """

    model: CurveModel
    family: str
    known_errors: bool
    inputs: Floats
    y: Floats
    weights: Floats
    values: Floats
    deviance: float
    sharp: bool = False

    @np.errstate(all="ignore")
    def __post_init__(self) -> None:
        self.held = (self.values <= self.model.limits.lower) | (self.values >= self.model.limits.upper)
        self.mean, self._slopes = self.model.evaluate(self.inputs, self.values)
        weighted = (self._slopes * np.sqrt(self._information(self.mean))[:, None])[:, ~self.held]
        self._finite = bool(np.isfinite(weighted).all())
        flat = sharpness(self.model) if self.sharp and self.model.curve else _FLAT
        self._directions = Directions(weighted if self._finite else np.eye(weighted.shape[1]), flat)
        self.undetermined = np.zeros(len(self.values), bool)
        self.undetermined[~self.held] = self._directions.undetermined
        self.rank = self._directions.rank
        self.df = int(np.count_nonzero(self.weights)) - self.rank
        self.estimated_scale = self.family == "normal" and not self.known_errors
        self.dispersion = (self.deviance / self.df if self.df > 0 else math.nan) if self.estimated_scale else 1.0

    def is_minimum(self, n_redundant: int) -> bool:
        """Whether a least-squares fit has lost no parameter, and a Gauss-Newton step promises nothing."""
        if not self._finite or self.undetermined.sum() > n_redundant:
            return False
        promised = np.sum((self._directions.left.T @ ((self.y - self.mean) * np.sqrt(self.weights))) ** 2)
        return bool(promised <= _SETTLED * self.deviance + _ROUNDING * np.sum(self.weights * self.y**2))

    def _information(self, mean: Floats) -> Floats:
        variance = {"normal": 1.0 + 0 * mean, "binomial": mean * (1 - mean), "poisson": mean}[self.family]
        return np.asarray(self.weights / np.where(variance > 1e-290, variance, np.inf))

    def _scores(self, values: Floats) -> Floats:
        mean, slopes = self.model.evaluate(self.inputs, values)
        return np.asarray(slopes * (self._information(mean) * (self.y - mean))[:, None])

    @np.errstate(all="ignore")
    def root(self, information: str) -> Floats:
        """R, with R R' the covariance: a generalised inverse, which is zero for what is on a bound.

        Errors are taken from R, since a variance may overflow or cancel where they do not.
        """
        free, basis = ~self.held, self._directions.basis
        root = np.zeros((len(self.values), self.rank))
        inner = np.eye(self.rank)
        if not self._finite:
            return root + np.nan
        if information == "scores":
            scores = self._scores(self.values)[:, free] @ basis
            inner = scores.T @ scores / self.dispersion
        elif information == "observed" and self.rank:
            inner = (
                -basis.T @ jacobian(lambda at: self._scores(at).sum(axis=0), self.values)[np.ix_(free, free)] @ basis
            )
        if information != "expected":
            inner = (inner + inner.T) / 2
            positive = np.isfinite(inner).all() and (np.linalg.eigvalsh(inner) > 0).all()
            basis = np.linalg.solve(np.linalg.cholesky(inner), basis.T).T if positive else basis + np.nan
        root[free] = basis * math.sqrt(max(self.dispersion, 0))
        return root

    def errors(self, information: str) -> Floats:
        return np.where(self.held | self.undetermined, np.nan, _lengths(self.root(information).T))

    @np.errstate(all="ignore")
    def spread(self, slopes: Floats, root: Floats) -> Floats:
        """The standard errors of quantities with these derivatives; NaN for any that moves along a flat direction."""
        errors = _lengths(root.T @ slopes.T)
        if self.undetermined.any():
            scaled, seen = slopes[:, ~self.held] / self._directions.lengths, self._directions.seen
            errors[_lengths((scaled - scaled @ seen.T @ seen).T) > _UNSEEN * _lengths(scaled.T)] = np.nan
        return errors

    @property
    def loglik(self) -> float:
        from scipy.special import gammaln, xlog1py, xlogy

        used = self.weights > 0
        y, w, mean = self.y[used], self.weights[used], self.mean[used]
        n = len(y)
        if self.family == "binomial":
            ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w * (1 - y) + 1)
            return float(np.sum(ways + xlogy(w * y, mean) + xlog1py(w * (1 - y), -mean)))
        if self.family == "poisson":
            return float(np.sum(xlogy(y, mean) - mean - gammaln(y + 1)))
        with np.errstate(divide="ignore"):
            misfit = n * (np.log(self.deviance / n) + 1) if self.estimated_scale else self.deviance
        return float(-0.5 * (n * math.log(2 * math.pi) - np.log(w).sum() + misfit))

    def quantile(self, level: float) -> float:
        from scipy.special import ndtri, stdtrit

        return float(stdtrit(self.df, 0.5 + level / 2) if self.estimated_scale else ndtri(0.5 + level / 2))

    def band(self, inputs: Floats, root: Floats, level: float) -> Floats:
        """The curve and its pointwise confidence limits, as three rows. Those of counts stay within their range."""
        own = inputs is self.inputs
        mean, slopes = (self.mean, self._slopes) if own else self.model.evaluate(inputs, self.values)
        return band_of(self.family, mean, self.quantile(level) * self.spread(np.nan_to_num(slopes), root))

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
                        ends[a, side] = find_root(excess, inner, outer).x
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
