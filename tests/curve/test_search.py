"""Fits with no start."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from scanfit import curve

SLICE = ("Michaelis-Menten", "four-parameter logistic", "ready-made gaussian", "decay", "three peaks", "damped sine")


def test_a_slice_of_the_trial(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "trials")
    trials = importlib.import_module("curves")
    outcomes = list(trials.trial({name: trials.FAMILIES[name] for name in SLICE}, 60, seed=7, most_points=5000))
    assert [(name, number) for name, number, _, outcome in outcomes if outcome.worse] == []
    assert sum(outcome.says_so for *_, outcome in outcomes) <= 3


@pytest.mark.parametrize(("x_unit", "y_unit", "origin"), [(1e-16, 1e12, 0), (1e12, 1e-16, 0), (1, 1, 1e6)])
def test_units_origin_and_company_change_nothing(x_unit, y_unit, origin):
    x, rng = np.linspace(0, 1, 60), np.random.default_rng(1)
    y = np.sin(2 * np.pi * rng.uniform(2, 20, (4, 1)) * x + 1) + rng.normal(0, 0.2, (4, 60))
    y[1, 7:11] = np.nan
    model = "y ~ a*cos(2*pi*x/T + p) + c"
    batch = curve.fit_many({"x": (x + origin) * x_unit, "y": y * y_unit}, model)
    for i, row in enumerate(y):
        alone = curve.fit({"x": x, "y": row}, model)
        assert batch.converged[i] and batch.deviance[i] / y_unit**2 == pytest.approx(alone.deviance, rel=1e-6)
        found = batch.values[i, 1] / x_unit, batch.errors[i, 1] / x_unit
        assert found == pytest.approx((alone.values[1], alone.errors[1]), rel=1e-4)


def test_a_long_curve_keeps_its_narrow_peak_and_its_fast_wave():
    x, rng = np.linspace(0, 1, 20_000), np.random.default_rng(1)
    y = np.exp(-((x - 0.637) ** 2) / (2 * 3e-4**2)) + rng.normal(0, 0.2, len(x))
    assert curve.fit({"x": x, "y": y}, "gaussian").parameters["centre"] == pytest.approx(0.637, abs=1e-4)
    y = np.cos(2 * np.pi * 1234.5 * x) + rng.normal(0, 0.5, len(x))
    assert 1 / curve.fit({"x": x, "y": y}, "y ~ a*cos(2*pi*x/T + p) + c").values[1] == pytest.approx(1234.5, abs=0.1)


def test_a_phase_stays_small_whatever_the_units(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "trials")
    trials = importlib.import_module("curves")
    problem = trials.plant(trials.FAMILIES["damped sine"], np.random.default_rng([77, 1317]))
    result = curve.fit({"x": problem.x, "y": problem.y}, f"y ~ {problem.family.formula}")
    assert result.converged and (np.abs(result.values - list(problem.truth.values())) < 4 * result.errors).all()
