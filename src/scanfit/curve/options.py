"""The option groups of a curve fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from scanfit.runtime.errors import InputError, unknown

METHODS = ("auto", "hook", "dogleg", "combined", "line-search", "marquardt", "levenberg", "gauss-newton")
INFORMATION = ("expected", "observed", "scores")


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How the response scatters about the curve. Each name is a column.

    Attributes
    ----------
    family
        "normal", "binomial" or "poisson". By default a response with `trials`, or of only 0 and 1, is
        binomial, and any other is normal.
    trials
        For the binomial family, the number of trials of which the response is a count.
    sigma
        Known standard deviations. The standard errors follow from them, and not from the residuals.
    weights
        Relative weights, inversely proportional to the variances. The scale comes from the residuals.
    information
        What the standard errors come from: the "expected" information, the "observed" information, or
        the outer product of the "scores".
    """

    family: str | None = None
    trials: str | None = None
    sigma: str | None = None
    weights: str | None = None
    information: str = "expected"

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", "binomial" if self.family == "bernoulli" else self.family)
        if self.family not in (None, "normal", "binomial", "poisson"):
            raise unknown("family", self.family, ("normal", "binomial", "poisson"))
        if self.information not in INFORMATION:
            raise unknown("kind of information", self.information, INFORMATION)
        if sum(name is not None for name in (self.trials, self.sigma, self.weights)) > 1:
            raise InputError("Give only one of trials, sigma (known errors) and weights (relative ones).")
        if (self.trials and self.family not in (None, "binomial")) or (
            (self.sigma or self.weights) and self.family not in (None, "normal")
        ):
            raise InputError("Trials go with the binomial family; sigma and weights go with the normal one.")


@dataclass(frozen=True, kw_only=True)
class Solver:
    """How the optimum is looked for.

    Attributes
    ----------
    start
        Starting values, by name. Any that are left out are searched for.
    fixed
        Parameters to hold at these values.
    bounds
        (lower, upper) by name, with None for no bound.
    method
        "auto" takes hook steps, and if those fail tries other methods and other starts. The others
        are those of `scanfit.optimize.least_squares`, and are run once.
    """

    start: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    method: str = "auto"
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if not 1 <= self.max_iterations <= 1_000_000:
            raise InputError("The most iterations must be from 1 to 1,000,000.")
