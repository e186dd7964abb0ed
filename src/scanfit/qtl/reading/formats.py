"""Which format a file has, which files belong with it, and the draft that they give."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from scanfit.io.source import Source, read_bytes, read_source
from scanfit.io.table import Table
from scanfit.qtl.reading.draft import Draft
from scanfit.qtl.reading.foreign import refuse_foreign_text
from scanfit.qtl.reading.genenetwork import is_geno, read_geno
from scanfit.qtl.reading.marker_table import is_marker_table, read_marker_table
from scanfit.qtl.reading.qtl2 import CONTROL_SUFFIXES, read_control, read_zip
from scanfit.qtl.reading.rqtl import read_rqtl
from scanfit.runtime.errors import InputError, Notes

_HEAD = 20_000  # characters; every format shows itself in its first lines
_SIGNS = {
    "VCF": r'\A[\s"]*##fileformat=VCF|^"?#CHROM\W+POS\W',
    "HapMap": r'^[ "]*rs#?\W+alleles\W+chrom',
    "MapMaker": r"^[ \t]*data\s+type\s+(f2|f3|ri)\b",
    "JoinMap": r"^\s*popt\s*=",
    "QTL Cartographer": r"^#FileID\b|-filetype\s+(Rcross\.out|cross\.inp)|^[ \t]*-SampleSize\s",
    "qtab": r"^# --- qtlHD-in",
}
_MAP_SUFFIXES = {"MapMaker": (".map", ".prep"), "JoinMap": (".map",), "QTL Cartographer": (".map",)}


class Files:
    """The files of one cross. `hashes` has each that was read; `traits` is the one to join, given or found."""

    def __init__(self, path: Path, genetic_map: Path | None, traits: Path | None) -> None:
        self.path = path
        self.map = genetic_map
        self.own_map: Path | None = None  # that the format keeps beside the calls
        self.traits = traits
        self.hashes: dict[str, str] = {}
        self._read: dict[Path, Source] = {}

    def fetch(self, path: Path) -> Source:
        source = self._read.get(path) or read_source(path)
        self.hashes[path.name] = source.sha256
        if path == self.map:  # it is needed twice, and may come through a pipe
            self._read[path] = source
        return source

    def beside(self, name: str) -> Source:
        return self.fetch(self.path.parent / name)

    def with_suffix(self, *suffixes: str) -> Path | None:
        """A file that has the same name but for its suffix."""
        stem = self.path.with_suffix("") if self.path.suffix.lower() == ".gz" else self.path
        candidates = (stem.with_suffix(spell(suffix)) for suffix in suffixes for spell in (str.lower, str.upper))
        return next((path for path in candidates if path.is_file() and path != self.path), None)


def read_draft(files: Files, parents: Sequence[str], notes: Notes) -> Draft:
    path = files.path
    kind = "a table of calls"
    if path.suffix.lower() == ".zip":
        data = read_bytes(path)
        files.hashes[path.name] = hashlib.sha256(data).hexdigest()
        draft = read_zip(path, data, notes)
    elif path.suffix.lower() in CONTROL_SUFFIXES:
        draft = read_control(files.fetch(path), files.beside, notes)
    else:
        source = files.fetch(path)
        head = source.text[:_HEAD]
        if program := next((name for name, sign in _SIGNS.items() if re.search(f"(?mi){sign}", head)), None):
            kind = f"a {program} file"
            draft = _read_program(program, source, files, parents, notes)
        else:
            draft = _read_plain(source, files, parents, notes)
    if files.map or files.own_map:
        return _mapped(draft, files)
    if draft.positions_cm is None and (not draft.chromosomes or draft.positions_mb is not None):
        has = "physical positions only" if draft.chromosomes else "no map"
        raise InputError(
            f"{path.name} is {kind}, with {has}. Give a genetic map with --map: a table with the columns marker, chr "
            "and cM will do."
        )
    return draft


def _mapped(draft: Draft, files: Files) -> Draft:
    """The format's own map is read only where the user's cannot stand for it: to name the markers, or to give cM."""
    from scanfit.qtl.reading.map_files import read_map, with_map

    given = read_map(files.fetch(files.map), set(draft.markers)) if files.map else None
    if files.own_map and (given is None or given.positions_cm is None or not draft.markers):
        draft = with_map(draft, read_map(files.fetch(files.own_map), set(draft.markers)))
    return draft if given is None else with_map(draft, given)


def _read_program(program: str, source: Source, files: Files, parents: Sequence[str], notes: Notes) -> Draft:
    from scanfit.qtl.reading.programs import cartographer, joinmap, mapmaker, rqtl_exports, variants

    if program == "VCF":
        return variants.read_vcf(source, notes, parents)
    if program == "HapMap":
        return variants.read_hapmap(source, notes, parents)
    if program == "qtab":
        return rqtl_exports.read_qtab(source, notes, files.beside)
    has_map = re.search(r"(?mi)^\s*-Chromosome\s", source.text)  # as a .mcd file does
    files.own_map = files.path if has_map else files.with_suffix(*_MAP_SUFFIXES[program])
    if program == "MapMaker":
        return mapmaker.read_raw(source, notes)
    if program == "JoinMap":
        files.traits = files.traits or files.with_suffix(".qua")
        return joinmap.read_loc(source, notes)
    if "rcross.out" in source.text[:_HEAD].lower():
        return cartographer.read_rcross(source, notes)
    return cartographer.read_input(source, notes)


def _read_plain(source: Source, files: Files, parents: Sequence[str], notes: Notes) -> Draft:
    if is_geno(source):
        return read_geno(source, notes)
    if source.name == "geno.dat" and (files.path.parent / "mnames.txt").is_file():
        from scanfit.qtl.reading.programs.rqtl_exports import read_gary

        return read_gary(source, notes, files.beside)
    refuse_foreign_text(source)
    table = Table(source)
    draft = read_marker_table(table, notes) if is_marker_table(table) else _read_bare(table, files, notes)
    if draft is None:
        return read_rqtl(table, notes, files.traits is not None)
    if parents and set(parents) <= set(draft.ids or ()):
        from scanfit.qtl.reading.programs.variants import recode_nucleotides

        return recode_nucleotides(draft, parents)
    return draft


def _read_bare(table: Table, files: Files, notes: Notes) -> Draft | None:
    """A table of calls alone, if a map comes with it. R/qtl's tidy format names that and the traits after it."""
    genetic_map, traits = files.map, files.traits
    if table.name.endswith("_gen.csv") and not table.header[0]:
        stem = table.name.removesuffix("_gen.csv")
        tidy_map, tidy_traits = (files.path.with_name(f"{stem}_{part}.csv") for part in ("map", "phe"))
        genetic_map = genetic_map or (tidy_map if tidy_map.is_file() else None)
        traits = traits or (tidy_traits if tidy_traits.is_file() else None)
    if genetic_map is None:
        return None
    from scanfit.qtl.reading.call_matrix import read_call_matrix
    from scanfit.qtl.reading.map_files import read_map

    names = {*table.header, *(cells[0] for _, cells in table)}
    draft = read_call_matrix(table, set(read_map(files.fetch(genetic_map), names).markers), notes)
    if draft is not None:
        files.map, files.traits = genetic_map, traits
    return draft
