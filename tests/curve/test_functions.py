"""Python functions as models."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from curve_data import X
from numba.core import event
from scipy import special
from scipy.optimize import curve_fit

from scanfit import curve
from scanfit.curve import Solver
from scanfit.curve.tracing import trace

TABLE = pd.read_csv(Path(__file__).with_name("cases") / "python-array-function.csv")
GAIN = 1.0


def total(x, a, k):
    return a * np.cumsum(np.exp(-k * x))


def centred(x, a, k):
    return a + k * (x - np.mean(x))


def smoothed(x, a, k):
    return a * np.convolve(np.exp(-k * x), np.ones(30))[: len(x)]


def relative(x, a, k):
    return a * (1 - np.exp(-k * len(x) * x / x.max()))


@pytest.mark.parametrize("function", [total, centred, smoothed, relative])
@pytest.mark.parametrize("start", [{}, {"a": 4, "k": 0.2}])
def test_a_function_of_whole_arrays_is_fitted_as_scipy_fits_it_also_around_a_gap(function, start):
    x, y = TABLE.x.to_numpy(), np.array([TABLE.y] * 2)
    y[1, 3] = np.nan
    batch = curve.fit_many({"x": x, "y": y}, function, solver=Solver(start=start))
    for i, row in enumerate(y):
        used = ~np.isnan(row)
        values, covariance = curve_fit(lambda _, *p, used=used: function(x, *p)[used], None, row[used], [4, 0.2])
        alone = curve.fit({"x": x, "y": row}, function, solver=Solver(start=start))
        expected = pytest.approx([*values, *np.sqrt(np.diag(covariance))], rel=1e-4)
        assert [*alone.values, *alone.errors] == expected and [*batch.values[i], *batch.errors[i]] == expected
        assert alone.band.mean == pytest.approx(function(x, *alone.values)) and batch.n[i] == len(alone.y) == used.sum()


def traced(x, a, k):
    return GAIN * a * np.exp(-k * x)


def on_arrays(x, a, k):
    return GAIN * a * np.exp(-k * np.asarray(x))


def on_numbers(x, a, k):
    return GAIN * a * math.exp(-k * x)


@pytest.mark.parametrize("function", [traced, on_arrays, on_numbers])
def test_a_function_is_compiled_once_but_follows_its_globals(function, monkeypatch):
    data, solver = {"x": X, "y": 3 * np.exp(-0.5 * X) + 1e-9 * np.cos(9 * X)}, Solver(start={"a": 1, "k": 1})
    assert curve.fit(data, function, solver=solver).values == pytest.approx([3, 0.5])
    with event.install_recorder("numba:run_pass") as seen:
        curve.fit(data, function, solver=solver)
    assert not seen.buffer
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert curve.fit(data, function, solver=solver).values == pytest.approx([1.5, 0.5])


def test_only_what_is_done_point_by_point_is_traced():
    def stepped(x, a):
        return np.where(x < a, special.erfc(x) ** 2, np.clip(2 - x / a, 0, 1)) + (x >= 1) * abs(np.float32(2) - x)

    x = np.linspace(-2, 3, 21)
    assert trace(stepped, ["x", "a"], ["x"]).evaluate({"x": x, "a": 0.5}) == pytest.approx(stepped(x, 0.5))
    for function in (
        lambda x, a: a * x / np.max(x),
        lambda x, a: a * (x - x[0]),
        lambda x, a: a * x / np.size(x),
        lambda x, a: a * np.maximum.accumulate(x),
        lambda x, a: x if a > 0 else -x,
        lambda x, a: a * x * np.ones(4),
        lambda x, a: a * (x - x.mean() if isinstance(x, np.ndarray) else x),
    ):
        assert trace(function, ["x", "a"], ["x"]) is None
