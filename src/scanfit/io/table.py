"""The one reader of text tables: decodes a file, finds its delimiter and yields its rows."""

import csv
import gzip
import hashlib
import math
import re
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, listing

MISSING = frozenset(
    {"", "-", ".", "?", "NA", "na", "Na", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None"}
)
_DELIMITERS = "\t;,"
_MARKS = {
    b"\xef\xbb\xbf": "utf-8-sig",
    b"\xff\xfe\0\0": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_SPACE = re.compile(r"[^\S\t\n]")


@dataclass(frozen=True)
class Source:
    """A decoded text file with "\\n" line ends, and the SHA-256 of its bytes."""

    name: str
    text: str
    sha256: str


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decode(name: str, data: bytes) -> Source:
    sha256 = hashlib.sha256(data).hexdigest()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file: {error}.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a spreadsheet or an archive, not a text table. Save it as CSV.")
    text = _text(name, data)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    return Source(name, text.removesuffix("\x1a"), sha256)


def _text(name: str, data: bytes) -> str:
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    if not marked and data[:200].count(0) > len(data[:200]) // 10:
        marked = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    from charset_normalizer import from_bytes

    guess = from_bytes(data).best()
    if guess is None or "\0" in str(guess):
        raise InputError(f"{name} is not a text file in any encoding that we know. Save it as UTF-8.")
    return str(guess)


class Table:
    """The rows of a source. Iterating gives `(line number, cells)` and can be repeated.

    Cells are stripped of spaces. Empty rows, comment lines and a title above the header are
    skipped. A row with more or fewer cells than the header is an error.
    """

    def __init__(self, source: Source, *, delimiter: str | None = None, comments: str = "#") -> None:
        self.name = source.name
        self._text = source.text
        self._comments = tuple(comments)
        head = list(islice(self._lines(), 30))
        if head and re.fullmatch(r"sep=.", head[0][1]):  # Excel's way to name the delimiter
            delimiter = head[0][1][-1]
        lines = [line for _, line in head]
        self.delimiter = delimiter or max(_DELIMITERS, key=lambda mark: _regularity(lines, mark))
        if delimiter is None and _regularity(lines, self.delimiter)[0] <= len(lines) // 2 < sum(
            len(line.split()) > 1 for line in lines
        ):
            self.delimiter = " "  # columns that are lined up with spaces
        self.decimal_comma = self.delimiter != ","
        filled = [(number, cells) for number, line in head if any(cells := self._split(number, line))]
        if not filled:
            raise InputError(f"{self.name} holds no table.")
        widest = max(sum(map(bool, cells)) for _, cells in filled)
        # A title fills one cell of a wider table. With two columns, an empty first name is a header's.
        self.header_line, header = next(
            (number, cells)
            for number, cells in filled
            if sum(map(bool, cells)) >= min(widest, 2) or (widest == 2 and not cells[0])
        )
        while not header[-1] and not any(any(cells[len(header) - 1 :]) for _, cells in filled):
            header.pop()
        self.header = header

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        """The rows below the header."""
        width = len(self.header)
        for number, line in self._lines():
            if number <= self.header_line or not any(cells := self._split(number, line)):
                continue
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self.name}, line {number}: {len(cells)} cells, but the header on line "
                    f"{self.header_line} has {width}. Every row needs a cell for every column."
                )
            del cells[width:]
            yield number, cells

    def _lines(self) -> Iterator[tuple[int, str]]:
        text, start, number, below_header = self._text, 0, 0, False
        while start < len(text):
            end = _line_end(text, start)
            number += 1
            first = number
            while text.count('"', start, end) % 2 and end < len(text) and _opens_quote(text[start:end]):
                end = _line_end(text, end + 1)
                number += 1
            line, start = text[start:end], end + 1
            # Below the header a row may well begin with "#N/A" or with an ID such as "#12".
            comment = line.startswith(self._comments) and not (below_header and line[1:2].strip())
            if line and not comment:
                below_header = True
                yield first, line

    def _split(self, number: int, line: str) -> list[str]:
        try:
            cells = _cells(line, self.delimiter)
        except csv.Error as error:
            raise InputError(f"{self.name}, line {number}: {error}. Is a quotation mark left open?") from None
        if " " in line or "\t" in line or (not line.isascii() and _SPACE.search(line)):
            return [cell.strip() for cell in cells]
        return cells


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


def _opens_quote(line: str) -> bool:
    return not line.startswith("#") and bool(re.search(r'(^|[,;\t])"([^"]|"")*\Z', line))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] or [""]
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def _regularity(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many lines this delimiter cuts to the commonest width above one, and that width."""
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
    return max(((count, width) for width, count in widths.items() if width), default=(0, 0))


def number(cell: str, decimal_comma: bool = False) -> float | None:
    """The number in a cell, or None. Stricter than `float`, which would read `1_0` as ten."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if decimal_comma:
        cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def numbers(cells: Sequence[str], missing: Collection[str], decimal_comma: bool = False) -> Floats | None:
    """A column as numbers, with NaN where it is missing; or None if it holds text."""
    values = {cell: math.nan if cell in missing else number(cell, decimal_comma) for cell in set(cells)}
    if None in values.values():
        return None
    return np.array([values[cell] for cell in cells], float)


def require_unique(names: Sequence[str], what: str, where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where}: each {what} must appear once, but these repeat: {listing(repeated)}.")
