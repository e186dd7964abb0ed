"""A model at some values beside its data, as results hold them."""

from typing import NamedTuple

import numpy as np

from scanfit.formula.parse import number_term
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Problem
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.noise import NORMAL, Noise
from scanfit.ode.problem.priors import VALUE
from scanfit.ode.result import Measurements
from scanfit.runtime.arrays import Floats

_KNOWN = Noise(NORMAL, number_term(1))  # stands in where sigmas serve as weights
_TINY = 1e-300  # keeps the AIC of an exact fit finite


class Score(NamedTuple):
    """`nllh` and `chi2` are None unless the noise is stated."""

    data: Measurements
    nllh: float | None
    chi2: float | None


def scored(problem: Problem, data: Data, fitted: Floats, sigmas: Floats | None = None) -> Score:
    """`sigmas` are the values of the noise's formulas. Without them, the data's weights say what they are."""
    weights = data.weights * data.unit
    stated = problem.by_likelihood or problem.weighted_by_sigmas
    sigmas = 1 / np.sqrt(weights) if sigmas is None or not problem.by_likelihood else sigmas
    noises = [entry.noise or _KNOWN for entry in data.observables.values()]
    residuals, costs, spread = np.zeros((3, len(fitted)))
    bars = np.zeros((len(fitted), 2))
    with np.errstate(all="ignore"):
        for j, noise in enumerate(noises):
            rows = data.observable == j
            measured, model, sigma = data.values[rows], fitted[rows], sigmas[rows]
            residuals[rows] = noise.residuals(measured, model, sigma)
            costs[rows] = noise.costs(measured, model, sigma)
            spread[rows] = noise.spread(model, sigma)
            bars[rows] = noise.restored(noise.transformed(measured)[:, None] + spread[rows, None] * [-1, 1])
        measurements = Measurements(
            experiment=data.experiment,
            observable=data.observable,
            times=data.times,
            values=data.values,
            weights=1 / spread**2 if problem.by_likelihood else weights,
            fitted=fitted,
            positions=data.positions if problem.space else None,
            residuals=residuals if stated else None,
            error_bars=bars if stated else None,
            on_log_scale=np.array([noise.scale != "linear" for noise in noises]) if stated else None,
        )
        if not stated:
            return Score(data=measurements, nllh=None, chi2=None)
        return Score(data=measurements, nllh=float(costs.sum()), chi2=float(residuals @ residuals))


def prior_cost(model: CompiledModel, free: Floats) -> float | None:
    """Minus the logarithm of the priors' density, if there are any."""
    priors = [(model.free[name].prior, value) for name, value in zip(model.names, free, strict=True)]
    costs = [float(prior.cost.evaluate({VALUE: value})) for prior, value in priors if prior]
    return sum(costs) if costs else None


def aic_of(nllh: float | None, misfit: float, n: int, n_fitted: int) -> float:
    """Without a likelihood, the size of the noise counts as one more fitted value, and constants are left out."""
    if nllh is None:
        return float(n * np.log(np.maximum(misfit, _TINY) / n) + 2 * (n_fitted + 1))
    return 2 * nllh + 2 * n_fitted
