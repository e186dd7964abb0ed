"""`read_cross`: recognise a file's format and read it."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from scanfit.io.output import PathLike
from scanfit.io.store import is_hdf5, opening, read_record
from scanfit.qtl.cross import AA, BB, CROSS_TYPES, INBRED, Cross
from scanfit.qtl.options import names
from scanfit.qtl.reading.assemble import assemble
from scanfit.qtl.reading.chromosomes import stated_x
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import Draft
from scanfit.qtl.reading.foreign import refuse_foreign_name
from scanfit.qtl.reading.formats import Files, read_draft
from scanfit.qtl.reading.joining import join_traits, with_traits
from scanfit.qtl.reading.missing import MissingValues, as_numbers
from scanfit.qtl.reading.qtl2_control import checked_table
from scanfit.qtl.reading.traits import (
    without_missing,
)
from scanfit.runtime.errors import InputError, Notes, unknown

PREPARED = "qtl.cross"
REPLICATES = ("mean", "separate")


def read_cross(
    path: PathLike,
    *,
    pheno_file: PathLike | None = None,
    cross_type: str | None = None,
    genotypes: Sequence[str] = (),
    na: Sequence[str] = (),
    x_chr: str | int | Sequence[str | int] | None = None,
    genetic_map: PathLike | None = None,
    parents: Sequence[str] = (),
    where: str | Sequence[str] = (),
    ids: Sequence[str | int] | None = None,
    drop_ids: Sequence[str | int] = (),
    replicates: str | None = None,
    environment: str | Sequence[str] | None = None,
) -> Cross:
    """Read a cross. Its format, codes and type are recognised, and `notes` says what they were taken to be.

    Parameters
    ----------
    path
        R/qtl's csv, csvr, csvs or csvsr; an R/qtl2 control file or zip; a GeneNetwork .geno file; a table with the
        columns marker, chr and cM and then the individuals; a MapMaker, QTL Cartographer, JoinMap, VCF or HapMap
        file; or the HDF5 file that `prepare` writes. See docs/qtl-data.md.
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
    genetic_map
        A table of marker, chr and cM, or the map file of one of those programs. It replaces any map that the cross
        has. A column bp or Mb gives physical positions; a table with those alone adds them to the cross's map.
    parents
        The names of the parents whose genotypes are AA and BB. In VCF and HapMap they are two of the samples.
    where, ids, drop_ids
        The individuals to keep, as for `subset`. They are chosen before any mean is taken.
    replicates, environment
        Where the cross or `pheno_file` has several rows for a line: "mean" for its mean, adjusted for environment,
        or "separate" for a trait in each environment. See `line_means`.
    """
    path = Path(path)
    x_names = () if x_chr is None else names(x_chr) or ("none",)
    spellings = frozenset(names(na))
    parents = names(parents)
    _check_options(parents, replicates, environment)
    refuse_foreign_name(path)
    files = Files(path, None if genetic_map is None else Path(genetic_map), Path(pheno_file) if pheno_file else None)
    allows_replicates = bool(replicates or where)
    if is_hdf5(path):
        if files.map:
            raise InputError(f"{path} was prepared with its map. Prepare it again to change that.")
        cross = _read_prepared(path, cross_type, genotypes, x_names)
        missing = MissingValues(named=spellings, values=as_numbers(spellings))
        if spellings:
            cross = replace(cross, traits=without_missing(cross.traits, missing, cross.n_individuals))
        long_table = None
        if files.traits:
            table = checked_table(files.fetch(files.traits))
            cross, long_table = with_traits(cross, table, missing, allows_replicates)
        inputs = json.dumps(json.loads(cross.inputs) | files.hashes)
        cross = replace(cross, inputs=inputs, parents=parents or cross.parents)
    else:
        draft = read_draft(files, parents, Notes())
        draft.na = spellings
        draft.parents = parents or _stated_parents(draft, genotypes)
        long_table = join_traits(draft, files.fetch(files.traits) if files.traits else None, allows_replicates)
        cross = assemble(draft, cross_type=cross_type, genotypes=genotypes, x_chr=x_names, inputs=files.hashes)
        missing = draft.missing_values()
    if not (allows_replicates or parents or names(drop_ids) or ids is not None):
        return cross
    from scanfit.qtl.reading.long_table import with_long_table
    from scanfit.qtl.reading.replicates import line_means
    from scanfit.qtl.reading.subsets import parse_conditions, subset

    cross = subset(cross, ids=ids, drop_ids=[*names(drop_ids), *(name for name in parents if name in cross.ids)])
    if long_table:
        conditions = parse_conditions(where)
        return with_long_table(
            cross, long_table, missing, conditions=conditions, replicates=replicates, environment=environment
        )
    cross = subset(cross, where=where)
    return line_means(cross, environment=environment, separate=replicates == "separate") if replicates else cross


def _check_options(parents: Sequence[str], replicates: str | None, environment: str | Sequence[str] | None) -> None:
    if len(parents) not in (0, 2):
        raise InputError("Name two different parents, such as --parents Col,Ler.")
    if replicates not in (None, *REPLICATES):
        raise unknown("way to take replicates,", replicates, REPLICATES)
    if environment is not None and replicates is None:
        raise InputError("--environment needs --replicates mean or --replicates separate.")


def _stated_parents(draft: Draft, genotypes: Sequence[str]) -> tuple[str, ...] | None:
    """Those that the file names. The user's codes may put the second one first."""
    if not (genotypes and draft.parents):
        return draft.parents
    return {AA: draft.parents, BB: draft.parents[::-1]}.get((draft.meanings or {}).get(genotypes[0], 0))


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
