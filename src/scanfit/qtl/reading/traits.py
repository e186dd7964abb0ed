"""Trait columns: joined to the individuals by ID, then split into numbers and text."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scanfit.io.dialect import BOTH
from scanfit.io.numbers import MISSING, number
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import LINE_HEADING, Traits
from scanfit.qtl.reading.draft import Column
from scanfit.qtl.reading.missing import MissingValues
from scanfit.runtime.errors import InputError, Notes, counted, listing

_BYTES_IN_CELL = 100  # a Python string, and its places in the lists of rows and of columns


def id_column(columns: Mapping[str, Column], trait_file: Table | None) -> str | None:
    """The column that identifies individuals: `id`, or else one that the trait file shares."""
    named = [name for name in columns if name.lower() == "id"]
    distinct = [name for name, column in columns.items() if len(set(column.cells)) == len(column.cells)]
    if trait_file is not None:
        theirs = {*trait_file.header, *(cells[0] for _, cells in trait_file)}
        named += [name for name in distinct if name in theirs] + list(columns) * (len(columns) == 1)
    named += [name for name in distinct if name.lower().endswith(("_id", ".id", " id")) or name.endswith("ID")]
    return next(iter(named), None)


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether a column numbers its rows, as R does from 1 and pandas from 0."""
    return any(all(cell == str(i) for i, cell in enumerate(cells, start)) for start in (0, 1))


@dataclass(frozen=True, kw_only=True)
class KeyedTable:
    """A table's columns in its own order, and the ID of each of its rows."""

    name: str
    ids: Sequence[str]
    columns: dict[str, Column]

    @property
    def has_replicates(self) -> bool:
        named = [name for name in self.ids if name]
        return len(set(named)) < len(named)

    def require_one_row_each(self, ids: Sequence[str]) -> None:
        try:
            require_unique([name for name in ids if name], "individual's ID", self.name)
        except InputError as error:
            raise InputError(f"{error} If they are replicates, average them with --replicates mean.") from None

    def joined(self, ids: Sequence[str], present: Collection[str], notes: Notes) -> dict[str, Column]:
        """The columns in the order of `ids`."""
        self.require_one_row_each(self.ids)
        order = match_ids(ids, self.ids, self.name, notes)
        joined = {}
        lines: dict[int, list[int]] = {}  # most columns share theirs
        for name, column in self.columns.items():
            if name in present:
                notes.warn(f"The column '{name}' of {self.name} replaces the one of that name read before.")
            if id(column.lines) not in lines:
                lines[id(column.lines)] = [column.lines[i] if i >= 0 else 0 for i in order if column.lines]
            cells = [column.cells[i] if i >= 0 else "" for i in order]
            joined[name] = replace(column, cells=cells, lines=lines[id(column.lines)])
        return joined


def keyed_table(
    table: Table, ids: Sequence[str], notes: Notes, *, id_name: str | None = "id", transposed: bool | None = None
) -> KeyedTable:
    """`ids` are the genotyped individuals', and have the heading `id_name` there.

    A qtl2 table says whether it is `transposed`, and has its IDs first. In any other, both are found from the IDs.
    """
    table.require_memory(_BYTES_IN_CELL)
    lines, rows = zip((table.header_line, table.header), *table, strict=True)
    upright = not (_is_transposed(rows, ids, id_name) if transposed is None else transposed)
    columns = list(zip(*rows, strict=True)) if upright else rows
    if transposed is None:
        key = _likeliest_key([column[0] for column in columns], columns.__getitem__, ids, id_name)
        _doubt_key(columns, key, ids, table.name, notes)
    else:
        key = _first_key(columns, ids, id_name, table.name, notes)
    theirs = columns[key][1:]
    require_unique([column[0] for column in columns], "trait name", table.name)
    row_lines = lines[1:]
    named = {
        column[0]: Column(column[1:], table.name, row_lines if upright else [lines[index]] * len(theirs), table.decimal)
        for index, column in enumerate(columns)
        if index != key and column[0]
    }
    return KeyedTable(name=table.name, ids=theirs, columns=named)


def _likeliest_key(
    headings: Sequence[str], column: Callable[[int], Sequence[str]], ids: Sequence[str], id_name: str | None
) -> int:
    """The column with the genotypes' heading for IDs, or with "id"; or else the first that has a heading or IDs.

    A field book may begin with the site or the plot, and name the line further on.
    """
    lowered = [heading.lower() for heading in headings]
    for name in ((id_name or "id").lower(), "id"):
        if name in lowered:
            return lowered.index(name)
    lines = [key for key, heading in enumerate(lowered) if re.fullmatch(LINE_HEADING, heading)]
    # Numbered plots match numbered lines by chance.
    if lines and _in_common(column(lines[0]), ids) > (0 if "plot" in lowered[0] else _in_common(column(0), ids)):
        return lines[0]
    if headings[0] or len(headings) < 2:
        return 0
    return max((1, 0), key=lambda key: _in_common(column(key), ids))


def _in_common(column: Sequence[str], ids: Sequence[str]) -> int:
    return len(set(ids).intersection(column[1:]))


def _is_transposed(rows: Sequence[Sequence[str]], ids: Sequence[str], id_name: str | None) -> bool:
    def merit(headings: Sequence[str], column: Callable[[int], Sequence[str]]) -> tuple[int, bool]:
        key = _likeliest_key(headings, column, ids, id_name)
        return _in_common(column(key), ids), headings[key].lower() == (id_name or "id").lower()

    return merit([row[0] for row in rows], rows.__getitem__) > merit(rows[0], lambda key: [row[key] for row in rows])


def _doubt_key(columns: Sequence[Sequence[str]], key: int, ids: Sequence[str], where: str, notes: Notes) -> None:
    first, chosen = columns[0], columns[key]
    if first[0] and first[1:] != chosen[1:] and _in_common(first, ids) >= max(_in_common(chosen, ids), len(first) / 2):
        notes.warn(
            f"{where} is joined on its column '{chosen[0]}', but '{first[0]}' holds the genotypes' IDs too, in another "
            "order. Delete the one that is not the individuals' ID."
        )


def _first_key(
    columns: Sequence[Sequence[str]], ids: Sequence[str], id_name: str | None, where: str, notes: Notes
) -> int:
    """The first column; or the second, where the first is the nameless row numbers of R's write.csv."""
    if len(columns) < 2 or columns[0][0] or not counts_rows(columns[0][1:]) or not _in_common(columns[1], ids):
        return 0
    if _in_common(columns[0], ids) and columns[1][0] != id_name:
        return 0
    notes.info(f"Skipped the row numbers in the first column of {where}.")
    return 1


def match_ids(ids: Sequence[str], theirs: Sequence[str], where: str, notes: Notes) -> list[int]:
    """For each genotyped individual its row in a trait table, or -1. IDs are compared as text."""
    require_unique([name for name in theirs if name], "individual's ID", where)
    rows = {name: row for row, name in enumerate(theirs) if name}
    order = [rows.get(name, -1) for name in ids]
    if max(order, default=-1) < 0:
        raise InputError(
            f"{where} has no individual's ID in common with the genotypes. Its IDs are "
            f"{listing(theirs, 4)}; the genotypes' are {listing(ids, 4)}. IDs are compared as text."
        )
    if absent := [name for name in ids if name not in rows]:
        notes.warn(f"{where} has no row for {counted(len(absent), 'genotyped individual')}: {listing(absent)}.")
    known = set(ids)
    if extra := [name or "(no ID)" for name in theirs if name not in known]:
        notes.warn(f"Left out {counted(len(extra), 'individual')} of {where} with no genotypes: {listing(extra)}.")
    return order


def typed_traits(columns: Mapping[str, Column], missing: MissingValues, n_individuals: int) -> Traits:
    values, texts, origins = {}, {}, []
    for name, column in columns.items():
        if (parsed := missing.of(name).numbers(column.cells, column.decimal)) is not None:
            values[name] = parsed
            continue
        texts[name] = missing.of(name).labels(column.cells)
        gaps = MISSING | missing.of(name).named
        words = (i for i, cell in enumerate(column.cells) if cell not in gaps and number(cell, column.decimal) is None)
        row = next(words, 0)
        place = f"line {column.lines[row]}" if column.lines else f"row {row + 1}"
        origins.append(f"{column.file}, {place}, has '{column.cells[row]}'")
    return Traits(
        names=tuple(values),
        values=np.array(list(values.values()), float).reshape(len(values), n_individuals),
        text_names=tuple(texts),
        texts=np.array(list(texts.values()), object).reshape(len(texts), n_individuals),
        text_origins=tuple(origins),
    )


def without_missing(traits: Traits, missing: MissingValues, n_individuals: int) -> Traits:
    """Stored traits, with more spellings of a missing value. A column of text may thus turn out to hold numbers."""
    spoilt = {
        name: Column(cells.tolist(), "the prepared cross", decimal=BOTH)
        for name, cells, origin in zip(traits.text_names, traits.texts, traits.text_origins, strict=True)
        if any(spelling in cells or origin.endswith(f" has '{spelling}'") for spelling in missing.of(name).named)
    }
    values = [missing.of(name).blanked(own) for name, own in zip(traits.names, traits.values, strict=True)]
    kept = replace(traits, values=np.reshape(values, traits.values.shape))
    return merged_traits(kept, typed_traits(spoilt, missing, n_individuals))


def merged_traits(old: Traits, new: Traits) -> Traits:
    """`new`, after those columns of `old` that it does not replace."""
    old = old.without({*new.names, *new.text_names})
    return Traits(
        names=old.names + new.names,
        values=np.vstack([old.values, new.values]),
        text_names=old.text_names + new.text_names,
        texts=np.vstack([old.texts, new.texts]),
        text_origins=old.text_origins + new.text_origins,
    )
