"""Adaptive integration by LSODA, which shares nothing with the fit but the equations and the known switches' times.

It stops at every knot and event. Watched switches and conditions are looked at on a fine grid, and closed in on by
integrating again.
"""

import math
from typing import Any

import numpy as np

from scanfit.formula.compile import evaluate_all
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.switches import SAME_TIME, Timeline, span_of
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.lsoda import lsoda_or_radau
from scanfit.runtime.arrays import Floats, Ints

_RELATIVE = 1e-11  # far below the disagreement that a fit is allowed
_WINDOWS, _LOOKS = 16, 64  # over the span, and at the watched switches in each window
_NARROWINGS = 5  # by that many looks each, before a secant finishes
_MOST_SWITCHES = 2000  # that are found by watching, in one experiment
_MOST_AT_ONCE = 200
_LEAST_WAIT, _WAITS = 3.0, 16  # in spans; and how many times it grows tenfold before there is no steady state
_STEADY = 1e-8  # the relative change over the last wait
_NEAR_ZERO = 1e-9  # of a state's peak
_IN_DECADES = 1e-6  # where small values count, the states are resolved as if they were so much smaller


class _Failed(Exception):
    pass


class _Walk:
    """One course. `happened` lists the time, number and row of each event; and with -1, of each watched switch."""

    def __init__(self, model: CompiledModel, slots: Floats, timeline: Timeline, x: Floats, span: float) -> None:
        self.model = model
        self.slots = slots
        self.timeline = timeline
        self.x = x.copy()
        self.span = span
        self.time = float(timeline.knots[0])
        self.clock_stands = False
        self.sizes = np.abs(x)
        self.knot = 0
        self.watched = [*model.switches.watched.values(), *model.switches.conditions]
        self.fired = [None] * len(model.switches.watched) + [
            number for number, event in enumerate(model.problem.events) if event.condition is not None
        ]
        self.modes = np.zeros(len(self.watched))
        self.row = np.zeros(len(model.problem.event_columns))
        self.happened: list[tuple[float, int, Floats]] = []
        self._found = 0

    def _inputs(self, times: Floats, states: Floats) -> Floats:
        knot = self.timeline.knots[self.knot]
        since = np.zeros(len(times)) if self.clock_stands else times - knot
        given = self.timeline.levels[self.knot, :, None] + self.timeline.rates[self.knot, :, None] * since
        steady = np.repeat(np.append(self.modes, self.row)[:, None], len(times), axis=1)
        return np.vstack([states, since + knot if self.clock_stands else times, given, steady])

    def _named(self, times: Floats, states: Floats) -> dict[str, Any]:
        names = [*self.model.switched_inputs, *self.model.slot_names]
        return dict(zip(names, [*self._inputs(times, states), *self.slots], strict=True))

    def _signs(self, times: Floats, states: Floats) -> Floats:
        values = self._named(times, states)
        return np.array([self.model.evaluated(term, values) + np.zeros(len(times)) for term in self.watched])

    def arm(self, first: bool) -> None:
        for switch, event in enumerate(self.fired):
            fires = first and event is not None and self.model.problem.events[event].at_start
            self.modes[switch] = self._signs(np.array([self.time]), self.x[:, None])[switch, 0] >= 0 and not fires

    def fire(self, event: int) -> None:
        values = self._named(np.array([self.time]), self.x[:, None].copy())
        for state, term in self.model.problem.events[event].changes.items():
            self.x[self.model.states.index(state)] = np.ravel(self.model.evaluated(term, values))[0]
        self.happened.append((self.time, event, self.row.copy()))

    def flip(self, switch: int) -> None:
        self.modes[switch] = 1 - self.modes[switch]
        if (event := self.fired[switch]) is None:
            self.happened.append((self.time, -1, self.row.copy()))
        elif self.modes[switch]:
            self.fire(event)

    def cascade(self, settled: Ints | None = None) -> None:
        """Flip what has changed its sign, but for the switches that have just been `settled`."""
        for _ in range(_MOST_AT_ONCE if self.watched else 0):
            changed = (self._signs(np.array([self.time]), self.x[:, None])[:, 0] >= 0) != self.modes
            changed[[] if settled is None else settled] = False
            if not changed.any():
                return
            self.flip(int(changed.argmax()))
        if self.watched:
            raise _Failed

    def _solved(self, x: Floats, times: Floats) -> Floats:
        """Shape (times, states), with the modes as they are. The integrator's clock starts from zero."""
        inputs, nx = self._inputs(times[:1], x[:, None]), len(x)
        start, given = inputs[nx : nx + 1 + self.timeline.levels.shape[1], 0].copy(), inputs[nx:, 0]
        rates = np.append(1.0, self.timeline.rates[self.knot]) * (not self.clock_stands)
        values, none, address = np.zeros((nx, 1)), np.empty((0, 0)), self.model.switched_slope.pointwise.address

        def slope(x: Floats, t: float) -> Floats:
            inputs[:nx, 0] = x
            given[: len(start)] = start + rates * t
            evaluate_all(address, inputs, self.slots, values, none)
            return values[:, 0]

        sizes = np.maximum(self.sizes, np.abs(x))
        sizes = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=np.inf) if sizes.any() else 0.0)
        return lsoda_or_radau(slope, x, times - times[0], sizes, _RELATIVE, max(self.span, np.ptp(times)))

    def _first_change(self, times: Floats, states: Floats) -> int:
        changed = ((self._signs(times, states.T) >= 0) != self.modes[:, None]).any(axis=0)
        changed &= np.isfinite(states).all(axis=1)
        return 1 + int(changed[1:].argmax()) if changed[1:].any() else 0

    def _just_before(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        """Two times and their states, with the second moved back by rounding error."""
        share = min(SAME_TIME * self.span / (times[1] - times[0]), 1.0)
        return times - [0, share * (times[1] - times[0])], states - np.outer([0, share], states[1] - states[0])

    def _close_in(self, times: Floats, states: Floats) -> None:
        """Move to a switch that lies between two times, and flip it."""
        for _ in range(_NARROWINGS):
            finer = np.unique(np.linspace(times[0], times[1], _LOOKS))
            found = self._solved(states[0], finer)
            if k := self._first_change(finer, found):
                times, states = finer[k - 1 : k + 1], found[k - 1 : k + 1]
        signs = self._signs(times, states.T)
        changed = np.flatnonzero((signs[:, 1] >= 0) != self.modes)
        share = np.clip(np.nan_to_num(signs[changed[0], 0] / (signs[changed[0], 0] - signs[changed[0], 1])), 0, 1)
        self.time = float(times[0] + share * (times[1] - times[0]))
        self.x = states[0] + share * (states[1] - states[0])
        self._found += 1
        if self._found > _MOST_SWITCHES:
            raise _Failed
        for switch in changed:
            self.flip(int(switch))
        self.cascade(changed)

    def run_to(self, end: float, wanted: Floats, out: Floats) -> None:
        """With no knot or timed event on the way. Fills the rows of `out` for the wanted times before the end."""
        slack = SAME_TIME * self.span
        window = max(self.span, end - self.time) / _WINDOWS if self.watched else math.inf
        while self.time < end:
            stop = end if end - self.time < window + slack else self.time + window
            out[np.abs(wanted - self.time) <= slack] = self.x
            own = np.flatnonzero((wanted > self.time + slack) & (wanted < stop - slack))
            times = np.union1d(wanted[own], np.linspace(self.time, stop, _LOOKS if self.watched else 2))
            states = self._solved(self.x, times)
            out[own] = states[np.searchsorted(times, wanted[own])]
            k = self._first_change(times, states) if self.watched else 0
            if k and times[k] == end and not self._first_change(*self._just_before(times[k - 1 :], states[k - 1 :])):
                k = 0  # what happens at the end itself comes after the timed events there
            if k:
                out[own[wanted[own] > times[k - 1]]] = np.nan
                self._close_in(times[k - 1 : k + 1], states[k - 1 : k + 1])
            elif np.isfinite(states).all():
                self.time, self.x = stop, states[-1]
            else:
                raise _Failed

    def settle(self) -> None:
        wait, peaks = _LEAST_WAIT * self.span, np.abs(self.x)
        for count in range(_WAITS):
            before = self.x.copy()
            self.run_to(self.time + wait, np.empty(0), np.empty((0, len(before))))
            peaks = np.maximum(peaks, np.abs(self.x))
            if count and (np.abs(self.x - before) <= _STEADY * (np.abs(self.x) + _NEAR_ZERO * peaks.max())).all():
                return
            wait *= 10
        raise _Failed


def _due(model: CompiledModel, slots: Floats, events: list[int], rows: Floats) -> Floats:
    problem, due = model.problem, np.zeros(len(events))
    constants = dict(zip(model.slot_names, slots, strict=True))
    for number, event in enumerate(problem.events):
        if event.time is not None:
            own = np.equal(events, number)
            due[own] = event.time.evaluate(constants | dict(zip(problem.event_columns, rows[own].T, strict=True)))
    return due


def timetable(model: CompiledModel, free: Floats, experiment: int, times: Floats) -> list[tuple[float, int, Floats]]:
    """The `happenings` of the timed events alone, which need no integration."""
    events, rows = model.occasions(experiment)
    due, slack = _due(model, model.slot_values(free, experiment), events, rows), SAME_TIME * span_of(times)
    within = (due >= times[0] - slack) & (due <= times[-1] + slack)
    return [
        (float(np.clip(due[k], *times[[0, -1]])), events[k], rows[k])
        for k in np.lexsort((np.array(events), due))
        if within[k]
    ]


def _follow(walk: _Walk, events: list[int], rows: Floats, times: Floats, out: Floats) -> None:
    knots, slack = walk.timeline.knots, SAME_TIME * walk.span
    due = _due(walk.model, walk.slots, events, rows)
    stops = np.concatenate([knots, due[due >= times[0] - slack], times[np.isfinite(times)][-1:]])
    stops = np.unique(np.maximum(stops[np.isfinite(stops) & (stops <= times[-1] + slack)], times[0]))
    for stop in stops[np.append(True, np.diff(stops) > slack)]:
        walk.run_to(stop, times, out)
        walk.knot = int(np.searchsorted(knots, stop + slack, side="right")) - 1
        for occasion in sorted(np.flatnonzero(np.abs(due - stop) <= slack), key=events.__getitem__):
            walk.row = rows[occasion]
            walk.fire(events[occasion])
        walk.cascade()
        out[np.abs(times - stop) <= slack] = walk.x
    if np.isinf(times[-1]):
        walk.settle()
        out[-1] = walk.x


def _walked(model: CompiledModel, free: Floats, e: int, times: Floats, sizes: Floats | None) -> tuple[Floats, _Walk]:
    out, span = np.full((len(times), len(model.states)), np.nan), span_of(times)
    values = np.concatenate([free, model.fixed])
    places = model.slots_before.get(e, model.slots[e])
    start = model.initial_states(values[places], e, times[0])
    walk = _Walk(model, values[model.slots[e]], model.timeline(e, times), start, span)
    walk.sizes = walk.sizes if sizes is None else sizes
    try:
        if e in model.slots_before:
            before = _Walk(model, values[places], model.timeline_before(e, times[0]), start, span)
            before.clock_stands, before.sizes = not model.problem.clock_runs_before, walk.sizes
            before.arm(first=True)
            _follow(before, [], model.occasions(e)[1][:0], np.array([times[0], np.inf]), np.empty((2, len(start))))
            walk.x = before.x
        walk.arm(first=e not in model.slots_before)
        _follow(walk, *model.occasions(e), times, out)
    except _Failed:
        pass
    return out, walk


@np.errstate(all="ignore")
def integrate(model: CompiledModel, free: Floats, experiment: int, times: Floats) -> Floats:
    """The states, with shape (states, times), at rising times from the initial one; NaN from where it failed."""
    rough = np.abs(_walked(model, free, experiment, times, None)[0])  # a first pass finds their sizes
    sizes = np.where(np.isfinite(rough), rough, 0.0).max(axis=0)
    if model.spans_decades:
        sizes *= _IN_DECADES
    return _walked(model, free, experiment, times, sizes)[0].T


@np.errstate(all="ignore")
def happenings(model: CompiledModel, free: Floats, experiment: int, times: Floats) -> list[tuple[float, int, Floats]]:
    """See `_Walk.happened`."""
    return _walked(model, free, experiment, times, None)[1].happened


def observe(model: CompiledModel, free: Floats, experiment: int, times: Floats, states: Floats) -> Floats:
    values = model.named(free, experiment, times, states)
    return np.array([model.evaluated(term, values) + np.zeros(len(times)) for term in model.observables.values()])


def curves_from(model: CompiledModel, free: Floats, times: list[Floats], states: list[Floats]) -> Curves:
    """Each experiment's states have shape (times, states)."""
    observed = [observe(model, free, e, own, states[e].T).T for e, own in enumerate(times)]
    return Curves(
        experiment=np.repeat(np.arange(len(times)), list(map(len, times))),
        times=np.concatenate(times),
        states=np.vstack(states),
        observed=np.vstack(observed),
        positions=None,
    )


def curves_of(model: CompiledModel, free: Floats, times: list[Floats]) -> Curves:
    """Each experiment at its times, which start at its initial time."""
    return curves_from(model, free, times, [integrate(model, free, e, own).T for e, own in enumerate(times)])
