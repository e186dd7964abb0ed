import numpy as np
import pytest
from naive import homotopy

from scanfit.ode.homotopy.grid import search_grid
from scanfit.ode.homotopy.mesh import build_system
from scanfit.ode.homotopy.residual import FACTOR, combined, gradient, measure, new_residuals
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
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


def discretised(problem, table, scheme, refine):
    problem, data = load(problem, table, Notes())
    model = CompiledModel(
        problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, Notes()
    )
    grid = search_grid(model, data, scheme, refine)
    return grid, build_system(grid, data)


def differenced(system, v, h):
    steps = h * np.eye(len(v))
    return np.array([evaluated(system, v + s, 0.7)[1] - evaluated(system, v - s, 0.7)[1] for s in steps]) / (2 * h)


def set_up(scheme, refine):
    system = discretised(PROBLEM, {"t": TIMES, "first": DATA[:, 0], "second": DATA[:, 1]}, scheme, refine)[1]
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
    v = np.append([0.8, 0.5, 0.3, 1.0], x)
    expected = differenced(system, v, 1e-8 if nearly_constant else 1e-6)
    np.testing.assert_allclose(evaluated(system, v, 0.7)[2], expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


FIELD = {
    "data": {"space": "x"},
    "equations": {"u": "a*u_xx + b*u*v_x + x", "v": "v_xx - u*v*t"},
    "observables": {"u": "u + b*v"},
    "parameters": {"a": {}, "b": {}},
}


def field(times, positions):
    t, x = np.meshgrid(times, positions, indexing="ij")
    states = np.dstack([2 + np.sin(x - t), np.exp(-t) * np.cos(x)])
    table = {"t": t.ravel(), "x": x.ravel(), "u": (2 + np.sin(x)).ravel()}
    return table, states + np.random.default_rng(1).normal(0, 0.02, states.shape)


@pytest.mark.parametrize("shape", [(4, 20), (20, 9)])
def test_r_of_a_pde_is_eq_a14(shape):
    times, positions = np.linspace(0, 1, shape[0]), np.linspace(0, 3, shape[1])
    table, states = field(times, positions)
    grid, system = discretised(FIELD, table, "trapezoid", 1)
    x = np.empty((states[..., 0].size, 2))
    x[grid.nodes[0]] = states

    def slopes(t, x, c, c_x, c_xx):
        u, v = c[..., 0], c[..., 1]
        return np.dstack([0.8 * c_xx[..., 0] + 0.5 * u * c_x[..., 1] + x, c_xx[..., 1] - u * v * t])

    ry = np.sum(((states @ [1, 0.5]).ravel() - table["u"]) ** 2) / np.sum(table["u"] ** 2)
    expected = ry, 0, homotopy.r_dx_in_space(slopes, times, positions, states)
    np.testing.assert_allclose(evaluated(system, np.append([0.8, 0.5], x), 1.0)[0], expected, rtol=1e-10)


def test_r_of_a_boundary_value_problem_is_eq_a7():
    z = np.linspace(0, 3, 12)
    x = field([0.3], z)[1][0, :, 0]
    problem = {"data": {"time": "z"}, "equations": {"u": "a*u_zz - u^2"}, "parameters": {"a": {}}}
    system = discretised(problem, {"z": z, "u": x}, "trapezoid", 1)[1]
    first, second = (x[2:] - x[:-2]) / (2 * z[1]), np.diff(x, 2) / z[1] ** 2
    expected = homotopy.smoothing(x) * np.sum((first - 0.8 * second + x[1:-1] ** 2) ** 2) / np.sum(first**2)
    assert evaluated(system, np.append(0.8, x), 1.0)[0] == pytest.approx([0, 0, expected])


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"boundaries": {"both": "periodic", "at": [0, 3.5]}},
        {"boundaries": {"left": "no-flux", "right": {"u": "a*t"}}, "states": {"v": {"initial": "b*cos(x)"}}},
    ],
)
def test_the_gradient_is_exact_at_any_boundary_and_between_nodes(extra):
    table = field(np.linspace(0, 1, 3), 3 * np.linspace(0, 1, 9) ** 1.2)[0]
    grid, system = discretised(FIELD | extra, table, "simpson", 1)
    x = np.empty((grid.nodes[0].size, 2))
    x[grid.nodes[0]] = field(*(axis.points for axis in grid.axes[0]))[1]
    expected = differenced(system, v := np.append([0.8, 0.5], x), 1e-6)
    np.testing.assert_allclose(evaluated(system, v, 0.7)[2], expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())
