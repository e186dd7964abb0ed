"""The tables that a problem file names."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.frame import Frame, frame_of, read_frame
from scanfit.io.hdf5 import is_hdf5
from scanfit.io.numbers import number
from scanfit.io.settings import Settings
from scanfit.io.source import read_source
from scanfit.io.table import TEXT, Table
from scanfit.ode.problem.sheets import Layout, Sheet, long_layout
from scanfit.runtime.errors import InputError, Notes, counted, unknown
from scanfit.runtime.properties import cached_property

_TEXT_KEYS = ("file", "dataset", "time", "space", "experiment", "observable", "value", "time_unit", "date_format")
_STARTS_WITH_NUMBER = re.compile(r"[\s,;]*[-+]?[\d.]+(e[-+]?\d+)?([\s,;]|$)", re.IGNORECASE)


class Tables:
    """The section [data], and the tables, which are read when first needed.

    `data`, unless None, stand in for the problem's own. `measured` are the columns that the observables ask for.
    A simulation may do without data that cannot be read, and then they are not `needed`.
    """

    def __init__(
        self,
        settings: Settings,
        sections: Mapping[str, Any],
        data: Any,
        measured: Collection[str],
        notes: Notes,
        *,
        needed: bool,
    ) -> None:
        self.needed = needed
        self._settings = settings
        self._data = data
        self._measured = measured
        self._notes = notes
        self._others: dict[tuple[str, str], Sheet] = {}
        self.section = section = settings.table(sections["data"], (*_TEXT_KEYS, "columns", "initial_time"), "data")
        for key in _TEXT_KEYS:
            if not isinstance(section.get(key, ""), str | os.PathLike):
                raise InputError(f"{settings.at('data', key)}: this must be text in quotation marks.")
        columns = section.get("columns", [])
        if (
            isinstance(columns, str)
            or not isinstance(columns, Iterable)
            or not all(isinstance(name, str) for name in columns)
        ):
            raise InputError(f'{settings.at("data", "columns")}: this must be a list of names, such as ["t", "x"].')
        self.time = str(section.get("time", "t"))
        self.space = str(section["space"]) if "space" in section else None
        self.coordinates = [self.time, self.space] if self.space else [self.time]
        self._layout = Layout(
            time=self.time,
            space=self.space,
            experiment=section.get("experiment"),
            observable=section.get("observable"),
            value=section.get("value"),
            date_format=section.get("date_format"),
        )
        self._files: list[tuple[str | None, str]] = [
            (name, str(entry["file"]))
            for name, entry in sections["experiments"].items()
            if isinstance(entry, Mapping) and entry.get("file")
        ]
        if "file" in section:
            self._files.append((None, section["file"]))

    @property
    def named(self) -> bool:
        """Whether there are any data to read."""
        return self._data is not None or bool(self._files)

    @cached_property
    def readable(self) -> bool:
        """A simulation may be making the data that the problem names."""
        try:
            return bool(self.sheets)
        except InputError:
            return False

    @cached_property
    def sheets(self) -> list[Sheet]:
        """Those that hold the measurements."""
        if not self.named:
            raise InputError(f"{self._settings.at('data')}: no data are given. Name a `file` there, or use --data.")
        sources = [(name, self._settings.folder / file) for name, file in self._files]
        sheets = []
        for own, source in sources if self._data is None else [(None, self._data)]:
            frame = self._read(source)
            layout = long_layout(frame, self._layout, self._measured, self._settings.at, self._notes)
            sheets.append(Sheet(frame, layout, self._settings.at, own))
        return sheets

    def other(self, entry: Mapping[str, Any], *keys: str) -> Sheet:
        """The table that an entry names as its `file`, with its `time` column.

        Without the data's column of experiments it holds for all of them. In Python it may be a data frame.
        """
        source, time = entry["file"], entry.get("time", self.time)
        if not isinstance(time, str):
            raise InputError(f"{self._settings.at(*keys, 'time')}: beside a `file`, this names its column of times.")
        is_path = isinstance(source, str | os.PathLike)
        key = str(source) if is_path else ".".join(keys), time
        if key not in self._others:
            frame = read_frame(self._settings.folder / source if is_path else source)
            experiment = self._layout.experiment or "experiment"
            if experiment not in frame.columns and experiment.casefold() in map(str.casefold, frame.columns):
                raise InputError(f"{frame.name}: {unknown('column', experiment, frame.columns)}")
            layout = Layout(
                time=time,
                experiment=experiment if experiment in frame.columns else None,
                date_format=self._layout.date_format,
            )
            self._others[key] = Sheet(frame, layout, self._settings.at, shared=layout.experiment is None, keys=keys)
        return self._others[key]

    @property
    def others(self) -> list[Sheet]:
        return list(self._others.values())

    def _read(self, source: Any) -> Frame:
        names = list(self.section.get("columns", ()))
        if names and isinstance(source, str | os.PathLike) and not is_hdf5(Path(source)):
            return _read_with_names(self._settings, Path(source), names)
        return read_frame(source, self.section.get("dataset"), names, axes=self.coordinates if self.space else ())


def _read_with_names(settings: Settings, path: Path, names: list[str]) -> Frame:
    """A first row that holds a number is data, unless it holds these names. Any other is the table's own header."""
    source = read_source(path)
    table, hashes = Table(source), {path.name: source.sha256}
    first = table.header
    if set(names) <= set(first) or all(not cell or number(cell, table.decimal) is None for cell in first):
        return frame_of(table, hashes)
    if len(names) != len(first):
        raise InputError(
            f"{settings.at('data', 'columns')}: this gives {counted(len(names), 'name')}, but {table.name} has "
            f"{counted(len(first), 'column')}."
        )
    for line, text in enumerate(source.text.split("\n", table.header_line - 1)[:-1], 1):
        if _STARTS_WITH_NUMBER.match(text):
            raise InputError(
                f"{table.name}, line {line}: this row is too empty to be told from a title. Give the table a header."
            )
    table.header = names
    rest = frame_of(table, hashes)
    assert rest.lines is not None
    cells = dict(zip(names, first, strict=True))
    columns = {name: np.concatenate([np.array([cells[name]], TEXT), own]) for name, own in rest.columns.items()}
    return replace(rest, columns=columns, lines=np.append(table.header_line, rest.lines))
