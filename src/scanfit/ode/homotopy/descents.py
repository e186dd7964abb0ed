"""The job that both descents take, and how an individual is made ready for them."""

import math
from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.homotopy.arrays import System, Values, confine, start_experiment
from scanfit.optimize.constraints import LimitWork, project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import routine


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
    tolerance: float
    parts: Floats
    steps: Floats
    momenta: Floats  # for Nesterov's descent: the previous point, and then theta
    multipliers: Multipliers


NO_MULTIPLIERS = Multipliers(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0), np.empty((0, 0, 0)))


@routine
def settle(job: Descents, number: int, values: Values, limits: LimitWork) -> None:
    """Bring an individual within its limits. A fresh one's states are moved onto the data, node by node."""
    system, v = job.system, job.individuals[number]
    equations, mesh = system.equations, system.mesh
    nx, n_free, x = equations.n_states, equations.n_free, values.inputs
    scale = np.empty(n_free)
    for a in range(n_free):
        scale[a] = 1.0 / max(abs(v[a]), 1e-12)
    project(system.limits, scale, v[:n_free], limits)
    confine(system, v)
    for e in range(len(mesh.first) - 1 if job.fresh[number] > 0 else 0):
        first, stop = mesh.first[e], mesh.first[e + 1]
        start_experiment(system, values, v, e, 1)
        for u in range(first * nx, stop * nx):
            x[u % nx, u // nx] = v[n_free + u]
        for _ in range(6):  # Kaczmarz's method, with changes in proportion to the states' sizes
            for j in range(job.curves.shape[1]):
                evaluate(equations.observe, x, first, stop, values.slots[e], values.observed, values.d_observed, 1)
                entries = range(equations.observe.first[j], equations.observe.first[j + 1])
                for k in range(first, stop):
                    size = 0.0
                    for entry in entries:
                        i = equations.observe.variables[entry]
                        size += values.d_observed[entry, k] ** 2 * (abs(x[i, k]) + 1e-100) if i < nx else 0.0
                    share = (job.curves[k, j] - values.observed[j, k]) / size
                    for entry in entries:
                        i = equations.observe.variables[entry]
                        if i < nx and abs(share) < math.inf:
                            moved = x[i, k] + share * values.d_observed[entry, k] * (abs(x[i, k]) + 1e-100)
                            x[i, k] = min(max(moved, mesh.lower[k * nx + i]), mesh.upper[k * nx + i])
                            v[n_free + k * nx + i] = x[i, k]
        for i in range(nx):  # a fitted initial value follows its state
            place = equations.slots[e, equations.slots.shape[1] - nx + i]
            if place < n_free:
                v[place] = x[i, first]
