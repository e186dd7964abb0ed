"""The parameter table: what is estimated, within which bounds and with which priors, and what is fixed."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.definition import Quantity
from scanfit.ode.problem.petab.formulas import is_name
from scanfit.ode.problem.petab.priors import FAMILIES, distribution_of, on_log_scale, prior_within
from scanfit.ode.problem.petab.tables import Row
from scanfit.ode.problem.priors import Prior
from scanfit.runtime.errors import InputError

_LOG_UNITS = {"lin": None, "log": 1.0, "log10": math.log(10)}  # in natural logarithms
_ESTIMATED = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_UNIFORM = "uniform"
_FIRST_VERSION = {  # each type's family, and whether it is of the scaled parameter
    "uniform": (_UNIFORM, False),
    "normal": ("normal", False),
    "laplace": ("laplace", False),
    "logNormal": ("log-normal", False),
    "logLaplace": ("log-laplace", False),
    "parameterScaleUniform": (_UNIFORM, True),
    "parameterScaleNormal": ("normal", True),
    "parameterScaleLaplace": ("laplace", True),
}
_STARTS_BETWEEN = (0.025, 0.975)  # quantiles of an initialisation prior


class Parameters(NamedTuple):
    """`meanings` has every row: its own name if it is estimated, and otherwise its number."""

    estimated: dict[str, Quantity]
    meanings: dict[str, Term]


class _Stated(NamedTuple):
    """A prior as a row gives it. It has a `unit` if it is of the logarithm."""

    family: str
    numbers: list[float]
    unit: float | None = None


def read_parameters(rows: Mapping[str, Row], version: int) -> Parameters:
    parameters = Parameters(estimated={}, meanings={})
    for name, row in rows.items():
        if not is_name(name):
            raise InputError(f"{row.where}: '{name}' cannot be the name of a parameter.")
        if (estimate := _ESTIMATED.get(row.needed("estimate").lower())) is None:
            raise InputError(f"{row.where}: estimate is '{row.needed('estimate')}'. It must be 1, 0, true or false.")
        if estimate:
            parameters.estimated[name] = _quantity(row, version)
        parameters.meanings[name] = name_term(name) if estimate else number_term(row.number("nominalValue"))
    return parameters


def _quantity(row: Row, version: int) -> Quantity:
    low, high = row.number("lowerBound"), row.number("upperBound")
    scale = unit = None
    if version == 1:
        unit = _LOG_UNITS[row.choice("parameterScale", _LOG_UNITS, "lin")]
        scale = "log" if unit else "linear"
        if unit and (low < 0 or high <= 0):
            raise InputError(f"{row.where}: the bounds of a parameter on a log scale are values, not logarithms.")
    stated = _first_version(row, "objective", unit) if version == 1 else _second_version(row)
    if stated:
        least, most = _range(stated, row.where, (0.0, 1.0))
        low, high = max(low, least), min(high, most)
    if low > high or low == math.inf or high == -math.inf:
        with_prior = ", with those of the prior," if stated else ""
        raise InputError(f"{row.where}: the bounds{with_prior} are crossed: {low:g} and {high:g}.")
    guess = None
    if version == 1 and (starts := _first_version(row, "initialization", unit)):
        least, most = _range(starts, row.where, _STARTS_BETWEEN)
        guess = (max(low, least), min(high, most)) if max(low, least) < min(high, most) else None
    return Quantity(
        low=low,
        high=high,
        guess=guess,
        scale=scale,
        prior=_prior(stated, low, high, row.where, cut=version > 1) if stated else None,
        nominal=row.number("nominalValue") if row.text("nominalValue") else None,
    )


def _numbers(row: Row, column: str) -> list[float]:
    numbers = [row.as_number(item) for item in row.items(column)]
    if None in numbers:
        raise InputError(f"{row.where}: {column} is '{row.text(column)}'. It must be numbers, with ; between them.")
    return [number for number in numbers if number is not None]


def _first_version(row: Row, purpose: str, unit: float | None) -> _Stated | None:
    numbers = _numbers(row, f"{purpose}PriorParameters")
    family, scaled = _FIRST_VERSION[row.choice(f"{purpose}PriorType", _FIRST_VERSION, "parameterScaleUniform")]
    return None if family == _UNIFORM and not numbers else _Stated(family, numbers, unit if scaled else None)


def _second_version(row: Row) -> _Stated | None:
    numbers = _numbers(row, "priorParameters")
    family = row.choice("priorDistribution", [_UNIFORM, *FAMILIES], _UNIFORM)
    return None if family == _UNIFORM and not numbers else _Stated(family, numbers)


def _range(stated: _Stated, where: str, quantiles: tuple[float, float]) -> tuple[float, float]:
    """Of the parameter itself. That of a uniform prior is all of it."""
    if stated.family != _UNIFORM:
        ends = distribution_of(stated.family, stated.numbers, where).ppf(quantiles)
    elif len(stated.numbers) == 2:
        ends = np.array(stated.numbers)
    else:
        raise InputError(f"{where}: a uniform prior has 2 parameters, not {len(stated.numbers)}.")
    with np.errstate(over="ignore"):
        low, high = np.exp(stated.unit * ends) if stated.unit else ends
    return float(low), float(high)


def _prior(stated: _Stated, low: float, high: float, where: str, *, cut: bool) -> Prior | None:
    if stated.family == _UNIFORM:
        return None
    if stated.unit is None:
        return prior_within(stated.family, stated.numbers, low, high, where, cut=cut)
    with np.errstate(divide="ignore"):
        least, most = np.log([low, high]) / stated.unit
    return on_log_scale(prior_within(stated.family, stated.numbers, least, most, where, cut=cut), stated.unit)
