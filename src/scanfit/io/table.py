"""The one reader of text tables: finds the delimiter, the header and the decimal mark, and yields the rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from scanfit.io import dialect
from scanfit.io.numbers import decimal_mark
from scanfit.io.sizes import WAY_OUT
from scanfit.io.source import Source
from scanfit.io.workbook import uncalculated
from scanfit.runtime.arrays import Array, Ints
from scanfit.runtime.errors import InputError, listing
from scanfit.runtime.memory import require_memory

TEXT = np.dtypes.StringDType()
_DELIMITERS = "\t;,|"
_SPACE = re.compile(r"[^\S\t\n]")
_ESCAPED = re.compile(r"'[=+\-@]")  # as spreadsheets and our own tables keep text from being a formula
_TOTALS = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_SLAB = 1 << 20  # characters that are cut into cells at a time
_HEAD_LINES = 60  # which show the delimiter and the header: enough for the table to outvote a title above it
_LINES_IN_CELL = 200  # beyond which a quotation mark was more likely left open than meant
_BYTES_IN_CELL = 32  # NumPy's 16 for a short text, and as many again for its number or a longer text


class Table:
    """The rows of a source. Iterating gives `(line number, cells)` and can be repeated.

    Cells are stripped of spaces. Empty rows, comment lines and a title above the header are
    skipped. A row with more or fewer cells than the header is an error. So is a workbook's formula that was
    never calculated, but `columns` leaves that to its caller: see `uncalculated`.
    """

    def __init__(self, source: Source, *, delimiter: str | None = None, comments: str = "#") -> None:
        chosen = dialect.chosen.get()
        self.name = source.name
        self._text = source.text
        self._comments = tuple(comments)
        self.uncalculated = uncalculated(self.name, self._text)
        head = list(islice((row for row in self._lines() if row[0] >= (chosen.header_line or 0)), _HEAD_LINES))
        if head and re.fullmatch(r"sep=.", head[0][1]):  # Excel's way to name the delimiter
            delimiter = head.pop(0)[1][-1]
        self.delimiter = source.delimiter or chosen.delimiter or delimiter or _delimiter([line for _, line, _ in head])
        filled = [(number, cells, end) for number, line, end in head if any(cells := self._split(number, line))]
        if not filled:
            raise InputError(f"{self.name} holds no table.")
        rows = [cells for _, cells, _ in filled]
        first = 0 if chosen.header_line else _header_row(rows)
        self.header_line, header, self._body = filled[first]
        if fault := uncalculated(self.name, " ".join(header)):
            raise InputError(fault)
        self.header = _completed(header, rows[first + 1 :])
        self.decimal = chosen.decimal or decimal_mark(self.name, self._text, self._body, self.delimiter)

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        """The rows below the header."""
        if self.uncalculated and (fault := uncalculated(self.name, self._text[self._body :])):
            raise InputError(fault)
        return self._rows(self._lines(self._body, self._text.count("\n", 0, self._body)))

    def require_memory(self, bytes_in_cell: int) -> None:
        cells = (self._text.count("\n") + 1) * len(self.header)
        require_memory(bytes_in_cell * cells, f"Reading the {cells:,} cells of {self.name}", WAY_OUT)

    def require_no_totals(self) -> None:
        """Refuse a last row that a spreadsheet's user has added to sum up the others."""
        end = len(self._text)
        while end > self._body and self._text[end - 1] in f"\n {self.delimiter}":
            end -= 1
        start = self._text.rfind("\n", 0, end) + 1
        if start <= self._body:
            return
        for label in map(str.strip, _cells(self._text[start:end].replace('"', ""), self.delimiter)):
            if _TOTALS.fullmatch(label) and self._text.find(label, self._body, start) < 0:
                line = self._text.count("\n", 0, start) + 1
                raise InputError(
                    f"{self.name}, line {line}: the row '{label}' seems to sum up the others. Delete it; or, if it "
                    "is data, give it another name."
                )

    def columns(self) -> tuple[Ints, Array]:
        """The rows' line numbers, and their cells with shape (columns, rows), held compactly."""
        self.require_memory(_BYTES_IN_CELL)
        text = self._text
        start = self._body
        width = len(self.header)
        lines = np.empty(text.count("\n", start) + 1, np.int64)
        cells = np.empty((width, len(lines)), TEXT)
        number = text.count("\n", 0, start)
        count = 0
        while start < len(text):
            own, flat, stop = self._slab(start, number)
            lines[count : count + len(own)] = own
            for c in range(width):
                cells[c, count : count + len(own)] = flat[c::width]
            count += len(own)
            number += text.count("\n", start, stop)
            start = stop
        return lines[:count], cells[:, :count]

    def _slab(self, start: int, number: int) -> tuple[Sequence[int], list[str], int]:
        """Some rows after line `number`: their line numbers, their cells in one list, and where the next one starts."""
        text = self._text
        stop = min(_line_end(text, min(start + _SLAB, len(text) - 1)) + 1, len(text))
        if (flat := self._plain(text[start:stop])) is not None:
            return range(number + 1, number + 1 + len(flat) // len(self.header)), flat, stop
        lines = list(self._lines(start, number, stop))
        if lines:  # a quoted cell may run on past the slab
            stop = max(stop, lines[-1][2])
        rows = list(self._rows(iter(lines)))
        return [line for line, _ in rows], [cell for _, row in rows for cell in row], stop

    def _plain(self, slab: str) -> list[str] | None:
        """The cells of whole lines that need no care, many times as fast as row by row; or None."""
        mark = self.delimiter
        width = len(self.header)
        slab = slab.removesuffix("\n") + "\n"
        empty_row = "\n" + mark * (width - 1) + "\n"
        careful = ['"', "'", " ", *self._comments, empty_row]
        if mark != "\t":
            careful.append("\t")
        if not slab.isascii() or slab[0] in "\n" + mark or any(each in slab for each in careful):
            return None
        raw = np.frombuffer(slab.encode(), np.uint8)
        ends_line = raw[(raw == ord(mark)) | (raw == ord("\n"))] == ord("\n")  # for each cell
        if len(ends_line) != width * ends_line.sum() or not ends_line[width - 1 :: width].all():
            return None
        return slab[:-1].replace("\n", mark).split(mark)

    def _rows(self, lines: Iterator[tuple[int, str, int]]) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header)
        for number, line, _ in lines:
            if not any(cells := self._split(number, line)):
                continue
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"{self.name}, line {number}: {len(cells)} cells, but the header on line {self.header_line} has "
                    f"{width}. Every row needs a cell for every column. If the header is on another line, or the "
                    f"cells are not separated by {self.delimiter!r}, use --header-line or --delimiter."
                )
            del cells[width:]
            yield number, cells

    def _lines(self, start: int = 0, number: int = 0, stop: int | None = None) -> Iterator[tuple[int, str, int]]:
        """Each line that holds something: its number, its text, and where the next one starts."""
        text, below_header = self._text, start > 0
        while start < (stop or len(text)):
            end = _line_end(text, start)
            number += 1
            first = number
            while text.count('"', start, end) % 2 and end < len(text) and _opens_quote(text[start:end]):
                if number - first > _LINES_IN_CELL or end - start > csv.field_size_limit():
                    raise InputError(f"{self.name}, line {first}: a quotation mark is left open.")
                end = _line_end(text, end + 1)
                number += 1
            line, start = text[start:end], min(end + 1, len(text))
            if number > first and line.count('"') % 2:
                raise InputError(f"{self.name}, line {first}: a quotation mark is left open.")
            # Below the header a row may well begin with "#N/A" or with an ID such as "#12".
            comment = line.startswith(self._comments) and not (below_header and line[1:2].strip())
            if line and not comment:
                below_header = True
                yield first, line, start

    def _split(self, number: int, line: str) -> list[str]:
        try:
            cells = _cells(line, self.delimiter)
        except csv.Error as error:
            raise InputError(f"{self.name}, line {number}: {error}. Is a quotation mark left open?") from None
        if " " in line or "\t" in line or (not line.isascii() and _SPACE.search(line)):
            cells = [cell.strip() for cell in cells]
        return [cell[1:] if _ESCAPED.match(cell) else cell for cell in cells] if "'" in line else cells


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


def _delimiter(lines: Sequence[str]) -> str:
    """The one that cuts most lines to one width. In a tie, commas are taken to be decimal ones."""
    lines = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    counts = {mark: Counter(line.count(mark) for line in lines if mark in line) for mark in _DELIMITERS}
    regular = {mark: max(widths.values(), default=0) for mark, widths in counts.items()}
    best = max(regular, key=regular.__getitem__)
    spaced = sum(len(line.split()) > 1 for line in lines)
    if regular[best] <= len(lines) // 2 < spaced:  # most lines have spaces, and no mark serves most lines
        return " "
    return best if regular[best] else ","


def _header_row(rows: Sequence[list[str]]) -> int:
    """The first that is not a title, which fills one cell or a small part of the width."""
    widest = max(sum(map(bool, cells)) for cells in rows)
    least = max(min(widest, 2), (widest + 1) // 2)
    # With two columns, an empty first name is a header's.
    return next(i for i, cells in enumerate(rows) if sum(map(bool, cells)) >= least or (widest == 2 and not cells[0]))


def _completed(header: list[str], below: Sequence[list[str]]) -> list[str]:
    """With a name, if only an empty one, for each column that holds something, and for no column after those."""
    # R's write.table leaves its row names without a heading.
    if below and all(
        cells[0] == str(i) and len(cells) == len(header) + 1 and cells[-1] for i, cells in enumerate(below, 1)
    ):
        header = ["", *header]
    while not header[-1] and not any(any(cells[len(header) - 1 :]) for cells in below):
        header = header[:-1]
    return header


def require_unique(names: Sequence[str], what: str, where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where}: each {what} must appear once, but these repeat: {listing(repeated)}.")
