"""The measurement table, as a list of values with the observables that they are of."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scanfit.formula.parse import Term, name_term
from scanfit.ode.problem.data import Series
from scanfit.ode.problem.definition import Observable
from scanfit.ode.problem.petab.experiments import Experiments
from scanfit.ode.problem.petab.observables import Output
from scanfit.ode.problem.petab.protocols import Protocol
from scanfit.ode.problem.petab.slots import Phase
from scanfit.ode.problem.petab.tables import Row
from scanfit.ode.problem.sbml.algebra import FormulaError, replaced
from scanfit.ode.problem.sbml.model import placed
from scanfit.runtime.errors import InputError, unknown


class Measurement(NamedTuple):
    row: Row
    experiment: str
    observable: str
    time: float
    value: float
    overrides: Mapping[str, Term]


class Observed(NamedTuple):
    observables: dict[str, Observable]
    placeholders: list[str]
    series: Series


def read_measurement(row: Row, experiment: str, protocol: Protocol, outputs: Mapping[str, Output]) -> Measurement:
    if (name := row.needed("observableId")) not in outputs:
        raise InputError(f"{row.where}: {unknown('observable', name, outputs)}")
    output = outputs[name]
    time, value = row.number("time"), row.number("measurement")
    if time < protocol.start:
        raise InputError(f"{row.where}: the time {time:g} is before the experiment begins, at {protocol.start:g}.")
    if not math.isfinite(value):
        raise InputError(f"{row.where}: the measurement must be finite.")
    if output.noise.scale != "linear" and value <= 0:
        raise InputError(f"{row.where}: the measurement is {value:g}, but its noise is on a log scale.")
    return Measurement(
        row=row,
        experiment=experiment,
        observable=name,
        time=time,
        value=value,
        overrides=output.overrides(row),
    )


def observed(
    measurements: Sequence[Measurement],
    outputs: Mapping[str, Output],
    experiments: Experiments,
    names: Sequence[str],
    estimated: Sequence[str],
) -> Observed:
    """`names` are the experiments'. Only what was measured is kept, and a placeholder only if its value varies."""
    given = [_overrides(measurement, experiments) for measurement in measurements]
    observables: dict[str, Observable] = {}
    columns: dict[str, dict[int, Term]] = {}
    for name, output in outputs.items():
        if not (rows := [k for k, measurement in enumerate(measurements) if measurement.observable == name]):
            continue
        meanings = dict(given[rows[0]])
        for placeholder, first in given[rows[0]].items():
            if any(given[k][placeholder] != first for k in rows):
                meanings[placeholder] = name_term(output.column_of(placeholder))
                columns.setdefault(output.column_of(placeholder), {}).update({k: given[k][placeholder] for k in rows})
        observables[name] = output.observable(experiments.running, meanings)
        _require_positive_sigma(observables[name], [(measurements[k].row, given[k]) for k in rows], output)
    numbers = np.zeros((len(measurements), len(columns)))
    parameters = np.full(numbers.shape, -1, np.int64)
    for column, terms in enumerate(columns.values()):
        for k, term in terms.items():
            if term.kind == "number":
                numbers[k, column] = term.value
            else:
                parameters[k, column] = estimated.index(term.value)
    series = Series(
        experiment=np.array([names.index(own.experiment) for own in measurements], np.int64),
        observable=np.array([list(observables).index(own.observable) for own in measurements], np.int64),
        times=np.array([own.time for own in measurements]),
        positions=np.zeros(len(measurements)),
        values=np.array([own.value for own in measurements]),
        weights=np.ones(len(measurements)),
        row_numbers=numbers,
        row_parameters=parameters,
    )
    return Observed(observables=observables, placeholders=list(columns), series=series)


def _overrides(measurement: Measurement, experiments: Experiments) -> dict[str, Term]:
    """Each as a number or an estimated parameter."""
    constants = experiments.system.constants

    def meaning(symbol: str) -> Term:
        if symbol not in constants:
            raise FormulaError(str(unknown("parameter", symbol, constants)).removesuffix("."))
        return experiments.constant_in(Phase(measurement.experiment), symbol)

    with placed(measurement.row.where):
        overrides = {name: replaced(term, meaning) for name, term in measurement.overrides.items()}
        for name, term in overrides.items():
            if term.arguments or (term.kind == "number" and not math.isfinite(term.value)):
                raise FormulaError(f"{name} must be given a finite number or a parameter, and not '{term.text}'")
    return overrides


def _require_positive_sigma(
    observable: Observable, rows: Sequence[tuple[Row, Mapping[str, Term]]], output: Output
) -> None:
    assert observable.noise is not None
    for row, overrides in rows:
        numbers = {output.column_of(name): term.value for name, term in overrides.items() if term.kind == "number"}
        if set(observable.noise.sigma.names) <= set(numbers):
            sigma = float(observable.noise.sigma.evaluate(numbers))
            if not 0 < sigma < math.inf:
                raise InputError(f"{row.where}: the noise of this measurement is {sigma:g}, and must be positive.")
