import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from scanfit import InputError, dialect
from scanfit.io import sizes
from scanfit.io.frame import read_frame
from scanfit.io.numbers import MISSING, numbers
from scanfit.io.source import decode
from scanfit.io.table import Table
from scanfit.runtime import memory
from scanfit.runtime.errors import Notes

TEXT = 'id,größe,note\n007,1.5,"a, b"\n#7,-2e3,\n'
ROWS = [["007", 1.5, "a, b"], ["#7", -2000.0, ""]]


@pytest.mark.parametrize(
    "data",
    [
        *(
            TEXT.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n")),
        *((head + TEXT).encode() for head in ("# comment\n", "Study 12\n\n", "Study 12,,\n", "sep=,\n")),
        "id;größe;note\n007;1,5;a, b\n#7;-2e3;\n".encode(),
        "id\tgröße\tnote\n007\t1.5\ta, b\n#7\t\N{MINUS SIGN}2e3\t\n".encode(),
        'id , größe, note\n 007, 1.5 , "a, b"\n#7,-2e3, \n'.encode(),
        gzip.compress(TEXT.encode()),
    ],
)
def test_one_table_however_it_was_saved(data):
    table = Table(decode("t.csv", data))
    ids, lengths, notes = zip(*(cells for _, cells in table), strict=True)
    assert table.header == ["id", "größe", "note"]
    assert [list(row) for row in zip(ids, numbers(lengths, MISSING, table.decimal), notes, strict=True)] == ROWS


def test_a_quoted_cell_may_span_lines():
    assert list(Table(decode("t.csv", b'a,b\n"x\ny",2\n5",4\n'))) == [(2, ["x\ny", "2"]), (4, ['5"', "4"])]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"a,b,c\n1,2\n", "line 2: 2 cells"),
        (b"\x1f\x8bxx", "damaged gzip"),
        (b'a,b\n"x,2\n3,4\n', "line 2: a quotation mark is left open"),
        (b"a\tb\n1\t2\n1,250\t3\n", "line 3: '1,250' may mean 1.250 or 1250.*--decimal"),
        (b"a;b\n1,5;2\n1.250;3\n", "line 3: '1.250' may mean.*--decimal"),
        (b'a,b\n0.5,"1,250"\n', "--decimal"),
        ("имя,длина\n1,2\n".encode("cp1251"), "--encoding"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        (b"PK\x03\x04", "damaged workbook"),
    ],
)
def test_faults(data, message):
    with pytest.raises(InputError, match=message):
        list(Table(decode("t.csv", data)))


def test_only_plain_numbers_are_numbers():
    assert numbers(["1_0"], MISSING) is None and numbers(["1,5"], MISSING) is None
    np.testing.assert_array_equal(numbers(["NA", "-", ".5"], MISSING), [np.nan, np.nan, 0.5])


@pytest.mark.parametrize("above", ["sep=,\n", "Growth report,\n,\n", "Growth report\n\n"])
def test_what_stands_above_a_table_of_two_columns_is_skipped(above):
    table = Table(decode("growth.csv", f"{above}t,n\n0,1\n1,2\n2,4\n".encode()))
    assert (table.header, len(list(table))) == (["t", "n"], 3)


def test_a_stray_nul_is_not_taken_for_utf16():
    with pytest.raises(InputError, match="not a text file"):
        decode("plate.csv", b"well,X\n" + b"1,2\0\n" + b"3,4\n" * 20)


def column(data, name="b", **settings):
    with dialect(**settings):
        table = Table(decode("t.csv", data))
    return numbers([cells[table.header.index(name)] for _, cells in table], MISSING, table.decimal).tolist()


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("a\tb\n1\t1,250\n", {"decimal": "point"}, [1250]),
        ("a\tb\n1\t1,250\n", {"decimal": "comma"}, [1.25]),
        ("a\tb\n0,5\t1,250\n", {}, [1.25]),
        ("a;b\n1;1,250\n", {}, [1.25]),
        ("a;b\n0,5;1.250\n", {"decimal": "comma"}, [1250]),
        ("a;b\n0,5;1.250\n", {"decimal": "both"}, [1.25]),
        ("a;b\n1;1.250,5\n2;1 250,5\n", {}, [1250.5, 1250.5]),
        ('a,b\n1,"1,250.5"\n', {}, [1250.5]),
        ('a,b\n"x",1.250\n"y","2.5"\n', {}, [1.25, 2.5]),
        ('a,b\n1,"2,5"\n', {}, [2.5]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', {}, [6, 8]),
        (",a,b\n1,5,6\n2,7,8\n", {}, [6, 8]),
        ("Date,2020\na,b,c,d,e\n1,2,3,4,5\n", {}, [2]),
        ("Date,2020\na,b\n1,2\n", {"header_line": 2}, [2]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [2]),
    ],
)
def test_numbers_and_headers_in_their_context(text, settings, expected):
    assert column(text.encode(), **settings) == expected


def test_a_named_encoding():
    assert column("имя,масса\nx,2\n".encode("cp1251"), "масса", encoding="cp1251") == [2]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        sheet["A3"].number_format = "000"
    book.save(data := io.BytesIO())
    return data.getvalue()


def test_workbooks():
    rows = [["Study 12"], ["id", "b", "note"], [7, 1.5, "a, b"], [], ["#7", -2e3]]
    assert [cells for _, cells in Table(decode("t.xlsx", workbook(one=rows)))] == [
        ["007", "1.5", "a, b"],
        ["#7", "-2000", ""],
    ]
    two = workbook(one=rows, two=[["b"], [4]])
    assert column(two, sheet="two") == [4]
    with pytest.raises(InputError, match=r"several sheets: one, two\. Choose one with --sheet"):
        column(two)
    with pytest.raises(InputError, match="formula in cell B2 has no stored value"):
        column(workbook(one=[["a", "b"], [1, "=A2*2"]]))


def test_what_would_not_fit_is_refused_before_it_is_unpacked(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e8)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", bytes(40_000_000))
    for data in (packed.getvalue(), gzip.compress(bytes(40_000_000), 1)):
        with pytest.raises(InputError, match=r"Unpacked, t holds .* 0\.10 GB is free\. Split it"):
            decode("t", data)
    (tmp_path / "t.csv").write_text("a,b\n" + "1,2\n" * 2_000_000)
    with pytest.raises(InputError, match=r"cells of t\.csv needs about 0\.13 GB"):
        read_frame(tmp_path / "t.csv")
    monkeypatch.setattr(sizes, "LARGEST", 1e6)
    with pytest.raises(InputError, match="the limit is"):
        read_frame(tmp_path / "t.csv")


@pytest.mark.parametrize("last", ["Total,3", '"MEAN",1.5\n,\n', "Grand total , 3\n\n"])
def test_a_row_of_totals_is_not_taken_as_data(tmp_path, last):
    (path := tmp_path / "t.csv").write_text(f"id,b\nu,1\nv,2\n{last}")
    with pytest.raises(InputError, match=r"line 4: the row '.*' seems to sum up"):
        read_frame(path)
    path.write_text("kind,total\nfree,1\ntotal,2\nfree,3\ntotal,4\n")
    assert read_frame(path).numeric("total").tolist() == [1, 2, 3, 4]


def test_groups_that_may_be_slips_are_named(tmp_path):
    (path := tmp_path / "t.csv").write_text("g,b\né,1\ne\u0301,2\nLip,3\nLIP,4\n,5\n", encoding="utf-8")
    labels, codes = read_frame(path).groups(["g"], notes := Notes())
    assert (labels, codes.tolist()) == ([("é",), ("Lip",), ("LIP",), ("",)], [0, 0, 1, 2, 3])
    assert "no 'g'" in notes[0] and "kept apart: LIP, Lip." in notes[1]
