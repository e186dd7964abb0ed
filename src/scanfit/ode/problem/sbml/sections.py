"""An SBML model that a problem file names, as if the file had spelled it out."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from scanfit.formula.parse import Term, name_term
from scanfit.io.settings import Settings
from scanfit.ode.problem.definition import Event, Problem
from scanfit.ode.problem.sbml.document import local_path, read_sbml
from scanfit.ode.problem.sbml.events import INSTANT, instant, model_events, needs_instant
from scanfit.ode.problem.sbml.limits import require_parameters
from scanfit.ode.problem.sbml.signs import with_floors
from scanfit.ode.problem.sbml.system import System
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing

_DECLARING = ("parameters", "constants", "inputs")  # a name in one of these takes the place of the model's value


@dataclass(frozen=True)
class Included:
    """`sections` are the file's with the model's part added. They hold Terms where the file would have text."""

    sections: dict[str, dict[str, Any]]
    events: list[Event]

    def completed(self, problem: Problem, times: Iterable[Floats]) -> Problem:
        constants = {**problem.constants, INSTANT: instant(times)} if needs_instant(self.events) else problem.constants
        return with_floors(replace(problem, events=[*problem.events, *self.events], constants=constants))


def include(settings: Settings, sections: Mapping[str, dict[str, Any]], notes: Notes) -> Included:
    """The model's numbers become constants, and its rules and reactions definitions."""
    where = settings.at("sbml")
    if settings.contents.get("equations") or sections["boundaries"] or "space" in sections["data"]:
        raise InputError(f"{where}: a problem with an SBML model has no [equations], [boundaries] or `space`.")
    require_parameters(len(sections["parameters"]), settings.at.name)
    model = read_sbml(local_path(settings.contents["sbml"], settings.folder, where), notes)
    settings.hashes[model.name] = model.sha256
    system = System(model)
    declared = {name: section for section in _DECLARING for name in sections[section]}
    for name, section in (declared | dict.fromkeys(sections["definitions"], "definitions")).items():
        if name in model.rules or name in system.states or (section == "definitions" and name in model.values):
            how = f' To fit its initial value, write {name} = "free" under [states].' if name in system.states else ""
            raise InputError(f"{settings.at(section, name)}: {model.name} already gives '{name}' its value.{how}")
    numbers = {
        symbol: value.value
        for symbol in system.constants
        if symbol not in declared and (value := model.values[symbol]) is not None and value.kind == "number"
    }
    restarted = _restarted(system, sections)
    final = {name: name_term(name) for name in (*declared, *numbers)}
    start = system.at_start(_initial_time(sections), final, {})
    marked = system.at_start(_initial_time(sections), final | {own: name_term(own) for own in restarted}, {})
    time = str(sections["data"].get("time", "t"))
    running = system.running(time, start.meaning)
    derived = [own for own in system.constants if own not in final and model.values[own] is not None]
    for symbol in (*derived, *(own for own in system.states if own not in restarted)):
        used = marked.resolved(name_term(symbol), f"{model.name}, '{symbol}'").names
        if replaced := [name for name in used if name in restarted or declared.get(name) == "inputs"]:
            raise InputError(
                f"{where}: the model computes '{symbol}' from the initial value of {listing(replaced)}, which this "
                "file replaces. Give that value a parameter in the model, and list it under [parameters]."
            )
    equations = system.equations(running)
    if not equations:
        raise InputError(f"{where}: nothing in {model.name} changes with time.")
    named = [*derived, *model.rules, *(symbol for symbol, state in system.states.items() if symbol != state)]
    definitions = {symbol: running.resolved(name_term(symbol), f"{model.name}, '{symbol}'") for symbol in named}
    added = {
        "data": {"initial_time": 0, **sections["data"]},
        "equations": equations,
        "constants": numbers | sections["constants"],
        "definitions": definitions | sections["definitions"],
        "states": _states(system.initial_states(start), sections["states"]),
    }
    return Included(sections={**sections, **added}, events=model_events(system, running, equations, time))


def _gives_initial(entry: Any) -> bool:
    return not isinstance(entry, Mapping) or "initial" in entry


def _states(initial: Mapping[str, Term], entries: Mapping[str, Any]) -> dict[str, Any]:
    """The file's entries, with the model's initial value wherever they give none."""
    states = dict(entries)
    for state, term in initial.items():
        if not _gives_initial(entry := entries.get(state, {})):
            states[state] = {**entry, "initial": term}
    return states


def _restarted(system: System, sections: Mapping[str, dict[str, Any]]) -> list[str]:
    """The symbols whose initial values the file gives, in any experiment."""
    given = {state for state, entry in sections["states"].items() if _gives_initial(entry)}
    for entry in sections["experiments"].values():
        if isinstance(entry, Mapping) and isinstance(entry.get("initial"), Mapping):
            given.update(entry["initial"])
    return [symbol for symbol, state in system.states.items() if state in given]


def _initial_time(sections: Mapping[str, dict[str, Any]]) -> float:
    """For initial assignments that use it; NaN unless it is one number."""
    time = sections["data"].get("initial_time", 0)
    varies = any(isinstance(entry, Mapping) and "initial_time" in entry for entry in sections["experiments"].values())
    return float(time) if isinstance(time, int | float) and not varies else math.nan
