"""`fit`: from a problem to its best solution."""

import json
from typing import Any

import numpy as np

from scanfit.io.store import provenance
from scanfit.ode.bootstrap import intervals, resampled_fits
from scanfit.ode.data import Data, read_data
from scanfit.ode.diagnostics import durbin_watson, path_of
from scanfit.ode.integrate import integrate, observe
from scanfit.ode.limit import Limit, Solution
from scanfit.ode.mesh import SCHEMES, data_times
from scanfit.ode.model import Model
from scanfit.ode.problem import Problem
from scanfit.ode.result import Curves, FitResult, Measurements
from scanfit.ode.search import Search, Searcher, search_system
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import workers_for

_MOST_RESAMPLES = 1_000_000
# Where `auto` searches, until one fit stands up to integration. An even grid cannot tell a frequency from
# its aliases; and Simpson's scheme rings on a stiff problem that it does not resolve, as backward Euler does not.
_AUTO_GRIDS = (("simpson", False), ("simpson", True), ("backward-euler", True))


def fit(
    problem: Any,
    data: Any = None,
    *,
    scheme: str = "auto",
    refine: int | None = None,
    search: Search | None = None,
    bootstrap: int = 0,
    seed: int | None = None,
    run: Run | None = None,
) -> FitResult:
    """Fit differential equations to data, with no starting guess.

    Parameters
    ----------
    problem
        The path of a problem file (see docs/ode.md), or a mapping with the same structure. In a
        mapping, "equations" may be a function `f(t, x, p)` that Numba can compile: x holds the
        "states" and p the "parameters" and then the "constants", in their order.
    data
        In place of the problem's own: a table, an HDF5 file, a data frame or a mapping of columns.
    scheme
        "auto" refines Simpson's scheme until an adaptive integration agrees with the fit.
        "backward-euler", "trapezoid" and "simpson" give the best solution on a fixed grid.
    refine
        The number of panels between neighbouring times of the data: by default 1 for a fixed scheme.
        For "auto" it sets the grid of the search.
    bootstrap
        The number of refits for 95% intervals.
    seed
        For the random starts and the bootstrap. Without one, it is drawn and recorded.
    """
    if scheme not in ("auto", *SCHEMES):
        raise unknown("scheme", scheme, ("auto", *SCHEMES))
    if (refine is not None and refine < 1) or not 0 <= bootstrap <= _MOST_RESAMPLES:
        raise InputError(f"The refinement must be at least 1, and the bootstrap from 0 to {_MOST_RESAMPLES:,}.")
    search, seed, notes, checked = search or Search(), resolve_seed(seed), Notes(), Problem(problem)
    measured = read_data(checked, data, notes)
    model = Model(
        checked, measured.experiments, {name: entry.term for name, entry in measured.observables.items()}, notes
    )
    if not model.names:
        raise InputError(
            f"{checked.at('parameters')}: nothing is left to fit. To integrate the model, use `ode simulate`."
        )
    rng = np.random.default_rng(seed)
    with workers_for(run) as workers:
        limit, attempts = Limit(model, measured, workers), []
        for first, uneven in _AUTO_GRIDS if scheme == "auto" else ((scheme, False),):
            system = search_system(
                model, measured, first, refine or (None if scheme == "auto" else 1), search.niches, uneven
            )
            searcher = Searcher(model, measured, system, search, rng, workers)
            rough = limit.best(system, searcher.run())
            solution = limit.refine(rough) if scheme == "auto" else limit.check(rough)
            attempts.append((solution, searcher))
            if (
                solution.agrees
                and solution.stationary
                and solution.ry < 1.2 * min(rough.ry, 2 * searcher.population.parts[-1, 0]) + 1e-9
            ):
                break
        solution, searcher = min(attempts, key=lambda attempt: np.nan_to_num(attempt[0].ry_integrated, nan=np.inf))
        problems = _problems(solution, searcher, scheme == "auto")
        samples = resampled_fits(solution, measured, bootstrap if np.isfinite(solution.ry) else 0, rng, workers)
    errors, at_bound, undetermined = _uncertainty(model, solution)
    watson = durbin_watson(measured, solution.fitted)
    _advise(model, measured, solution, at_bound, undetermined, watson, samples, notes)
    mesh = solution.system.mesh
    options = {"problem": checked.text, "scheme": scheme, "refine": refine, "search": search, "bootstrap": bootstrap}
    return FitResult(
        converged=not problems,
        message=f"Not converged. {' '.join(problems)}" if problems else "Converged.",
        names=tuple(model.names),
        values=solution.free.copy(),
        errors=errors,
        intervals=intervals(samples, len(measured.values) - len(model.names)),
        samples=samples,
        at_bound=at_bound,
        undetermined=undetermined,
        misfit=float(solution.ry * measured.unit),
        misfit_integrated=float(solution.ry_integrated * measured.unit),
        weights=checked.weights,
        scheme=next(name for name, steps in SCHEMES.items() if len(steps[0][1]) == mesh.quadrature.shape[1]),
        generations=searcher.population.generation,
        steps=sum(attempt[1].steps for attempt in attempts),
        time_name=checked.time,
        experiments=tuple(measured.experiments),
        states=tuple(model.states),
        observables=tuple(measured.observables),
        durbin_watson=watson,
        data=Measurements(
            measured.experiment,
            measured.observable,
            measured.times,
            measured.values,
            measured.weights * measured.unit,
            solution.fitted,
        ),
        discrete=curves_of(
            model, solution.free, np.split(mesh.times, mesh.first[1:-1]), np.split(solution.states, mesh.first[1:-1])
        ),
        integrated=curves_of(
            model, solution.free, [np.union1d(own, np.linspace(own[0], own[-1], 300)) for own in data_times(measured)]
        ),
        path=None if search.method == "single-niche" else path_of(searcher.population, model, searcher.system),
        notes=tuple(notes),
        provenance=provenance(options, json.dumps(measured.hashes), seed),
    )


def curves_of(model: Model, free: Floats, times: list[Floats], states: list[Floats] | None = None) -> Curves:
    """Each experiment at its times, which start at its initial time; by integration, unless the states are given."""
    states = states or [integrate(model, free, e, own)[0].T for e, own in enumerate(times)]
    observed = [observe(model, free, e, own, states[e].T).T for e, own in enumerate(times)]
    return Curves(
        np.repeat(np.arange(len(times)), list(map(len, times))),
        np.concatenate(times),
        np.vstack(states),
        np.vstack(observed),
    )


def _problems(solution: Solution, searcher: Searcher, adaptive: bool) -> list[str]:
    problems = []
    if not np.isfinite(solution.ry):
        return [
            "The discrete equations have no solution near the best niche's values, which are shown. Refine the "
            "grid, or give bounds."
        ]
    if not searcher.population.converged:
        problems.append("The niches were still improving at the limit on generations: raise --generations.")
    if not solution.stationary:
        problems.append(status.STATUSES[status.NAMES[solution.status]])
    if adaptive and not solution.agrees:
        problems.append(
            "An adaptive integration from these values does not reproduce the fit. The model may be chaotic or "
            "singular here."
        )
    return problems


def _uncertainty(model: Model, solution: Solution) -> tuple[Floats, Array, Array]:
    """Standard errors, with whatever is on a bound held there; and masks of those, and of the undetermined."""
    limits, free, n = model.limits, solution.free, len(model.names)
    at_bound = (free <= limits.lower) | (free >= limits.upper)
    errors, undetermined = np.full(n, np.nan), np.zeros(n, bool)
    if np.isfinite(solution.jacobian).all() and not at_bound.all():
        covariance, undetermined[~at_bound] = status.covariance_of(solution.jacobian[:, ~at_bound], 1e-8)
        df = len(solution.fitted) - (~at_bound).sum()
        errors[~at_bound] = np.sqrt(np.diag(covariance) * (solution.ry / df if df > 0 else np.nan))
        # A value that has run far off no longer moves the fit, though nothing else mimics it.
        influence = np.linalg.norm(solution.jacobian, axis=0) * np.abs(free)
        undetermined |= ~at_bound & (influence < 1e-5 * np.sqrt(solution.ry)) & (np.abs(free) > 1e3)
    binding = limits.normals @ free - limits.offsets >= -1e-9 * (np.abs(limits.normals) @ np.abs(free))
    return np.where(undetermined, np.nan, errors), at_bound | limits.normals[binding].any(axis=0), undetermined


def _advise(
    model: Model,
    data: Data,
    solution: Solution,
    at_bound: Array,
    undetermined: Array,
    watson: Floats,
    samples: Floats,
    notes: Notes,
) -> None:
    names = np.array(model.names, object)
    if at_bound.any():
        notes.warn(
            f"On a bound or an inequality: {listing(names[at_bound])}. The data would take "
            f"{'it' if at_bound.sum() == 1 else 'them'} further."
        )
    if undetermined.any():
        notes.warn(f"The data do not determine {listing(names[undetermined])}: other values fit as well.")
    if not solution.disagreement <= 0.01 * solution.ry + 1e-10:
        notes.warn(
            "The discrete solution is not close to the true one at these values. Refine the grid, or use --scheme auto."
        )
    counts = np.bincount(data.observable)
    if wavy := [
        name
        for name, value, count in zip(data.observables, watson, counts, strict=True)
        if value < 2 - 6 / count**0.5 and solution.ry > 1e-10
    ]:
        notes.warn(
            f"The residuals of {listing(wavy)} run in waves, so the model may lack something, and the errors "
            "are too small."
        )
    slack = 1e-3 * np.abs(solution.states).max(axis=0)
    outside = (
        (solution.states < model.equations.lower - slack) | (solution.states > model.equations.upper + slack)
    ).any(axis=0)
    if outside.any():
        notes.warn(f"The solution leaves the bounds of {listing(np.array(model.states)[outside])}.")
    if failed := int(np.isnan(samples).any(axis=1).sum()):
        notes.warn(f"Left out {counted(failed, 'bootstrap refit')} that did not converge.")
