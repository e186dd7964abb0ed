"""The limit of an initial-value problem: by shooting, on grids refined until an adaptive integration agrees."""

from dataclasses import replace

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid, data_times
from scanfit.ode.homotopy.mesh import build_system
from scanfit.ode.homotopy.stencils import divided
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.integrate import curves_of, integrate, observe
from scanfit.ode.solving.shooting import Shots, example_shot, misfit, shoot
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.optimize import status
from scanfit.optimize.newton import HOOK, Rules
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_MOST_UNKNOWNS = 400_000
_ITERATIONS, _WORK = 300, 4_000_000  # in one stretch; and in all, times the unknowns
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
    example = example_shot(system)
    outputs = (
        np.full((count * details, n), np.nan),
        np.full((count * details, n, system.equations.n_free), np.nan),
    )
    job = Shots(
        system,
        misfit.address(example),
        Rules(HOOK, most_iterations, 1e-14, _ROUNDING, 0.0),
        individuals,
        measured,
        np.zeros((count, 3)),
        *outputs,
    )
    workers.drive(shoot, job, count)
    job.outcomes[np.isnan(job.outcomes[:, 1]), 1] = np.inf
    return job


class InitialValueLimit(Limit):
    flat = 1e-8

    def best(self, grid: Grid, candidates: Floats) -> Solution:
        """Only the leader is followed to the end."""
        model, data, individuals, leader = grid.model, self.data, candidates.copy(), 0
        system = build_system(grid, data, interpolate=False)
        if len(candidates) > 1:
            leader = int(np.argmin(solve_limit(system, individuals, self.workers, 40).outcomes[:, 1]))
        individual, ry, drifting = individuals[leader], np.inf, False
        for _ in range(max(_WORK // (_ITERATIONS * grid.size[0]), 2)):
            job = solve_limit(system, individual[None], self.workers, _ITERATIONS, details=True)
            (outcome, ry, _), before = job.outcomes[0], ry
            # Ill-determined values can crawl along a valley for ever. A change of ry / n is one unit of chi-squared.
            drifting = outcome == status.ITERATION_LIMIT and len(data.values) * (before - ry) < 0.01 * ry
            if drifting or outcome != status.ITERATION_LIMIT:
                break
        outcome = status.SINGULAR if drifting else int(outcome)
        solution = Solution(grid, system, individual, outcome, ry, job.fitted[0], job.jacobians[0], drifting=drifting)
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
        """Whether the two differ so little that the misfit is right to about 1e-5, or the curves to 3e-7."""
        settled = solution.stationary and not solution.drifting  # otherwise the misfit is not known so well anyway
        return bool(solution.disagreement <= (1e-10 if settled else 1e-7) * solution.ry + 1e-13)

    def refine(self, solution: Solution) -> Solution:
        """By Simpson's scheme on ever more of the integrator's own steps, which crowd where the solution needs them."""
        stride, model = 16.0, solution.grid.model
        while not self.agrees(solution) and stride > 0.1 and np.isfinite(solution.ry_integrated):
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
            # The scheme is of fourth order, so the squared disagreement goes as the eighth power of the stride.
            needed = (
                (found.disagreement / (1e-10 * found.ry + 1e-13)) ** (1 / 8) if np.isfinite(found.disagreement) else 2.0
            )
            stride /= min(max(1.3 * needed, 1.5), 4.0)
        return solution

    def refits(self, solution: Solution, measured: Floats) -> Floats:
        job = solve_limit(
            solution.system, np.tile(solution.individual, (len(measured), 1)), self.workers, 200, measured
        )
        return np.where(job.outcomes[:, :1] <= status.SINGULAR, job.individuals[:, : len(solution.free)], np.nan)

    def integrated(self, solution: Solution) -> Curves:
        times = [np.union1d(own, np.linspace(own[0], own[-1], 300)) for own in data_times(self.data)]
        return curves_of(solution.grid.model, solution.free, times)


def _panels(times: Floats, steps: Floats, stride: float) -> Floats:
    """The data's times, and every so many of the integrator's steps between them."""
    steps = np.unique(np.concatenate([times[[0, -1]], steps[(steps > times[0]) & (steps < times[-1])]]))
    counts = np.interp(times, steps, np.arange(len(steps)))
    edges = np.interp(
        divided(counts, np.maximum(np.ceil(np.diff(counts) / stride), 1).astype(np.int64)),
        np.arange(len(steps)),
        steps,
    )
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, edges)]
    edges = edges[
        (np.abs(edges - nearest) > 1e-12 * np.abs(edges)) & np.append(True, np.diff(edges) > 1e-12 * np.abs(edges[1:]))
    ]
    return np.union1d(edges, times)
