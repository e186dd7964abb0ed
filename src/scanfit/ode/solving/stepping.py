"""Steps of the numerical differentiation formulas of orders 1 to 5 (Shampine and Reichelt 1997), with sensitivities.

With the backward differences D_j of the solution, the prediction is their sum, and its correction d solves

    d = c f(prediction + d) - sum_j (gamma_j / alpha) D_j,    c = h / alpha.

Every step takes the exact Jacobian J at the prediction. As d is of the size of the tolerance, one step of Newton's
method then leaves only its square, and there is no iteration to fail. The sensitivities S obey a linear equation
with the same matrix I - c J, and so cost one more solution.
"""

import math

import numpy as np

from scanfit.ode.solving.dynamics import Dynamics
from scanfit.ode.solving.track import (
    CHANGE,
    COURSE,
    HIGHEST_ORDER,
    LOCATE,
    NO_REST,
    NOT_FINITE,
    PEAKS,
    POINT,
    PREDICTED,
    SCALES,
    SLOPE,
    SOLVED,
    SPARE,
    STEPS,
    SWITCHED,
    TOO_LONG,
    WEIGHTS,
    WIDTH,
    Accuracy,
    Track,
    add_multiple,
    ask_events,
    copy_row,
    evaluate_aside,
    evaluate_at,
    interpolate,
    row_length,
)
from scanfit.optimize.sparse import factor_sparse, solve_sparse, solve_sparse_rows
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, load, minimum, splat, store, total
from scanfit.runtime.tasks import STOP

_KAPPA = np.array([0, -0.1850, -1 / 9, -0.0823, -0.0415, 0, 0])
_GAMMA = np.append(0, np.cumsum(1 / np.arange(1, HIGHEST_ORDER + 2)))
_ALPHA = (1 - _KAPPA) * _GAMMA
_ERROR = (_KAPPA * _GAMMA + 1 / np.arange(1, HIGHEST_ORDER + 3)) ** 2  # errors are squares throughout

_SAFETY = 0.75  # of the step that would just meet the tolerance
_MOST_GROWTH, _LEAST_GROWTH = 10.0, 1.15  # less is not worth new differences
_MOST_CUT, _FIRST_CUT = 0.2, 1e-3  # the first step has no differences that a deep cut would spoil
_MOST_REFUSALS = 40  # in a row
_COLLAPSED = 1e-6  # times the tolerance and the time so far: a step so short is nearing a singularity
_SEED = 1e-3  # of the smallest other state: the size that a state which starts at zero is taken to have
_UNKNOWN_SIZE = 1e-12  # where all the states and their slopes are zero
_TINY = 1e-280  # the square of a size that can still be divided by
_ROUNDING = 1e-12  # steps that differ by a smaller share are the same

# A state is steady if, at its rate, it would change by less than the tolerance in as long again as it has run.
_LEAST_WAIT, _LONGEST_WAIT = 30.0, 1e15  # in spans
_STEADY = 1e-8  # the tightest such tolerance
_BALANCED = 1e-13  # or if its slope is this share of its terms, which is rounding error


@leaf
def advance(dynamics: Dynamics, track: Track, accuracy: Accuracy, start: float, end: float) -> tuple[int, float]:
    """Integrate to `end`, or to a steady state if that is infinite, or until a watched switch changes its sign.

    Records the points before that time, and returns how it ended and when. The first row of the history holds the
    solution, before and after.
    """
    keep_compact()
    history, counts = track.history, track.counts
    span = dynamics.courses.spans[counts[COURSE]]
    longest = span / max(accuracy.least_steps, dynamics.events.least_steps)
    h = min(end - start, span) * math.sqrt(accuracy.tolerance)
    least = _begin(dynamics, track, start, h, span)
    controlled = row_length(dynamics, track) if accuracy.of_sensitivities else dynamics.offset
    elapsed = 0.0  # since the start, which may be a large number
    order, unchanged, refusals = 1, 0, 0
    while True:
        counts[STEPS] += 1
        if counts[STEPS] > accuracy.most_steps or track.pulse[STOP]:
            return NO_REST if end == math.inf and elapsed > span else TOO_LONG, start
        last = h * (1.0 + _ROUNDING) >= end - start - elapsed
        time = end if last else start + (elapsed + h)
        _correct(dynamics, track, accuracy, order, h, time, least)
        error = _ERROR[order] * _norm(dynamics, history, CHANGE, controlled)
        if not error <= 1.0 or _passes_pole(dynamics, history):
            refusals += 1
            if refusals > _MOST_REFUSALS or h < _COLLAPSED * accuracy.tolerance * elapsed:
                return NOT_FINITE, start
            factor = _MOST_CUT
            if 1.0 < error < math.inf:
                factor = max(_growth(error, order), _MOST_CUT if elapsed else _FIRST_CUT)
            if refusals > 2 and order > 1:
                order -= 1
        else:
            _accept(dynamics, track, order)
            elapsed += h
            unchanged += 1
            refusals = 0
            back = ask_events(dynamics, track, LOCATE, time, order, h) if len(dynamics.events.fired) else -1.0
            if dynamics.courses.point_times[np.uint64(counts[POINT])] < time:
                _record(dynamics, track, order, h, time, time - max(back, 0.0) * h)
            if back >= 0.0:
                interpolate(history, order, back, history, SPARE, row_length(dynamics, track))
                copy_row(history, 0, history, SPARE, row_length(dynamics, track))
                return SWITCHED, time - back * h
            if last:
                return SOLVED, end
            settling = end == math.inf and dynamics.courses.point_times[counts[POINT]] == math.inf
            if settling and elapsed > _LEAST_WAIT * span:
                if _is_steady(dynamics, track, accuracy, elapsed / h):
                    return SOLVED, end
                if elapsed > _LONGEST_WAIT * span:
                    return NO_REST, start
            factor = 1.0
            if unchanged > order:
                order, factor = _next_order(dynamics, history, order, error, controlled)
                unchanged = 0
            if not (settling or elapsed > span):
                factor = min(factor, longest / h)
            factor = min(factor, (end - start - elapsed) / h)
        if abs(factor - 1.0) > _ROUNDING:
            _rescale(dynamics, track, order, factor)
            h *= factor
            unchanged = 0


@inline
def _begin(dynamics: Dynamics, track: Track, time: float, h: float, span: float) -> float:
    """Start anew, at order 1. Returns the square of a size below which no state is resolved."""
    history, nx, width = track.history, dynamics.n_states, track.counts[WIDTH]
    evaluate_aside(dynamics, track, dynamics.slope, 0, time, 1)
    smallest = fastest = math.inf
    for row in range(1, HIGHEST_ORDER + 3):
        for c in range(0, row_length(dynamics, track), NARROW):
            store(history, (row, c), splat(0.0, NARROW))
    for i in range(nx):
        history[1, i] = h * track.values[i]
        history[PEAKS, i] = max(history[PEAKS, i], history[0, i] * history[0, i])
        if history[PEAKS, i] > 0.0:
            smallest = min(smallest, history[PEAKS, i])
        if track.values[i] != 0.0:
            fastest = min(fastest, span * span * track.values[i] * track.values[i])
        for entry in range(dynamics.slope.first[i], dynamics.slope.first[i + 1] if width else 0):
            variable, at = dynamics.slope.variables[entry], dynamics.offset + i * width
            if variable < nx:
                of = dynamics.offset + variable * width
                add_multiple(history, 1, at, history, 0, of, h * track.slopes[entry], width)
            elif dynamics.courses.columns[track.counts[COURSE], variable - dynamics.n_inputs] >= 0:
                column = dynamics.courses.columns[track.counts[COURSE], variable - dynamics.n_inputs]
                history[1, at + column] += h * track.slopes[entry]
    for c in range(dynamics.offset, row_length(dynamics, track)):  # as under a root of a state at zero
        history[1, c] = history[1, c] if abs(history[1, c]) < math.inf else 0.0
    smallest = smallest if smallest < math.inf else fastest
    if smallest == math.inf:
        return _UNKNOWN_SIZE**2
    for i in range(nx):
        if history[PEAKS, i] == 0.0:
            history[PEAKS, i] = _SEED**2 * smallest
    return _TINY


@inline
def _correct(
    dynamics: Dynamics, track: Track, accuracy: Accuracy, order: int, h: float, time: float, least: float
) -> None:
    """Fill the rows PREDICTED, CHANGE and WEIGHTS for a step to `time`."""
    history, matrix, offset, width = track.history, track.matrix, dynamics.offset, track.counts[WIDTH]
    length = row_length(dynamics, track)
    share = 1.0 / _ALPHA[np.uint64(order)]
    c = h * share
    for u in range(0, length, NARROW):
        predicted, pull = load(history, (0, u), NARROW), splat(0.0, NARROW)
        for j in range(1, order + 1):
            difference = load(history, (j, u), NARROW)
            predicted = predicted + difference
            pull = pull + difference * _GAMMA[np.uint64(j)]
        store(history, (PREDICTED, u), predicted)
        # The sensitivities are solved for whole, and the states for their correction.
        store(history, (CHANGE, u), predicted * (1.0 if u >= offset else 0.0) - pull * share)
    evaluate_at(dynamics, track, dynamics.slope, PREDICTED, time, history[SLOPE], 1)
    for u in range(len(matrix)):
        matrix[u] = 1.0 if u < dynamics.n_states else 0.0
    for u in range(len(dynamics.by_states)):
        matrix[dynamics.by_states[u, 1]] -= c * track.slopes[dynamics.by_states[u, 0]]
    factor_sparse(dynamics.elimination, matrix)
    for i in range(dynamics.n_states):
        history[CHANGE, i] += c * history[SLOPE, i]
    solve_sparse(dynamics.elimination, matrix, history[CHANGE])
    for u in range(0, offset, NARROW):
        x = load(history, (PREDICTED, u), NARROW)
        size = x * x + load(history, (PEAKS, u), NARROW) * accuracy.near_zero**2 + least
        store(history, (WEIGHTS, u), (1.0 / accuracy.tolerance**2) / size)
    if not width:
        return
    columns = dynamics.courses.columns[track.counts[COURSE]]
    for u in range(len(dynamics.by_slots)):
        column = columns[dynamics.by_slots[u, 2]]
        if column >= 0:
            at = np.uint64(offset + dynamics.by_slots[u, 1] * width + column)
            history[CHANGE, at] += c * track.slopes[dynamics.by_slots[u, 0]]
    solve_sparse_rows(dynamics.elimination, matrix, history, CHANGE, offset, width)
    for u in range(offset, length, NARROW):
        store(history, (CHANGE, u), load(history, (CHANGE, u), NARROW) - load(history, (PREDICTED, u), NARROW))
    for u in range(length - offset if accuracy.of_sensitivities else 0):
        size = (history[PEAKS, u // width] + least) / history[SCALES, u % width] + history[PREDICTED, offset + u] ** 2
        history[WEIGHTS, offset + u] = 1.0 / (accuracy.of_sensitivities**2 * size)


@inline
def _norm(dynamics: Dynamics, history: Floats, row: int, length: int) -> float:
    """The mean square of a row, in units of the tolerance."""
    squares = splat(0.0, NARROW)
    for u in range(0, length, NARROW):
        value = load(history, (row, u), NARROW)
        squares = squares + value * value * load(history, (WEIGHTS, u), NARROW)
    return float(total(squares) / dynamics.n_states)


@inline
def _passes_pole(dynamics: Dynamics, history: Floats) -> bool:
    """A saturated rate x/(K + x) looks the same on both sides of its pole, so zero must be approached slowly."""
    for i in dynamics.divisors:
        before, after = history[0, i], history[PREDICTED, i] + history[CHANGE, i]
        if before * after < 0.0 and before > 0.0 and min(before, -after) ** 2 * history[WEIGHTS, i] > 1.0:
            return True
    return False


@inline
def _accept(dynamics: Dynamics, track: Track, order: int) -> None:
    history = track.history
    for u in range(0, row_length(dynamics, track), NARROW):
        value = load(history, (CHANGE, u), NARROW)
        store(history, (order + 2, u), value - load(history, (order + 1, u), NARROW))
        store(history, (order + 1, u), value)
        for j in range(order + 1):
            value = value + load(history, (order - j, u), NARROW)
            store(history, (order - j, u), value)
        if u < dynamics.offset:
            peaks = load(history, (PEAKS, u), NARROW)
            store(history, (PEAKS, u), 0.0 - minimum(0.0 - peaks, 0.0 - value * value))


@inline
def _growth(error: float, order: int) -> float:
    return _SAFETY * math.exp(-0.5 * math.log(error + _TINY) / (order + 1))


@inline
def _next_order(dynamics: Dynamics, history: Floats, order: int, error: float, length: int) -> tuple[int, float]:
    """Whichever of this order and its neighbours allows the longest step, and the factor on the step."""
    best, factor = order, _growth(error, order)
    for other in range(order - 1, order + 2, 2):
        if 1 <= other <= HIGHEST_ORDER:
            allowed = _growth(_ERROR[other] * _norm(dynamics, history, other + 1, length), other)
            if allowed > factor:
                best, factor = other, allowed
    return best, 1.0 if best == order and 1.0 / _LEAST_GROWTH < factor < _LEAST_GROWTH else min(factor, _MOST_GROWTH)


@inline
def _rescale(dynamics: Dynamics, track: Track, order: int, factor: float) -> None:
    """The differences of the same polynomial, for a step that is `factor` times as long."""
    table, history = track.factors, track.history
    for m in range(order + 1):  # the weights of the differences in the value m new steps back
        weight = table[m, 0] = 1.0
        for j in range(1, order + 1):
            weight *= (j - 1 - m * factor) / j
            table[m, j] = weight
    for level in range(1, order + 1):  # and in the differences of those values
        for m in range(order, level - 1, -1):
            store(table, (m, 0), load(table, (m - 1, 0), NARROW) - load(table, (m, 0), NARROW))
    for u in range(0, row_length(dynamics, track), NARROW):
        for m in range(1, order + 1):  # each needs only itself and those above it
            value = splat(0.0, NARROW)
            for j in range(m, order + 1):
                value = value + load(history, (j, u), NARROW) * table[np.uint64(m), np.uint64(j)]
            store(history, (m, u), value)


@leaf
def _record(dynamics: Dynamics, track: Track, order: int, h: float, time: float, until: float) -> None:
    """The points before `until`, of a step that ended at `time`. One at `until` must wait for what happens there."""
    times, counts = dynamics.courses.point_times, track.counts
    while times[counts[POINT]] < until - dynamics.courses.slacks[counts[COURSE]]:
        back = (time - times[counts[POINT]]) / h
        interpolate(track.history, order, back, track.record, counts[POINT], row_length(dynamics, track))
        counts[POINT] += 1


@inline
def _is_steady(dynamics: Dynamics, track: Track, accuracy: Accuracy, steps_so_far: float) -> bool:
    drift = _norm(dynamics, track.history, 1, dynamics.offset) * (steps_so_far * accuracy.tolerance) ** 2
    if drift < max(accuracy.tolerance, _STEADY) ** 2:
        return True
    for i in range(dynamics.n_states):
        terms = 0.0
        for entry in range(dynamics.slope.first[i], dynamics.slope.first[i + 1]):
            if dynamics.slope.variables[entry] < dynamics.n_states:
                terms += abs(track.slopes[entry] * track.history[0, dynamics.slope.variables[entry]])
        if abs(track.history[SLOPE, i]) > _BALANCED * terms:
            return False
    return True
