"""The combined search: what it finds, what it says of that, and how it ends."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import least_squares

from scanfit import InputError, ode
from scanfit.ode.fitting import Fitter
from scanfit.ode.problem.loading import load
from scanfit.ode.searching.combined import CombinedSearch
from scanfit.runtime.errors import Notes
from scanfit.runtime.workers import Serial

T = np.array([0.5, 1, 2, 4, 8, 11.5, 14, 23, 26, 35])
DOSED = {
    "data": {"initial_time": 0},
    "equations": {"g": "-ka*g", "c": "ka*g/V - ke*c"},
    "parameters": {name: {"min": 0} for name in ("ka", "ke", "V")},
    "states": {"g": 0, "c": 0},
    "doses": [{"state": "g", "amount": 100, "at": [0, 12, 24]}],
    "fit": {"weights": "none"},
}


def bateman(ka, ke, volume):
    since = np.maximum(T[:, None] - [0, 12, 24], 0)
    return (100 / volume * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))).sum(axis=1)


MEASURED = {"t": T, "c": bateman(1.1, 0.12, 30) + np.random.default_rng(1).normal(0, 0.03, len(T))}
BEST = least_squares(lambda p: bateman(*p) - MEASURED["c"], [1.1, 0.12, 30], xtol=1e-14, ftol=1e-14)


def solved(problem, table, **options):
    fitter = Fitter(
        *load(problem, table, Notes()), Notes(), scheme="auto", refine=None, search=ode.Search(**options), seed=1
    )
    fitter.solve(Serial())
    return fitter.best


def test_both_of_two_equivalent_optima_are_listed():
    report = solved(DOSED, MEASURED).report
    ka, ke, volume = BEST.x
    assert report.stopped == "found again" and report.found >= 4 and report.equivalent.sum() == 1
    assert 2 * report.objective[:2] == pytest.approx(2 * BEST.cost, rel=1e-3)
    both = report.values[np.argsort(report.values[:2, 0])]
    np.testing.assert_allclose(both, [[ke, ka, volume * ke / ka], BEST.x], rtol=0.01)


@pytest.mark.parametrize("options", [{"shooting": False, "niches": 7}, {"method": "shooting"}])
def test_the_niches_and_shooting_each_see_the_doses(options):
    result = ode.fit(DOSED, MEASURED, search=ode.Search(**options), seed=1)
    assert result.converged and result.misfit_integrated == pytest.approx(2 * BEST.cost, rel=1e-6)
    if result.path is not None:
        assert result.path.ry[-1] * (MEASURED["c"] ** 2).sum() == pytest.approx(2 * BEST.cost, rel=0.05)


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("trapezoid", 2), ("simpson", 4)])
def test_a_fixed_scheme_keeps_its_order_across_doses(scheme, order):
    exact, search = {"t": T, "c": bateman(0.5, 0.12, 30)}, ode.Search(niches=5, generations=3)
    fits = [
        ode.fit(DOSED, exact, scheme=scheme, refine=refine, search=search, seed=1)
        for refine in ((4, 8) if order == 4 else (16, 32))
    ]
    coarse, fine = (max(fit.values[:2]) - 0.5 for fit in fits)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_a_fixed_scheme_refuses_a_dose_that_moves():
    moving = DOSED | {"doses": [{"state": "g", "amount": 100, "at": [0], "lag": "ka"}]}
    with pytest.raises(InputError, match="cannot have events whose times"):
        ode.fit(moving, MEASURED, scheme="simpson")


def test_the_niches_alone_follow_growth_over_six_decades():
    times = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 9, 11])

    def logarithms(beta, delta, p):
        def slopes(x, _):
            return [-beta * x[0] * x[2], beta * x[0] * x[2] - delta * x[1], p * x[1] - 5 * x[2]]

        return np.log10(odeint(slopes, [1e7, 0, 10], times, rtol=1e-10)[:, 2])

    problem = {
        "equations": {"T": "-beta*T*V", "I": "beta*T*V - delta*I", "V": "p*I - 5*V"},
        "observables": {"logV": "log10(V)"},
        "parameters": {name: {"min": 0} for name in ("beta", "delta", "p")},
        "states": {name: {"initial": start, "min": 0} for name, start in (("T", 1e7), ("I", 0), ("V", 10))},
    }
    truth = [4e-7, 1.3, 20]
    result = ode.fit(
        problem, {"t": times, "logV": logarithms(*truth)}, search=ode.Search(shooting=False, niches=13), seed=1
    )
    assert result.values == pytest.approx(truth, rel=1e-4)
    assert np.log10(result.path.values[-1]) == pytest.approx(np.log10(truth), abs=0.5)


def test_a_time_limit_gives_the_best_so_far_and_says_so():
    result = ode.fit(DOSED, MEASURED, search=ode.Search(time_limit=1e-9), seed=1)
    assert not result.converged and "--time-limit" in result.message and np.isfinite(result.misfit_integrated)


def test_ctrl_c_goes_on_and_carries_the_best_so_far(monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(CombinedSearch, "_is_done", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        ode.fit(DOSED, MEASURED, seed=1)
    result = caught.value.result
    assert "interrupted" in result.message and result.misfit == pytest.approx(2 * BEST.cost, rel=1e-3)
