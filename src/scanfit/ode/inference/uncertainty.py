"""Standard errors, and the values that have none."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.ode.problem.data import Data
from scanfit.ode.solving.information import information, prior_information
from scanfit.ode.solving.solution import Solution
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats

# A value has run off if it is this large, and doubling it would move the fit by only this share of the residuals.
_FAR_OFF, _NO_INFLUENCE = 1e3, 1e-5
_BINDING = 1e-9  # of the size of its terms: an inequality with less to spare holds as an equality
_RANK_TOLERANCE = 1e-8  # a smaller singular value is a direction that the fit does not use
_VAGUE = 2.0  # times its value: an error that leaves not even the order of magnitude


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """The `errors` hold whatever is on a bound there. The masks are over the free values.

    `unsure_noise` masks the measurements whose noise is of a size that the fit estimates. Among them `df` degrees of
    freedom are left; or infinitely many, if there are none.
    """

    errors: Floats
    at_bound: Array
    undetermined: Array
    vague: Array
    unsure_noise: Array
    df: float

    @property
    def n_for_noise(self) -> int:
        return int(self.unsure_noise.sum())


def uncertainty(solution: Solution, data: Data, n_fitted: int, flat: float) -> Uncertainty:
    """From Fisher's information where the noise is stated, and otherwise scaled by the residuals."""
    limits, free = solution.model.limits, solution.free
    at_bound = (free <= limits.lower) | (free >= limits.upper)
    root, variance = solution.jacobian, 1 / data.unit
    if solution.model.problem.by_likelihood:
        root = _root_of_information(solution, data)
        unsure, df = _freedom_of_noise(solution)
    else:
        unsure, df = np.ones(len(data.values), bool), float(len(data.values) - n_fitted)
        variance = solution.ry / left if (left := df + at_bound.sum()) > 0 else np.nan
    errors, undetermined = np.full(len(free), np.nan), np.zeros(len(free), bool)
    if np.isfinite(root).all() and not at_bound.all():
        covariance, undetermined[~at_bound] = status.covariance_of(root[:, ~at_bound], flat)
        errors[~at_bound] = np.sqrt(np.diag(covariance) * variance)
        # A value that has run far off no longer moves the fit, though nothing else mimics it.
        influence = np.linalg.norm(root, axis=0) * np.abs(free)
        undetermined |= ~at_bound & (influence < _NO_INFLUENCE * np.sqrt(solution.ry)) & (np.abs(free) > _FAR_OFF)
    errors[undetermined] = np.nan
    binding = limits.normals @ free - limits.offsets >= -_BINDING * (np.abs(limits.normals) @ np.abs(free))
    return Uncertainty(
        errors=errors,
        at_bound=at_bound | limits.normals[binding].any(axis=0),
        undetermined=undetermined,
        vague=errors > _VAGUE * _sizes(solution),
        unsure_noise=unsure,
        df=df,
    )


def _sizes(solution: Solution) -> Floats:
    """An initial value near zero is well known if its error is small beside all that its state goes through."""
    model, sizes = solution.model, np.abs(solution.free)
    for name, (experiment, state) in model.state_of.items():
        own = solution.curves.states[solution.curves.experiment == experiment, state]
        if model.free[name].scale != "log":
            sizes[model.names.index(name)] = np.abs(own).max()
    return sizes


@np.errstate(all="ignore")
def _root_of_information(solution: Solution, data: Data) -> Floats:
    """The Jacobian, with rows for the sigmas and the priors on its scale: so that J'J times `unit` is Fisher's."""
    at, model = solution.evaluation, solution.model
    if at is None or at.sigma_slopes is None:
        return solution.jacobian
    in_sigma = np.zeros(len(data.values))
    for j, entry in enumerate(data.observables.values()):
        assert entry.noise is not None
        rows = data.observable == j
        in_sigma[rows] = information(entry.noise, at.fitted[rows], at.sigmas[rows])[1]
    priors = [(model.free[name].prior, value) for name, value in zip(model.names, solution.free, strict=True)]
    in_priors = [prior_information(prior, value) if prior else 0.0 for prior, value in priors]
    more = np.vstack([at.sigma_slopes * np.sqrt(in_sigma)[:, None], np.diag(np.sqrt(in_priors))])
    return np.vstack([solution.jacobian, more / math.sqrt(data.unit)])


def _freedom_of_noise(solution: Solution) -> tuple[Array, float]:
    """The measurements whose sigma has a free value of its own, less the model's values that they help to fix."""
    at = solution.evaluation
    if at is None or at.slopes is None or at.sigma_slopes is None:
        return np.zeros(len(solution.fitted), bool), math.inf
    of_model = (at.slopes != 0).any(axis=0)
    unsure = (at.sigma_slopes[:, ~of_model] != 0).any(axis=1)
    if not (unsure.any() and np.isfinite(solution.jacobian).all()):
        return np.zeros(len(unsure), bool), math.inf
    return unsure, round(float(np.sum(1 - leverages(solution)[unsure])), 6)


def leverages(solution: Solution) -> Floats:
    """The share of each measurement's noise that the fit absorbs."""
    lengths = np.linalg.norm(solution.jacobian, axis=0)
    left, values, _ = np.linalg.svd(solution.jacobian / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return np.asarray(np.sum(left[:, values > _RANK_TOLERANCE] ** 2, axis=1))
