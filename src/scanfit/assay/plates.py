"""Wells from a table, an HDF5 file, or an instrument's export."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.assay.exports import Roles, read_export
from scanfit.io.frame import Frame, frame_of, read_frame
from scanfit.io.numbers import MISSING, number
from scanfit.io.store import axes, is_hdf5
from scanfit.io.table import TEXT
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.memory import require_memory

STATES = ("none", "first", "second", "mixed")
NONE, FIRST, SECOND, MIXED = range(4)
UNKNOWN = -1  # in place of a control's state, for a sample
OMITTED = "omitted in the export"
# What exports call their controls, in lower case and with only the letters and digits.
_CONTROLS = {
    NONE: r"ntc|nc|negative(control)?(nc)?|notemplate(control)?(ntc)?",
    FIRST: r"(pc|positive(control)?)(allele)?1((allele)?1)?",
    SECOND: r"(pc|positive(control)?)(allele)?2((allele)?2)?",
    MIXED: r"(pc|positive(control)?)(allele)?(both|1(allele)?2)",
}
_YES = ("1", "true", "yes")
_BYTES_IN_CELL = 90  # as text, here and again in the output


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where things are in the data.

    Attributes
    ----------
    blanks
        "COLUMN=VALUE" marks the wells without template. A bare "COLUMN" marks them with 1, true or yes. By
        default they are those that an instrument's export marks.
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


@dataclass(frozen=True, kw_only=True)
class Plate:
    """`controls` has the state that each well should have, or `UNKNOWN`. `assay` is an export's column of those."""

    frame: Frame
    wells: Wells
    controls: Ints
    assay: str | None

    @property
    def blanks(self) -> Array:
        return np.asarray(self.controls == NONE)


def read_plate(data: Any, channels: Sequence[str] | None, layout: Layout, notes: Notes) -> Plate:
    """Without `channels`, an export's own are taken."""
    if not isinstance(data, str | os.PathLike) or is_hdf5(data):
        frame, roles = read_frame(data, layout.dataset), Roles()
    else:
        source, table, roles = read_export(Path(data), layout.dataset, notes)
        frame = _without_unused(frame_of(table, {source.name: source.sha256}), roles, notes)
    if channels is None:
        channels = roles.channels
    wells = _read_wells(frame, channels, notes)
    if roles.omit and (omitted := np.isin(_lower_case(frame, roles.omit), _YES)).any():
        wells.flags[omitted] = OMITTED
        notes.info(f"Left out {counted(omitted.sum(), 'well')} that the export marks as omitted.")
    controls = _controls(frame, roles.task)
    if tuple(channels) == roles.channels[::-1]:
        controls = np.select([controls == FIRST, controls == SECOND], [SECOND, FIRST], controls)
    elif tuple(channels) != roles.channels:  # it is not known which allele these show
        controls[controls != NONE] = UNKNOWN
    if layout.blanks is not None:
        controls[controls == NONE] = UNKNOWN
        controls[_marked_blanks(frame, layout.blanks)] = NONE
    return Plate(frame=frame, wells=wells, controls=controls, assay=roles.assay)


def read_for_model(data: Any, channels: Sequence[str] | None, layout: Layout, notes: Notes) -> Plate:
    """A model is of one assay, and its noise is positive, so it cannot explain a reading below zero."""
    plate = read_plate(data, channels, layout, notes)
    flags = plate.wells.flags
    flags[(flags == "") & (plate.wells.readings < 0).any(axis=1)] = "negative reading"
    _require_usable(plate.frame, plate.wells.channels, flags)
    report_flags(plate.frame, flags, ["negative reading"], notes)
    if plate.assay and len(assays := dict.fromkeys(plate.frame.text(plate.assay))) > 1:
        notes.warn(f"One model is used for the wells of {len(assays):,} assays: {listing(assays)}.")
    return plate


def _without_unused(frame: Frame, roles: Roles, notes: Notes) -> Frame:
    """An export may have a row for each well of the block, also for those that were not set up."""
    if not (roles.assay and roles.channels) or frame.lines is None:
        return frame
    used = np.any([frame.text(name) != "" for name in (roles.assay, *roles.channels)], axis=0)
    if used.all() or not used.any():
        return frame
    notes.info(f"Left out {counted(np.sum(~used), 'unused well')}.")
    columns = {name: column[used] for name, column in frame.columns.items()}
    return replace(frame, columns=columns, lines=frame.lines[used])


def _read_wells(frame: Frame, channels: Sequence[str], notes: Notes) -> Wells:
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
    require_memory(
        _BYTES_IN_CELL * len(frame) * (len(frame.columns) + 3), f"A table of {len(frame):,} wells", "Split it."
    )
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
    }
    flags = np.array(["", *faults], object)[np.select(list(faults.values()), [1, 2], 0)]
    _require_usable(frame, channels, flags)
    report_flags(frame, flags, list(faults), notes)
    return Wells(columns=tuple(frame.columns), cells=cells, channels=tuple(channels), readings=readings, flags=flags)


def _require_usable(frame: Frame, channels: Sequence[str], flags: Array) -> None:
    if (flags != "").all():
        raise InputError(
            f"{frame.name}: no well has two usable readings in {listing(channels)}; the first has a fault: {flags[0]}."
        )


def report_flags(frame: Frame, flags: Array, kinds: Sequence[str], notes: Notes) -> None:
    for kind in kinds:
        if len(rows := np.flatnonzero(flags == kind)):
            notes.warn(
                f"Flagged {counted(len(rows), 'well')} ({kind}): "
                f"{listing((frame.place(row).rpartition(', ')[2] for row in rows[:1000]), 5)}."
            )


def _lower_case(frame: Frame, column: str) -> Array:
    return np.char.lower(frame.text(column).astype(str))


def _controls(frame: Frame, column: str | None) -> Ints:
    controls = np.full(len(frame), UNKNOWN)
    if column is not None:
        tasks = _lower_case(frame, column)
        for task in np.unique(tasks):
            for state, pattern in _CONTROLS.items():
                if re.fullmatch(pattern, re.sub(r"[\W_]", "", task)):
                    controls[tasks == task] = state
    return controls


def _marked_blanks(frame: Frame, rule: str) -> Array:
    column, given, value = (part.strip() for part in rule.partition("="))
    blanks = np.isin(_lower_case(frame, column), [value.lower()] if given else _YES)
    if not blanks.any():
        held = listing(dict.fromkeys(frame.text(column)))
        raise InputError(f"No well is marked as a blank by '{rule}'. That column holds: {held}.")
    return blanks
