"""A bare table of calls, whose markers are known by the map that comes with it. They may be its rows or its columns."""

from collections.abc import Collection

from scanfit.io.numbers import MISSING
from scanfit.io.table import Table, require_unique
from scanfit.qtl.reading.draft import Codebook, Column, Draft, stack, without_remarks
from scanfit.runtime.errors import Notes


def read_call_matrix(table: Table, mapped: Collection[str], notes: Notes) -> Draft | None:
    """None if the table is of another kind, such as R/qtl's, which has blanks beside its chromosomes."""
    _, second = next(iter(table), (0, [""]))
    first = next((i for i, heading in enumerate(table.header) if heading in mapped), None)
    if first and not MISSING.issuperset(second[:first]):
        return _markers_in_columns(table, first, notes)
    if first is None and len(table.header) > 1 and table.header[1] and any(cells[0] in mapped for _, cells in table):
        return _markers_in_rows(table, notes)
    return None


def _markers_in_rows(table: Table, notes: Notes) -> Draft:
    last = without_remarks(table, notes)
    codebook = Codebook(table.name)
    rows = [(line, cells[0], codebook.encode(cells[1:last])) for line, cells in table]
    notes.info(f"Read {table.name} as a table of calls with a row for each marker.")
    return Draft(
        name=table.name,
        markers=[marker for _, marker, _ in rows],
        codebook=codebook,
        tokens=stack([calls for *_, calls in rows], last - 1),
        notes=notes,
        ids=table.header[1:last],
        marker_lines=[line for line, *_ in rows],
    )


def _markers_in_columns(table: Table, first: int, notes: Notes) -> Draft:
    """The columns before the first marker are traits."""
    last = without_remarks(table, notes)
    codebook = Codebook(table.name)
    rows = [(line, cells[:first], codebook.encode(cells[first:last])) for line, cells in table]
    lines = [line for line, *_ in rows]
    headings = [table.header[0] or "id", *table.header[1:first]]
    require_unique(headings, "trait name", table.name)
    columns = {
        name: Column([head[i] for _, head, _ in rows], table.name, lines, table.decimal)
        for i, name in enumerate(headings)
    }
    notes.info(f"Read {table.name} as a table of calls with a row for each individual.")
    return Draft(
        name=table.name,
        markers=table.header[first:last],
        codebook=codebook,
        tokens=stack([calls for *_, calls in rows], last - first).T,
        notes=notes,
        columns=columns,
        individual_lines=lines,
    )
