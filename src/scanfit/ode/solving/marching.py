"""The compiled integration of all courses, from switch to switch."""

import math

from scanfit.ode.solving.dynamics import Dynamics
from scanfit.ode.solving.stepping import advance
from scanfit.ode.solving.track import (
    ALL_COLUMNS,
    ALL_STEPS,
    ARM,
    CHATTERS,
    COURSE,
    KNOT,
    NOW,
    PEAKS,
    POINT,
    SCALES,
    SOLVED,
    STEPS,
    SWITCHED,
    SWITCHED_NOW,
    WIDTH,
    Accuracy,
    Track,
    ask_events,
    copy_row,
    differentiate,
    evaluate_aside,
    row_length,
)
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf


@leaf
def integrate_courses(dynamics: Dynamics, track: Track, accuracy: Accuracy, free: Floats, sensitive: bool) -> int:
    """Fill `track.record`. Returns SOLVED, or why not."""
    keep_compact()
    counts = track.counts
    counts[STEPS] = 0
    for course in range(len(dynamics.courses.widths)):
        before = counts[STEPS]
        counts[COURSE] = course
        counts[WIDTH] = dynamics.courses.widths[course] if sensitive else 0
        _start(dynamics, track, free)
        outcome = _follow(dynamics, track, accuracy)
        counts[ALL_STEPS] += counts[STEPS] - before
        counts[ALL_COLUMNS] += (counts[STEPS] - before) * counts[WIDTH]
        if outcome != SOLVED:
            return outcome
    return SOLVED


@inline
def fill_slots(dynamics: Dynamics, course: int, free: Floats, slots: Floats) -> None:
    for slot in range(len(slots)):
        place = dynamics.courses.slots[course, slot]
        slots[slot] = free[place] if place < dynamics.n_free else dynamics.fixed[place - dynamics.n_free]


@inline
def _start(dynamics: Dynamics, track: Track, free: Floats) -> None:
    courses, history, counts = dynamics.courses, track.history, track.counts
    course, width = counts[COURSE], counts[WIDTH]
    counts[KNOT] = courses.knot_first[course]
    counts[POINT] = courses.point_first[course]
    fill_slots(dynamics, course, free, track.slots)
    for column in range(width):
        place = courses.free_of[course, column]
        history[SCALES, column] = free[place] * free[place] if place >= 0 and free[place] != 0.0 else 1.0
    evaluate_aside(dynamics, track, dynamics.start, 0, courses.knots[counts[KNOT]], 1)
    for i in range(dynamics.n_states):
        history[PEAKS, i] = 0.0
        history[0, i] = track.values[courses.start_of[course, i]]
        differentiate(dynamics, track, dynamics.start, courses.start_of[course, i], 0, dynamics.offset + i * width)
    if courses.origins[course] >= 0:
        copy_row(history, 0, track.record, courses.origins[course], row_length(dynamics, track))
    if dynamics.events.address:
        ask_events(dynamics, track, ARM, courses.knots[counts[KNOT]], 0, 0.0)


@inline
def _follow(dynamics: Dynamics, track: Track, accuracy: Accuracy) -> int:
    courses, counts = dynamics.courses, track.counts
    course = counts[COURSE]
    time, slack = courses.knots[counts[KNOT]], courses.slacks[course]
    last_point = courses.point_first[course + 1] - 1
    outcome = SOLVED
    while True:
        end = courses.point_times[last_point]
        while counts[KNOT] + 1 < courses.knot_first[course + 1]:
            if courses.knots[counts[KNOT] + 1] > time + slack:
                end = min(end, courses.knots[counts[KNOT] + 1])
                break
            counts[KNOT] += 1
        if dynamics.events.address and time < math.inf:
            due = ask_events(dynamics, track, SWITCHED_NOW if outcome == SWITCHED else NOW, time, 0, 0.0)
            if not due > time:
                return CHATTERS
            end = min(end, due)
        while courses.point_times[counts[POINT]] <= time + slack:
            copy_row(track.record, counts[POINT], track.history, 0, row_length(dynamics, track))
            if counts[POINT] == last_point:
                return SOLVED
            counts[POINT] += 1
        outcome, time = advance(dynamics, track, accuracy, time, end)
        if outcome not in (SOLVED, SWITCHED):
            return outcome
