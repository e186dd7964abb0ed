"""Small problems that were once fitted wrongly, or could not be written. The right values are SciPy's."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

from scanfit import ode

CASES = Path(__file__).with_name("cases")
DOSED = {"ka": 1.145, "ke": 0.1199, "V": 30.73}
CHAIN = {"k1": 0.5124, "k2": 0.1495}
VIRUS = {"beta": 3.751e-7, "delta": 1.309, "p": 19.62}


def fit(name):
    return ode.fit(CASES / f"{name}.toml", seed=1)


def has_the_dosed_values(result):
    """The two rates can trade places, so the planted values may be listed as the optimum that is just as good."""
    optima = result.to_dict()["optima"]
    best = [optima[0], *(optimum for optimum in optima if optimum["equivalent"])]
    return pytest.approx(DOSED, rel=2e-3) in [optimum["parameters"] for optimum in best]


@pytest.mark.parametrize(
    ("name", "misfit", "values"),
    [
        ("column-constant/problem", 0.00725562, {"A": 3.73e11, "Ea": 97820}),
        ("dates/problem", 3.352186e9, {"beta": 0.8971, "gamma": 0.1967, "I0": 10.96}),
        ("fitted-lag/problem", 10.41973, {"k": 0.9254, "lag": 1.231}),
        *((f"log-virus/{name}", 0.0698175, VIRUS) for name in ("problem", "bounds", "guess", "nomin")),
        ("long-format/problem", 0.0731977, CHAIN),
        ("measured-input/problem", 0.469595, {"tau": 2.994, "heat": 0.8027}),
        ("sigma-rescaled/problem", 11.81322, {"k": 0.301277}),
        ("sigma-rescaled/none", 11.81322, {"k": 0.301277}),
        ("undeclared-parameters/problem", 0.0731977, CHAIN),
    ],
)
def test_the_optimum_is_reached(name, misfit, values):
    result = fit(name)
    assert result.converged and not result.undetermined.any()
    assert (result.misfit, result.misfit_integrated) == pytest.approx((misfit, misfit), rel=2e-6)
    assert {key: result.parameters[key] for key in values} == pytest.approx(values, rel=2e-3)


def test_boluses_in_the_equation_or_as_doses():
    problem = tomllib.loads((CASES / "bolus" / "problem.toml").read_text())
    problem["doses"] = [{"state": "gut", "amount": 100, "at": 24, "every": 12, "count": 3}]
    result = ode.fit(problem, CASES / "bolus" / "data.csv", seed=1)
    assert result.misfit == pytest.approx(0.0343308, rel=2e-6) and has_the_dosed_values(result)


def test_short_doses_are_seen_by_the_fit_its_check_and_a_simulation():
    result = fit("short-doses/problem")
    assert (result.misfit, result.misfit_integrated) == pytest.approx((0.0343, 0.0343), rel=0.01)
    assert has_the_dosed_values(result)
    ka, ke, volume = DOSED.values()
    since = np.array([14, 2])
    expected = np.sum(100 / volume * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)))
    simulated = ode.simulate(CASES / "short-doses" / "problem.toml", DOSED, times=[14])
    assert simulated.to_dict()["data"]["C"] == pytest.approx([expected], rel=1e-4)


def test_a_lag_has_its_error():
    assert fit("fitted-lag/problem").errors[:2] == pytest.approx([0.0146, 0.011], rel=0.04)


def test_stated_sigmas_give_the_error_as_they_stand_unless_weights_are_asked_for():
    stated, relative = fit("sigma-rescaled/problem"), fit("sigma-rescaled/none")
    t, k = stated.data.times[:8], stated.values[0]
    expected = 1 / np.sqrt(np.sum((10 * t * np.exp(-k * t)) ** 2) * (0.05**-2 + 1))
    assert [*stated.errors, *relative.errors] == pytest.approx([expected, expected * np.sqrt(11.81322 / 15)], rel=1e-4)
    assert (stated.nllh, stated.chi2) == pytest.approx((relative.nllh, relative.chi2))


def test_the_noise_is_fitted():
    table = pd.read_csv(CASES / "fitted-sigma" / "data.csv")

    def nllh(values):
        k1, k2, sa = values
        a, b = 5 * np.exp(-k1 * table.t), 5 * k1 / (k2 - k1) * (np.exp(-k1 * table.t) - np.exp(-k2 * table.t))
        return -stats.norm.logpdf(table.A, a, sa).sum() - stats.norm.logpdf(table.B[1:], b[1:], 0.1 * b[1:]).sum()

    expected = minimize(nllh, [0.5, 0.15, 0.05], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-11})
    result = fit("fitted-sigma/problem")
    assert result.converged and [*result.values, result.nllh] == pytest.approx([*expected.x, expected.fun], rel=1e-4)


def test_a_row_at_the_steady_state():
    table = pd.read_csv(CASES / "steady-state-row" / "data.csv")
    expected = minimize(
        lambda p: np.sum((p[0] / p[1] + (p[2] - p[0] / p[1]) * np.exp(-p[1] * table.t) - table.A) ** 2),
        [1.5, 0.5, 0.1],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-14},
    )
    result = fit("steady-state-row/problem")
    assert result.converged and [*result.values, result.misfit] == pytest.approx([*expected.x, expected.fun], rel=1e-4)
