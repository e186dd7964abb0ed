"""What the ODE kernels work on.

An *individual* is one vector: the free values, and then the states node by node. The states at an
experiment's first node are not unknowns: they follow from the free values.
"""

from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise, evaluate
from scanfit.optimize.constraints import Limits
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import leaf, routine


class Equations(NamedTuple):
    """Each function's variables are the states, the time, and one experiment's slots."""

    slope: Pointwise
    observe: Pointwise
    start: Pointwise
    slots: Ints  # (experiments, slots): places among the free values and then the fixed ones
    start_of: Ints  # (experiments, states): which output of `start` each initial value is
    fixed: Floats
    lower: Floats  # bounds on the states
    upper: Floats
    n_free: int


class Mesh(NamedTuple):
    """The nodes of all experiments, end to end.

    Every node k but an experiment's first has the equation
    (x[k] - x[k - 1]) * rate[k] = sum over b of quadrature[k, b] * F[base[k] + b].
    """

    times: Floats
    first: Ints  # each experiment's first node, and then the number of nodes
    experiment: Ints
    rate: Floats  # 0 at a first node
    base: Ints
    quadrature: Floats


class Targets(NamedTuple):
    """The measurements, and after them the values interpolated at nodes that have none."""

    node: Ints
    observable: Ints
    values: Floats
    weights: Floats
    n_measured: int


class System(NamedTuple):
    equations: Equations
    mesh: Mesh
    targets: Targets
    limits: Limits


class Values(NamedTuple):
    """One thread's evaluations of the three functions, with a column for each node."""

    slots: Floats
    inputs: Floats
    slope: Floats
    d_slope: Floats
    observed: Floats
    d_observed: Floats
    start: Floats
    d_start: Floats


@routine
def new_values(system: System) -> Values:
    equations, n = system.equations, len(system.mesh.times)
    inputs = np.zeros((len(equations.lower) + 1, n))
    for k in range(n):
        inputs[-1, k] = system.mesh.times[k]
    return Values(
        np.zeros(equations.slots.shape),
        inputs,
        np.zeros((len(equations.lower), n)),
        np.zeros((len(equations.slope.variables), n)),
        np.zeros((len(equations.observe.first) - 1, n)),
        np.zeros((len(equations.observe.variables), n)),
        np.zeros((len(equations.start.first) - 1, n)),
        np.zeros((len(equations.start.variables), n)),
    )


@leaf
def start_experiment(equations: Equations, values: Values, free: Floats, e: int, node: int, order: int) -> None:
    """Fill in an experiment's slots, and its initial states as the inputs at its first node."""
    for slot in range(equations.slots.shape[1]):
        place = equations.slots[e, slot]
        values.slots[e, slot] = free[place] if place < equations.n_free else equations.fixed[place - equations.n_free]
    evaluate(equations.start, values.inputs, node, node + 1, values.slots[e], values.start, values.d_start, order)
    for i in range(len(equations.lower)):
        values.inputs[i, node] = values.start[equations.start_of[e, i], node]
