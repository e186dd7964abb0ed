"""The measurements in a problem file's tables."""

from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.parse import name_term
from scanfit.io.frame import Frame
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, Observable
from scanfit.ode.problem.file import Measured, ProblemFile
from scanfit.ode.problem.tables import read_tables
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown


def _require_column(problem: ProblemFile, frame: Frame, name: str, *keys: str) -> None:
    if name not in frame.columns:
        raise InputError(f"{problem.at(*keys)}: {frame.name} lacks a column. {unknown('column', name, frame.columns)}")


def _column(problem: ProblemFile, frame: Frame, source: str | float, *keys: str) -> Floats:
    """The column of that name, or that number in every row."""
    if not isinstance(source, str):
        return np.full(len(frame), source)
    _require_column(problem, frame, source, *keys)
    return frame.numeric(source)


class _Series(NamedTuple):
    """Measurements, in the order in which they were read."""

    experiment: Ints
    observable: Ints
    times: Floats
    positions: Floats
    values: Floats
    weights: Floats


def read_data(problem: ProblemFile, data: Any, notes: Notes) -> Data:
    frames = read_tables(problem, data)
    observables = problem.observables or _observed_states(problem, [frame for _, frame in frames], notes)
    experiments, found = _measurements(problem, frames, observables, notes)
    for name in problem.experiments:
        if name not in experiments:
            raise InputError(
                f"{problem.at('experiments', name)}: the data have no such experiment; they have: "
                f"{listing(filter(None, experiments))}."
            )
    starts = np.array(
        [_initial_time(problem, name, found.times[found.experiment == e], notes) for e, name in enumerate(experiments)]
    )
    across = found.positions if problem.space else found.times
    ends = np.array([_ends(problem, across[found.experiment == e], start) for e, start in enumerate(starts)])
    weights, unit = _normalised(problem, list(observables), found.observable, found.values, found.weights)
    order = np.lexsort((found.positions, found.times, found.observable, found.experiment))
    hashes = problem.hashes | {name: digest for _, frame in frames for name, digest in frame.hashes.items()}
    return Data(
        experiments=experiments,
        observables={name: Observable(entry.term) for name, entry in observables.items()},
        initial_times=ends[:, 0] if problem.kind == BOUNDARY_VALUE else starts,
        ends=ends,
        experiment=found.experiment[order],
        observable=found.observable[order],
        times=found.times[order],
        positions=found.positions[order],
        values=found.values[order],
        weights=weights[order],
        unit=unit,
        hashes=hashes,
        row_numbers=np.zeros((len(order), 0)),
        row_parameters=np.zeros((len(order), 0), np.int64),
    )


def _observed_states(problem: ProblemFile, frames: list[Frame], notes: Notes) -> dict[str, Measured]:
    """Without [observables], each state that has a column is one."""
    present = {name for frame in frames for name in frame.columns}
    observables = {name: Measured(name_term(name), name) for name in problem.states if name in present}
    if not observables:
        raise InputError(
            f"{problem.at('equations')}: no column of the data ({listing(frames[0].columns)}) is named after "
            "a state. Add [observables]; or, if the table has no header, `columns` under [data]."
        )
    if hidden := [name for name in problem.states if name not in present]:
        notes.info(
            f"No column is named after {listing(hidden)}: took {'it' if len(hidden) == 1 else 'them'} as hidden."
        )
        unused = {name.casefold(): name for name in present - {*problem.states, problem.time}}
        for name in hidden:
            if name.casefold() in unused:
                notes.warn(f"The column '{unused[name.casefold()]}' is not used, as it differs from '{name}' in case.")
    return observables


def _measurements(
    problem: ProblemFile, frames: list[tuple[str | None, Frame]], observables: dict[str, Measured], notes: Notes
) -> tuple[list[str], _Series]:
    """The experiments' names, and every value that is neither missing nor without weight."""
    present = {name for _, frame in frames for name in frame.columns}
    experiments: dict[str, int] = {}
    parts, missing = [], 0
    for own, frame in frames:
        times = _column(problem, frame, problem.time, "data", "time")
        positions = _column(problem, frame, problem.space or 0.0, "data", "space")
        for number, (name, observable) in enumerate(observables.items()):
            if observable.column in present and observable.column not in frame.columns:
                continue
            values = _column(problem, frame, observable.column, "observables", name)
            sigma = _column(problem, frame, observable.sigma, "observables", name)
            weight = _column(problem, frame, observable.weight, "observables", name)
            known = ~np.isnan(values) & (weight != 0)
            missing += int(np.isnan(values).sum())
            _require_finite(frame, name, known, {"time": times, "position": positions, "value": values})
            _require_finite(frame, name, known, {"sigma": sigma, "weight": weight}, positive=True)
            labels = _labels(problem, frame, own, known)
            numbers = [experiments.setdefault(label, len(experiments)) for label in labels]
            parts.append(
                _Series(
                    experiment=np.array(numbers, np.int64),
                    observable=np.full(len(numbers), number),
                    times=times[known],
                    positions=positions[known],
                    values=values[known],
                    weights=weight[known] / sigma[known] ** 2,
                )
            )
    found = _Series._make(np.concatenate(column) for column in zip(*parts, strict=True))
    if empty := [name for number, name in enumerate(observables) if not (found.observable == number).any()]:
        raise InputError(f"{problem.at('observables', empty[0])}: the data hold no value for {listing(empty)}.")
    if missing:
        notes.info(f"Left out {counted(missing, 'missing value')}.")
    return list(experiments), found


def _require_finite(frame: Frame, name: str, rows: Array, columns: dict[str, Floats], positive: bool = False) -> None:
    least, kind = (0.0, "finite positive") if positive else (-np.inf, "finite")
    for what, column in columns.items():
        bad = rows & ~((column > least) & (column < np.inf))
        if bad.any():
            raise InputError(f"{frame.place(int(bad.argmax()))}: the {what} of '{name}' must be a {kind} number.")


def _labels(problem: ProblemFile, frame: Frame, own: str | None, rows: Array) -> list[str]:
    """The experiment of each of these rows. `own` is that of the whole table, if it holds just one."""
    if own is not None or "experiment" not in problem.data:
        return [own or ""] * int(rows.sum())
    _require_column(problem, frame, problem.data["experiment"], "data", "experiment")
    return list(frame.labels(problem.data["experiment"], rows)[rows])


def _initial_time(problem: ProblemFile, name: str, times: Floats, notes: Notes) -> float:
    own = problem.experiments[name].initial_time if name in problem.experiments else None
    start = problem.initial_time if own is None else own
    if start is None:
        start = float(times.min())
        fixed = [term for term in problem.initial.values() if term is not None and "(data)" not in term.text]
        if start != 0 and fixed and not (problem.kind == BOUNDARY_VALUE and problem.boundaries.at):
            notes.warn(
                f"The initial values hold at the first time in the data, {start:g}. If they hold at 0, set "
                "initial_time = 0 under [data]."
            )
    if times.min() < start:
        raise InputError(
            f"{problem.at('data', 'initial_time')}: the data begin at {times.min():g}, before the initial time "
            f"{start:g}."
        )
    if times.max() == start:
        raise InputError(
            f"{problem.at('data')}: {f'the experiment {name} has' if name else 'there are'} no data after the "
            "initial time."
        )
    return start


def _ends(problem: ProblemFile, places: Floats, initial_time: float) -> tuple[float, float]:
    low, high = problem.boundaries.at or (places.min() if problem.space else initial_time, places.max())
    if not low <= places.min() <= places.max() <= high:
        raise InputError(
            f"{problem.at('boundaries', 'at')}: the data reach from {places.min():g} to {places.max():g}, "
            "which is beyond these ends."
        )
    if low == high:
        raise InputError(f"{problem.at('data', 'space')}: the data have one position. Give `at` under [boundaries].")
    return low, high


def _normalised(
    problem: ProblemFile, names: list[str], observable: Ints, values: Floats, weights: Floats
) -> tuple[Floats, float]:
    """Eqs. 2.6 and 4.14 of Carlquist (2019). A plain sum of squares is scaled alike, but reported as it is."""
    sizes = np.bincount(observable, weights * values**2)
    if problem.weights == "range":
        sizes = np.array([np.ptp(values[observable == number]) for number in range(len(names))]) ** 2
    if problem.weights != "none" and not sizes.all():
        raise InputError(
            f"{problem.at('fit', 'weights')}: '{names[int(sizes.argmin())]}' has no size to be scaled by. Use "
            'weights = "none".'
        )
    weights = weights if problem.weights == "none" else weights / sizes[observable]
    total = float(weights @ values**2) or 1.0
    return weights / total, total if problem.weights == "none" else 1.0
