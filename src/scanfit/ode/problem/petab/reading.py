"""From PEtab's files to the checked problem and its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.ode.problem.data import Data, data_of
from scanfit.ode.problem.definition import STATED, Origin, Problem, Quantity
from scanfit.ode.problem.domain import Boundaries
from scanfit.ode.problem.petab.experiments import TIME, Experiments
from scanfit.ode.problem.petab.files import PetabFiles
from scanfit.ode.problem.petab.measurements import observed, read_measurement
from scanfit.ode.problem.petab.observables import read_output
from scanfit.ode.problem.petab.parameters import read_parameters
from scanfit.ode.problem.petab.protocols import read_protocols
from scanfit.ode.problem.sbml.algebra import ZERO
from scanfit.ode.problem.sbml.events import INSTANT, instant, model_events, needs_instant
from scanfit.ode.problem.sbml.limits import require_parameters
from scanfit.ode.problem.sbml.signs import with_floors
from scanfit.runtime.arrays import Ints
from scanfit.runtime.errors import Notes

_NO_STATE = "(none)"  # the one state of a model in which nothing changes
_UNUSED = 1.0  # a constant's value in an experiment that makes no use of it


@dataclass(frozen=True, kw_only=True)
class PetabProblem:
    """`places` gives the row of the data for each of the files' measurements."""

    files: PetabFiles
    problem: Problem
    data: Data
    places: Ints


def read_petab(source: Any, data: Any, notes: Notes) -> PetabProblem:
    files = PetabFiles(source, data, notes)
    parameters = read_parameters(files.parameters, files.version)
    require_parameters(len(parameters.estimated), files.name)
    protocols, experiment_of = read_protocols(files)
    outputs = {name: read_output(row, files.version) for name, row in files.observables.items()}
    measurements = [
        read_measurement(row, name, protocols[name], outputs)
        for row, name in zip(files.measurements, experiment_of, strict=True)
    ]
    used = [name for output in outputs.values() for name in output.names]
    used += [name for own in measurements for term in own.overrides.values() for name in term.names]
    experiments = Experiments(files, parameters, protocols, set(used))
    equations = experiments.system.equations(experiments.running)
    events = model_events(experiments.system, experiments.running, equations, TIME)
    found = observed(measurements, outputs, experiments, list(protocols), list(parameters.estimated))
    constants = dict.fromkeys(experiments.slots.values, _UNUSED)
    if needs_instant(events):
        constants[INSTANT] = instant([found.series.times])
    states = list(equations) or [_NO_STATE]
    problem = Problem(
        origin=Origin(at=files.places, contents=files.hashes, text=files.text, hashes=files.hashes),
        time=TIME,
        states=dict.fromkeys(states, Quantity()),
        initial=dict.fromkeys(states, ZERO),  # each experiment has its own
        parameters=parameters.estimated,
        constants=constants,
        equations=equations or {_NO_STATE: ZERO},
        boundaries=Boundaries(sides=({}, {}), periodic=False, at=None).with_states(states),
        events=[*experiments.events, *events],
        event_columns=experiments.event_columns,
        observables=found.observables,
        placeholders=found.placeholders,
        experiments={name: experiments.experiment(name) for name in protocols},
        weights=STATED,
        clock_runs_before=True,
    )
    problem = with_floors(problem)
    order = np.lexsort((found.series.times, found.series.observable, found.series.experiment))  # that of the data
    return PetabProblem(
        files=files,
        problem=problem,
        data=data_of(problem, list(protocols), found.series.only(order), files.hashes),
        places=np.argsort(order),
    )
