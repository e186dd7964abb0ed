"""`read_cross`: recognise a file's format and read it."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scanfit.io.output import PathLike
from scanfit.io.source import Source, read_bytes, read_source
from scanfit.io.store import is_hdf5, opening, read_record
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import CROSS_TYPES, INBRED, Cross
from scanfit.qtl.options import names
from scanfit.qtl.reading.assemble import assemble
from scanfit.qtl.reading.chromosomes import stated_x
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import Draft
from scanfit.qtl.reading.foreign import refuse_foreign_name, refuse_foreign_text
from scanfit.qtl.reading.genenetwork import is_geno, read_geno
from scanfit.qtl.reading.marker_table import is_marker_table, read_marker_table
from scanfit.qtl.reading.missing import MissingValues, as_numbers
from scanfit.qtl.reading.qtl2 import CONTROL_SUFFIXES, read_control, read_zip
from scanfit.qtl.reading.qtl2_control import checked_table
from scanfit.qtl.reading.rqtl import read_rqtl
from scanfit.qtl.reading.traits import id_column, join_table, merged_traits, typed_traits, without_missing
from scanfit.runtime.errors import InputError, Notes

PREPARED = "qtl.cross"


def read_cross(
    path: PathLike,
    *,
    pheno_file: PathLike | None = None,
    cross_type: str | None = None,
    genotypes: Sequence[str] = (),
    na: Sequence[str] = (),
    x_chr: str | int | Sequence[str | int] | None = None,
) -> Cross:
    """Read a cross. Its format, codes and type are recognised, and `notes` says what they were taken to be.

    Parameters
    ----------
    path
        R/qtl's csv, csvr, csvs or csvsr; an R/qtl2 control file or zip; a GeneNetwork .geno file; a table
        with the columns marker, chr and cM and then the individuals; or the HDF5 file that `prepare` writes.
    pheno_file
        A table of more traits, in either orientation, joined on the individuals' IDs.
    cross_type
        "bc", "f2", "riself", "risib" or "dh".
    genotypes
        The codes for AA, AB, BB, not BB and not AA, or the first two or three of them. For inbred
        lines, two codes are AA and BB.
    na
        More spellings of a missing value or call. "weight=0" is one for that column alone.
    x_chr
        The X chromosome, or several, or "none". By default, those that a qtl2 control file gives; in
        other formats the one called X, unless its calls or the other names show an autosome.
    """
    path = Path(path)
    notes = Notes()
    inputs: dict[str, str] = {}
    x_names = () if x_chr is None else names(x_chr) or ("none",)
    spellings = frozenset(names(na))

    def fetch(file: Path) -> Source:
        source = read_source(file)
        inputs[file.name] = source.sha256
        return source

    refuse_foreign_name(path)
    traits = None if pheno_file is None else checked_table(fetch(Path(pheno_file)))
    if is_hdf5(path):
        cross = _read_prepared(path, cross_type, genotypes, x_names)
        cross = replace(cross, inputs=json.dumps(json.loads(cross.inputs) | inputs))
        missing = MissingValues(named=spellings, values=as_numbers(spellings))
        if spellings:
            cross = replace(cross, traits=without_missing(cross.traits, missing, cross.n_individuals))
        return cross if traits is None else _with_traits(cross, traits, missing)
    if path.suffix.lower() == ".zip":
        data = read_bytes(path)
        inputs[path.name] = hashlib.sha256(data).hexdigest()
        draft = read_zip(path, data, notes)
    elif path.suffix.lower() in CONTROL_SUFFIXES:
        draft = read_control(fetch(path), lambda name: fetch(path.parent / name), notes)
    else:
        draft = _read_text(fetch(path), notes, has_trait_file=traits is not None)
    draft.na = spellings
    if not draft.ids and (heading := id_column(draft.columns, traits)) is not None:
        draft.id_heading = heading
        draft.ids = draft.columns.pop(heading).cells
    if traits is not None:
        if draft.ids is None:
            raise InputError(f"{path.name} has no column of IDs on which to join {traits.name}. Add one named 'id'.")
        require_unique(draft.ids, "individual's ID", path.name)
        draft.columns |= join_table(traits, draft.ids, draft.columns, notes, id_name=draft.id_heading)
    return assemble(draft, cross_type=cross_type, genotypes=genotypes, x_chr=x_names, inputs=inputs)


def _read_text(source: Source, notes: Notes, has_trait_file: bool) -> Draft:
    if is_geno(source):
        return read_geno(source, notes)
    refuse_foreign_text(source)
    table = Table(source)
    return read_marker_table(table, notes) if is_marker_table(table) else read_rqtl(table, notes, has_trait_file)


def as_cross(cross: Cross | PathLike) -> Cross:
    return cross if isinstance(cross, Cross) else read_cross(cross)


def _read_prepared(path: Path, cross_type: str | None, genotypes: Sequence[str], x_chr: Sequence[str]) -> Cross:
    with opening(path) as file:
        if file.attrs["kind"] != PREPARED:
            raise InputError(f"{path} holds a result, not a cross. Print it with `scanfit show`.")
        cross = read_record(file["cross"], Cross)
    wanted = cross_type_name(cross_type) if cross_type else cross.cross_type
    if wanted != cross.cross_type and not (wanted in INBRED and cross.cross_type in INBRED):
        raise InputError(f"{path} was prepared as a {CROSS_TYPES[cross.cross_type]}. Prepare it again to change that.")
    if genotypes and genotypes[0] != cross.genotype_names[0]:
        raise InputError(
            f"{path} was prepared with the codes {', '.join(cross.genotype_names)}. Prepare it again to change them."
        )
    if x_chr and set(stated_x(x_chr, cross.chromosomes)) != set(cross.x_chromosomes):
        prepared = ",".join(cross.x_chromosomes) or "none"
        raise InputError(f"{path} was prepared with --x-chr {prepared}. Prepare it again to change that.")
    if wanted != cross.cross_type:
        return replace(cross, cross_type=wanted, notes=(*cross.notes, f"Now taken as a {CROSS_TYPES[wanted]}."))
    return cross


def _with_traits(cross: Cross, table: Table, missing: MissingValues) -> Cross:
    notes = Notes(cross.notes)
    columns = join_table(table, cross.ids, cross.traits.names + cross.traits.text_names, notes)
    traits = merged_traits(cross.traits, typed_traits(columns, missing, cross.n_individuals))
    return replace(cross, traits=traits, notes=tuple(notes))
