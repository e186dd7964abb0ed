"""The option groups that the analyses share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scanfit.runtime.errors import InputError, unknown

MAP_FUNCTIONS = ("haldane", "kosambi", "morgan", "carter-falconer")
TRANSFORMS = ("none", "log", "rank-normal")


def names(values: str | int | Sequence[str | int]) -> tuple[str, ...]:
    """One name or several, as a tuple of texts without repeats."""
    items = [values] if isinstance(values, str | int) else values
    return tuple(dict.fromkeys(str(item) for item in items))


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Where and how genotype probabilities are computed.

    Attributes
    ----------
    step
        Distance in cM between the points put among the markers; 0 for markers only.
    error_prob
        The chance that a genotype call is wrong.
    map_function
        "haldane", "kosambi", "morgan" or "carter-falconer".
    """

    step: float = 1.0
    error_prob: float = 1e-4
    map_function: str = "haldane"

    def __post_init__(self) -> None:
        if not (math.isfinite(self.step) and self.step >= 0):
            raise InputError(f"The step must be 0 or a positive number of cM, not {self.step}.")
        if not 0 <= self.error_prob < 0.5:
            raise InputError(f"The error probability must be at least 0 and below 0.5, not {self.error_prob}.")
        name = self.map_function.lower()
        object.__setattr__(self, "map_function", "carter-falconer" if name == "c-f" else name)
        if self.map_function not in MAP_FUNCTIONS:
            raise unknown("map function", self.map_function, MAP_FUNCTIONS)


@dataclass(frozen=True, kw_only=True)
class Design:
    """What the model holds besides the loci. Each name is a trait column of the cross.

    Attributes
    ----------
    covar
        Additive covariates. One that holds text becomes indicators. One may also be a marker, or a position such
        as "6@21".
    intcovar
        Covariates that also interact with the loci. They need not be repeated in `covar`.
    factors
        Numeric covariates to be read as categories, such as a batch coded 1, 2, 3.
    weights
        Positive weights, each inversely proportional to an individual's residual variance.
    strata
        Permutations stay within the groups that these columns define.
    transform
        "none", "log" (natural) or "rank-normal", applied to the trait.
    """

    covar: Sequence[str] = ()
    intcovar: Sequence[str] = ()
    factors: Sequence[str] = ()
    weights: str | None = None
    strata: Sequence[str] = ()
    transform: str = "none"

    def __post_init__(self) -> None:
        for field in ("covar", "intcovar", "factors", "strata"):
            object.__setattr__(self, field, names(getattr(self, field)))
        if self.transform not in TRANSFORMS:
            raise unknown("transform", self.transform, TRANSFORMS)
