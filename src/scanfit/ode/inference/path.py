"""The best individual at each lambda, and what it shows of the model."""

from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.ode.homotopy.mesh import applied, slopes_on, unsolved
from scanfit.ode.homotopy.niches import r_of
from scanfit.ode.inference.waves import durbin_watson_of_series
from scanfit.ode.solving.search import Searcher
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
    durbin_watson
        Of each state's defects.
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
    positions: Floats | None = axes("node", units="length")
    durbin_watson: Floats | None = axes("state")


def path_of(searcher: Searcher) -> Path:
    population, model, mesh = searcher.population, searcher.grid.model, searcher.system.mesh
    odds, (ry, ry_hat, r_dx) = population.odds, population.parts.T.copy()
    lambdas, rest, r = odds / (1 + odds), 1 / (1 + odds), r_of(population.parts, odds)
    n_free = len(model.names)
    states = population.parents[:, n_free:].reshape(len(odds), len(mesh.times), -1)

    def integral(values: Floats) -> float:
        """Over lambda, by the trapezoid rule in its log-odds, where the niches are evenly spaced."""
        return float(np.trapezoid(values * lambdas * rest, np.log(odds)))

    # The identities assume that the targets can be met exactly. Replicates or given values leave a floor.
    floor, floor_hat = (part[0] * (part[0] > 0.5 * part[1]) for part in (ry, ry_hat))
    above, above_hat = np.maximum(ry - floor, 0.0), np.maximum(ry_hat - floor_hat, 0.0)
    identities = [
        2 * integral(r - rest * floor - rest**2 * floor_hat),
        integral(above + (1 - lambdas**2) * above_hat),
        integral(r_dx - rest**2 * above_hat),
        r_dx[0],
        integral((above + (1 - lambdas**2) * above_hat) / lambdas**2),
        ry[-1],
        floor + integral(r_dx / rest**2 - above_hat),
    ]
    if ry_hat.any() and searcher.system.targets.at.nodes.shape[1] > 1:  # the two kinds of target then conflict
        identities = [np.nan] * len(identities)
    slopes = slopes_on(model, mesh, population.parents[0, :n_free], states[0])
    defects = (applied(mesh.quotients, states[0].T) - applied(mesh.quadrature, slopes)).T
    # Between the data, interpolated noise would run in waves too.
    (near,), (shares,), n = *searcher.system.targets.at, searcher.system.targets.n_measured
    measured = np.isin(np.arange(len(defects)), near[shares.argmax(axis=0), np.arange(near.shape[1])][:n])
    node, state = np.nonzero(~unsolved(mesh) & measured[:, None])
    places = mesh.coordinates[: len(model.problem.coordinates), node]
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
        mesh.coordinates[1] if model.problem.space else None,
        durbin_watson_of_series(defects[node, state], state, defects.shape[1], mesh.experiment[node], places),
    )
