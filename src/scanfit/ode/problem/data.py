"""A problem's measurements, as one list with weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanfit.ode.problem.definition import BOUNDARY_VALUE, Observable, Problem
from scanfit.ode.problem.noise import COUNTS
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError

_USUAL_NOISE = 0.1  # of the values: a stand-in for a sigma that only the fit will give


@dataclass(frozen=True)
class Data:
    """A row for each measurement. `experiment` and `observable` index the two lists of names.

    With these `weights`, the weighted sum of squares is ry; times `unit`, it is the misfit as reported.
    `ends` are each experiment's two boundaries. Without a space, the `positions` are zero. A measurement of
    the steady state has an infinite time. Where the noise is stated, the weights only approximate the likelihood.

    The last two arrays have a column for each of the problem's placeholders. Each stands for the parameter that
    `row_parameters` numbers, or where that is -1, for the number in `row_numbers`.
    """

    experiments: list[str]
    observables: dict[str, Observable]
    initial_times: Floats
    ends: Floats
    experiment: Ints
    observable: Ints
    times: Floats
    positions: Floats
    values: Floats
    weights: Floats
    unit: float
    hashes: dict[str, str]
    row_numbers: Floats
    row_parameters: Ints


def resolution(data: Data, e: int) -> Floats:
    """How many times and positions an experiment has; or, if its points are scattered, would have on a grid."""
    places = np.array([data.times, data.positions])[:, data.experiment == e]
    counts = np.array([len(np.unique(row)) for row in places], float)
    return np.asarray(counts * np.sqrt(np.unique(places, axis=1).shape[1] / counts.prod()))


class Series(NamedTuple):
    """Measurements in any order, with the fields of `Data`. The `weights` count only where no noise is stated."""

    experiment: Ints
    observable: Ints
    times: Floats
    positions: Floats
    values: Floats
    weights: Floats
    row_numbers: Floats
    row_parameters: Ints

    def only(self, rows: Array) -> "Series":
        return Series._make(column[rows] for column in self)


def data_of(problem: Problem, experiments: list[str], series: Series, hashes: dict[str, str]) -> Data:
    """Each of the experiments must be among the problem's, with its initial time."""
    starts = np.array([problem.experiments[name].initial_time for name in experiments], float)
    across = series.positions if problem.space else series.times
    ends = np.array([_ends(problem, across[series.experiment == e], start) for e, start in enumerate(starts)])
    weights, unit = _normalised(problem, series)
    order = np.lexsort((series.positions, series.times, series.observable, series.experiment))
    return Data(
        experiments=experiments,
        observables=dict(problem.observables),
        initial_times=ends[:, 0] if problem.kind == BOUNDARY_VALUE else starts,
        ends=ends,
        unit=unit,
        hashes=hashes,
        **series._replace(weights=weights).only(order)._asdict(),
    )


def _ends(problem: Problem, places: Floats, initial_time: float) -> tuple[float, float]:
    low, high = problem.boundaries.at or (places.min() if problem.space else initial_time, places.max())
    if not low <= places.min() <= places.max() <= high:
        raise InputError(
            f"{problem.at('boundaries', 'at')}: the data reach from {places.min():g} to {places.max():g}, "
            "which is beyond these ends."
        )
    if low == high and problem.space:
        raise InputError(f"{problem.at('data', 'space')}: the data have one position. Give `at` under [boundaries].")
    return low, high


def _normalised(problem: Problem, series: Series) -> tuple[Floats, float]:
    """Eqs. 2.6 and 4.14 of Carlquist (2019). A plain sum of squares is scaled alike, but reported as it is."""
    names, observable, values = list(problem.observables), series.observable, series.values
    weights = _weights_of_noise(problem, series) if problem.by_likelihood else series.weights
    as_it_is = problem.by_likelihood or problem.weights == "none"
    if not as_it_is:
        sizes = np.bincount(observable, weights * values**2)
        if problem.weights == "range":
            sizes = np.array([np.ptp(values[observable == number]) for number in range(len(names))]) ** 2
        if not sizes.all():
            raise InputError(
                f"{problem.at('fit', 'weights')}: '{names[int(sizes.argmin())]}' has no size to be scaled by. Use "
                'weights = "none".'
            )
        weights = weights / sizes[observable]
    total = float(weights @ values**2) or 1.0
    return weights / total, total if as_it_is else 1.0


def _weights_of_noise(problem: Problem, series: Series) -> Floats:
    """One over each variance: exact for normal noise whose sigma the data give, and otherwise a guess from the data."""
    variances = np.ones(len(series.values))
    for j, observable in enumerate(problem.observables.values()):
        own, noise = series.only(series.observable == j), observable.noise
        assert noise is not None
        columns = zip(problem.placeholders, own.row_numbers.T, own.row_parameters.T, strict=True)
        numbers = {name: column for name, column, parameters in columns if (parameters < 0).all()}
        if set(noise.sigma.names) <= set(numbers):
            sigma = noise.sigma.evaluate(numbers)
        elif noise.scale == "linear" and noise.distribution not in COUNTS:
            sigma = _USUAL_NOISE * (np.sqrt(np.mean(own.values**2)) or 1.0)
        else:
            sigma = _USUAL_NOISE
        if noise.distribution in COUNTS:
            sigma = noise.spread(np.maximum(own.values, 1), sigma)
        elif noise.scale != "linear":
            sigma = sigma * own.values / noise.transformed(np.array(np.e))
        variances[series.observable == j] = sigma**2
    return 1 / variances
