"""The best individual at each lambda, and what it shows of the model."""

from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.mesh import applied, slopes_on, unsolved
from scanfit.ode.homotopy.niches import r_of
from scanfit.ode.homotopy.surrogate import Surrogate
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


def path_of(searcher: Searcher, surrogate: Surrogate | None = None) -> Path:
    """In the terms of the problem itself, if the niches had a surrogate; but for the defects, which are its own."""
    population = searcher.population
    model = searcher.grid.model
    mesh, targets = searcher.system.mesh, searcher.system.targets
    odds, n_free = population.odds, len(model.names)
    ry, ry_hat, r_dx = population.parts.T.copy()
    states = population.parents[:, n_free:].reshape(len(odds), len(mesh.times), -1)
    identities = _identities(population.parts, odds)
    if ry_hat.any() and targets.at.nodes.shape[1] > 1:  # the two kinds of target then conflict
        identities[:] = np.nan
    slopes = slopes_on(model, mesh, population.parents[0, :n_free], states[0])
    defects = (applied(mesh.quotients, states[0].T) - applied(mesh.quadrature, slopes)).T
    values = population.parents[:, :n_free].copy()
    return Path(
        lambdas=odds / (1 + odds),
        r=r_of(population.parts, odds),
        ry=ry,
        ry_hat=ry_hat,
        r_dx=r_dx,
        values=surrogate.values_to(values, np.array(np.nan)) if surrogate else values,
        times=mesh.times,
        experiment=surrogate.experiments[mesh.experiment] if surrogate else mesh.experiment,
        states=(surrogate.unwarped(states) if surrogate else states).copy(),
        defects=defects,
        identities=identities,
        positions=mesh.coordinates[1] if model.problem.space else None,
        durbin_watson=_waves_in(defects, searcher.system, len(model.problem.coordinates)),
    )


def _identities(parts: Floats, odds: Floats) -> Floats:
    """See `Path.identities`."""
    ry, ry_hat, r_dx = parts.T
    lambdas, rest = odds / (1 + odds), 1 / (1 + odds)

    def integral(values: Floats) -> float:
        """Over lambda, by the trapezoid rule in its log-odds, where the niches are evenly spaced."""
        return float(np.trapezoid(values * lambdas * rest, np.log(odds)))

    floor, floor_hat = _floor(ry), _floor(ry_hat)
    above = np.maximum(ry - floor, 0.0)
    above_hat = np.maximum(ry_hat - floor_hat, 0.0)
    sides = [
        2 * integral(r_of(parts, odds) - rest * floor - rest**2 * floor_hat),
        integral(above + (1 - lambdas**2) * above_hat),
        integral(r_dx - rest**2 * above_hat),
        r_dx[0],
        integral((above + (1 - lambdas**2) * above_hat) / lambdas**2),
        ry[-1],
        floor + integral(r_dx / rest**2 - above_hat),
    ]
    return np.array(sides)


def _floor(misfits: Floats) -> float:
    """The identities assume that the targets can be met exactly. Replicates or given values leave a floor.

    Without one, a misfit falls as lambda squared, so by far more than half between the two lowest niches.
    """
    return float(misfits[0]) if misfits[0] > 0.5 * misfits[1] else 0.0


def _waves_in(defects: Floats, system: System, n_axes: int) -> Floats:
    """Only at the nodes nearest to the data: between them, interpolated noise would run in waves too."""
    mesh, targets = system.mesh, system.targets
    near, shares = targets.at.nodes[0], targets.at.weights[0]
    nearest = near[shares.argmax(axis=0), np.arange(near.shape[1])]
    measured = np.isin(np.arange(len(defects)), nearest[: targets.n_measured])
    node, state = np.nonzero(~unsolved(mesh) & measured[:, None])
    places = mesh.coordinates[:n_axes, node]
    return durbin_watson_of_series(defects[node, state], state, defects.shape[1], mesh.experiment[node], places)
