"""A solution of the limit problem, and what the ways to find one have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.likelihood import Evaluation
from scanfit.ode.solving.lines import curves_on
from scanfit.optimize import status
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

# ry is a sum of squares in which the data's own is 1.
SMALL_BESIDE_RESIDUALS = 0.01  # of ry: a difference of a tenth of the residuals
SMALL_BESIDE_DATA = 1e-5  # a difference of 0.3% of the data
EXACT = 1e-10  # a difference in the fifth digit, which no measurement shows


@dataclass(kw_only=True)
class Solution:
    """The best fit, beside an independent solution at the same values.

    `disagreement` is the ry of one against the other. `jacobian` is weighted, and by the free values alone.
    Only a fit by the adaptive integrator has an `evaluation`.
    """

    model: CompiledModel
    free: Floats
    curves: Curves
    scheme: str
    status: int
    ry: float
    fitted: Floats
    jacobian: Floats
    evaluation: Evaluation | None = None
    ry_integrated: float = np.nan
    disagreement: float = np.nan
    drifting: bool = False  # the misfit has settled, but some values have not
    reference: Curves | None = None  # the independent solution, if it is costly to find again

    @property
    def states(self) -> Floats:
        """Shape (nodes, states)."""
        return self.curves.states

    @property
    def stationary(self) -> bool:
        return self.status <= status.SINGULAR

    @property
    def is_close(self) -> bool:
        """Whether the discrete solution passes for the independent one."""
        return bool(self.disagreement <= SMALL_BESIDE_RESIDUALS * self.ry + SMALL_BESIDE_DATA)

    def compare_with(self, fitted: Floats, data: Data) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self.ry_integrated = float(data.weights @ (fitted - data.values) ** 2)
            self.disagreement = float(data.weights @ (fitted - self.fitted) ** 2)


@dataclass(kw_only=True)
class GridSolution(Solution):
    """The least ry with the discrete equations met exactly."""

    grid: Grid
    system: System
    individual: Floats

    @property
    def states(self) -> Floats:
        """In the order of the nodes."""
        return self.individual[len(self.free) :].reshape(len(self.system.mesh.times), -1)


def solution_on(grid: Grid, system: System, individual: Floats, **fields: Any) -> GridSolution:
    free, states = np.split(individual, [len(grid.model.names)])
    differences = f"differences of order {grid.accuracy}"
    return GridSolution(
        grid=grid,
        system=system,
        individual=individual,
        free=free,
        curves=curves_on(grid, system.mesh, free, states.reshape(len(system.mesh.times), -1)),
        scheme=differences if grid.model.problem.kind == BOUNDARY_VALUE else grid.scheme,
        **fields,
    )


Found = TypeVar("Found", bound=Solution)


class Limit(ABC, Generic[Found]):
    """Leads from a search to the fit."""

    flat: float  # the singular value of a Jacobian below which a direction counts as undetermined

    def __init__(self, data: Data, workers: Workers) -> None:
        self.data, self.workers = data, workers

    @abstractmethod
    def agrees(self, solution: Found) -> bool:
        """Whether the independent solution is so near that the fit has converged."""

    @abstractmethod
    def refits(self, solution: Found, measured: Floats) -> Floats:
        """The free values for each row of other measurements; NaN where a refit does not converge."""

    @abstractmethod
    def integrated(self, solution: Found) -> Curves:
        """The independent solution, densely."""
