"""PEtab's priors, other than the uniform ones, which are bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from scanfit.formula.parse import Term, name_term, number_term, parse
from scanfit.ode.problem.priors import VALUE, Prior
from scanfit.runtime.errors import InputError


class _Family(NamedTuple):
    """In the parameters a and b: minus the logarithm of the density, less a constant; where that is least; and the
    distribution in `scipy.stats`.
    """

    cost: str
    mode: str
    distribution: Callable[..., Any]
    n_numbers: int = 2
    positive: bool = True


FAMILIES = {
    "normal": _Family("((x - a)/b)^2/2", "a", lambda stats, a, b: stats.norm(a, b), positive=False),
    "laplace": _Family("abs(x - a)/b", "a", lambda stats, a, b: stats.laplace(a, b), positive=False),
    "cauchy": _Family("log1p(((x - a)/b)^2)", "a", lambda stats, a, b: stats.cauchy(a, b), positive=False),
    "log-normal": _Family(
        "((log(x) - a)/b)^2/2 + log(x)", "exp(a - b^2)", lambda stats, a, b: stats.lognorm(b, scale=math.exp(a))
    ),
    "log-laplace": _Family(
        "abs(log(x) - a)/b + log(x)",
        "exp(a)*step(1 - b)",
        lambda stats, a, b: stats.loglaplace(1 / b, scale=math.exp(a)),
    ),
    "log-uniform": _Family("log(x)", "a", lambda stats, a, b: stats.loguniform(a, b)),
    "gamma": _Family("x/b - (a - 1)*log(x)", "(a - 1)*b", lambda stats, a, b: stats.gamma(a, scale=b)),
    "chisquare": _Family("x/2 - (a/2 - 1)*log(x)", "a - 2", lambda stats, a: stats.chi2(a), n_numbers=1),
    "exponential": _Family("x/a", "0", lambda stats, a: stats.expon(scale=a), n_numbers=1),
    "rayleigh": _Family("(x/a)^2/2 - log(x)", "a", lambda stats, a: stats.rayleigh(scale=a), n_numbers=1),
}
_QUARTILES_IN_WIDTHS = 1.349  # as for the normal
_NEAREST_ZERO = 1e-12  # of the median: stands for a mode at zero, where a logarithm has no value


def distribution_of(family: str, numbers: Sequence[float], where: str) -> Any:
    from scipy import stats

    if len(numbers) != (needed := FAMILIES[family].n_numbers):
        raise InputError(f"{where}: a {family} prior has {needed} parameter(s), not {len(numbers)}.")
    try:
        distribution = FAMILIES[family].distribution(stats, *numbers)
    except ArithmeticError:
        distribution = None
    if distribution is None or not numbers[-1] > 0 or not math.isfinite(distribution.median()):
        raise InputError(f"{where}: no {family} distribution has the parameters {';'.join(map(str, numbers))}.")
    return distribution


def prior_within(family: str, numbers: Sequence[float], low: float, high: float, where: str, *, cut: bool) -> Prior:
    """With `cut`, the density is scaled to have all its mass between the bounds."""
    distribution = distribution_of(family, numbers, where)
    given = dict(zip("ab", map(number_term, numbers), strict=False))
    shape, least = (parse(text, where).substitute(given) for text in FAMILIES[family][:2])
    median = float(distribution.median())
    constant = -float(distribution.logpdf(median)) - float(shape.evaluate({VALUE: median}))
    if cut and low < high:
        mass = max(distribution.cdf(high) - distribution.cdf(low), distribution.sf(low) - distribution.sf(high))
        if not mass > 0:
            raise InputError(f"{where}: the prior has no mass between the bounds.")
        constant += math.log(mass)
    mode = max(float(least.evaluate({})), low, _NEAREST_ZERO * median if FAMILIES[family].positive else low)
    quartiles = distribution.ppf([0.25, 0.75])
    return Prior(
        cost=Term("+", (shape, number_term(constant)), text=shape.text),
        mode=min(mode, high),
        width=float(quartiles[1] - quartiles[0]) / _QUARTILES_IN_WIDTHS,
    )


def on_log_scale(prior: Prior, unit: float) -> Prior:
    """The prior of a logarithm, which is the natural one over `unit`, in terms of the value. It stays the density of
    the logarithm, so its mode does not move.
    """
    logarithm = Term("/", (Term("log", (name_term(VALUE),)), number_term(unit)))
    mode = math.exp(unit * prior.mode)
    return Prior(cost=prior.cost.substitute({VALUE: logarithm}), mode=mode, width=unit * prior.width * mode)
