"""`fit`: from a problem to its best solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scanfit.ode.homotopy.grid import SCHEMES
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import INITIAL_VALUE, Problem
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.reporting import Extras, Solved, result_of
from scanfit.ode.result import FitResult
from scanfit.ode.searching.attempts import Attempt, Means, combined, niches_alone, on_fixed_grid, with_boundaries
from scanfit.ode.solving.deadline import INTERRUPTED, Deadline
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.ode.solving.search import Search, shoots
from scanfit.optimize import status
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError, Notes, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import Workers, workers_for

_MOST_RESAMPLES = 1_000_000


def fit(
    problem: Any,
    data: Any = None,
    *,
    scheme: str = "auto",
    refine: int | None = None,
    search: Search | None = None,
    bootstrap: int = 0,
    profile: bool | Sequence[str] = False,
    identities: bool = False,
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
        "auto" integrates adaptively, or refines its grid until an independent solution agrees with the fit.
        "backward-euler", "trapezoid" and "simpson" give the best solution on a fixed grid, with
        finite differences of order 2, 2 and 4.
    refine
        The number of panels between neighbouring data, along each axis: by default 1 for a fixed scheme.
        For "auto" it sets the grid of the search.
    bootstrap
        The number of refits for 95% intervals.
    profile
        Whether to give 95% profile-likelihood intervals; or the names of the values that get them.
    identities
        Whether the result's text and plot show the homotopy and its identities.
    seed
        For the random starts and the bootstrap. Without one, it is drawn and recorded.

    Ctrl-C during the search raises KeyboardInterrupt as usual, whose attribute `result` is then the best fit so far.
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
    extras = Extras(bootstrap=bootstrap, profile=_profiled(fitter, profile), identities=identities)
    with workers_for(
        run, job=FitResult.kind, bootstrap=bootstrap, profile=extras.profile, **fitter.identity
    ) as workers:
        fitter.solve(workers)
        return fitter.result(extras)


def _profiled(fitter: "Fitter", profile: bool | Sequence[str]) -> list[int]:
    """A private parameter's name stands for its value in every experiment."""
    names = fitter.model.names
    if profile and fitter.likelihood is None:
        raise InputError("Profiles need an initial-value problem and the scheme auto. Use --bootstrap here.")
    if isinstance(profile, bool):
        return list(range(len(names))) if profile else []
    chosen = [profile] if isinstance(profile, str) else profile
    for name in chosen:
        if name not in {*names, *(known.partition("[")[0] for known in names)}:
            raise unknown("free parameter or initial value", name, names)
    return [index for index, name in enumerate(names) if name in chosen or name.partition("[")[0] in chosen]


class Fitter:
    """One problem's fit: `solve`, and then `result`."""

    def __init__(
        self, problem: Problem, data: Data, notes: Notes, *, scheme: str, refine: int | None, search: Search, seed: int
    ) -> None:
        if scheme not in ("auto", *SCHEMES):
            raise unknown("scheme", scheme, ("auto", *SCHEMES))
        if refine is not None and refine < 1:
            raise InputError("The refinement must be at least 1.")
        adaptive = problem.kind == INITIAL_VALUE and scheme == "auto"
        if search.method == "shooting" and not adaptive:
            raise InputError("The shooting method serves only for initial-value problems, with the scheme auto.")
        observables = {name: entry.term for name, entry in data.observables.items()}
        self.model = CompiledModel(problem, data.experiments, observables, notes, data)
        if not self.model.names:
            raise InputError(
                f"{problem.at('parameters')}: nothing is left to fit. To integrate the model, use `ode simulate`."
            )
        self.data = data
        self.likelihood = Likelihood(self.model, data) if adaptive else None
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
        """`hint` is a solved fit of the same states and data, from whose fits the search starts too.

        Ctrl-C goes on as it came; but if there is a fit to show, that is the exception's `result`.
        """
        deadline = Deadline(self.search.time_limit)
        means = Means(options=self.search, refine=self.refine, rng=self.rng, workers=workers, deadline=deadline)
        known = hint.best if hint else None
        if self.model.problem.kind != INITIAL_VALUE:
            self.attempts += with_boundaries(self.model, self.data, self.scheme, means, known)
        elif self.likelihood is None:
            self.attempts += on_fixed_grid(Likelihood(self.model, self.data), self.scheme, means, known)
        else:
            way = combined if shoots(self.search) else niches_alone
            self.attempts += way(self.likelihood, means, known)
        if deadline.reason == INTERRUPTED:
            interrupt = KeyboardInterrupt()
            interrupt.result = self.result()  # type: ignore[attr-defined]
            raise interrupt

    @property
    def best(self) -> Attempt:
        def rank(attempt: Attempt) -> float:
            solution = attempt.solution
            by_likelihood = solution.evaluation is not None and np.isfinite(solution.ry_integrated)
            value = solution.evaluation.objective if solution.evaluation and by_likelihood else solution.ry_integrated
            return float(np.nan_to_num(value, nan=np.inf))

        return min(self.attempts, key=rank)

    def result(self, extras: Extras | None = None) -> FitResult:
        best = self.best
        solved = Solved(
            model=self.model,
            solution=best.solution,
            limit=best.limit,
            problems=self._problems(),
            niches=None if self.search.method == "single-niche" else best.searcher,
            surrogate=best.surrogate,
            likelihood=self.likelihood,
            report=best.report,
            generations=best.generations,
            steps=sum(attempt.steps for attempt in self.attempts),
            options={"scheme": self.scheme, "refine": self.refine, "search": self.search},
            seed=self.seed,
        )
        return result_of(solved, Notes(self.notes), self.rng, extras or Extras())

    def _problems(self) -> list[str]:
        """Why the fit has not converged."""
        best, solution = self.best, self.best.solution
        if solution.evaluation is not None and not np.isfinite(solution.ry):
            why = solution.evaluation.failure or "an observable is not finite"
            return [f"At the best values found, which are shown, {why}. Give bounds or guesses."]
        if not np.isfinite(solution.ry):
            return [
                "The discrete equations have no solution near the best niche's values, which are shown. Refine the "
                "grid, or give bounds."
            ]
        problems = [best.doubt] if best.doubt else []
        if not solution.stationary:
            problems.append(status.STATUSES[status.NAMES[solution.status]])
        if self.scheme == "auto" and not best.limit.agrees(solution):
            grid = ", or need a finer grid than can be afforded" if solution.evaluation is None else ""
            problems.append(
                "An independent solution at these values does not reproduce the fit. The model may be chaotic or "
                f"singular here{grid}."
            )
        return problems
