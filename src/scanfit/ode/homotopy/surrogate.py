"""An initial-value problem in the form that the homotopy can take. For most, that is the problem itself.

Events become impulses in the equations, at given times. States that settle first start freely, and data at steady
state are left out. All of that only guides the search, as the fit itself is made of the true problem.

An equation's residual is divided by its state's whole change, so growth from 10 to 1e4 counts for nothing beside that
from 1e4 to 1e7. Where the data span decades, each state x is therefore *warped* to asinh(x / s), which is its logarithm
above the small size s, and a straight line through zero below it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from scanfit.formula.parse import Term, name_term, number_term, parse
from scanfit.ode.homotopy.grid import Grid, data_times, search_grid
from scanfit.ode.homotopy.jumps import Jumps, jumps_at
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Experiment, Input, Observable, Problem, Quantity
from scanfit.ode.problem.model import CompiledModel, guarded
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import Notes

Happening: TypeAlias = tuple[float, int, Floats]  # a time, and an event's number and row; or -1, for a switch
_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_WARP_FROM = 300.0  # the ratio of the largest to the smallest of an observable's data
_SMALL_SHARE = 0.1  # of the smallest datum or initial value
_SMALL = "small(size)"
_MOST_BENDS = 400  # of the inputs, in an experiment: more are left between the nodes


@dataclass(frozen=True)
class Surrogate:
    """`experiments` number its own among those of the `original`. `small` is 0 unless the states are warped."""

    original: CompiledModel
    model: CompiledModel
    data: Data
    experiments: Ints
    jumps: list[Jumps] | None = None
    small: float = 0.0

    def grid(self, scheme: str, refine: int | None, uneven: bool = False) -> Grid:
        return search_grid(self.model, self.data, scheme, refine, uneven, jumps=self.jumps)

    def warped(self, states: Floats) -> Floats:
        return np.arcsinh(states / self.small) if self.small else states

    @np.errstate(over="ignore")
    def unwarped(self, states: Floats) -> Floats:
        return self.small * np.sinh(states) if self.small else states

    def values_from(self, free: Floats) -> Floats:
        """Its own free values for rows of the original's. Those that it alone has are zero."""
        own = np.zeros((len(free), len(self.model.names)))
        for a, b, is_state in self._pairs():
            own[:, a] = self.warped(free[:, b]) if is_state else free[:, b]
        return own

    def values_to(self, own: Floats, others: Floats) -> Floats:
        """The original's free values for rows of its own, and of `others` for those that it lacks."""
        free = np.array(np.broadcast_to(others, (len(own), len(self.original.names))))
        for a, b, is_state in self._pairs():
            free[:, b] = self.unwarped(own[:, a]) if is_state else own[:, a]
        return free

    def _pairs(self) -> list[tuple[int, int, bool]]:
        """Each value that is free in both: its two places, and whether it is an initial state."""
        pairs, first_state = {}, len(self.original.slot_names) - len(self.original.states)
        for slot, name in enumerate(self.original.slot_names):
            if name in self.model.slot_names:
                ours = self.model.slots[:, self.model.slot_names.index(name)]
                for a, b in zip(ours, self.original.slots[self.experiments, slot], strict=True):
                    if a < len(self.model.names) and b < len(self.original.names):
                        pairs[int(a)] = int(a), int(b), slot >= first_state
        return list(pairs.values())


def linear_values(data: Data, j: int) -> Floats:
    """An observable's data; or where it is a logarithm, what they are the logarithms of."""
    kind, values = list(data.observables.values())[j].term.kind, data.values[data.observable == j]
    with np.errstate(over="ignore"):
        return np.asarray(_BASES[kind] ** values if kind in _BASES else values)


def surrogate_of(
    model: CompiledModel, data: Data, happenings: Sequence[Sequence[Happening]], warp: bool
) -> Surrogate | None:
    """With each experiment's events and watched switches.

    None if there are no data but those at steady states, or if events would have to go into a Python function.
    """
    kept = np.array([e for e, times in enumerate(data_times(data)) if np.isfinite(times).sum() > 1], np.int64)
    if not len(kept) or (model.problem.function and model.problem.events):
        return None
    problem = replace(model.problem, observables=data.observables)
    timed = data if np.isfinite(data.times).all() and len(kept) == len(data.experiments) else _timed(data, kept)
    jumps = None
    if problem.events or problem.inputs or model.switches.known or model.switches.watched:
        jumps = [_jumps(model, e, times, happenings[e]) for e, times in zip(kept, data_times(timed), strict=True)]
    small = _small_size(model, data) if warp else 0.0
    if timed is data and not (problem.events or model.slots_before or small):
        return Surrogate(original=model, model=model, data=data, experiments=kept, jumps=jumps)
    experiments = {name: problem.experiments.get(name, Experiment()) for name in timed.experiments}
    for name, own in experiments.items():
        if own.before is not None:
            experiments[name] = replace(own, before=None, initial=dict.fromkeys(problem.states))
    problem = replace(problem, experiments=experiments, observables=timed.observables)
    if small:
        problem, timed = _warped(problem, timed, small)
    if jumps and problem.events:
        problem = _with_impulses(problem, jumps, [happenings[e] for e in kept])
    terms = {name: entry.term for name, entry in timed.observables.items()}
    own_model = CompiledModel(problem, timed.experiments, terms, _Unheard(), timed)
    return Surrogate(original=model, model=own_model, data=timed, experiments=kept, jumps=jumps, small=small)


class _Unheard(Notes):
    def warn(self, text: str) -> None:
        """The original has said all that there is to say."""


def _timed(data: Data, kept: Ints) -> Data:
    rows = np.isfinite(data.times) & np.isin(data.experiment, kept)
    seen, observable = np.unique(data.observable[rows], return_inverse=True)
    columns = ("times", "positions", "values", "weights", "row_numbers", "row_parameters")
    experiment = np.searchsorted(kept, data.experiment[rows])
    last = [data.times[rows][experiment == e].max() for e in range(len(kept))]
    return replace(
        data,
        experiments=[data.experiments[e] for e in kept],
        observables=dict(list(data.observables.items())[j] for j in seen),
        initial_times=data.initial_times[kept],
        ends=np.column_stack([data.initial_times[kept], last]),
        experiment=experiment,
        observable=observable,
        **{name: getattr(data, name)[rows] for name in columns},
    )


def _jumps(model: CompiledModel, e: int, times: Floats, happenings: Sequence[Happening]) -> Jumps:
    knots, levels, rates = model.timeline(e, times)
    held = [known.held for known in model.given_inputs(e).values()] + [True] * len(model.switches.known)
    stepping = (np.diff(levels[:, np.array(held, bool)], axis=0) != 0).any(axis=1)
    moments = np.array([(time, event) for time, event, _ in happenings if time <= times[-1]]).reshape(-1, 2)
    switches = np.append(knots[1:][stepping], moments[moments[:, 1] < 0, 0])
    if model.switches.known:  # a mode may change at the very start
        switches = np.append(switches, times[0])
    bends = knots[1:][np.diff(rates, axis=0).any(axis=1)]
    return jumps_at(times, bends if len(bends) <= _MOST_BENDS else bends[:0], switches, moments[moments[:, 1] >= 0, 0])


def _with_impulses(problem: Problem, jumps: list[Jumps], happenings: Sequence[Sequence[Happening]]) -> Problem:
    """Each event has an input that is 1 at its nodes alone, where each state's slope is its whole change."""
    names = [f"impulse({number})" for number in range(len(problem.events))]
    equations = dict(problem.equations)
    for name, event in zip(names, problem.events, strict=True):
        for state, term in equations.items():
            change = Term("-", (event.changes[state], name_term(state))) if state in event.changes else number_term(0)
            equations[state] = Term("where", (name_term(name), change, term), text=term.text)
    experiments = {}
    for (label, own), jump, happened in zip(problem.experiments.items(), jumps, happenings, strict=True):
        fired = [(event, row) for _, event, row in happened if event >= 0]
        times = np.append(-np.inf, np.column_stack([jump.impulses, np.nextafter(jump.impulses, np.inf)]))
        table = np.zeros((len(times), len(names) + len(problem.event_columns)))
        for k, (number, row) in enumerate(fired[: len(jump.impulses)]):
            table[2 * k + 1, number], table[2 * k + 1, len(names) :] = 1.0, row
        columns = zip([*names, *problem.event_columns], table.T, strict=True)
        inputs = {name: Input(times=times, values=values, held=True) for name, values in columns}
        experiments[label] = replace(own, inputs={**own.inputs, **inputs}, schedule={})
    return replace(
        problem,
        equations=equations,
        inputs=[*problem.inputs, *names, *problem.event_columns],
        events=(),
        event_columns=(),
        experiments=experiments,
    )


def _small_size(model: CompiledModel, data: Data) -> float:
    """The size s of the warp, or 0 if the data do not call for one."""
    levels = [own[(own > 0) & (own < np.inf)] for own in (linear_values(data, j) for j in range(len(data.observables)))]
    if model.problem.function or not model.spans_decades:
        return 0.0
    if not any(len(own) and own.max() > _WARP_FROM * own.min() for own in levels):
        return 0.0
    given = np.abs(model.fixed[(places := model.slots[:, -len(model.states) :] - len(model.names))[places >= 0]])
    return float(_SMALL_SHARE * np.concatenate([*levels, given[given > 0]]).min())


def _warped(problem: Problem, data: Data, small: float) -> tuple[Problem, Data]:
    """Observables with noise on a logarithmic scale become their logarithms, which are then nearly straight."""

    def formula(text: str, **terms: Term) -> Term:
        return parse(text, "the warp").substitute({"s": name_term(_SMALL), **terms})

    meanings = {name: formula("s*(exp(z) - exp(-z))/2", z=name_term(name)) for name in problem.states}

    def inside(term: Term) -> Term:
        return guarded(term, problem).substitute(meanings)

    def warp(term: Term) -> Term:
        if not term.names:
            return number_term(np.arcsinh(term.evaluate({}) / small))
        return formula("log(x/s + sqrt((x/s)^2 + 1))", x=inside(term))

    def initial(terms: Mapping[str, Term | None]) -> dict[str, Term | None]:
        return {name: term and warp(term) for name, term in terms.items()}

    def bounds(state: Quantity) -> Quantity:
        low, high, *guess = np.arcsinh(np.array([state.low, state.high, *(state.guess or ())]) / small).tolist()
        return Quantity(low=low, high=high, guess=(guess[0], guess[1]) if guess else None)

    values, weights, observables = data.values.copy(), data.weights.copy(), {}
    for j, (name, entry) in enumerate(data.observables.items()):
        term, rows = entry.term, data.observable == j
        if entry.noise and entry.noise.scale != "linear":
            term = Term("log", (term,), text=term.text)
            values[rows], weights[rows] = np.log(data.values[rows]), data.weights[rows] * data.values[rows] ** 2
        observables[name] = Observable(inside(term))
    changed: dict[str, Any] = {
        "states": {name: bounds(state) for name, state in problem.states.items()},
        "constants": {**problem.constants, _SMALL: small},
        "initial": initial(problem.initial),
        "experiments": {name: replace(own, initial=initial(own.initial)) for name, own in problem.experiments.items()},
        "equations": {
            name: formula("2*f/(s*(exp(z) + exp(-z)))", f=inside(term), z=name_term(name))
            for name, term in problem.equations.items()
        },
        "events": [
            replace(event, changes={name: warp(term) for name, term in event.changes.items()})
            for event in problem.events
        ],
    }
    warped = replace(data, observables=observables, values=values, weights=weights / (weights @ values**2))
    return replace(problem, observables=observables, **changed), warped
