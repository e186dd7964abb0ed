"""R/qtl's comma-separated layouts: csv and csvr, and the genotype halves of csvs and csvsr."""

from collections.abc import Sequence
from itertools import chain, islice

from scanfit.io.numbers import MISSING, number
from scanfit.io.table import Table, require_unique
from scanfit.qtl.reading.draft import Codebook, Column, Draft, positions, stack, without_remarks
from scanfit.runtime.errors import InputError, Notes, listing

_ROWS_TO_JUDGE = 50  # whether a column holds calls
_LAYOUT = (
    "In R/qtl's layout, row 1 names the traits and then the markers, and row 2 is blank under the "
    "traits and gives each marker's chromosome (or the same with rows and columns swapped)."
)


def read_rqtl(table: Table, notes: Notes, has_trait_file: bool) -> Draft:
    head = [cells for _, cells in islice(table, 3)]
    if len(head) < 2 or len(table.header) < 2:
        raise InputError(f"{table.name} is too small to hold a cross. {_LAYOUT}")
    # R's write.csv adds a nameless first column that numbers the rows.
    skip = int(not table.header[0] and all(cells[0].isdigit() for cells in head))
    rotated = head[0][skip] not in MISSING
    if rotated and "".join(table.header[skip + 1 : skip + 2]) not in MISSING:
        raise InputError(f"{table.name} has no row of chromosomes. {_LAYOUT}")
    notes.info(f"Read {table.name} in R/qtl's {'csv' + 's' * has_trait_file + 'r' * rotated} layout.")
    return _markers_in_rows(table, skip, notes) if rotated else _markers_in_columns(table, skip, notes)


def _holds_positions(under_traits: Sequence[str], under_markers: Sequence[str], decimal: str) -> bool:
    numeric = sum(number(cell, decimal) is not None for cell in under_markers)
    if not any(under_traits):
        return numeric > 0
    return all(cell in MISSING for cell in under_traits) and numeric == len(under_markers)


def _end_of_markers(table: Table, chromosomes: Sequence[str], first: int) -> int:
    """Last columns with no chromosome are remarks or traits; but one that holds calls is a marker that lacks it."""
    last = 1 + max(i for i, name in enumerate(chromosomes) if name not in MISSING)
    if last == len(chromosomes):
        return last
    rows = [cells for _, cells in islice(table, 2, 2 + _ROWS_TO_JUDGE)]
    codes = {cell for cells in rows for cell in cells[first:last]}
    for column in reversed(range(last, len(chromosomes))):
        own = [cells[column] for cells in rows if cells[column] not in MISSING]
        if 2 * len(own) > len(rows) and codes.issuperset(own):
            return column + 1
    return last


def _markers_in_columns(table: Table, skip: int, notes: Notes) -> Draft:
    table.require_no_totals()
    rows = iter(table)
    line, chromosomes = next(rows)
    first = next((i for i in range(skip, len(chromosomes)) if chromosomes[i] not in MISSING), None)
    if first is None:
        raise InputError(f"{table.name}, line {line}: no chromosome is given. {_LAYOUT}")
    last = _end_of_markers(table, chromosomes, first)
    trailing = [i for i in range(last, len(chromosomes)) if table.header[i]]
    if last < len(chromosomes):
        shown = listing(f"'{name}'" if name else "one with no name" for name in table.header[last:])
        notes.info(f"The last columns have no chromosome and no calls, so they are not markers: {shown}.")
    names, markers = table.header[skip:first] + [table.header[i] for i in trailing], table.header[first:last]
    require_unique(names, "trait name", table.name)
    line, third = next(rows)
    positions_cm = None
    if _holds_positions(third[skip:first], third[first:last], table.decimal):
        positions_cm = positions(third[first:last], markers, f"{table.name}, line {line}", table.decimal)
    else:
        rows = chain([(line, third)], rows)
    codebook = Codebook(table.name)
    lines, traits, calls = [], [], []
    for line, cells in rows:
        lines.append(line)
        traits.append(cells[skip:first] + [cells[i] for i in trailing])
        calls.append(codebook.encode(cells[first:last]))
    columns = zip(names, zip(*traits, strict=True), strict=False)
    return Draft(
        name=table.name,
        markers=markers,
        chromosomes=chromosomes[first:last],
        positions_cm=positions_cm,
        codebook=codebook,
        tokens=stack(calls, len(markers)).T,
        notes=notes,
        columns={name: Column(cells, table.name, lines, table.decimal) for name, cells in columns},
        individual_lines=lines,
    )


def _markers_in_rows(table: Table, skip: int, notes: Notes) -> Draft:
    codebook = Codebook(table.name)
    heads: list[list[str]] = []
    traits, lines, calls = [], [], []
    last = without_remarks(table, notes) if table.header[-1] else len(table.header)  # a trait may be missing there
    for line, whole_row in chain([(table.header_line, table.header)], table):
        cells = whole_row[: max(last, skip + 2)]
        if cells[skip + 1] in MISSING and not heads:
            traits.append((line, cells[skip:]))
        else:
            lines.append(line)
            heads.append(cells[skip : skip + 3])
            calls.append(codebook.encode(cells[skip + 3 :]))
    if not heads or len(heads[0]) < 3:
        raise InputError(f"{table.name} holds no markers. {_LAYOUT}")
    require_unique([cells[0] for _, cells in traits], "trait name", table.name)
    markers, chromosomes, third = zip(*heads, strict=True)
    mapped = _holds_positions([cells[2] for _, cells in traits], third, table.decimal)
    if not mapped:
        calls = [codebook.encode([cell]) + row for cell, row in zip(third, calls, strict=True)]
    n_individuals = len(calls[0])
    return Draft(
        name=table.name,
        markers=markers,
        chromosomes=chromosomes,
        positions_cm=positions(third, markers, table.name, table.decimal) if mapped else None,
        codebook=codebook,
        tokens=stack(calls, n_individuals),
        notes=notes,
        columns={
            cells[0]: Column(cells[2 + mapped :], table.name, [line] * n_individuals, table.decimal)
            for line, cells in traits
        },
        marker_lines=lines,
    )
