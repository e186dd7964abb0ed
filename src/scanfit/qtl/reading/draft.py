"""A cross as a file states it, before its codes mean anything."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from scanfit.io.numbers import MISSING, number
from scanfit.io.table import Table
from scanfit.qtl.reading.missing import MissingValues, as_numbers
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, listing

MOST_CODES = 256  # what a byte can number
_REMARKS = r"(remark|comment|note|annotation|description|memo)s?"


class Codebook(dict[str, int]):
    """Numbers each distinct genotype code as it is met, so that a call takes one byte."""

    def __init__(self, where: str) -> None:
        self.where = where

    def __missing__(self, code: str) -> int:
        if len(self) == MOST_CODES:
            raise InputError(
                f"{self.where} holds more than {MOST_CODES} different genotype codes, such as "
                f"{listing(list(self)[-4:])}. Genotypes must be calls, not dosages or probabilities."
            )
        self[code] = len(self)
        return self[code]

    def encode(self, cells: Sequence[str]) -> bytes:
        return bytes(map(self.__getitem__, cells))


def stack(rows: Sequence[bytes], width: int) -> Array:
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), width)


@dataclass(frozen=True)
class Column:
    """A trait column as text. `lines` gives each cell's line in `file`, or is empty."""

    cells: Sequence[str]
    file: str
    lines: Sequence[int] = ()
    decimal: str = ""


@dataclass(frozen=True, kw_only=True)
class MarkerMap:
    """A map as a file of its own states it."""

    name: str
    markers: Sequence[str]
    chromosomes: Sequence[str]
    positions_cm: Floats | None = None
    positions_mb: Floats | None = None


@dataclass(kw_only=True)
class Draft:
    """`tokens`, of shape (markers, individuals), holds the numbers that `codebook` gave the calls.

    Where the map is in another file, `chromosomes` is empty until that is read.
    """

    name: str
    markers: Sequence[str]
    chromosomes: Sequence[str] = ()
    positions_cm: Floats | None = None
    codebook: Codebook
    tokens: Array
    notes: Notes
    columns: dict[str, Column] = field(default_factory=dict)
    ids: Sequence[str] | None = None
    id_heading: str | None = None
    note_subjects: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    na: frozenset[str] = frozenset()  # the user's own spellings of a missing value
    marker_lines: Sequence[int] = ()
    individual_lines: Sequence[int] = ()
    # What the format itself declares:
    cross_type: str | None = None
    meanings: dict[str, int] | None = None
    unlisted_are_missing: bool = False
    likely_inbred: str | None = None
    no_call: frozenset[str] = frozenset()
    na_strings: frozenset[str] | None = None
    x_chromosomes: tuple[str, ...] | None = None
    sex: Sequence[str] | None = None
    direction: Sequence[str] | None = None
    positions_mb: Floats | None = None
    parents: tuple[str, ...] | None = None
    joins_by_order: bool = False  # whether the format has no IDs as a rule

    def with_markers(self, rows: Ints) -> Self:
        return replace(
            self,
            markers=[self.markers[row] for row in rows],
            chromosomes=[self.chromosomes[row] for row in rows] if self.chromosomes else (),
            positions_cm=None if self.positions_cm is None else self.positions_cm[rows],
            positions_mb=None if self.positions_mb is None else self.positions_mb[rows],
            tokens=self.tokens[rows],
            marker_lines=[self.marker_lines[row] for row in rows] if self.marker_lines else (),
        )

    @property
    def missing(self) -> frozenset[str]:
        """Every spelling of a missing call."""
        return MISSING | self.no_call | self.na | (self.na_strings or frozenset())

    def missing_values(self) -> MissingValues:
        return MissingValues(
            named=self.na | (self.na_strings or frozenset()),
            only_named=self.na_strings is not None,
            values=as_numbers(self.na.difference(self.codebook)),  # a 9 that was named for the calls spares a 9.0
        )

    def warn_about(self, chromosomes: Sequence[str], message: str, *, covariates: Sequence[str] = ()) -> None:
        """A warning that bears only on analyses with one of these chromosomes or covariates, which log it."""
        note = f"Warning: {message}"
        self.notes.append(note)
        self.note_subjects[note] = {"chromosomes": list(chromosomes), "covariates": list(covariates)}

    def cells(self, name: str) -> Array | None:
        """The column "sex" or "pgm" in lower case, with numbers spelled one way and "" where it is missing."""
        given = self.sex if name == "sex" else self.direction
        if given is None:
            given = next((column.cells for key, column in self.columns.items() if key.lower() == name), None)
        missing = self.missing
        if given is None or missing.issuperset(given):
            return None

        def spelled(cell: str) -> str:
            value = number(cell, "both")
            return cell.lower() if value is None else f"{value:g}"

        spellings = {cell: "" if cell in missing else spelled(cell) for cell in set(given)}
        return np.array([spellings[cell] for cell in given])

    def place(self, marker: int, individual: int) -> str:
        """Where a call stands, for a message."""
        who = f"individual {self.ids[individual] if self.ids else individual + 1}"
        lines = self.individual_lines[individual : individual + 1] or self.marker_lines[marker : marker + 1]
        return ", ".join([self.name, *(f"line {line}" for line in lines), f"marker {self.markers[marker]}", who])


def without_remarks(table: Table, notes: Notes) -> int:
    """The number of columns before any last ones that are headed as remarks, or not at all."""
    last = len(table.header)
    while last > 1 and re.fullmatch(f"({_REMARKS})?", table.header[last - 1], re.IGNORECASE):
        last -= 1
    if last < len(table.header):
        notes.info(f"Left out the remarks at the end of each row of {table.name}.")
    return last


def positions(cells: Sequence[str], markers: Sequence[str], where: str, decimal: str) -> Floats:
    values = np.array([number(cell, decimal) for cell in cells], float)
    for bad in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{where}: the position of marker {markers[bad]} is '{cells[bad]}', not a number of cM.")
    return values
