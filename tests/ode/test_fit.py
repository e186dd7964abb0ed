import tomllib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares, minimize

from scanfit import InputError, Run, ode
from scanfit.ode.problem.loading import load
from scanfit.runtime.errors import Notes

BONNY = Path(__file__).parents[2] / "data" / "bonny.toml"
TRUTH = {"cmax": 2.75e4, "wdD": 3.18e-3, "wE": 1.36e-4, "wed": 4.9e-3, "wdem": 2.52, "wdec": 0.16, "we": 0.5}
T = np.linspace(0, 6, 25)


def positive(*names):
    return {name: {"min": 0} for name in names}


CHAIN = {
    "equations": {"a": "-k1*a", "b": "k1*a - k2*b"},
    "parameters": positive("k1", "k2"),
    "states": {"b": 0},
    "fit": {"weights": "none"},
}


def chain(k1, k2, a0, t=T):
    return a0 * np.exp(-k1 * t), a0 * k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t))


def chain_data(seed=0, noise=0.1):
    a, b = chain(1.1, 0.4, 10) + np.random.default_rng(seed).normal(0, noise, (2, len(T)))
    return {"t": T, "a": a, "b": b}


def closed_form_fit(data, sigma=1.0):
    def residuals(p):
        left = (np.array(chain(*p, np.asarray(data["t"]))) - [data["a"], data["b"]]) / sigma
        return left[np.isfinite(left)]

    return least_squares(residuals, [1, 0.5, 9], xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize(("refine", "misfit"), [(1, 4.528e-4), (2, 1.140e-4), (3, 5.182e-5), (4, 2.949e-5)])
def test_table_3_5(refine, misfit):
    result = ode.fit(BONNY, scheme="backward-euler", refine=refine, seed=refine)
    assert result.converged and result.misfit == pytest.approx(misfit, rel=5e-4)
    assert result.misfit_integrated > 10 * result.misfit and any(
        "not close to the true one" in note for note in result.notes
    )


def test_auto_recovers_the_bonny_parameters():
    result = ode.fit(BONNY, seed=1)
    assert result.converged and {name: result.parameters[name] for name in TRUTH} == pytest.approx(TRUTH, rel=1e-4)


def test_the_identities_hold_and_threads_do_not_matter():
    one, two = (ode.fit(BONNY, scheme="backward-euler", seed=5, run=Run(threads=threads)) for threads in (1, 2))
    assert one.to_dict() == two.to_dict() and one.parameters["wD"] == 0 and one.to_dict()["at_bound"][0] == "wD"
    sides = one.path.identities
    assert sides[[1, 2, 4, 6]] == pytest.approx(sides[[0, 0, 3, 5]], rel=0.1)
    assert one.path.r[-1] <= 4.48e-10  # the thesis reached 4.47e-10


@pytest.mark.parametrize(
    ("name", "misfit", "values"),
    [
        ("alpha_pinene", 19.872167, [5.92585e-5, 2.96340e-5, 2.04728e-5, 2.74468e-4, 3.99795e-5]),
        ("lynx_hare", 594.74456, [0.481199, 0.0248318, 0.926018, 0.0275330, 34.9143, 3.86187]),
    ],
)
def test_published_optima(shared, name, misfit, values):
    result = ode.fit(shared / "ode" / f"{name}.toml", seed=1)
    assert result.converged and (result.misfit, result.misfit_integrated) == pytest.approx((misfit, misfit), rel=1e-6)
    assert result.values == pytest.approx(values, rel=2e-5)


def test_marine(shared):
    equations = {f"y{j}": f"g{j - 1}*y{j - 1} - (m{j} + g{j})*y{j}" for j in range(1, 9)}
    parameters = positive(*(f"g{j}" for j in range(1, 8)), *(f"m{j}" for j in range(1, 9)))
    problem = {
        "equations": equations,
        "parameters": parameters,
        "constants": {"g0": 0, "g8": 0, "y0": 0},
        "fit": {"weights": "none"},
    }
    result = ode.fit(problem, shared / "ode" / "marine.csv", seed=1)
    assert result.misfit_integrated == pytest.approx(1.974653e7, rel=1e-6) and result.to_dict()["at_bound"] == ["m6"]


HARD = {
    "oscillator with a hidden state": (
        {
            "equations": {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"},
            "observables": {"V": "V"},
            "parameters": positive("a", "b", "c"),
        },
        {"a": 0.2, "b": 0.2, "c": 3, "V": -1, "R": 1},
        np.linspace(0, 20, 81),
    ),
    "stiff": (
        {
            "data": {"initial_time": 0},
            "equations": {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"},
            "parameters": positive("k1", "k2", "k3"),
            "states": {"a": 1, "b": 0, "c": 0},
        },
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        np.logspace(-4, 4, 30),
    ),
    "forced": (
        {"equations": {"x": "-k*x + A*sin(w*t)"}, "parameters": positive("k", "A", "w")},
        {"k": 0.5, "A": 2, "w": 3, "x": 1},
        np.linspace(0, 15, 90),
    ),
    "a constant state": (
        {"equations": {"x": "-k*x*e", "e": "0"}, "parameters": positive("k")},
        {"k": 0.003, "x": 5, "e": 100},
        np.linspace(0, 15, 20),
    ),
    "slow and large": (
        {"equations": {"N": "r*N*(1 - N/K)"}, "parameters": positive("r", "K")},
        {"r": 2e-6, "K": 8000, "N": 20},
        np.linspace(0, 6e6, 20),
    ),
    "a pulse, and a root of an emptied state": (
        {
            "equations": {"x": "u*step(t - 2)*step(3.3 - t) - k*sqrt(x)"},
            "parameters": positive("u", "k"),
            "states": {"x": 4},
        },
        {"u": 6, "k": 1.2},
        np.linspace(0, 10, 26),
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_planted_values_come_back_with_default_settings(name):
    problem, truth, times = HARD[name]
    simulated = ode.simulate(problem, truth, times=times, relative_noise=0.005, seed=1)
    result = ode.fit(problem, simulated.to_frame(), seed=2)
    at_truth = np.mean(
        ((simulated.measured - simulated.curves.observed) ** 2).sum(axis=0) / (simulated.measured**2).sum(axis=0)
    )
    assert result.converged and result.misfit_integrated <= at_truth
    assert result.values == pytest.approx(list(truth.values()), rel=0.04)


def test_uneven_unsorted_replicated_and_missing_data_with_known_errors():
    rng = np.random.default_rng(1)
    t = rng.permutation(np.repeat([0, 0.1, 0.3, 1, 2.5, 6], 3))
    sigma = rng.uniform(0.05, 0.3, len(t))
    a, b = chain(1.1, 0.4, 10, t) + sigma * rng.normal(size=(2, len(t)))
    a[[2, 5]] = b[7] = np.nan
    data = {"t": t, "a": a, "b": b, "sd": sigma}
    result = ode.fit(CHAIN | {"observables": {"a": {"sigma": "sd"}, "b": {"sigma": "sd"}}}, data, seed=1)
    expected = closed_form_fit(data, sigma)
    errors = np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac)) * 2 * expected.cost / (33 - 3))
    assert [*result.values, *result.errors, result.misfit] == pytest.approx(
        [*expected.x, *errors, 2 * expected.cost], rel=1e-4
    )


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("trapezoid", 2), ("simpson", 4)])
def test_each_scheme_has_its_order(scheme, order):
    coarse, fine = (
        ode.fit(CHAIN, chain_data(noise=0), scheme=scheme, refine=refine, seed=1).parameters["k1"] - 1.1
        for refine in (2, 4)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("method", ["nesterov", "single-niche"])
def test_the_thesis_methods_reach_the_same_optimum(method):
    data, search = chain_data(), ode.Search(method=method, niches=7, steps=300 if method == "nesterov" else None)
    result, usual = (
        ode.fit(CHAIN, data, scheme="trapezoid", search=options, seed=1) for options in (search, ode.Search(niches=7))
    )
    assert result.misfit == pytest.approx(usual.misfit, rel=1e-8)
    if method == "nesterov":
        assert result.path.r[2:5] == pytest.approx(usual.path.r[2:5], rel=0.01)


def test_a_python_function():
    def slopes(t, x, p):
        return np.array([-p[0] * x[0], p[0] * x[0] - p[1] * p[2] * x[1]])

    problem = CHAIN | {"equations": slopes, "states": {"a": {}, "b": 0}, "constants": {"one": 1}}
    assert ode.fit(problem, chain_data(), seed=1).values == pytest.approx(closed_form_fit(chain_data()).x, rel=1e-5)
    with pytest.raises(InputError, match="Numba cannot compile"):
        ode.fit(problem | {"equations": lambda t, x, p: pd.Series(x)}, chain_data())


@pytest.mark.parametrize("method", ["gauss-newton", "nesterov"])
def test_linear_inequalities(method):
    data, fit = chain_data(), {"weights": "none", "constraints": ["k1 <= 2*k2", "0.1 <= k1 + k2 <= 1.45"]}
    result = ode.fit(CHAIN | {"fit": fit}, data, search=ode.Search(method=method, niches=7, steps=100), seed=1)
    limits = [{"type": "ineq", "fun": lambda p: [2 * p[1] - p[0], 1.45 - p[0] - p[1]]}]
    expected = minimize(
        lambda p: np.sum((np.array(chain(*p)) - [data["a"], data["b"]]) ** 2),
        [0.8, 0.5, 9],
        constraints=limits,
        tol=1e-12,
    )
    assert result.values == pytest.approx(expected.x, rel=1e-5) and result.to_dict()["at_bound"] == ["k1", "k2"]
    assert (result.path.values[:, 0] <= 2 * result.path.values[:, 1] + 1e-9).all()


def test_experiments_share_some_parameters_and_start_differently():
    problem = {
        "data": {"experiment": "run", "initial_time": 0},
        "constants": {"dose": 1},
        "definitions": {"flow": "k1*a"},
        "equations": {"a": "-flow", "b": "flow - k2*b"},
        "observables": {"a": "a", "signal": "gain*b"},
        "parameters": {"k1": {"min": 0}, "k2": {"min": 0, "private": True}, "gain": {}, "share": {}},
        "states": {"a": {"initial": "share*dose"}, "b": 0},
        "experiments": {
            "low": {"constants": {"dose": 2}},
            "high": {"constants": {"dose": 20}},
            "other": {"initial": {"a": "free"}},
        },
    }
    runs = {"low": chain(1.1, 0.4, 1.6, T[1:]), "high": chain(1.1, 0.7, 16, T[1:]), "other": chain(1.1, 0.2, 5, T[1:])}
    data = pd.concat(pd.DataFrame({"run": name, "t": T[1:], "a": a, "signal": 3 * b}) for name, (a, b) in runs.items())
    expected = {"k1": 1.1, "k2[low]": 0.4, "k2[high]": 0.7, "k2[other]": 0.2, "gain": 3, "share": 0.8, "a(0)[other]": 5}
    result = ode.fit(problem, data, seed=1)
    assert result.parameters == pytest.approx(expected, rel=1e-5)
    again = ode.simulate(problem, result.parameters, times=T[1:]).to_frame()
    np.testing.assert_allclose(again[["a", "signal"]], data[["a", "signal"]], rtol=1e-4)


def test_independent_copies_are_each_brought_to_the_optimum():
    base, table = tomllib.loads(BONNY.read_text()), pd.read_csv(BONNY.with_suffix(".csv"))
    names = [*base["equations"], *base["parameters"]]

    def renamed(text, copy):
        return pd.Series([text]).str.replace(rf"\b({'|'.join(names)}|MinD|MinE)\b", rf"\1_{copy}", regex=True)[0]

    problem = {"constants": base["constants"]} | {
        section: {
            renamed(key, copy): renamed(value, copy) if isinstance(value, str) else value
            for copy in range(3)
            for key, value in base[section].items()
        }
        for section in ("equations", "observables", "parameters", "states")
    }
    data = {"t": table.t} | {f"{name}_{copy}": table[name] for name in ("MinD", "MinE") for copy in range(3)}
    assert ode.fit(
        problem, data, scheme="backward-euler", search=ode.Search(niches=13), seed=1
    ).misfit == pytest.approx(4.528e-4, rel=5e-4)


def test_undetermined_parameters_and_wavy_residuals_are_named():
    redundant = CHAIN | {
        "equations": {"a": "-k1*k3*a", "b": "k1*k3*a - k2*b"},
        "parameters": positive("k1", "k2", "k3"),
    }
    result, plain = ode.fit(redundant, chain_data(), seed=1), ode.fit(CHAIN, chain_data(), seed=1)
    assert result.to_dict()["undetermined"] == ["k1", "k3"] and result.errors[1] == pytest.approx(
        plain.errors[1], rel=0.02
    )
    residuals = (plain.data.values - plain.data.fitted)[:25]
    assert (
        plain.durbin_watson[0] == pytest.approx(np.sum(np.diff(residuals) ** 2) / np.sum(residuals**2))
        and plain.notes == ()
    )
    wrong = ode.fit(CHAIN | {"equations": {"a": "-k1*a^2", "b": "k1*a^2 - k2*b"}}, chain_data(noise=0.01), seed=1)
    assert any("run in waves" in note for note in wrong.notes)


def test_bootstrap_intervals_match_the_linear_theory_where_that_holds():
    result = ode.fit(CHAIN, chain_data(), bootstrap=1000, seed=1)
    assert np.diff(result.intervals, axis=1)[:, 0] == pytest.approx(2 * 2.01 * result.errors, rel=0.12)
    assert result.intervals.mean(axis=1) == pytest.approx(result.values, rel=0.005)


def test_data_from_hdf5(tmp_path):
    data = chain_data()
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["table"] = pd.DataFrame(data).to_records(index=False)
        file["matrix"] = np.column_stack(list(data.values()))
    for source in ({"dataset": "table"}, {"dataset": "matrix", "columns": ["t", "a", "b"]}):
        assert ode.fit(CHAIN | {"data": source}, tmp_path / "data.h5", seed=1).values == pytest.approx(
            closed_form_fit(data).x, rel=1e-5
        )


def test_simulate_equals_the_closed_form():
    result = ode.simulate(CHAIN, {"k1": 1.1, "k2": 0.4, "a": 10}, times=T)
    np.testing.assert_allclose(result.curves.states.T, chain(1.1, 0.4, 10), rtol=1e-8)
    with pytest.raises(InputError, match=r"Give a value for k2, a\(0\)"):
        ode.simulate(CHAIN, {"k1": 1}, times=T)


def test_a_column_that_differs_from_a_state_in_case_is_named():
    problem = {"equations": {"a": "-k*a", "b": "k*a"}, "parameters": {"k": {}}}
    _, data = load(problem, {"t": [0, 1], "a": [2, 1], "B": [0, 1]}, notes := Notes())
    assert list(data.observables) == ["a"]
    assert "Warning: The column 'B' is not used" in notes[-1]
