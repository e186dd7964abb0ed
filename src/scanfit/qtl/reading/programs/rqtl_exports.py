"""Two formats that R/qtl's `write.cross` spreads over several files: "gary" and "qtab"."""

import re
from collections.abc import Callable

from scanfit.io.source import Source
from scanfit.io.table import require_unique
from scanfit.qtl.cross import AA, AB, BB, NOT_AA, NOT_BB
from scanfit.qtl.reading.draft import Codebook, Draft, positions, stack
from scanfit.qtl.reading.programs.words import numbered_words, require_count, trait_column
from scanfit.qtl.reading.traits import KeyedTable
from scanfit.runtime.errors import InputError, Notes

_GARY_CODES = {"0": AA, "1": AB, "2": BB, "3": NOT_BB, "4": NOT_AA}
_QTAB_CODES = {"AA": AA, "AB": AB, "BB": BB, "AAorAB": NOT_BB, "ABorBB": NOT_AA}

Beside = Callable[[str], Source]


def _rows(source: Source, width: int) -> list[list[str]]:
    lines = list(numbered_words(source, "^#.*"))
    for line, words in lines:
        require_count(f"{source.name}, line {line}", "values", len(words), width)
    return [words for _, words in lines]


def read_gary(source: Source, notes: Notes, beside: Beside) -> Draft:
    """`source` is geno.dat, and `beside` fetches a file of its folder."""
    markers = beside("mnames.txt").text.split()
    chromosomes = beside("chrid.dat").text.split()
    require_count("chrid.dat", "chromosomes", len(chromosomes), len(markers))
    places = {marker: position for marker, position in _rows(beside("markerpos.txt"), 2)}
    codebook = Codebook(source.name)
    calls = [codebook.encode(words) for words in _rows(source, len(markers))]
    traits = [name.strip() for name in beside("pnames.txt").text.strip().split("\n")]
    require_unique(traits, "trait name", "pnames.txt")
    measured = beside("pheno.dat")
    rows = _rows(measured, len(traits))
    require_count(measured.name, "individuals", len(rows), len(calls))
    notes.info(f"Read {source.name} and the files beside it in R/qtl's gary format.")
    return Draft(
        name=source.name,
        markers=markers,
        chromosomes=chromosomes,
        positions_cm=positions([places.get(marker, "") for marker in markers], markers, "markerpos.txt", ""),
        codebook=codebook,
        tokens=stack(calls, len(markers)).T,
        notes=notes,
        columns={name: trait_column(measured, [row[i] for row in rows], "-999") for i, name in enumerate(traits)},
        meanings={code: call for code, call in _GARY_CODES.items() if code in codebook},
        no_call=frozenset("9"),
        joins_by_order=True,
    )


def _section(source: Source, title: str) -> tuple[list[str], list[list[str]]]:
    """Its headings, if it has any, and its rows."""
    found = re.search(rf"^# --- {title} begin *\n(?:#(.*)\n)?((?s:.*?))^# --- {title} end", source.text, re.MULTILINE)
    if not found:
        raise InputError(f"{source.name} has no whole section '{title}'.")
    headings = found[1].strip().split("\t") if found[1] else []
    return headings, [line.strip().split("\t") for line in found[2].split("\n") if line.strip()]


def _labelled(source: Source, title: str) -> tuple[list[str], list[str], list[list[str]]]:
    """A section's headings, the label that begins each row, and the rest of each row."""
    headings, rows = _section(source, title)
    for row in rows:
        require_count(f"{source.name}, row {row[0]}", "values", len(row) - 1, len(headings))
    return headings, [row[0].removeprefix("ID_") for row in rows], [row[1:] for row in rows]


def read_qtab(source: Source, notes: Notes, beside: Beside) -> Draft:
    """`source` is any of the five files."""
    stem = source.name.rpartition("_")[0]
    genotypes = beside(f"{stem}_genotypes.qtab")
    markers, ids, calls = _labelled(genotypes, "Data Genotype")
    location = beside(f"{stem}_location.qtab")
    _, mapped, places = _labelled(location, "Data Location")
    if mapped != markers or any(len(place) != 2 for place in places):
        raise InputError(f"{location.name} must give the chromosome and position of each marker, in their order.")
    measured = beside(f"{stem}_phenotypes.qtab")
    traits, theirs, rows = _labelled(measured, "Data Phenotype")
    columns = {name: trait_column(measured, [row[i] for row in rows], "-") for i, name in enumerate(traits)}
    columns = {name: column for name, column in columns.items() if list(column.cells) != theirs}
    founders = _section(beside(f"{stem}_founder.qtab"), "Set Founder")[1]
    codebook = Codebook(genotypes.name)
    notes.info(f"Read {genotypes.name} and the files beside it in the qtab format.")
    return Draft(
        name=genotypes.name,
        markers=markers,
        chromosomes=[chromosome for chromosome, _ in places],
        positions_cm=positions([position for _, position in places], markers, location.name, ""),
        codebook=codebook,
        tokens=stack([codebook.encode(row) for row in calls], len(markers)).T,
        notes=notes,
        columns=KeyedTable(name=measured.name, ids=theirs, columns=columns).joined(ids, (), notes),
        ids=ids,
        cross_type=next((row[-1] for row in founders if row[0] == "Cross"), None),
        meanings=dict(_QTAB_CODES),
    )
