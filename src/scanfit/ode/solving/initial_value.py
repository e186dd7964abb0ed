"""The limit of an initial-value problem on a fixed grid, by shooting."""

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import build_system
from scanfit.ode.solving.adaptive import dense_curves
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.ode.solving.shooting import MISFIT, N_OUTCOMES, STATUS, Shots, example_shot, misfit, shoot
from scanfit.ode.solving.solution import GridSolution, Limit, solution_on
from scanfit.optimize import status
from scanfit.optimize.newton import HOOK, Rules
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_TRIAL_ITERATIONS = 40  # enough to rank the candidates
_REFIT_ITERATIONS = 200
_ITERATIONS = 300  # in one stretch of the leader's
_WORK = 4_000_000  # its iterations in all, times the unknowns
_DRIFT = 0.01  # units of chi-squared: a stretch that gains less has settled the misfit
_TOLERANCE = 1e-14  # of ry, near rounding error
_ROUNDING = 1e-26  # of ry, where the model fits exactly


def solve_limit(
    system: System,
    individuals: Floats,
    workers: Workers,
    most_iterations: int,
    measured: Floats | None = None,
    details: bool = False,
) -> Shots:
    """Improve each individual in place, as an exact solution of the discrete equations."""
    n, count = system.targets.n_measured, len(individuals)
    measured = system.targets.values[None, :n].copy() if measured is None else measured
    detailed = count if details else 0
    job = Shots(
        system=system,
        function=misfit.address(example_shot(system)),
        rules=Rules(method=HOOK, most_iterations=most_iterations, tolerance=_TOLERANCE, floor=_ROUNDING, typical=0.0),
        individuals=individuals,
        measured=measured,
        outcomes=np.zeros((count, N_OUTCOMES)),
        fitted=np.full((detailed, n), np.nan),
        jacobians=np.full((detailed, n, system.equations.n_free), np.nan),
    )
    workers.drive(shoot, job, count)
    job.outcomes[np.isnan(job.outcomes[:, MISFIT]), MISFIT] = np.inf
    return job


class InitialValueLimit(Limit[GridSolution]):
    flat = 1e-8  # the Jacobian is exact, so this is the root of rounding error

    def __init__(self, likelihood: Likelihood, workers: Workers) -> None:
        super().__init__(likelihood.data, workers)
        self.likelihood = likelihood

    def best(self, grid: Grid, candidates: Floats) -> GridSolution:
        """Only the leader is followed to the end."""
        data = self.data
        individuals = candidates.copy()
        leader = 0
        system = build_system(grid, data, interpolate=False)
        if len(candidates) > 1:
            leader = int(
                np.argmin(solve_limit(system, individuals, self.workers, _TRIAL_ITERATIONS).outcomes[:, MISFIT])
            )
        individual = individuals[leader]
        ry = np.inf
        drifting = False
        for _ in range(max(_WORK // (_ITERATIONS * grid.size[0]), 2)):
            job = solve_limit(system, individual[None], self.workers, _ITERATIONS, details=True)
            before = ry
            outcome, ry = job.outcomes[0, [STATUS, MISFIT]]
            # Ill-determined values can crawl along a valley for ever. A change of ry / n is one unit of chi-squared.
            drifting = outcome == status.ITERATION_LIMIT and len(data.values) * (before - ry) < _DRIFT * ry
            if drifting or outcome != status.ITERATION_LIMIT:
                break
        outcome = status.SINGULAR if drifting else int(outcome)
        solution = solution_on(
            model=self.likelihood.model,
            grid=grid,
            system=system,
            individual=individual,
            status=outcome,
            ry=ry,
            fitted=job.fitted[0],
            jacobian=job.jacobians[0],
            drifting=drifting,
        )
        solution.compare_with(self.likelihood.independent(solution.free).fitted, data)
        return solution

    def agrees(self, solution: GridSolution) -> bool:
        return solution.is_close

    def refits(self, solution: GridSolution, measured: Floats) -> Floats:
        individuals = np.tile(solution.individual, (len(measured), 1))
        job = solve_limit(solution.system, individuals, self.workers, _REFIT_ITERATIONS, measured)
        converged = job.outcomes[:, STATUS] <= status.SINGULAR
        return np.where(converged[:, None], individuals[:, : len(solution.free)], np.nan)

    def integrated(self, solution: GridSolution) -> Curves:
        return dense_curves(self.likelihood, solution.free)
