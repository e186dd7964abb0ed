"""From a model and its times to the arrays of the compiled integrator."""

from dataclasses import dataclass, field

import numpy as np

from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.switches import SAME_TIME, Timeline, event_formulas, is_straight, span_of
from scanfit.ode.solving.crossing import crossing_address
from scanfit.ode.solving.dynamics import Courses, Dynamics, Events
from scanfit.optimize.sparse import plan_elimination
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.lanes import NARROW

_LOOKS_AT_CURVED_SWITCH = 500  # over the span: such a switch may cross zero and return within one step


@dataclass
class _Course:
    slots: Ints
    moving: list[int]
    start_of: Ints
    times: Floats
    span: float
    timeline: Timeline
    origin: int = -1
    clock_stands: bool = False
    events: list[int] = field(default_factory=list)
    rows: Floats | None = None


def padded(count: int) -> int:
    return -(-count // NARROW) * NARROW


def build_dynamics(model: CompiledModel, times: list[Floats]) -> tuple[Dynamics, Ints]:
    """For each experiment's rising times, the first of which is its initial time. Also returns its course."""
    nx, n_inputs = len(model.states), len(model.switched_inputs)
    slope, start = model.switched_slope.pointwise, model.switched_start.pointwise
    events = _events(model)
    used = np.concatenate([function.variables for function in (slope, start, events.formulas)]) - n_inputs
    courses, own = _courses(model, times, np.unique(used[used >= 0]))
    rows = np.repeat(np.arange(nx), np.diff(slope.first))
    of_state, of_slot = np.flatnonzero(slope.variables < nx), np.flatnonzero(slope.variables >= n_inputs)
    elimination, places = plan_elimination(nx, rows[of_state], slope.variables[of_state])
    divided = [part.arguments[1] for term in model.switches.equations for part in term.walk() if part.kind == "/"]
    divisors = {name for term in divided for name in term.names}
    dynamics = Dynamics(
        slope=slope,
        start=start,
        events=events,
        courses=courses,
        elimination=elimination,
        by_states=_unsigned([of_state, places]),
        by_slots=_unsigned([of_slot, rows[of_slot], slope.variables[of_slot] - n_inputs]),
        divisors=np.array([i for i, name in enumerate(model.states) if name in divisors], np.uint32),
        fixed=model.fixed,
        n_states=nx,
        n_free=len(model.names),
        n_inputs=n_inputs,
        offset=padded(nx),
        length=padded(nx) + nx * int(courses.widths.max()),
    )
    if len(events.fired) or len(courses.occasion_events):
        dynamics = dynamics._replace(events=events._replace(address=crossing_address(dynamics)))
    return dynamics, own


def _unsigned(columns: list[Ints]) -> Array:
    return np.ascontiguousarray(np.column_stack(columns), np.uint32)


def _events(model: CompiledModel) -> Events:
    problem, switches = model.problem, model.switches
    conditional = [number for number, event in enumerate(problem.events) if event.condition is not None]
    fired = [-1] * len(switches.watched) + conditional
    watched = event_formulas(problem, switches)[: len(fired)]
    straight = all(is_straight(term, problem.time) for term in watched)
    return Events(
        address=0,
        formulas=model.event_formulas.pointwise,
        fired=np.array(fired, np.int64),
        at_start=np.array([number >= 0 and problem.events[number].at_start for number in fired], np.int64),
        change_first=np.cumsum([0, *(len(event.changes) for event in problem.events)]),
        changed=np.array([model.states.index(name) for event in problem.events for name in event.changes], np.int64),
        least_steps=0.0 if straight else float(_LOOKS_AT_CURVED_SWITCH),
    )


def _courses(model: CompiledModel, times: list[Floats], used: Ints) -> tuple[Courses, Ints]:
    """`used` are the slots that the states depend on. Experiments that settle alike do so once."""
    courses: list[_Course] = []
    settled: dict[bytes, int] = {}
    own = []
    span = max(map(span_of, times))
    for e, wanted in enumerate(times):
        before = model.slots_before.get(e)
        places = np.append(model.slots[e, used], [] if before is None else before[used]).astype(np.int64)
        moving = np.unique(places[places < len(model.names)]).tolist()
        origin = -1
        if before is not None:
            held = model.timeline_before(e, wanted[0])
            values = np.append(-1.0 - np.arange(len(model.names)), model.fixed)[before[used]]
            key = np.concatenate([values, before[used] < len(model.names), moving, model.start_of[e], *held], None)
            if key.tobytes() not in settled:
                settled[key.tobytes()] = sum(len(course.times) for course in courses)
                courses.append(
                    _Course(
                        slots=before,
                        moving=moving,
                        start_of=model.start_of[e],
                        times=np.array([np.inf]),
                        span=span,
                        timeline=held,
                        clock_stands=not model.problem.clock_runs_before,
                    )
                )
            origin = settled[key.tobytes()]
        events, rows = model.occasions(e)
        own.append(len(courses))
        courses.append(
            _Course(
                slots=model.slots[e],
                moving=moving,
                start_of=model.start_of[e],
                times=wanted,
                span=span_of(wanted),
                timeline=model.timeline(e, wanted),
                origin=origin,
                events=events,
                rows=rows,
            )
        )
    return _joined(courses, len(model.problem.event_columns)), np.array(own)


def _joined(courses: list[_Course], n_columns: int) -> Courses:
    widths = np.array([padded(len(course.moving)) for course in courses], np.int64)
    free_of = np.full((len(courses), widths.max()), -1, np.int64)
    columns = np.full((len(courses), len(courses[0].slots)), -1, np.int64)
    for c, course in enumerate(courses):
        free_of[c, : len(course.moving)] = course.moving
        for column, place in enumerate(course.moving):
            columns[c, course.slots == place] = column
    rows = [course.rows for course in courses if course.rows is not None]
    return Courses(
        slots=np.array([course.slots for course in courses]),
        columns=columns,
        free_of=free_of,
        widths=widths,
        start_of=np.array([course.start_of for course in courses], np.int64),
        origins=np.array([course.origin for course in courses], np.int64),
        paces=np.array([0.0 if course.clock_stands else 1.0 for course in courses]),
        spans=np.array([course.span for course in courses]),
        slacks=SAME_TIME * np.array([course.span for course in courses]),
        point_first=np.cumsum([0, *(len(course.times) for course in courses)]),
        point_times=np.concatenate([course.times for course in courses]),
        knot_first=np.cumsum([0, *(len(course.timeline.knots) for course in courses)]),
        knots=np.concatenate([course.timeline.knots for course in courses]),
        levels=np.vstack([course.timeline.levels for course in courses]),
        rates=np.vstack([course.timeline.rates for course in courses]),
        occasion_first=np.cumsum([0, *(len(course.events) for course in courses)]),
        occasion_events=np.array([event for course in courses for event in course.events], np.int64),
        occasion_rows=np.vstack([np.empty((0, n_columns)), *rows]),
    )
