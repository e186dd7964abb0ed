"""What is known of a parameter before the data."""

import math
from dataclasses import dataclass

from scanfit.formula.parse import Term, number_term, parse

VALUE = "x"  # stands for the parameter in a prior's cost

# Of each distribution with the parameters a and b: minus the logarithm of its density, and where that is least.
_DISTRIBUTIONS = {
    "normal": ("((x - a)/b)^2/2 + log(b*sqrt(2*pi))", "a"),
    "log-normal": ("((log(x) - a)/b)^2/2 + log(x*b*sqrt(2*pi))", "exp(a - b^2)"),
    "laplace": ("abs(x - a)/b + log(2*b)", "a"),
}


@dataclass(frozen=True)
class Prior:
    """`cost` is a formula in VALUE, on the linear scale: minus the logarithm of the density. It is least at `mode`.

    `width` is about how far from there it has risen by a half.
    """

    cost: Term
    mode: float
    width: float


def prior_of(distribution: str, centre: float, spread: float) -> Prior:
    """The centre and the spread of a log-normal are those of the natural logarithm."""
    numbers = {"a": number_term(centre), "b": number_term(spread), "pi": number_term(math.pi)}
    cost, least = (parse(text, distribution).substitute(numbers) for text in _DISTRIBUTIONS[distribution])
    mode = float(least.evaluate({}))
    return Prior(cost=cost, mode=mode, width=spread * mode if distribution == "log-normal" else spread)
