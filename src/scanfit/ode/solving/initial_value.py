"""The limit of an initial-value problem: by shooting, on grids refined until an adaptive integration agrees."""

from dataclasses import replace

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid, data_times
from scanfit.ode.homotopy.mesh import build_system
from scanfit.ode.homotopy.stencils import divided
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.integrate import curves_of, integrate, observe
from scanfit.ode.solving.shooting import MISFIT, N_OUTCOMES, STATUS, Shots, example_shot, misfit, shoot
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.optimize import status
from scanfit.optimize.newton import HOOK, Rules
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_MOST_UNKNOWNS = 400_000
_TRIAL_ITERATIONS = 40  # enough to rank the candidates
_REFIT_ITERATIONS = 200
_ITERATIONS = 300  # in one stretch of the leader's
_WORK = 4_000_000  # its iterations in all, times the unknowns
_DRIFT = 0.01  # units of chi-squared: a stretch that gains less has settled the misfit
_TOLERANCE = 1e-14  # of ry, near rounding error
_ROUNDING = 1e-26  # of ry, where the model fits exactly
_SAME_TIME = 1e-12  # edges nearer than this share would make a step of rounding error
_DENSE_TIMES = 300  # enough for a smooth plot

# The disagreement that is allowed: these shares of ry, and a floor for exact data.
_SETTLED_AGREEMENT = 1e-10  # the misfit is then right to about 1e-5
_ROUGH_AGREEMENT = 1e-7  # where the values still move, the misfit is not known so well anyway
_AGREEMENT_FLOOR = 1e-13  # the curves then agree to 3e-7

# A stride is the number of the integrator's steps in one panel.
_FIRST_STRIDE = 16.0
_LEAST_STRIDE = 0.1  # a disagreement that is left here does not come from the grid
_MARGIN = 1.3  # on the refinement that the scheme's order predicts
_LEAST_REFINEMENT, _MOST_REFINEMENT = 1.5, 4.0  # less is not worth a fit, and more is beyond that prediction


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


class InitialValueLimit(Limit):
    flat = 1e-8  # the Jacobian is exact, so this is the root of rounding error

    def best(self, grid: Grid, candidates: Floats) -> Solution:
        """Only the leader is followed to the end."""
        model = grid.model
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
        solution = Solution(
            grid=grid,
            system=system,
            individual=individual,
            status=outcome,
            ry=ry,
            fitted=job.fitted[0],
            jacobian=job.jacobians[0],
            drifting=drifting,
        )
        fitted = np.full(len(data.times), np.nan)
        for e, times in enumerate(data_times(data)):
            states, steps = integrate(model, solution.free, e, times, np.abs(solution.states).max(axis=0))
            rows = data.experiment == e
            observed = observe(model, solution.free, e, times, states)
            fitted[rows] = observed[data.observable[rows], np.searchsorted(times, data.times[rows])]
            solution.steps.append(steps)
        solution.compare_with(fitted, data)
        return solution

    def agrees(self, solution: Solution) -> bool:
        share = _SETTLED_AGREEMENT if solution.stationary and not solution.drifting else _ROUGH_AGREEMENT
        return bool(solution.disagreement <= share * solution.ry + _AGREEMENT_FLOOR)

    def refine(self, solution: Solution) -> Solution:
        """By Simpson's scheme on ever more of the integrator's own steps, which crowd where the solution needs them."""
        stride, model = _FIRST_STRIDE, solution.grid.model
        while not self.agrees(solution) and stride > _LEAST_STRIDE and np.isfinite(solution.ry_integrated):
            pairs = zip(data_times(self.data), solution.steps, strict=True)
            grid = replace(solution.grid, scheme="simpson", panels=[_panels(*pair, stride) for pair in pairs])
            if grid.size[0] > _MOST_UNKNOWNS:
                break
            sizes = np.abs(solution.states).max(axis=0)
            guide = [
                integrate(model, solution.free, e, time.points, sizes)[0].T.ravel()
                for e, (time, _) in enumerate(grid.axes)
            ]
            found = self.best(grid, np.concatenate([solution.free, *guide])[None])
            if np.isfinite(found.ry + found.ry_integrated):
                solution = found
            stride /= _refinement(found)
        return solution

    def refits(self, solution: Solution, measured: Floats) -> Floats:
        individuals = np.tile(solution.individual, (len(measured), 1))
        job = solve_limit(solution.system, individuals, self.workers, _REFIT_ITERATIONS, measured)
        converged = job.outcomes[:, STATUS] <= status.SINGULAR
        return np.where(converged[:, None], individuals[:, : len(solution.free)], np.nan)

    def integrated(self, solution: Solution) -> Curves:
        times = [np.union1d(own, np.linspace(own[0], own[-1], _DENSE_TIMES)) for own in data_times(self.data)]
        return curves_of(solution.grid.model, solution.free, times)


def _refinement(solution: Solution) -> float:
    """The scheme is of fourth order, so the disagreement, a square, goes as the eighth power of the stride."""
    needed = 2.0  # a plain halving, if there is nothing to go by
    if np.isfinite(solution.disagreement):
        needed = (solution.disagreement / (_SETTLED_AGREEMENT * solution.ry + _AGREEMENT_FLOOR)) ** (1 / 8)
    return min(max(_MARGIN * needed, _LEAST_REFINEMENT), _MOST_REFINEMENT)


def _panels(times: Floats, steps: Floats, stride: float) -> Floats:
    """The data's times, and every so many of the integrator's steps between them."""
    steps = np.unique(np.concatenate([times[[0, -1]], steps[(steps > times[0]) & (steps < times[-1])]]))
    counts = np.interp(times, steps, np.arange(len(steps)))
    pieces = np.maximum(np.ceil(np.diff(counts) / stride), 1).astype(np.int64)
    edges = np.interp(divided(counts, pieces), np.arange(len(steps)), steps)
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, edges)]
    off_the_data = np.abs(edges - nearest) > _SAME_TIME * np.abs(edges)
    distinct = np.append(True, np.diff(edges) > _SAME_TIME * np.abs(edges[1:]))
    return np.union1d(edges[off_the_data & distinct], times)
