"""The limit of a boundary-value problem or a PDE, by the method of multipliers.

Such a problem cannot be shot from its free values, so the descent itself goes on, with the equations'
residuals shifted after each round until they vanish (Nocedal and Wright 2006, 17.3).
"""

from dataclasses import replace

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.descents import Descents, Multipliers
from scanfit.ode.homotopy.gauss_newton import gauss_newton
from scanfit.ode.homotopy.grid import Grid, search_grid
from scanfit.ode.homotopy.mesh import build_system, fitted_on, loosened
from scanfit.ode.homotopy.residual import R_DX, RY
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.lines import curves_on, integrate_lines
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.optimize import status
from scanfit.optimize.constraints import box
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

_ODDS = 1e-2, 1e2, 1e6  # for states from another grid; for others; and the most, where rounding sets in
_ROUNDS, _STEPS = 20, 6
_FIRST_EFFORT, _MOST_EFFORT, _MOST_CELLS, _MOST_PANELS = 1e10, 3e10, 3e7, 5000


class _Rounds:
    """The method of multipliers for several individuals, which it improves in place."""

    def __init__(self, system: System, individuals: Floats, measured: Floats, odds: float, workers: Workers) -> None:
        count = len(individuals)
        self.system, self.individuals, self.workers = system, individuals, workers
        self.measured = np.zeros((count, system.targets.n_measured))
        self.measured[:, : measured.shape[-1]] = measured
        self.shifts = np.zeros((count, system.equations.n_states, len(system.mesh.times)))
        self.odds, self.damping = np.full(count, odds), np.full(count, 1e-4)
        self.ry, self.gap = np.full(count, np.inf), np.full(count, np.inf)
        self.status = np.full(count, status.ITERATION_LIMIT)
        # A change of 1 / n in ry is one unit of chi-squared.
        self.tolerance = min(1e-6 if len(system.mesh.sides) == 1 else 1e-4, 0.2 / system.targets.n_measured)

    def _descend(self, own: Ints, steps: int, with_jacobians: bool = False) -> Descents:
        jacobians = np.full((len(own) * with_jacobians, self.measured.shape[1], self.system.equations.n_free), np.nan)
        job = Descents(
            self.system,
            self.individuals[own],
            np.tile(self.odds[own, None], 2),
            np.zeros(len(own)),
            np.empty((0, 0)),
            np.full(len(own), np.inf),
            steps,
            0.3 * self.tolerance,
            np.empty((len(own), 3)),
            np.zeros(len(own)),
            np.empty((0, 0)),
            Multipliers(self.measured[own], self.shifts[own], self.damping[own], jacobians),
        )
        self.workers.drive(gauss_newton, job, len(own))
        return job

    @np.errstate(invalid="ignore", over="ignore")
    def run(self, rounds: int = _ROUNDS) -> "_Rounds":
        for _ in range(rounds):
            if not len(own := np.flatnonzero(self.status == status.ITERATION_LIMIT)):
                break
            job, odds = self._descend(own, _STEPS), self.odds[own]
            shifts, ry = job.multipliers.shifts, job.parts[:, RY]
            # What is left of the equations' residuals, times their multipliers, is what ry has yet to rise by.
            left = ((shifts - self.shifts[own]) ** 2).sum(axis=2) / np.maximum((shifts**2).sum(axis=2), 1e-300)
            gap = 2 * odds * job.parts[:, R_DX] * np.sqrt(left.max(axis=1))
            slack, at_most = self.tolerance * ry + 1e-13, odds >= _ODDS[2]
            # At the most odds, what remains are residuals so small that only an instability makes them count.
            done = (np.abs(ry - self.ry[own]) <= slack * np.where(at_most, 20, 1)) & ((gap <= slack) | at_most)
            slow = (gap > 0.1 * self.gap[own]) & (gap > 0.3 * slack) & ~at_most
            rise = np.where(slow | (odds < _ODDS[1]), 100.0, 1.0)
            self.status[own[done]], self.status[own[~np.isfinite(gap)]] = status.RELATIVE_FUNCTION, status.NOT_FINITE
            self.individuals[own], self.damping[own] = job.individuals, job.multipliers.damping
            self.shifts[own], self.odds[own], self.ry[own], self.gap[own] = (
                shifts / rise[:, None, None],
                odds * rise,
                ry,
                gap,
            )
        return self

    def jacobian(self) -> Floats:
        self.odds[:], self.shifts[:] = _ODDS[2], 0.0
        return np.asarray(self._descend(np.arange(1), 0, with_jacobians=True).multipliers.jacobians[0])


class BoundaryValueLimit(Limit):
    flat = 1e-5

    def _system(self, grid: Grid, sizes: Floats | None = None) -> System:
        """As in shooting, bounds hold only where a state has no equation: elsewhere the two might conflict."""
        return loosened(build_system(grid, self.data, interpolate=False, sizes=sizes), np.inf)

    def best(self, grid: Grid, candidates: Floats, odds: float = _ODDS[1]) -> Solution:
        states = candidates[:, len(grid.model.names) :].reshape(len(candidates), -1, len(grid.model.states))
        sizes = np.median(np.sqrt(np.mean(states**2, axis=1)), axis=0)
        system, individuals, data, leader = (
            self._system(grid, np.maximum(sizes, 1e-100)),
            candidates.copy(),
            self.data,
            0,
        )
        if len(candidates) > 1:
            trials = _Rounds(system, individuals, data.values, odds, self.workers).run(3)
            leader = int(np.argmin(np.nan_to_num(trials.ry + trials.gap, nan=np.inf)))

        def solve(_: range) -> Outcome:
            rounds = _Rounds(system, individuals[leader, None].copy(), data.values, odds, self.workers).run()
            return rounds.individuals, rounds.status, rounds.ry, rounds.jacobian()

        (individual,), (outcome,), (reached,), jacobian = self.workers.collect(solve, 1, weight=0)
        free, states = np.split(individual, [len(grid.model.names)])
        fitted = fitted_on(grid.model, system, free, states.reshape(-1, len(sizes)))
        ry = float(data.weights @ (fitted - data.values) ** 2) if np.isfinite(reached) else np.inf
        solution = Solution(grid, system, individual, outcome, ry, fitted, jacobian[: len(fitted)])
        fitted, solution.reference = self._independent(solution, 2)
        solution.compare_with(fitted, data)
        return solution

    def _independent(self, solution: Solution, in_space: int) -> tuple[Floats, Curves]:
        """A PDE is integrated. A boundary-value problem is solved again on a finer grid, with its values held."""
        model, free, grid = solution.grid.model, solution.free, replace(solution.grid, scheme="simpson")
        grid = grid.refined(1, in_space) if model.problem.space else grid.refined(2, 1)
        system, states = self._system(grid), solution.grid.carried(solution.states, grid)
        if not model.problem.space:
            held = system.equations._replace(fixed=np.append(free, model.fixed), n_free=0)
            fixed = system._replace(equations=held, limits=box(free[:0], free[:0]))
            _Rounds(fixed, states.reshape(1, -1), self.data.values, _ODDS[0], self.workers).run()
        elif np.isfinite(states).all():
            states = integrate_lines(grid, system.mesh, free, states)
        return fitted_on(model, system, free, states), curves_on(grid, system.mesh, free, states)

    def agrees(self, solution: Solution) -> bool:
        """Whether the two differ by less than a tenth of the residuals, or 0.3% of the data."""
        return bool(solution.disagreement <= 0.01 * solution.ry + 1e-5)

    def _finer(self, solution: Solution) -> Grid:
        grid = solution.grid
        if not grid.model.problem.space:
            return grid.refined(2, 1)
        if grid.scheme != "simpson":
            usual = search_grid(grid.model, self.data, "simpson", None, effort=_FIRST_EFFORT)
            return usual if usual.size[0] >= grid.size[0] else replace(grid, scheme="simpson")
        on_same, on_finer = (self._independent(solution, in_space)[0] for in_space in (1, 2))
        in_time, in_space = (self.data.weights @ (on_same - other) ** 2 for other in (solution.fitted, on_finer))
        return grid.refined(1, 2) if in_time < in_space else grid.refined(2, 1)

    def refine(self, solution: Solution) -> Solution:
        """Halves the steps along the axis at fault, until the two differ by 1% of the residuals or 3e-5 of the data."""
        with self.workers.stage("Refining", None):
            while np.isfinite(solution.ry) and not solution.disagreement <= 1e-4 * solution.ry + 1e-9:
                grid = self._finer(solution)
                if grid.effort > _MOST_EFFORT or np.prod(grid.size) > _MOST_CELLS or len(grid.panels[0]) > _MOST_PANELS:
                    break
                require_memory(20.0 * np.prod(grid.size), "A finer grid", "Use a fixed --scheme, which is not refined.")
                found = self.best(
                    grid, np.append(solution.free, solution.grid.carried(solution.states, grid))[None], _ODDS[0]
                )
                self.workers.advance(1)
                before, good = solution.disagreement, self.agrees(solution)
                if not good or (found.stationary and found.disagreement < before):
                    solution = found
                if good and not found.disagreement < 0.25 * before:  # what is left does not come from the grid
                    break
        return solution

    def refits(self, solution: Solution, measured: Floats) -> Floats:
        individuals = np.tile(solution.individual, (len(measured), 1))
        outcome = _Rounds(solution.system, individuals, measured, _ODDS[1], self.workers).run().status
        return np.where(outcome[:, None] <= status.SINGULAR, individuals[:, : len(solution.free)], np.nan)

    def integrated(self, solution: Solution) -> Curves:
        assert solution.reference is not None
        return solution.reference
