import h5py
import numpy as np
import pandas as pd
import pytest

from scanfit import InputError, ode
from scanfit.ode.problem.loading import load
from scanfit.runtime.errors import Notes

DECAY = {"equations": {"a": "-k*a"}, "parameters": {"k": {"min": 0}}}


def read(data, **settings):
    return load(DECAY | {"data": settings}, data, Notes())[1]


def written(folder, text):
    (folder / "d.csv").write_text(text)
    return folder / "d.csv"


def runs():
    t, rng = np.arange(1.0, 9), np.random.default_rng(0)
    return pd.concat(
        pd.DataFrame({"run": name, "t": t, "a": start * np.exp(-0.4 * t) + rng.normal(0, 0.01, 8)})
        for name, start in (("low", 2), ("mid", 5), ("high", 20))
    )


def test_columns_names_a_table_without_a_header(tmp_path):
    path = written(tmp_path, "".join(f"{t},{2 * np.exp(-0.4 * t):.4f}\n" for t in range(8)))
    result = ode.fit(DECAY | {"data": {"file": path, "columns": ["t", "a"]}}, seed=1)
    assert len(result.data.values) == 8
    assert result.parameters == pytest.approx({"k": 0.4, "a(0)": 2}, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "x,0,0\nx,1,2.5\n",
        "x;0;0\nx;1;2,5\n",
        "# by hand\nx 0 0\nx 1 2.5\n",
        "run,t,a\nx,0,0\nx,1,2.5\n",
        "a,t,run\n0,0,x\n2.5,1,x\n",
    ],
)
def test_the_first_row_is_data_unless_it_is_a_header(tmp_path, text):
    data = read(written(tmp_path, text), columns=["run", "t", "a"], experiment="run")
    assert (data.experiments, data.times.tolist(), data.values.tolist()) == (["x"], [0, 1], [0, 2.5])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("0,1,2\n1,2,3\n", ["t", "a"], "gives 2 names, but d.csv has 3 columns"),
        ("0,1\n1,2\n", "t,a", "must be a list of names"),
        ("0,1\n1,2\n", ["t", "t"], "must appear once"),
        ("0,oops\n1,2\n", ["t", "a"], "line 1: the column 'a' has 'oops'"),
        ("0,9,,,\n1,2,3,4,5\n2,2,3,4,5\n", ["t", "a", "b", "c", "d"], "line 1: this row is too empty"),
        ("0,1\n1,2\n", [], "`columns` under"),
    ],
)
def test_names_that_do_not_suit_the_table_are_refused(tmp_path, text, columns, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, text), columns=columns)


def test_merged_cells_label_all_their_rows(tmp_path):
    runs().set_index(["run", "t"]).to_excel(tmp_path / "runs.xlsx")
    result = ode.fit(DECAY | {"data": {"experiment": "run", "initial_time": 0}}, tmp_path / "runs.xlsx", seed=1)
    assert result.experiments == ("low", "mid", "high")
    assert result.errors[0] == pytest.approx(0.000373, rel=0.01)


@pytest.mark.parametrize("blank", ["", " ", None, np.nan])
def test_a_blank_label_is_refused_unless_its_row_has_no_measurement(blank):
    table = {"run": np.array(["x", "x", blank], object), "t": [0, 1, 2], "a": [3, 2, 1]}
    with pytest.raises(InputError, match="row 3: the column 'run' is blank"):
        read(table, experiment="run")
    assert read(table | {"a": [3, 2, np.nan]}, experiment="run").experiments == ["x"]


def test_what_a_mask_hides_is_not_data():
    hidden = np.ma.masked_equal([3, -999, 1], -999)
    assert read({"t": [0, 1, 2], "a": hidden}).values.tolist() == [3, 1]
    with pytest.raises(InputError, match="times must be finite"):
        ode.simulate(DECAY, {"k": 1, "a": 1}, times=hidden)
    images = np.ma.ones((4, 2, 50, 50))
    images[0, 1, 3, 3] = np.ma.masked
    with pytest.raises(InputError, match="Frame 0 has a pixel"):
        ode.extract(images, ode.Optics(dark=(0, 1), flat=(1, 2)))


def test_a_fill_value_in_an_open_stack_is_not_a_pixel(tmp_path):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        images = file.create_dataset("images", data=np.ones((4, 2, 50, 50)))
        images.attrs["_FillValue"] = images[0, 1, 3, 3] = -999.0
        with pytest.raises(InputError, match="Frame 0 has a pixel"):
            ode.extract(images, ode.Optics(dark=(0, 1), flat=(1, 2)))
