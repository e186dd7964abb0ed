"""From a problem file, and the times at which each experiment is looked at, to the checked problem."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.definition import (
    BOUNDARY_VALUE,
    STATED,
    Experiment,
    Observable,
    Origin,
    Problem,
    Quantity,
    Settled,
)
from scanfit.ode.problem.file import ProblemFile
from scanfit.ode.problem.schedule import (
    TIME,
    Rows,
    Schedule,
    event_columns,
    infusion_name,
    require_experiments,
    tables_of,
)
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, listing


def assembled(file: ProblemFile, times: Mapping[str, Floats], *, measured: bool) -> Problem:
    """`times` are in order. They are `measured`, or else those that a simulation asks for."""
    named = {
        name for own in file.experiments.values() for name, value in own.constants.items() if isinstance(value, str)
    }
    schedules = [Schedule(plan, {*file.parameters, *named}, file, file.timeline) for plan in file.plans]
    events = [event for schedule in schedules for event in schedule.events]
    columns = event_columns(events, file.plans)
    for plan in file.plans:
        require_experiments(plan, times, file)
    layout = _Layout(file, schedules, columns, measured)
    experiments = {name: layout.experiment(name, own) for name, own in times.items()}
    _check_tables(file, schedules, experiments)
    events = [
        event for event in events if event.condition or any(event.name in own.schedule for own in experiments.values())
    ]
    flows = {
        state: infusion_name(state)
        for state in file.states
        if any(infusion_name(state) in event.changes for event in events) and infusion_name(state) not in file.states
    }
    equations = {
        state: Term("+", (term, name_term(flows[state])), text=term.text) if state in flows else term
        for state, term in file.equations.items()
    }
    observables = file.observables
    by_likelihood = file.weights == STATED
    inputs = [own.inputs for own in experiments.values()]
    problem = Problem(
        origin=Origin(
            at=file.at,
            contents=(file.contents, experiments, inputs),
            text=file.text,
            hashes=file.hashes
            | {name: digest for own in file.tables.others for name, digest in own.frame.hashes.items()},
        ),
        kind=file.kind,
        time=file.tables.time,
        space=file.tables.space,
        states=file.states | dict.fromkeys(flows.values(), Quantity()),
        initial=file.initial | dict.fromkeys(flows.values(), number_term(0)),
        parameters=file.parameters,
        constants=file.constants | dict.fromkeys(file.columns.constants, math.nan),
        inputs=file.formulas.inputs,
        equations=equations | dict.fromkeys(flows.values(), number_term(0)),
        function=file.function,
        derivatives=file.derivatives,
        boundaries=file.boundaries.with_states(flows.values()),
        events=events,
        event_columns=columns,
        observables={
            name: Observable(own.term, own.noise if by_likelihood else None) for name, own in observables.items()
        },
        placeholders=list(dict.fromkeys(name for own in observables.values() if by_likelihood for name in own.rows)),
        experiments=experiments,
        constraints=file.constraints,
        weights=file.weights,
        weighted_by_sigmas=file.weights == "none" and all(own.noise for own in observables.values()),
    )
    return file.sbml.completed(problem, times.values()) if file.sbml else problem


class _Layout:
    """Fills in each experiment."""

    def __init__(self, file: ProblemFile, schedules: list[Schedule], columns: list[str], measured: bool) -> None:
        self._file = file
        self._schedules = schedules
        self._columns = columns
        self._measured = measured

    def experiment(self, name: str, times: Floats) -> Experiment:
        file = self._file
        own = file.experiments.get(name, file.usual)
        tabled = {key: file.columns.constant(key, name) for key in file.columns.constants if key not in own.constants}
        constants = {**tabled, **own.constants}
        known = {**file.constants, **constants}
        start = self._initial_time(name, times, known)
        span = np.union1d(times, [start])
        occasions: dict[str, Rows] = {}
        for schedule in self._schedules:
            found = schedule.occasions(name, known, span)
            self._advise(schedule, found, span)
            occasions |= found
        stop = span[np.isfinite(span)][-1]
        return replace(
            own,
            constants=constants,
            initial_time=start,
            inputs={key: file.columns.input(key, name, start, stop) for key in file.columns.inputs},
            schedule=tables_of(occasions, self._columns),
        )

    def _initial_time(self, name: str, times: Floats, constants: Settled) -> float:
        """As stated; or else the time of the first measurement, dose or event."""
        file = self._file
        firsts = {schedule.plan.keys: schedule.first_time(name, constants) for schedule in self._schedules}
        start = file.timeline.initial_time(name)
        if start is None:
            start = float(min([times[0], *firsts.values()]))
            if start == math.inf:  # only the steady state is measured
                return 0.0
            fixed = [term for term in file.initial.values() if term is not None and "(data)" not in term.text]
            placed = (file.kind == BOUNDARY_VALUE and file.boundaries.at) or start in firsts.values()
            if self._measured and start != 0 and fixed and not placed:
                file.notes.warn(
                    f"The initial values hold at the first time in the data, {start:g}. If they hold at 0, set "
                    "initial_time = 0 under [data]."
                )
        for keys, first in firsts.items():
            if first < start:
                raise InputError(
                    f"{file.at(*keys)}: this happens at {first:g}, before the initial time {start:g}. Set an earlier "
                    "`initial_time` under [data]."
                )
        if not self._measured and (times[0] < start or times[-1] == start):
            raise InputError(f"The times must go on from the initial time, {start:g}.")
        if times[0] < start:
            raise InputError(
                f"{file.at('data', 'initial_time')}: the data begin at {times[0]:g}, before the initial time {start:g}."
            )
        if times[-1] == start and file.experiments.get(name, file.usual).before is None:
            raise InputError(
                f"{file.at('data')}: {f'the experiment {name} has' if name else 'there are'} no data after the "
                "initial time."
            )
        return start

    def _advise(self, schedule: Schedule, occasions: Mapping[str, Rows], span: Floats) -> None:
        file, plan = self._file, schedule.plan
        where = file.at(*plan.keys)
        seen = {name for own in file.observables.values() for name in own.term.names}
        for event in schedule.events:
            if event.name not in occasions:
                continue
            when = occasions[event.name][TIME]
            if plan.sheets and len(np.unique(when)) < len(when):
                file.notes.warn(f"{where}: several rows of the table have the same time, and each of them counts.")
            elif plan.sheets and not plan.own_table and len(span) > 2 and np.isin(span, when).all():
                file.notes.warn(f"{where}: every row of the data gives one. For one in each experiment, write at = 0.")
            fixed = event.time == name_term(TIME)
            if (
                self._measured
                and fixed
                and not plan.measured
                and seen & set(event.changes)
                and np.isin(when, span[1:]).any()
            ):
                file.notes.warn(
                    f"{where}: a measurement at the same time is taken as made just after this. In [[doses]] or "
                    '[[events]], say measured = "before" or "after".'
                )


def _check_tables(file: ProblemFile, schedules: list[Schedule], experiments: Mapping[str, Experiment]) -> None:
    """A slip in a label must not lose doses without a word."""
    for sheet in file.tables.others:
        stray = [name for name in sheet.experiments if name and name not in experiments]
        if stray and list(experiments) == [""]:
            raise InputError(
                f"{file.at('data')}: {sheet.frame.name} has rows for each experiment, so name the data's column of "
                "experiments here, as `experiment`."
            )
        if stray:
            file.notes.warn(f"{sheet.frame.name} has experiments that the data lack: {listing(stray)}.")
    for schedule in schedules:
        names = {event.name for event in schedule.events}
        if not (schedule.plan.condition or any(names & set(own.schedule) for own in experiments.values())):
            file.notes.warn(f"{file.at(*schedule.plan.keys)}: this never happens.")
