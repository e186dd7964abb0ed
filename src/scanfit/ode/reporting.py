"""From a solved fit to its result: errors, intervals and advice."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.io.store import provenance
from scanfit.ode.homotopy.surrogate import Surrogate
from scanfit.ode.inference import diagnostics
from scanfit.ode.inference.bootstrap import intervals, resampled_fits
from scanfit.ode.inference.path import path_of
from scanfit.ode.inference.waves import durbin_watson
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.result import FitResult, Measurements
from scanfit.ode.searching.optima import SearchReport
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.ode.solving.search import Searcher
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.runtime.errors import Notes, counted


@dataclass(frozen=True, kw_only=True)
class Solved:
    """What a search leaves. `problems` say why it has not converged, and `options` are recorded."""

    model: CompiledModel
    solution: Solution
    limit: Limit[Any]
    problems: list[str]
    niches: Searcher | None
    surrogate: Surrogate | None
    likelihood: Likelihood | None
    report: SearchReport | None
    generations: int
    steps: int
    options: Mapping[str, Any]
    seed: int


def result_of(solved: Solved, notes: Notes, rng: np.random.Generator, bootstrap: int) -> FitResult:
    solution = solved.solution
    model = solved.model
    data = solved.limit.data
    problem = model.problem
    problems = solved.problems
    n_fitted = diagnostics.fitted_count(solution, data)
    df = len(data.values) - n_fitted
    samples = resampled_fits(solved.limit, solution, df, bootstrap if np.isfinite(solution.ry) else 0, rng)
    errors, at_bound, undetermined = diagnostics.uncertainty(solution, df, solved.limit.flat)
    watson = durbin_watson(data, solution.fitted)
    diagnostics.advise(solution, data, at_bound, undetermined, watson, notes)
    diagnostics.advise_on_grid(solution, solved.options["scheme"] != "auto", notes)
    if failed := int(np.isnan(samples).any(axis=1).sum()):
        notes.warn(f"Left out {counted(failed, 'bootstrap refit')} that did not converge.")
    positions = data.positions if problem.space else None
    return FitResult(
        converged=not problems,
        message=f"Not converged. {' '.join(problems)}" if problems else "Converged.",
        names=tuple(model.names),
        values=solution.free.copy(),
        errors=errors,
        intervals=intervals(samples, df),
        samples=samples,
        at_bound=at_bound,
        undetermined=undetermined,
        misfit=float(solution.ry * data.unit),
        misfit_integrated=float(solution.ry_integrated * data.unit),
        n_fitted=n_fitted,
        weights=problem.weights,
        scheme=solution.scheme,
        generations=solved.generations,
        steps=solved.steps,
        time_name=problem.time,
        space_name=problem.space,
        experiments=tuple(data.experiments),
        states=tuple(model.states),
        observables=tuple(data.observables),
        durbin_watson=watson,
        data=Measurements(
            experiment=data.experiment,
            observable=data.observable,
            times=data.times,
            values=data.values,
            weights=data.weights * data.unit,
            fitted=solution.fitted,
            positions=positions,
        ),
        discrete=solution.curves,
        integrated=solved.limit.integrated(solution),
        path=path_of(solved.niches, solved.surrogate) if solved.niches else None,
        notes=tuple(notes),
        provenance=provenance(
            {"problem": problem.origin.text, **solved.options, "bootstrap": bootstrap},
            json.dumps(data.hashes),
            solved.seed,
        ),
    )
