"""From the dates and clock times of a problem file to each experiment's time."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np

from scanfit.io.settings import Settings
from scanfit.ode.problem.clock import CLOCK, DATE, NUMBER, SECONDS_IN, Times, date_text, read_times
from scanfit.ode.problem.sheets import Sheet
from scanfit.ode.problem.tables import Tables
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes, unknown
from scanfit.runtime.properties import cached_property

_SHORT_UNITS = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "hr": "hours", "d": "days"}


class Timeline:
    """Clock times count from 0:00. Dates count from the initial time if that is a date, or else from the first one."""

    def __init__(self, settings: Settings, tables: Tables, experiments: Mapping[str, Any], notes: Notes) -> None:
        self._settings = settings
        self._tables = tables
        self._notes = notes
        self._stated_unit = unit = tables.section.get("time_unit")
        if unit is not None:
            self._stated_unit = _SHORT_UNITS.get(unit, unit.removesuffix("s") + "s")
            if self._stated_unit not in SECONDS_IN:
                raise InputError(f"{settings.at('data', 'time_unit')}: {unknown('unit', unit, SECONDS_IN)}")
        entries = {("data",): tables.section} | {("experiments", name): entry for name, entry in experiments.items()}
        self._initial = {
            keys: self.written(entry["initial_time"], *keys, "initial_time")
            for keys, entry in entries.items()
            if isinstance(entry, Mapping) and "initial_time" in entry
        }

    def written(self, value: Any, *keys: str) -> Times:
        """One time in the problem file."""
        if not isinstance(value, str | dt.date | dt.time | np.datetime64):
            return Times(np.array([self._settings.number(value, *keys)]))
        where = f"{self._settings.at(*keys)}: this"
        times = read_times([str(value).strip()], self._tables.section.get("date_format"), lambda _: where)
        if not np.isfinite(times.values[0]):
            raise InputError(f"{where} must be a finite number, a date or a clock time.")
        return times

    def _stated(self, experiment: str) -> Times | None:
        return self._initial.get(("experiments", experiment), self._initial.get(("data",)))

    def initial_time(self, experiment: str) -> float | None:
        """As the file states it, if it does."""
        stated = self._stated(experiment)
        where = self._settings.at("data", "initial_time")
        return None if stated is None else float(self.elapsed(stated, experiment, where)[0])

    def of_rows(self, sheet: Sheet, rows: Ints, experiment: str) -> Floats:
        return self.elapsed(Times(sheet.times.values[rows], sheet.times.kind), experiment, sheet.frame.name)

    def elapsed(self, times: Times, experiment: str, where: str) -> Floats:
        if times.kind == NUMBER or not len(times.values):
            return times.values
        if self._kind not in (times.kind, NUMBER):
            raise InputError(f"{where}: a {times.kind} cannot be placed among the {self._kind}s of the data.")
        if self._kind == NUMBER and not self._stated_unit:
            raise InputError(
                f"{where}: a {times.kind} cannot be placed among the data's times, which are numbers. Say what they "
                'count, under [data]: time_unit = "hours", say.'
            )
        unit = self._stated_unit or ("days" if times.kind == DATE else "hours")
        if times.kind == CLOCK:
            self._notes.info(f"Times are in {unit} since 0:00.")
            return times.values / SECONDS_IN[unit]
        origin = self._origin(experiment, where)
        if not experiment:
            self._notes.info(f"Times are in {unit} since {date_text(origin)}.")
        else:
            self._notes.info(f"Times are in {unit} since each experiment's initial time, or else its first date.")
        return (times.values - origin) / SECONDS_IN[unit]

    @cached_property
    def _kind(self) -> str:
        """Of the initial times, or else of the data's."""
        kinds = {times.kind for times in self._initial.values()} - {NUMBER}
        if self._tables.readable:
            own = {sheet.times.kind for sheet in self._tables.sheets}
            if own == {NUMBER} and not self._stated_unit:
                return NUMBER
            kinds = own - {NUMBER} or kinds
        return DATE if DATE in kinds else CLOCK if kinds else NUMBER

    def _origin(self, experiment: str, where: str) -> float:
        stated = self._stated(experiment)
        if stated is not None and stated.kind == DATE:
            return float(stated.values[0])
        sheets = [sheet for sheet in self._tables.sheets if sheet.times.kind == DATE] if self._tables.readable else []
        dates = np.concatenate([[], *(sheet.times.values[sheet.rows_in(experiment)] for sheet in sheets)])
        if not np.isfinite(dates).any():
            raise InputError(
                f"{where}: nothing says on which date the time is 0. Write it as `initial_time` under [data]."
            )
        return float(dates[np.isfinite(dates)].min())
