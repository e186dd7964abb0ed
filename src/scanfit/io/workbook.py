"""A sheet of an xlsx workbook, as comma-separated text."""

import csv
import io
import re
import zipfile
import zlib
from typing import TYPE_CHECKING

from scanfit.io import dialect
from scanfit.io.sizes import open_zip, require_size
from scanfit.runtime.errors import InputError, listing, unknown

if TYPE_CHECKING:
    from scanfit.io.xlsx import Book, Formula, Sheet

# Stands in the text for a formula without a result, so that only a run which needs that cell is refused.
UNCALCULATED = "=UNCALCULATED("
_PLACEHOLDERS = ("0", "0.0", "")  # what libraries store as the result of a formula, which they cannot work out
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, RuntimeError, SyntaxError, TypeError, ValueError)


def uncalculated(name: str, text: str) -> str | None:
    """The message about the first formula without a result in some of a sheet's text, if it has one."""
    if not (found := re.search(re.escape(UNCALCULATED) + r"(\w+)", text)):
        return None
    return (
        f"{name}: the formula in cell {found[1]} has no stored value, or only a placeholder: it was never calculated. "
        "Open the workbook in a spreadsheet program, recalculate it, and save it."
    )


def sheet_text(name: str, data: bytes) -> str:
    try:
        archive = open_zip(name, data)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{name} is an archive, and not a table or an .xlsx workbook. Unpack it, or save it as CSV."
            )
        from scanfit.io.xlsx import Book

        book = Book(archive)
        sheet = book.sheet(_chosen_sheet(name, book))
    except ImportError:
        raise InputError(f"{name} is a workbook, which needs openpyxl: pip install 'scanfit[excel]'.") from None
    except InputError:
        raise
    except (OSError, *_DAMAGE) as error:
        raise InputError(f"{name} is a damaged workbook: {error}.") from None
    _mark_uncalculated(book, sheet)
    _fill_merged(sheet)
    return _as_csv(name, sheet)


def _chosen_sheet(name: str, book: "Book") -> str:
    if (wanted := dialect.chosen.get().sheet) is not None:
        if wanted not in book.titles:
            raise InputError(f"{name}: {unknown('sheet', wanted, book.titles)}")
        return wanted
    filled = [title for title in book.titles if title not in book.hidden and not book.is_empty(title)]
    if len(filled) > 1:
        raise InputError(f"{name} has several sheets: {listing(filled)}. Choose one with --sheet.")
    return (filled or book.titles)[0]


def _mark_uncalculated(book: "Book", sheet: "Sheet") -> None:
    """A true result can be 0 too. A placeholder is known by a whole column of them, in a book not saved by Excel."""
    from openpyxl.utils.cell import get_column_letter

    calculated = {formula.columns[0] for formula in sheet.formulas if formula.value not in (None, *_PLACEHOLDERS)}

    def lacks_result(formula: "Formula") -> bool:
        if formula.value is None:
            return True
        if book.wants_calculation:
            return formula.columns[0] not in calculated
        # LibreOffice drops the request for a calculation, and may yet keep the zeros.
        return not (book.has_calculation_chain or calculated or formula.value == "")

    for formula in filter(lacks_result, sheet.formulas):
        for column in formula.columns:
            sheet.put(formula.row, column, f"{UNCALCULATED}{get_column_letter(column + 1)}{formula.row + 1})")


def _fill_merged(sheet: "Sheet") -> None:
    """A merged cell holds for each of its rows. Headings are not repeated: across, from the header or in empty rows."""
    header = min((row for row, cells in sheet.rows.items() if sum(map(bool, cells)) > 1), default=-1)
    for rows, columns in sheet.merged:
        top, column = sheet.rows.get(rows.start, []), columns.start
        if rows.start > header and column < len(top) and top[column]:
            for row in rows:
                if row in sheet.rows:
                    sheet.put(row, column, top[column])


def _as_csv(name: str, sheet: "Sheet") -> str:
    """With a line for each row, so that messages give the row's own number."""
    width = max(map(len, sheet.rows.values()), default=0)
    height = max(sheet.rows, default=-1) + 1
    require_size(f"As text, {name}", width * len(sheet.rows) + height)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in range(height):
        cells = sheet.rows.get(row)
        writer.writerow(cells + [""] * (width - len(cells)) if cells else [])
    return text.getvalue()
