import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from scanfit import InputError, ode

T = np.linspace(0, 5, 30)
TABLE = {"t": T, "x": 4 + 6 * np.exp(-0.9 * T) + np.random.default_rng(1).normal(0, 0.1, 30)}
RATES = {"k": {"min": 0}, "s": {"min": 1}, "q": {}}


def model(slope):
    return {
        "equations": {"x": slope},
        "parameters": {k: RATES[k] for k in RATES if k in slope},
        "fit": {"weights": "none"},
    }


def least(curve, start):
    return 2 * least_squares(lambda p: curve(*p) - TABLE["x"], start).cost


def test_the_ranking_and_the_refits_equal_those_of_closed_forms():
    models = {"decay": model("-k*x"), "drift": model("s + q*t - k*x"), "source": model("s - k*x")}
    found = ode.compare(models, TABLE, zero=["q", "s"], search=ode.Search(niches=7), seed=1).to_dict()
    decay = least(lambda a, k: a * np.exp(-k * T), [9, 1])
    source = least(lambda a, k, c: c + a * np.exp(-k * T), [6, 1, 4])
    drift = least(lambda a, k, c, d: c + d * T + a * np.exp(-k * T), [6, 1, 4, 0])
    assert [row["model"] for row in found["models"]] == ["source", "drift", "decay"]
    assert [row["chi2"] for row in found["models"]] == pytest.approx([source, drift, decay], rel=1e-5)
    assert found["models"][2]["delta_aic"] == pytest.approx(30 * np.log(decay / source) - 2, rel=1e-5)
    ratios = {(row["model"], row["zero"]): row["chi2_ratio"] for row in found["refits"]}
    assert [ratios["drift", "q"], ratios["source", "s"]] == pytest.approx([source / drift, decay / source], rel=1e-5)


def test_unlike_weights_and_unknown_names_are_refused():
    with pytest.raises(InputError, match="the weights of their measurements differ"):
        ode.compare([model("-k*x"), model("s - k*x") | {"fit": {}}], TABLE)
    with pytest.raises(InputError, match="Unknown parameter 'z'"):
        ode.compare([model("-k*x")], TABLE, zero=["z"])


def test_the_min_models_conserve_what_they_should():
    """With no exchange with the bulk, the reactions on the membrane must keep both observables constant."""
    for path in (Path(__file__).parents[2] / "data" / "min").glob("*.toml"):
        problem = tomllib.loads(path.read_text())
        local = [name for name in problem["parameters"] if "_to_" in name and not {"D", "E"} & set(name.split("_"))]
        values = {name: 1e-3 if name in local else 0 if "_to_" in name else 50 for name in problem["parameters"]}
        states = dict(zip(problem["equations"], (900, 50, 400, 200), strict=False))
        curves = ode.simulate(path, values | states, times=[0, 5]).curves
        assert curves.observed[1] == pytest.approx(curves.observed[0]) and np.all(np.diff(curves.states, axis=0) != 0)
