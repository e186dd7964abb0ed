"""`fit`: from a problem to its best solution."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scanfit.io.store import provenance
from scanfit.ode.homotopy.grid import SCHEMES, search_grid
from scanfit.ode.homotopy.residual import RY
from scanfit.ode.inference import diagnostics
from scanfit.ode.inference.bootstrap import intervals, resampled_fits
from scanfit.ode.inference.path import path_of
from scanfit.ode.inference.waves import durbin_watson
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, INITIAL_VALUE, PARTIAL, Problem
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.result import FitResult, Measurements
from scanfit.ode.solving.boundary_value import BoundaryValueLimit
from scanfit.ode.solving.initial_value import InitialValueLimit
from scanfit.ode.solving.lines import curves_on
from scanfit.ode.solving.search import Search, Searcher
from scanfit.ode.solving.solution import Solution
from scanfit.optimize import status
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError, Notes, counted, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import Workers, workers_for

_MOST_RESAMPLES = 1_000_000
# Where `auto` searches, until one fit stands up to integration: a scheme, and whether its steps are uneven.
# An even grid cannot tell a frequency from its aliases; and Simpson's scheme rings on a stiff problem that it
# does not resolve, as backward Euler does not.
_AUTO_GRIDS = {
    INITIAL_VALUE: (("simpson", False), ("simpson", True), ("backward-euler", True)),
    BOUNDARY_VALUE: (("simpson", False),),
    PARTIAL: (("trapezoid", False), ("backward-euler", False)),
}
# A fit that ends much worse than its search promised has lost the basin on the way, or was the grid's artefact.
_ABOVE_TOP_NICHE = 2  # the limit's ry may be this many times the top niche's, whose equations still give a little
_ABOVE_EXPECTED = 1.2  # and refinement may raise it by this factor
_NEGLIGIBLE = 1e-9  # or by this much, which is the grid's error on exact data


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
        "auto" refines Simpson's scheme until an independent solution agrees with the fit.
        "backward-euler", "trapezoid" and "simpson" give the best solution on a fixed grid, with
        finite differences of order 2, 2 and 4.
    refine
        The number of panels between neighbouring data, along each axis: by default 1 for a fixed scheme.
        For "auto" it sets the grid of the search.
    bootstrap
        The number of refits for 95% intervals.
    seed
        For the random starts and the bootstrap. Without one, it is drawn and recorded.
    """
    if not 0 <= bootstrap <= _MOST_RESAMPLES:
        raise InputError(f"The bootstrap must be from 0 to {_MOST_RESAMPLES:,}.")
    notes = Notes()
    checked, measured = load(problem, data, notes)
    seed = resolve_seed(resumed_seed(seed, run))
    fitter = Fitter(
        checked,
        measured,
        notes,
        scheme=scheme,
        refine=refine,
        search=search or Search(),
        seed=seed,
    )
    with workers_for(run, job=FitResult.kind, bootstrap=bootstrap, **fitter.identity) as workers:
        fitter.solve(workers)
        return fitter.result(bootstrap)


class Attempt(NamedTuple):
    """A search on one grid, and the solution that it led to."""

    solution: Solution
    searcher: Searcher


class Fitter:
    """One problem's fit: `solve`, and then `result`."""

    def __init__(
        self, problem: Problem, data: Data, notes: Notes, *, scheme: str, refine: int | None, search: Search, seed: int
    ) -> None:
        if scheme not in ("auto", *SCHEMES):
            raise unknown("scheme", scheme, ("auto", *SCHEMES))
        if refine is not None and refine < 1:
            raise InputError("The refinement must be at least 1.")
        self.model = CompiledModel(
            problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, notes
        )
        if not self.model.names:
            raise InputError(
                f"{problem.at('parameters')}: nothing is left to fit. To integrate the model, use `ode simulate`."
            )
        self.data = data
        self.scheme = scheme
        self.refine = refine
        self.search = search
        self.seed = seed
        self.notes = notes
        self.rng = np.random.default_rng(seed)
        self.attempts: list[Attempt] = []

    @property
    def identity(self) -> dict[str, Any]:
        """All that the fit depends on."""
        options = {"scheme": self.scheme, "refine": self.refine, "search": self.search, "seed": self.seed}
        return {"problem": self.model.problem.origin.contents, "data": self.data, **options}

    def solve(self, workers: Workers, hint: "Fitter | None" = None) -> None:
        """`hint` is a solved fit of the same states and data, whose niches join the first generation."""
        kind, auto = self.model.problem.kind, self.scheme == "auto"
        self.limit = limit = (InitialValueLimit if kind == INITIAL_VALUE else BoundaryValueLimit)(self.data, workers)
        grids = _AUTO_GRIDS[kind] if auto else ((self.scheme, False),)
        refine = self.refine or (None if auto else 1)
        for scheme, uneven in grids:
            grid = search_grid(self.model, self.data, scheme, refine, uneven)
            searcher = Searcher(grid, self.data, self.search, self.rng, workers)
            rough = limit.best(grid, searcher.run(hint.best.searcher if hint else None))
            solution = limit.refine(rough) if auto else rough
            self.attempts.append(Attempt(solution, searcher))
            expected = min(rough.ry, _ABOVE_TOP_NICHE * searcher.population.parts[-1, RY])
            if (
                limit.agrees(solution)
                and solution.stationary
                and solution.ry < _ABOVE_EXPECTED * expected + _NEGLIGIBLE
            ):
                break

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda attempt: np.nan_to_num(attempt.solution.ry_integrated, nan=np.inf))

    def result(self, bootstrap: int = 0) -> FitResult:
        solution, searcher = self.best
        model = self.model
        data = self.data
        notes = Notes(self.notes)
        problem = self.model.problem
        n_fitted = diagnostics.fitted_count(solution, data)
        problems = self._problems()
        df = len(data.values) - n_fitted
        samples = resampled_fits(self.limit, solution, df, bootstrap if np.isfinite(solution.ry) else 0, self.rng)
        errors, at_bound, undetermined = diagnostics.uncertainty(solution, df, self.limit.flat)
        watson = durbin_watson(data, solution.fitted)
        diagnostics.advise(solution, data, at_bound, undetermined, watson, notes)
        diagnostics.advise_on_grid(solution, self.scheme != "auto", notes)
        if failed := int(np.isnan(samples).any(axis=1).sum()):
            notes.warn(f"Left out {counted(failed, 'bootstrap refit')} that did not converge.")
        options: Mapping[str, Any] = {"scheme": self.scheme, "refine": self.refine, "search": self.search}
        positions = data.positions if problem.space else None
        scheme = solution.grid.scheme
        if problem.kind == BOUNDARY_VALUE:
            scheme = f"differences of order {solution.grid.accuracy}"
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
            scheme=scheme,
            generations=searcher.population.generation,
            steps=sum(attempt.searcher.steps for attempt in self.attempts),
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
            discrete=curves_on(solution.grid, solution.system.mesh, solution.free, solution.states),
            integrated=self.limit.integrated(solution),
            path=None if self.search.method == "single-niche" else path_of(searcher),
            notes=tuple(notes),
            provenance=provenance(
                {"problem": problem.origin.text, **options, "bootstrap": bootstrap}, json.dumps(data.hashes), self.seed
            ),
        )

    def _problems(self) -> list[str]:
        """Why the fit has not converged."""
        solution, searcher = self.best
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
        if self.scheme == "auto" and not self.limit.agrees(solution):
            problems.append(
                "An independent solution at these values does not reproduce the fit. The model may be chaotic or "
                "singular here, or need a finer grid than can be afforded."
            )
        return problems
