"""The cells of an xlsx workbook, from its XML.

openpyxl lends its knowledge of dates and number formats. Its own reader is not used: in one pass it gives formulas
or their values but not both, it knows of merged cells only with the whole book in memory, and it raises warnings
about styles and extensions that no thread-safe means can silence.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

_TRUE = ("1", "true")
_ESCAPED = re.compile(r"_x(00[0-9A-Fa-f]{2})_")  # as a carriage return is written


class Block(NamedTuple):
    """Of cells, counted from 0."""

    rows: range
    columns: range


class Formula(NamedTuple):
    """`value` is the result that was stored with it, if any. An array formula fills several `columns`."""

    row: int
    columns: range
    value: str | None


@dataclass
class Sheet:
    """`rows` holds those that are not empty, by their number from 0, each up to its last filled cell."""

    rows: dict[int, list[str]] = field(default_factory=dict)
    formulas: list[Formula] = field(default_factory=list)
    merged: list[Block] = field(default_factory=list)

    def put(self, row: int, column: int, text: str) -> None:
        cells = self.rows.setdefault(row, [])
        cells.extend([""] * (column + 1 - len(cells)))
        cells[column] = text


class Book:
    """`titles` names the worksheets. `wants_calculation` is a writer's request to work out all formulas on opening."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        book = fromstring(archive.read("xl/workbook.xml"))
        links = list(fromstring(archive.read("xl/_rels/workbook.xml.rels")))
        self._parts: dict[str, str] = {}
        self.hidden: set[str] = set()
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            key = next((value for name, value in sheet.items() if name.endswith("}id")), None)
            for part in _targets([link for link in links if link.get("Id") == key], "worksheet"):
                self._parts[sheet.attrib["name"]] = part
            if sheet.get("state", "visible") != "visible":
                self.hidden.add(sheet.attrib["name"])
        self.titles = list(self._parts)
        self.wants_calculation = _is_set(book, "calcPr", "fullCalcOnLoad")
        self.has_calculation_chain = bool(_targets(links, "calcChain"))
        self._epoch = MAC_EPOCH if _is_set(book, "workbookPr", "date1904") else WINDOWS_EPOCH
        self._strings = [_text_of(item) for part in _targets(links, "sharedStrings") for item in self._each(part, "si")]
        self._formats = [
            code for part in _targets(links, "styles") for code in _number_formats(fromstring(archive.read(part)))
        ]
        self._dates = {code for code in set(self._formats) if is_date_format(code)}

    def is_empty(self, title: str) -> bool:
        cells = self._each(self._parts[title], "c")
        return not any(self._value(cell) or cell.find("{*}f") is not None for cell in cells)

    def sheet(self, title: str) -> Sheet:
        sheet = Sheet()
        row = -1
        for element in self._each(self._parts[title], "row", "mergeCell"):
            if element.tag.endswith("mergeCell"):
                sheet.merged.append(_block(element.attrib["ref"]))
                continue
            row = int(float(element.attrib["r"])) - 1 if "r" in element.attrib else row + 1
            self._read_row(element, row, sheet)
        return sheet

    def _each(self, part: str, *tags: str) -> Iterator[Element]:
        with self._archive.open(part) as file:
            for _, element in iterparse(file):
                if element.tag.rpartition("}")[2] in tags:
                    yield element
                    element.clear()

    def _read_row(self, element: Element, row: int, sheet: Sheet) -> None:
        namespace = element.tag.removesuffix("row")
        column = -1
        for cell in element.findall(f"{namespace}c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) - 1 if letters else column + 1
            if value := self._value(cell):
                sheet.put(row, column, value)
            if (formula := cell.find(f"{namespace}f")) is not None:
                stored = cell.findtext(f"{namespace}v")
                if not stored and cell.get("t") in ("str", "inlineStr"):  # the result may well be an empty text
                    stored = value
                elif not stored:
                    stored = None
                columns = range(column, column + 1)
                if formula.get("t") == "array" and "ref" in formula.attrib:
                    columns = _block(formula.attrib["ref"]).columns
                sheet.formulas.append(Formula(row=row, columns=columns, value=stored))

    def _value(self, cell: Element) -> str:
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            return "".join(map(_text_of, cell.iterfind("{*}is")))
        value = cell.findtext(cell.tag[:-1] + "v")
        if not value:
            return ""
        if kind == "s":
            return self._strings[int(value)]
        if kind == "b":
            return str(value in _TRUE)
        if kind == "n":
            style = int(cell.get("s") or 0)
            return self._number(value, self._formats[style] if style < len(self._formats) else "General")
        return value

    def _number(self, value: str, code: str) -> str:
        if code in self._dates:
            try:
                moment = from_excel(float(value), self._epoch, timedelta=is_timedelta_format(code))
            except (OverflowError, ValueError):
                return "#VALUE!"
            return str(moment).removesuffix(" 00:00:00")
        text = value if value.isdigit() else repr(float(value)).removesuffix(".0")
        is_padded = text.isdigit() and set(code) == {"0"}  # the ID 007, kept as a number
        return text.zfill(len(code)) if is_padded else text


def _targets(links: list[Element], kind: str) -> list[str]:
    """The names in the archive of the workbook's parts of one kind."""
    targets = [link.attrib["Target"] for link in links if link.attrib["Type"].endswith(f"/{kind}")]
    return [posixpath.normpath(posixpath.join("/xl", target)).lstrip("/") for target in targets]


def _is_set(book: Element, tag: str, name: str) -> bool:
    return any(element.get(name) in _TRUE for element in book.iterfind("{*}" + tag))


def _text_of(item: Element) -> str:
    """Plain or in formatted runs, and without the phonetic guides."""
    text = "".join(part.text or "" for part in (*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")))
    return _ESCAPED.sub(lambda match: chr(int(match[1], 16)), text)


def _number_formats(styles: Element) -> list[str]:
    """For each style of cell."""
    codes = dict(BUILTIN_FORMATS)
    for custom in styles.iterfind("{*}numFmts/{*}numFmt"):
        codes[int(custom.attrib["numFmtId"])] = custom.get("formatCode", "General")
    return [codes.get(int(style.get("numFmtId", 0)), "General") for style in styles.iterfind("{*}cellXfs/{*}xf")]


def _block(reference: str) -> Block:
    left, top, right, bottom = range_boundaries(reference)
    return Block(rows=range(top - 1, bottom), columns=range(left - 1, right))
