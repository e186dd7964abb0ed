"""`fit`: from a problem to its best solution."""

from typing import Any, NamedTuple

import numpy as np

from scanfit.ode.homotopy.grid import SCHEMES, search_grid
from scanfit.ode.homotopy.residual import RY
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, INITIAL_VALUE, PARTIAL, Problem
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.reporting import Solved, result_of
from scanfit.ode.result import FitResult
from scanfit.ode.solving.boundary_value import BoundaryValueLimit
from scanfit.ode.solving.initial_value import InitialValueLimit
from scanfit.ode.solving.search import Search, Searcher
from scanfit.ode.solving.solution import Solution
from scanfit.optimize import status
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError, Notes, unknown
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
        solved = Solved(
            model=self.model,
            solution=solution,
            limit=self.limit,
            problems=self._problems(),
            niches=None if self.search.method == "single-niche" else searcher,
            generations=searcher.population.generation,
            steps=sum(attempt.searcher.steps for attempt in self.attempts),
            options={"scheme": self.scheme, "refine": self.refine, "search": self.search},
            seed=self.seed,
        )
        return result_of(solved, Notes(self.notes), self.rng, bootstrap)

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
