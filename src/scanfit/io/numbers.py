"""Numbers as people write them. `decimal` is a mark from `dialect`; or "" for a point, with no thousands marked."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from scanfit.io.dialect import BOTH, COMMA, POINT
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError

_WORDS = "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing"
# Among numbers and genotype codes. Among names, most of these are ordinary words: see `labels.missing_levels`.
MISSING = frozenset(
    {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "NaN"}
    | {case(word) for word in _WORDS for case in (str.lower, str.upper, str.title, str.capitalize)}
) - {"none", "NONE"}  # which may well name a treatment
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)

# Patterns for whole cells. Some may have a decimal mark or one between thousands; others leave no doubt.
_UNSURE_COMMA = r"[1-9]\d{0,2},\d{3}"
_UNSURE_POINT = r"[1-9]\d{0,2}\.\d{3}"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_ANY_COMMA = rf"[\d. '\xa0\u202f]*,[\d,.]*\d{_EXPONENT}"
_DECIMAL_COMMA = rf"(?!{_UNSURE_COMMA}(?![\deE]))\d*,\d+{_EXPONENT}|\d{{1,3}}(?:[. \xa0\u202f]\d{{3}})+,\d+"
_DECIMAL_POINT = rf"(?!{_UNSURE_POINT}(?![\deE]))\d*\.\d+{_EXPONENT}|\d{{1,3}}(?:,\d{{3}})+\.\d+"
_THOUSANDS_COMMA = r"\d{1,3}(?:,\d{3})+\.\d+|\d{1,3}(?:,\d{3}){2,}"


def number(cell: str, decimal: str = "") -> float | None:
    """The number in a cell, or None. Stricter than `float`, which would read `1_0` as ten."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if grouped := _GROUPED.fullmatch(cell):
        mark, certain = grouped[1], not re.fullmatch(r"[+-]?\d+[.,]\d+", cell)
        if certain or (mark, decimal) in ((",", POINT), (".", COMMA)):
            return float(cell.replace(mark, "").replace(",", "."))
    if decimal in (COMMA, BOTH):
        cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def numbers(cells: Sequence[str], missing: Collection[str], decimal: str = "") -> Floats | None:
    """A column as numbers, with NaN where it is missing; or None if it holds text."""
    values = {cell: math.nan if cell in missing else number(cell, decimal) for cell in set(cells)}
    if None in values.values():
        return None
    return np.array([values[cell] for cell in cells], float)


def decimal_mark(name: str, text: str, start: int, delimiter: str) -> str:
    """What the cells from `start` on show. 1,234 is refused unless the rest of the table settles what it means."""
    if ('"' if delimiter == "," else ",") not in text:
        return ""

    def find(pattern: str, has_comma: bool = False) -> re.Match[str] | None:
        if has_comma and delimiter == ",":  # then the cell is quoted, and its first mark is not another's last
            before, after = '"(?<![^,\n ]")', '"'
        else:
            before = f'[{re.escape(delimiter)}"\n]'
            after = rf"{before}|\Z"
        cell = re.compile(f"{before} *([-+\u2212]?(?:{pattern})) *(?={after})", re.ASCII)
        return cell.search(text, max(start - 1, 0))

    if not find(_ANY_COMMA, has_comma=True):
        return ""
    commas = find(_DECIMAL_COMMA, has_comma=True)
    points = find(_DECIMAL_POINT) or find(_THOUSANDS_COMMA, has_comma=True)
    if commas and points:
        doubtful = find(_UNSURE_COMMA, has_comma=True) or find(_UNSURE_POINT)
    elif commas or (delimiter == ";" and not points):  # semicolons are used where the comma is decimal
        doubtful = find(_UNSURE_POINT)
    else:
        doubtful = find(_UNSURE_COMMA, has_comma=True)
    if doubtful:
        cell = doubtful[1]
        line = text.count("\n", 0, doubtful.start(1)) + 1
        raise InputError(
            f"{name}, line {line}: '{cell}' may mean {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. Name the "
            "decimal mark with --decimal point, comma or both."
        )
    return BOTH
