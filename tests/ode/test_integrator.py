"""The compiled integrator and likelihood, against closed forms, finite differences and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.solving.likelihood import ROUGH, Likelihood
from scanfit.optimize.sparse import factor_sparse, plan_elimination, solve_sparse
from scanfit.runtime.errors import Notes
from scanfit.runtime.jit import kernel
from scanfit.runtime.workers import Serial

T = np.array([0.3, 0.9, 1.4, 2.0, 2.7, 3.3, 4.1, 5.0])


def likelihood(problem, parameters, table=None, times=T):
    problem = {"data": {"initial_time": 0}, "parameters": {name: {"min": 0} for name in parameters}} | problem
    problem, data = load(problem, table or {"t": times, "x": np.ones(len(times))}, Notes())
    terms = {name: entry.term for name, entry in data.observables.items()}
    return Likelihood(CompiledModel(problem, data.experiments, terms, Notes(), data), data)


def differences(function, values, h=1e-5):
    steps = h * np.diag(values)
    return np.array([(function(values + step) - function(values - step)) / (2 * step.sum()) for step in steps]).T


def assert_follows(model, values, closed_form):
    """Both integrators give the closed form, and the compiled one its derivatives."""
    values = np.array(values, float)
    at, expected = model.evaluate(values), closed_form(*values)
    slopes = differences(lambda own: closed_form(*own), values)
    np.testing.assert_allclose(at.fitted, expected, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(model.independent(values).fitted, expected, rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(at.slopes, slopes, rtol=1e-5, atol=1e-7 * np.abs(slopes).max())


@pytest.mark.parametrize("equations", [{"x": "-k*x"}, lambda t, x, p: (-p[0] * x[0],)], ids=["text", "function"])
def test_doses_with_a_fitted_lag_and_amount(equations):
    doses = [{"state": "x", "amount": "a", "at": [0, 1, 2, 3], "lag": "lag"}]
    model = likelihood({"equations": equations, "states": {"x": 0}, "doses": doses}, ["k", "a", "lag"])

    def closed_form(k, a, lag):
        since = T[:, None] - np.arange(4) - lag
        return np.where(since >= 0, a * np.exp(-k * since), 0).sum(axis=1)

    assert_follows(model, [0.7, 2, 0.35], closed_form)


def test_an_event_on_a_condition_that_a_state_meets_again_and_again():
    events = [{"when": "x > top", "set": {"x": "share*x"}}]
    model = likelihood({"equations": {"x": "r*x"}, "states": {"x": 1}, "events": events}, ["r", "top", "share"])

    def closed_form(r, top, share):
        resets = np.maximum(np.ceil((r * T - np.log(top)) / -np.log(share)), 0)
        return np.exp(r * T) * share**resets

    assert_follows(model, [1.1, 2.2, 0.4], closed_form)


def test_steps_in_an_equation_that_a_state_and_a_parameter_move():
    equations = {"x": "step(t - lag)*(1 + fast*step(x - level))"}
    model = likelihood({"equations": equations, "states": {"x": 0}}, ["lag", "fast", "level"])

    def closed_form(lag, fast, level):
        return np.maximum(T - lag, 0) + fast * np.maximum(T - lag - level, 0)

    assert_follows(model, [0.5, 2, 1.7], closed_form)


def test_no_pulse_is_too_brief():
    """One recurs, and one is a triangle. Each is far narrower than the gaps between the first looks at it."""
    equations = {"x": "a*step(cos(2*pi*(t - 0.5)) - cos(pi*1e-4)) + b*max(0, 1e-4 - abs(t - 2.34567))"}
    model = likelihood({"equations": equations, "states": {"x": 0}}, ["a", "b"])
    assert_follows(model, [1e4, 1e8], lambda a, b: a * 1e-4 * np.floor(T + 0.5) + b * 1e-8 * (T > 2.35))


def test_an_input_is_straight_between_its_points():
    knots, levels = np.array([0, 1, 1.5, 4]), np.array([0, 2, -1, 3])
    inputs = {"u": {"times": knots.tolist(), "values": levels.tolist()}}
    model = likelihood({"equations": {"x": "a*u"}, "states": {"x": 0}, "inputs": inputs}, ["a"])
    grids = [np.append(knots[knots < t], t) for t in T]
    assert_follows(model, [1.5], lambda a: a * np.array([np.trapezoid(np.interp(t, knots, levels), t) for t in grids]))


def test_steady_states_before_and_after_keep_a_conserved_total():
    problem = {
        "constants": {"u": 3},
        "equations": {"x": "back*y - u*on*x", "y": "u*on*x - back*y"},
        "states": {"x": "total", "y": 0},
        "steady_state": {"constants": {"u": 1}},
    }
    times = np.append(T, np.inf)
    model = likelihood(problem, ["on", "back", "total"], times=times)

    def closed_form(on, back, total):
        before, after = total * back / (on + back), total * back / (3 * on + back)
        return after + (before - after) * np.exp(-(3 * on + back) * times)

    for values in ([0.2, 0.3, 5], [2e4, 3e4, 5], [2e-5, 3e-5, 5]):
        assert_follows(model, values, closed_form)


def test_a_stiff_model_and_hopeless_values():
    equations = {"a": "-k1*a + k3*x*c", "x": "k1*a - k3*x*c - k2*x^2", "c": "k2*x^2"}
    times, values = np.logspace(-4, 5, 10), np.array([0.04, 3e7, 1e4])
    model = likelihood({"equations": equations, "states": {"a": 1, "x": 0, "c": 0}}, ["k1", "k2", "k3"], times=times)

    def robertson(_, y):
        first, second, third = values * [y[0], y[1] ** 2, y[1] * y[2]]
        return [third - first, first - second - third, second]

    at = model.evaluate(values)
    expected = solve_ivp(robertson, (0, 1e5), [1, 0, 0], "LSODA", times, rtol=1e-11, atol=1e-20).y[1]
    np.testing.assert_allclose(at.fitted, expected, rtol=1e-6)
    slopes = differences(lambda own: model.evaluate(own).fitted, values, 1e-3)
    np.testing.assert_allclose(at.slopes * values, slopes * values, rtol=1e-4, atol=1e-11)
    assert "not finite" in model.evaluate(values * [1, -1, 1], grade=ROUGH).failure


@pytest.mark.parametrize("noise", ["normal", "log-normal", "laplace", "poisson", "negative-binomial"])
def test_each_likelihood_has_the_gradient_of_its_numpy_form_and_is_brought_to_its_least(noise):
    observable = {"noise": noise} | ({} if noise == "poisson" else {"sigma": "s"})
    problem = {
        "equations": {"x": "-k*x"},
        "states": {"x": "a"},
        "observables": {"x": observable},
        "parameters": {"k": {"min": 0, "prior": "log-normal(0, 0.5)"}, "a": {"min": 0}, "s": {"min": 0}},
    }
    model = likelihood(problem, [], {"t": T, "x": [95, 41, 52, 17, 21, 5, 9, 1]})
    values = np.array([0.6, 80, 0.4])
    gradient = differences(lambda own: model.evaluate(own).objective, values)
    np.testing.assert_allclose(model.evaluate(values).gradient, gradient, rtol=1e-4, atol=1e-7)
    fits = model.fit(values, Serial())
    least = model.evaluate(fits.values[0]).objective
    assert fits.converged[0] and fits.objective[0] == pytest.approx(least, abs=0.01)
    around = fits.values[0] * np.exp(np.random.default_rng(1).normal(0, 0.02, (10, 3)))
    assert all(model.evaluate(near).objective > least - 1e-3 for near in around)
    held = model.fit(values, Serial(), held=np.array([True, False, False]))
    assert held.values[0, 0] == values[0] and least < held.objective[0] < model.evaluate(values).objective


@kernel
def eliminated(plan, entries, right):
    factor_sparse(plan, entries)
    solve_sparse(plan, entries, right)


def test_sparse_elimination_equals_a_dense_solution():
    rng = np.random.default_rng(1)
    matrix = 4 * np.eye(12) + rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.25)
    plan, places = plan_elimination(12, *np.nonzero(matrix))
    entries, right = np.zeros(len(plan.entries)), rng.normal(size=12)
    entries[places] = matrix[np.nonzero(matrix)]
    expected = np.linalg.solve(matrix, right)
    eliminated(plan, entries, right)
    np.testing.assert_allclose(right, expected, rtol=1e-12)
