"""`fit`: from a problem to its best solution."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from scanfit.io.store import provenance
from scanfit.ode.homotopy.grid import SCHEMES, search_grid
from scanfit.ode.inference import diagnostics
from scanfit.ode.inference.bootstrap import intervals, resampled_fits
from scanfit.ode.inference.path import path_of
from scanfit.ode.inference.waves import durbin_watson
from scanfit.ode.problem.data import Data, read_data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, INITIAL_VALUE, PARTIAL, Problem
from scanfit.ode.problem.model import Model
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
# Where `auto` searches, until one fit stands up to integration. An even grid cannot tell a frequency from
# its aliases; and Simpson's scheme rings on a stiff problem that it does not resolve, as backward Euler does not.
_AUTO_GRIDS = {
    INITIAL_VALUE: (("simpson", False), ("simpson", True), ("backward-euler", True)),
    BOUNDARY_VALUE: (("simpson", False),),
    PARTIAL: (("trapezoid", False), ("backward-euler", False)),
}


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
    checked, notes, seed = Problem(problem), Notes(), resolve_seed(resumed_seed(seed, run))
    fitter = Fitter(checked, read_data(checked, data, notes), scheme, refine, search or Search(), seed, notes)
    with workers_for(run, job=FitResult.kind, bootstrap=bootstrap, **fitter.identity) as workers:
        fitter.solve(workers)
        return fitter.result(bootstrap)


class Fitter:
    """One problem's fit, in two stages."""

    def __init__(
        self, problem: Problem, data: Data, scheme: str, refine: int | None, search: Search, seed: int, notes: Notes
    ) -> None:
        if scheme not in ("auto", *SCHEMES):
            raise unknown("scheme", scheme, ("auto", *SCHEMES))
        if refine is not None and refine < 1:
            raise InputError("The refinement must be at least 1.")
        self.model = Model(
            problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, notes
        )
        if not self.model.names:
            raise InputError(
                f"{problem.at('parameters')}: nothing is left to fit. To integrate the model, use `ode simulate`."
            )
        self.data, self.scheme, self.refine, self.search, self.seed, self.notes = (
            data,
            scheme,
            refine,
            search,
            seed,
            notes,
        )
        self.rng, self.attempts = np.random.default_rng(seed), list[tuple[Solution, Searcher]]()

    @property
    def identity(self) -> dict[str, Any]:
        """All that the fit depends on."""
        options = {"scheme": self.scheme, "refine": self.refine, "search": self.search, "seed": self.seed}
        return {"problem": self.model.problem.contents, "data": self.data, **options}

    def solve(self, workers: Workers, hint: "Fitter | None" = None) -> None:
        """`hint` is a solved fit of the same states and data, whose niches join the first generation."""
        kind, auto = self.model.problem.kind, self.scheme == "auto"
        self.limit = limit = (InitialValueLimit if kind == INITIAL_VALUE else BoundaryValueLimit)(self.data, workers)
        for scheme, uneven in _AUTO_GRIDS[kind] if auto else ((self.scheme, False),):
            grid = search_grid(self.model, self.data, scheme, self.refine or (None if auto else 1), uneven)
            searcher = Searcher(grid, self.data, self.search, self.rng, workers)
            rough = limit.best(grid, searcher.run(hint.best[1] if hint else None))
            solution = limit.refine(rough) if auto else rough
            self.attempts.append((solution, searcher))
            expected = min(rough.ry, 2 * searcher.population.parts[-1, 0])
            if limit.agrees(solution) and solution.stationary and solution.ry < 1.2 * expected + 1e-9:
                break

    @property
    def best(self) -> tuple[Solution, Searcher]:
        return min(self.attempts, key=lambda attempt: np.nan_to_num(attempt[0].ry_integrated, nan=np.inf))

    def result(self, bootstrap: int = 0) -> FitResult:
        (solution, searcher), model, data, notes, problem = (
            self.best,
            self.model,
            self.data,
            Notes(self.notes),
            self.model.problem,
        )
        n_fitted, problems = diagnostics.fitted_count(solution, data), self._problems()
        df = len(data.values) - n_fitted
        samples = resampled_fits(self.limit, solution, df, bootstrap if np.isfinite(solution.ry) else 0, self.rng)
        errors, at_bound, undetermined = diagnostics.uncertainty(solution, df, self.limit.flat)
        watson = durbin_watson(data, solution.fitted)
        diagnostics.advise(solution, data, at_bound, undetermined, watson, notes)
        gap = f"{100 * np.sqrt(solution.disagreement):.2g}% of the data's size"
        if not solution.disagreement <= 0.01 * solution.ry + 1e-5:
            advice = " Refine the grid, or use --scheme auto." * (self.scheme != "auto")
            notes.warn(
                f"The discrete solution is not close to the true one at these values: they differ by {gap}.{advice}"
            )
        elif solution.disagreement > 0.01 * solution.ry + 1e-10:
            notes.warn(f"The grid's error, {gap}, is not small beside the residuals, so the errors are too small.")
        if failed := int(np.isnan(samples).any(axis=1).sum()):
            notes.warn(f"Left out {counted(failed, 'bootstrap refit')} that did not converge.")
        options: Mapping[str, Any] = {"scheme": self.scheme, "refine": self.refine, "search": self.search}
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
            scheme=f"differences of order {solution.grid.accuracy}"
            if problem.kind == BOUNDARY_VALUE
            else solution.grid.scheme,
            generations=searcher.population.generation,
            steps=sum(attempt[1].steps for attempt in self.attempts),
            time_name=problem.time,
            space_name=problem.space,
            experiments=tuple(data.experiments),
            states=tuple(model.states),
            observables=tuple(data.observables),
            durbin_watson=watson,
            data=Measurements(
                data.experiment,
                data.observable,
                data.times,
                data.values,
                data.weights * data.unit,
                solution.fitted,
                positions,
            ),
            discrete=curves_on(solution.grid, solution.system.mesh, solution.free, solution.states),
            integrated=self.limit.integrated(solution),
            path=None if self.search.method == "single-niche" else path_of(searcher),
            notes=tuple(notes),
            provenance=provenance(
                {"problem": problem.text, **options, "bootstrap": bootstrap}, json.dumps(data.hashes), self.seed
            ),
        )

    def _problems(self) -> list[str]:
        (solution, searcher), problems = self.best, []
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
