"""What is not data reaches no job as data."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scanfit
from scanfit import InputError, assay, curve
from scanfit.ode.problem.loading import load
from scanfit.runtime.errors import Notes

FILES = Path(__file__).parent / "files"
LINE = "y ~ a + b*x"
X = np.arange(1.0, 11)
Y = np.round(10 + 20 * X + 3 * np.sin(X))
KEPT = X != 4


def line(x, y):
    return np.polyfit(x, y, 1)[::-1]


def stored(path, attributes=None, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update(arrays)
        file["y"].attrs.update(attributes or {})
    return path


def test_masked_points_are_left_out():
    y = np.ma.masked_equal([1.1, 2.9, -999, 7.1, 8.9, 11.0], -999)
    fit = curve.fit({"x": np.arange(6), "y": y}, LINE)
    assert len(fit.y) == 5 and fit.values == pytest.approx([1.0302, 1.9884], abs=1e-4)
    for rows in (np.ma.vstack([y, y]), [y, y], [y.tolist(), y.tolist()]):
        assert_allclose(curve.fit_many({"x": np.arange(6), "y": rows}, LINE).values, [fit.values] * 2, 1e-6)


@pytest.mark.parametrize(("mark", "attributes"), [(-(2**31), {}), (-9999, {"_FillValue": -9999})])
def test_marked_points_are_left_out(tmp_path, mark, attributes):
    y, expected = np.where(KEPT, Y, mark).astype(">i4"), line(X[KEPT], Y[KEPT])
    assert_allclose(curve.fit(stored(tmp_path / "one.h5", attributes, x=X, y=y), LINE).values, expected, 1e-6)
    many = stored(tmp_path / "many.h5", attributes, x=X, y=[y, y])
    with h5py.File(many) as file:
        for data in (many, file):
            assert_allclose(curve.fit_many(data, LINE).values, [expected] * 2, 1e-6)


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_matlab_vectors_are_one_curve_and_its_matrices_many(tmp_path, cli, shape):
    path = stored(tmp_path / "one.mat", x=X.reshape(shape), y=Y.reshape(shape))
    found = cli.json("curve", "fit", path, "--model", LINE)["parameters"]
    assert_allclose([found[name]["value"] for name in "ab"], line(X, Y), 1e-6)
    for count in (3, len(X)):
        rows = Y + np.arange(count)[:, None]
        path = stored(tmp_path / "many.mat", x=X.reshape(shape), y=rows if shape[0] == 1 else rows.T)
        assert_allclose(curve.fit_many(path, LINE).values, [line(X, y) for y in rows], 1e-6)


def test_what_pandas_writes_by_default_is_one_curve(cli):
    with h5py.File(FILES / "pd_fixed.h5") as file:
        [frame] = file.values()
        columns = dict(zip(frame["block0_items"].asstr(), frame["block0_values"][()].T, strict=True))
    found = cli.json("curve", "fit", FILES / "pd_fixed.h5", "--model", LINE)["parameters"]
    assert_allclose([found[name]["value"] for name in "ab"], line(columns["x"], columns["y"]), 1e-6)


def test_a_stack_is_refused_by_its_shape(tmp_path, cli):
    path = stored(tmp_path / "stack.h5", x=X, y=np.ones((3, 4, 10)))
    assert "'y' has shape (3, 4, 10)" in cli.refuses("curve", "fit", path, "--model", LINE)
    for data in (path, {"x": X, "y": np.ones((3, 4, 10))}):
        for fit in (curve.fit, curve.fit_many):
            with pytest.raises(InputError, match=r"\(3, 4, 10\)"):
                fit(data, LINE)


def test_a_batch_with_a_missing_filter(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["x"] = X
        y = file.create_dataset("y", (3, 10), "f8", chunks=(3, 10), compression=32123, allow_unknown_filter=True)
        y.id.write_direct_chunk((0, 0), bytes(240))
    with pytest.raises(InputError, match="filter 32123"):
        curve.fit_many(tmp_path / "t.h5", LINE)


def test_a_result_that_the_user_has_open_is_loaded(tmp_path):
    (fit := curve.fit({"x": X, "y": Y}, LINE)).save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5"):
        assert scanfit.load(tmp_path / "fit.h5").to_dict() == fit.to_dict()


def test_placeholders_are_not_fitted_or_called(cli):
    assert "cell D2" in cli.refuses("curve", "fit", FILES / "plate.xlsx", "--model", LINE)
    assert "cell D2" in cli.refuses("assay", "call", FILES / "plate.xlsx", "--channels", "raw,y")


def test_merged_labels_make_their_groups_and_blank_ones_none():
    assert curve.fit_many(FILES / "runs.xlsx", "a ~ c + b*t", by="run").groups.tolist() == [["low"], ["mid"], ["high"]]
    data = {"g": ["a", *[""] * 4, "b", *[""] * 4], "x": X, "y": Y}
    with pytest.raises(InputError, match="'g' is blank"):
        curve.fit_many(data, LINE, by="g")
    with pytest.raises(InputError, match="'g' is blank"):
        assay.call(data, channels=("x", "y"), by="g")


def test_merged_labels_make_their_experiments_and_blank_ones_none():
    problem = {"data": {"experiment": "run"}, "equations": {"a": "-k*a"}, "parameters": {"k": {"min": 0}}}
    merged, written_out = (load(problem, FILES / name, Notes())[1] for name in ("runs.xlsx", "runs.csv"))
    assert merged.experiments == ["low", "mid", "high"]
    assert merged.experiment.tolist() == written_out.experiment.tolist()
    assert_allclose(merged.values, written_out.values)
    with pytest.raises(InputError, match="'run' is blank"):
        load(problem, {"run": ["a", "", "b", ""], "t": [0, 1, 0, 1], "a": [2, 1, 4, 2]}, Notes())
