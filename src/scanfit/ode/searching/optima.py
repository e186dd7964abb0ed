"""The fits that a search has made, and what they show of the optima.

A *lineage* is a random start and all that has descended from it. Only different lineages are independent finds.
"""

from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.ode.solving.likelihood import FINE, Likelihood
from scanfit.optimize.status import covariance_of
from scanfit.runtime.arrays import Array, Floats, Ints

SAME = 0.05  # of the log-likelihood: fits that are nearer count as finds of one optimum
_EQUAL = 0.005  # and as equivalent, if their values differ
_MOST_LISTED = 10
_ALIKE_BY_CHANCE = 2  # so many rough fits may stall at one level
_APART_ERRORS, _APART_SHARE = 2.0, 0.02  # two values differ by more than so many standard errors, and this share
_FLAT = 1e-5  # a direction that the data show less is a valley, along which all is one optimum


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchReport:
    """How a search went, and the optima that it met, the best first.

    Attributes
    ----------
    starts, found
        The number of local fits, and of the independent starts that led to the best.
    stopped
        "found again", "generations", "time limit" or "interrupted".
    source
        What led to the best first: "niches", "random" starts, or "hops" from other fits.
    objective
        Half the misfit; or where the noise is stated, minus the logarithm of the likelihood and the priors.
    counts
        The independent starts that led to each.
    equivalent
        Whether an optimum fits as well as the first, with other values.
    """

    starts: int
    found: int
    stopped: str
    source: str
    values: Floats = axes("optimum", "parameter")
    objective: Floats = axes("optimum")
    counts: Ints = axes("optimum")
    equivalent: Array = axes("optimum")


@dataclass
class Fit:
    """Where a local fit ended. It is `settled` if it converged, and `polished` if that was at a fine tolerance."""

    values: Floats
    objective: float
    lineage: int
    source: str
    settled: bool
    polished: bool = False
    steps: float = 0.0


class Optima:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.fits: list[Fit] = []
        self.best: Fit | None = None

    def above_best(self, fits: list[Fit]) -> Floats:
        """In units of the log-likelihood."""
        assert self.best is not None
        return np.asarray(self.likelihood.units(np.array([fit.objective for fit in fits]), self.best.objective))

    @property
    def found(self) -> int:
        if self.best is None:
            return 0
        return len({fit.lineage for fit, gap in zip(self.fits, self.above_best(self.fits), strict=True) if gap < SAME})

    def levels(self) -> list[list[Fit]]:
        """The fits in groups of about one objective, the best first."""
        groups: list[list[Fit]] = []
        fits = sorted(self.fits, key=lambda fit: fit.objective)
        floor = -np.inf
        for fit, gap in zip(fits, self.above_best(fits), strict=True):
            if gap >= floor + SAME:
                groups.append([])
                floor = gap
            groups[-1].append(fit)
        return groups

    def _errors(self, values: Floats) -> Floats:
        """Rough standard errors at an optimum; NaN for the values that the data leave open."""
        at = self.likelihood.evaluate(values, grade=FINE, exactly=False)
        assert at.slopes is not None
        with np.errstate(all="ignore"):
            jacobian = at.slopes * np.sqrt(at.weights)[:, None]
            if not np.isfinite(jacobian).all():
                return np.full(len(values), np.nan)
            variance = 1.0 if self.likelihood.stated else at.misfit / max(len(at.fitted) - len(values), 1)
            return np.asarray(np.sqrt(variance * np.diag(covariance_of(jacobian, _FLAT)[0])))

    def distinct(self) -> list[list[Fit]]:
        """The optima, each as the fits that reached it. Those that equal the best are told apart by their values.

        A rough fit that no other start bears out may only have stalled, and is left out.
        """
        assert self.best is not None
        first, *others = self.levels()
        groups, errors = [[self.best]], [self._errors(self.best.values)]
        for fit in first:
            near = [
                group
                for group, own in zip(groups, errors, strict=True)
                if not _differ(fit.values, group[0].values, own)
            ]
            if near or len(groups) == _MOST_LISTED or not (fit.settled and self.above_best([fit])[0] < _EQUAL):
                (near or groups)[0].append(fit)
            else:
                groups.append([fit])
                errors.append(self._errors(fit.values))
        for group in others:
            settled = [fit for fit in group if fit.settled]
            if any(fit.polished for fit in settled) or len({fit.lineage for fit in settled}) > _ALIKE_BY_CHANCE:
                groups.append(settled)
        return groups[:_MOST_LISTED]

    def report(self, starts: int, stopped: str, source: str) -> SearchReport:
        groups = self.distinct()
        leaders = [group[0] for group in groups]
        return SearchReport(
            starts=starts,
            found=self.found,
            stopped=stopped,
            source=source,
            values=np.array([fit.values for fit in leaders]),
            objective=np.array([fit.objective for fit in leaders]),
            counts=np.array([len({fit.lineage for fit in group}) for group in groups], np.int64),
            equivalent=(self.above_best(leaders) < _EQUAL) & (np.arange(len(groups)) > 0),
        )


def _differ(one: Floats, other: Floats, errors: Floats) -> bool:
    """In a value that the data determine."""
    gaps, sizes = np.abs(one - other), np.minimum(np.abs(one), np.abs(other))
    known = errors < np.abs(other)
    return bool((known & (gaps > _APART_ERRORS * errors) & (gaps > _APART_SHARE * sizes)).any())
