"""Calls that name alleles, in VCF, HapMap or a plain table, and their recoding by parent."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from scanfit.io.source import Source
from scanfit.io.table import Table
from scanfit.qtl.cross import AA, AB, BB
from scanfit.qtl.reading.draft import Codebook, Draft, stack, without_remarks
from scanfit.qtl.reading.physical import megabases
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown

_VCF_COLUMNS = 9  # before the samples
_HAPMAP_COLUMNS = 11
_AMBIGUITY_CODES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC"}  # IUPAC's
_INCOMPLETE = r"[\d.]+([/|][\d.]+)*|[ACGTN0?+-]([/|:]?[ACGTN0?+-])?"  # ./1, AN and indels: taken as missing
_BY_PARENT = ("-", "A", "H", "B")  # in the order of their tokens
_NO_ALLELE = -1
_ROWS_AT_ONCE = 1024

Alleles = Callable[[str], Sequence[str]]


def _table_from(source: Source, heading: str) -> Table:
    """The table whose header begins so. What stands above it is blanked, so that lines keep their numbers."""
    if not (found := re.search(rf'^[ "]*#?({heading})', source.text, re.MULTILINE | re.IGNORECASE)):
        raise InputError(f"{source.name} has no line that names its columns.")
    above = "\n" * source.text.count("\n", 0, found.start())
    quote = '"' if '"' in found[0] else ""
    return Table(replace(source, text=above + quote + source.text[found.start(1) :]))


def read_vcf(source: Source, notes: Notes, parents: Sequence[str]) -> Draft:
    table = _table_from(source, r"CHROM\W+POS\b")
    last = without_remarks(table, notes)
    if last <= _VCF_COLUMNS:
        raise InputError(f"{source.name} is a VCF file with no samples.")
    codebook = Codebook(source.name)
    sites, rows = [], []
    n_filtered = 0
    for line, cells in table:
        chromosome, position, name, _, _, _, verdict, _, fields = cells[:_VCF_COLUMNS]
        if verdict.upper() not in ("PASS", ".", "") or fields.partition(":")[0] != "GT":
            n_filtered += 1
            continue
        calls = cells[_VCF_COLUMNS:last]
        rows.append(codebook.encode(calls if fields == "GT" else [call.partition(":")[0] for call in calls]))
        sites.append((line, name.partition(";")[0], chromosome, position))
    notes.info(f"Read {source.name} as a VCF file.")
    if n_filtered:
        notes.info(f"Left out {counted(n_filtered, 'site')} that failed a filter or have no GT.")
    draft = _draft(table, table.header[_VCF_COLUMNS:last], sites, codebook, rows, notes)
    return _by_parent(draft, parents, _numbered_alleles, "a VCF file")


def read_hapmap(source: Source, notes: Notes, parents: Sequence[str]) -> Draft:
    table = _table_from(source, r"rs#?\W+alleles\b")
    last = without_remarks(table, notes)
    if last <= _HAPMAP_COLUMNS:
        raise InputError(f"{source.name} is a HapMap file, but has no samples after its first 11 columns.")
    codebook = Codebook(source.name)
    sites, rows = [], []
    for line, cells in table:
        sites.append((line, cells[0], cells[2], cells[3]))
        rows.append(codebook.encode(cells[_HAPMAP_COLUMNS:last]))
    notes.info(f"Read {source.name} as a HapMap file.")
    draft = _draft(table, table.header[_HAPMAP_COLUMNS:last], sites, codebook, rows, notes)
    return _by_parent(draft, parents, _nucleotides, "a HapMap file")


def recode_nucleotides(draft: Draft, parents: Sequence[str]) -> Draft:
    """A plain table that has the parents among its individuals, recoded if its calls are nucleotides."""
    codes = set(draft.codebook) - draft.missing
    alleles = {allele for code in codes for allele in _nucleotides(code)}
    if len(alleles) < 2 or not all(_nucleotides(code) or set(code.upper()) <= set("N-/") for code in codes):
        return draft
    return _by_parent(draft, parents, _nucleotides, "a table of nucleotides")


def _draft(
    table: Table,
    ids: Sequence[str],
    sites: Sequence[tuple[int, str, str, str]],
    codebook: Codebook,
    rows: Sequence[bytes],
    notes: Notes,
) -> Draft:
    """Each site is its line, name, chromosome and position."""
    return Draft(
        name=table.name,
        markers=[name if name not in (".", "") else f"{chromosome}_{place}" for _, name, chromosome, place in sites],
        chromosomes=[chromosome for _, _, chromosome, _ in sites],
        positions_mb=megabases([place for *_, place in sites], "bp", table.decimal),
        codebook=codebook,
        tokens=stack(rows, len(ids)),
        notes=notes,
        ids=ids,
        marker_lines=[line for line, *_ in sites],
    )


def _numbered_alleles(call: str) -> Sequence[str]:
    """Of 0/1, 1|1, or a haploid's 1; none if any is missing."""
    return re.split("[/|]", call) if re.fullmatch(r"\d+([/|]\d+)*", call) else ()


def _nucleotides(call: str) -> Sequence[str]:
    """Of AG, A/G, R or A; none if any is missing."""
    letters = re.sub("[/:|]", "", call.upper())
    letters = _AMBIGUITY_CODES.get(letters, letters)
    return letters if re.fullmatch("[ACGT]+", letters) else ()


def _allele_table(draft: Draft, alleles_of: Alleles) -> tuple[dict[str, int], Array]:
    """The alleles' numbers, and each token's two alleles, with shape (2, tokens)."""
    numbers: dict[str, int] = {}
    table = np.full((2, len(draft.codebook)), _NO_ALLELE, np.int16)
    for code, token in draft.codebook.items():
        alleles = [numbers.setdefault(allele, len(numbers)) for allele in alleles_of(code) if code not in draft.na]
        is_blank = code in draft.missing or re.fullmatch(_INCOMPLETE, code.upper())
        if len(alleles) > 2 or not (alleles or is_blank):
            marker, individual = divmod(int(np.argmax(draft.tokens == token)), draft.tokens.shape[1])
            raise InputError(f"{draft.place(marker, individual)}: '{code}' is not the call of a diploid.")
        if alleles:
            table[:, token] = alleles[0], alleles[-1]
    return numbers, table


def _by_parent(draft: Draft, parents: Sequence[str], alleles_of: Alleles, kind: str) -> Draft:
    """The progeny, at the sites where the parents are homozygous for different alleles."""
    ids = list(draft.ids or ())
    numbers, table = _allele_table(draft, alleles_of)
    by_reference = alleles_of is _numbered_alleles and set(parents) == {"REF", "ALT"} and not set(parents) <= set(ids)
    if not parents:
        reference = "; or --parents REF,ALT if the first is the reference" if alleles_of is _numbered_alleles else ""
        raise InputError(
            f"{draft.name} is {kind}. Name the two samples that are the parents with --parents{reference}. Give a "
            f"genetic map with --map, and the traits with --pheno-file. The samples are {listing(ids)}."
        )
    if by_reference:
        own = [numbers.get("0" if name == "REF" else "1", len(numbers)) for name in parents]
        founders = np.broadcast_to(np.array(own), (2, len(draft.markers), 2))
    else:
        for name in (name for name in parents if name not in ids):
            raise InputError(f"--parents: {unknown('sample', name, ids)}")
        founders = table[:, draft.tokens[:, [ids.index(name) for name in parents]]]  # allele, site, parent
    called = (founders != _NO_ALLELE).all(axis=(0, 2))
    homozygous = called & (founders[0] == founders[1]).all(axis=1)
    telling = homozygous & (founders[0, :, 0] != founders[0, :, 1])
    _note_sites(draft, called, homozygous, telling)
    sites = _without_twins(draft, np.flatnonzero(telling))
    progeny = [i for i, name in enumerate(ids) if name not in parents]
    tokens = np.empty((len(sites), len(progeny)), np.uint8)
    n_foreign = 0
    for start in range(0, len(sites), _ROWS_AT_ONCE):
        rows = sites[start : start + _ROWS_AT_ONCE]
        alleles = table[:, draft.tokens[rows][:, progeny]]
        first, second = ((alleles == founders[0, rows, parent, None]).sum(axis=0) for parent in (0, 1))
        tokens[start : start + len(rows)] = np.where(first + second == 2, 1 + second, 0)
        n_foreign += int(np.count_nonzero((first + second < 2) & (alleles[0] != _NO_ALLELE)))
    if n_foreign:
        draft.notes.warn(f"Set {counted(n_foreign, 'call')} to missing that have an allele of neither parent.")
    codebook = Codebook(draft.name)
    codebook.encode(_BY_PARENT)
    return replace(
        draft.with_markers(sites),
        codebook=codebook,
        tokens=tokens,
        ids=[ids[i] for i in progeny],
        meanings={"A": AA, "H": AB, "B": BB},
    )


def _note_sites(draft: Draft, called: Array, homozygous: Array, telling: Array) -> None:
    reasons = {
        "a parent has no call": ~called,
        "a parent is heterozygous": called & ~homozygous,
        "the parents are alike": homozygous & ~telling,
    }
    described = "; ".join(f"at {mask.sum():,} {reason}" for reason, mask in reasons.items() if mask.any())
    if not telling.any():
        raise InputError(f"No site of {draft.name} tells two inbred parents apart: {described or 'it has none'}.")
    if described:
        draft.notes.info(f"Kept {telling.sum():,} of {counted(len(telling), 'site')}: {described}.")


def _without_twins(draft: Draft, sites: Array) -> Array:
    """Two records of one name, as when a site with three alleles is split, cannot be told apart on a map."""
    counts = Counter(draft.markers[site] for site in sites)
    if twins := [name for name, count in counts.items() if count > 1]:
        draft.notes.warn(f"Left out {counted(len(twins), 'site')} with several records: {listing(twins)}.")
    return sites[[counts[draft.markers[site]] == 1 for site in sites]]
