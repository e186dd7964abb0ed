"""What instruments export: where the table of wells lies in the file, and what its columns mean."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from scanfit.io import dialect
from scanfit.io.source import Source, decode, read_bytes
from scanfit.io.table import Table
from scanfit.runtime.errors import InputError, Notes, unknown

_LINE = re.MULTILINE | re.IGNORECASE
_CUT = r'"? *[,;\t|] *"?'  # between two cells
_EMPTY_ROW = r'[",;\t| ]*$'
_BLOCK_END = re.compile(rf'^(?:{_EMPTY_ROW}|"?DataType:)', re.MULTILINE)
_LUMINEX_BLOCK = re.compile(r'^"?DataType:"?[,;\t]"?([^",;\t\n]*).*\n', re.MULTILINE)
_KASP_BLOCK = re.compile(r'^"?(Data)"?[,;\t]*\n(?=.*\bX\b.*\bY\b)', re.MULTILINE)

_QUANTSTUDIO_SHEETS = ("Genotyping Result", "Results")  # of the Design & Analysis software, and of the older one
_ALLELE = r"Allele\s?%d(?:\s?(?:Delta\s|\N{GREEK CAPITAL LETTER DELTA}\s?|d)?Rn)?"
_QUANTSTUDIO_HEADER = re.compile(rf'^ *"?Well\b.*{_CUT}{_ALLELE % 1}{_CUT}', _LINE)
_QUANTSTUDIO_SIGN = re.compile(r"Block Type|\[Results\]|SNP Assay|Allele ?1 Delta Rn", re.IGNORECASE)
_QUANTSTUDIO_RESULTS = re.compile(rf'^"?\[Results\]{_EMPTY_ROW}\n', _LINE)
# The next section; or, after an empty row, anything but a well.
_QUANTSTUDIO_END = re.compile(rf'^"?\[|^{_EMPTY_ROW}\n(?!{_EMPTY_ROW}| *"?[A-Z]{{0,2}}\d)', _LINE)

_FLUIDIGM_HEADER = re.compile(rf'^ *"?ID{_CUT}Assay{_CUT}Allele X{_CUT}Allele Y{_CUT}', _LINE)
_FLUIDIGM_END = re.compile(rf'^{_EMPTY_ROW}\n(?!{_EMPTY_ROW}| *"?S\d+-A\d)', _LINE)  # the raw data follow
_HEAD = 1 << 16  # characters within which an export shows what it is, so that a large plain table is not searched


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The columns that an export is known to have. Each is None, or empty, if it lacks it."""

    channels: tuple[str, ...] = ()
    assay: str | None = None
    task: str | None = None  # says which wells are controls
    omit: str | None = None


def read_export(path: Path, block: str | None, notes: Notes) -> tuple[Source, Table, Roles]:
    """The table of wells in an export, or a plain table. `block` is the one of a Luminex export."""
    source = _source(path)
    text = source.text
    if blocks := list(_LUMINEX_BLOCK.finditer(text)):
        names = [found[1] for found in blocks]
        block = block or "Median"
        if block not in names:
            raise InputError(f"{source.name}: {unknown('block', block, names)}")
        notes.info(f"Read the block '{block}' of a Luminex xPONENT export.")
        return source, Table(_section(source, blocks[names.index(block)].end(), _BLOCK_END)), Roles()
    if found := _KASP_BLOCK.search(text):
        notes.info("Read the section 'Data' of a KASP export.")
        table = Table(_section(source, found.end(), _BLOCK_END))
        roles = Roles(channels=("X", "Y"), assay=_column(table.header, "SNPID"), task=_column(table.header, "Call"))
        return source, table, roles
    if found := _FLUIDIGM_HEADER.search(text, 0, _HEAD):
        notes.info("Read the results of a Fluidigm export.")
        return source, *_fluidigm(_section(source, found.start(), _FLUIDIGM_END))
    if (start := _quantstudio_start(text)) is not None:
        notes.info("Read the results of a QuantStudio export.")
        return source, *_quantstudio(_section(source, start, _QUANTSTUDIO_END))
    return source, Table(source), Roles()


def _source(path: Path) -> Source:
    """A workbook of several sheets needs one to be named, unless it is QuantStudio's."""
    data = read_bytes(path)
    try:
        return decode(path.name, data)
    except InputError:
        chosen = dialect.chosen.get()
        if chosen.sheet is None and data.startswith(b"PK"):
            for sheet in _QUANTSTUDIO_SHEETS:
                with suppress(InputError), dialect.dialect(**vars(replace(chosen, sheet=sheet))):
                    source = decode(path.name, data)
                    if _quantstudio_start(source.text) is not None:
                        return source
        raise


def _section(source: Source, start: int, end: re.Pattern[str]) -> Source:
    """With its lines numbered as they were."""
    found = end.search(source.text, start)
    above = "\n" * source.text.count("\n", 0, start)
    return replace(source, text=above + source.text[start : found.start() if found else None])


def _column(header: Sequence[str], pattern: str) -> str | None:
    return next((name for name in header if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def _quantstudio_start(text: str) -> int | None:
    if not _QUANTSTUDIO_SIGN.search(text, 0, _HEAD):
        return None
    if header := _QUANTSTUDIO_HEADER.search(text):
        return header.start()
    results = _QUANTSTUDIO_RESULTS.search(text)  # of another kind of experiment, whose channels must be named
    return results.end() if results else None


def _quantstudio(source: Source) -> tuple[Table, Roles]:
    table = Table(_padded(source))
    channels = [_column(table.header, _ALLELE % allele) for allele in (1, 2)]
    return table, Roles(
        channels=tuple(filter(None, channels)),
        assay=_column(table.header, "SNP Assay(?: Name)?|Assay(?: Name| ID)?"),
        task=_column(table.header, "Task"),
        omit=_column(table.header, "Omit(?:ted)?"),
    )


def _padded(source: Source) -> Source:
    """Text exports may leave out a row's last, empty cells. A file that ends within a row is still refused."""
    *lines, unfinished = source.text.split("\n")
    tabs = next(filter(None, lines), "").count("\t")
    lines = [line + "\t" * (tabs - line.count("\t")) if line else line for line in lines]
    return replace(source, text="\n".join([*lines, unfinished]))


def _fluidigm(source: Source) -> tuple[Table, Roles]:
    """Allele X and Allele Y head the alleles' names, and again their intensities, which keep those headings."""
    table = Table(source)
    header = table.header
    table.header = [f"{name} Name" if name and name in header[i + 1 :] else name for i, name in enumerate(header)]
    channels = tuple(name for name in header[2:4] if header.count(name) > 1)
    if not channels:
        raise InputError(f"{source.name} has the calls but not the intensities. Export 'Detailed Table Results'.")
    return table, Roles(channels=channels, assay=header[1], task=_column(header, "Type"))
