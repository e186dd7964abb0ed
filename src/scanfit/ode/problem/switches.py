"""The places where a model's equations jump or bend, and the times of those that are known in advance.

A *switch* is a formula whose sign chooses between two forms of an equation. Its *mode* is 1 where it is not
negative, and 0 elsewhere. With the modes held, the equations are smooth.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.definition import Input, Problem
from scanfit.runtime.arrays import Floats

SAME_TIME = 1e-12  # of an experiment's span: times that are nearer differ by rounding
_SAMPLES = 4096  # of a known switch over the span; more are added wherever it turns towards zero
_TURNS = 4  # rounds of that, each of which finds a turning point far more exactly
_HALVINGS = 64  # enough to bring two times next to each other
_FAR_DECADES = 6  # beyond the span, over which known switches are looked for on the way to a steady state


@dataclass(frozen=True)
class Switches:
    """A model's equations and its events' conditions, with each switch's mode as a name.

    `known` switches depend on the time and the inputs alone, and keep their own inner switches. `watched` ones
    depend on states or free values, so the integration must find them; they come after any whose modes they use.
    """

    equations: list[Term]
    conditions: list[Term]
    known: dict[str, Term]
    watched: dict[str, Term]


def find_switches(problem: Problem, free: Collection[str]) -> Switches:
    """`free` are the parameters and constants that stand for a free value in any experiment."""
    known: dict[Term, str] = {}
    watched: dict[Term, str] = {}

    def mode(switch: Term) -> Term:
        if any(name in problem.states or name in free for name in switch.names):
            inner = held(switch)
            return name_term(watched.setdefault(inner, f"watched({len(watched)})"))
        held(switch)
        return name_term(known.setdefault(switch, f"known({len(known)})"))

    def held(term: Term) -> Term:
        if term.kind in ("step", "sign", "abs", "min", "max"):
            on_states = any(name in problem.states for name in term.names)
            on_time = any(name == problem.time or name in problem.inputs for name in term.names)
            first, last = term.arguments[0], term.arguments[-1]
            if term.kind == "step" and (on_states or on_time):
                return mode(first)
            if term.kind == "sign" and (on_states or on_time):
                return Term("-", (mode(first), mode(Term("neg", (first,)))), text=term.text)
            # A bend that a state causes is left to the control of errors: a state may hover about it.
            if on_time and not on_states:
                if term.kind == "abs":
                    return Term("where", (mode(first), held(first), Term("neg", (held(first),))), text=term.text)
                larger = Term("-", (first, last) if term.kind == "max" else (last, first))
                return Term("where", (mode(larger), held(first), held(last)), text=term.text)
        return Term(term.kind, tuple(map(held, term.arguments)), term.value, term.text)

    equations = [held(term) for term in problem.equations.values()]
    conditions = [held(event.condition) for event in problem.events if event.condition is not None]
    return Switches(
        equations=equations,
        conditions=conditions,
        known={name: term for term, name in known.items()},
        watched={name: term for term, name in watched.items()},
    )


def is_straight(term: Term, time: str) -> bool:
    """Whether the term, with all else held, is a straight line in time."""
    moving = [time in argument.names for argument in term.arguments]
    if not any(moving):
        return True
    linear = term.kind in ("+", "-", "neg", "where") or (term.kind == "*" and not all(moving))
    linear |= term.kind == "/" and not moving[1]
    return linear and all(is_straight(argument, time) for argument in term.arguments)


class Timeline(NamedTuple):
    """From each knot to the next, the inputs and then the known modes are `levels + rates * (t - knot)`."""

    knots: Floats
    levels: Floats
    rates: Floats

    def at(self, times: Floats) -> Floats:
        """Shape (inputs and modes, times)."""
        own = np.maximum(np.searchsorted(self.knots, times, side="right") - 1, 0)
        since = np.where(np.isfinite(times), times - self.knots[own], 0.0)
        return np.asarray((self.levels[own] + self.rates[own] * since[:, None]).T)


def span_of(times: Floats) -> float:
    """The time from an experiment's start to its last finite time; or 1, if it has only a steady state."""
    return float(np.ptp(times[np.isfinite(times)])) or 1.0


def timeline(
    time: str, inputs: Mapping[str, Input], known: Sequence[Term], constants: Mapping[str, float], times: Floats
) -> Timeline:
    """From the first of the rising `times` to the last, which may be infinite."""
    start, span = times[0], span_of(times)
    if not (inputs or known):
        return Timeline(knots=times[:1].copy(), levels=np.empty((1, 0)), rates=np.empty((1, 0)))

    def evaluated(term: Term, at: Floats) -> Floats:
        values = {**constants, time: at, **{name: course.at(at) for name, course in inputs.items()}}
        return np.asarray(term.evaluate(values) + np.zeros(len(at)))

    knots = np.concatenate([[start], *map(_bends, inputs.values())])
    samples = start + span * np.linspace(0, 1, _SAMPLES + 1)
    if np.isinf(times[-1]):
        samples = np.append(samples, start + span * np.logspace(0, _FAR_DECADES, _SAMPLES))
    for term in known:
        near = np.concatenate([samples, knots, np.nextafter(knots, -np.inf)])
        within = np.unique(near[(near >= start) & (near <= samples[-1])])
        knots = np.append(knots, _crossings(lambda at, term=term: evaluated(term, at), within))
    knots = np.unique(knots[(knots >= start) & (knots <= times[-1])])
    knots = knots[np.append(True, np.diff(knots) > SAME_TIME * span)]
    last = times[-1] if knots[-1] + SAME_TIME * span < times[-1] < np.inf else knots[-1] + span
    middles = (knots + np.append(knots[1:], last)) / 2
    levels = [course.at(middles if course.held else knots) for course in inputs.values()]
    rates = [
        (course.at(middles) - level) / (middles - knots) for course, level in zip(inputs.values(), levels, strict=True)
    ]
    levels += [(evaluated(term, middles) >= 0).astype(float) for term in known]
    rates += [np.zeros(len(knots))] * len(known)
    return Timeline(knots=knots, levels=np.column_stack(levels), rates=np.column_stack(rates))


def held_before(
    time: str, inputs: Mapping[str, Input], known: Sequence[Term], constants: Mapping[str, float], start: float
) -> Timeline:
    """The inputs and the known modes as they are just before the start."""
    before = start - SAME_TIME * max(abs(start), 1.0)
    levels = {name: float(course.at(before)) for name, course in inputs.items()}
    modes = [float(term.evaluate({**constants, **levels, time: before}) >= 0) for term in known]
    row = np.array([[*levels.values(), *modes]], float)
    return Timeline(knots=np.array([start]), levels=row, rates=np.zeros_like(row))


def _bends(course: Input) -> Floats:
    """The points at which an input does not simply go on as before."""
    if course.held:
        return np.asarray(course.times[1:][np.diff(course.values) != 0])
    rates = np.concatenate([[0.0], np.diff(course.values) / np.diff(course.times), [0.0]])
    return np.asarray(course.times[np.diff(rates) != 0])


@np.errstate(all="ignore")
def _crossings(function: Any, times: Floats) -> Floats:
    """The times at which a function turns negative or ceases to be, however briefly."""
    values = function(times)
    for _ in range(_TURNS):
        size = np.abs(values)
        k = 1 + np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:]))
        before, after = times[k] - times[k - 1], times[k + 1] - times[k]
        falling, rising = (size[k - 1] - size[k]) / before, (size[k + 1] - size[k]) / after
        vertices = times[k] + (falling * after - rising * before) / (2 * (falling + rising))  # of the parabolas
        times = np.union1d(times, vertices[np.isfinite(vertices)])
        values = function(times)
    k = np.flatnonzero((values[1:] >= 0) != (values[:-1] >= 0))
    low, high, side = times[k], times[k + 1], values[k] >= 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        same = (function(middle) >= 0) == side
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.where(side, low, high)


def event_formulas(problem: Problem, switches: Switches) -> list[Term]:
    """The watched switches and the conditions; then each event's time, or 0; then all that the events assign."""
    times = [number_term(0) if event.time is None else event.time for event in problem.events]
    changes = [term for event in problem.events for term in event.changes.values()]
    return [*switches.watched.values(), *switches.conditions, *times, *changes]
