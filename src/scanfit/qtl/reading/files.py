"""`read_cross`: recognise a file's format and read it."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scanfit.io.numbers import MISSING
from scanfit.io.output import PathLike
from scanfit.io.source import Source, read_bytes, read_source
from scanfit.io.store import is_hdf5, opening, read_record
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import CROSS_TYPES, INBRED, Cross
from scanfit.qtl.options import names
from scanfit.qtl.reading.assemble import assemble
from scanfit.qtl.reading.codes import cross_type_name
from scanfit.qtl.reading.genenetwork import is_geno, read_geno
from scanfit.qtl.reading.qtl2 import CONTROL_SUFFIXES, read_control, read_zip
from scanfit.qtl.reading.rqtl import read_rqtl
from scanfit.qtl.reading.traits import id_column, join_table, merged_traits, typed_traits
from scanfit.runtime.errors import InputError, Notes

PREPARED = "qtl.cross"


def read_cross(
    path: PathLike,
    *,
    pheno_file: PathLike | None = None,
    cross_type: str | None = None,
    genotypes: Sequence[str] = (),
    na: Sequence[str] = (),
) -> Cross:
    """Read a cross. Its format, codes and type are recognised, and `notes` says what they were taken to be.

    Parameters
    ----------
    path
        R/qtl's csv, csvr, csvs or csvsr; an R/qtl2 control file or zip; a GeneNetwork .geno file; or
        the HDF5 file that `prepare` writes.
    pheno_file
        A table of more traits, in either orientation, joined on the individuals' IDs.
    cross_type
        "bc", "f2", "riself", "risib" or "dh".
    genotypes
        The codes for AA, AB, BB, not BB and not AA, or the first two or three of them. For inbred
        lines, two codes are AA and BB.
    na
        More spellings of a missing value or call.
    """
    path, notes, inputs = Path(path), Notes(), {}

    def fetch(file: Path) -> Source:
        source = read_source(file)
        inputs[file.name] = source.sha256
        return source

    traits = None if pheno_file is None else Table(fetch(Path(pheno_file)))
    if is_hdf5(path):
        cross = _read_prepared(path, cross_type, genotypes)
        cross = replace(cross, inputs=json.dumps(json.loads(cross.inputs) | inputs))
        return cross if traits is None else _with_traits(cross, traits, MISSING | set(names(na)))
    if path.suffix.lower() == ".zip":
        data = read_bytes(path)
        inputs[path.name] = hashlib.sha256(data).hexdigest()
        draft = read_zip(path, data, notes)
    elif path.suffix.lower() in CONTROL_SUFFIXES:
        draft = read_control(fetch(path), lambda name: fetch(path.parent / name), notes)
    else:
        source = fetch(path)
        draft = read_geno(source, notes) if is_geno(source) else read_rqtl(Table(source), notes, traits is not None)
        del source  # the text can be the largest thing in memory
    draft.missing |= set(names(na))
    id_name = None if draft.ids else id_column(draft.columns, traits)
    if id_name is not None:
        draft.ids = draft.columns.pop(id_name).cells
    if traits is not None:
        if draft.ids is None:
            raise InputError(f"{path.name} has no column of IDs on which to join {traits.name}. Add one named 'id'.")
        require_unique(draft.ids, "individual's ID", path.name)
        draft.columns |= join_table(traits, draft.ids, draft.columns, notes, id_name=id_name or "id")
    return assemble(draft, cross_type, genotypes, inputs)


def as_cross(cross: Cross | PathLike) -> Cross:
    return cross if isinstance(cross, Cross) else read_cross(cross)


def _read_prepared(path: Path, cross_type: str | None, genotypes: Sequence[str]) -> Cross:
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
    if wanted != cross.cross_type:
        return replace(cross, cross_type=wanted, notes=(*cross.notes, f"Now taken as a {CROSS_TYPES[wanted]}."))
    return cross


def _with_traits(cross: Cross, table: Table, missing: frozenset[str]) -> Cross:
    notes = Notes(cross.notes)
    columns = join_table(table, cross.ids, cross.traits.names + cross.traits.text_names, notes)
    traits = merged_traits(cross.traits, typed_traits(columns, missing, cross.n_individuals))
    return replace(cross, traits=traits, notes=tuple(notes))
