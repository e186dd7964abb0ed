"""From the niches to the fit: the limit problem, on grids refined until an adaptive integration agrees."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanfit.ode.arrays import System
from scanfit.ode.data import Data
from scanfit.ode.integrate import integrate, observe
from scanfit.ode.mesh import build_system, data_times, divided
from scanfit.ode.model import Model
from scanfit.ode.shooting import Shots, example_shot, misfit, shoot
from scanfit.optimize import status
from scanfit.optimize.newton import HOOK, Rules
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_MOST_UNKNOWNS = 400_000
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


@dataclass
class Solution:
    """A solution of the limit problem, beside an integration from its values."""

    system: System
    individual: Floats
    status: int
    ry: float
    fitted: Floats
    jacobian: Floats
    ry_integrated: float = np.nan
    disagreement: float = np.nan
    steps: Sequence[Floats] = ()

    @property
    def free(self) -> Floats:
        return self.individual[: self.system.equations.n_free]

    @property
    def states(self) -> Floats:
        """Shape (nodes, states)."""
        return self.individual[self.system.equations.n_free :].reshape(len(self.system.mesh.times), -1)

    @property
    def agrees(self) -> bool:
        """Whether the two differ so little that the misfit is right to about 1e-5, or the curves to 3e-7."""
        return bool(self.disagreement <= 1e-10 * self.ry + 1e-13)

    @property
    def stationary(self) -> bool:
        return self.status <= status.SINGULAR


class Limit:
    def __init__(self, model: Model, data: Data, workers: Workers) -> None:
        self.model, self.data, self.workers = model, data, workers

    def best(self, system: System, candidates: Floats) -> Solution:
        """The best solution that any candidate leads to. Only the leader is followed to the end."""
        individuals = candidates.copy()
        leader = (
            int(np.argmin(solve_limit(system, individuals, self.workers, 40).outcomes[:, 1]))
            if len(candidates) > 1
            else 0
        )
        job = solve_limit(system, individuals[leader : leader + 1], self.workers, 400, details=True)
        return Solution(
            system,
            individuals[leader],
            int(job.outcomes[0, 0]),
            job.outcomes[0, 1],
            job.fitted[0],
            job.jacobians[0],
        )

    def check(self, solution: Solution) -> Solution:
        data, fitted, steps = self.data, np.full(len(self.data.times), np.nan), []
        for e, times in enumerate(data_times(data)):
            states, own = integrate(self.model, solution.free, e, times, np.abs(solution.states).max(axis=0))
            rows = data.experiment == e
            fitted[rows] = observe(self.model, solution.free, e, times, states)[
                data.observable[rows], np.searchsorted(times, data.times[rows])
            ]
            steps.append(own)
        with np.errstate(over="ignore", invalid="ignore"):
            solution.ry_integrated, solution.disagreement = (
                float(data.weights @ (fitted - other) ** 2) for other in (data.values, solution.fitted)
            )
        solution.steps = steps
        return solution

    def refine(self, solution: Solution) -> Solution:
        """Refit by Simpson's scheme on ever more of the integrator's own steps, which crowd where the solution needs
        them.
        """
        solution, stride = self.check(solution), 16.0
        latest = solution
        while not solution.agrees and stride > 0.1 and np.isfinite(latest.ry_integrated):
            panels = [
                _panels(times, steps, stride) for times, steps in zip(data_times(self.data), latest.steps, strict=True)
            ]
            if 2 * sum(map(len, panels)) * len(self.model.states) > _MOST_UNKNOWNS:
                break
            system = build_system(self.model, self.data, panels, "simpson", interpolate=False)
            mesh, sizes = system.mesh, np.abs(latest.states).max(axis=0)
            guide = [
                integrate(self.model, latest.free, e, mesh.times[mesh.experiment == e], sizes)[0].T.ravel()
                for e in range(len(panels))
            ]
            found = self.check(self.best(system, np.concatenate([latest.free, *guide])[None]))
            if np.isfinite(found.ry + found.ry_integrated):
                solution = latest = found
            # The scheme is of fourth order, so the squared disagreement goes as the eighth power of the stride.
            needed = (
                (found.disagreement / (1e-10 * found.ry + 1e-13)) ** (1 / 8) if np.isfinite(found.disagreement) else 2.0
            )
            stride /= min(max(1.3 * needed, 1.5), 4.0)
        return solution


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
