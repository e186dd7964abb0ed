"""Wells from a table, an HDF5 file, or an instrument's export."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.frame import Frame, frame_of, read_frame
from scanfit.io.numbers import MISSING, number
from scanfit.io.source import Source, read_source
from scanfit.io.store import axes, is_hdf5
from scanfit.io.table import TEXT, Table
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown
from scanfit.runtime.memory import require_memory

STATES = ("none", "first", "second", "mixed")
_LUMINEX_BLOCK = re.compile(r'^"?DataType:"?[,;\t]"?([^",;\t\n]*).*\n', re.MULTILINE)
_KASP_BLOCK = re.compile(r'^"?(Data)"?[,;\t]*\n(?=.*\bX\b.*\bY\b)', re.MULTILINE)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where things are in the data.

    Attributes
    ----------
    blanks
        "COLUMN=VALUE" marks the wells without template. A bare "COLUMN" marks them with 1, true or yes.
    dataset
        The table in an HDF5 file; or the block of a Luminex export, "Median" by default.
    """

    blanks: str | None = None
    dataset: str | None = None


@dataclass(frozen=True, eq=False)
class Wells:
    """The input, as text; and its two channels as numbers. `flags` says why a well is not used, or is ""."""

    columns: tuple[str, ...] = axes("column")
    cells: Array = axes("column", "well")
    channels: tuple[str, ...] = axes("channel")
    readings: Floats = axes("well", "channel", units="fluorescence")
    flags: Array = axes("well")

    def with_results(self, results: Mapping[str, Any]) -> dict[str, Any]:
        """The input's columns and then ours. One of the input's that has a name of ours gets a suffix."""
        return {
            f"{name}_input" if name in results else name: cells
            for name, cells in zip(self.columns, self.cells, strict=True)
        } | dict(results)


def read_plate(data: Any, layout: Layout, notes: Notes) -> Frame:
    if not isinstance(data, str | os.PathLike) or is_hdf5(data):
        return read_frame(data, layout.dataset)
    source = read_source(Path(data))
    hashes = {source.name: source.sha256}
    if blocks := list(_LUMINEX_BLOCK.finditer(source.text)):
        names, wanted = [block[1] for block in blocks], layout.dataset or "Median"
        if wanted not in names:
            raise InputError(f"{source.name}: {unknown('block', wanted, names)}")
        notes.info(f"Read the block '{wanted}' of a Luminex xPONENT export.")
        source = _section(source, blocks[names.index(wanted)].end())
    elif block := _KASP_BLOCK.search(source.text):
        notes.info("Read the section 'Data' of a KASP export.")
        source = _section(source, block.end())
    return frame_of(Table(source), hashes)


def _section(source: Source, start: int) -> Source:
    """From here to the next empty row or block, with its lines numbered as they were."""
    end = re.compile(r'^(?:[",;\t ]*$|"?DataType:)', re.MULTILINE).search(source.text, start)
    return replace(
        source, text="\n" * source.text.count("\n", 0, start) + source.text[start : end.start() if end else None]
    )


def read_wells(frame: Frame, channels: Sequence[str], notes: Notes) -> Wells:
    if isinstance(channels, str) or len(channels) != 2 or channels[0] == channels[1]:
        raise InputError(f"Name two different channels, such as X,Y. {frame.name} has: {listing(frame.columns, 60)}.")
    readings = np.empty((len(frame), 2))
    for j, name in enumerate(channels):
        if name not in frame.columns:
            raise InputError(f"{frame.name} has no channel '{name}'. It has: {listing(frame.columns, 60)}.")
        try:
            readings[:, j] = frame.numeric(name)
        except InputError:  # a well with a word in it is flagged, and the others are kept
            readings[:, j] = [
                np.nan if (value := number(cell, frame.decimal)) is None else value for cell in frame.text(name)
            ]
    require_memory(90 * len(frame) * (len(frame.columns) + 3), f"A table of {len(frame):,} wells", "Split it.")
    cells = np.empty((len(frame.columns), len(frame)), TEXT)
    for row, (name, column) in enumerate(frame.columns.items()):
        cells[row] = column if column.dtype == TEXT else frame.text(name)
    unread = np.flatnonzero(np.isnan(readings).any(axis=1))
    absent = np.zeros(len(frame), bool)
    for name in channels:
        absent[unread] |= np.array([cell in MISSING for cell in cells[list(frame.columns).index(name), unread]], bool)
    faults = {
        "missing reading": absent,
        "reading is not a number": ~np.isfinite(readings).all(axis=1),
        "negative reading": (readings < 0).any(axis=1),
    }
    flags = np.array(["", *faults], object)[np.select(list(faults.values()), [1, 2, 3], 0)]
    if (flags != "").all():
        raise InputError(
            f"{frame.name}: no well has two usable readings in {listing(channels)}; the first has a fault: {flags[0]}."
        )
    report_flags(frame, flags, list(faults), notes)
    return Wells(tuple(frame.columns), cells, tuple(channels), readings, flags)


def report_flags(frame: Frame, flags: Array, kinds: Sequence[str], notes: Notes) -> None:
    for kind in kinds:
        if len(rows := np.flatnonzero(flags == kind)):
            notes.warn(
                f"Flagged {counted(len(rows), 'well')} ({kind}): "
                f"{listing((frame.place(row).rpartition(', ')[2] for row in rows[:1000]), 5)}."
            )


def blank_wells(frame: Frame, layout: Layout) -> Array:
    if layout.blanks is None:
        return np.zeros(len(frame), bool)
    column, given, value = layout.blanks.partition("=")
    cells = np.char.lower(frame.text(column.strip()).astype(str))
    blanks = cells == value.strip().lower() if given else np.isin(cells, ["1", "true", "yes"])
    if not blanks.any():
        raise InputError(
            f"No well is marked as a blank by '{layout.blanks}'. That column holds: "
            f"{listing(dict.fromkeys(frame.text(column.strip())))}."
        )
    return np.asarray(blanks)
