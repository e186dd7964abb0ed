import gzip

import numpy as np
import pytest

from scanfit import InputError
from scanfit.io.table import MISSING, Table, decode, numbers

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
    ids, sizes, notes = zip(*(cells for _, cells in table), strict=True)
    assert table.header == ["id", "größe", "note"]
    assert [list(row) for row in zip(ids, numbers(sizes, MISSING, table.decimal_comma), notes, strict=True)] == ROWS


def test_a_quoted_cell_may_span_lines():
    assert list(Table(decode("t.csv", b'a,b\n"x\ny",2\n5",4\n'))) == [(2, ["x\ny", "2"]), (4, ['5"', "4"])]


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "empty"), (b"a,b,c\n1,2\n", "line 2: 2 cells"), (b"\x1f\x8bxx", "damaged gzip")],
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
