"""What says whether a fit can be trusted."""

from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.ode.arrays import System
from scanfit.ode.data import Data
from scanfit.ode.model import Model
from scanfit.ode.niches import Population, r_of
from scanfit.runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Path:
    """The best individual at each lambda, on the grid of the search.

    Attributes
    ----------
    identities
        The three sides of eq. 2.24 of Carlquist (2019), then the two of eq. 2.26a and of eq. 2.26b.
    defects
        The residuals of the equations as lambda goes to 0, where the states follow the data.
    """

    lambdas: Floats = axes("niche")
    r: Floats = axes("niche")
    ry: Floats = axes("niche")
    ry_hat: Floats = axes("niche")
    r_dx: Floats = axes("niche")
    values: Floats = axes("niche", "parameter")
    times: Floats = axes("node", units="time")
    experiment: Ints = axes("node")
    states: Floats = axes("niche", "node", "state")
    defects: Floats = axes("node", "state", units="state/time")
    identities: Floats = axes("side")


def path_of(population: Population, model: Model, system: System) -> Path:
    odds, (ry, ry_hat, r_dx), mesh = population.odds, population.parts.T.copy(), system.mesh
    lambdas, rest, r = odds / (1 + odds), 1 / (1 + odds), r_of(population.parts, odds)
    n_free = len(model.names)
    states = population.parents[:, n_free:].reshape(len(odds), len(mesh.times), -1)

    def integral(values: Floats) -> float:
        """Over lambda, by the trapezoid rule in its log-odds, where the niches are evenly spaced."""
        return float(np.trapezoid(values * lambdas * rest, np.log(odds)))

    identities = [
        2 * integral(r),
        integral(ry + (1 - lambdas**2) * ry_hat),
        integral(r_dx - rest**2 * ry_hat),
        r_dx[0],
        integral((ry + (1 - lambdas**2) * ry_hat) / lambdas**2),
        ry[-1],
        integral(r_dx / rest**2 - ry_hat),
    ]
    inputs = np.vstack([states[0].T, mesh.times])
    slopes = np.hstack(
        [
            model.slope(inputs[:, mesh.experiment == e], model.slot_values(population.parents[0, :n_free], e))
            for e in range(len(mesh.first) - 1)
        ]
    ).T
    integrated = np.einsum(
        "kb,kbi->ki", mesh.quadrature, slopes[mesh.base[:, None] + np.arange(mesh.quadrature.shape[1])]
    )
    defects = np.diff(states[0], axis=0, prepend=states[0, :1]) * mesh.rate[:, None] - integrated
    return Path(
        lambdas,
        r,
        ry,
        ry_hat,
        r_dx,
        population.parents[:, :n_free].copy(),
        mesh.times,
        mesh.experiment,
        states.copy(),
        defects,
        np.array(identities),
    )


def durbin_watson(data: Data, fitted: Floats) -> Floats:
    """For each observable: near 2 if its residuals are independent in time, and near 0 if they run in waves."""
    residuals = (data.values - fitted) * np.sqrt(data.weights)
    follows = (np.diff(data.experiment) == 0) & (np.diff(data.observable) == 0)
    changes = np.bincount(data.observable[1:], follows * np.diff(residuals) ** 2, len(data.observables))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(changes / np.bincount(data.observable, residuals**2))
