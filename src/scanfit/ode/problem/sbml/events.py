"""A model's events, as those of a checked problem."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.definition import Event
from scanfit.ode.problem.sbml.algebra import ZERO, build, equated, substituted
from scanfit.ode.problem.sbml.model import Trigger, placed
from scanfit.ode.problem.sbml.system import Scope, System
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError

INSTANT = "(instant)"  # a constant: how long after T the test `time > T` turns true
_INSTANT_SHARE = 1e-10  # of the latest time: too short to change a result, but the integrator tells it from none


def instant(times: Iterable[Floats]) -> float:
    """The value of INSTANT, from each experiment's times."""
    sizes = np.abs(np.concatenate(list(times)))
    return _INSTANT_SHARE * (float(sizes[np.isfinite(sizes)].max(initial=0)) or 1.0)


def needs_instant(events: Iterable[Event]) -> bool:
    return any(INSTANT in event.condition.names for event in events if event.condition)


def model_events(system: System, running: Scope, equations: Mapping[str, Term], time: str) -> list[Event]:
    """Events with one trigger become one, so that none of them can keep another from happening."""
    flowing = {state for state, slope in equations.items() if slope != ZERO}
    groups: dict[tuple[Term, bool, str], list[Trigger]] = {}
    for event in system.model.events:
        test = running.resolved(event.test, _place(system, event))
        _require_no_equality(test, flowing, time, _place(system, event))
        groups.setdefault((test, event.at_start, "" if event.persistent else event.name), []).append(event)
    events = []
    for (test, at_start, _), group in groups.items():
        with placed(_place(system, group[0])):
            test = _with_instants(test, time)
            condition = test.arguments[0] if test.kind == "step" else build("-", test, number_term(0.5))
            changes = _in_turn(system, running, group)
        events.append(Event(name=group[0].name, changes=changes, condition=condition, at_start=at_start))
    return events


def _place(system: System, event: Trigger) -> str:
    return f"{system.model.name}, event '{event.name}'"


def _in_turn(system: System, running: Scope, group: Sequence[Trigger]) -> dict[str, Term]:
    changes: dict[str, Term] = {}
    for event in group:
        jump = system.jump(event.changes, running, _place(system, event), dilutes=True)
        if not event.early_values:
            jump = {state: substituted(new, changes) for state, new in jump.items()}
        changes |= jump
    return changes


def _require_no_equality(test: Term, flowing: Collection[str], time: str, where: str) -> None:
    """An integrator would step over the one instant at which it holds."""
    for gap in filter(None, map(equated, test.walk())):
        if any(name in flowing for name in gap.names) or _direction(gap, time) is None:
            raise InputError(
                f"{where}: a trigger that tests a smoothly changing value for equality is not supported. Use >= or <=."
            )


def _direction(term: Term, time: str) -> int | None:
    """1 if the term rises with the time, -1 if it falls, 0 if it has none; and None if its form does not show it."""
    if term.kind == "name" or time not in term.names:
        return int(term.value == time)
    inner = [_direction(argument, time) for argument in term.arguments]
    if None in inner or term.kind not in ("+", "-", "neg"):
        return None
    signs = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}[term.kind]
    directions = {sign * own for sign, own in zip(signs, inner, strict=True) if own}
    return directions.pop() if len(directions) == 1 else None


def _with_instants(test: Term, time: str) -> Term:
    """`time <= T` must still hold at T itself, so that `time > T` comes after what is measured or begins then."""
    if test.kind == "step" and _direction(test.arguments[0], time) == -1:
        return build("step", build("+", test.arguments[0], name_term(INSTANT)))
    return build(test.kind, *(_with_instants(own, time) for own in test.arguments)) if test.arguments else test
