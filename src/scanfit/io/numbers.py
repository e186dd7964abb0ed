"""Numbers as people write them. `decimal` is a mark from `dialect`; or "" for a point, with no thousands marked."""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from scanfit.io.dialect import BOTH, COMMA, POINT
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError

_WORDS = "na", "n/a", "#n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing"
MISSING = frozenset(
    {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "NaN"}
    | {case(word) for word in _WORDS for case in (str.lower, str.upper, str.title, str.capitalize)}
) - {"none", "NONE"}  # which may well name a treatment
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_EITHER = r"[1-9]\d{0,2}%s\d{3}"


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
        edge = '"' if has_comma and delimiter == "," else re.escape(delimiter) + '"\n'
        end = f"[{edge}]" + "|\\Z" * (edge != '"')
        opening = '(?<![^,\n ]")' * (edge == '"')
        return re.compile(f"[{edge}]{opening} *([-+\u2212]?(?:{pattern})) *(?={end})", re.ASCII).search(
            text, max(start - 1, 0)
        )

    if not find(r"[\d. '\xa0\u202f]*,[\d,.]*\d(?:[eE][-+]?\d+)?", True):
        return ""
    unsure_comma, unsure_point = find(_EITHER % ",", True), find(_EITHER % r"\.")
    sure = r"(?!%s(?![\deE]))\d*%s\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:%s\d{3})+%s\d+"
    commas = find(sure % (_EITHER % ",", ",", r"[. \xa0\u202f]", ","), True)
    points = find(sure % (_EITHER % r"\.", r"\.", ",", r"\.")) or find(
        r"\d{1,3}(?:,\d{3})+\.\d+|\d{1,3}(?:,\d{3}){2,}", True
    )
    commas_settled = commas or (delimiter == ";" and not points)
    doubtful = (
        (not commas_settled and unsure_comma)
        or (commas_settled and not points and unsure_point)
        or (commas and points and (unsure_comma or unsure_point))
    )
    if doubtful:
        cell, line = doubtful[1], text.count("\n", 0, doubtful.start(1)) + 1
        raise InputError(
            f"{name}, line {line}: '{cell}' may mean {cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}. Name the "
            "decimal mark with --decimal point, comma or both."
        )
    return BOTH
