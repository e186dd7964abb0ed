"""A plain table with a row a marker: its name, chromosome and position, and then a column an individual."""

import re

from scanfit.io.table import Table
from scanfit.qtl.reading.draft import Codebook, Draft, positions, stack
from scanfit.qtl.reading.physical import megabases
from scanfit.runtime.errors import InputError, Notes

_HEADINGS = {
    "marker": r"(marker|locus|snp)s?( ?(name|id))?|name|id|",
    "chromosome": r"chr|chrom|chromosome|lg|linkage ?group|group",
    "cm": r"((pos|position) )?cm",
    "position": r"pos|position",
    "physical": r"((pos|position) )?(bp|kb|mbp?)",
}


def _map_columns(table: Table) -> dict[str, int]:
    """Where the columns of the map stand. They come first, in any order."""
    found: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        words = " ".join(re.findall(r"[^\W_]+", heading.lower()))
        role = next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)
        if role is None or role in found:
            break
        found[role] = index
    return found


def is_marker_table(table: Table) -> bool:
    """R/qtl's csv may have traits of these names, but its second row is blank under them."""
    columns = _map_columns(table)
    if len(columns) < 3 or not {"marker", "chromosome"} <= set(columns):
        return False
    _, cells = next(iter(table), (0, [""] * len(columns)))
    return bool(cells[columns["marker"]] and cells[columns["chromosome"]])


def read_marker_table(table: Table, notes: Notes) -> Draft:
    columns = _map_columns(table)
    position = columns.get("cm", columns.get("position"))
    if position is None:
        raise InputError(f"{table.name} gives physical positions only. Add a column 'cM' after them.")
    first = len(columns)
    codebook = Codebook(table.name)
    rows = [(line, cells[:first], codebook.encode(cells[first:])) for line, cells in table]
    markers = [head[columns["marker"]] for _, head, _ in rows]
    positions_mb = None
    if (physical := columns.get("physical", columns.get("position", position))) != position:
        positions_mb = megabases([head[physical] for _, head, _ in rows], table.header[physical], table.decimal)
    notes.info(f"Read {table.name} as a table with a row for each marker.")
    return Draft(
        name=table.name,
        markers=markers,
        chromosomes=[head[columns["chromosome"]] for _, head, _ in rows],
        positions_cm=positions([head[position] for _, head, _ in rows], markers, table.name, table.decimal),
        codebook=codebook,
        tokens=stack([calls for *_, calls in rows], len(table.header) - first),
        notes=notes,
        ids=table.header[first:],
        marker_lines=[line for line, *_ in rows],
        positions_mb=positions_mb,
    )
