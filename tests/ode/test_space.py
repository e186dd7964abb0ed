from pathlib import Path

import h5py
import numpy as np
import pytest
import scratch_assay
from scipy.optimize import least_squares

import scanfit
from scanfit import InputError, ode

DATA = Path(__file__).parents[2] / "data"
WAVE = {"Dd": 0.3, "Dde": 0.3, "De": 1.8, "cmax": 2.75e4, "wdD": 3.18e-3, "wE": 1.36e-4, "wed": 4.9e-3, "wdem": 2.52}
FEW = ode.Search(niches=5)
T, X = np.linspace(0, 1, 9), np.linspace(0, 1, 21)
HEAT = {
    "data": {"space": "x"},
    "equations": {"u": "D*u_xx - k*u"},
    "parameters": {"D": {"min": 0}, "k": {"min": 0}},
    "fit": {"weights": "none"},
}


def modes(p, shape, t=T[:, None], x=X):
    """Two decaying modes of the heat equation."""
    return sum(np.exp(-(p[0] * (n * np.pi) ** 2 + p[1]) * t) * shape(n * np.pi * x) for n in (2, 4))


@pytest.mark.parametrize(
    ("shape", "boundaries"),
    [(np.sin, {"both": 0}), (np.cos, {"both": "no-flux"}), (np.sin, {"both": "periodic", "at": [0, 1]})],
)
def test_each_boundary_gives_the_closed_forms_least_squares(shape, boundaries):
    u = modes([0.02, 0.5], shape) + np.random.default_rng(1).normal(0, 0.02, (9, 21))
    expected = least_squares(lambda p: (modes(p, shape) - u).ravel(), [0.02, 0.5])
    errors = np.sqrt(np.diag(np.linalg.inv(expected.jac.T @ expected.jac)) * 2 * expected.cost / (u.size - 2))
    initial = f"{shape.__name__}(2*pi*x) + {shape.__name__}(4*pi*x)"
    problem = HEAT | {"boundaries": boundaries, "states": {"u": {"initial": initial}}}
    result = ode.fit(problem, {"t": T, "x": X, "u": u}, search=FEW, seed=1)
    assert result.converged and np.all(np.abs(result.values - expected.x) < 0.1 * errors)
    assert result.errors == pytest.approx(errors, rel=0.01)
    assert (result.misfit, result.misfit_integrated) == pytest.approx([2 * expected.cost] * 2, rel=2e-3)
    simulated = ode.simulate(problem, {"D": 0.02, "k": 0.5}, times=T, positions=X)
    np.testing.assert_allclose(simulated.measured[:, 0], modes([0.02, 0.5], shape).ravel(), atol=1e-5)


def test_free_ends_and_a_free_start_from_scattered_points():
    rng = np.random.default_rng(1)
    t, x = rng.uniform(0, 1, 1500), rng.uniform(0.1, 0.93, 1500)
    data = {"t": t, "x": x, "u": modes([0.02, 0.5], np.cos, t, x) + rng.normal(0, 0.005, 1500)}
    result = ode.fit(HEAT, data, search=FEW, seed=1)
    assert result.converged and result.values == pytest.approx([0.02, 0.5], rel=0.02)
    assert np.all(np.abs(result.values - [0.02, 0.5]) < 3 * result.errors)


def test_hdf5_arrays_the_bootstrap_and_the_stored_result(tmp_path):
    u = modes([0.02, 0.5], np.cos) + np.random.default_rng(2).normal(0, 0.02, (9, 21))
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["t"], file["x"], file["u"] = T, X, u.T
    problem = HEAT | {"boundaries": {"both": "no-flux"}}
    options = {"scheme": "simpson", "search": FEW, "seed": 1}
    result = ode.fit(problem, tmp_path / "u.h5", bootstrap=200, **options)
    long = {"t": np.repeat(T, 21), "x": np.tile(X, 9), "u": u.ravel()}
    assert result.parameters == ode.fit(problem, long, **options).parameters and result.n_fitted == 2 + 21
    assert result.samples.std(axis=0) == pytest.approx(result.errors, rel=0.2)
    result.save(tmp_path / "fit.h5")
    again = scanfit.load(tmp_path / "fit.h5")
    assert again.to_dict() == result.to_dict()
    assert {"u: data", "u: fit", "u: data - fit"} <= {axes.get_title() for axes in again.plot().axes}


def test_advection_from_a_fixed_inflow_and_the_wave_equation():
    flow = HEAT | {"equations": {"u": "-D*u_x - k*u"}, "boundaries": {"left": "sin(w*t)"}}
    flow["parameters"] = HEAT["parameters"] | {"w": {"guess": [2, 8]}}
    u = np.sin(5 * (T[:, None] - X / 0.8)) * np.exp(-0.5 * X / 0.8)
    assert ode.fit(flow, {"t": T, "x": X, "u": u}, search=FEW, seed=1).values == pytest.approx([0.8, 0.5, 5], rel=1e-3)
    string = HEAT | {"equations": {"u''": "D*u_xx - k*u"}, "boundaries": {"both": 0}, "states": {"u'": 0}}
    u = sum(np.cos(np.sqrt(0.3 * (n * np.pi) ** 2 + 2) * T[:, None]) * np.sin(n * np.pi * X) for n in (1, 2))
    assert ode.fit(string, {"t": T, "x": X, "u": u}, search=FEW, seed=1).values == pytest.approx([0.3, 2], rel=1e-3)


def test_the_scratch_assays(shared):
    for table, (D, r) in zip(scratch_assay.tables(shared), scratch_assay.PUBLISHED, strict=True):
        result = ode.fit(scratch_assay.PROBLEM, table, search=FEW, seed=1)
        assert result.converged and result.parameters == {
            "D": pytest.approx(D, rel=0.1),
            "r": pytest.approx(r, rel=0.03),
        }


@pytest.mark.parametrize(
    ("extra", "solution"),
    [
        ({"equations": {"u''": "k*u - c"}, "states": {"u'": 0}}, lambda k, c: c / k + np.cosh(k**0.5 * X)),
        (
            {"equations": {"u''": "k*u - c"}, "boundaries": {"left": "no-flux", "right": 2}},
            lambda k, c: c / k + (2 - c / k) * np.cosh(k**0.5 * X) / np.cosh(k**0.5),
        ),
        (
            {"equations": {"u": "k*u'' + c"}, "boundaries": {"both": 0}},
            lambda k, c: c * (X - np.expm1(X / k) / np.expm1(1 / k)),
        ),
        (
            {"equations": {"u": "c*sin(2*pi*t) - k*u"}, "boundaries": {"both": "periodic", "at": [0, 1]}},
            lambda k, c: c * (np.exp(2j * np.pi * X) / (k + 2j * np.pi)).imag,
        ),
    ],
)
def test_higher_derivatives_against_closed_forms(extra, solution):
    problem = {"parameters": {"k": {"min": 0}, "c": {"min": 0}}} | extra
    result = ode.fit(problem, {"t": X, "u": solution(0.4, 3)}, search=ode.Search(niches=13), seed=1)
    assert result.converged and result.values[:2] == pytest.approx([0.4, 3], rel=1e-3)


def test_the_travelling_wave_and_its_diagnostics_of_noise_and_of_missing_diffusion(tmp_path):
    search, table = ode.Search(niches=13), np.genfromtxt(DATA / "bonny_wave.csv", delimiter=",", names=True)
    result = ode.fit(DATA / "bonny_wave.toml", search=search, seed=1)
    assert result.converged and {name: result.parameters[name] for name in WAVE} == pytest.approx(WAVE, rel=0.02)
    text = (DATA / "bonny_wave.toml").read_text()
    (tmp_path / "still.toml").write_text(text.replace("{ min = 0, guess = [0.1, 1000] }", "{ min = 0, max = 0 }"))
    incomplete = ode.fit(tmp_path / "still.toml", table, scheme="trapezoid", search=search, seed=1)
    for name in ("MinD", "MinE"):
        table[name] = np.maximum(
            table[name]
            + np.random.default_rng(len(table) + ord(name[-1])).normal(0, 0.05 * np.ptp(table[name]), len(table)),
            0,
        )
    noisy = ode.fit(DATA / "bonny_wave.toml", table, scheme="trapezoid", search=search, seed=1)
    assert incomplete.durbin_watson.max() < 0.9 and noisy.durbin_watson.min() > 1.35
    assert incomplete.path.durbin_watson[1] < 0.9 and noisy.path.durbin_watson[1] > 1.35
    assert [any("run in waves" in note for note in fit.notes) for fit in (incomplete, noisy)] == [True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": {}}, "A PDE needs `space`"),
        ({"boundaries": {"both": "periodic"}}, r"its ends as `at = \[low, high\]`"),
        ({"boundaries": {"at": [0, 0.5]}}, "beyond these ends"),
        ({"boundaries": {"left": "u"}}, "a boundary value may use parameters and constants, but not u"),
        ({"boundaries": {"left": {"v": 0}}}, "Unknown setting 'v'"),
        ({"observables": {"u": "u_x"}}, "may use no derivative"),
        ({"equations": {"u": "D", "u''": "k"}}, "'u' has two equations"),
        ({"states": {"u": "data"}, "data": {"space": "x", "initial_time": -1}}, "no measurement of 'u' itself"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(InputError, match=message):
        ode.fit(HEAT | change, {"t": np.repeat(T, 21), "x": np.tile(X, 9), "u": modes([0.02, 0.5], np.cos).ravel()})
