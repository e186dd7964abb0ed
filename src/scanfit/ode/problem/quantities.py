"""What a problem file says of a parameter or a state: bounds, guess, scale and prior."""

import math
import re
from collections.abc import Mapping
from typing import Any

from scanfit.formula.parse import parse, with_pi
from scanfit.io.settings import Settings
from scanfit.ode.problem.definition import Quantity
from scanfit.ode.problem.priors import prior_of
from scanfit.runtime.errors import InputError, unknown

_SCALES = {"linear": "linear", "lin": "linear", "log": "log", "log10": "log"}
_PRIORS = {"normal": "normal", "lognormal": "log-normal", "laplace": "laplace", "uniform": "uniform"}


def read_quantity(settings: Settings, entry: Mapping[str, Any], *keys: str) -> Quantity:
    where = settings.at(*keys)
    low = settings.number(entry.get("min", -math.inf), *keys, "min", infinite=True)
    high = settings.number(entry.get("max", math.inf), *keys, "max", infinite=True)
    scale = prior = None
    if "scale" in entry:
        if str(entry["scale"]) not in _SCALES:
            raise InputError(f"{where}: {unknown('scale', entry['scale'], ['linear', 'log'])}")
        scale = _SCALES[entry["scale"]]
    positive = scale == "log"
    if "prior" in entry:
        distribution, a, b = _distribution(entry["prior"], where)
        positive |= distribution == "log-normal"
        if distribution == "uniform":
            low, high = max(low, a), min(high, b)
        else:
            prior = prior_of(distribution, a, b)
    if positive:
        if high <= 0 or -math.inf < low < 0:
            raise InputError(
                f"{where}: a log scale or a log-normal prior is for a positive value. Write `min` and `max` as "
                "values, such as min = 1e-5, and not as their logarithms."
            )
        low = max(low, 0.0)
    if low > high or low == math.inf or high == -math.inf:
        raise InputError(f"{where}: the bounds are crossed: min is {low:g} and max is {high:g}.")
    guess = entry.get("guess")
    if guess is not None:
        ends = [
            settings.number(value, *keys, "guess")
            for value in (guess if isinstance(guess, list | tuple) else [guess] * 2)
        ]
        if len(ends) != 2 or ends[0] > ends[1] or ends[1] < low or ends[0] > high:
            raise InputError(f"{where}: guess must be a number or a range [low, high] within the bounds.")
        guess = max(ends[0], low), min(ends[1], high)
    return Quantity(
        low=low, high=high, guess=guess, private=bool(entry.get("private", False)), scale=scale, prior=prior
    )


def _distribution(text: Any, where: str) -> tuple[str, float, float]:
    """From text such as "log-normal(log(0.3), 0.5)"."""
    how = (
        'write a prior as "normal(mean, sd)", "log-normal(log(median), sd of the log)", '
        '"laplace(centre, scale)" or "uniform(low, high)", with numbers.'
    )
    call = re.fullmatch(r"\s*([A-Za-z_ -]+)\((.+),(.+)\)\s*", text) if isinstance(text, str) else None
    if not call or (distribution := _PRIORS.get(re.sub(r"[-_ ]", "", call[1].lower()))) is None:
        raise InputError(f"{where}: {how}")
    terms = [with_pi(parse(argument, where), ()) for argument in call.groups()[1:]]
    if any(term.names for term in terms):
        raise InputError(f"{where}: {how}")
    a, b = (float(term.evaluate({})) for term in terms)
    if not (math.isfinite(a + b) and b > (a if distribution == "uniform" else 0)):
        least = "the first" if distribution == "uniform" else "zero"
        raise InputError(f"{where}: in '{text}', both numbers must be finite, and the second above {least}.")
    if distribution == "log-normal" and abs(a) > math.log(1e300):
        raise InputError(f"{where}: the first number of a log-normal is a logarithm. Write log({a:g}).")
    return distribution, a, b
