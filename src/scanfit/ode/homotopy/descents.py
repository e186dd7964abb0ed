"""The job that both descents take, and how an individual is made ready for them."""

import math
from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.homotopy.arrays import System, Values, confine, start_experiment
from scanfit.optimize.constraints import LimitWork, project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf

_SWEEPS = 6  # of Kaczmarz's method. A linear observable needs one, and this is only a start.
_TINY_VALUE = 1e-12  # the size that a free value at zero is taken to have
_TINY_STATE = 1e-100  # likewise, so that a state at zero can still be moved


class Multipliers(NamedTuple):
    """What a round of the method of multipliers needs, and gives back, for each individual. Empty in a search."""

    measured: Floats
    shifts: Floats  # (individuals, states, nodes)
    damping: Floats
    jacobians: Floats  # (individuals, measurements, free values), with the states eliminated; or empty


class Descents(NamedTuple):
    """Individuals to improve in place.

    Each climbs from `odds[:, 0]` to `odds[:, 1]`, where odds = lambda/(1 - lambda).
    """

    system: System
    individuals: Floats
    odds: Floats
    fresh: Floats  # 1 if the states are first to be moved onto the data, curves[node, observable]
    curves: Floats
    rivals: Floats  # the r that it must be on course to beat
    most_steps: int
    tolerance: float  # the share of r that a step must gain for another to follow
    parts: Floats  # (individuals, 3): gets ry, ry_hat and r_dx
    steps: Floats  # gets the number taken
    momenta: Floats  # for Nesterov's descent: the previous point, and then theta
    multipliers: Multipliers


NO_MULTIPLIERS = Multipliers(
    measured=np.empty((0, 0)), shifts=np.empty((0, 0, 0)), damping=np.empty(0), jacobians=np.empty((0, 0, 0))
)


@leaf
def settle(job: Descents, number: int, values: Values, limits: LimitWork, scale: Floats) -> None:
    """Bring an individual within its limits, and move a fresh one's states onto the data.

    `scale` is room for a number for each free value, and is left full of ones.
    """
    system, v = job.system, job.individuals[number]
    n_free = system.equations.n_free
    for a in range(n_free):
        scale[a] = 1.0 / max(abs(v[a]), _TINY_VALUE)
    project(system.limits, scale, v[:n_free], limits)
    for a in range(n_free):
        scale[a] = 1.0
    confine(system, v)
    if job.fresh[number] > 0:
        for e in range(len(system.mesh.first) - 1):
            _move_onto_data(system, job.curves, e, v, values)


@leaf
def _move_onto_data(system: System, curves: Floats, e: int, v: Floats, values: Values) -> None:
    """Kaczmarz's method at each node of one experiment, with changes in proportion to the states' sizes."""
    equations, mesh = system.equations, system.mesh
    nx, n_free = equations.n_states, equations.n_free
    first, stop = mesh.first[e], mesh.first[e + 1]
    x = values.inputs
    start_experiment(system, values, v, e, 1)
    for u in range(first * nx, stop * nx):
        x[u % nx, u // nx] = v[n_free + u]
    for _ in range(_SWEEPS):
        for j in range(curves.shape[1]):
            evaluate(equations.observe, x, first, stop, values.slots[e], values.observed, values.d_observed, 1)
            entries = range(equations.observe.first[j], equations.observe.first[j + 1])
            for k in range(first, stop):
                size = 0.0
                for entry in entries:
                    i = equations.observe.variables[entry]
                    size += values.d_observed[entry, k] ** 2 * (abs(x[i, k]) + _TINY_STATE) if i < nx else 0.0
                share = (curves[k, j] - values.observed[j, k]) / size
                for entry in entries:
                    i = equations.observe.variables[entry]
                    if i < nx and abs(share) < math.inf:
                        moved = x[i, k] + share * values.d_observed[entry, k] * (abs(x[i, k]) + _TINY_STATE)
                        x[i, k] = min(max(moved, mesh.lower[k * nx + i]), mesh.upper[k * nx + i])
                        v[n_free + k * nx + i] = x[i, k]
    for i in range(nx):  # a fitted initial value follows its state
        place = equations.slots[e, equations.slots.shape[1] - nx + i]
        if place < n_free:
            v[place] = x[i, first]
