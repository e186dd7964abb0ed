"""A plain table with a row a marker: its name, chromosome and position, and then a column an individual."""

import re

from scanfit.io.table import Table
from scanfit.qtl.reading.draft import Codebook, Draft, positions, stack, without_remarks
from scanfit.qtl.reading.physical import megabases
from scanfit.runtime.errors import Notes

_HEADINGS = {
    "marker": r"(marker|locus|snp)s?( ?(name|id))?|name|id|",
    "chromosome": r"chr|chrom|chromosome|lg|linkage ?group|group",
    "cm": r"((genetic |map )?(pos|position) ?)?cm|genetic (pos|position)",
    "position": r"pos|position",
    "physical": r"((physical )?(pos|position) ?)?(bp|kb|mbp?)|physical (pos|position)",
}


def role_of(heading: str) -> str | None:
    """Which of a map's columns has this heading, if any."""
    words = " ".join(re.findall(r"[^\W_]+", heading.lower()))
    return next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)


def _map_columns(table: Table) -> dict[str, int]:
    """Where the columns of the map stand. They come first, in any order."""
    found: dict[str, int] = {}
    for index, heading in enumerate(table.header):
        role = role_of(heading)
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
    first = len(columns)
    last = max(without_remarks(table, notes), first)
    codebook = Codebook(table.name)
    rows = [(line, cells[:first], codebook.encode(cells[first:last])) for line, cells in table]
    markers = [head[columns["marker"]] for _, head, _ in rows]
    positions_cm = positions_mb = None
    if position is not None:
        positions_cm = positions([head[position] for _, head, _ in rows], markers, table.name, table.decimal)
    physical = columns.get("physical", columns.get("position"))
    if physical is not None and physical != position:
        positions_mb = megabases([head[physical] for _, head, _ in rows], table.header[physical], table.decimal)
    notes.info(f"Read {table.name} as a table with a row for each marker.")
    return Draft(
        name=table.name,
        markers=markers,
        chromosomes=[head[columns["chromosome"]] for _, head, _ in rows],
        positions_cm=positions_cm,
        codebook=codebook,
        tokens=stack([calls for *_, calls in rows], last - first),
        notes=notes,
        ids=table.header[first:last],
        marker_lines=[line for line, *_ in rows],
        positions_mb=positions_mb,
    )
