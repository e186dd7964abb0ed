"""Files in the layouts of other programs. files/pandas.h5.gz is from pandas 3.1's `to_hdf`, of the frame in PANDAS."""

import gzip
import lzma
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from scanfit import InputError
from scanfit.io.datasets import Stored
from scanfit.io.frame import read_frame

FILES = Path(__file__).parent / "files"
NAN = np.nan
PANDAS = {"x": [1, 2, 3], "n": [4, 5, 6], "y": [2, NAN, 4], "ok": [1, 0, 1]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.h5"


@pytest.fixture
def from_pandas(path):
    path.write_bytes(gzip.decompress((FILES / "pandas.h5.gz").read_bytes()))
    return path


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        ([1.0, -9999, 0], {"_FillValue": -9999.0}, [1, NAN, 0]),
        ([1, 2, 0], {"_FillValue": [0]}, [1, 2, NAN]),
        (np.float32([1, -999.9, -888]), {"missing_value": [-999.9, -888]}, [1, NAN, NAN]),
        ([1, -99, 3], {"missing_value": "-99"}, [1, NAN, 3]),
        (np.uint8([1, 255, 3]), {"_FillValue": -9999}, [1, 255, 3]),
        (np.int16([2, -1, 4]), {"_FillValue": -1, "scale_factor": 0.5, "add_offset": 10}, [11, NAN, 12]),
        (np.int8([-2, -1, 4]), {"_FillValue": -1, "_Unsigned": "true"}, [254, NAN, 4]),
        ([1, 200, -5], {"valid_range": [0, 100]}, [1, NAN, NAN]),
        (np.array([1, -(2**31), 3], ">i4"), {}, [1, NAN, 3]),
        (np.int64([1, -(2**63), -(2**31)]), {}, [1, NAN, -(2**31)]),
        (np.int8([1, -128, 0]), {"storage.mode": "logical"}, [1, NAN, 0]),
        (np.int16([1, -32768, 0]), {}, [1, -32768, 0]),
        (np.array([1, 2, 0], h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2})), {}, [1, NAN, 0]),
        (np.array([2, 1, 2], h5py.enum_dtype({"0.1": 1, "10": 2})), {}, [10, 0.1, 10]),
        (np.int32([2, -(2**31), 1]), {"levels": ["5", "50"]}, [50, NAN, 5]),
    ],
)
def test_values_are_what_their_writer_meant(path, stored, attributes, expected):
    with h5py.File(path, "w") as file:
        file.update(x=[1, 2, 3], y=stored)
        file["y"].attrs.update(attributes)
        assert_array_equal(read_frame(file).numeric("y"), expected)
    assert_array_equal(read_frame(path).numeric("y"), expected)


def test_what_was_never_written_is_missing_and_a_written_zero_is_not(path):
    expected = np.full((5, 7), NAN)
    expected[2:4, 3:6] = expected[4:, 6:] = 0
    with h5py.File(path, "w") as file:
        chunked = file.create_dataset("chunked", (5, 7), "i2", chunks=(2, 3), fillvalue=0)
        chunked[2:4, 3:6] = chunked[4:, 6:] = 0
        for index in ((), slice(1, 5, 2), (slice(None), 4), (2, slice(2, 7)), (0, 0)):
            assert_array_equal(Stored(chunked)[index], expected[index])
        file.create_dataset("declared", (3,), "f8", fillvalue=-1)[:2] = 0
        assert_array_equal(Stored(file["declared"])[()], [0, 0, NAN])
        assert np.isnan(Stored(file.create_dataset("untouched", (3,), "f8"))[()]).all()


def test_a_table_from_r(path):
    kinds = [("dose", "S8"), ("line", h5py.enum_dtype({"None": 1, "b": 2}, "i4")), ("count", "i4")]
    with h5py.File(path, "w") as file:
        file["t"] = np.array([(b"5\xb5M", 1, 7), ("5µM".encode(), -(2**31), -(2**31))], kinds)
    frame = read_frame(path)
    assert (frame.text("dose").tolist(), frame.text("line").tolist()) == (["5µM", "5µM"], ["None", ""])
    assert_array_equal(frame.numeric("count"), [7, NAN])


def test_a_workspace_from_matlab(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, kind, values in [
            ("t", "double", [[1.0, 2]]),
            ("x", "double", [[5.0], [6]]),
            ("u", "double", [[11.0, 21], [12, 22]]),  # [11 12; 21 22]
            ("start", "double", [[1.0, 2, 3]]),
            ("k", "double", [[3.0]]),
            ("title", "char", np.uint16([[65], [66]])),
            ("T", "table", np.uint32([[3707764736, 2, 1, 1, 1, 1]])),
        ]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    frame = read_frame(path)
    assert {name: frame.numeric(name).tolist() for name in frame.columns} == {"t": [1, 2], "x": [5, 6]}
    assert "k" not in frame.columns and "u" in frame.columns
    for name, cause in {"title": "class 'char'", "T": "class 'table'", "u": r"shape \(2, 2\)"}.items():
        with pytest.raises(InputError, match=cause):
            frame.numeric(name)
    assert read_frame(path, axes=("t", "x")).numeric("u").tolist() == [11, 12, 21, 22]


@pytest.mark.parametrize("key", ["fixed", "fixed_levels", "table", "table_levels", "table/table"])
def test_frames_from_pandas(from_pandas, key, monkeypatch):
    monkeypatch.delattr("pickle.loads")
    frame = read_frame(from_pandas, key)
    for name, expected in PANDAS.items():
        assert_array_equal(frame.numeric(name), expected)
    assert [text[:10] for text in frame.text("when")] == ["2020-01-01", "", "2020-01-03"]
    if key == "fixed":
        with pytest.raises(InputError, match=r"column 'g' pickled.*format='table'"):
            frame.text("g")
    else:
        assert frame.text("g").tolist() == ["a", "", "µ"]


def test_a_series_and_categories_from_pandas(from_pandas):
    assert_allclose(list(read_frame(from_pandas, "series").columns.values()), [PANDAS["x"], PANDAS["y"]])
    assert read_frame(from_pandas, "table").text("c").tolist() == ["u", "", "None"]


def test_a_missing_filter_stops_only_the_run_that_needs_it(path):
    with h5py.File(path, "w") as file:
        file["x"] = [1, 2]
        packed = file.create_dataset("y", (2,), "f8", chunks=(2,), compression=32123, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0,), bytes(16))
    assert read_frame(path).numeric("x").tolist() == [1, 2]
    with pytest.raises(InputError, match="'y' is compressed with the HDF5 filter 32123"):
        read_frame(path).numeric("y")


def test_other_programs_own_formats_are_named(tmp_path):
    scipy.io.savemat(tmp_path / "five.dat", {"x": [1.0, 2]})
    scipy.io.savemat(tmp_path / "four.mat", {"x": [1.0, 2]}, format="4")
    (tmp_path / "a.dat").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4\2\1"))
    (tmp_path / "b.dat").write_bytes(gzip.compress(b"RDX3\nX\n\0\0\0\3"))
    (tmp_path / "c.rda").write_bytes(lzma.compress(b"RDX3\nX\n\0\0\0\3"))
    (tmp_path / "~$plate.xlsx").write_bytes(b"\4name")
    causes = {"five.dat": "-v7.3", "four.mat": "-v7.3", "~$plate.xlsx": "lock file"}
    for name, cause in (causes | dict.fromkeys(["a.dat", "b.dat", "c.rda"], "R's own files")).items():
        with pytest.raises(InputError, match=cause):
            read_frame(tmp_path / name)


@pytest.mark.parametrize(
    ("mode", "settings"),
    [("r", {}), ("r+", {}), ("a", {"locking": False}), ("r", {"locking": True}), ("r", {"swmr": True})],
)
def test_a_file_that_the_user_has_open_is_read_and_left_open(path, mode, settings, caplog):
    with h5py.File(path, "w", libver="latest") as file:
        file.update(x=[1, 2], y=[3, 4])
    with h5py.File(path, mode, **settings) as file:
        held = file["y"]
        if mode != "r":
            held[0] = 5  # and not flushed
        assert read_frame(path).numeric("y").tolist() == held[()].tolist()
    assert not caplog.records


@contextmanager
def written_elsewhere(path, then):
    code = f"import h5py, sys; f = h5py.File(sys.argv[1], 'w'); f.update(x=[1, 2], y=[3, 4]); {then}; print(); input()"
    command = [sys.executable, "-uc", code, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        try:
            yield
        finally:
            writer.communicate(b"\n")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows lets no one read a locked file")
def test_a_file_that_another_process_is_writing(path, caplog):
    with written_elsewhere(path, "f.flush()"):
        assert read_frame(path).numeric("y").tolist() == [3, 4]
    assert "open for writing elsewhere" in caplog.text
    with written_elsewhere(path, "pass"), pytest.raises(InputError, match="has not finished writing"):
        read_frame(path)


def test_a_file_that_was_cut_short(path):
    with h5py.File(path, "w") as file:
        file.update(x=np.arange(900), y=np.arange(900))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged or incomplete"):
        read_frame(path)


def test_a_text_table_is_read_without_the_libraries_for_other_files():
    code = (
        "import sys, scanfit.io.frame, scanfit.io.store; scanfit.io.frame.read_frame(sys.argv[1]); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code, FILES / "runs.csv"], text=True).split()
    assert "numpy" in modules and not {"h5py", "openpyxl", "charset_normalizer", "pandas"} & set(modules)
