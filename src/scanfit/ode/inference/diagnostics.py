"""What says whether a fit can be trusted."""

import numpy as np

from scanfit.ode.homotopy.mesh import left_open, unsolved
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.solving.solution import EXACT, SMALL_BESIDE_DATA, SMALL_BESIDE_RESIDUALS, GridSolution, Solution
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import Notes, listing

# A value has run off if it is this large, and doubling it would move the fit by only this share of the residuals.
_FAR_OFF, _NO_INFLUENCE = 1e3, 1e-5
_BINDING = 1e-9  # of the size of its terms: an inequality with less to spare holds as an equality
_WAVY = 6  # over the root of n, three standard errors of Durbin and Watson's statistic
_GRID_SHARE = 0.1  # of ry: an error of the grid that is larger makes waves of its own
_BOUND_SLACK = 1e-3  # of a state's size, by which a discrete solution may undershoot


def fitted_count(solution: Solution, data: Data) -> int:
    """The free values, and the values of free or measured profiles and of free boundaries, as the data resolve them."""
    if not isinstance(solution, GridSolution):
        return len(solution.free)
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
    limits = solution.model.limits
    free = solution.free
    n = len(solution.free)
    at_bound = (free <= limits.lower) | (free >= limits.upper)
    errors, undetermined = np.full(n, np.nan), np.zeros(n, bool)
    if np.isfinite(solution.jacobian).all() and not at_bound.all():
        covariance, undetermined[~at_bound] = status.covariance_of(solution.jacobian[:, ~at_bound], flat)
        df += int(at_bound.sum())
        errors[~at_bound] = np.sqrt(np.diag(covariance) * (solution.ry / df if df > 0 else np.nan))
        # A value that has run far off no longer moves the fit, though nothing else mimics it.
        influence = np.linalg.norm(solution.jacobian, axis=0) * np.abs(free)
        undetermined |= ~at_bound & (influence < _NO_INFLUENCE * np.sqrt(solution.ry)) & (np.abs(free) > _FAR_OFF)
    binding = limits.normals @ free - limits.offsets >= -_BINDING * (np.abs(limits.normals) @ np.abs(free))
    return np.where(undetermined, np.nan, errors), at_bound | limits.normals[binding].any(axis=0), undetermined


def advise(solution: Solution, data: Data, at_bound: Array, undetermined: Array, watson: Floats, notes: Notes) -> None:
    model = solution.model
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
    wavy = (watson < 2 - _WAVY / np.sqrt(np.bincount(data.observable))) & (solution.ry > EXACT)
    from_the_grid = _GRID_SHARE * solution.ry < solution.disagreement < SMALL_BESIDE_DATA
    if wavy.any() and not from_the_grid:
        notes.warn(
            f"The residuals of {listing(np.array(list(data.observables))[wavy])} run in waves, so the model may lack "
            "something, and the errors are too small."
        )
    slack = _BOUND_SLACK * np.abs(solution.states).max(axis=0)
    outside = ((solution.states < model.lower - slack) | (solution.states > model.upper + slack)).any(axis=0)
    if outside.any():
        notes.warn(f"The solution leaves the bounds of {listing(np.array(model.states)[outside])}.")


def advise_on_grid(solution: Solution, fixed_scheme: bool, notes: Notes) -> None:
    gap = f"{100 * np.sqrt(solution.disagreement):.2g}% of the data's size"
    if not solution.is_close:
        advice = " Refine the grid, or use --scheme auto." if fixed_scheme else ""
        notes.warn(f"The discrete solution is not close to the true one at these values: they differ by {gap}.{advice}")
    elif solution.disagreement > SMALL_BESIDE_RESIDUALS * solution.ry + EXACT:
        notes.warn(f"The grid's error, {gap}, is not small beside the residuals, so the errors are too small.")
