"""The ways from a problem to a solution: the combined search, or the niches alone on one grid after another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.ode.homotopy.grid import search_grid
from scanfit.ode.homotopy.residual import RY
from scanfit.ode.homotopy.surrogate import Surrogate, surrogate_of
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.searching.combined import FOUND_AGAIN, GRIDS, CombinedSearch
from scanfit.ode.searching.draws import Draws
from scanfit.ode.searching.guide import Guide, surrogate_at
from scanfit.ode.searching.optima import SearchReport
from scanfit.ode.searching.shots import Shots
from scanfit.ode.solving.adaptive import AdaptiveLimit
from scanfit.ode.solving.boundary_value import BoundaryValueLimit
from scanfit.ode.solving.deadline import INTERRUPTED, Deadline
from scanfit.ode.solving.initial_value import InitialValueLimit
from scanfit.ode.solving.integrate import timetable
from scanfit.ode.solving.likelihood import FINE, Likelihood
from scanfit.ode.solving.search import Search, Searcher
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError
from scanfit.runtime.workers import Workers

# The schemes on which `auto` searches, until one fit stands up to an independent solution.
_SCHEMES = {BOUNDARY_VALUE: ("simpson",), PARTIAL: ("trapezoid", "backward-euler")}
# A fit that ends much worse than its search promised has lost the basin on the way, or was the grid's artefact.
_ABOVE_TOP_NICHE = 2  # the limit's ry may be this many times the top niche's, whose equations still give a little
_ABOVE_EXPECTED = 1.2  # and refinement may raise it by this factor
_NEGLIGIBLE = 1e-9  # or by this much, which is the grid's error on exact data
_TRIAL = FINE._replace(tolerance=1e-6, steps=10_000, iterations=60, gain=1e-3)  # enough to rank the candidates


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """A search, and the solution that it led to. `doubt` says why the search may have ended too soon, if it may."""

    solution: Solution
    limit: Limit[Any]
    doubt: str
    generations: int
    steps: int
    searcher: Searcher | None
    surrogate: Surrogate | None = None
    report: SearchReport | None = None


@dataclass(frozen=True, kw_only=True)
class Means:
    """What every way needs."""

    options: Search
    refine: int | None
    rng: np.random.Generator
    workers: Workers
    deadline: Deadline


def combined(likelihood: Likelihood, means: Means, hint: Attempt | None) -> list[Attempt]:
    search = CombinedSearch(likelihood, means.options, means.refine, means.rng, means.workers, means.deadline)
    search.run([] if hint is None else _borrowed(likelihood.model, hint))
    best, limit = search.optima.best, AdaptiveLimit(likelihood, means.workers)
    assert best is not None
    solution = limit.best(best.values, polish=not means.deadline.reason)
    assert solution.evaluation is not None
    report = search.optima.report(search.starts, search.stopped, search.source)
    report.values[0], report.objective[0] = solution.free, solution.evaluation.objective
    doubt = ""
    if search.stopped != FOUND_AGAIN and (means.deadline.reason == INTERRUPTED or not search.is_confirmed):
        state = "had been found only once" if report.found < 2 else "was still new"
        doubt = _doubt(f"The best fit {state}", means.deadline)
    guide = search.guide if search.guide and search.guide.searcher.population.generation else None
    attempt = Attempt(
        solution=solution,
        limit=limit,
        doubt=doubt,
        generations=search.generation,
        steps=search.steps,
        searcher=guide.searcher if guide else None,
        surrogate=guide.surrogate if guide else None,
        report=report,
    )
    return [attempt]


def niches_alone(likelihood: Likelihood, means: Means, hint: Attempt | None) -> list[Attempt]:
    """The thesis's search of an initial-value problem, whose candidates the adaptive integrator then fits."""
    model, options = likelihood.model, means.options
    limit, draws = AdaptiveLimit(likelihood, means.workers), Draws(model, likelihood.data, means.rng)
    shots = Shots(likelihood, means.workers, Deadline())
    attempts: list[Attempt] = []
    timing = draws(1)[0]
    for scheme, uneven in GRIDS:
        surrogate = surrogate_at(likelihood, timing, warp=options.method == "gauss-newton")
        if surrogate is None:
            raise InputError("The niches need data in time, and no events in a Python function. Use shooting.")
        grid = surrogate.grid("backward-euler" if surrogate.small else scheme, means.refine, uneven)
        guide = Guide(likelihood, surrogate, grid, timing, options, draws, means.workers)
        starts = guide.starts_from(guide.searcher.run(None, means.deadline))
        fits = shots(np.vstack([starts, *([] if hint is None else _borrowed(model, hint))]), _TRIAL)
        solution = limit.best(fits.values[np.argmin(fits.objective)], polish=not means.deadline.reason)
        attempts.append(_attempt(solution, limit, guide.searcher, means.deadline, surrogate))
        promised = np.inf if likelihood.stated else _ABOVE_TOP_NICHE * guide.searcher.population.parts[-1, RY]
        if _stands(solution, limit, promised) or means.deadline.passed():
            break
        timing = solution.free
    return attempts


def on_fixed_grid(likelihood: Likelihood, scheme: str, means: Means, hint: Attempt | None) -> list[Attempt]:
    """An initial-value problem's best discrete solution."""
    model = likelihood.model
    _require_fixed_times(likelihood, scheme)
    # Switches that move stay within the panels, as there is no one place for them.
    events = [timetable(model, np.ones(len(model.names)), e, times) for e, times in enumerate(likelihood.times)]
    surrogate = surrogate_of(model, likelihood.data, events, warp=False)
    assert surrogate is not None
    grid, limit = surrogate.grid(scheme, means.refine or 1), InitialValueLimit(likelihood, means.workers)
    searcher = Searcher(grid, likelihood.data, means.options, means.rng, means.workers)
    solution = limit.best(grid, searcher.run(hint.searcher if hint else None, means.deadline))
    return [_attempt(solution, limit, searcher, means.deadline)]


def with_boundaries(model: CompiledModel, data: Data, scheme: str, means: Means, hint: Attempt | None) -> list[Attempt]:
    """A boundary-value problem or a PDE."""
    auto, limit = scheme == "auto", BoundaryValueLimit(data, means.workers)
    attempts: list[Attempt] = []
    for own in _SCHEMES[model.problem.kind] if auto else (scheme,):
        grid = search_grid(model, data, own, means.refine or (None if auto else 1))
        searcher = Searcher(grid, data, means.options, means.rng, means.workers)
        candidates = searcher.run(hint.searcher if hint else None, means.deadline)
        rough = limit.best(grid, candidates[:1] if means.deadline.reason else candidates)
        solution = limit.refine(rough) if auto and not means.deadline.reason else rough
        attempts.append(_attempt(solution, limit, searcher, means.deadline))
        promised = min(rough.ry, _ABOVE_TOP_NICHE * searcher.population.parts[-1, RY])
        if _stands(solution, limit, promised) or means.deadline.passed():
            break
    return attempts


def _stands(solution: Solution, limit: Limit[Any], promised: float) -> bool:
    return limit.agrees(solution) and solution.stationary and solution.ry < _ABOVE_EXPECTED * promised + _NEGLIGIBLE


def _attempt(
    solution: Solution, limit: Limit[Any], searcher: Searcher, deadline: Deadline, surrogate: Surrogate | None = None
) -> Attempt:
    settled = searcher.population.top_is_still and deadline.reason != INTERRUPTED
    return Attempt(
        solution=solution,
        limit=limit,
        doubt="" if settled else _doubt("The niches were still improving", deadline),
        generations=searcher.population.generation,
        steps=searcher.steps,
        searcher=searcher,
        surrogate=surrogate,
    )


def _doubt(state: str, deadline: Deadline) -> str:
    if deadline.reason == INTERRUPTED:
        return "The search was interrupted, and this is its best fit so far."
    if deadline.reason:
        return f"{state} at the time limit: raise --time-limit."
    return f"{state} at the limit on generations: raise --generations."


def _borrowed(model: CompiledModel, hint: Attempt) -> list[Floats]:
    """The optima of a model with the same slots. A value that was fixed there starts as it was fixed."""
    theirs, starts = hint.solution.model, []
    for values in [hint.solution.free] if hint.report is None else hint.report.values:
        starts.append(np.zeros(len(model.names)))
        pairs = [(model.slots_before[e], theirs.slots_before[e]) for e in model.slots_before]
        for ours, places in [*pairs, *zip(model.slots, theirs.slots, strict=True)]:
            free = ours < len(model.names)
            starts[-1][ours[free]] = np.append(values, theirs.fixed)[places[free]]
    return starts


def _require_fixed_times(likelihood: Likelihood, scheme: str) -> None:
    model, problem = likelihood.model, likelihood.model.problem
    noises = [entry.noise for entry in likelihood.data.observables.values() if entry.noise]
    observed = {name for entry in likelihood.data.observables.values() for name in entry.term.names}
    lacking = {
        "steady states": bool(model.slots_before) or not np.isfinite(likelihood.data.times).all(),
        "events whose times depend on states or fitted values": any(
            event.time is None or {*event.time.names} & {*model.moved} for event in problem.events
        ),
        "noise other than normal with known sigmas": not all(noise.is_known(problem.placeholders) for noise in noises)
        or bool((likelihood.data.row_parameters >= 0).any()),
        "observables that differ between measurements": bool(observed & {*problem.placeholders}),
        "events in a Python function": bool(problem.function and problem.events),
        "an experiment with no data after its start": any(len(times) < 2 for times in likelihood.times),
        "priors": any(quantity.prior for quantity in model.free.values()),
    }
    for what, is_used in lacking.items():
        if is_used:
            raise InputError(f"The fixed grid of the scheme {scheme} cannot have {what}. Use the scheme auto.")
