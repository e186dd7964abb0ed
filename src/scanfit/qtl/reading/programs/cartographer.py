"""QTL Cartographer's files: those that it writes (.cro and .map) and those that it is given (.inp and .mcd).

Its codes count the alleles of its first parent. As R/qtl does, we take 0 as AA, so effects have its sign.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanfit.io.dialect import BOTH
from scanfit.io.source import Source
from scanfit.io.table import require_unique
from scanfit.qtl.cross import AA, AB, BB, NOT_AA, NOT_BB
from scanfit.qtl.reading.draft import Codebook, Column, Draft, MarkerMap, positions, stack
from scanfit.qtl.reading.programs.words import numbered_words, require_count, stated_count, trait_column
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes

_COMMENT = r"/\*(?s:.*?)\*/|(?<!\S)//.*|^[ \t]*#.*"
_CROSS_TYPES = {"b1": "bc", "b2": "bc", "sf2": "f2", "rf2": "f2", "ri0": "dh", "ri1": "riself", "ri2": "risib"}
_MEANINGS = {"0": AA, "1": AB, "2": BB, "10": NOT_BB, "12": NOT_AA}
_TRANSLATED = ("2", "1", "0", "12", "10", "-1")  # what the six rows of a translation table stand for
_NO_CALL = frozenset({"-1"})


def _setting(source: Source, key: str, default: str = "") -> str:
    found = re.search(rf"^[ \t]*-{key}[ \t]+(\S+)", source.text, re.MULTILINE | re.IGNORECASE)
    return found[1] if found else default


def _cross_type(source: Source) -> str | None:
    stated = _setting(source, "cross")
    return _CROSS_TYPES.get(stated.lower(), stated) or None


def _in_cm(source: Source, values: Floats, unit: str) -> Floats:
    if unit.lower().startswith("r"):
        raise InputError(f"{source.name} gives recombination fractions. Give a map in cM with --map.")
    return 100 * values if unit.lower().startswith("m") else values


def _after(lines: Sequence[tuple[int, list[str]]], opening: str) -> list[list[list[str]]]:
    """For each line that matches `opening`, the lines up to the next that begins with a dash and a letter."""
    blocks: list[list[list[str]]] = []
    inside = False
    for _, words in lines:
        if re.match("-[A-Za-z]", words[0]):
            if inside := bool(re.fullmatch(opening, " ".join(words), re.IGNORECASE)):
                blocks.append([])
        elif inside:
            blocks[-1].append(words)
    return blocks


def read_rmap(source: Source) -> MarkerMap:
    """Row i of its table holds the distance after marker i, for each chromosome that has so many markers."""
    lines = list(numbered_words(source, _COMMENT))
    counts = next((words[2:] for _, words in lines if words[0] == "-Number"), [])
    if not counts or not all(re.fullmatch(r"\d{1,7}", count) for count in counts):
        raise InputError(f"{source.name} has no row '-Number' that counts each chromosome's markers.")
    sizes = list(map(int, counts))
    gaps: list[list[str]] = [[] for _ in sizes]
    rows = [(line, " ".join(words).partition("|")[2].split()) for line, words in lines if words[0] == "-l"]
    for row, (line, cells) in enumerate(rows[: max(sizes)]):
        present = [own for own, size in zip(gaps, sizes, strict=True) if size >= row or len(cells) == len(sizes)]
        require_count(f"{source.name}, line {line}", "distances", len(cells), len(present))
        for own, cell in zip(present, cells, strict=True):
            own.append(cell)
    require_count(source.name, "rows of distances", len(rows[: max(sizes)]), max(sizes))
    markers = [words[-1] for block in _after(lines, "-b MarkerNames") for words in block]
    markers = markers or [f"c{number}m{i + 1}" for number, size in enumerate(sizes, 1) for i in range(size)]
    require_count(source.name, "markers' names", len(markers), sum(sizes))
    named = [words[-1] for block in _after(lines, "-b ChromosomeNames") for words in block]
    named = named or [str(number + 1) for number in range(len(sizes))]
    require_count(source.name, "chromosomes' names", len(named), len(sizes))
    cells = [cell for own, size in zip(gaps, sizes, strict=True) for cell in own[:size]]
    distances = _in_cm(source, positions(cells, markers, source.name, BOTH), _setting(source, "u", "c"))
    return MarkerMap(
        name=source.name,
        markers=markers,
        chromosomes=[name for name, size in zip(named, sizes, strict=True) for _ in range(size)],
        positions_cm=np.concatenate([_added_up(own) for own in np.split(distances, np.cumsum(sizes)[:-1])]),
    )


def _added_up(distances: Floats) -> Floats:
    return np.cumsum(distances).round(9)  # so that 0.1 and 0.2 make 0.3


def read_rcross(source: Source, notes: Notes) -> Draft:
    """Its markers have no names: they are those of its map, in that order."""
    n_individuals = stated_count(source, "-n", r"-n\s")
    n_markers = stated_count(source, "-p", r"-p\s") - 1
    lines = list(numbered_words(source, _COMMENT))
    traits = [words[-1] for block in _after(lines, "-Names.*") for words in block]
    n_traits = stated_count(source, "-traits", r"-traits\s") + stated_count(source, "-otraits", r"-otraits\s")
    words = [word for block in _after(lines, r"-s\b.*") for own in block for word in own]
    width = 2 + n_markers + n_traits  # the individual's number and a 1 come first
    require_count(source.name, "numbers after '-s'", len(words), n_individuals * width)
    traits = traits or [f"trait{number + 1}" for number in range(n_traits)]
    require_count(source.name, "traits' names", len(traits), n_traits)
    require_unique(traits, "trait name", source.name)
    codebook = Codebook(source.name)
    rows = [codebook.encode(words[2 + marker :: width]) for marker in range(n_markers)]
    notes.info(f"Read {source.name} as a QTL Cartographer cross.")
    return Draft(
        name=source.name,
        markers=(),
        codebook=codebook,
        tokens=stack(rows, n_individuals),
        notes=notes,
        columns={name: trait_column(source, words[2 + n_markers + i :: width], ".") for i, name in enumerate(traits)},
        cross_type=_cross_type(source),
        meanings=dict(_MEANINGS),
        no_call=_NO_CALL,
        joins_by_order=True,
    )


@dataclass(frozen=True, kw_only=True)
class _Block:
    """What stands between `-start` and `-stop`. `heading` is the rest of the first line."""

    where: str
    heading: list[str]
    words: list[str]

    def records(self, width: int) -> list[list[str]]:
        if len(self.words) % max(width, 1):
            raise InputError(f"{self.where}: its {len(self.words):,} words do not make rows of {width:,}.")
        return [self.words[start : start + width] for start in range(0, len(self.words), max(width, 1))]


def _blocks(source: Source) -> list[_Block]:
    blocks: list[_Block] = []
    inside = False
    for line, words in numbered_words(source, _COMMENT):
        if words[0].lower() in ("-quit", "-end"):
            inside = False
        elif words[0].lower() in ("-start", "-stop"):
            if inside := words[0].lower() == "-start":
                blocks.append(_Block(where=f"{source.name}, the block at line {line}", heading=words[1:], words=[]))
        elif inside:
            blocks[-1].words.extend(words)
    return blocks


def read_input_map(source: Source) -> MarkerMap:
    """Each marker has its position, or the distance to the next."""
    block = next((own for own in _blocks(source) if not own.heading), None)
    if block is None or _setting(source, "named", "yes").lower() != "yes":
        raise InputError(f"{source.name} has no named markers between '-start' and '-stop'.")
    members: dict[str, list[list[str]]] = {}
    own: list[list[str]] = []
    for first, second in block.records(2):
        if first.lower() == "-chromosome":
            own = members.setdefault(second, [])
        else:
            own.append([first, second])
    parts = []
    for own in members.values():
        values = positions([cell for _, cell in own], [name for name, _ in own], source.name, BOTH)
        if _setting(source, "type").lower().startswith("interval"):
            values = _added_up(np.append(0.0, values))[:-1]
        parts.append(_in_cm(source, values, _setting(source, "units", "cM")))
    return MarkerMap(
        name=source.name,
        markers=[name for own in members.values() for name, _ in own],
        chromosomes=[chromosome for chromosome, own in members.items() for _ in own],
        positions_cm=np.concatenate([np.empty(0), *parts]),
    )


def read_input(source: Source, notes: Notes) -> Draft:
    """Markers and traits come a record each, or an individual a record."""
    n_individuals = stated_count(source, "-SampleSize", r"-SampleSize\s")
    missing = _setting(source, "missingtrait", ".")
    markers: list[str] = []
    calls: list[Sequence[str]] = []
    columns: dict[str, Column] = {}
    ids: list[str] | None = None
    for block in (own for own in _blocks(source) if own.heading):
        kind, *rest = block.heading
        if kind.lower().startswith("individual") and rest:
            kind, *rest = rest
            rows = block.records(len(block.words) // max(n_individuals, 1))
            require_count(block.where, "individuals", len(rows), n_individuals)
            headings = [] if kind.lower() == "markers" else [word for word in rest[1:] if word.lower() != "named"]
            if kind.lower() == "markers" or len(rows[0]) > len(headings):
                ids = ids or [row[0] for row in rows]
                rows = _in_order(rows, ids, block.where)
            values: list[Sequence[str]] = list(zip(*rows, strict=True))
        else:
            rows = block.records(1 + n_individuals)
            headings, values = [row[0] for row in rows], [row[1:] for row in rows]
        if kind.lower() == "markers":
            markers += headings
            calls += values
        else:
            require_count(block.where, "traits", len(values), len(headings))
            require_unique([*columns, *headings], "trait name", source.name)
            columns |= {name: trait_column(source, own, missing) for name, own in zip(headings, values, strict=True)}
    codebook = Codebook(source.name)
    fold = str if _setting(source, "case", "yes").lower() == "yes" else str.upper
    standard = {fold(own): usual for own, usual in _translation(source).items()}
    encoded = [codebook.encode([standard.get(fold(call), call) for call in own]) for own in calls]
    notes.info(f"Read {source.name} as a QTL Cartographer input file.")
    return Draft(
        name=source.name,
        markers=markers,
        codebook=codebook,
        tokens=stack(encoded, n_individuals),
        notes=notes,
        columns=columns,
        ids=ids,
        cross_type=_cross_type(source),
        meanings=dict(_MEANINGS),
        no_call=_NO_CALL,
        joins_by_order=True,
    )


def _in_order(rows: Sequence[list[str]], ids: Sequence[str], where: str) -> list[list[str]]:
    """Named rows in the order of `ids`, without their names."""
    named = {row[0]: row[1:] for row in rows}
    if len(named) < len(rows) or set(named) != set(ids):
        raise InputError(f"{where}: each row must begin with an individual's name, and the same ones in each block.")
    return [named[name] for name in ids]


def _translation(source: Source) -> dict[str, str]:
    """The file's own codes. The table has six rows of three words, of which the last is the code."""
    words = [word for _, own in numbered_words(source, _COMMENT) for word in own]
    start = next((i + 1 for i, word in enumerate(words) if word.lower() == "-translationtable"), None)
    if start is None:
        return {}
    return dict(zip(words[start + 2 :: 3], _TRANSLATED, strict=False))
