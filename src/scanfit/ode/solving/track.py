"""The integrator's workspace, and the evaluation of formulas in it.

A row of `history` or `record` holds the states, padded, and then each state's sensitivities in turn. So one loop
over a row predicts, corrects or interpolates them all.
"""

from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.compile import Pointwise
from scanfit.ode.solving.dynamics import Dynamics
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, store
from scanfit.runtime.pointers import call, pointer_to

HIGHEST_ORDER = 5
N_ROWS = HIGHEST_ORDER + 11
# The rows of `history`, after the solution and its backward differences. SCALES holds the squares of the free values.
PREDICTED, CHANGE, WEIGHTS, PEAKS, SLOPE, DELAY, SPARE, SCALES = range(HIGHEST_ORDER + 3, N_ROWS)
N_COUNTS = 8
# The entries of `counts`: where the integration is; and the steps of this one, of all, and of all times their width.
COURSE, WIDTH, KNOT, POINT, OCCASION, STEPS, ALL_STEPS, ALL_COLUMNS = range(N_COUNTS)
SOLVED, NOT_FINITE, TOO_LONG, NO_REST, CHATTERS, SWITCHED = range(6)  # how an integration, or a stretch of one, ends
ARM, LOCATE, NOW, SWITCHED_NOW = range(4)  # see `ask_events`
FAILURES = {
    NOT_FINITE: "the solution is not finite, or grows without bound",
    TOO_LONG: "the solution needs too many steps",
    NO_REST: "the states do not come to a steady state",
    CHATTERS: "a switch or an event keeps setting itself off",
}


class Accuracy(NamedTuple):
    tolerance: float  # of each step, relative
    near_zero: float  # of a state's peak so far: below this, the tolerance is absolute
    of_sensitivities: float  # the tolerance of those; or 0, if they only follow the states' steps
    least_steps: float  # over a course's span, or it might stride over a brief input
    most_steps: int  # in all courses together


class Track(NamedTuple):
    history: Floats
    record: Floats  # a row for each point
    inputs: Floats
    slots: Floats
    values: Floats  # of the function that was last evaluated aside
    slopes: Floats  # the derivatives of the one that was last evaluated at all
    matrix: Floats
    factors: Floats  # room for a change of the step
    due: Floats  # the times of a course's timed events
    queue: Ints  # those events, in their order
    counts: Ints
    pulse: Ints


class Crossing(NamedTuple):
    """References to the two."""

    dynamics: Any
    track: Any


def example_track() -> Track:
    """A workspace with the right types and nothing in it."""
    vectors = dict.fromkeys(("inputs", "slots", "values", "slopes", "matrix", "due"), np.empty(0))
    tables = dict.fromkeys(("history", "record", "factors"), np.empty((0, 0)))
    return Track(**vectors, **tables, **dict.fromkeys(("queue", "counts", "pulse"), np.empty(0, np.int64)))  # type: ignore[arg-type]


@routine
def new_track(dynamics: Dynamics, pulse: Ints) -> Track:
    slope, start, formulas = dynamics.slope, dynamics.start, dynamics.events.formulas
    return Track(
        history=np.zeros((N_ROWS, dynamics.length)),
        record=np.zeros((len(dynamics.courses.point_times), dynamics.length)),
        inputs=np.zeros(dynamics.n_inputs),
        slots=np.zeros(dynamics.courses.slots.shape[1]),
        values=np.zeros(len(slope.first) + len(start.first) + len(formulas.first)),
        slopes=np.zeros(len(slope.variables) + len(start.variables) + len(formulas.variables)),
        matrix=np.zeros(len(dynamics.elimination.entries)),
        factors=np.zeros((HIGHEST_ORDER + 1, NARROW)),
        due=np.zeros(len(dynamics.courses.occasion_events)),
        queue=np.zeros(len(dynamics.courses.occasion_events), np.int64),
        counts=np.zeros(N_COUNTS, np.int64),
        pulse=pulse,
    )


@inline
def row_length(dynamics: Dynamics, track: Track) -> int:
    return int(dynamics.offset + dynamics.n_states * track.counts[WIDTH])


@inline
def evaluate_at(
    dynamics: Dynamics, track: Track, function: Pointwise, row: int, time: float, values: Floats, order: int
) -> None:
    """A function of the states in one row of the history. Its derivatives go to `track.slopes`, if `order` is 1."""
    courses, nx = dynamics.courses, dynamics.n_states
    knot = np.uint64(track.counts[KNOT])
    for i in range(nx):
        track.inputs[i] = track.history[np.uint64(row), i]
    since = (time - courses.knots[knot]) * courses.paces[np.uint64(track.counts[COURSE])]
    track.inputs[np.uint64(nx)] = time if since else courses.knots[knot]
    for k in range(courses.levels.shape[1]):
        track.inputs[np.uint64(nx + 1 + k)] = courses.levels[knot, k] + courses.rates[knot, k] * since
    one = np.intp(1)
    call(function.address, 0, (track.inputs, one, np.intp(0), one, track.slots, values, track.slopes, np.intp(order)))


@leaf
def evaluate_aside(dynamics: Dynamics, track: Track, function: Pointwise, row: int, time: float, order: int) -> None:
    """`evaluate_at` into `track.values`, compiled once for all that are not in a hurry."""
    keep_compact()
    evaluate_at(dynamics, track, function, row, time, track.values, order)


@leaf
def add_multiple(target: Floats, row: int, at: int, source: Floats, other: int, of: int, factor: float, n: int) -> None:
    """`target[row, at : at + n] += factor * source[other, of : of + n]`, for a multiple n of NARROW."""
    for c in range(0, n, NARROW):
        store(
            target, (row, at + c), load(target, (row, at + c), NARROW) + load(source, (other, of + c), NARROW) * factor
        )


@leaf
def copy_row(target: Floats, row: int, source: Floats, other: int, n: int) -> None:
    for c in range(0, n, NARROW):
        store(target, (row, c), load(source, (other, c), NARROW))


@leaf
def differentiate(dynamics: Dynamics, track: Track, function: Pointwise, output: int, row: int, at: int) -> float:
    """Put the sensitivities of an output that was just evaluated at `history[row, at]`.

    Returns its derivative by the time, with the states held.
    """
    keep_compact()
    courses, nx, width = dynamics.courses, dynamics.n_states, track.counts[WIDTH]
    for column in range(width):
        track.history[row, at + column] = 0.0
    rate = 0.0
    for entry in range(function.first[output], function.first[output + 1]):
        variable, slope = function.variables[entry], track.slopes[entry]
        if variable < nx:
            add_multiple(track.history, row, at, track.history, 0, dynamics.offset + variable * width, slope, width)
        elif variable == nx:
            rate += slope * courses.paces[track.counts[COURSE]]
        elif variable < dynamics.n_inputs:
            rate += slope * courses.rates[track.counts[KNOT], variable - nx - 1]
        else:
            column = courses.columns[track.counts[COURSE], variable - dynamics.n_inputs]
            if 0 <= column < width:
                track.history[row, at + column] += slope
    return rate


@leaf
def interpolate(history: Floats, order: int, back: float, target: Floats, row: int, length: int) -> None:
    """The solution `back` steps before the last."""
    copy_row(target, row, history, 0, length)
    weight = 1.0
    for j in range(1, order + 1):
        weight *= (j - 1 - back) / j
        add_multiple(target, row, 0, history, j, 0, weight, length)


@inline
def ask_events(dynamics: Dynamics, track: Track, request: int, time: float, order: int, h: float) -> float:
    """Of `crossing`: to ARM the events at a course's start; or to LOCATE a switch within the last step, as a share of
    it from its end, or -1; or to do what is due NOW, which returns when the next is due, or NaN if it never ends.
    """
    data = pointer_to(Crossing(dynamics=dynamics, track=track))
    return float(call(dynamics.events.address, data, (np.intp(request), time, np.intp(order), h)))
