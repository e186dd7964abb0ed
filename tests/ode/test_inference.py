"""Likelihoods, errors, profiles and the bootstrap, against closed forms and SciPy. All on one small model."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize, minimize_scalar

import scanfit
from scanfit import InputError, Run, ode
from scanfit.ode.inference.profiles import Profiler, threshold_of
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.runtime.errors import Notes
from scanfit.runtime.workers import Serial

T = np.linspace(0.25, 5, 20)
PEERS = {
    "normal": lambda mean, sigma: stats.norm(mean, sigma),
    "log-normal": lambda mean, sigma: stats.lognorm(sigma, scale=mean),
    "log10-laplace": lambda mean, sigma: stats.loglaplace(1 / (sigma * np.log(10)), scale=mean),
    "laplace": lambda mean, sigma: stats.laplace(mean, sigma),
    "poisson": lambda mean, sigma: stats.poisson(mean),
    "negative-binomial": lambda mean, sigma: stats.nbinom(sigma**-2, 1 / (1 + mean * sigma**2)),
}


def decay(k=None, **fit):
    return {
        "data": {"initial_time": 0},
        "equations": {"y": "-k*y"},
        "parameters": {"k": k or {"min": 0}},
        "states": {"y": {"min": 0}},
        "fit": fit,
    }


def curve(k, start):
    return start * np.exp(-k * T)


def drawn(noise="normal", sigma=4.0, seed=1):
    return {"t": T, "y": PEERS[noise](curve(0.5, 200), sigma).rvs(random_state=seed)}


def nllh_of(noise, data):
    def nllh(k, start, sigma=1.0):
        peer = PEERS[noise](curve(k, start), abs(sigma))
        return -np.sum((peer.logpmf if hasattr(peer.dist, "pmf") else peer.logpdf)(data["y"]))

    return nllh


def least(function, start):
    return minimize(lambda p: function(*p), start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})


@pytest.mark.parametrize("noise", PEERS)
def test_the_likelihood_and_its_maximum_are_those_of_scipy(noise):
    sigma = 4.0 if noise in ("normal", "laplace") else 0.2
    data = drawn(noise, sigma)
    nllh, truth = nllh_of(noise, data), {"k": 0.5, "y": 200} | ({} if noise == "poisson" else {"sigma_y": sigma})
    assert ode.evaluate(decay(noise=noise), truth, data).nllh == pytest.approx(nllh(*truth.values()), rel=1e-8)
    fit = ode.fit(decay(noise=noise), data, seed=1)
    found = [fit.parameters[name] for name in ("k", "y(0)", "sigma_y") if name in fit.names]
    assert fit.converged and fit.nllh == pytest.approx(nllh(*found), rel=1e-8)
    assert fit.nllh <= least(nllh, found).fun + 1e-3 and fit.aic == pytest.approx(2 * fit.nllh + 2 * len(found))
    assert fit.notes == ()


def test_errors_are_fishers_and_the_bootstrap_draws_the_stated_noise():
    data = drawn("log-normal", 0.2)
    fit, line = ode.fit(decay(noise="log-normal"), data, bootstrap=600, seed=1), stats.linregress(T, np.log(data["y"]))
    sigma = fit.parameters["sigma_y"]
    assert fit.errors[:2] == pytest.approx([line.stderr * np.sqrt(18 / 20), sigma / np.sqrt(40)], rel=1e-4)
    assert np.ptp(fit.intervals[0]) == pytest.approx(2 * stats.t.ppf(0.975, 18) * line.stderr, rel=0.1)
    assert fit.data.error_bars == pytest.approx(data["y"][:, None] * np.exp([-sigma, sigma]))


def test_a_profile_is_students_interval_where_the_model_is_linear_on_any_threads():
    data = drawn("log-normal", 0.2)
    one, two = (ode.fit(decay(noise="log-normal"), data, profile=True, seed=1, run=Run(threads=n)) for n in (1, 2))
    line, reach = stats.linregress(T, np.log(data["y"])), stats.t.ppf([0.025, 0.975], 18)
    assert one.intervals[0] == pytest.approx(-line.slope + reach * line.stderr, rel=3e-4)
    assert one.intervals[2] == pytest.approx(np.exp(line.intercept + reach * line.intercept_stderr), rel=3e-4)
    assert one.to_dict() == two.to_dict() and not one.profiles.open.any() and one.notes == ()


@pytest.mark.parametrize("stated", [True, False])
def test_a_skewed_profile_is_that_of_a_plain_search(stated):
    data = drawn(sigma=60.0)
    fit = ode.fit(decay(sigma=60) if stated else decay(), data, profile=["k"], seed=1)

    def squares(k):
        return np.linalg.lstsq(curve(k, 1)[:, None], data["y"])[1][0]

    best = minimize_scalar(squares, (0.1, 1))
    limit = best.fun + 60**2 * 3.841459 if stated else best.fun * (1 + stats.f.ppf(0.95, 1, 18) / 18)
    ends = [brentq(lambda k: squares(k) - limit, best.x, far) for far in (0, 20)]
    assert fit.intervals[0] == pytest.approx(ends, rel=2e-3) and np.isnan(fit.intervals[1]).all()


def test_an_open_end_and_a_huge_error_are_named():
    gone = {"t": np.append(0, T + 3), "y": np.append(200, np.random.default_rng(5).normal(0.1, 4, 20))}
    fit = ode.fit(decay(sigma=4), gone, profile=True, seed=1)
    ends = fit.to_dict()["profiles"]["k"]
    assert (ends["low_open"], ends["high_open"], ends["high"]) == (False, True, None) and 0.5 < ends["low"] < 2
    assert "open above" in repr(fit) and any("no upper limit to k" in note for note in fit.notes)
    level = {"t": T, "y": 200 - 0.05 * T + 4 * (-1) ** np.arange(20) * np.sign(T - 2.6)}
    fit = ode.fit(decay(sigma=4), level, profile=True, seed=1)
    assert fit.to_dict()["vague"] == ["k"] and any("far larger than the value" in note for note in fit.notes)
    assert fit.intervals[0, 0] == 0 and fit.profiles.open.tolist() == [[True, False], [False, False]]


def test_a_profile_keeps_to_the_inequalities():
    problem = decay(sigma=60, constraints=["1000*k <= 3*start"])
    problem |= {"parameters": {"k": {"min": 0}, "start": {"max": 230}}, "states": {"y": "start"}}
    fit = ode.fit(problem, drawn(sigma=60.0, seed=3), profile=True, seed=1)
    assert fit.intervals[:, 1] == pytest.approx([0.69, 230]) and fit.profiles.open[:, 1].all()


def test_profiles_from_a_poor_fit_find_the_better_one():
    notes = Notes()
    problem, data = load(decay(sigma=4), drawn(), notes)
    model = CompiledModel(problem, data.experiments, {"y": data.observables["y"].term}, notes, data)
    likelihood, poor = Likelihood(model, data), np.array([0.52, 200])
    profiler = Profiler(
        likelihood=likelihood,
        best=poor,
        objective=likelihood.evaluate(poor).objective,
        errors=np.full(2, np.nan),
        rivals=np.empty((0, 2)),
        threshold=threshold_of(0, np.inf),
    )
    nllh = nllh_of("normal", drawn())
    assert profiler.profiles([0], Serial()).better == pytest.approx(least(lambda *p: nllh(*p, 4), poor).x, rel=1e-4)


def test_profile_intervals_cover(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "trials")
    trials = importlib.import_module("profiles")
    tally = trials.trial(trials.DESIGNS["known sigma, 7 points"], 25, seed=7, search=ode.Search(method="shooting"))
    assert tally["intervals"] == 50 and tally["held"] >= 44 and not tally["unconverged"] + tally["lost"]


def test_a_prior_joins_the_objective_but_not_the_likelihood():
    data, prior = drawn(sigma=30.0), stats.lognorm(0.1, scale=0.3)
    fit = ode.fit(decay({"prior": "log-normal(log(0.3), 0.1)"}, sigma=30), data, seed=1)
    nllh = nllh_of("normal", data)
    expected = least(lambda k, start: nllh(k, start, 30) - prior.logpdf(k), [0.4, 180])
    assert fit.values == pytest.approx(expected.x, rel=1e-4)
    assert (fit.nllh, fit.prior_cost) == pytest.approx((nllh(*fit.values, 30), -prior.logpdf(fit.values[0])))


def test_sigmas_that_the_residuals_belie_are_pointed_out():
    assert "times as large as the stated noise" in ode.fit(decay(sigma=1), drawn(), seed=1).notes[-1]


def test_models_of_the_noise_are_compared_by_their_likelihoods():
    data = drawn("log-normal", 0.3)
    found = ode.compare({name: decay(noise=name) for name in ("normal", "log-normal")}, data, seed=1)
    expected = [
        least(nllh_of(name, data), [0.5, 200, size]).fun for name, size in (("log-normal", 0.3), ("normal", 20))
    ]
    assert found.models == ("log-normal", "normal") and found.aic == pytest.approx(2 * np.array(expected) + 6, abs=1e-4)
    with pytest.raises(InputError, match="their noise is unlike in kind"):
        ode.compare([decay(), decay(noise="normal")], data)


def test_a_simulation_draws_the_stated_noise_only_when_asked():
    problem, times = decay(sigma="a + 0.1*y") | {"parameters": {"k": {}, "a": {}}}, np.linspace(0, 5, 2000)
    clean = ode.simulate(problem, {"k": 0.5, "y": 200}, times=times).measured[:, 0]
    noisy = ode.simulate(problem, {"k": 0.5, "y": 200, "a": 3}, times=times, stated_noise=True, seed=1).measured[:, 0]
    assert clean == pytest.approx(200 * np.exp(-0.5 * times))
    assert stats.kstest((noisy - clean) / (3 + 0.1 * clean), "norm").pvalue > 0.01
    with pytest.raises(InputError, match="the noise is not stated"):
        ode.simulate(decay(), {"k": 0.5, "y": 200}, times=times, stated_noise=True)


def test_the_command_line_fits_profiles_stores_and_evaluates(cli, tmp_path):
    problem, stored = tmp_path / "decay.toml", tmp_path / "fit.h5"
    problem.write_text(
        '[data]\nfile = "y.csv"\ninitial_time = 0\n[equations]\ny = "-k*y"\n[parameters]\nk = { min = 0 }\n'
        '[states]\ny = { min = 0 }\n[fit]\nnoise = "poisson"\n'
    )
    flags = ["--values", "k=0.5,y=200", "--times", "0:9:19", "--stated-noise", "--seed", 1]
    cli("ode", "simulate", problem, *flags, "--csv", tmp_path / "y.csv")
    fit = cli.json("ode", "fit", problem, "--profile", "--seed", 1, "--out", stored, "--plot", tmp_path / "fit.png")
    assert fit["parameters"]["k"]["low"] == fit["profiles"]["k"]["low"] < 0.5 < fit["parameters"]["k"]["high"]
    assert (
        cli.json("show", stored) == fit and fit["search"]["found"] > 1 and "Identities" not in cli("show", stored).out
    )
    again = cli.json("ode", "evaluate", problem, "--from", stored, "--out", tmp_path / "at.h5")
    assert (again["nllh"], again["chi2"]) == pytest.approx((fit["nllh"], fit["chi2"]))
    assert scanfit.load(tmp_path / "at.h5").to_dict() == again
    assert "Give a value for y(0)" in cli.refuses("ode", "evaluate", problem, "--values", "k=1")
    assert "Use --bootstrap" in cli.refuses("ode", "fit", problem, "--profile", "--scheme", "simpson")


def test_ctrl_c_prints_the_best_fit_so_far_and_replaces_no_file(cli, tmp_path, monkeypatch):
    def interrupted(*_, **__):
        interrupt = KeyboardInterrupt()
        interrupt.result = best
        raise interrupt

    best = scanfit.load(Path(__file__).parents[1] / "fixtures" / "v1" / "ode.fit.likelihood.h5")
    monkeypatch.setattr(ode, "fit", interrupted)
    assert cli.json("ode", "fit", "any.toml", "--out", tmp_path / "fit.h5", status=130) == best.to_dict()
    assert not (tmp_path / "fit.h5").exists()
