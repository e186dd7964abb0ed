"""R/qtl2's format: a YAML or JSON control file that names tables, loose or in a zip."""

import json
import posixpath
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.io.source import Source, decode, open_zip
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import AA, BB, INBRED, NOT_AA
from scanfit.qtl.reading.codes import cross_type_name
from scanfit.qtl.reading.draft import Codebook, Draft, positions, stack
from scanfit.qtl.reading.traits import join_table
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, Notes, counted, listing

CONTROL_SUFFIXES = (".yaml", ".yml", ".json")


def read_zip(path: Path, data: bytes, notes: Notes) -> Draft:
    """Members are read in memory; nothing is unpacked to disk."""
    try:
        archive = open_zip(path.name, data)
        members = [name for name in archive.namelist() if not posixpath.basename(name).startswith(".")]
        controls = [name for name in members if name.lower().endswith(CONTROL_SUFFIXES)]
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


class _Control:
    """A control file's settings, all as text, and the tables that they name."""

    def __init__(self, source: Source, fetch: Callable[[str], Source]) -> None:
        import yaml

        self.name, self.fetch = source.name, fetch
        try:
            if source.name.lower().endswith(".json"):
                settings = json.loads(source.text, parse_int=str, parse_float=str)
            else:  # this loader leaves keys such as N, Y and 0 as text
                if any(isinstance(token, yaml.AliasToken) for token in yaml.scan(source.text)):
                    raise ValueError("it has an alias (*name). Write the value out.")
                settings = yaml.load(source.text, yaml.BaseLoader)
        except (ValueError, RecursionError, yaml.YAMLError) as error:
            raise InputError(f"Cannot read {source.name}: {' '.join(str(error).split())}") from None
        self.settings: dict[str, Any] = settings if isinstance(settings, dict) else {}
        for key in ("crosstype", "geno", "gmap"):
            if not self.texts(key):
                raise InputError(f"The control file {self.name} does not give '{key}'.")

    def texts(self, key: str) -> list[str]:
        value = self.settings.get(key) or []
        return [str(item) for item in (value if isinstance(value, list) else [value])]

    def mapping(self, key: str) -> dict[str, str]:
        value = self.settings.get(key) or {}
        value = {"file": value} if isinstance(value, str) and key != "genotypes" else value
        if not isinstance(value, dict):
            raise InputError(f"{self.name}: '{key}' must be a list of `name: value` pairs.")
        return {name: str(item) for name, item in value.items()}

    def transposed(self, key: str) -> bool:
        return str(self.settings.get(f"{key}_transposed")).lower() in ("true", "yes")

    def table(self, name: str) -> Table:
        delimiter = "".join(self.texts("sep")).replace("\\t", "\t")[:1] or None
        return Table(self.fetch(name), delimiter=delimiter, comments="".join(self.texts("comment.char")) or "#")


def read_control(source: Source, fetch: Callable[[str], Source], notes: Notes) -> Draft:
    control = _Control(source, fetch)
    cross_type = cross_type_name(control.texts("crosstype")[0])
    notes.info(f"Read {control.name} as an R/qtl2 control file.")
    codebook = Codebook(listing(control.texts("geno")))
    ids, markers, tokens = _read_genotypes(control, codebook)
    genetic_map = _read_map(control)
    rows = {marker: row for row, marker in enumerate(markers)}
    mapped = [marker for marker in genetic_map if marker in rows]
    if unmapped := [marker for marker in markers if marker not in genetic_map]:
        notes.warn(f"Left out {counted(len(unmapped), 'marker')} with no map position: {listing(unmapped)}.")
    if untyped := [marker for marker in genetic_map if marker not in rows]:
        notes.info(f"The map has {counted(len(untyped), 'marker')} with no genotypes: {listing(untyped)}.")
    draft = Draft(
        name=codebook.where,
        markers=mapped,
        chromosomes=[genetic_map[marker][0] for marker in mapped],
        positions_cm=np.array([genetic_map[marker][1] for marker in mapped]),
        codebook=codebook,
        tokens=tokens[[rows[marker] for marker in mapped]],
        notes=notes,
        ids=ids,
        cross_type=cross_type,
        meanings=_meanings(control, cross_type),
        unlisted_are_missing=True,
        missing=MISSING | set(control.texts("na.strings")),
        x_chromosome=next(iter(control.texts("x_chr")), None),
    )
    for key in ("pheno", "covar"):
        for name in control.texts(key):
            draft.columns |= join_table(control.table(name), ids, draft.columns, notes, control.transposed(key))
    if cross_type not in INBRED:
        draft.sex = _recoded(control, "sex", draft)
        draft.direction = _recoded(control, "cross_info", draft)
    return draft


def _read_genotypes(control: _Control, codebook: Codebook) -> tuple[list[str], list[str], Array]:
    parts = []
    for name in control.texts("geno"):
        table = control.table(name)
        rows = [(cells[0], codebook.encode(cells[1:])) for _, cells in table]
        labels, header = [label for label, _ in rows], table.header[1:]
        tokens = stack([calls for _, calls in rows], len(header))
        parts.append((header, labels, tokens) if control.transposed("geno") else (labels, header, tokens.T))
        require_unique(parts[-1][0], "individual's ID", name)
    places = {name: i for i, name in enumerate(dict.fromkeys(name for part in parts for name in part[0]))}
    markers = [marker for part in parts for marker in part[1]]
    require_unique(markers, "marker name", codebook.where)
    merged = np.full((len(markers), len(places)), codebook[""], np.uint8)
    start = 0
    for ids, _, tokens in parts:
        merged[start : start + len(tokens), [places[name] for name in ids]] = tokens
        start += len(tokens)
    return list(places), markers, merged


def _read_map(control: _Control) -> dict[str, tuple[str, float]]:
    genetic_map: dict[str, tuple[str, float]] = {}
    for name in control.texts("gmap"):
        table = control.table(name)
        if len(table.header) < 3:
            raise InputError(f"{name} must have three columns: marker, chromosome and position.")
        rows = [cells for _, cells in table if cells[1] not in MISSING and cells[2] not in MISSING]
        markers = [cells[0] for cells in rows]
        require_unique([*genetic_map, *markers], "marker name", name)
        places = positions([cells[2] for cells in rows], markers, name, table.decimal)
        genetic_map |= {cells[0]: (cells[1], place) for cells, place in zip(rows, places, strict=True)}
    return genetic_map


def _meanings(control: _Control, cross_type: str) -> dict[str, int] | None:
    meanings = {}
    for code, value in control.mapping("genotypes").items():
        if value not in map(str, range(AA, NOT_AA + 1)):
            raise InputError(f"{control.name}: genotype '{code}' must stand for 1 to 5, not for '{value}'.")
        meanings[code] = int(value)
    if cross_type in INBRED and BB not in meanings.values():
        meanings = {code: BB if call == 2 else call for code, call in meanings.items()}
    return meanings or None


def _recoded(control: _Control, key: str, draft: Draft) -> Sequence[str] | None:
    """The column that `sex` or `cross_info` points to, with the control file's codes applied."""
    codes = control.mapping(key)
    if "file" in codes:
        columns = join_table(control.table(codes["file"]), draft.ids or [], {}, draft.notes, False)
        column = next(iter(columns.values()), None)
    elif "covar" in codes:
        column = draft.columns.get(codes["covar"])
    else:
        return None
    if column is None:
        raise InputError(f"{control.name}: the column that '{key}' names is not in the covariates.")
    return [codes.get(cell, cell) for cell in column.cells]
