import math

import numpy as np
import pytest
from scipy import optimize as peer

from scanfit import InputError, optimize
from scanfit.optimize.newton import METHODS


@pytest.mark.parametrize(
    ("function", "ends", "expected"),
    [
        (lambda x: x * math.exp(x) - 2, (0, 1), 0.8526055020137255),
        (lambda x: x * math.exp(x) - 2, (30,), 0.8526055020137255),
        (lambda x: math.log(x) + 20, (5,), math.exp(-20)),
        (lambda x: x - 3e12, (0,), 3e12),
        (lambda x: (x - 1) ** 3, (-4, 9), 1),
    ],
)
def test_roots(function, ends, expected):
    found = optimize.root(function, *ends)
    assert found.converged and found.x == pytest.approx(expected, rel=1e-14)


def test_interpolation_beats_bisection_and_a_pole_or_no_root_is_no_success():
    assert optimize.root(lambda x: x * math.exp(x) - 2, 0, 1).evaluations < 12
    assert not optimize.root(math.tan, 1, 2).converged
    assert "No change of sign" in optimize.root(lambda x: x * x + 1, 0).message


def test_damped_newton_solves_what_plain_newton_overshoots():
    def system(x):
        return [math.atan(x[0]), x[1] ** 3 - 8 + x[0]]

    found = optimize.solve(system, [10, 1])
    assert found.converged and found.x == pytest.approx([0, 2], abs=1e-12)
    assert not optimize.solve(system, [10, 1], method="gauss-newton").converged
    assert "not a root" in optimize.solve(lambda x: [x[0] - 1, x[0] + 1], [5]).message


@pytest.mark.parametrize("method", METHODS)
def test_rosenbrock_as_least_squares(method):
    for jacobian in (None, lambda x: [[-20 * x[0], 10], [-1, 0]]):
        found = optimize.least_squares(
            lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], method=method, jacobian=jacobian
        )
        assert found.converged and found.x == pytest.approx([1, 1], abs=1e-9)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_general_minimisation_from_where_the_hessian_is_indefinite(method):
    for gradient in (None, peer.rosen_der):
        found = optimize.minimize(peer.rosen, [0, 1, 0.5], method=method, gradient=gradient)
        assert found.converged and found.x == pytest.approx([1, 1, 1], abs=1e-6)


def test_a_saddle_and_a_kink_are_not_reported_as_minima():
    assert optimize.minimize(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0]).status == "singular"
    assert (
        optimize.minimize(lambda x: (x[0] - 1) ** 2, [5], gradient=lambda x: [-1.0 - x[0]]).status
        == "false-convergence"
    )
    assert optimize.minimize(lambda x: np.nan * x[0], [-1]).status == "not-finite"


@pytest.mark.parametrize("seed", range(10))
def test_bounded_linear_least_squares_equals_scipys(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(12, 6)) @ (np.eye(6) + 2), rng.normal(size=12) * 5

    def residuals(x):
        assert (np.abs(x) <= 0.5).all()
        return a @ x - b

    assert optimize.least_squares(residuals, np.zeros(6), bounds=(-0.5, 0.5)).x == pytest.approx(
        peer.lsq_linear(a, b, (-0.5, 0.5), "bvls").x, abs=1e-7
    )


@pytest.mark.parametrize("local", ["none", "direct", "steepest-descent", "quasi-newton"])
def test_direct_finds_published_global_minima(local):
    def branin(x):
        return (
            (x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6) ** 2
            + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0])
            + 10
        )

    def shubert(x):
        return math.prod(sum(j * math.cos((j + 1) * value + j) for j in range(1, 6)) for value in x)

    assert optimize.direct_search(branin, ([-5, 0], [10, 15]), local=local).value == pytest.approx(0.397887, rel=2e-4)
    assert optimize.direct_search(shubert, ([-10, -10], 10), local=local, patience=5000).value == pytest.approx(
        -186.7309, rel=2e-4
    )


@pytest.mark.parametrize("x", [[0.3, 2e-9], [0.0, 0.0], [1e-13, 1e-22]])
def test_differences_suit_each_variables_size(x):
    def function(x):
        return math.exp(x[0] + 1e9 * x[1])

    scale = np.array([1, 1e9])
    assert optimize.gradient(function, x) == pytest.approx(function(x) * scale, rel=1e-6)
    np.testing.assert_allclose(optimize.hessian(function, x), function(x) * np.outer(scale, scale), rtol=1e-3)


def test_faults():
    with pytest.raises(KeyError):
        optimize.root(lambda x: {0.0: 1}[x], 0)
    with pytest.raises(InputError, match="crossed"):
        optimize.minimize(sum, [1], bounds=(2, 1))


def test_bounds_as_pairs_are_taken_where_they_can_mean_nothing_else_and_never_misread_in_silence(caplog):
    from scipy.optimize import Bounds

    def bowl(p):
        return np.sum((p - [3, 7, 9][: len(p)]) ** 2)

    for start, bounds, expected in (
        ([0.5], [(0, 1)], [1]),
        ([0.5, 6, 0], [(0, 1), (5, 10), (None, 2)], [1, 7, 2]),
        ([0.5, 6], [(0, 1), (5, None)], [1, 7]),
        ([0.5, 0], [(0, 10), (-1, 1)], [3, 1]),  # crossed, if it were (lower, upper)
        ([0.5, 6], Bounds([0, 5], [1, 10]), [1, 7]),
        ([0.5, 6], ([0, 1], [5, 10]), [3, 7]),
    ):
        found = optimize.minimize(bowl, start, bounds=bounds)
        assert found.x == pytest.approx(expected) and "Warning" not in found.message
    assert not caplog.text
    found = optimize.minimize(bowl, [0.5, 6], bounds=[(0, 1), (5, 10)])
    assert found.x == pytest.approx([3, 7])
    assert "write bounds=([0.0, 5.0], [1.0, 10.0])" in found.message and "pair for each" in caplog.text
    assert "pair for each" in optimize.direct_search(bowl, [(0, 1), (5, 10)], patience=20).message
