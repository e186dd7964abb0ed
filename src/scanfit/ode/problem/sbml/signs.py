"""The states that cannot become negative, which narrows the search.

A set of states stays at or above zero if each starts there, and none can fall or jump below zero while it is zero
and the others are not negative.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from scanfit.formula.parse import Term
from scanfit.ode.problem.definition import Problem


class _Signs(NamedTuple):
    """Those that a value may have."""

    negative: bool
    positive: bool


_ANY = _Signs(negative=True, positive=True)
_NOT_NEGATIVE = _Signs(negative=False, positive=True)
_ZERO = _Signs(negative=False, positive=False)


def _between(low: float, high: float) -> _Signs:
    return _Signs(negative=not low >= 0, positive=not high <= 0)


def _either(signs: Iterable[_Signs]) -> _Signs:
    negative, positive = zip(*signs, strict=True)
    return _Signs(negative=any(negative), positive=any(positive))


def _negated(signs: _Signs) -> _Signs:
    return _Signs(negative=signs.positive, positive=signs.negative)


def _signs(term: Term, known: Mapping[str, _Signs]) -> _Signs:
    if term.kind == "name":
        return known.get(term.value, _ANY)
    if term.kind == "number":
        return _between(term.value, term.value)
    inner = [_signs(argument, known) for argument in term.arguments]
    first, last = inner[0], inner[-1]
    if term.kind in ("*", "/"):
        return _either([_ZERO, *([last] if first.positive else []), *([_negated(last)] if first.negative else [])])
    if term.kind in ("+", "min", "max", "where"):
        return _either(inner[-2:])
    if term.kind == "-":
        return _either([first, _negated(last)])
    if term.kind == "neg":
        return _negated(first)
    if term.kind in ("sqrt", "abs") or (term.kind == "^" and not first.negative):
        vanishes = first == _ZERO and (term.kind != "^" or last == _NOT_NEGATIVE)
        return _ZERO if vanishes else _NOT_NEGATIVE
    return _NOT_NEGATIVE if term.kind in ("exp", "step") else _ANY


def _known_signs(problem: Problem) -> dict[str, _Signs]:
    known = {name: _between(own.low, own.high) for name, own in problem.parameters.items()}
    known |= {name: _between(value, value) for name, value in problem.constants.items()}
    for experiment in problem.experiments.values():
        for name, value in (*experiment.constants.items(), *(experiment.before or {}).items()):
            known[name] = _either([known[name], known[value] if isinstance(value, str) else _between(value, value)])
    known[problem.time] = _between(min(own.initial_time or 0.0 for own in problem.experiments.values()), math.inf)
    tables = [table for own in problem.experiments.values() for table in own.schedule.values() if len(table)]
    for k, column in enumerate(problem.event_columns):
        known[column] = _between(min((table[:, k].min() for table in tables), default=0.0), math.inf)
    return known


def with_floors(problem: Problem) -> Problem:
    """With a lower bound of zero on those of them that have none."""
    known = _known_signs(problem)
    values: dict[str, list[Term | None]] = {state: [] for state in problem.states}  # that each is ever given
    for experiment in problem.experiments.values():
        for state, initial in {**problem.initial, **experiment.initial}.items():
            values[state].append(initial)
    for event in problem.events:
        for state, new in event.changes.items():
            values[state].append(new)

    def may_fall(state: str, signs: Mapping[str, _Signs]) -> bool:
        if any(problem.states[state].low < 0 if own is None else _signs(own, signs).negative for own in values[state]):
            return True
        return _signs(problem.equations[state], {**signs, state: _ZERO}).negative

    kept = set(problem.states)
    while lost := {state for state in kept if may_fall(state, known | dict.fromkeys(kept, _NOT_NEGATIVE))}:
        kept -= lost
    floored = {state: replace(own, low=0.0) for state, own in problem.states.items() if state in kept and own.low < 0}
    return replace(problem, states={**problem.states, **floored})
