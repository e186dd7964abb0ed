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
from scanfit.ode.homotopy.residual import N_PARTS, R_DX, RY
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.lines import curves_on, integrate_lines
from scanfit.ode.solving.solution import GridSolution, Limit, solution_on
from scanfit.optimize import status
from scanfit.optimize.constraints import box
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

_CARRIED_ODDS = 1e-2  # for states from another grid, whose residuals there are large at first
_USUAL_ODDS = 1e2
_MOST_ODDS = 1e6  # where rounding sets in
_RISE = 100.0  # of the odds, after a slow round
_SLOW = 0.1  # a round should cut the gap to this share
_ROUNDS = 20
_TRIAL_ROUNDS = 3  # enough to rank the candidates
_STEPS = 6  # in a round: the shifts change after it, so it need not converge
_FIRST_DAMPING = 1e-4  # slight, as the individuals have descended already

# Tolerances are shares of ry.
_TOLERANCE = 1e-6
_TOLERANCE_IN_PDE = 1e-4  # its many free initial and boundary values creep on
_CHI_SQUARED_TOLERANCE = 0.2  # a change of ry / n is one unit
_INNER_SHARE = 0.3  # of the tolerance, which one descent or the gap alone may use up
_AT_MOST_ODDS = 20  # times the tolerance, for the rounding there
_ROUNDING = 1e-13  # of ry, where the model fits exactly
_TINY_SUM, _TINY_SIZE = 1e-300, 1e-100  # in place of zeros that are divided by; a size is squared first

# Refinement aims at a difference of 1% of the residuals, or 3e-5 of the data.
_AIM_BESIDE_RESIDUALS, _AIM_BESIDE_DATA = 1e-4, 1e-9
_WORTHWHILE = 0.25  # halving the steps should at least halve the difference, whose square the disagreement is
_FIRST_EFFORT, _MOST_EFFORT = 1e10, 3e10  # operations in one factorisation, which then takes seconds
_MOST_CELLS = 3e7  # in the band
_BYTES_PER_CELL = 20.0  # two bands of doubles, and the rest of the workspace
_MOST_PANELS = 5000


class _Rounds:
    """The method of multipliers for several individuals, which it improves in place."""

    def __init__(self, system: System, individuals: Floats, measured: Floats, odds: float, workers: Workers) -> None:
        count = len(individuals)
        self.system = system
        self.individuals = individuals
        self.workers = workers
        self.measured = np.zeros((count, system.targets.n_measured))
        self.measured[:, : measured.shape[-1]] = measured
        self.shifts = np.zeros((count, system.equations.n_states, len(system.mesh.times)))
        self.odds = np.full(count, odds)
        self.damping = np.full(count, _FIRST_DAMPING)
        self.ry = np.full(count, np.inf)
        self.gap = np.full(count, np.inf)
        self.status = np.full(count, status.ITERATION_LIMIT)
        usual = _TOLERANCE if len(system.mesh.sides) == 1 else _TOLERANCE_IN_PDE
        self.tolerance = min(usual, _CHI_SQUARED_TOLERANCE / system.targets.n_measured)

    def _descend(self, own: Ints, steps: int, with_jacobians: bool = False) -> Descents:
        count = len(own)
        shape = count if with_jacobians else 0, self.measured.shape[1], self.system.equations.n_free
        multipliers = Multipliers(
            measured=self.measured[own],
            shifts=self.shifts[own],
            damping=self.damping[own],
            jacobians=np.full(shape, np.nan),
        )
        job = Descents(
            system=self.system,
            individuals=self.individuals[own],
            odds=np.tile(self.odds[own, None], 2),
            fresh=np.zeros(count),
            curves=np.empty((0, 0)),
            rivals=np.full(count, np.inf),
            most_steps=steps,
            tolerance=_INNER_SHARE * self.tolerance,
            parts=np.empty((count, N_PARTS)),
            steps=np.zeros(count),
            momenta=np.empty((0, 0)),
            multipliers=multipliers,
        )
        self.workers.drive(gauss_newton, job, count)
        return job

    def run(self, rounds: int = _ROUNDS) -> "_Rounds":
        for _ in range(rounds):
            unfinished = np.flatnonzero(self.status == status.ITERATION_LIMIT)
            if not len(unfinished):
                break
            self._round(unfinished)
        return self

    @np.errstate(invalid="ignore", over="ignore")
    def _round(self, own: Ints) -> None:
        job, odds = self._descend(own, _STEPS), self.odds[own]
        shifts, ry = job.multipliers.shifts, job.parts[:, RY]
        # What is left of the equations' residuals, times their multipliers, is what ry has yet to rise by.
        left = ((shifts - self.shifts[own]) ** 2).sum(axis=2) / np.maximum((shifts**2).sum(axis=2), _TINY_SUM)
        gap = 2 * odds * job.parts[:, R_DX] * np.sqrt(left.max(axis=1))
        slack = self.tolerance * ry + _ROUNDING
        # At the most odds, what remains are residuals so small that only an instability makes them count.
        at_most = odds >= _MOST_ODDS
        steady = np.abs(ry - self.ry[own]) <= slack * np.where(at_most, _AT_MOST_ODDS, 1)
        slow = (gap > _SLOW * self.gap[own]) & (gap > _INNER_SHARE * slack) & ~at_most
        rise = np.where(slow | (odds < _USUAL_ODDS), _RISE, 1.0)
        self.status[own[steady & ((gap <= slack) | at_most)]] = status.RELATIVE_FUNCTION
        self.status[own[~np.isfinite(gap)]] = status.NOT_FINITE
        self.individuals[own] = job.individuals
        self.damping[own] = job.multipliers.damping
        self.shifts[own] = shifts / rise[:, None, None]
        self.odds[own] = odds * rise
        self.ry[own] = ry
        self.gap[own] = gap

    def jacobian(self) -> Floats:
        self.odds[:], self.shifts[:] = _MOST_ODDS, 0.0
        return np.asarray(self._descend(np.arange(1), 0, with_jacobians=True).multipliers.jacobians[0])


class BoundaryValueLimit(Limit[GridSolution]):
    flat = 1e-5  # the Jacobian is taken at finite odds, and is no more exact than this

    def _system(self, grid: Grid, sizes: Floats | None = None) -> System:
        """As in shooting, bounds hold only where a state has no equation: elsewhere the two might conflict."""
        return loosened(build_system(grid, self.data, interpolate=False, sizes=sizes), np.inf)

    def best(self, grid: Grid, candidates: Floats, odds: float = _USUAL_ODDS) -> GridSolution:
        states = candidates[:, len(grid.model.names) :].reshape(len(candidates), -1, len(grid.model.states))
        sizes = np.median(np.sqrt(np.mean(states**2, axis=1)), axis=0)
        system = self._system(grid, np.maximum(sizes, _TINY_SIZE))
        individuals = candidates.copy()
        data = self.data
        leader = 0
        if len(candidates) > 1:
            trials = _Rounds(system, individuals, data.values, odds, self.workers).run(_TRIAL_ROUNDS)
            leader = int(np.argmin(np.nan_to_num(trials.ry + trials.gap, nan=np.inf)))

        def solve(_: range) -> Outcome:
            rounds = _Rounds(system, individuals[leader, None].copy(), data.values, odds, self.workers).run()
            return rounds.individuals, rounds.status, rounds.ry, rounds.jacobian()

        (individual,), (outcome,), (reached,), jacobian = self.workers.collect(solve, 1, weight=0)
        free, states = np.split(individual, [len(grid.model.names)])
        fitted = fitted_on(grid.model, system, free, states.reshape(-1, len(sizes)))
        ry = float(data.weights @ (fitted - data.values) ** 2) if np.isfinite(reached) else np.inf
        solution = solution_on(
            model=grid.model,
            grid=grid,
            system=system,
            individual=individual,
            status=outcome,
            ry=ry,
            fitted=fitted,
            jacobian=jacobian[: len(fitted)],
        )
        fitted, solution.reference = self._independent(solution, in_space=2)
        solution.compare_with(fitted, data)
        return solution

    def _independent(self, solution: GridSolution, in_space: int) -> tuple[Floats, Curves]:
        """A PDE is integrated. A boundary-value problem is solved again on a finer grid, with its values held."""
        model = solution.grid.model
        free = solution.free
        grid = replace(solution.grid, scheme="simpson")
        grid = grid.refined(1, in_space) if model.problem.space else grid.refined(2, 1)
        system = self._system(grid)
        states = solution.grid.carried(solution.states, grid)
        if not model.problem.space:
            held = system.equations._replace(fixed=np.append(free, model.fixed), n_free=0)
            fixed = system._replace(equations=held, limits=box(free[:0], free[:0]))
            _Rounds(fixed, states.reshape(1, -1), self.data.values, _CARRIED_ODDS, self.workers).run()
        elif np.isfinite(states).all():
            states = integrate_lines(grid, system.mesh, free, states)
        return fitted_on(model, system, free, states), curves_on(grid, system.mesh, free, states)

    def agrees(self, solution: GridSolution) -> bool:
        return solution.is_close

    def _finer(self, solution: GridSolution) -> Grid:
        grid = solution.grid
        if not grid.model.problem.space:
            return grid.refined(2, 1)
        if grid.scheme != "simpson":
            usual = search_grid(grid.model, self.data, "simpson", None, effort=_FIRST_EFFORT)
            return usual if usual.size[0] >= grid.size[0] else replace(grid, scheme="simpson")
        on_same, on_finer = (self._independent(solution, in_space)[0] for in_space in (1, 2))
        in_time, in_space = (self.data.weights @ (on_same - other) ** 2 for other in (solution.fitted, on_finer))
        return grid.refined(1, 2) if in_time < in_space else grid.refined(2, 1)

    def refine(self, solution: GridSolution) -> GridSolution:
        """Halves the steps along the axis at fault, until the two solutions are near enough."""
        with self.workers.stage("Refining", None):
            while np.isfinite(solution.ry):
                if solution.disagreement <= _AIM_BESIDE_RESIDUALS * solution.ry + _AIM_BESIDE_DATA:
                    break
                grid = self._finer(solution)
                if grid.effort > _MOST_EFFORT or np.prod(grid.size) > _MOST_CELLS or len(grid.panels[0]) > _MOST_PANELS:
                    break
                require_memory(
                    _BYTES_PER_CELL * np.prod(grid.size), "A finer grid", "Use a fixed --scheme, which is not refined."
                )
                carried = np.append(solution.free, solution.grid.carried(solution.states, grid))
                found = self.best(grid, carried[None], _CARRIED_ODDS)
                self.workers.advance(1)
                before, good = solution.disagreement, self.agrees(solution)
                if not good or (found.stationary and found.disagreement < before):
                    solution = found
                if good and not found.disagreement < _WORTHWHILE * before:  # what is left does not come from the grid
                    break
        return solution

    def refits(self, solution: GridSolution, measured: Floats) -> Floats:
        individuals = np.tile(solution.individual, (len(measured), 1))
        outcome = _Rounds(solution.system, individuals, measured, _USUAL_ODDS, self.workers).run().status
        return np.where(outcome[:, None] <= status.SINGULAR, individuals[:, : len(solution.free)], np.nan)

    def integrated(self, solution: GridSolution) -> Curves:
        assert solution.reference is not None
        return solution.reference
