"""What says whether a fit can be trusted."""

import numpy as np

from scanfit.ode.homotopy.mesh import left_open, unsolved
from scanfit.ode.inference.profiles import Profiles
from scanfit.ode.inference.uncertainty import Uncertainty
from scanfit.ode.problem.data import Data, resolution
from scanfit.ode.problem.noise import LAPLACE, POISSON
from scanfit.ode.searching.optima import SearchReport
from scanfit.ode.solving.solution import EXACT, SMALL_BESIDE_DATA, SMALL_BESIDE_RESIDUALS, GridSolution, Solution
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import Notes, listing

_WAVY = 6  # over the root of n, three standard errors of Durbin and Watson's statistic
_GRID_SHARE = 0.1  # of ry: an error of the grid that is larger makes waves of its own
_UNLIKELY, _MARKED = 1e-4, 2.0  # chi-squared is out of line if it is this rare, and this factor from its mean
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


def advise(solution: Solution, data: Data, found: Uncertainty, watson: Floats, notes: Notes) -> None:
    model = solution.model
    names = np.array(model.names, object)
    at_bound, undetermined = found.at_bound, found.undetermined
    if at_bound.any():
        notes.warn(
            f"On a bound or an inequality: {listing(names[at_bound])}. The data would take "
            f"{'it' if at_bound.sum() == 1 else 'them'} further."
        )
    if undetermined.any():
        notes.warn(f"The data do not determine {listing(names[undetermined])}: other values fit as well.")
    if found.vague.any():
        notes.warn(
            f"The error of {listing(names[found.vague])} is far larger than the value, which the data hardly "
            "determine. --profile shows what they do say."
        )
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


def advise_on_noise(solution: Solution, data: Data, found: Uncertainty, residuals: Floats, notes: Notes) -> None:
    """Whether the residuals are as large as a noise of known size says."""
    problem = solution.model.problem
    if not (problem.by_likelihood or problem.weighted_by_sigmas):
        return
    noises = [entry.noise for entry in data.observables.values()]
    kinds = np.array([noise.distribution if noise else "" for noise in noises])[data.observable]
    rows = (kinds != LAPLACE) & ~(found.unsure_noise & problem.by_likelihood)
    rows &= (kinds != POISSON) | (solution.fitted >= 1)  # rarer counts are far from normal
    chi2, df = float(residuals[rows] @ residuals[rows]), int(rows.sum()) - len(solution.free)
    if df < 1 or not np.isfinite(chi2) or 1 / _MARKED < chi2 / df < _MARKED:
        return
    from scipy.special import chdtr, chdtrc

    if min(chdtr(df, chi2), chdtrc(df, chi2)) > _UNLIKELY or solution.ry < EXACT:
        return
    scatter = f"The residuals are {np.sqrt(chi2 / df):.2g} times as large as the stated noise"
    if problem.weighted_by_sigmas:
        notes.warn(f"{scatter}. The errors follow the residuals. To use the sigmas as stated, remove `weights`.")
    else:
        remedy = 'noise = "negative-binomial"' if (kinds == POISSON).any() else "a fitted factor in the sigma"
        notes.warn(f"{scatter}, which the errors follow. Check the model and the noise, or try {remedy}.")


def advise_on_optima(
    solution: Solution, report: SearchReport, found: Uncertainty, profiles: Profiles | None, notes: Notes
) -> None:
    """An error or an interval is about one optimum, and says nothing of another that is as good or nearly so."""
    if report.equivalent[1:].any() and not found.undetermined.any():
        notes.warn(
            "Other values fit just as well, and are listed among the optima. A constraint can choose between them."
        )
    if profiles is None or not len(report.values):
        return
    stated = solution.model.problem.by_likelihood
    with np.errstate(all="ignore"):
        best, others = report.objective[0], report.objective[1:]
        rise = 2 * (others - best) if stated else found.n_for_noise * np.log(others / best)
    near = report.values[1:][rise < profiles.threshold]
    if (outside := ((near < profiles.intervals[:, 0]) | (near > profiles.intervals[:, 1])).any(axis=0)).any():
        notes.warn(
            f"Another optimum is not clearly worse, and lies outside the interval of "
            f"{listing(np.array(solution.model.names)[outside])}."
        )


def advise_on_grid(solution: Solution, fixed_scheme: bool, notes: Notes) -> None:
    gap = f"{100 * np.sqrt(solution.disagreement):.2g}% of the data's size"
    if not solution.is_close:
        advice = " Refine the grid, or use --scheme auto." if fixed_scheme else ""
        notes.warn(f"The discrete solution is not close to the true one at these values: they differ by {gap}.{advice}")
    elif solution.disagreement > SMALL_BESIDE_RESIDUALS * solution.ry + EXACT:
        notes.warn(f"The grid's error, {gap}, is not small beside the residuals, so the errors are too small.")
