"""A sheet of an xlsx workbook, as comma-separated text."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from typing import Any

from scanfit.io import dialect
from scanfit.io.source import open_zip, require_size
from scanfit.runtime.errors import InputError, listing, unknown

_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def sheet_text(name: str, data: bytes) -> str:
    try:
        archive = open_zip(name, data)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name} is an archive, and not a table or an .xlsx workbook. Unpack it, or save it as CSV."
            )
        import openpyxl

        with warnings.catch_warnings(action="ignore"):
            sheet = _chosen_sheet(name, openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True))
            if found := _UNCALCULATED.search(archive.read(sheet._worksheet_path)):
                raise InputError(
                    f"{name}: the formula in cell {found[1].decode()} has no stored value. Open the workbook in a "
                    "spreadsheet program, and save it."
                )
            rows = [_trimmed([_as_text(cell) for cell in row]) for row in sheet.iter_rows()]
    except ImportError:
        raise InputError(f"{name} is a workbook, which needs openpyxl: pip install 'scanfit[excel]'.") from None
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
        OSError,
    ) as error:
        raise InputError(f"{name} is a damaged workbook: {error}.") from None
    text, width = io.StringIO(), max(map(len, rows), default=0)
    require_size(f"As text, {name}", width * sum(map(bool, rows)))
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) * bool(row) for row in rows)
    return text.getvalue()


def _chosen_sheet(name: str, book: Any) -> Any:
    sheets, wanted = {sheet.title: sheet for sheet in book.worksheets}, dialect.chosen.get().sheet
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs declare them wrongly
    filled = [
        title for title, sheet in sheets.items() if sheet.sheet_state == "visible" and any(map(any, sheet.values))
    ]
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{name}: {unknown('sheet', wanted, sheets)}")
    if wanted is None and len(filled) > 1:
        raise InputError(f"{name} has several sheets: {listing(filled)}. Choose one with --sheet.")
    return sheets[wanted or next(iter([*filled, *sheets]))]


def _as_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        text = repr(value).removesuffix(".0")
        padded = text.isdigit() and set(cell.number_format) == {"0"}  # the ID 007, kept as a number
        return text.zfill(len(cell.number_format)) if padded else text
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells
