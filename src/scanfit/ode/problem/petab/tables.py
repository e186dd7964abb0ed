"""The rows of PEtab's tables, each of which knows its place."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from scanfit.io.frame import read_frame
from scanfit.io.numbers import number
from scanfit.io.source import Source
from scanfit.io.table import Table, require_unique
from scanfit.runtime.errors import InputError, listing, unknown

_BLANK = ("", "nan", "NaN", "NAN", "NA", "N/A")


@dataclass(frozen=True)
class Row:
    where: str
    cells: Mapping[str, str]
    decimal: str = ""

    @property
    def plain(self) -> dict[str, str]:
        """The cells, with decimal points in all numbers."""

        def pointed(item: str) -> str:
            return repr(value) if "," in item and (value := self.as_number(item.strip())) is not None else item

        return {column: ";".join(map(pointed, cell.split(";"))) for column, cell in self.cells.items()}

    def text(self, column: str) -> str:
        """Empty if the column is absent, or the cell has no value."""
        cell = self.cells.get(column, "")
        return "" if cell in _BLANK else cell

    def needed(self, column: str) -> str:
        if not self.cells.get(column):
            raise InputError(f"{self.where}: {column} is blank.")
        return self.cells[column]

    def number(self, column: str, blank: float | None = None) -> float:
        """`blank` is the value of an empty cell, if it may be empty."""
        if blank is not None and not self.text(column):
            return blank
        value = self.as_number(self.needed(column))
        if value is None:
            raise InputError(f"{self.where}: {column} is '{self.cells[column]}', which is not a number.")
        return value

    def as_number(self, text: str) -> float | None:
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return -math.inf if text.startswith("-") else math.inf
        value = number(text, self.decimal)
        return None if value is None or math.isnan(value) else value

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self.text(column).split(";") if item.strip()]

    def choice(self, column: str, choices: Iterable[str], blank: str = "") -> str:
        chosen = self.text(column) or blank
        if chosen != blank and chosen not in choices:
            raise InputError(f"{self.where}: {unknown(column, chosen, choices)}")
        return chosen


def rows_of(source: Source, required: Sequence[str]) -> list[Row]:
    """A line may end before its last cells, if they are empty."""
    lines = source.text.split("\n")
    tabs = next(line for line in lines if line.strip() and not line.startswith("#")).count("\t")
    if tabs and '"' not in source.text:
        source = replace(source, text="\n".join(line + "\t" * (tabs - line.count("\t")) for line in lines))
    table = Table(source, delimiter="\t" if tabs else None)
    require_unique([name for name in table.header if name], "column name", table.name)
    _require_columns(table.name, table.header, required)
    return [
        Row(
            where=f"{table.name}, line {line}",
            cells={name: cell for name, cell in zip(table.header, cells, strict=True) if name},
            decimal=table.decimal,
        )
        for line, cells in table
    ]


def rows_in_memory(data: Any, required: Sequence[str]) -> list[Row]:
    """Of a data frame, or a mapping of columns."""
    frame = read_frame(data)
    _require_columns(frame.name, list(frame.columns), required)
    columns = {name: frame.text(name) for name in frame.columns}
    return [Row(frame.place(k), {name: str(own[k]) for name, own in columns.items()}) for k in range(len(frame))]


def _require_columns(name: str, present: Sequence[str], required: Sequence[str]) -> None:
    if lacking := [column for column in required if column not in present]:
        raise InputError(f"{name} lacks the column {listing(lacking)}. It has: {listing(present, 16)}.")


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.needed(column), row)) is not row:
            raise InputError(f"{row.where}: '{row.needed(column)}' is already defined in {first.where}.")
    return found
