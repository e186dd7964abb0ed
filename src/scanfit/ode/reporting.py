"""From a solved fit to its result: errors, intervals and advice."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.io.store import provenance
from scanfit.ode.homotopy.surrogate import Surrogate
from scanfit.ode.inference import diagnostics
from scanfit.ode.inference.bootstrap import intervals, resampled_fits
from scanfit.ode.inference.path import path_of
from scanfit.ode.inference.profiles import Profiler, Profiles, threshold_of
from scanfit.ode.inference.uncertainty import Uncertainty, uncertainty
from scanfit.ode.inference.waves import durbin_watson
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.result import FitResult
from scanfit.ode.scoring import aic_of, prior_cost, scored
from scanfit.ode.searching.optima import SearchReport
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.ode.solving.search import Searcher
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.runtime.errors import Notes, counted, listing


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


@dataclass(frozen=True, kw_only=True)
class Extras:
    """What is asked for beside the fit. `profile` numbers the free values."""

    bootstrap: int = 0
    profile: Sequence[int] = ()
    identities: bool = False


def result_of(solved: Solved, notes: Notes, rng: np.random.Generator, extras: Extras) -> FitResult:
    solution = solved.solution
    model = solved.model
    data = solved.limit.data
    problem = model.problem
    problems = list(solved.problems)
    usable = np.isfinite(solution.ry)
    score = scored(problem, data, solution.fitted, solution.evaluation.sigmas if solution.evaluation else None)
    residuals = score.data.weighted_residuals
    n_fitted = diagnostics.fitted_count(solution, data)
    found = uncertainty(solution, data, n_fitted, solved.limit.flat)
    watson = durbin_watson(data, residuals)
    diagnostics.advise(solution, data, found, watson, notes)
    diagnostics.advise_on_noise(solution, data, found, residuals, notes)
    diagnostics.advise_on_grid(solution, solved.options["scheme"] != "auto", notes)
    samples = resampled_fits(solved.limit, solution, found, extras.bootstrap if usable else 0, rng)
    if failed := int(np.isnan(samples).any(axis=1).sum()):
        notes.warn(f"Left out {counted(failed, 'bootstrap refit')} that did not converge.")
    priors = prior_cost(model, solution.free)
    if len(samples) and priors is not None:
        notes.warn(
            "The bootstrap redraws the data but not the priors, so its intervals may be too short. Use --profile."
        )
    profiles = _profiles(solved, found, extras.profile, notes) if extras.profile and usable else None
    if profiles and profiles.better is not None:
        values = listing((f"{name}={value:.6g}" for name, value in zip(model.names, profiles.better, strict=True)), 24)
        problems.append(f"The profiles found a better fit, at {values}. Fit again with these as guesses.")
    elif solved.report:
        diagnostics.advise_on_optima(solution, solved.report, found, profiles, notes)
    misfit = float(solution.ry * data.unit)
    asked = {"bootstrap": extras.bootstrap, "profile": [model.names[index] for index in extras.profile]}
    return FitResult(
        converged=not problems,
        message=f"Not converged. {' '.join(problems)}" if problems else "Converged.",
        names=tuple(model.names),
        values=solution.free.copy(),
        errors=found.errors,
        intervals=profiles.intervals if profiles and not len(samples) else intervals(samples, found.df),
        samples=samples,
        at_bound=found.at_bound,
        undetermined=found.undetermined,
        misfit=misfit,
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
        data=score.data,
        discrete=solution.curves,
        integrated=solved.limit.integrated(solution),
        path=path_of(solved.niches, solved.surrogate) if solved.niches else None,
        nllh=score.nllh,
        chi2=score.chi2,
        aic=aic_of(score.nllh if problem.by_likelihood else None, misfit, len(data.values), n_fitted),
        prior_cost=priors,
        vague=found.vague,
        search=solved.report,
        profiles=profiles,
        shows_identities=extras.identities,
        notes=tuple(notes),
        provenance=provenance(
            {"problem": problem.origin.text, **solved.options, **asked}, json.dumps(data.hashes), solved.seed
        ),
    )


def _profiles(solved: Solved, found: Uncertainty, chosen: Sequence[int], notes: Notes) -> Profiles | None:
    solution, likelihood = solved.solution, solved.likelihood
    assert likelihood is not None and solution.evaluation is not None
    if found.df < 1 or not np.isfinite(solution.evaluation.objective):
        notes.warn("There are no profiles, since the fit leaves nothing by which to judge the noise.")
        return None
    profiler = Profiler(
        likelihood=likelihood,
        best=solution.free,
        objective=solution.evaluation.objective,
        errors=found.errors,
        rivals=solved.report.values[1:] if solved.report else np.empty((0, len(solution.free))),
        threshold=threshold_of(found.n_for_noise, found.df),
    )
    profiles = profiler.profiles(list(chosen), solved.limit.workers)
    names = np.array(solved.model.names, object)
    for side, word in enumerate(("lower", "upper")):
        if (own := profiles.open[:, side]).any():
            notes.warn(
                f"The interval is open: the data set no {word} limit to {listing(names[own])} within the bounds."
            )
        if (own := profiles.lost[:, side]).any():
            notes.warn(f"The {word} end for {listing(names[own])} is only as far as the model could be fitted.")
    return profiles
