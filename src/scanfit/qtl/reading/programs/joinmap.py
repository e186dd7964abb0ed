"""The locus, map and trait files of JoinMap and MapQTL."""

import re
from collections.abc import Iterator

from scanfit.io.dialect import BOTH
from scanfit.io.source import Source
from scanfit.io.table import require_unique
from scanfit.qtl.reading.codes import LETTERS
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import Codebook, Column, Draft, MarkerMap, positions, stack
from scanfit.qtl.reading.programs.words import numbered_words, require_count, stated_count, trait_column
from scanfit.runtime.errors import InputError, Notes

_COMMENT = r";.*"
_SETTING = r"^[ \t]*(name|popt|nloc|nind|ntrt|miss)[ \t]*=[ \t]*([^\s;]*).*"
_CROSS_TYPES = {"bc1": "bc", "f2": "f2", r"ri\d+": "riself", "dh1?|hap1?": "dh", "cp": "4way"}
_OTHER_PHASE = str.maketrans("AB", "BA")


def _setting(source: Source, key: str) -> str:
    found = re.findall(_SETTING, source.text, re.MULTILINE | re.IGNORECASE)
    return next((value for name, value in found if name.lower() == key), "")


def _body(source: Source) -> Iterator[tuple[int, str]]:
    """Each word that is not a setting, with its line."""
    lines = numbered_words(source, f"(?i:{_SETTING})|{_COMMENT}")
    return ((number, word) for number, words in lines for word in words)


def read_loc(source: Source, notes: Notes) -> Draft:
    stated = _setting(source, "popt")
    kind = next((own for pattern, own in _CROSS_TYPES.items() if re.fullmatch(pattern, stated.lower())), stated)
    if kind == "4way":
        cross_type_name(kind)  # refuses it, before its codes are found strange
    n_individuals = stated_count(source, "nind", r"nind\s*=")
    codebook = Codebook(source.name)
    markers, lines, rows = [], [], []
    ids = None
    words = _body(source)
    for line, name in words:
        if name.lower() == "individual":  # "individual names:" ends the loci
            ids = [word for _, word in words][1:]
            require_count(source.name, "individuals' names", len(ids), n_individuals)
            break
        markers.append(name)
        lines.append(line)
        rows.append(codebook.encode(_calls(words, n_individuals, f"{source.name}, line {line}", name)))
    require_count(source.name, "loci", len(markers), stated_count(source, "nloc", r"nloc\s*="))
    notes.info(f"Read {source.name} as a JoinMap locus file.")
    return Draft(
        name=source.name,
        markers=markers,
        codebook=codebook,
        tokens=stack(rows, n_individuals),
        notes=notes,
        ids=ids,
        marker_lines=lines,
        cross_type=kind,
        meanings=dict(LETTERS),
        no_call=frozenset("U"),
        joins_by_order=True,
    )


def _calls(words: Iterator[tuple[int, str]], count: int, where: str, marker: str) -> str:
    """A locus's calls, which may be spaced in any way. A phase, a classification or a segregation may come first."""
    calls = ""
    swapped = False
    for _, word in words:
        if not calls and word[0] in "{(<":
            swapped |= "{1}" in word
            continue
        calls += word.upper()
        if len(calls) >= count:
            break
    require_count(where, f"calls at {marker}", len(calls), count)
    return calls.translate(_OTHER_PHASE) if swapped else calls


def read_qua(source: Source) -> dict[str, Column]:
    """The traits, in the order of the locus file's individuals."""
    n_traits = stated_count(source, "ntrt", r"ntrt\s*=")
    n_individuals = stated_count(source, "nind", r"nind\s*=")
    words = list(_body(source))
    require_count(source.name, "names and values", len(words), n_traits * (n_individuals + 1))
    require_unique([name for _, name in words[:n_traits]], "trait name", source.name)
    missing = _setting(source, "miss")
    columns = {}
    for index, (_, name) in enumerate(words[:n_traits]):
        own = words[n_traits + index :: n_traits]
        columns[name] = trait_column(source, [cell for _, cell in own], missing, [line for line, _ in own])
    return columns


def read_groups(source: Source) -> MarkerMap:
    markers, chromosomes, cells = [], [], []
    group = None
    for line, words in numbered_words(source, _COMMENT):
        if words[0].lower() in ("group", "chrom"):
            group = " ".join(words[1:])
        elif group is not None:
            if len(words) < 2:
                raise InputError(f"{source.name}, line {line}: marker {words[0]} has no position.")
            markers.append(words[0])
            chromosomes.append(group)
            cells.append(words[1])
    positions_cm = positions(cells, markers, source.name, BOTH)
    return MarkerMap(name=source.name, markers=markers, chromosomes=chromosomes, positions_cm=positions_cm)
