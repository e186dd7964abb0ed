"""Draws for any model, from no more than the units of its parameters.

A parameter has the unit x^i y^j if the curve keeps its shape when x and y are rescaled and the parameter
with them. By Euler's theorem that is a linear equation for the powers, in the curve's derivatives.
"""

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.curve.search.chance import Chance
from scanfit.runtime.arrays import Array, Floats

_PROBES = 3  # one alone would allow powers that depend on the values, as in exp(a + b*x)
_NUDGE = 1e-5  # relative, for the derivative by a predictor's scale
_CONSISTENT = 1e-4  # of the equations' size; differences leave less, and a formula without units far more
_BLIND = 0.1  # of the draws ignore the units that were found
_DECADES = 0.8  # pure numbers in formulas, such as Hill slopes and ratios, mostly lie between 1/6 and 6


def units_of(model: CurveModel, linear: Array, n_points: int) -> Floats:
    """For each predictor and then the response, its power in each parameter's unit; NaN if it has none."""
    rng, k = np.random.default_rng(0), len(model.predictors)
    inputs = np.sort(rng.uniform(0.5, 2, (k, n_points)), axis=1)
    inputs[1:] = rng.permuted(inputs[1:], axis=1)
    units = np.full((k + 1, len(linear)), np.nan)
    lefts, rights, sizes = [], [], []
    for _ in range(_PROBES):
        at = rng.uniform(0.6, 1.4, len(linear))
        with model.probing():
            values, slopes = model.evaluate(inputs, at)
            stretches = 1 + _NUDGE * np.eye(k)[:, :, None]
            changes = [model.values(inputs / each, at) - model.values(inputs * each, at) for each in stretches]
        right = np.column_stack([*np.divide(changes, 2 * _NUDGE), values])
        both = np.hstack([(slopes * at)[:, ~linear], right])
        if not (np.isfinite(both).all() and np.isfinite(slopes).all()):
            continue
        both -= slopes[:, linear] @ np.linalg.lstsq(slopes[:, linear], both)[0]  # those take any unit
        lefts.append(both[:, : -k - 1])
        rights.append(both[:, -k - 1 :])
        sizes.append(np.linalg.norm(right, axis=0))
    if len(lefts) > 1:
        left, right = np.vstack(lefts), np.vstack(rights)
        powers = np.round(2 * np.linalg.lstsq(left, right, rcond=_CONSISTENT**2)[0]) / 2
        holds = np.linalg.norm(left @ powers - right, axis=0) < _CONSISTENT * np.sum(sizes, axis=0)
        units[:, ~linear] = np.where(holds, powers, np.nan).T
    return units


def draw_by_units(units: Floats, periodic: bool, chance: Chance) -> Floats:
    """Values of one parameter: a place, a width or a rate along the predictors, times its power of a response."""
    site = chance.site()
    value = chance.sign() * chance.factor(_DECADES) * np.ones(chance.shape)
    blind = chance.often(_BLIND)
    for i, known in enumerate(units[:-1]):
        guessed = chance.among(
            (3 * len(units) - 3, np.zeros(1)), (4, np.ones(1)), (3, -np.ones(1)), (1, -2 * np.ones(1))
        )
        power = np.where(blind | np.isnan(known), guessed, known)
        width = np.abs(site.near[i] - site.at[i])
        value = value * chance.among((3, width), (1, np.abs(site.at[i]))) ** power
        place = chance.among((6, site.at[i]), (1, chance.low[i] - width), (1, chance.high[i] + width))
        value = np.where((power == 1) & chance.often(0.5), place, value)
        if periodic:
            radians = chance.frequency(i)
            rate = chance.among((1, radians), (1, radians / (2 * np.pi)))
            value = np.where((np.abs(power) == 1) & chance.often(0.5), rate**-power, value)
    power = np.where(blind | np.isnan(units[-1]), chance.often(0.3), units[-1])
    level = chance.level()
    return np.asarray(value * np.abs(level) ** power * np.where(power % 2 == 1, np.sign(level), 1))
