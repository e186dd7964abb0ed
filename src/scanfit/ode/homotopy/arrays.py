"""What the kernels work on, for all three kinds of problem.

An *individual* is one vector: the free values, and then the states node by node. Some states are
*given*, such as initial values and fixed boundaries: they are not unknowns, but follow from the free values.

Indices are cast to `np.uint64` in inner loops, which spares Numba's test for a negative one.
"""

from typing import NamedTuple

import numpy as np

from scanfit.formula.compile import evaluate
from scanfit.ode.problem.equations import Equations
from scanfit.optimize.constraints import Limits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine


class Stencils(NamedTuple):
    """Weighted sums: entry k of sum s is that of weights[s, b, k] * values[nodes[s, b, k]] over b."""

    nodes: Array  # unsigned, which spares a test for negative indices
    weights: Floats


class Mesh(NamedTuple):
    """The nodes of all experiments, end to end.

    State i's equation at a node sets quotient i of that state equal to quadrature i of its slope.
    Where it has no equation, all the weights of both are zero.
    """

    coordinates: Floats  # (rows, nodes): the time and the inputs; for a PDE, the position and the initial profiles
    first: Ints  # each experiment's first node, and then the number of nodes
    experiment: Ints
    quotients: Stencils
    quadrature: Stencils
    derivatives: Stencils
    sides: Array  # (axes, 2, nodes): a node's two neighbours; or itself twice, at an end
    sizes: Floats  # the longest time span, and the number of nodes along each axis
    given: Ints  # for each state of an individual, which output of `start` it is; or -1
    given_until: Ints  # for each experiment, the node from which on nothing is given
    lower: Floats  # bounds on each state of an individual
    upper: Floats

    @property
    def times(self) -> Floats:
        return self.coordinates[0]


class Targets(NamedTuple):
    """The measurements, and after them the values interpolated at nodes that have none."""

    at: Stencils  # one sum, which carries an observable from the nodes to each target
    observable: Ints
    values: Floats
    weights: Floats
    n_measured: int


class System(NamedTuple):
    equations: Equations
    mesh: Mesh
    targets: Targets
    limits: Limits
    reach: int  # the furthest apart, in an individual, that two states in one equation or target are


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
    equations, coordinates = system.equations, system.mesh.coordinates
    n = coordinates.shape[1]
    varying = equations.n_states + len(equations.derived)
    inputs = np.zeros((varying + len(coordinates), n))
    for row in range(len(coordinates)):
        for k in range(n):
            inputs[varying + row, k] = coordinates[row, k]
    return Values(
        slots=np.zeros(equations.slots.shape),
        inputs=inputs,
        slope=np.zeros((equations.n_states, n)),
        d_slope=np.zeros((len(equations.slope.variables), n)),
        observed=np.zeros((len(equations.observe.first) - 1, n)),
        d_observed=np.zeros((len(equations.observe.variables), n)),
        start=np.zeros((len(equations.start.first) - 1, n)),
        d_start=np.zeros((len(equations.start.variables), n)),
    )


@leaf
def start_experiment(system: System, values: Values, free: Floats, e: int, order: int) -> None:
    """Fill in an experiment's slots, and its given states among the inputs."""
    equations, mesh = system.equations, system.mesh
    for slot in range(equations.slots.shape[1]):
        place = equations.slots[e, slot]
        values.slots[e, slot] = free[place] if place < equations.n_free else equations.fixed[place - equations.n_free]
    first, stop = mesh.first[e], mesh.given_until[e]
    evaluate(equations.start, values.inputs, first, stop, values.slots[e], values.start, values.d_start, order)
    for k in range(first, stop):
        for i in range(equations.n_states):
            if mesh.given[k * equations.n_states + i] >= 0:
                values.inputs[i, k] = values.start[mesh.given[k * equations.n_states + i], k]


@inline
def through_start(system: System, values: Values, u: int, amount: float, out: Floats) -> None:
    """Pass a derivative by the given state u on to the free values that it follows from."""
    equations = system.equations
    row = system.mesh.given[u]
    k = u // system.equations.n_states
    for entry in range(equations.start.first[row], equations.start.first[row + 1]):
        place = equations.slots[system.mesh.experiment[k], equations.start.variables[entry] - len(values.inputs)]
        if place < equations.n_free:
            out[place] += amount * values.d_start[entry, k]


@inline
def confine(system: System, v: Floats) -> None:
    """Bring an individual's states within their bounds."""
    states = v[system.equations.n_free :]
    for u in range(len(states)):
        states[u] = min(max(states[u], system.mesh.lower[u]), system.mesh.upper[u])
