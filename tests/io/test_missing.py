import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from scanfit import InputError
from scanfit.io.arrays import as_floats
from scanfit.io.frame import read_frame
from scanfit.io.labels import missing_levels
from scanfit.io.output import write_csv
from scanfit.runtime.errors import Notes

MASKED = np.ma.masked_equal([1, -999, 0], -999)


@pytest.mark.parametrize(
    "values",
    [
        MASKED,
        MASKED.astype(float),
        MASKED.astype(str),
        list(MASKED),
        [1, None, 0],
        [1, pd.NA, 0],
        pd.Series([1, None, 0], dtype="category"),
        pd.Series(["1", None, "0"], dtype="string"),
        *(pd.Series([1, None, 0], dtype=kind) for kind in ("Int64", "Float32", "boolean")),
    ],
)
def test_every_mark_for_a_missing_value_becomes_nan(values):
    assert_array_equal(as_floats(values), [1, np.nan, 0])
    assert_array_equal(read_frame({"y": values}).numeric("y"), [1, np.nan, 0])
    assert read_frame({"y": values}).text("y").tolist() == ["1", "", "0"]


def test_masks_in_rows_and_in_records():
    assert_array_equal(as_floats([MASKED, MASKED]), [[1, np.nan, 0]] * 2)
    table = np.ma.array([(1, "a"), (2, "b")], [("x", int), ("g", "U1")], mask=[(0, 1), (1, 0)])
    assert [read_frame(table).text(name).tolist() for name in "xg"] == [["1", ""], ["", "b"]]


@pytest.mark.parametrize("values", [["one"], [1j], np.array(["2020"], "M8[D]"), [[1], [1, 2]]])
def test_what_is_no_real_number_is_refused(values):
    with pytest.raises(InputError, match="The doses must hold"):
        as_floats(values, "The doses")


def test_ordinary_words_are_levels():
    words = ["none", "None", "null", "missing", "control", "-", "Na"]
    assert read_frame({"g": words}).labels("g").tolist() == words
    assert missing_levels([*words, "", "NA", "nan"]) == {"", "NA", "nan"}
    assert missing_levels(["NA", "EU", ""]) == {""}
    assert (missing_levels(["M", "F", "-"], ["-"]), missing_levels(["+", "-"], ["-"])) == ({"-"}, set())


def test_what_merged_cells_leave_in_text_makes_no_group():
    frame = read_frame({"plate": [1] * 6, "g": ["a", "", "", "b", "c", ""]})
    for read in (lambda: frame.labels("g"), lambda: frame.groups(["plate", "g"], Notes())):
        with pytest.raises(InputError, match=r"row 2: the column 'g' is blank, in 3 rows.*Merged cells"):
            read()
    assert frame.labels("g", needed=frame.text("g") != "")[3] == "b"


def test_genotypes_are_written_as_they_are_and_formulas_are_not(tmp_path):
    cells = ["+/-", "-/-", "+/+", "+", "-1e3", "=A1", "+A1", "-/A1", "@x"]
    write_csv(path := tmp_path / "t.csv", {"g": cells})
    assert path.read_text().split()[1:] == [*cells[:5], *(f"'{cell}" for cell in cells[5:])]
    assert read_frame(path).text("g").tolist() == cells
    path.write_text("g\n'+/-\n'-/-\n'+/+\n")  # as the first release wrote them
    assert read_frame(path).text("g").tolist() == cells[:3]
