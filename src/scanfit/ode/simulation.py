"""`simulate`: a model's solution at given values."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanfit.formula.parse import name_term
from scanfit.io.arrays import as_floats
from scanfit.io.store import provenance
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import build_mesh, left_open, observed_on
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE
from scanfit.ode.problem.file import ProblemFile
from scanfit.ode.problem.measurements import read_data
from scanfit.ode.problem.model import CompiledModel, initial_name
from scanfit.ode.result import SimulationResult
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.integrate import curves_of
from scanfit.ode.solving.lines import integrate_lines
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing, unknown
from scanfit.runtime.seeds import resolve_seed

_LINES = (64, 128, 256, 512, 1024, 2048)  # the steps in space that are tried in turn
_MOST_POINTS = 2e7
_INTERPOLATION_WIDTH = 6  # nodes, which is more accurate than the differences
_CHANGE_PER_ERROR = 15  # halving the steps of fourth-order differences removes 15 times the error that it leaves
_RESOLVED = 1e-6  # of the solution's size: the error that is aimed at
_DOUBTFUL = 1e-4  # and the error that gets a warning
_TINY = 1e-300  # the size of a state that is zero throughout


def simulate(
    problem: Any,
    values: Mapping[str, float],
    *,
    times: ArrayLike | None = None,
    positions: ArrayLike | None = None,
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
    times, positions
        By default, those of the problem's data. Only a PDE has positions.
    noise, relative_noise
        Normal noise on the observables: its standard deviation is `noise` plus `relative_noise` times the value.
    """
    checked = ProblemFile(problem)
    notes = Notes()
    seed = resolve_seed(seed)
    if not (0 <= noise < np.inf and 0 <= relative_noise < np.inf):
        raise InputError("The noise must be zero or a positive number.")
    if checked.kind == BOUNDARY_VALUE:
        raise InputError("A boundary-value problem cannot be integrated. The result of its fit holds its solution.")
    if positions is not None and not checked.space:
        raise InputError(f"Positions need a PDE, and {checked.at('data')} names no `space`.")
    needs_data = times is None or (checked.space and positions is None)
    data = read_data(checked, None, notes) if needs_data else None
    observables = {entry.column: entry.term for entry in checked.observables.values()} or {
        name: name_term(name) for name in checked.states
    }
    if data is not None and times is None:
        experiments, starts = data.experiments, list(data.initial_times)
        wanted = [np.unique(data.times[data.experiment == e]) for e in range(len(experiments))]
    else:
        experiments = data.experiments if data else list(checked.experiments) or [""]
        grid = _sorted(times, "times")
        own = [checked.experiments[name].initial_time if name in checked.experiments else None for name in experiments]
        starts = [next(time for time in (first, checked.initial_time, grid[0]) if time is not None) for first in own]
        wanted = [grid] * len(experiments)
        if grid[0] < max(starts) or grid[-1] == max(starts):
            raise InputError(f"The times must go on from the initial time, {max(starts):g}.")
    model = CompiledModel(checked.checked({}), experiments, observables, notes)
    free = _free_values(model, values)
    spans = [np.union1d(own, [start]) for own, start in zip(wanted, starts, strict=True)]
    if checked.space:
        places = [
            np.unique(data.positions[data.experiment == e])
            if data and positions is None
            else _sorted(positions, "positions")
            for e in range(len(experiments))
        ]
        full = _fields(model, data, free, spans, places, notes)
    else:
        full = curves_of(model, free, spans)
    asked = np.concatenate([np.isin(full.times[full.experiment == e], own) for e, own in enumerate(wanted)])
    curves = replace(full, **{name: column[asked] for name, column in vars(full).items() if column is not None})
    if (failed := ~np.isfinite(curves.states).all(axis=1)).any():
        raise InputError(
            f"The integration failed before time {curves.times[failed][0]:g}: with these values the solution is "
            "not finite."
        )
    spread = noise + relative_noise * np.abs(curves.observed)
    return SimulationResult(
        time_name=checked.time,
        space_name=checked.space,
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


def _sorted(values: Any, what: str) -> Floats:
    points = np.unique(as_floats(values, f"The {what}"))
    if not (len(points) and np.isfinite(points).all()):
        raise InputError(f"The {what} must be finite numbers.")
    return points


def _fields(
    model: CompiledModel, data: Data | None, free: Floats, times: list[Floats], places: list[Floats], notes: Notes
) -> Curves:
    """A PDE's solution, with the steps in space halved until it no longer changes."""
    at = model.problem.boundaries.at
    ends = data.ends if data else [at or own[[0, -1]] for own in places]
    if any(not low <= own[0] <= own[-1] <= high or low == high for own, (low, high) in zip(places, ends, strict=True)):
        raise InputError("The positions must span a range, and lie between the boundaries.")
    if sum(len(own) * max(len(where), _LINES[1]) for own, where in zip(times, places, strict=True)) > _MOST_POINTS:
        raise InputError(f"That is more than {_MOST_POINTS:,.0f} points. Ask for fewer times or positions.")
    found, error = None, np.inf
    for steps in _LINES:
        grid = Grid(
            model=model,
            scheme="simpson",
            panels=times,
            positions=[np.linspace(low, high, steps + 1) for low, high in ends],
        )
        if found is not None and (error < _RESOLVED or grid.size[0] > _MOST_POINTS):
            break
        mesh = build_mesh(grid, data)
        if (open_ := left_open(mesh).any(axis=0)).any():
            raise InputError(
                f"To be integrated, {listing(np.array(model.states)[open_])} must have an `initial` value and "
                "boundaries that are not free."
            )
        states = integrate_lines(grid, mesh, free, np.zeros((len(mesh.times), len(model.states))))
        table = np.hstack([states, observed_on(model, mesh, free, states).T])
        rows = []
        for nodes, (_, space), own in zip(grid.nodes, grid.axes, places, strict=True):
            near, weights = space.interpolation(own, _INTERPOLATION_WIDTH)
            rows.append(
                np.einsum("bl,kbli->kli", weights, table[nodes[:: grid.steps]][:, near]).reshape(-1, table.shape[1])
            )
        before, found = found, np.vstack(rows)
        if before is not None:
            error = _error(before, found)
    assert found is not None
    if error > _DOUBTFUL:
        change = _CHANGE_PER_ERROR * error
        notes.warn(f"The finest grid does not resolve this solution: it may be off by {change:.1g} of its size.")
    pairs = [np.meshgrid(own, where, indexing="ij") for own, where in zip(times, places, strict=True)]
    when, where = (np.concatenate([pair[axis].ravel() for pair in pairs]) for axis in (0, 1))
    experiment = np.repeat(np.arange(len(pairs)), [pair[0].size for pair in pairs])
    return Curves(
        experiment=experiment,
        times=when,
        states=found[:, : len(model.states)],
        observed=found[:, len(model.states) :],
        positions=where,
    )


def _error(coarse: Floats, fine: Floats) -> float:
    """Of the finer solution, as a share of its size. If both failed, a finer one would fail too."""
    if np.isnan(coarse).any() and np.isnan(fine).any():
        return 0.0
    change = np.max(np.abs(fine - coarse) / np.maximum(np.abs(fine).max(axis=0), _TINY))
    return float(np.nan_to_num(change, nan=np.inf) / _CHANGE_PER_ERROR)


def _free_values(model: CompiledModel, values: Mapping[str, float]) -> Floats:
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
