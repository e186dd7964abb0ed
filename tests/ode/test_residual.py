import numpy as np
import pytest
from naive import homotopy

from scanfit.ode.data import read_data
from scanfit.ode.model import Model
from scanfit.ode.problem import Problem
from scanfit.ode.residual import FACTOR, combined, gradient, measure, new_residuals
from scanfit.ode.search import search_system
from scanfit.runtime.errors import Notes
from scanfit.runtime.jit import kernel

TIMES = np.array([0, 0.4, 1, 1.5, 2.2, 3])
DATA = np.column_stack([2 + np.sin(TIMES), np.exp(-TIMES)])
PROBLEM = {
    "equations": {"u": "a*v - u*t", "v": "-b*u*v + c"},
    "observables": {"first": "u + c*v", "second": "v^2"},
    "parameters": {"a": {}, "b": {}, "c": {}},
    "states": {"u": {"initial": "2*a + b"}},
}


@kernel
def evaluated(system, v, odds):
    work, g = new_residuals(system), np.empty(len(v))
    measure(system, v, work, 1)
    gradient(system, work, work.values, work.sums[FACTOR], odds, True, g)
    return work.parts, combined(work.parts, odds), 2 * g


def set_up(scheme, refine):
    problem = Problem(PROBLEM)
    data = read_data(problem, {"t": TIMES, "first": DATA[:, 0], "second": DATA[:, 1]}, Notes())
    model = Model(problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, Notes())
    system = search_system(model, data, scheme, refine, 3)
    x = np.column_stack([np.cos(system.mesh.times) + 1.1, np.exp(-system.mesh.times / 2)])
    x[1:] += np.random.default_rng(1).normal(0, 0.02, x[1:].shape)
    return system, x


@pytest.mark.parametrize("refine", [1, 3])
@pytest.mark.parametrize("scheme", ["backward-euler", "trapezoid", "simpson"])
def test_r_is_as_the_thesis_writes_it(scheme, refine):
    system, x = set_up(scheme, refine)
    parts, r, _ = evaluated(system, np.append([0.8, 0.5, 0.3, 1.0], x), 3.0)
    expected = homotopy.parts(
        lambda t, x: [0.8 * x[1] - x[0] * t, -0.5 * x[0] * x[1] + 0.3],
        lambda x: [x[0] + 0.3 * x[1], x[1] ** 2],
        TIMES,
        DATA,
        system.mesh.times,
        x,
        scheme,
    )
    np.testing.assert_allclose(parts, expected, rtol=1e-10)
    assert r == pytest.approx(np.dot([0.25, 0.25**2, 0.75], expected))


@pytest.mark.parametrize("nearly_constant", [False, True])
@pytest.mark.parametrize("scheme", ["backward-euler", "trapezoid", "simpson"])
def test_the_gradient_is_exact(scheme, nearly_constant):
    system, x = set_up(scheme, 2)
    if nearly_constant:
        x[:, 1] = 1 + 1e-4 * (x[:, 1] - 1)
    v, h = np.append([0.8, 0.5, 0.3, 1.0], x), 1e-8 if nearly_constant else 1e-6
    expected = np.array(
        [evaluated(system, v + step, 0.7)[1] - evaluated(system, v - step, 0.7)[1] for step in h * np.eye(len(v))]
    ) / (2 * h)
    np.testing.assert_allclose(evaluated(system, v, 0.7)[2], expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())
