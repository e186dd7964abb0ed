"""An initial-value problem as the compiled integrator and likelihood see it.

A *course* is one integration: an experiment, or the settling that comes before one. Its states are recorded at
*points*. Its sensitivities have a *column* for each free value that moves its states, and none for the others.
A *reading* is one evaluation of the observables: at a point, with one set of values for the placeholders.

The kernels import this and not what builds it, so that they are compiled again only when they must be.
"""

from typing import NamedTuple

from scanfit.formula.compile import Pointwise
from scanfit.optimize.sparse import Elimination
from scanfit.runtime.arrays import Array, Floats, Ints

WEIGHTED, IS_NORMAL, IS_LAPLACE, IS_POISSON, IS_NEGATIVE_BINOMIAL = range(5)  # the families of noise


class Courses(NamedTuple):
    """Each `..._first` gives a course's first entry in the arrays that follow, and then their length."""

    slots: Ints  # (courses, slots): places among the free values and then the fixed ones
    columns: Ints  # (courses, slots): the column of each, or -1
    free_of: Ints  # (courses, columns): the free value of each, or -1
    widths: Ints  # the numbers of columns, padded
    start_of: Ints  # (courses, states): outputs of `start`
    origins: Ints  # the point whose states it starts from instead, or -1
    paces: Floats  # of its clock: 0 if it stands while the states settle, and otherwise 1
    spans: Floats
    slacks: Floats  # times that are nearer are the same
    point_first: Ints
    point_times: Floats
    knot_first: Ints
    knots: Floats
    levels: Floats
    rates: Floats
    occasion_first: Ints
    occasion_events: Ints
    occasion_rows: Floats


class Events(NamedTuple):
    """`formulas` are those of `event_formulas`."""

    address: int  # of the code in `crossing`; 0 if nothing is watched or due
    formulas: Pointwise
    fired: Ints  # for each watched switch and condition, the event that it fires, or -1
    at_start: Ints  # 1 for each that fires if it holds at the start
    change_first: Ints  # each event's first assignment, and then their number
    changed: Ints  # the state of each
    least_steps: float  # over the span


class Dynamics(NamedTuple):
    """The functions' inputs are the states, the time, the timeline's, the watched modes and an event's row."""

    slope: Pointwise
    start: Pointwise
    events: Events
    courses: Courses
    elimination: Elimination
    by_states: Array  # (entries, 2): which derivative of the slope, and which entry of the matrix it goes to
    by_slots: Array  # (entries, 3): which derivative, of which state's slope, by which slot
    divisors: Array  # the states that some equation divides by
    fixed: Floats
    n_states: int
    n_free: int
    n_inputs: int
    offset: int  # of the sensitivities, after the padded states
    length: int  # of the states with their widest sensitivities


class Priors(NamedTuple):
    costs: Pointwise  # of the free values, as its parameters
    places: Ints  # the free value of each
    least: Floats  # each cost at its mode
    widths: Floats


class Readings(NamedTuple):
    """The outputs of `observe` are the observables; and then their sigmas, if the noise is stated."""

    observe: Pointwise
    inputs: Floats  # (inputs, readings), with the states and the free placeholders left to fill
    first: Ints  # each course's first reading, and then their number
    courses: Ints
    points: Ints
    holders: Ints  # (placeholders, readings): the free value of each, or -1
    families: Ints  # of each observable
    bases: Floats  # the natural logarithm of the base of its scale; 0 for a linear one
    reading: Ints  # of each measurement
    observable: Ints
    weights: Floats  # of the misfit as it is reported
    priors: Priors
    stated: int
