"""The limit of an initial-value problem: the least ry among exact solutions of the discrete equations.

The states are found panel by panel with Newton's method, and their derivatives by the free values
with the same matrix. That leaves a small least-squares problem in the free values alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.homotopy.arrays import Mesh, System, Values, new_values, start_experiment, through_start
from scanfit.optimize.lu import factor_lu, solve_lu
from scanfit.optimize.newton import Rules, minimise
from scanfit.optimize.objective import Problem
from scanfit.optimize.quadratic import new_model, smooth_function
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.pointers import call, keep, pointer_to, view
from scanfit.runtime.references import Referred, pointed_at, refer_to
from scanfit.runtime.tasks import DONE, STOP, task

N_OUTCOMES = 3
STATUS, MISFIT, ITERATIONS = range(N_OUTCOMES)  # the columns of `Shots.outcomes`
_TINY = 1e-300  # the size of a state that is zero throughout
_MOST_STEPS_IN_PANEL = 2  # Simpson's
# Newton's method in a panel. From a good guide it converges at once or not at all.
_GUIDED_ITERATIONS = 12
_UNGUIDED_ITERATIONS = 40
_CONVERGED = 1e-8  # a relative change; convergence is quadratic, so what is left is rounding
_STALLED = 1e-6  # a change this small that no longer falls is rounding too
_NEAR_ZERO = 1e-7  # of a state's size: the change in a smaller value is measured against this


class Shot(NamedTuple):
    """One thread's workspace."""

    system: Any  # a reference to the System
    measured: Floats
    guide: Floats  # an individual whose states start Newton's method
    sizes: Floats  # of the states
    values: Values
    sensitivities: Floats  # (nodes * states, free values)
    jacobian: Floats  # (measurements, free values), weighted
    matrix: Floats  # of Newton's method in one panel, factored
    order: Ints  # its pivots
    change: Floats
    stop: Ints  # the pulse


class Shots(NamedTuple):
    """Individuals to improve in place, each against its own row of `measured`, or all against the only one."""

    system: System
    function: int  # the address of `misfit`
    rules: Rules
    individuals: Floats
    measured: Floats
    outcomes: Floats  # status, ry and iterations
    fitted: Floats  # (individuals, measurements); or empty
    jacobians: Floats  # likewise


@routine
def new_shot(system: System, measured: Floats, guide: Floats, stop: Ints) -> Shot:
    nx = system.equations.n_states
    n_free = system.equations.n_free
    n = len(system.mesh.experiment)
    most = _MOST_STEPS_IN_PANEL * nx
    sizes = np.zeros(nx)
    for i in range(nx):
        sizes[i] = _TINY
        for k in range(n):
            sizes[i] = max(sizes[i], abs(guide[n_free + k * nx + i]))
    return Shot(
        system=system,
        measured=measured,
        guide=guide,
        sizes=sizes,
        values=new_values(system),
        sensitivities=np.zeros((n * nx, n_free)),
        jacobian=np.zeros((len(measured), n_free)),
        matrix=np.zeros((most, most)),
        order=np.zeros(most, np.int64),
        change=np.zeros((most, 1)),
        stop=stop,
    )


def example_shot(system: System) -> Shot:
    """A workspace with the right types and nothing in it."""
    vector = np.empty(0)
    table = np.empty((0, 0))
    integers = np.empty(0, np.int64)
    return Shot(
        system=Referred(system),
        measured=vector,
        guide=vector,
        sizes=vector,
        values=Values(**dict.fromkeys(Values._fields, table)),
        sensitivities=table,
        jacobian=table,
        matrix=table,
        order=integers,
        change=table,
        stop=integers,
    )


@task
def shoot(data: Any, number: int, pulse: Any) -> float:
    job: Shots = pointed_at(data)
    system, v = job.system, job.individuals[number]
    n_free = system.equations.n_free
    shot = new_shot(system, job.measured[number % len(job.measured)], v, view(pulse, 2))
    problem = Problem(job.function, pointer_to(shot))
    quadratic = new_model(problem, system.limits)
    free = np.zeros(n_free)
    for a in range(n_free):
        free[a] = v[a]
    status, value, iterations = minimise(refer_to(quadratic), free, job.rules, np.zeros((0, 0)))
    job.outcomes[number, STATUS] = status
    job.outcomes[number, MISFIT] = 2 * value
    job.outcomes[number, ITERATIONS] = iterations
    if value < math.inf:
        # The workspace holds the last trial, which need not be the best.
        call(problem.address, problem.data, (free, np.zeros(n_free), np.zeros((n_free, n_free))))
        _hand_back(job, number, free, refer_to(shot))
    keep(quadratic)
    keep(shot)
    pulse[DONE] += 1
    return 1.0


@inline
def _hand_back(job: Shots, number: int, free: Floats, shot: Shot) -> None:
    system, v = job.system, job.individuals[number]
    nx, n_free = system.equations.n_states, system.equations.n_free
    for a in range(n_free):
        v[a] = free[a]
    for k in range(len(system.mesh.experiment)):
        for i in range(nx):
            v[n_free + k * nx + i] = shot.values.inputs[i, k]
    if len(job.fitted):
        for row in range(len(shot.measured)):
            k = system.targets.at.nodes[0, 0, row]
            job.fitted[number, row] = shot.values.observed[system.targets.observable[row], k]
            for a in range(n_free):
                job.jacobians[number, row, a] = shot.jacobian[row, a]


@smooth_function
def misfit(data: Any, x: Any, slope: Any, curvature: Any) -> float:
    """ry / 2."""
    shot: Shot = pointed_at(data)
    equations = shot.system.equations
    mesh = shot.system.mesh
    targets = shot.system.targets
    values = shot.values
    nx = equations.n_states
    n_free = equations.n_free
    sensitivities = shot.sensitivities
    steps = 2 if mesh.quadrature.nodes.shape[1] == 3 else 1  # only Simpson's quadrature has three nodes
    for e in range(len(mesh.first) - 1):
        first, stop = mesh.first[e], mesh.first[e + 1]
        start_experiment(shot.system, values, view(x, n_free), e, 1)
        for i in range(nx):
            for a in range(n_free):
                sensitivities[first * nx + i, a] = 0.0
            through_start(shot.system, values, first * nx + i, 1.0, sensitivities[first * nx + i])
        evaluate(equations.slope, values.inputs, first, first + 1, values.slots[e], values.slope, values.d_slope, 1)
        for k in range(first + 1, stop, steps):
            if shot.stop[STOP] or not (_solve_panel(shot, e, k, steps, True) or _solve_panel(shot, e, k, steps, False)):
                return math.inf
            _carry_sensitivities(shot, e, k, steps)
        evaluate(
            equations.observe,
            values.inputs,
            first,
            stop,
            values.slots[e],
            values.observed,
            values.d_observed,
            1,
        )
    for a in range(n_free):
        slope[a] = 0.0
        for b in range(a + 1):
            curvature[a * n_free + b] = 0.0
    value = 0.0
    for row in range(len(shot.measured)):
        j = targets.observable[row]
        k = targets.at.nodes[0, 0, row] + 0
        root = math.sqrt(targets.weights[row])
        own = shot.jacobian[row]
        residual = root * (values.observed[j, k] - shot.measured[row])
        value += 0.5 * residual * residual
        for a in range(n_free):
            own[a] = 0.0
        for entry in range(equations.observe.first[j], equations.observe.first[j + 1]):
            _chain(
                shot,
                mesh.experiment[k],
                k,
                equations.observe.variables[entry],
                root * values.d_observed[entry, k],
                own,
            )
        for a in range(n_free):
            slope[a] += residual * own[a]
            if own[a] != 0.0:
                for b in range(a + 1):
                    curvature[a * n_free + b] += own[a] * own[b]
    return value


@inline
def _chain(shot: Shot, e: int, k: int, variable: int, amount: float, out: Floats) -> None:
    """Add `amount` times the derivatives, by the free values, of one variable at node k."""
    equations = shot.system.equations
    nx = equations.n_states
    if variable < nx:
        for a in range(len(out)):
            out[a] += amount * shot.sensitivities[np.uint64(k * nx + variable), a]
    elif equations.slots[e, variable - len(shot.values.inputs)] < equations.n_free:
        out[equations.slots[e, variable - len(shot.values.inputs)]] += amount


@inline
def _quadrature(mesh: Mesh, node: int, b: int) -> tuple[int, float]:
    """A node whose slope adds to the step that ends at `node`, and the time for which it counts."""
    duration = mesh.quadrature.weights[0, b, node] / mesh.quotients.weights[0, 0, node]
    return mesh.quadrature.nodes[0, b, node] + 0, duration  # adding 0 makes the index signed


@leaf
def _solve_panel(shot: Shot, e: int, k: int, steps: int, guided: bool) -> bool:
    """Newton's method for the nodes from k on, started from the guide's increments or from the node before."""
    equations = shot.system.equations
    mesh = shot.system.mesh
    values = shot.values
    matrix = shot.matrix
    change = shot.change
    nx = equations.n_states
    n_free = equations.n_free
    x = shot.values.inputs
    size = steps * nx
    for node in range(k, k + steps):
        for i in range(nx):
            x[i, node] = x[i, node - 1] + (
                shot.guide[n_free + node * nx + i] - shot.guide[n_free + (node - 1) * nx + i] if guided else 0.0
            )
    error = before = math.inf
    for _ in range(_GUIDED_ITERATIONS if guided else _UNGUIDED_ITERATIONS):
        evaluate(equations.slope, x, k, k + steps, values.slots[e], values.slope, values.d_slope, 1)
        for r in range(size):
            node, i = k + r // nx, r % nx
            for c in range(size):
                matrix[r, c] = 1.0 if c == r else -1.0 if c == r - nx else 0.0
            change[r, 0] = x[i, node - 1] - x[i, node]
            for b in range(mesh.quadrature.nodes.shape[1]):
                at, weight = _quadrature(mesh, node, b)
                change[r, 0] += weight * values.slope[i, at]
                if at < k:  # a node before the panel is no unknown
                    continue
                for entry in range(equations.slope.first[i], equations.slope.first[i + 1]):
                    if equations.slope.variables[entry] < nx:
                        matrix[r, (at - k) * nx + equations.slope.variables[entry]] -= (
                            weight * values.d_slope[entry, at]
                        )
        if not factor_lu(matrix, size, shot.order):
            return False
        if error < _CONVERGED or before <= error < _STALLED:
            return True
        solve_lu(matrix, size, shot.order, change)
        before, error = error, 0.0
        for r in range(size):
            x[r % nx, k + r // nx] += change[r, 0]
            error += abs(change[r, 0]) / (abs(x[r % nx, k + r // nx]) + _NEAR_ZERO * shot.sizes[r % nx])
        if not error < math.inf:
            return False
    return False


@leaf
def _carry_sensitivities(shot: Shot, e: int, k: int, steps: int) -> None:
    equations = shot.system.equations
    mesh = shot.system.mesh
    sensitivities = shot.sensitivities
    nx = equations.n_states
    for r in range(steps * nx):
        node = k + r // nx
        i = r % nx
        out = sensitivities[k * nx + r]
        for a in range(len(out)):
            out[a] = sensitivities[(k - 1) * nx + i, a] if node == k else 0.0
        for b in range(mesh.quadrature.nodes.shape[1]):
            at, weight = _quadrature(mesh, node, b)
            for entry in range(equations.slope.first[i], equations.slope.first[i + 1]):
                if at < k or equations.slope.variables[entry] > nx:
                    _chain(
                        shot,
                        e,
                        at,
                        equations.slope.variables[entry],
                        weight * shot.values.d_slope[entry, at],
                        out,
                    )
    solve_lu(shot.matrix, steps * nx, shot.order, sensitivities[k * nx : (k + steps) * nx])
