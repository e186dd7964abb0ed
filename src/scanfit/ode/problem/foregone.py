"""Measurements at the initial time that have no likelihood, whatever the parameters.

A product starts at exactly zero, say, and its noise is in proportion to it. Such a value says nothing of any
parameter, and would make every fit impossible.
"""

from typing import Any

import numpy as np

from scanfit.ode.problem.data import Series
from scanfit.ode.problem.definition import Experiment, Problem
from scanfit.ode.problem.noise import COUNTS
from scanfit.runtime.arrays import Array, Floats

_PROBES = 3  # sets of random values: what is exactly zero at all of them is taken to be zero always


def foregone(problem: Problem, experiments: list[str], series: Series) -> Array:
    """A mask of the measurements."""
    mask = np.zeros(len(series.values), bool)
    if not problem.by_likelihood or problem.space:
        return mask
    for e, name in enumerate(experiments):
        experiment = problem.experiments[name]
        first = (series.experiment == e) & (series.times == experiment.initial_time)
        if experiment.before is not None or not first.any():
            continue
        values = _at_the_start(problem, experiment)
        for j, observable in enumerate(problem.observables.values()):
            rows, noise = first & (series.observable == j), observable.noise
            assert noise is not None
            own = values | dict(zip(problem.placeholders, series.row_numbers[rows].T[:, :, None], strict=True))
            zeros = np.zeros((rows.sum(), _PROBES))
            nothing = (observable.term.evaluate(own) + zeros == 0).all(axis=1)
            if noise.distribution in COUNTS:
                mask[rows] = nothing & (series.values[rows] > 0)
            else:
                mask[rows] = (noise.sigma.evaluate(own) + zeros == 0).all(axis=1) | (
                    nothing & (noise.scale != "linear")
                )
    return mask


def _at_the_start(problem: Problem, experiment: Experiment) -> dict[str, Any]:
    """Every name's value at each probe, after the events of the initial time."""
    rng, start = np.random.default_rng(0), experiment.initial_time

    def probes(low: float, high: float) -> Floats:
        return np.full(_PROBES, low) if low == high else rng.uniform(0.5, 1.5, _PROBES)

    values: dict[str, Any] = {name: probes(own.low, own.high) for name, own in problem.parameters.items()}
    values |= {**problem.constants, problem.time: start}
    values |= {name: values[own] if isinstance(own, str) else own for name, own in experiment.constants.items()}
    values |= {name: own.at(start) for name, own in experiment.inputs.items()}
    for state, term in {**problem.initial, **experiment.initial}.items():
        values[state] = probes(0, 1) if term is None else term.evaluate(values)
    for event in problem.events:
        for row in experiment.schedule.get(event.name, ()):
            own = values | dict(zip(problem.event_columns, row, strict=True))
            if event.time is not None and (event.time.evaluate(own) == start).all():
                values |= {state: term.evaluate(own) for state, term in event.changes.items()}
    return values
