"""A problem's measurements, as one list with weights."""

from dataclasses import dataclass

import numpy as np

from scanfit.ode.problem.definition import Observable
from scanfit.runtime.arrays import Floats, Ints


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
