"""What says whether a fit can be trusted."""

import numpy as np

from scanfit.ode.homotopy.mesh import applied, left_open, slopes_on, unsolved
from scanfit.ode.homotopy.niches import r_of
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.result import Path
from scanfit.ode.solving.search import Searcher
from scanfit.ode.solving.solution import Solution
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import Notes, listing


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
        _durbin_watson(defects[node, state], state, defects.shape[1], mesh.experiment[node], places),
    )


def durbin_watson(data: Data, fitted: Floats) -> Floats:
    """For each observable: near 2 if its residuals are independent, and near 0 if they run in waves."""
    residuals = (data.values - fitted) * np.sqrt(data.weights)
    return _durbin_watson(
        residuals, data.observable, len(data.observables), data.experiment, np.array([data.times, data.positions])
    )


def _durbin_watson(residuals: Floats, series: Ints, count: int, experiment: Ints, places: Floats) -> Floats:
    """With two coordinates, the lesser of the statistics along each."""
    counts, squares, found = np.bincount(series, minlength=count), np.bincount(series, residuals**2, count), []
    for axis in range(len(places)):
        lines = np.vstack([np.delete(places, axis, 0), experiment, series])
        order = np.lexsort((places[axis], *lines))
        follows = (np.diff(lines[:, order]) == 0).all(axis=0) & (places[axis] != places[axis, :1]).any()
        pairs, changes = (
            np.bincount(series[order][1:], follows * each, len(counts)) for each in (1, np.diff(residuals[order]) ** 2)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            found.append(np.where(pairs >= 0.3 * counts, changes / pairs * (counts - 1) / squares, np.nan))
    return np.asarray(np.fmin.reduce(found))


def fitted_count(solution: Solution, data: Data) -> int:
    """The free values, and the values of free or measured profiles and of free boundaries, as the data resolve them."""
    grid, mesh = solution.grid, solution.system.mesh
    model, count = grid.model, float(len(solution.free))
    open_ = left_open(mesh)
    if not model.problem.space:  # in a boundary-value problem, a fixed end may use up another state's freedom
        return int(count + max(unsolved(mesh).sum() - (mesh.given >= 0).sum(), 0))
    for e, nodes in enumerate(grid.nodes):
        times, positions = resolution(data, e)
        count += (open_[nodes[0]].sum() + len(model.profiled) * nodes.shape[1]) * min(positions / nodes.shape[1], 1)
        count += open_[nodes[1]].sum() * (min(times, len(nodes)) - 1)
    return round(count)


def uncertainty(solution: Solution, df: int, flat: float) -> tuple[Floats, Array, Array]:
    """Standard errors, with whatever is on a bound held there; and masks of those, and of the undetermined."""
    limits, free, n = solution.system.limits, solution.free, len(solution.free)
    at_bound = (free <= limits.lower) | (free >= limits.upper)
    errors, undetermined = np.full(n, np.nan), np.zeros(n, bool)
    if np.isfinite(solution.jacobian).all() and not at_bound.all():
        covariance, undetermined[~at_bound] = status.covariance_of(solution.jacobian[:, ~at_bound], flat)
        df += int(at_bound.sum())
        errors[~at_bound] = np.sqrt(np.diag(covariance) * (solution.ry / df if df > 0 else np.nan))
        # A value that has run far off no longer moves the fit, though nothing else mimics it.
        influence = np.linalg.norm(solution.jacobian, axis=0) * np.abs(free)
        undetermined |= ~at_bound & (influence < 1e-5 * np.sqrt(solution.ry)) & (np.abs(free) > 1e3)
    binding = limits.normals @ free - limits.offsets >= -1e-9 * (np.abs(limits.normals) @ np.abs(free))
    return np.where(undetermined, np.nan, errors), at_bound | limits.normals[binding].any(axis=0), undetermined


def advise(solution: Solution, data: Data, at_bound: Array, undetermined: Array, watson: Floats, notes: Notes) -> None:
    model = solution.grid.model
    names = np.array(model.names, object)
    if at_bound.any():
        notes.warn(
            f"On a bound or an inequality: {listing(names[at_bound])}. The data would take "
            f"{'it' if at_bound.sum() == 1 else 'them'} further."
        )
    if undetermined.any():
        notes.warn(f"The data do not determine {listing(names[undetermined])}: other values fit as well.")
    if solution.drifting:
        notes.warn("The misfit has settled, but the values still drift along a valley. Fix or bound some of them.")
    wavy = (watson < 2 - 6 / np.sqrt(np.bincount(data.observable))) & (solution.ry > 1e-10)
    if wavy.any() and not 0.1 * solution.ry < solution.disagreement < 1e-5:  # or those waves are the grid's
        notes.warn(
            f"The residuals of {listing(np.array(list(data.observables))[wavy])} run in waves, so the model may lack "
            "something, and the errors are too small."
        )
    slack = 1e-3 * np.abs(solution.states).max(axis=0)
    outside = ((solution.states < model.lower - slack) | (solution.states > model.upper + slack)).any(axis=0)
    if outside.any():
        notes.warn(f"The solution leaves the bounds of {listing(np.array(model.states)[outside])}.")
