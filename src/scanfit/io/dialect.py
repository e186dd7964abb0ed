"""The user's word on what a table leaves ambiguous."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from scanfit.runtime.errors import InputError, unknown

POINT, COMMA, BOTH = "point", "comma", "both"
_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None


chosen: ContextVar[Dialect] = ContextVar("dialect", default=Dialect())  # noqa: B039


@contextmanager
def dialect(
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_line: int | None = None,
) -> Iterator[None]:
    """Settle how tables are read within a `with` block. All of this is recognised, unless a file is ambiguous.

    Parameters
    ----------
    delimiter
        One character; or "comma", "semicolon", "tab" or "space".
    decimal
        "point" or "comma", with the other mark between thousands; or "both", with none.
    encoding
        Of a file that is not Unicode, such as "cp1250" or "shift_jis".
    sheet
        The name of a sheet in a workbook.
    header_line
        The line, counted from 1, that names the columns.
    """
    delimiter = _DELIMITERS.get(delimiter or "", delimiter)
    decimal = {".": POINT, ",": COMMA}.get(decimal or "", decimal)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise InputError(f"The delimiter must be one character, or comma, semicolon, tab or space; not '{delimiter}'.")
    if decimal not in (None, POINT, COMMA, BOTH):
        raise unknown("decimal mark", decimal, (POINT, COMMA, BOTH))
    if header_line is not None and header_line < 1:
        raise InputError("Lines are counted from 1.")
    try:
        "".encode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise InputError(
            f"Unknown encoding '{encoding}'. Common ones are cp1252, cp1250, cp1251 and shift_jis."
        ) from None
    token = chosen.set(
        Dialect(delimiter=delimiter, decimal=decimal, encoding=encoding, sheet=sheet, header_line=header_line)
    )
    try:
        yield
    finally:
        chosen.reset(token)
