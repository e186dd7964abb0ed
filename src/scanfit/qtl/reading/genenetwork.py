"""GeneNetwork's .geno format."""

import re

from scanfit.io.source import Source
from scanfit.io.table import Table
from scanfit.qtl.cross import AA, AB, BB
from scanfit.qtl.reading.draft import Codebook, Draft, positions, stack, without_remarks
from scanfit.qtl.reading.physical import megabases
from scanfit.runtime.errors import InputError, Notes

_SETTING = re.compile(r'^"?@(\w+)\s*:\s*([^\s",;]+)', re.MULTILINE)


def is_geno(source: Source) -> bool:
    return any(key.lower() in ("type", "mat", "pat") for key, _ in _SETTING.findall(source.text[:20_000]))


def read_geno(source: Source, notes: Notes) -> Draft:
    settings = {key.lower(): value for key, value in _SETTING.findall(source.text)}
    for key in ("mat", "pat"):
        if key not in settings:
            raise InputError(f"{source.name} has no @{key} line to give that parent's genotype code.")
    table = Table(source, comments="#@")
    header = [name.lower() for name in table.header[:4]]
    if header[:2] != ["chr", "locus"] or "cm" not in header:
        raise InputError(f"{source.name}, line {table.header_line}: the columns must begin Chr, Locus, cM.")
    first = 4 if "mb" in header else 3
    last = max(without_remarks(table, notes), first)
    codebook = Codebook(source.name)
    rows = [(line, cells[:first], codebook.encode(cells[first:last])) for line, cells in table]
    markers = [head[1] for _, head, _ in rows]
    cells_cm = [head[header.index("cm")] for _, head, _ in rows]
    cells_mb = [head[header.index("mb")] for _, head, _ in rows] if "mb" in header else []
    kind = settings.get("type", "riset").lower()
    notes.info(f"Read {source.name} as a GeneNetwork .geno file.")
    return Draft(
        name=source.name,
        markers=markers,
        chromosomes=[head[0] for _, head, _ in rows],
        positions_cm=positions(cells_cm, markers, source.name, table.decimal),
        codebook=codebook,
        tokens=stack([calls for *_, calls in rows], last - first),
        notes=notes,
        ids=table.header[first:last],
        marker_lines=[line for line, *_ in rows],
        cross_type=None if kind == "riset" else kind,
        likely_inbred="risib",
        meanings={settings["mat"]: AA, settings.get("het", "H"): AB, settings["pat"]: BB},
        no_call=frozenset({settings.get("unk", "U")}),
        positions_mb=megabases(cells_mb, "", table.decimal),
        parents=(settings["mat"], settings["pat"]),
    )
