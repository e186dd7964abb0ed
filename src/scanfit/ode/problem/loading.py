"""From what the user names to a checked problem with its measurements."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.formula.parse import Term, name_term
from scanfit.ode.problem.assembly import assembled
from scanfit.ode.problem.data import Data, data_of
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL, Observable, Problem
from scanfit.ode.problem.file import ProblemFile
from scanfit.ode.problem.foregone import foregone
from scanfit.ode.problem.measurements import read_measurements, require_possible
from scanfit.ode.problem.noise import Noise
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing


def is_petab(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith((".yaml", ".yml"))


def load(source: Any, data: Any, notes: Notes) -> tuple[Problem, Data]:
    """`source` is a problem file, a mapping with its structure, or PEtab's YAML file.

    `data`, unless None, stand in for its own.
    """
    if is_petab(source):
        from scanfit.ode.problem.petab.reading import read_petab

        read = read_petab(source, data, notes)
        return read.problem, read.data
    return _with_data(ProblemFile(source, data, notes))


def _with_data(file: ProblemFile) -> tuple[Problem, Data]:
    found = read_measurements(file)
    series = found.series
    times = {name: np.unique(series.times[series.experiment == e]) for e, name in enumerate(found.experiments)}
    problem = assembled(file, times, measured=True)
    if (lost := foregone(problem, found.experiments, series)).any():
        names = np.array(list(problem.observables))[np.unique(series.observable[lost])]
        file.notes.warn(
            f"Left out {counted(lost.sum(), 'value')} of {listing(names)} at the initial time, where the model or its "
            "sigma is exactly zero whatever the parameters, so that the noise leaves no room for a measurement."
        )
        found = found._replace(series=series.only(~lost), places=found.places[~lost])
    require_possible(file, found)
    hashes = {name: digest for sheet in file.tables.sheets for name, digest in sheet.frame.hashes.items()}
    measured = data_of(problem, found.experiments, found.series, {**problem.origin.hashes, **hashes})
    return problem, measured


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What a simulation needs. It has `data` only if it takes times or positions from them.

    `observed` and `noises` are by column of the table that it makes. `columns` names the data's column for each
    constant, input and placeholder that has one.
    """

    problem: Problem
    data: Data | None
    times: Mapping[str, Floats]
    observed: Mapping[str, Term]
    noises: Mapping[str, Noise | None]
    columns: Mapping[str, str]
    experiment_name: str


def load_setting(source: Any, times: Floats | None, has_positions: bool, notes: Notes) -> Setting:
    """With `times`, which are in order, the measurements are not needed."""
    if is_petab(source):
        return _petab_setting(*load(source, None, notes), times, has_positions)
    file = ProblemFile(source, None, notes, for_fitting=times is None)
    if file.kind == BOUNDARY_VALUE:
        raise InputError("A boundary-value problem cannot be integrated. The result of its fit holds its solution.")
    if has_positions and file.kind != PARTIAL:
        raise InputError(f"Positions need a PDE, and {file.at('data')} names no `space`.")
    if file.kind == PARTIAL and times is not None and not has_positions:
        file = ProblemFile(source, None, notes)
    data = None
    if file.for_fitting:
        problem, data = _with_data(file)
        wanted = {name: np.unique(data.times[data.experiment == e]) for e, name in enumerate(data.experiments)}
    if times is not None:
        if file.kind == PARTIAL and times[-1] == np.inf:
            raise InputError("The times of a PDE must be finite numbers.")
        wanted = dict.fromkeys(data.experiments if data else _experiments(file), times)
        problem = assembled(file, wanted, measured=False)
    named = {own.column: problem.observables[name] for name, own in file.observables.items()}
    if not file.contents.get("observables"):
        named = {name: named.get(name, Observable(name_term(name))) for name in file.states}
    rows = {name: column for own in file.observables.values() for name, column in own.rows.items()}
    return Setting(
        problem=problem,
        data=data,
        times=wanted,
        observed={column: own.term for column, own in named.items()},
        noises={column: own.noise for column, own in named.items()},
        columns=file.columns.in_data | rows,
        experiment_name=str(file.tables.section.get("experiment", "experiment")),
    )


def _petab_setting(problem: Problem, data: Data, times: Floats | None, has_positions: bool) -> Setting:
    """It always has its data, since they give the placeholders their values."""
    if has_positions:
        raise InputError("Positions need a PDE, and a PEtab problem is none.")
    if times is not None and times[0] < data.initial_times.max():
        raise InputError(f"The times must go on from the initial time, {data.initial_times.max():g}.")
    measured = {name: np.unique(data.times[data.experiment == e]) for e, name in enumerate(data.experiments)}
    return Setting(
        problem=problem,
        data=data,
        times=measured if times is None else dict.fromkeys(measured, times),
        observed={name: own.term for name, own in problem.observables.items()},
        noises={name: own.noise for name, own in problem.observables.items()},
        columns={},
        experiment_name="experiment",
    )


def _experiments(file: ProblemFile) -> list[str]:
    """Those that the file names, and those of the tables from which it takes constants, inputs or doses."""
    in_data = file.columns.in_data or any(plan.sheets and not plan.own_table for plan in file.plans)
    sheets = [*(file.tables.sheets if in_data else ()), *file.tables.others]
    chosen = [name for plan in file.plans for name in plan.experiments or ()]
    names = [*(name for sheet in sheets for name in sheet.experiments), *file.experiments, *chosen]
    return list(dict.fromkeys(filter(None, names))) or [""]
