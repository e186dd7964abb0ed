import math

import nist
import numpy as np
import pandas as pd
import pytest
from curve_data import BINARY, CONTINUOUS, MICHAELIS, SLIDES, X
from scipy import optimize, special, stats

from scanfit import InputError, curve
from scanfit.curve import Noise, Solver
from scanfit.curve.options import METHODS

BEST = optimize.least_squares(
    lambda b: b[0] * X / (b[1] + X) - SLIDES["y"], [2, 0.5], "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15
).x


def test_nist_from_both_starts(shared):
    problems = [nist.read(path) for path in sorted((shared / "curve" / "nist").glob("*.dat"))]
    assert len(problems) == 27
    for problem in problems:
        for start in problem.starts:
            result = curve.fit(problem.data, problem.formula, solver=Solver(start=start))
            assert result.converged and nist.digits(result.values, problem.values) >= 6, problem.name
            assert nist.digits(result.errors, problem.errors) >= 4 or problem.name == "Lanczos1", problem.name


def test_fahlmans_tables():
    result = curve.fit(CONTINUOUS, "y ~ b1*x1^(b2*x2)")
    assert [*result.values, result.deviance, *result.errors] == pytest.approx(
        [2.25, 1.830075, 4.75, 0.54486, 0.40084], abs=1e-5
    )
    for formula, values, loglik, scores, expected in (
        ("y ~ x/(b1 + x)", [0.496592], -6.826962, [0.33661], [0.30173]),
        ("y ~ x^b2/(b1^b2 + x^b2)", [0.862202, 3.42380], -5.589972, [0.34463, 2.00241], [0.20534, 1.83771]),
    ):
        result = curve.fit(BINARY, formula)
        assert result.family == "binomial" and any("Bernoulli" in note for note in result.notes)
        assert [*result.values, result.loglik, *result.errors] == pytest.approx([*values, loglik, *expected], abs=1e-5)
        assert curve.fit(BINARY, formula, noise=Noise(information="scores")).errors == pytest.approx(scores, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_the_slides_fit_by_every_method(method):
    result = curve.fit(SLIDES, MICHAELIS, solver=Solver(start={"b1": 1, "b2": 0.75}, method=method))
    assert result.converged and [*result.values, result.deviance**0.5] == pytest.approx([*BEST, 0.523400], abs=1e-6)
    assert result.values == pytest.approx([1.9687, 0.4693], abs=5e-5)  # as the slides print them
    assert result.log[0, 3:].tolist() == [1, 0.75] and result.log[-1, 0] == result.deviance


def test_the_slides_linearised_fit_is_worse():
    a, b = curve.fit(SLIDES, "1/y ~ a/x + b").values
    assert np.linalg.norm(1 / (a / X + b) - SLIDES["y"]) == pytest.approx(0.748711, abs=1e-6)


def test_binomial_data_as_r_fits_them(shared):
    folder, counted = shared / "curve", Noise(trials="n")
    logit = curve.fit(folder / "bliss_beetles.csv", "affected ~ logistic(a + b*log10_dose)", noise=counted)
    assert [*logit.values, *logit.errors, logit.deviance] == pytest.approx(
        [-60.717455, 34.270326, 5.18071, 2.91214, 11.232231], abs=2e-5
    )
    for information, errors in (("expected", [2.64792, 1.48724]), ("observed", [2.63950, 1.48406])):
        probit = curve.fit(
            folder / "bliss_beetles.csv",
            "affected ~ pnorm(a + b*log10_dose)",
            noise=Noise(trials="n", information=information),
        )
        assert [*probit.values, *probit.errors] == pytest.approx([-34.935259, 19.727934, *errors], abs=3e-5)
    budworm = curve.fit(
        folder / "budworm.csv",
        "affected ~ logistic(f*sex.F + m*sex.M + b*log2_dose)",
        noise=counted,
        derived={"ld50": "-f/b"},
    )
    assert (budworm.values[-1], budworm.errors[-1]) == pytest.approx((3.263587, 0.229754), abs=2e-6)
    worms = curve.fit(folder / "earthworms.csv", "affected ~ d/(1 + (dose/e)^b)", noise=counted)
    assert worms.parameters == pytest.approx(
        {"b": 1.505573, "d": 0.604904, "e": 0.292435}, abs=2e-5
    ) and worms.loglik == pytest.approx(-36.155179, abs=1e-6)


def test_poisson_and_its_profile_equal_a_plain_likelihood():
    y = np.random.default_rng(1).poisson(np.exp(2 - 0.5 * X))
    result = curve.fit({"x": X, "y": y}, "y ~ exp(a + b*x)", noise=Noise(family="poisson"), profile=True)

    def loglik(a, b):
        return stats.poisson.logpmf(y, np.exp(a + b * X)).sum()

    design = np.column_stack([np.ones(25), X])
    mean = np.exp(design @ result.values)
    assert design.T @ (y - mean) == pytest.approx([0, 0], abs=1e-6) and result.aic == pytest.approx(
        4 - 2 * loglik(*result.values)
    )
    np.testing.assert_allclose(result.covariance, np.linalg.inv(design.T * mean @ design), rtol=1e-8)
    for b in result.intervals[1]:
        assert 2 * (result.loglik - loglik(np.log(y.sum() / np.exp(b * X).sum()), b)) == pytest.approx(
            stats.chi2.ppf(0.95, 1), abs=1e-6
        )


def test_intervals_and_bands_of_a_straight_line_are_the_textbooks():
    result, line = (
        curve.fit(SLIDES, "y ~ a + b*x", profile=True, at={"x": [X.mean()]}),
        stats.linregress(X, SLIDES["y"]),
    )
    t = stats.t.ppf(0.975, 23)
    assert result.intervals[1] == pytest.approx(line.slope + t * line.stderr * np.array([-1, 1]), rel=1e-6)
    assert result.band.high[0] - result.band.mean[0] == pytest.approx(t * math.sqrt(result.deviance / 23 / 25))
    assert result.aic == pytest.approx(
        6 - 2 * stats.norm.logpdf(SLIDES["y"], result.at_data.mean, math.sqrt(result.deviance / 25)).sum()
    )


def test_a_profile_stops_at_a_bound_or_never():
    flat = {"x": X + 5, "y": 1 + 0.3 * np.cos(9 * X) + 0.01 * X}
    result = curve.fit(flat, MICHAELIS, solver=Solver(bounds={"b2": (0, None)}), profile=True)
    assert result.intervals[1, 0] == 0 and result.intervals[1, 1] > result.values[1]


@pytest.mark.parametrize("start", [{}, {"b1": 1, "b2": 0.75}])
@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e-9, 1), (1e12, 1e-8), (1, 1e7)])
def test_the_answer_does_not_change_with_the_units(y_unit, x_unit, start):
    result = curve.fit({"x": X * x_unit, "y": SLIDES["y"] * y_unit}, MICHAELIS, solver=Solver(start=start))
    assert result.converged and result.values / [y_unit, x_unit] == pytest.approx(BEST, abs=2e-6)


def shifted(x, a, k, c):
    return a * np.exp(-k * x) + c


def with_scipy(x, a, k, c):
    return a * special.exp10(-k * x / np.log(10)) + c + 0 * pd.Series(x).to_numpy()


@pytest.mark.parametrize("function", [shifted, with_scipy])
def test_python_functions_with_parameters_near_zero_and_far_below_one(function):
    x = X * 1e7
    y = 3 * np.exp(-2e-8 * x) + 0.01 * np.cos(9 * X)
    exact = curve.fit({"x": x, "y": y}, "y ~ a*exp(-k*x) + c")
    data = {"x": x, "y": y - exact.values[2]}  # so that c is zero but for rounding
    result = curve.fit(data, function, solver=Solver(start={"a": 1, "k": 1e-8, "c": 0}))
    assert (
        result.converged
        and result.values[:2] == pytest.approx(exact.values[:2], rel=1e-6)
        and abs(result.values[2]) < 1e-6
    )
    assert result.errors == pytest.approx(exact.errors, rel=1e-5)


def test_an_exception_in_a_python_function_comes_through():
    with pytest.raises(KeyError):
        curve.fit(SLIDES, lambda x, a: {}[pd.NA], solver=Solver(start={"a": 1}))


@pytest.mark.parametrize(("formula", "lost"), [("y ~ a*b*x/(k + x)", ("a", "b")), ("y ~ a*x/(k + x) + 0*b", ("b",))])
def test_a_redundant_or_unused_parameter_is_named_and_spoils_nothing(formula, lost):
    result, plain = curve.fit(SLIDES, formula, derived={"product": "a*b", "twice": "2*k"}), curve.fit(SLIDES, MICHAELIS)
    errors = dict(zip(result.names, result.errors, strict=True))
    assert result.converged and result.undetermined == lost and all(np.isnan(errors[name]) for name in lost)
    assert (errors["k"], errors["twice"] / 2) == pytest.approx((plain.errors[1],) * 2, rel=1e-6)
    assert errors["product"] == pytest.approx(plain.errors[0] if len(lost) == 2 else np.nan, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("method", ["auto", "dogleg", "line-search", "marquardt"])
def test_bounds(method):
    near = curve.fit(
        SLIDES,
        MICHAELIS,
        solver=Solver(start={"b1": 1e-12, "b2": 0}, bounds={"b1": (0, None), "b2": (0, 9)}, method=method),
    )
    assert near.values == pytest.approx(BEST, abs=1e-6) and not near.at_bound
    held = curve.fit(
        SLIDES, MICHAELIS, solver=Solver(start={"b1": 1, "b2": 0.1}, bounds={"b2": (None, 0.3)}, method=method)
    )
    fixed = curve.fit(SLIDES, MICHAELIS, solver=Solver(fixed={"b2": 0.3}))
    assert held.converged and held.at_bound == ("b2",) and held.values[1] == 0.3
    assert (held.values[0], held.errors[0]) == pytest.approx((fixed.values[0], fixed.errors[0]))


def test_float32_known_errors_relative_weights_and_missing_points():
    sigma = np.linspace(0.05, 0.3, 25).astype(np.float32)
    x, y = X.astype(np.float32), SLIDES["y"].astype(np.float32)
    y[[3, 11]] = np.nan
    used = ~np.isnan(y)
    for noise, absolute in ((Noise(sigma="sd"), True), (Noise(weights="w"), False)):
        result = curve.fit({"x": x, "y": y, "sd": sigma, "w": 7 / sigma.astype(float) ** 2}, MICHAELIS, noise=noise)
        given = (column[used].astype(float) for column in (x, y))
        values, covariance = optimize.curve_fit(
            lambda x, a, b: a * x / (b + x),
            *given,
            sigma=sigma[used].astype(float),
            absolute_sigma=absolute,
            ftol=1e-14,
        )
        assert [*result.values, *result.errors] == pytest.approx([*values, *np.sqrt(np.diag(covariance))], rel=1e-5)
    sigma[5] = 0
    with pytest.raises(InputError, match="row 6: sigma must be positive"):
        curve.fit({"x": x, "y": y, "sd": sigma}, MICHAELIS, noise=Noise(sigma="sd"))


def test_a_trial_point_that_is_not_finite_is_stepped_back_from():
    result = curve.fit(
        {"x": X, "y": 2 * np.log(X - 0.04)}, "y ~ a*log(x - b)", solver=Solver(start={"a": 1, "b": -5}, method="hook")
    )
    assert result.converged and result.values == pytest.approx([2, 0.04])


DOSES = np.append(0, np.geomspace(1e-9, 1e-4, 11)).repeat(2)
READY = {
    "michaelis_menten": (X, lambda x: 30 * x / (2 + x), [30, 2]),
    "hill": (DOSES, lambda x: 90 * x**1.7 / (3e-7**1.7 + x**1.7), [90, 3e-7, 1.7]),
    "logistic4": (DOSES, lambda x: 5 + 95 / (1 + (x / 2e-6) ** 0.8), [5, 100, 2e-6, -0.8]),
    "exponential": (X, lambda x: 4 - 3 * np.exp(-1.2 * x), [4, -3, 1.2]),
    "gaussian": (X + 500, lambda x: 1 - 7 * np.exp(-((x - 502) ** 2) / 0.5), [1, -7, 502, 0.5]),
}


@pytest.mark.parametrize("name", READY)
def test_ready_made_models_start_themselves_also_from_dose_0(name):
    x, truth, values = READY[name]
    y = truth(x) + 0.002 * np.ptp(truth(x)) * np.random.default_rng(1).normal(size=(30, len(x)))
    single = curve.fit({"dose": x, "r": y[0]}, f"r ~ {name}(dose)")
    assert single.converged and (np.abs(single.values - values) < 4 * single.errors).all()
    batch = curve.fit_many({"x": x, "y": y}, name, solver=Solver(method="hook"))  # no search to fall back on
    assert batch.converged.all() and (np.abs(batch.values - values) < 6 * batch.errors).all()


def test_a_hill_formula_and_a_frequency_need_no_start():
    x, truth, _ = READY["hill"]
    assert curve.fit({"x": x, "y": truth(x)}, "y ~ top*x^n/(k^n + x^n)").parameters == pytest.approx(
        {"top": 90, "k": 3e-7, "n": 1.7}
    )
    wave = curve.fit(
        {"x": X, "y": 2 * np.sin(4.1 * X + 1)}, "y ~ a*sin(w*x) + b*cos(w*x)", solver=Solver(bounds={"w": (0, 12)})
    )
    assert wave.parameters["w"] == pytest.approx(4.1)


def test_no_optimum_is_no_success():
    assert not curve.fit({"x": X, "y": X > 3}, "y ~ logistic(a + b*x)").converged  # separation
    assert not curve.fit({"x": X, "y": X + 0.01 * X**2}, MICHAELIS, solver=Solver(bounds={"b2": (0, None)})).converged
