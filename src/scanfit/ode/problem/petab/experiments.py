"""The model under each experiment's protocol: one set of equations, and what sets each experiment apart.

The first changes take the place of initial values. A later change of a state is a timed event. A constant that is
changed in the course of an experiment becomes a state with no slope.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from scanfit.formula.parse import Term, name_term
from scanfit.ode.problem.definition import Event, Experiment
from scanfit.ode.problem.petab.files import PetabFiles
from scanfit.ode.problem.petab.parameters import Parameters
from scanfit.ode.problem.petab.protocols import Change, Period, Protocol
from scanfit.ode.problem.petab.slots import Phase, Slots
from scanfit.ode.problem.sbml.model import CLOCK, SbmlModel
from scanfit.ode.problem.sbml.system import Scope, System
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.properties import cached_property

TIME = "time"
_WHEN = "time(row)"


class Experiments:
    """`outputs` are the names that observables use: a condition may set one that the model lacks."""

    def __init__(
        self, files: PetabFiles, parameters: Parameters, protocols: Mapping[str, Protocol], outputs: Collection[str]
    ) -> None:
        self._version = files.version
        self._protocols = protocols
        self._table = {files.aliases.get(name, name): meaning for name, meaning in parameters.meanings.items()}
        model = self._extended(files, outputs)
        self.system = System(model, stepped=self._stepped(model), taken=[TIME, *parameters.estimated])
        self._starts = {name: self._at_start(own.start, own.initial) for name, own in protocols.items()}
        self._afters: dict[str, Scope] = {}
        self.slots = Slots()
        self.running = self.system.running(TIME, self._constant)
        self._shapes: dict[tuple[tuple[str, Term], ...], Event] = {}
        self._rows: dict[str, dict[str, list[list[float]]]] = {name: {} for name in protocols}
        for name, protocol in protocols.items():
            for period in protocol.later:
                self._schedule(name, period)

    def _changes(self) -> Iterator[tuple[str, Change]]:
        for protocol in self._protocols.values():
            for changes in (protocol.initial, *(period.changes for period in protocol.later)):
                yield from changes.items()

    def _extended(self, files: PetabFiles, outputs: Collection[str]) -> SbmlModel:
        """With the symbols that only the tables have."""
        model = files.model
        for name, row in files.parameters.items():
            if name in files.aliases and files.aliases[name] not in (*model.values, *model.rules):
                raise InputError(f"{row.where}: '{name}' stands for '{files.aliases[name]}', which the model lacks.")
            if files.aliases.get(name, name) in model.rules:
                raise InputError(f"{row.where}: a rule of the model sets '{name}', so this table cannot.")
        values = {**model.values, **dict.fromkeys(self._table)}
        for target, change in self._changes():
            if target in model.rules or target in self._table:
                setter = "a rule of the model" if target in model.rules else "the parameter table"
                raise InputError(f"{change.where}: {setter} sets '{target}', so a condition cannot.")
            if target not in values and target not in outputs:
                raise InputError(f"{change.where}: {unknown('target', target, model.values)}")
            values.setdefault(target, None)
        aliases = {name: name_term(own) for name, own in files.aliases.items()}
        return replace(model, values=values, rules={**aliases, **model.rules})

    def _stepped(self, model: SbmlModel) -> set[str]:
        """What is changed just after settling can stay a constant, unless it takes a value from the model or may set
        off an event.
        """
        if self._version == 1:
            return set()
        watched = model.behind(name for event in model.events for name in event.test.names)
        return {
            target
            for protocol in self._protocols.values()
            for period in protocol.later
            for target, change in period.changes.items()
            if period.time > protocol.start or target in watched or not set(change.value.names) <= {CLOCK, *self._table}
        }

    def _at_start(self, time: float, changes: Mapping[str, Change], kept: Mapping[str, Term] | None = None) -> Scope:
        scope = self.system.at_start(
            time, {**self._table, **(kept or {})}, {target: change.value for target, change in changes.items()}
        )
        for change in changes.values():
            scope.resolved(change.value, change.where)
        return scope

    def constant_in(self, phase: Phase, symbol: str) -> Term:
        """In numbers and estimated parameters.

        After settling, version 2 keeps all that is not changed. Version 1 keeps only the species: for the rest, the
        second condition starts afresh from the model.
        """
        name = phase.experiment
        protocol, start = self._protocols[name], self._starts[name]
        changes = protocol.periods[0].changes
        if phase.settling or protocol.before is None:
            return start.meaning(symbol)
        if self._version > 1:
            return start.put_in(changes[symbol].value) if symbol in changes else start.meaning(symbol)
        if name not in self._afters:
            species = [own for own in self.system.model.species if own in self.system.constants and own not in changes]
            self._afters[name] = self._at_start(protocol.start, changes, {own: start.meaning(own) for own in species})
        return self._afters[name].meaning(symbol)

    @cached_property
    def phases(self) -> list[Phase]:
        settling = [Phase(name, settling=True) for name, own in self._protocols.items() if own.before is not None]
        return [*map(Phase, self._protocols), *settling]

    def _constant(self, symbol: str) -> Term:
        return self.slots.merged(symbol, {phase: self.constant_in(phase, symbol) for phase in self.phases})

    def _schedule(self, name: str, period: Period) -> None:
        """Periods that differ only in their numbers are occasions of one event."""
        changes = {target: change for target, change in period.changes.items() if target in self.system.states}
        if not changes:
            return
        for change in changes.values():
            self.running.resolved(change.value, change.where)
        values = {target: change.value for target, change in changes.items()}
        jump = self.system.jump(values, self.running, next(iter(changes.values())).where, dilutes=False)
        row = [period.time]

        def lifted(term: Term) -> Term:
            if term.kind != "number":
                return Term(term.kind, tuple(map(lifted, term.arguments)), term.value, term.text)
            row.append(term.value)
            return name_term(_column(len(row) - 1))

        shape = tuple((state, lifted(jump[state])) for state in sorted(jump))
        new = Event(name=f"condition {len(self._shapes) + 1}", changes=dict(shape), time=name_term(_WHEN))
        self._rows[name].setdefault(self._shapes.setdefault(shape, new).name, []).append(row)

    @property
    def events(self) -> list[Event]:
        return list(self._shapes.values())

    @property
    def event_columns(self) -> list[str]:
        widths = [len(rows[0]) for own in self._rows.values() for rows in own.values()]
        return [_column(k) for k in range(max(widths, default=0))]

    def experiment(self, name: str) -> Experiment:
        """To be asked for once every formula has been resolved, since that is what makes the slots."""
        protocol, width = self._protocols[name], len(self.event_columns)
        return Experiment(
            constants=self.slots.of(Phase(name)),
            initial=self.system.initial_states(self._starts[name]),
            initial_time=protocol.start,
            schedule={
                event: np.pad(rows, [(0, 0), (0, width - len(rows[0]))]) for event, rows in self._rows[name].items()
            },
            before=None if protocol.before is None else self.slots.of(Phase(name, settling=True)),
        )


def _column(k: int) -> str:
    return f"number {k}(row)" if k else _WHEN
