"""The tables that a problem names."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.frame import Frame, frame_of, read_frame
from scanfit.io.hdf5 import is_hdf5
from scanfit.io.numbers import number
from scanfit.io.source import read_source
from scanfit.io.table import TEXT, Table
from scanfit.ode.problem.file import ProblemFile
from scanfit.runtime.errors import InputError, counted

_STARTS_WITH_NUMBER = re.compile(r"[\s,;]*[-+]?[\d.]+(e[-+]?\d+)?([\s,;]|$)", re.IGNORECASE)


def read_tables(problem: ProblemFile, data: Any) -> list[tuple[str | None, Frame]]:
    """The problem's own, or else `data`; each with its experiment's name if it holds just one."""
    if data is not None:
        return [(None, _read(problem, data))]
    files: list[tuple[str | None, str]] = list(problem.files.items())
    if "file" in problem.data:
        files.append((None, problem.data["file"]))
    if not files:
        raise InputError(f"{problem.at('data')}: no data are given. Name a `file` there, or use --data.")
    return [(name, _read(problem, problem.folder / file)) for name, file in files]


def _read(problem: ProblemFile, source: Any) -> Frame:
    names = list(problem.data.get("columns", ()))
    if names and isinstance(source, str | os.PathLike) and not is_hdf5(Path(source)):
        return _read_with_names(problem, Path(source), names)
    return read_frame(source, problem.data.get("dataset"), names, axes=problem.coordinates if problem.space else ())


def _read_with_names(problem: ProblemFile, path: Path, names: list[str]) -> Frame:
    """A first row that holds a number is data, unless it holds these names. Any other is the table's own header."""
    source = read_source(path)
    table, hashes = Table(source), {path.name: source.sha256}
    first = table.header
    if set(names) <= set(first) or all(not cell or number(cell, table.decimal) is None for cell in first):
        return frame_of(table, hashes)
    if len(names) != len(first):
        raise InputError(
            f"{problem.at('data', 'columns')}: this gives {counted(len(names), 'name')}, but {table.name} has "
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
