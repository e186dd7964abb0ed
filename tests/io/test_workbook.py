"""files/plate.xlsx is from XlsxWriter, with formulas for y. files/runs.xlsx is from pandas, which merged `run`."""

import datetime
import re
import warnings
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from scanfit import InputError
from scanfit.io.frame import read_frame
from scanfit.io.source import read_source
from scanfit.io.table import Table
from scanfit.runtime.errors import Notes

FILES = Path(__file__).parent / "files"


def saved(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for block in merged:
        book.active.merge_cells(block)
    book.save(path)
    return path


def edited(path, changes):
    """plate.xlsx, with patterns in its XML replaced."""
    with zipfile.ZipFile(FILES / "plate.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes.items():
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return path


NO_REQUEST = {' fullCalcOnLoad="1"': ""}
CHAIN = {"</Relationships>": '<Relationship Id="c" Type="x/calcChain" Target="calcChain.xml"/></Relationships>'}


@pytest.mark.parametrize(
    "changes",
    [{}, NO_REQUEST, {"</f><v>0</v>": "</f>"}, {"</f><v>0</v>": "</f><v/>", "><f>": ' t="str"><f>'}],
)
def test_formulas_that_were_never_calculated_are_refused_where_they_are_needed(tmp_path, changes):
    path = edited(tmp_path / "t.xlsx", changes)
    assert read_frame(path).numeric("x")[:2].tolist() == [0.5, 1]
    for read in (lambda: read_frame(path).numeric("y"), lambda: list(Table(read_source(path)))):
        with pytest.raises(InputError, match=r"formula in cell D2 .* never calculated"):
            read()


def test_a_calculated_zero_is_data(tmp_path):
    assert read_frame(edited(tmp_path / "t.xlsx", NO_REQUEST | CHAIN)).numeric("y").tolist() == [0] * 10
    supplied = edited(tmp_path / "t.xlsx", {"C3</f><v>0": "C3</f><v>2.5"})
    assert read_frame(supplied).numeric("y")[:3].tolist() == [0, 2.5, 0]


def test_error_cells_are_neither_numbers_nor_labels(tmp_path):
    frame = read_frame(saved(tmp_path / "t.xlsx", [["g", "y"], ["a", 1], ["#REF!", "#DIV/0!"]]))
    for read in (lambda: frame.numeric("y"), lambda: frame.labels("g"), lambda: frame.groups(["g"], Notes())):
        with pytest.raises(InputError, match=r"line 3: the column '.' has '?#"):
            read()


def test_merged_labels_hold_for_all_their_rows():
    assert read_frame(FILES / "runs.xlsx").labels("run").tolist() == read_frame(FILES / "runs.csv").text("run").tolist()


def test_merged_headings_are_not_repeated(tmp_path):
    rows = [["Study"], ["g", "x", "y"], [], ["a", 1, 2], [None, None, 3], [None, 4, 5]]
    frame = read_frame(saved(tmp_path / "t.xlsx", rows, ["A1:C1", "A2:A3", "B2:B3", "C2:C3", "A4:A5", "B4:B5"]))
    assert [frame.text(name).tolist() for name in "gxy"] == [["a", "a", ""], ["1", "1", "4"], ["2", "3", "5"]]


def test_a_trait_name_merged_over_a_cross_s_map_stays_a_heading(tmp_path):
    path = saved(tmp_path / "t.xlsx", [["weight", "m1"], [None, 1], [None, 0.5], [20, "A"]], ["A1:A3"])
    assert read_frame(path).text("weight").tolist() == ["", "", "20"]


def test_every_kind_of_cell(tmp_path):
    cells = {
        "2020-01-02": datetime.date(2020, 1, 2),
        "2020-01-02 03:04:00": datetime.datetime(2020, 1, 2, 3, 4),
        "03:04:00": datetime.time(3, 4),
        "1 day, 2:00:00": datetime.timedelta(hours=26),
        "True": True,
        "1e-20": 1e-20,
        "-3": -3,
        "ab": CellRichText("a", TextBlock(InlineFont(b=True), "b")),
    }
    path = saved(tmp_path / "t.xlsx", [["n", "cell"], *enumerate(cells.values())])
    assert read_frame(path).text("cell").tolist() == list(cells)


def test_extensions_and_missing_styles_raise_no_warning(tmp_path):
    extension = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    path = edited(tmp_path / "t.xlsx", {"</worksheet>": extension, "<cellStyles.*</cellStyles>": "", r' r="\w+"': ""})
    with warnings.catch_warnings(action="error"):
        assert read_frame(path).numeric("blank").tolist() == [0.3] * 10
