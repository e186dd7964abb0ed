"""`simulate`: a model's solution at given values."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanfit.formula.parse import name_term
from scanfit.io.store import provenance
from scanfit.ode.data import read_data
from scanfit.ode.fitting import curves_of
from scanfit.ode.model import Model, initial_name
from scanfit.ode.problem import Problem
from scanfit.ode.result import Curves, SimulationResult
from scanfit.runtime.errors import InputError, Notes, listing, unknown
from scanfit.runtime.seeds import resolve_seed


def simulate(
    problem: Any,
    values: Mapping[str, float],
    *,
    times: ArrayLike | None = None,
    noise: float = 0.0,
    relative_noise: float = 0.0,
    seed: int | None = None,
) -> SimulationResult:
    """Integrate a problem's equations.

    Parameters
    ----------
    values
        Each free parameter, and each initial value that the problem does not give, as "x(0)" or "x".
        A fit's `parameters` will do. A parameter whose guess is one number may be left out.
    times
        By default, those of the problem's data.
    noise, relative_noise
        Normal noise on the observables: its standard deviation is `noise` plus `relative_noise` times the value.
    """
    checked, notes, seed = Problem(problem), Notes(), resolve_seed(seed)
    if not (0 <= noise < np.inf and 0 <= relative_noise < np.inf):
        raise InputError("The noise must be zero or a positive number.")
    observables = {entry.column: entry.term for entry in checked.observables.values()} or {
        name: name_term(name) for name in checked.states
    }
    if times is None:
        data = read_data(checked, None, notes)
        experiments, starts = data.experiments, list(data.initial_times)
        wanted = [np.unique(data.times[data.experiment == e]) for e in range(len(experiments))]
    else:
        experiments, grid = list(checked.experiments) or [""], np.unique(np.asarray(times, float))
        if not (len(grid) and np.isfinite(grid).all()):
            raise InputError("The times must be finite numbers.")
        own = [checked.experiments[name].initial_time if name else None for name in experiments]
        starts = [next(time for time in (first, checked.initial_time, grid[0]) if time is not None) for first in own]
        wanted = [grid] * len(experiments)
        if grid[0] < max(starts) or grid[-1] == max(starts):
            raise InputError(f"The times must go on from the initial time, {max(starts):g}.")
    model = Model(checked, experiments, observables, notes)
    free = _free_values(model, values)
    spans = [np.union1d(own, [start]) for own, start in zip(wanted, starts, strict=True)]
    full = curves_of(model, free, spans)
    asked = np.concatenate([np.isin(span, own) for span, own in zip(spans, wanted, strict=True)])
    curves = Curves(full.experiment[asked], full.times[asked], full.states[asked], full.observed[asked])
    if (failed := ~np.isfinite(curves.states).all(axis=1)).any():
        raise InputError(
            f"The integration failed before time {curves.times[failed][0]:g}: with these values the solution is "
            "not finite."
        )
    spread = noise + relative_noise * np.abs(curves.observed)
    return SimulationResult(
        time_name=checked.time,
        experiment_name=str(checked.data.get("experiment", "experiment")) if experiments != [""] else "",
        experiments=tuple(experiments),
        states=tuple(model.states),
        observables=tuple(observables),
        curves=curves,
        measured=curves.observed + spread * np.random.default_rng(seed).standard_normal(spread.shape),
        notes=tuple(notes),
        provenance=provenance(
            {
                "problem": checked.text,
                "values": json.dumps(dict(zip(model.names, free, strict=True))),
                "noise": noise,
                "relative_noise": relative_noise,
            },
            json.dumps(checked.hashes),
            seed if spread.any() else None,
        ),
    )


def _free_values(model: Model, values: Mapping[str, float]) -> Any:
    """A value that is private to each experiment can be given once for all of them."""
    given = {}
    for name, value in values.items():
        stem, bracket, rest = name.partition("[")
        given[(initial_name(stem) if stem in model.states else stem) + bracket + rest] = float(value)
    for name in given:
        if name not in {*model.names, *(known.partition("[")[0] for known in model.names)}:
            raise unknown("free parameter or initial value", name, model.names)
    single = {
        name: entry.guess[0] for name, entry in model.free.items() if entry.guess and entry.guess[0] == entry.guess[1]
    }
    free = np.array(
        [given.get(name, given.get(name.partition("[")[0], single.get(name, np.nan))) for name in model.names], float
    )
    if lacking := [name for name, value in zip(model.names, free, strict=True) if not np.isfinite(value)]:
        raise InputError(f"Give a value for {listing(lacking, 40)}.")
    return free
