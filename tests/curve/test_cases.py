"""Ordinary inputs that are easy to get wrong in silence. The values are SciPy's, from a good start."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from scanfit import InputError, curve
from scanfit.curve import Noise, Solver

CASES = Path(__file__).with_name("cases")
LOGISTIC4 = "bottom + (top - bottom)/(1 + (ec50/dose)^hill)"


def warnings_of(result):
    return " ".join(note for note in result.notes if note.startswith("Warning"))


def both(name, model, **options):
    """The fit alone, which the same curve in a batch must equal."""
    table = pd.read_csv(CASES / f"{name}.csv")
    alone = curve.fit(table, model, **options)
    batch = curve.fit_many(pd.concat([table.assign(well=1), table.assign(well=2)]), model, by="well", **options)
    assert batch.converged.tolist() == [alone.converged] * 2 and batch.model == alone.model
    assert batch.deviance == pytest.approx(alone.deviance, rel=1e-6)
    if alone.converged:
        assert batch.values[1] == pytest.approx(alone.values, rel=1e-4, abs=0)
        assert batch.errors[1] == pytest.approx(alone.errors, rel=1e-3, abs=0, nan_ok=True)
    return alone


def test_errors_with_a_dose_of_zero():
    result = both("zero-dose-se", "growth ~ logistic4(dose)")
    assert result.errors == pytest.approx([1.4784, 0.95405, 0.15574, 0.25365], rel=1e-4) and not result.notes


def test_a_noisy_step_is_not_lost_as_a_flat_line():
    assert both("batch-flat", "cells ~ logistic4(molar)").deviance == pytest.approx(7345.7, abs=0.1)


def test_a_flat_end_on_a_bound_is_no_success():
    data = {"x": np.geomspace(1, 100, 9), "y": 5 - np.geomspace(1, 100, 9) ** 0.1}
    solver = Solver(start={"bottom": 0, "top": 4, "ec50": 0, "hill": 2}, method="hook")
    result = curve.fit(data, "y ~ logistic4(x)", solver=solver)
    assert not result.converged and "is flat" in warnings_of(result)
    constant = curve.fit(data | {"y": np.ones(9)}, "y ~ logistic4(x)")
    assert not constant.converged and "is flat" in warnings_of(constant)


@pytest.mark.parametrize("model", ["logistic4(dose)", LOGISTIC4])
@pytest.mark.parametrize("start", [{}, {"bottom": 40, "top": 50, "ec50": 1, "hill": -1}])
def test_plateaus_do_not_swap_to_escape_their_bounds(model, start):
    solver = Solver(start=start, bounds={"bottom": (0, None), "top": (None, 100)})
    result = both("logistic4-bound-swap", f"inhib ~ {model}", solver=solver)
    assert [*result.values, result.deviance] == pytest.approx([0, 95.07, 0.8129, 1.493, 15.93], rel=5e-4)
    assert result.converged and result.at_bound == ("bottom",)


def test_a_damped_sine_in_seconds_and_hertz():
    result = both("damped-sine", "v ~ A*exp(-t/tau)*sin(2*pi*f*t+ph)+c")
    assert result.values == pytest.approx([0.4975, 2.002e-6, 1.49736e6, 0.7125, 0.3015], rel=3e-4)
    assert result.converged and not result.notes


def test_overlapping_peaks():
    peaks = "+".join(f"a{i}*exp(-(nm-m{i})^2/(2*w{i}^2))" for i in (1, 2, 3))
    result = both("three-peaks", f"od ~ c+{peaks}")
    assert sorted(result.parameters[f"m{i}"] for i in (1, 2, 3)) == pytest.approx([325.04, 380.03, 394.03], abs=0.01)
    assert result.deviance == pytest.approx(0.01678, abs=1e-5) and result.values.min() > 0 and not result.notes


def test_a_missing_peak_is_reported():
    assert "Neighbouring residuals" in warnings_of(both("three-peaks", "od ~ gaussian(nm)"))


def test_calendar_years():
    result = both("calendar-years", "sales ~ a*exp(b*year)")
    assert result.converged and (result.values[1], result.deviance) == pytest.approx((0.23527, 114.3), rel=3e-4)
    table = pd.read_csv(CASES / "calendar-years.csv")
    far, near = (curve.fit(own, "sales ~ a*exp(b*year)", profile=True) for own in (table, table - [2016, 0]))
    assert (far.errors[1], *far.intervals[1]) == pytest.approx((near.errors[1], *near.intervals[1]), rel=1e-5)
    assert far.at_data.high == pytest.approx(near.at_data.high, rel=1e-6) and far.errors[0] > 0


def test_unix_times():
    result = both("unix-times", "temp ~ exponential(stamp)")
    assert (*result.values[[0, 2]], result.deviance) == pytest.approx((18.85, 0.0016435, 0.591), rel=1e-3)
    assert result.converged and "stamp = 1750000000" in warnings_of(result)
    assert both("unix-times", "temp ~ exponential(stamp - 1750000000)").values == pytest.approx(result.values)
    typed = both("unix-times", "temp ~ c + a*exp(-k*stamp)")
    assert not typed.converged and "(stamp - 1750000000)" in warnings_of(typed)


def test_a_straight_line_far_from_zero_keeps_its_errors():
    x, y = 1.75e9 + np.arange(12.0), np.arange(12.0) + np.cos(np.arange(12.0) ** 2)
    result, line = curve.fit({"x": x, "y": y}, "y ~ a + b*x"), stats.linregress(x - x[0], y)
    assert result.converged and (result.values[1], result.errors[1]) == pytest.approx((line.slope, line.stderr), 1e-5)


def test_logarithms_of_doses():
    table = pd.read_csv(CASES / "log-dose.csv").assign(well=1)
    for fit in (curve.fit, lambda *arguments: curve.fit_many(*arguments, by="well")):
        with pytest.raises(InputError, match=r"doses of 0 or more.*logistic4\(10\^logM\)"):
            fit(table, "viable ~ logistic4(logM)")
    result = both("log-dose", "viable ~ logistic4(10^logM)")
    found = (*result.values[:2], np.log10(result.values[2]), result.deviance)
    assert found == pytest.approx((6.78, 97.24, -6.688, 15.40), rel=1e-3)
    mixed = {"x": np.array([table.logM, 10**table.logM]), "y": np.array([table.viable] * 2)}
    assert curve.fit_many(mixed, "logistic4").to_frame().status[0] == "bad-data"


@pytest.mark.parametrize(
    ("name", "model", "message"),
    [
        ("level-typo", "v ~ (vm+dv*line.Mutant)*s/(k+s)", "line has the values wild, mutant"),
        ("column-names", "Mean signal ~ michaelis_menten(Dose (mg/L))", "backticks: `Dose .mg/L.`, `Mean signal`"),
        ("three-peaks", "od ~ gaussian(nm) + gaussian(nm)", "must be the whole right side"),
        ("three-peaks", "od ~ 2*gaussian(nm)", "must be the whole right side"),
    ],
)
def test_slips_in_a_model_are_named(name, model, message):
    with pytest.raises(InputError, match=message):
        curve.fit(CASES / f"{name}.csv", model)


def test_names_in_backticks():
    assert both("column-names", "`Mean signal` ~ michaelis_menten(`Dose (mg/L)`)").converged


def test_a_stack_is_refused_by_its_shape(tmp_path):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file["x"], file["y"] = np.arange(12.0), np.ones((3, 4, 12))
    with pytest.raises(InputError, match=r"\(3, 4, 12\)"):
        curve.fit_many(tmp_path / "stack.h5", "y ~ exponential(x)")


@pytest.mark.parametrize(("masked", "noise"), [("y", None), ("x", None), ("s", "sigma"), ("s", "weights")])
def test_masked_values_are_left_out(masked, noise):
    data = {"x": np.arange(6.0), "y": np.array([1.1, 2.9, 4.0, 7.1, 8.9, 11.0]), "s": np.ones(6)}
    data[masked][2] = -999
    data[masked] = np.ma.masked_equal(data[masked], -999)
    noise = Noise(**{noise: "s"} if noise else {})
    alone = curve.fit(data, "y ~ a + b*x", noise=noise)
    batch = curve.fit_many(data | {"y": np.ma.vstack([data["y"]] * 2)}, "y ~ a + b*x", noise=noise)
    assert [*alone.values, *batch.values[1]] == pytest.approx([1.0302, 1.9884] * 2, abs=1e-4)
    assert len(alone.y) == batch.n[1] == 5


def test_an_ordinary_word_is_a_level_and_not_a_missing_value():
    data = {"g": ["a", "None", "-", "NA", "a", "None"], "y": [3.0, 1.0, 1.2, 9.0, 3.2, 0.8]}
    result = curve.fit(data, "y ~ c + d*g.a")
    assert len(result.y) == 5 and result.values == pytest.approx([1.0, 2.1])


def test_one_poor_design_does_not_excuse_the_other_curves_of_a_batch():
    x = np.array([np.ones(6), np.arange(6.0)])
    assert not curve.fit_many({"x": x, "y": np.array([np.arange(6.0), np.ones(6)])}, "y ~ a*exp(-k*x)").converged[0]
