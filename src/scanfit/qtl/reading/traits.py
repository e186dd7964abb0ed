"""Trait columns: joined to the individuals by ID, then split into numbers and text."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from scanfit.io.numbers import number, numbers
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import Traits
from scanfit.qtl.reading.draft import Column
from scanfit.runtime.errors import InputError, Notes, counted, listing


def id_column(columns: Mapping[str, Column], trait_file: Table | None) -> str | None:
    """The column that identifies individuals: `id`, or else one that the trait file shares."""
    named = [name for name in columns if name.lower() == "id"]
    distinct = [name for name, column in columns.items() if len(set(column.cells)) == len(column.cells)]
    if trait_file is not None:
        theirs = {*trait_file.header, *(cells[0] for _, cells in trait_file)}
        named += [name for name in distinct if name in theirs] + list(columns) * (len(columns) == 1)
    named += [name for name in distinct if name.lower().endswith(("_id", ".id", " id")) or name.endswith("ID")]
    return next(iter(named), None)


def join_table(
    table: Table,
    ids: Sequence[str],
    present: Collection[str],
    notes: Notes,
    transposed: bool | None = None,
    id_name: str = "id",
) -> dict[str, Column]:
    """The table's columns in the order of `ids`. Its orientation is found from them if not given."""
    table.require_memory(100)
    lines, rows = zip((table.header_line, table.header), *table, strict=True)
    known = set(ids)
    candidates = []  # (IDs in common, transposed, index of the ID column)
    for flipped in (False, True) if transposed is None else (transposed,):
        names = [row[0] for row in rows] if flipped else rows[0]
        keyed = [i for i, name in enumerate(names) if name.lower() == id_name.lower()]
        for key in keyed or ([0] if names[0] or len(names) < 2 else [0, 1]):
            theirs = rows[key][1:] if flipped else [row[key] for row in rows[1:]]
            candidates.append((len(known.intersection(theirs)), bool(keyed), not flipped, key))
    *_, upright, key = max(candidates)
    columns = list(zip(*rows, strict=True)) if upright else rows
    theirs = columns[key][1:]
    require_unique([column[0] for column in columns], "trait name", table.name)
    order = match_ids(ids, theirs, table.name, notes)
    row_lines = [lines[i + 1] if i >= 0 else 0 for i in order] if upright else []
    joined = {}
    for index, column in enumerate(columns):
        if index == key or not column[0]:
            continue
        if column[0] in present:
            notes.warn(f"The column '{column[0]}' of {table.name} replaces the one of that name read before.")
        cells = [column[i + 1] if i >= 0 else "" for i in order]
        joined[column[0]] = Column(cells, table.name, row_lines or [lines[index]] * len(ids), table.decimal)
    return joined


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


def typed_traits(columns: Mapping[str, Column], missing: Collection[str], n_individuals: int) -> Traits:
    values, texts, origins = {}, {}, []
    for name, column in columns.items():
        if (parsed := numbers(column.cells, missing, column.decimal)) is not None:
            values[name] = parsed
            continue
        texts[name] = ["" if cell in missing else cell for cell in column.cells]
        row = next(i for i, cell in enumerate(texts[name]) if cell and number(cell, column.decimal) is None)
        place = f"line {column.lines[row]}" if column.lines else f"row {row + 1}"
        origins.append(f"{column.file}, {place}, has '{texts[name][row]}'")
    return Traits(
        names=tuple(values),
        values=np.array(list(values.values()), float).reshape(len(values), n_individuals),
        text_names=tuple(texts),
        texts=np.array(list(texts.values()), object).reshape(len(texts), n_individuals),
        text_origins=tuple(origins),
    )


def merged_traits(old: Traits, new: Traits) -> Traits:
    """`new`, after those columns of `old` that it does not replace."""
    replaced = {*new.names, *new.text_names}
    numeric = [i for i, name in enumerate(old.names) if name not in replaced]
    text = [i for i, name in enumerate(old.text_names) if name not in replaced]
    return Traits(
        names=tuple(old.names[i] for i in numeric) + new.names,
        values=np.vstack([old.values[numeric], new.values]),
        text_names=tuple(old.text_names[i] for i in text) + new.text_names,
        texts=np.vstack([old.texts[text], new.texts]),
        text_origins=tuple(old.text_origins[i] for i in text) + new.text_origins,
    )
