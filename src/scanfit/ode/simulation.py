"""`simulate`: a model's solution at given values."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanfit.io.arrays import as_floats
from scanfit.io.store import provenance
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import build_mesh, left_open, observed_on
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Problem
from scanfit.ode.problem.loading import Setting, load_setting
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.noise import COUNTS
from scanfit.ode.problem.values import free_values
from scanfit.ode.result import Carried, SimulationResult
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.integrate import curves_of
from scanfit.ode.solving.lines import integrate_lines
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, listing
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
    stated_noise: bool = False,
) -> SimulationResult:
    """Integrate a problem's equations.

    Parameters
    ----------
    values
        Each free parameter, and each initial value that the problem does not give, as "x(0)" or "x".
        A fit's `parameters` will do. A parameter whose guess is one number may be left out.
    times, positions
        By default, those of the problem's data. Only a PDE has positions. An infinite time is the steady state.
    noise, relative_noise
        Normal noise on the observables: its standard deviation is `noise` plus `relative_noise` times the value.
    stated_noise
        In place of that, the noise that the problem states for each observable.
    """
    notes = Notes()
    seed = resolve_seed(seed)
    if not (0 <= noise < np.inf and 0 <= relative_noise < np.inf):
        raise InputError("The noise must be zero or a positive number.")
    if stated_noise and (noise or relative_noise):
        raise InputError("Ask for the problem's stated noise, or for another, but not for both.")
    setting = load_setting(problem, None if times is None else _sorted(times, "times"), positions is not None, notes)
    checked, data, wanted = setting.problem, setting.data, list(setting.times.values())
    experiments = list(setting.times)
    model = CompiledModel(checked, experiments, setting.observed, notes, data)
    free = free_values(model, values, () if stated_noise else _only_in_noise(checked))
    starts = [checked.experiments[name].initial_time or 0.0 for name in experiments]
    spans = [np.union1d(own, [start]) for own, start in zip(wanted, starts, strict=True)]
    if checked.space:
        places = [
            np.unique(data.positions[data.experiment == e])
            if data and positions is None
            else _sorted(positions, "positions")
            for e in range(len(experiments))
        ]
        full = pde_curves(model, data, free, spans, places, notes)
    else:
        full = curves_of(model, free, spans)
    asked = np.concatenate([np.isin(full.times[full.experiment == e], own) for e, own in enumerate(wanted)])
    curves = replace(full, **{name: column[asked] for name, column in vars(full).items() if column is not None})
    if (failed := ~np.isfinite(curves.states).all(axis=1)).any():
        if curves.times[failed][0] == np.inf:
            raise InputError("With these values the solution reaches no steady state.")
        raise InputError(
            f"The integration failed before time {curves.times[failed][0]:g}: with these values the solution is "
            "not finite."
        )
    rng, names = np.random.default_rng(seed), _values_at(model, free, curves, data)
    if stated_noise:
        measured = _with_stated_noise(setting, curves, names, rng)
    else:
        spread = noise + relative_noise * np.abs(curves.observed)
        measured = curves.observed + spread * rng.standard_normal(spread.shape)
    carried = {
        column: names[name]
        for name, column in setting.columns.items()
        if name in names and column not in setting.observed
    }
    options = {"noise": noise, "relative_noise": relative_noise, "stated_noise": stated_noise}
    return SimulationResult(
        time_name=checked.time,
        space_name=checked.space,
        experiment_name=setting.experiment_name if experiments != [""] else "",
        experiments=tuple(experiments),
        states=tuple(model.states),
        observables=tuple(setting.observed),
        curves=curves,
        measured=measured,
        carried=Carried(names=tuple(carried), values=np.column_stack(list(carried.values()))) if carried else None,
        notes=tuple(notes),
        provenance=provenance(
            {
                "problem": checked.origin.text,
                "values": json.dumps(dict(zip(model.names, free, strict=True))),
                **options,
            },
            json.dumps(checked.origin.hashes),
            seed if any(options.values()) else None,
        ),
    )


def _sorted(values: Any, what: str) -> Floats:
    points = np.unique(as_floats(values, f"The {what}"))
    if not (len(points) and (np.isfinite(points) | ((points == np.inf) & (what == "times"))).all()):
        raise InputError(f"The {what} must be finite numbers.")
    return points


def _only_in_noise(problem: Problem) -> set[str]:
    initial = [term for own in problem.experiments.values() for term in {**problem.initial, **own.initial}.values()]
    jumps = [term for event in problem.events for term in (event.time, event.condition, *event.changes.values())]
    terms = [*problem.equations.values(), *initial, *jumps, *(own.term for own in problem.observables.values())]
    needed: set[Any] = {name for term in terms if term for name in term.names}
    for own in problem.experiments.values():
        needed |= {*own.constants.values(), *(own.before or {}).values()}
    return {name for own in problem.observables.values() if own.noise for name in own.noise.sigma.names} - needed


def _values_at(model: CompiledModel, free: Floats, curves: Curves, data: Data | None) -> dict[str, Floats]:
    """Of every name, at each point. A placeholder has the value of a measurement there, or else NaN."""
    problem = model.problem
    slots = np.array([model.slot_values(free, e) for e in range(len(model.experiments))])[curves.experiment]
    values = dict(zip([*model.slot_names, *model.states], [*slots.T, *curves.states.T], strict=True))
    values[problem.time] = curves.times
    for name in problem.inputs:
        inputs = [problem.experiments[experiment].inputs[name] for experiment in model.experiments]
        values[name] = np.concatenate([own.at(curves.times[curves.experiment == e]) for e, own in enumerate(inputs)])
    if data is None:
        return values
    for k, name in enumerate(problem.placeholders):
        users = [j for j, own in enumerate(problem.observables.values()) if own.noise and name in own.noise.sigma.names]
        values[name] = _placeholder_at(curves, data, np.isin(data.observable, users), data.row_numbers[:, k])
    return values


def _placeholder_at(curves: Curves, data: Data, rows: Array, numbers: Floats) -> Floats:
    """At each point, the number of one of these rows that was measured there; or else NaN."""
    positions = np.zeros(len(curves.times)) if curves.positions is None else curves.positions
    places = zip(data.experiment[rows], data.times[rows], data.positions[rows], strict=True)
    found = dict(zip(places, numbers[rows], strict=True))
    points = zip(curves.experiment, curves.times, positions, strict=True)
    return np.array([found.get(point, np.nan) for point in points])


def _own_placeholders(setting: Setting, j: int, curves: Curves, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Those that are no column of the data, as in PEtab, differ between observables and may stand for parameters."""
    problem, data, own = setting.problem, setting.data, {}
    for k, name in enumerate(problem.placeholders):
        if data is not None and name not in setting.columns:
            parameters = np.array([*(values[parameter][0] for parameter in problem.parameters), np.nan])
            places = data.row_parameters[:, k]
            numbers = np.where(places >= 0, parameters[places], data.row_numbers[:, k])
            own[name] = _placeholder_at(curves, data, data.observable == j, numbers)
    return own


def _with_stated_noise(
    setting: Setting, curves: Curves, values: Mapping[str, Floats], rng: np.random.Generator
) -> Floats:
    problem = setting.problem
    if not problem.by_likelihood:
        raise InputError(
            f"{problem.at('observables')}: the noise is not stated. Give each observable a `noise` or a `sigma`, "
            "and no `weights` under [fit]."
        )
    measured = np.full(curves.observed.shape, np.nan)
    for j, (name, noise) in enumerate(setting.noises.items()):
        if noise is None:
            continue
        if not set(noise.sigma.names) <= set(values):
            raise InputError(f"The sigma of '{name}' comes from a column, so it is known only at the data's times.")
        sigma = noise.sigma.evaluate({**values, **_own_placeholders(setting, j, curves, values)}) + np.zeros(
            len(measured)
        )
        rows = ~np.isnan(sigma)
        fitted = curves.observed[rows, j]
        below = noise.scale != "linear" or noise.distribution in COUNTS
        if (sigma[rows] < 0).any() or (below and fitted.min(initial=0) < -_RESOLVED * np.abs(fitted).max(initial=0)):
            raise InputError(f"With these values '{name}' or its sigma is negative, which its noise does not allow.")
        measured[rows, j] = noise.draw(np.maximum(fitted, 0) if below else fitted, sigma[rows], rng)
    return measured


def pde_curves(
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
