"""Named columns from a text table, an HDF5 file, a data frame or a mapping."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.arrays import REAL_KINDS, as_text, is_vector, unmasked
from scanfit.io.hdf5 import is_dataset, is_hdf5
from scanfit.io.labels import SPREADSHEET_ERRORS, looks_merged
from scanfit.io.numbers import MISSING, number, numbers
from scanfit.io.source import read_source
from scanfit.io.table import TEXT, Table, require_unique
from scanfit.io.workbook import uncalculated
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown


@dataclass(frozen=True)
class Frame:
    """Columns of equal length, each numeric or text. `lines` gives each row's line in its file, if it has one.

    `unread` holds the message for each name whose values cannot be had. Only a run that needs them gets it.
    """

    name: str
    columns: Mapping[str, Array]
    lines: Ints | None = None
    decimal: str = ""
    hashes: Mapping[str, str] = field(default_factory=dict)
    headerless: bool = False
    unread: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def inputs(self) -> str:
        return json.dumps(dict(self.hashes))

    def place(self, row: int) -> str:
        return f"{self.name}, row {row + 1}" if self.lines is None else f"{self.name}, line {self.lines[row]}"

    def _column(self, name: str) -> Array:
        if name in self.unread:
            raise InputError(self.unread[name])
        if name not in self.columns:
            raise InputError(f"{self.name}: {unknown('column', name, self.columns)}")
        return self.columns[name]

    def numeric(self, name: str) -> Floats:
        """A column as doubles, with NaN where a value is missing."""
        column = self._column(name)
        if column.dtype.kind in REAL_KINDS:
            return np.asarray(column, float)
        if column.dtype == TEXT and not self.decimal and (quick := _plain_numbers(column)) is not None:
            return quick
        cells = self.text(name).tolist()
        if (values := numbers(cells, MISSING, self.decimal)) is None:
            row = next(i for i, cell in enumerate(cells) if cell not in MISSING and number(cell, self.decimal) is None)
            raise InputError(f"{self.place(row)}: the column '{name}' has '{cells[row]}', which is not a number.")
        return values

    def text(self, name: str) -> Array:
        column = self._column(name)
        if column.dtype.kind == "f":  # what `as_text` gives, several times as fast
            return np.where(
                np.isnan(column), "", np.array([repr(x).removesuffix(".0") for x in column.tolist()], object)
            )
        return (
            column.astype(object)
            if column.dtype == TEXT
            else np.array([as_text(value) for value in column.tolist()], object)
        )

    def labels(self, name: str, needed: Array | None = None) -> Array:
        """A column that says where each row belongs, as text. It may be blank only in rows that are not `needed`."""
        labels = self.text(name)
        needed = np.ones(len(labels), bool) if needed is None else needed
        self._require_no_error_cells(name, set(labels[needed]))
        if (blank := (labels == "") & needed).any():
            raise InputError(
                f"{self.place(int(blank.argmax()))}: the column '{name}' is blank, in {counted(blank.sum(), 'row')} "
                "in all. Give every row its label. Merged cells keep theirs only in a workbook."
            )
        return labels

    def _require_no_error_cells(self, name: str, labels: Collection[str]) -> None:
        if errors := SPREADSHEET_ERRORS.intersection(labels):
            row = int((self.text(name) == min(errors)).argmax())
            raise InputError(f"{self.place(row)}: the column '{name}' has {min(errors)}, from a formula that failed.")

    def groups(self, names: Sequence[str], notes: Notes) -> tuple[list[tuple[str, ...]], Array]:
        """The distinct values of some columns, in the order in which they appear; and each row's number among them.

        Rows without a label make a group with a warning, unless they seem to be what is left of merged cells.
        """
        if not (names and len(self)):
            return [()], np.zeros(len(self), np.int64)
        # Rows of one group mostly follow one another, so only the first of each run is looked up.
        columns = {name: self._column(name) for name in names}
        columns = {name: self.text(name) if own.dtype == object else own for name, own in columns.items()}
        changes = np.any([own[1:] != own[:-1] for own in columns.values()], axis=0)
        runs = np.flatnonzero(np.append(True, changes))
        heads = Frame(self.name, {name: own[runs] for name, own in columns.items()})
        found: dict[tuple[str, ...], int] = {}
        keys = zip(*(heads.text(name).tolist() for name in names), strict=True)
        codes = np.fromiter((found.setdefault(key, len(found)) for key in keys), np.int64)
        for name, own in zip(names, map(set, zip(*found, strict=True)), strict=True):
            self._require_no_error_cells(name, own)
            if "" in own and looks_merged(self.text(name)):
                self.labels(name)  # which refuses them
            self._warn_of_slips(name, own, notes)
        return list(found), np.repeat(codes, np.diff(runs, append=len(self)))

    def _warn_of_slips(self, name: str, labels: Collection[str], notes: Notes) -> None:
        if "" in labels:
            notes.warn(f"{self.name}: some rows have no '{name}', and are taken as a group.")
        if len(set(map(str.casefold, labels))) < len(labels):
            spellings = Counter(map(str.casefold, labels))
            alike = sorted((label for label in sorted(labels) if spellings[label.casefold()] > 1), key=str.casefold)
            notes.warn(f"{self.name}: values of '{name}' that differ only in case are kept apart: {listing(alike)}.")


def _plain_numbers(column: Array) -> Floats | None:
    """The usual column of numbers, without a Python object for each cell; or None."""
    values = np.full(len(column), np.nan)
    known = (column != "") & (column != "NA")
    try:
        values[known] = (column if known.all() else column[known]).astype(float)
    except ValueError:
        return None
    return None if (np.strings.find(column, "_") >= 0).any() else values


def read_frame(
    source: Any,
    dataset: str | None = None,
    names: Sequence[str] = (),
    headerless: bool = False,
    axes: Sequence[str] = (),
) -> Frame:
    """Read a path, or take a data frame, a structured array or a mapping of columns.

    In an HDF5 file, `dataset` is a table with named fields, a group of columns, or a matrix whose
    columns are called `names` or as its attribute `columns` says. It may be left out if there is one choice.
    If two columns are named as `axes`, the others may be matrices with a row for each value of the first.
    """
    if isinstance(source, Frame):
        return source
    if not isinstance(source, str | os.PathLike):
        if getattr(getattr(source, "dtype", None), "names", None):
            source = {name: _taken(source, name) for name in source.dtype.names}
        if not hasattr(source, "items"):
            raise InputError("The data must be a path, a data frame, or a mapping from column name to values.")
        require_unique([str(name) for name in source], "column name", "The data")
        return _checked(Frame("The data", {str(name): _taken(column) for name, column in source.items()}), axes)
    path = Path(source)
    if is_hdf5(path):
        return _read_hdf5(path, dataset, names, axes)
    text = read_source(path)
    return frame_of(Table(text), {path.name: text.sha256}, headerless)


def _taken(values: Any, name: str | None = None) -> Array:
    """A user's column, or the field of that name in a user's table."""
    if is_dataset(values):
        from scanfit.io.datasets import read_dataset

        return read_dataset(values, name)
    return unmasked(values if name is None else values[name])


def frame_of(table: Table, hashes: Mapping[str, str], headerless: bool = False) -> Frame:
    """With `headerless`, a table that begins with numbers has the columns y, x1, x2 and so on; a lone x1 is also x."""
    table.require_no_totals()
    lines, cells = table.columns()
    headerless = headerless and numbers(table.header, MISSING, table.decimal) is not None
    if headerless:
        lines = np.append(table.header_line, lines)
        cells = np.hstack([np.array(table.header, TEXT)[:, None], cells])
        columns = {f"x{i}" if i else "y": column for i, column in enumerate(cells)}
        if len(columns) == 2:
            columns["x"] = columns["x1"]
    else:
        require_unique([name for name in table.header if name], "column name", table.name)
        if not len(lines):
            raise InputError(f"{table.name} has a header but no rows.")
        columns = {name: column for name, column in zip(table.header, cells, strict=True) if name}
    frame = Frame(table.name, columns, lines=lines, decimal=table.decimal, hashes=hashes, headerless=headerless)
    if not table.uncalculated:
        return frame
    faults = {name: uncalculated(table.name, " ".join(column.tolist())) for name, column in columns.items()}
    return _with_unread(frame, columns, {name: fault for name, fault in faults.items() if fault})


def _long(frame: Frame, axes: Sequence[str]) -> Frame:
    """A row for each cell of the matrices."""
    rows, columns = (frame.numeric(name) for name in axes)
    if rows.ndim > 1:  # the axes are matrices too
        return replace(frame, columns={name: column.ravel() for name, column in frame.columns.items()})
    flat = {axes[0]: np.repeat(rows, len(columns)), axes[1]: np.tile(columns, len(rows))}
    for name, column in frame.columns.items():
        if column.ndim == 2:
            if sorted(column.shape) != sorted((len(rows), len(columns))):
                raise InputError(
                    f"{frame.name}: '{name}' has shape {column.shape}, but there are {len(rows)} values of "
                    f"'{axes[0]}' and {len(columns)} of '{axes[1]}'."
                )
            flat[name] = (column if len(column) == len(rows) else column.T).ravel()
    return replace(frame, columns=flat)


def _checked(frame: Frame, axes: Sequence[str]) -> Frame:
    columns = {name: column.ravel() if is_vector(column.shape) else column for name, column in frame.columns.items()}
    frame = replace(frame, columns=columns)
    if axes and any(column.ndim == 2 for column in frame.columns.values()):
        frame = _long(frame, axes)
    shapes = {name: column.shape for name, column in frame.columns.items()}
    if len(set(shapes.values())) != 1 or len(next(iter(shapes.values()))) != 1:
        raise InputError(
            f"{frame.name}: the columns must be equally long and one-dimensional, but have shapes "
            f"{listing(f'{name} {shape}' for name, shape in shapes.items())}."
        )
    return frame


def file_hash(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        return {path.name: hashlib.file_digest(file, "sha256").hexdigest()}


def _read_hdf5(path: Path, dataset: str | None, names: Sequence[str], axes: Sequence[str]) -> Frame:
    from scanfit.io.hdf5_table import read_table

    found, others = read_table(path, dataset, names, axes)
    columns = {name: column for name, column in found.items() if not isinstance(column, InputError)}
    unread = {name: str(column) for name, column in found.items() if name not in columns}
    if not columns or any(name in unread for name in axes):
        raise InputError(next(unread[name] for name in (*axes, *unread) if name in unread))
    frame = _checked(Frame(path.name, columns, hashes=file_hash(path)), axes)
    held = [name for name in found if name in frame.columns or name in unread]
    return _with_unread(frame, held, unread | others)


def _with_unread(frame: Frame, names: Iterable[str], unread: Mapping[str, str]) -> Frame:
    """A frame whose columns are `names`. Those that are `unread` keep their places, but hold nothing."""
    if not unread:
        return frame
    columns = _Columns({name: np.full(len(frame), None) if name in unread else frame.columns[name] for name in names})
    columns.also_known = unread
    return replace(frame, columns=columns, unread=unread)


class _Columns(dict[str, Array]):
    """Also owns to the names of what is no column, lest a formula take them for parameters."""

    also_known: Collection[str] = ()

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.also_known
