"""A solution of the limit problem, and what the two ways to find one have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.problem.data import Data
from scanfit.ode.solving.curves import Curves
from scanfit.optimize import status
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

# ry is a sum of squares in which the data's own is 1.
SMALL_BESIDE_RESIDUALS = 0.01  # of ry: a difference of a tenth of the residuals
SMALL_BESIDE_DATA = 1e-5  # a difference of 0.3% of the data
EXACT = 1e-10  # a difference in the fifth digit, which no measurement shows


@dataclass(kw_only=True)
class Solution:
    """The least ry with the discrete equations met exactly, beside an independent solution at the same values.

    `disagreement` is the ry of one against the other. `jacobian` is weighted, and by the free values alone.
    """

    grid: Grid
    system: System
    individual: Floats
    status: int
    ry: float
    fitted: Floats
    jacobian: Floats
    ry_integrated: float = np.nan
    disagreement: float = np.nan
    drifting: bool = False  # the misfit has settled, but some values have not
    steps: list[Floats] = field(default_factory=list)  # the times at which the integrator stepped, in each experiment
    reference: Curves | None = None  # the independent solution, if it is costly to find again

    @property
    def free(self) -> Floats:
        return self.individual[: self.system.equations.n_free]

    @property
    def states(self) -> Floats:
        """Shape (nodes, states)."""
        return self.individual[self.system.equations.n_free :].reshape(len(self.system.mesh.times), -1)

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


class Limit(ABC):
    """Leads from the niches to the fit."""

    flat: float  # the singular value of a Jacobian below which a direction counts as undetermined

    def __init__(self, data: Data, workers: Workers) -> None:
        self.data, self.workers = data, workers

    @abstractmethod
    def best(self, grid: Grid, candidates: Floats) -> Solution:
        """The best solution that any candidate leads to, checked."""

    @abstractmethod
    def refine(self, solution: Solution) -> Solution:
        """Refit on finer grids until the check agrees, as far as that can be afforded."""

    @abstractmethod
    def agrees(self, solution: Solution) -> bool:
        """Whether the independent solution is so near that the fit has converged."""

    @abstractmethod
    def refits(self, solution: Solution, measured: Floats) -> Floats:
        """The free values for each row of other measurements; NaN where a refit does not converge."""

    @abstractmethod
    def integrated(self, solution: Solution) -> Curves:
        """The independent solution, densely."""
