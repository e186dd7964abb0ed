"""The measurements in a problem file's tables."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scanfit.ode.problem.clock import CLOCK, SECONDS_IN
from scanfit.ode.problem.data import Series
from scanfit.ode.problem.definition import INITIAL_VALUE, STATED
from scanfit.ode.problem.file import ProblemFile
from scanfit.ode.problem.noise import COUNTS
from scanfit.ode.problem.observables import Measured
from scanfit.ode.problem.sheets import Sheet
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, counted, listing

_OVERNIGHT = 12 * SECONDS_IN["hours"]  # a clock that goes back by more has probably passed midnight


class Found(NamedTuple):
    """`series` has every value that is neither missing nor without weight. `places` are their sheets and rows."""

    experiments: list[str]
    series: Series
    places: Ints


def read_measurements(file: ProblemFile) -> Found:
    sheets, observables = file.tables.sheets, file.observables
    placeholders = list(
        dict.fromkeys(name for own in observables.values() if file.weights == STATED for name in own.rows)
    )
    experiments: dict[str, int] = {}
    parts, places, missing = [], [], 0
    for s, sheet in enumerate(sheets):
        sheet.require(sheet.layout.time, "data", "time")
        _advise_on_labels(file, sheet)
        for j, (name, observable) in enumerate(observables.items()):
            if not sheet.has(observable.column) and any(other.has(observable.column) for other in sheets):
                continue
            values = sheet.numeric(observable.column, "observables", name)
            missing += int((np.isnan(values) & sheet.rows_of(observable.column)).sum())
            weights, columns, known = _noise_columns(file, sheet, name, observable, ~np.isnan(values))
            positions = sheet.numeric(file.tables.space, "data", "space") if file.tables.space else np.zeros(len(known))
            sheet.require_experiments(known)
            groups = [(label, rows[known[rows]]) for label, rows in sheet.experiments.items() if known[rows].any()]
            for label, rows in sorted(groups, key=lambda group: group[1][0]):
                sheet.require_finite(positions[rows], rows, f"the position of '{name}'")
                sheet.require_finite(values[rows], rows, f"the value of '{name}'")
                numbers = [columns[key][rows] if key in columns else np.ones(len(rows)) for key in placeholders]
                parts.append(
                    Series(
                        experiment=np.full(len(rows), experiments.setdefault(label, len(experiments))),
                        observable=np.full(len(rows), j),
                        times=_times(file, sheet, rows, label, name),
                        positions=positions[rows],
                        values=values[rows],
                        weights=weights[rows],
                        row_numbers=np.reshape(numbers, (len(placeholders), len(rows))).T,
                        row_parameters=np.full((len(rows), len(placeholders)), -1),
                    )
                )
                places.append(np.column_stack([np.full(len(rows), s), rows]))
    seen = {int(part.observable[0]) for part in parts}
    if empty := [name for j, name in enumerate(observables) if j not in seen]:
        raise InputError(f"{file.at('observables', empty[0])}: the data hold no value for {listing(empty)}.")
    if missing:
        file.notes.info(f"Left out {counted(missing, 'missing value')}.")
    for name in file.experiments:
        if name not in experiments:
            raise InputError(
                f"{file.at('experiments', name)}: the data have no such experiment; they have: "
                f"{listing(filter(None, experiments))}."
            )
    series = Series._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return Found(experiments=list(experiments), series=series, places=np.concatenate(places))


def _advise_on_labels(file: ProblemFile, sheet: Sheet) -> None:
    used = {own.column for own in file.observables.values()} | set(file.columns.in_data.values())
    used |= {column for plan in file.plans for column in plan.columns.values()}
    if unused := [label for label in sheet.labels if label not in used]:
        file.notes.warn(f"{sheet.frame.name}: left out the rows of {listing(unused)}, as no observable is so named.")


def _noise_columns(
    file: ProblemFile, sheet: Sheet, name: str, observable: Measured, present: Array
) -> tuple[Floats, Mapping[str, Floats], Array]:
    """For each row, its weight in least squares and its placeholders; and whether it counts."""
    keys, noise = ("observables", name), observable.noise
    weights = np.zeros(len(present))
    weights += sheet.numeric(observable.weight, *keys) if isinstance(observable.weight, str) else observable.weight
    known = present & (weights != 0)
    rows = np.flatnonzero(known)
    sheet.require_finite(weights[rows], rows, f"the weight of '{name}'", positive=True)
    columns = {key: sheet.numeric(column, *keys) for key, column in observable.rows.items()}
    if noise is not None and set(noise.sigma.names) <= set(columns):
        sigma = noise.sigma.evaluate(columns) + np.zeros(len(present))
        sheet.require_finite(sigma[rows], rows, f"the sigma of '{name}'", positive=True)
        weights[rows] /= sigma[rows] ** 2
    for key, column in columns.items():
        sheet.require_finite(column[rows], rows, f"'{observable.rows[key]}', which the noise of '{name}' uses,")
    return weights, columns, known


def _times(file: ProblemFile, sheet: Sheet, rows: Ints, experiment: str, name: str) -> Floats:
    times = file.timeline.of_rows(sheet, rows, experiment)
    finite = times != np.inf if file.kind == INITIAL_VALUE else np.ones(len(rows), bool)
    sheet.require_finite(times[finite], rows[finite], f"the time of '{name}'")
    if sheet.times.kind == CLOCK:
        readings = sheet.times.values[rows[finite]]
        back = (np.diff(readings) < -_OVERNIGHT) & (readings[1:] < readings[:1])
        if back.any() and readings.max() < SECONDS_IN["days"]:
            raise InputError(
                f"{sheet.frame.place(int(rows[finite][back.argmax() + 1]))}: the clock seems to pass midnight. Give "
                "the dates too, as in 2031-03-01 23:30; or count on, as in 25:30; or if it is all one day, "
                "sort the rows."
            )
    return times


def require_possible(file: ProblemFile, found: Found) -> None:
    """Refuse a value that its noise cannot give."""
    series = found.series
    for j, (name, observable) in enumerate(file.observables.items()):
        own, noise = series.observable == j, observable.noise
        if not own.any():
            raise InputError(f"{file.at('observables', name)}: the data hold no value for {name} that can be used.")
        if noise is not None and noise.distribution in COUNTS:
            bad = own & ((series.values < 0) | (series.values != np.round(series.values)))
            rule = "a count is a whole number, from 0 up. For a mean or a rate, use other noise"
        elif noise is not None and noise.scale != "linear":
            bad = own & (series.values <= 0)
            rule = (
                "noise on a log scale needs values above 0. Give the values and not their logarithms; leave the cell "
                f'blank; or use normal noise with a sigma such as "a + b*{name}"'
            )
        else:
            continue
        if bad.any():
            sheet, row = found.places[bad.argmax()]
            raise InputError(
                f"{file.tables.sheets[sheet].frame.place(row)}: '{name}' is {series.values[bad][0]:g}, but {rule}."
            )
