"""R/qtl2's format: a YAML or JSON control file that names tables, loose or in a zip."""

import posixpath
import zipfile
import zlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.io.source import Source, decode, open_zip
from scanfit.io.table import require_unique
from scanfit.qtl.cross import AA, BB, INBRED, NOT_AA
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import Codebook, Column, Draft, positions, stack
from scanfit.qtl.reading.physical import megabases, physical_unit
from scanfit.qtl.reading.qtl2_control import Control
from scanfit.qtl.reading.traits import counts_rows, keyed_table
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing

CONTROL_SUFFIXES = (".yaml", ".yml", ".json")
_MOST_CODES_AT_A_MARKER = 6  # five genotypes and a missing call; a column with more holds names


def read_zip(path: Path, data: bytes, notes: Notes) -> Draft:
    """Members are read in memory; nothing is unpacked to disk."""
    try:
        archive = open_zip(path.name, data)
        members = [name for name in archive.namelist() if not posixpath.basename(name).startswith(".")]
        controls = [name for name in members if name.lower().endswith(CONTROL_SUFFIXES)]
        controls = [name for name in controls if not name.lower().endswith(".json")] or controls  # as in qtl2
        if "xl/workbook.xml" in members:
            raise InputError(f"{path.name} is a workbook. Give it a name that ends in .xlsx.")
        if len(controls) != 1:
            raise InputError(f"{path.name} must hold one .yaml or .json control file; it has: {listing(controls)}.")

        def fetch(name: str) -> Source:
            member = posixpath.normpath(posixpath.join(posixpath.dirname(controls[0]), name))
            if member not in members:
                raise InputError(f"{controls[0]} names {name}, which is not in {path.name}.")
            return decode(name, archive.read(member))

        return read_control(decode(controls[0], archive.read(controls[0])), fetch, notes)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(f"Cannot unpack {path.name}: {error}.") from None


def read_control(source: Source, fetch: Callable[[str], Source], notes: Notes) -> Draft:
    control = Control(source, fetch)
    cross_type = cross_type_name(control.texts("crosstype")[0])
    notes.info(f"Read {control.name} as an R/qtl2 control file.")
    codebook = Codebook(listing(control.texts("geno")))
    parts = [_read_genotypes(control, name, codebook, notes) for name in control.texts("geno")]
    ids, markers, tokens = _merged(parts, codebook)
    rows = {marker: row for row, marker in enumerate(markers)}
    genetic_map = _read_map(control, "gmap", rows, notes)
    mapped = [marker for marker in genetic_map if marker in rows]
    if not mapped:
        raise InputError(
            f"{listing(control.texts('gmap'))} has no marker in common with {codebook.where}. The map has "
            f"{listing(genetic_map, 4)}; the genotypes have {listing(markers, 4)}. The map's columns must be marker, "
            "chromosome and position. A file that is the other way round needs 'gmap_transposed: true' or "
            "'geno_transposed: true'."
        )
    if unmapped := [marker for marker in markers if marker not in genetic_map]:
        notes.warn(f"Left out {counted(len(unmapped), 'marker')} with no map position: {listing(unmapped)}.")
    if untyped := [marker for marker in genetic_map if marker not in rows]:
        notes.info(f"The map has {counted(len(untyped), 'marker')} with no genotypes: {listing(untyped)}.")
    chromosomes = [genetic_map[marker][0] for marker in mapped]
    draft = Draft(
        name=codebook.where,
        markers=mapped,
        chromosomes=chromosomes,
        positions_cm=np.array([genetic_map[marker][1] for marker in mapped]),
        codebook=codebook,
        tokens=tokens[[rows[marker] for marker in mapped]],
        notes=notes,
        ids=ids,
        id_heading=parts[0].id_heading,
        cross_type=cross_type,
        meanings=_meanings(control, cross_type),
        unlisted_are_missing=True,
        na_strings=control.na_strings,
        x_chromosomes=_x_chromosomes(control, set(chromosomes), notes),
        positions_mb=_physical_positions(control, mapped, chromosomes, notes),
        parents=tuple(alleles) if len(alleles := control.texts("alleles")) == 2 else None,
    )
    for key in ("pheno", "covar"):
        for name in control.texts(key):
            draft.columns |= _joined(control, name, draft, draft.columns, control.transposed(key))
    if cross_type not in INBRED:
        draft.sex = _recoded(control, "sex", draft)
        draft.direction = _recoded(control, "cross_info", draft)
    return draft


def _joined(control: Control, name: str, draft: Draft, present: Collection[str], transposed: bool) -> dict[str, Column]:
    ids = draft.ids or []
    table = keyed_table(control.table(name), ids, draft.notes, id_name=draft.id_heading, transposed=transposed)
    require_unique([name for name in table.ids if name], "individual's ID", table.name)
    return table.joined(ids, present, draft.notes)


def _x_chromosomes(control: Control, chromosomes: Collection[str], notes: Notes) -> tuple[str, ...]:
    named = dict.fromkeys(control.texts("x_chr"))
    if absent := [name for name in named if name not in chromosomes]:
        notes.warn(f"{control.name} gives {listing(absent)} as x_chr, but the map has no such chromosome.")
    return tuple(name for name in named if name in chromosomes)


@dataclass(frozen=True, kw_only=True)
class _Genotypes:
    """One file's calls. `tokens` has the shape (markers, individuals)."""

    ids: list[str]
    id_heading: str | None
    markers: list[str]
    tokens: Array


def _read_genotypes(control: Control, name: str, codebook: Codebook, notes: Notes) -> _Genotypes:
    table = control.table(name)
    key = 0
    if not table.header[0] and len(table.header) > 2:
        first, second = ([cells[column] for _, cells in table] for column in (0, 1))
        if counts_rows(first) and len(set(second)) == len(second) > _MOST_CODES_AT_A_MARKER:
            notes.info(f"Skipped the row numbers in the first column of {name}.")
            key = 1
    rows = [(cells[key], codebook.encode(cells[key + 1 :])) for _, cells in table]
    labels = [label for label, _ in rows]
    header = table.header[key + 1 :]
    tokens = stack([calls for _, calls in rows], len(header))
    if control.transposed("geno"):
        part = _Genotypes(ids=header, id_heading=None, markers=labels, tokens=tokens)
    else:
        part = _Genotypes(ids=labels, id_heading=table.header[key], markers=header, tokens=tokens.T)
    require_unique(part.ids, "individual's ID", name)
    return part


def _merged(parts: Sequence[_Genotypes], codebook: Codebook) -> tuple[list[str], list[str], Array]:
    """The IDs, markers and tokens of all the files together."""
    places = {name: i for i, name in enumerate(dict.fromkeys(name for part in parts for name in part.ids))}
    markers = [marker for part in parts for marker in part.markers]
    require_unique(markers, "marker name", codebook.where)
    merged = np.full((len(markers), len(places)), codebook[""], np.uint8)
    start = 0
    for part in parts:
        merged[start : start + len(part.markers), [places[name] for name in part.ids]] = part.tokens
        start += len(part.markers)
    return list(places), markers, merged


def _physical_positions(
    control: Control, markers: Sequence[str], chromosomes: Sequence[str], notes: Notes
) -> Floats | None:
    """No analysis needs them, so a fault in their file does not stop one."""
    try:
        places = _read_map(control, "pmap", set(markers), notes)
    except InputError as error:
        notes.warn(f"Left out the physical map: {error}")
        return None
    cells = [
        str(places[marker][1]) if marker in places and places[marker][0] == chromosome else ""
        for marker, chromosome in zip(markers, chromosomes, strict=True)
    ]
    return megabases(cells, "", "")


def _read_map(control: Control, key: str, typed: Collection[str], notes: Notes) -> dict[str, tuple[str, float]]:
    """Each marker's chromosome and position in "gmap" or "pmap". Columns go by their order, not by their headings."""
    genetic_map: dict[str, tuple[str, float]] = {}
    missing = MISSING | control.na_strings
    for name in control.texts(key):
        table = control.table(name)
        rows: Sequence[Sequence[str]] = [table.header, *(cells for _, cells in table)]
        if control.transposed(key):
            rows = list(zip(*rows, strict=True))
        header, *rows = rows
        if len(header) < 3:
            raise InputError(f"{name} must have three columns: marker, chromosome and position.")
        first_typed, second_typed = (sum(cells[column] in typed for cells in rows) for column in (0, 1))
        numbered = not header[0] and counts_rows([cells[0] for cells in rows])
        if len(header) > 3 and (second_typed > first_typed or (numbered and second_typed == len(rows))):
            notes.info(f"Skipped the first column of {name}: the markers' names are in the second.")
            header, rows = header[1:], [cells[1:] for cells in rows]
        elif not first_typed and any(marker in typed for marker in header):
            raise InputError(
                f"{name} names the markers in its first row. Correct '{key}_transposed' in {control.name}."
            )
        if key == "gmap" and (name in control.texts("pmap") or physical_unit(header[2])):
            notes.warn(f"{name} seems to be a physical map, but as 'gmap' its positions are taken as cM.")
        rows = [cells for cells in rows if cells[1] not in missing and cells[2] not in missing]
        markers = [cells[0] for cells in rows]
        require_unique([*genetic_map, *markers], "marker name", name)
        places = positions([cells[2] for cells in rows], markers, name, table.decimal)
        genetic_map |= {cells[0]: (cells[1], place) for cells, place in zip(rows, places, strict=True)}
    return genetic_map


def _meanings(control: Control, cross_type: str) -> dict[str, int] | None:
    meanings = {}
    for code, value in control.mapping("genotypes").items():
        if value not in map(str, range(AA, NOT_AA + 1)):
            raise InputError(f"{control.name}: genotype '{code}' must stand for 1 to 5, not for '{value}'.")
        meanings[code] = int(value)
    if cross_type in INBRED and BB not in meanings.values():
        meanings = {code: BB if call == 2 else call for code, call in meanings.items()}
    return meanings or None


def _recoded(control: Control, key: str, draft: Draft) -> Sequence[str] | None:
    """The column that `sex` or `cross_info` points to, with the control file's codes applied."""
    codes = control.mapping(key)
    in_covariates = "covar" in codes and (key == "sex" or "file" not in codes)  # qtl2's choice, if both are given
    if in_covariates:
        column = draft.columns.get(codes["covar"])
    elif "file" in codes:
        column = next(iter(_joined(control, codes["file"], draft, (), False).values()), None)
    else:
        return None
    if column is None:
        place = f"'{codes['covar']}' in the covariates" if in_covariates else f"beside the IDs in {codes['file']}"
        raise InputError(f"{control.name}: '{key}' needs a column {place}, and there is none.")
    if key == "sex":  # only the first letter counts: "Female", "fem" and "F" are one
        codes = {code: sex[:1] if sex.lower().startswith(("f", "m")) else sex for code, sex in codes.items()}
    return [codes.get(cell, cell) for cell in column.cells]
