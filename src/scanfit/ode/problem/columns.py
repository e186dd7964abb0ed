"""Columns that formulas use: as a constant in each experiment, or as an input that varies in time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from scanfit.io.arrays import as_floats
from scanfit.io.settings import Settings
from scanfit.ode.problem.definition import Input
from scanfit.ode.problem.sheets import Sheet
from scanfit.ode.problem.tables import Tables
from scanfit.ode.problem.timeline import Timeline
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes, unknown

_HELD = {"linear": False, "step": True, "constant": True, "previous": True}
_INPUT_KEYS = ("column", "file", "time", "interpolation", "times", "values")


class _Source(NamedTuple):
    """A column of a table of its own, or with no `sheet`, of the data. `keys` say where the file asks for it."""

    column: str
    keys: Sequence[str]
    sheet: Sheet | None = None
    held: bool = False


class Columns:
    """`constants` and `inputs` say where the values of each such name come from."""

    def __init__(self, settings: Settings, tables: Tables, timeline: Timeline, notes: Notes) -> None:
        self._settings = settings
        self._tables = tables
        self._timeline = timeline
        self._notes = notes
        self.constants: dict[str, _Source] = {}
        self.inputs: dict[str, _Source] = {}
        self._listed: dict[str, Mapping[str, Any]] = {}  # inputs whose points are in the problem file

    @property
    def in_data(self) -> dict[str, str]:
        """The data's column for each name that needs one."""
        sources = self.constants | self.inputs
        return {name: own.column for name, own in sources.items() if own.sheet is None and name not in self._listed}

    def add_constant(self, name: str, entry: Any) -> None:
        keys = "constants", name
        entry = self._settings.table(entry, ("column", "file"), *keys)
        self.constants[name] = self._source(name, entry, keys)

    def add_input(self, name: str, entry: Any) -> None:
        keys = "inputs", name
        entry = self._settings.table({"column": entry} if isinstance(entry, str) else entry, _INPUT_KEYS, *keys)
        way = str(entry.get("interpolation", "linear"))
        if way not in _HELD:
            raise InputError(f"{self._settings.at(*keys)}: {unknown('interpolation', way, ['linear', 'step'])}")
        if "times" in entry or "values" in entry:
            lengths = {np.shape(entry.get(key, 0)) for key in ("times", "values")}
            if len(lengths) > 1 or lengths <= {(), (0,)} or {"file", "column", "time"} & set(entry):
                raise InputError(
                    f"{self._settings.at(*keys)}: give a `column`; or two lists of one length, as in "
                    "times = [0, 5], values = [20, 37]."
                )
            self._listed[name] = entry
        elif "time" in entry and "file" not in entry:
            raise InputError(f"{self._settings.at(*keys)}: `time` names a column of the input's own `file`.")
        self.inputs[name] = self._source(name, entry, keys)._replace(held=_HELD[way])

    def _source(self, name: str, entry: Mapping[str, Any], keys: Sequence[str]) -> _Source:
        sheet = self._tables.other(entry, *keys) if "file" in entry else None
        return _Source(column=str(entry.get("column", name)), keys=keys, sheet=sheet)

    def adopt(self, name: str, keys: Sequence[str]) -> bool:
        """Make the data's column of that name known, if there is one."""
        sheets = [sheet for sheet in self._tables.sheets if sheet.has(name)]
        if not sheets:
            return False
        source = _Source(column=name, keys=keys)
        experiments = {experiment for sheet in sheets for experiment in sheet.experiments}
        values = ({value for _, _, own in self._found(source, each) for value in own} for each in experiments)
        if all(len(own) <= 1 for own in values):
            self.constants[name] = source
            self._notes.info(f"Took {name} from its column, as a constant in each experiment.")
        else:
            self.inputs[name] = source
            self._notes.info(
                f"Took {name} from its column, as an input that runs straight from each value to the next."
            )
        return True

    def _found(self, source: _Source, experiment: str) -> list[tuple[Sheet, Ints, Floats]]:
        """The rows that have a value, and those values."""
        sheets = [source.sheet] if source.sheet else self._tables.sheets
        found = []
        for sheet in [sheet for sheet in sheets if sheet.has(source.column)] or sheets:
            column = sheet.numeric(source.column, *source.keys)
            rows = sheet.rows_in(experiment)
            rows = rows[~np.isnan(column[rows])]
            sheet.require_finite(column[rows], rows, f"'{source.column}'")
            if len(rows):
                found.append((sheet, rows, column[rows]))
        return found

    def _required(self, source: _Source, experiment: str) -> list[tuple[Sheet, Ints, Floats]]:
        if not (found := self._found(source, experiment)):
            where = f" in the experiment '{experiment}'" if experiment else ""
            raise InputError(f"{self._settings.at(*source.keys)}: the column '{source.column}' has no value{where}.")
        return found

    def constant(self, name: str, experiment: str) -> float:
        source = self.constants[name]
        found = self._required(source, experiment)
        first = float(found[0][2][0])
        for sheet, rows, values in found:
            if (differs := values != first).any():
                raise InputError(
                    f"{sheet.frame.place(int(rows[differs.argmax()]))}: '{source.column}' is {values[differs][0]:g}, "
                    f"but {first:g} earlier in the same experiment. Name the column that tells experiments apart as "
                    f"`experiment` under [data]; or if {name} varies in time, list it under [inputs]."
                )
        return first

    def input(self, name: str, experiment: str, start: float, stop: float) -> Input:
        """The experiment lasts from `start` to `stop`."""
        source = self.inputs[name]
        where = self._settings.at(*source.keys)
        times, values = self._points(name, experiment)
        order = np.argsort(times, kind="stable")
        times, values = times[order], values[order]
        repeated = np.append(False, np.diff(times) == 0)
        if (clash := repeated & (values != np.roll(values, 1))).any():
            raise InputError(
                f"{where}: the input {name} has two values at the time {times[clash][0]:g}. If they belong to "
                "different experiments, name the `experiment` column under [data]. For a jump, give the new value "
                f'alone, and under [inputs] {name} = {{ interpolation = "step" }}.'
            )
        times, values = times[~repeated], values[~repeated]
        if len(times) > 1 and (times[0] > start or (times[-1] < stop and not source.held)):
            self._notes.warn(f"The input {name} does not cover the whole experiment, and is level beyond its ends.")
        return Input(times=times, values=values, held=source.held)

    def _points(self, name: str, experiment: str) -> tuple[Floats, Floats]:
        source, timeline = self.inputs[name], self._timeline
        if entry := self._listed.get(name):
            where = self._settings.at(*source.keys)
            times = [
                timeline.elapsed(timeline.written(each, *source.keys), experiment, where) for each in entry["times"]
            ]
            return np.concatenate(times), as_floats([self._settings.number(v, *source.keys) for v in entry["values"]])
        times, values = [], []
        for sheet, rows, own in self._required(source, experiment):
            when = timeline.of_rows(sheet, rows, experiment)
            lasting = when == np.inf  # a row of the steady state: the input is its last value by then
            sheet.require_finite(when[~lasting], rows[~lasting], f"the time of '{source.column}'")
            times.append(when)
            values.append(own)
        when, own = np.concatenate(times), np.concatenate(values)
        finite = np.isfinite(when)
        last = own[finite][when[finite].argmax()] if finite.any() else own[0]
        if (own[~finite] != last).any():
            raise InputError(
                f"{self._settings.at(*source.keys)}: the input {name} must keep its last value, {last:g}, in the rows "
                "of the steady state. Make each level an experiment, named in the `experiment` column under [data]."
            )
        return (when[finite], own[finite]) if finite.any() else (np.zeros(1), own[:1])
