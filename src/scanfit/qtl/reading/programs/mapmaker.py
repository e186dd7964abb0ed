"""MapMaker's raw file, and the chromosomes of its .prep file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from scanfit.io.source import Source
from scanfit.io.table import require_unique
from scanfit.qtl.reading.codes import LETTERS
from scanfit.qtl.reading.draft import Codebook, Draft, MarkerMap, stack
from scanfit.qtl.reading.programs.words import numbered_words, require_count, trait_column
from scanfit.runtime.errors import InputError, Notes, listing

_COMMENT = r"^[ \t]*#.*"
_CROSS_TYPES = {"f2 intercross": "f2", "f2 backcross": "bc", "f3 self": "f3", "ri self": "riself", "ri sib": "risib"}


@dataclass(frozen=True)
class _Entry:
    """A marker or a trait. It begins with a star, and may run over several lines."""

    line: int
    name: str
    words: list[str]


def read_raw(source: Source, notes: Notes) -> Draft:
    lines = numbered_words(source, _COMMENT)
    kind = next((words[2:4] for _, words in lines if [word.lower() for word in words[:2]] == ["data", "type"]), [])
    head, *entries = _entries(lines)
    if len(head.words) < 3 or not all(re.fullmatch(r"\d{1,12}", word) for word in head.words[:3]):
        raise InputError(f"{source.name}: after 'data type' must come the numbers of individuals, markers and traits.")
    n_individuals, n_markers, n_traits = map(int, head.words[:3])
    require_count(source.name, "markers and traits", len(entries), n_markers + n_traits)
    symbols = dict(re.findall(r"(\S)\s*=\s*(\S)", " ".join(head.words[3:])))
    fold = str if "case" in map(str.lower, head.words) else str.upper
    standard = str.maketrans({fold(own): usual.upper() for own, usual in symbols.items()})
    codebook = Codebook(source.name)
    rows = []
    for entry in entries[:n_markers]:
        calls = fold("".join(entry.words)).translate(standard)
        require_count(f"{source.name}, line {entry.line}", f"calls at {entry.name}", len(calls), n_individuals)
        rows.append(codebook.encode(calls))
    traits = [entry for entry in entries[n_markers:] if not _is_formula(entry)]
    if formulas := [entry.name.partition("=")[0] for entry in entries[n_markers:] if _is_formula(entry)]:
        notes.warn(f"Left out traits that {source.name} gives as formulas: {listing(formulas)}.")
    require_unique([entry.name for entry in traits], "trait name", source.name)
    for entry in traits:
        require_count(f"{source.name}, line {entry.line}", f"values of {entry.name}", len(entry.words), n_individuals)
    notes.info(f"Read {source.name} as a MapMaker raw file.")
    described = " ".join(kind).lower()
    return Draft(
        name=source.name,
        markers=[entry.name for entry in entries[:n_markers]],
        codebook=codebook,
        tokens=stack(rows, n_individuals),
        notes=notes,
        columns={entry.name: trait_column(source, entry.words, "-", [entry.line] * n_individuals) for entry in traits},
        marker_lines=[entry.line for entry in entries[:n_markers]],
        cross_type=_CROSS_TYPES.get(described, described),
        meanings=dict(LETTERS),
        joins_by_order=True,
    )


def _entries(lines: Iterator[tuple[int, list[str]]]) -> list[_Entry]:
    """The first holds the words before any star."""
    entries = [_Entry(0, "", [])]
    for number, words in lines:
        if words[0].startswith("*"):
            entries.append(_Entry(number, words[0][1:], words[1:]))
        else:
            entries[-1].words.extend(words)
    return entries


def _is_formula(entry: _Entry) -> bool:
    return "=" in entry.name or "".join(entry.words[:1]).startswith("=")


def read_prep(source: Source) -> MarkerMap:
    """Each framework is the sequence that was last given. The file has no distances."""
    markers: list[str] = []
    chromosomes: list[str] = []
    sequence: list[str] = []
    for _, (command, *words) in numbered_words(source, _COMMENT):
        if "sequence".startswith(command.lower()):
            sequence = [word.lstrip("*") for word in words]
        elif command.lower().startswith("frame") and words:
            markers += sequence
            chromosomes += [words[0]] * len(sequence)
    return MarkerMap(name=source.name, markers=markers, chromosomes=chromosomes)
