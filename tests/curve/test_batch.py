import h5py
import numpy as np
import pandas as pd
import pytest
from curve_data import MICHAELIS, X
from scipy.optimize import curve_fit

import scanfit
from scanfit import Run, curve
from scanfit.curve import Noise, Solver, sources


def curves(count):
    rng = np.random.default_rng(1)
    y = rng.uniform(1, 3, (count, 1)) * X / (rng.uniform(0.2, 1, (count, 1)) + X) + rng.normal(0, 0.05, (count, 25))
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


@pytest.mark.parametrize("noise", [Noise(), Noise(sigma="sd"), Noise(information="observed")])
@pytest.mark.parametrize("solver", [Solver(), Solver(start={"b1": 1, "b2": 0.3}, bounds={"b2": (0, 0.6)})])
def test_a_batch_equals_its_curves_one_by_one(solver, noise):
    y, sd = curves(12), np.linspace(0.05, 0.1, 25)
    arrays = curve.fit_many({"x": X, "y": y, "sd": sd}, MICHAELIS, solver=solver, noise=noise)
    long = pd.DataFrame(
        {
            "well": np.repeat([f"w{i}" for i in range(12)], 25),
            "x": np.tile(X, 12),
            "y": y.ravel(),
            "sd": np.tile(sd, 12),
        }
    )
    grouped = curve.fit_many(long.sort_values("x", kind="stable"), MICHAELIS, by="well", solver=solver, noise=noise)
    assert grouped.groups[:, 0].tolist() == list(long.well.unique())
    for i in range(12):
        alone = curve.fit({"x": X, "y": y[i], "sd": sd}, MICHAELIS, solver=solver, noise=noise)
        for many in (arrays, grouped):
            assert [*many.values[i], *many.errors[i], many.deviance[i]] == pytest.approx(
                [*alone.values, *alone.errors, alone.deviance], rel=1e-6, nan_ok=True
            )


def test_a_bad_curve_never_costs_the_batch():
    y, sd = curves(6), np.ones((6, 25))
    y[1], y[2, 4], y[4], y[3, 0], sd[3, 0] = np.nan, np.inf, 0, 1, 0
    result = curve.fit_many({"x": X, "y": y, "sd": sd}, MICHAELIS, noise=Noise(sigma="sd"))
    assert result.to_frame().status[1:5].tolist() == ["too-few-points", "bad-data", "bad-data", "singular"]
    assert result.converged.tolist() == [True, False, False, False, False, True] and len(result.notes) == 3


def test_hdf5_to_hdf5_in_chunks_on_any_threads(tmp_path, monkeypatch):
    y = curves(1000).astype(np.float32)
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["run/x"], file["run/y"] = np.tile(X, (1000, 1)), y
    expected = curve.fit_many({"x": X, "y": y}, "michaelis_menten", run=Run(threads=1))
    monkeypatch.setattr(sources, "_POINTS_AT_ONCE", 7000)
    streamed = curve.fit_many(tmp_path / "in.h5", "michaelis_menten", dataset="run", out=tmp_path / "out.h5")
    assert (
        streamed.to_dict() == expected.to_dict() == scanfit.load(tmp_path / "out.h5").to_dict()
        and expected.converged.all()
    )


def test_binomial_curves_by_group(shared):
    table = pd.read_csv(shared / "curve" / "selenium.csv")
    model, noise = "affected ~ 1/(1 + (ed50/dose)^b)*(1 - c) + c", Noise(trials="n")
    result = curve.fit_many(table, model, by="type", noise=noise)
    assert result.deviance == pytest.approx(
        [curve.fit(part, model, noise=noise).deviance for _, part in table.groupby("type")], rel=1e-6
    )


def test_no_fit_ends_behind_a_pole_and_each_is_at_its_optimum():
    """From this start, the first Gauss-Newton step takes km below zero for many of these curves."""
    rng, x, formula = np.random.default_rng(1), np.linspace(0.05, 6, 25), "y ~ v*x/(k + x)"
    truth = np.column_stack([rng.uniform(1, 3, 400), rng.uniform(0.2, 0.4, 400)])
    y = truth[:, :1] * x / (truth[:, 1:] + x) + rng.normal(0, 0.05, (400, 25))
    fits = curve.fit_many({"x": x, "y": y}, formula, solver=Solver(start={"v": 1, "k": 0.75}))
    exact = [curve_fit(lambda x, v, k: v * x / (k + x), x, *own, ftol=1e-15)[0] for own in zip(y, truth, strict=True)]
    assert np.abs((fits.values - exact) / fits.errors).max() < 2e-4
    for row, expected in zip(y[:30], exact, strict=False):
        single = curve.fit({"x": x, "y": row}, formula, solver=Solver(start={"v": 1, "k": 0.75}))
        assert single.values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "model", ["y ~ a*cos(2*pi*x/T + p) + c", lambda x, a, T, p, c: a * np.cos(2 * np.pi * x / T + p) + c]
)
def test_a_search_finds_the_wave_and_not_its_aliases(model):
    x, periods = np.arange(0, 96, 2.0), np.linspace(16, 30, 8)
    y = 37 + 2 * np.cos(2 * np.pi * x / periods[:, None] + 1) + np.random.default_rng(1).normal(0, 0.05, (8, 48))
    y[2, 5] = np.nan
    batch = curve.fit_many({"x": x, "y": y}, model)
    assert np.abs(batch.values[:, batch.names.index("T")]) == pytest.approx(periods, rel=0.01)
    for row, period in zip(y[:4], periods, strict=False):
        single = curve.fit({"x": x, "y": row}, model)
        assert single.converged and single.parameters["T"] == pytest.approx(period, rel=0.01)
