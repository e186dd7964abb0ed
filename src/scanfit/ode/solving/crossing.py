"""Watched switches and events, which the integrator reaches by a pointer: a model with none never compiles this.

A switch at the time T(p) moves with the free values. Across it, the sensitivities S become the total derivatives
S + f T', which an event's assignments carry as they would any derivative; and then lose f T' again, with the new
slope f (Rozenvasser 1967). Where a formula g reaches zero, T' = -(g_x S + g_p) / (g_t + g_x f).
"""

import math
from typing import Any

from numba import types

from scanfit.ode.solving.dynamics import Dynamics
from scanfit.ode.solving.track import (
    ARM,
    COURSE,
    DELAY,
    LOCATE,
    OCCASION,
    SPARE,
    SWITCHED_NOW,
    WIDTH,
    Crossing,
    Track,
    add_multiple,
    copy_row,
    differentiate,
    evaluate_aside,
    example_track,
    interpolate,
    row_length,
)
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.pointers import Callback
from scanfit.runtime.references import Referred, pointed_at

_MOST_AT_ONCE = 200  # switches that set one another off with no time between them
_HALVINGS = 60  # of a step, to find where a switch is


def _answer(data: Any, request: int, time: float, order: int, h: float) -> float:
    """See `ask_events`."""
    crossing: Crossing = pointed_at(data)
    if request == LOCATE:
        return _locate(crossing.dynamics, crossing.track, order, h, time)
    if request == ARM:
        _arm(crossing.dynamics, crossing.track, time)
        return 0.0
    return _happen(crossing.dynamics, crossing.track, time, request == SWITCHED_NOW)


_ANSWER = Callback(_answer, (types.intp, types.float64, types.intp, types.float64), allocates=False)


def crossing_address(dynamics: Dynamics) -> int:
    return _ANSWER.address(Crossing(dynamics=Referred(dynamics), track=Referred(example_track())))


@leaf
def _changed_switch(dynamics: Dynamics, track: Track, row: int, time: float) -> int:
    """The first watched switch whose sign, at the states in that row, is not that of its mode; or -1."""
    evaluate_aside(dynamics, track, dynamics.events.formulas, row, time, 0)
    for switch in range(len(dynamics.events.fired)):
        if (track.values[switch] >= 0.0) != (track.inputs[_first_mode(dynamics) + switch] != 0.0):
            return switch
    return -1


@inline
def _locate(dynamics: Dynamics, track: Track, order: int, h: float, time: float) -> float:
    if _changed_switch(dynamics, track, 0, time) < 0:
        return -1.0
    after, before = 0.0, 1.0
    for _ in range(_HALVINGS):
        back = 0.5 * (after + before)
        interpolate(track.history, order, back, track.history, SPARE, dynamics.offset)
        if _changed_switch(dynamics, track, SPARE, time - back * h) >= 0:
            after = back
        else:
            before = back
    return after


@inline
def _happen(dynamics: Dynamics, track: Track, time: float, switched: bool) -> float:
    """Timed events come before the conditions that turn true at the same time."""
    now = time + dynamics.courses.slacks[track.counts[COURSE]]
    if _next_due(dynamics, track) > now:
        switch = _changed_switch(dynamics, track, 0, time) if switched else -1
        if not _cross(dynamics, track, time, switch, -1):
            return math.nan
    while _next_due(dynamics, track) <= now:
        track.counts[OCCASION] += 1
        if not _cross(dynamics, track, time, -1, track.queue[track.counts[OCCASION] - 1]):
            return math.nan
    return _next_due(dynamics, track)


@leaf
def _arm(dynamics: Dynamics, track: Track, time: float) -> None:
    """Set the watched modes, and queue the timed events."""
    keep_compact()
    courses, events, course = dynamics.courses, dynamics.events, track.counts[COURSE]
    for switch in range(len(events.fired)):
        evaluate_aside(dynamics, track, events.formulas, 0, time, 0)
        holds = track.values[switch] >= 0.0 and not (events.at_start[switch] and courses.origins[course] < 0)
        track.inputs[_first_mode(dynamics) + switch] = 1.0 if holds else 0.0
    track.counts[OCCASION] = courses.occasion_first[course]
    first, slack = courses.occasion_first[course], courses.slacks[course]
    for occasion in range(first, courses.occasion_first[course + 1]):
        _choose_row(dynamics, track, occasion)
        evaluate_aside(dynamics, track, events.formulas, 0, time, 0)
        due = track.values[len(events.fired) + courses.occasion_events[occasion]]
        track.due[occasion] = due if due >= time - slack else math.inf
        place = occasion
        while place > first and _comes_after(dynamics, track, track.queue[place - 1], occasion, slack):
            track.queue[place] = track.queue[place - 1]
            place -= 1
        track.queue[place] = occasion


@inline
def _comes_after(dynamics: Dynamics, track: Track, one: int, other: int, slack: float) -> bool:
    if abs(track.due[one] - track.due[other]) <= slack:
        return bool(dynamics.courses.occasion_events[one] > dynamics.courses.occasion_events[other])
    return bool(track.due[one] > track.due[other])


@inline
def _first_mode(dynamics: Dynamics) -> int:
    return int(dynamics.n_states + 1 + dynamics.courses.levels.shape[1])


@inline
def _choose_row(dynamics: Dynamics, track: Track, occasion: int) -> None:
    rows = dynamics.courses.occasion_rows
    for k in range(rows.shape[1]):
        track.inputs[dynamics.n_inputs - rows.shape[1] + k] = rows[occasion, k]


@leaf
def _next_due(dynamics: Dynamics, track: Track) -> float:
    if track.counts[OCCASION] == dynamics.courses.occasion_first[track.counts[COURSE] + 1]:
        return math.inf
    return float(track.due[track.queue[track.counts[OCCASION]]])


@leaf
def _cross(dynamics: Dynamics, track: Track, time: float, switch: int, occasion: int) -> bool:
    """Pass a watched switch, or a timed event, or if both are -1 a knot; and all that it sets off."""
    keep_compact()
    events, history, width = dynamics.events, track.history, track.counts[WIDTH]
    event = -1
    if occasion >= 0:
        event = dynamics.courses.occasion_events[occasion]
        _choose_row(dynamics, track, occasion)
    moves = width > 0 and (switch >= 0 or occasion >= 0)
    for column in range(width):
        history[DELAY, column] = 0.0
    if moves:
        _find_delay(dynamics, track, time, switch if switch >= 0 else len(events.fired) + event)
        _shift(dynamics, track, time, 1.0)
    for _ in range(_MOST_AT_ONCE):
        if event >= 0:
            _assign(dynamics, track, time, event)
        waits = _next_due(dynamics, track) <= time + dynamics.courses.slacks[track.counts[COURSE]]
        switch = -1 if waits else _changed_switch(dynamics, track, 0, time)
        if switch < 0:
            if moves:
                _shift(dynamics, track, time, -1.0)
            return True
        rises = track.inputs[_first_mode(dynamics) + switch] == 0.0
        track.inputs[_first_mode(dynamics) + switch] = 1.0 if rises else 0.0
        event = events.fired[switch] if rises else -1
    return False


@inline
def _find_delay(dynamics: Dynamics, track: Track, time: float, output: int) -> None:
    """The derivatives of a switch's time, from the formula that is zero then, or from that of the time itself."""
    formulas, history = dynamics.events.formulas, track.history
    evaluate_aside(dynamics, track, dynamics.slope, 0, time, 0)
    for i in range(dynamics.n_states):
        history[SPARE, i] = track.values[i]
    evaluate_aside(dynamics, track, formulas, 0, time, 1)
    rate = differentiate(dynamics, track, formulas, output, DELAY, 0)
    if output < len(dynamics.events.fired):
        for entry in range(formulas.first[output], formulas.first[output + 1]):
            if formulas.variables[entry] < dynamics.n_states:
                rate += track.slopes[entry] * history[SPARE, formulas.variables[entry]]
        for column in range(track.counts[WIDTH]):
            history[DELAY, column] *= -1.0 / rate if rate != 0.0 else 0.0


@leaf
def _shift(dynamics: Dynamics, track: Track, time: float, sign: float) -> None:
    width = track.counts[WIDTH]
    evaluate_aside(dynamics, track, dynamics.slope, 0, time, 0)
    for i in range(dynamics.n_states):
        at = dynamics.offset + i * width
        add_multiple(track.history, 0, at, track.history, DELAY, 0, sign * track.values[i], width)


@inline
def _assign(dynamics: Dynamics, track: Track, time: float, event: int) -> None:
    events, history, width = dynamics.events, track.history, track.counts[WIDTH]
    first_output = len(events.fired) + len(events.change_first) - 1
    evaluate_aside(dynamics, track, events.formulas, 0, time, 1)
    copy_row(history, SPARE, history, 0, row_length(dynamics, track))
    for change in range(events.change_first[event], events.change_first[event + 1]):
        at = dynamics.offset + events.changed[change] * width
        history[SPARE, events.changed[change]] = track.values[first_output + change]
        rate = differentiate(dynamics, track, events.formulas, first_output + change, SPARE, at)
        add_multiple(history, SPARE, at, history, DELAY, 0, rate, width)
    copy_row(history, 0, history, SPARE, row_length(dynamics, track))
