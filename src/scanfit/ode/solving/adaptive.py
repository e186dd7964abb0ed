"""The limit of an initial-value problem with no grid: by the compiled integrator, and checked by SciPy's."""

import numpy as np

from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.integrate import curves_from, curves_of, happenings
from scanfit.ode.solving.likelihood import FINAL, Evaluation, Likelihood
from scanfit.ode.solving.solution import Limit, Solution
from scanfit.optimize import status
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_DENSE_TIMES = 300  # enough for a smooth plot
_JUST_BEFORE = 1e-9  # of the span: where a curve is taken before a jump
_STRETCHES = 5  # of a fit that is still moving at its limit on iterations
_DRIFT = 0.005  # of the log-likelihood: a stretch that gains less has settled it
_NO_WORSE = 1e-6  # of the log-likelihood
# The disagreement that is allowed: this share of ry, and a floor for exact data.
_AGREEMENT, _AGREEMENT_FLOOR = 1e-7, 1e-13


class AdaptiveLimit(Limit[Solution]):
    flat = 1e-7  # about the error of the sensitivities

    def __init__(self, likelihood: Likelihood, workers: Workers) -> None:
        super().__init__(likelihood.data, workers)
        self.likelihood = likelihood

    def _polished(self, free: Floats) -> tuple[Floats, int, bool]:
        """Also returns the status, and whether the values drift: they can crawl along a valley for ever."""
        before = np.inf
        for _ in range(_STRETCHES):
            fits = self.likelihood.fit(free, self.workers, grade=FINAL)
            free, objective, outcome = fits.values[0], fits.objective[0], int(fits.status[0])
            if fits.converged[0] or not np.isfinite(objective):
                break
            if self.likelihood.units(before, objective) < _DRIFT:
                return free, status.SINGULAR, outcome == status.ITERATION_LIMIT
            before = objective
        return free, outcome, False

    def _on_bounds(self, free: Floats, at: Evaluation) -> tuple[Floats, Evaluation]:
        """Steps by factors only ever approach a bound of zero, and in the end gain too little to be taken."""
        assert at.gradient is not None and at.fisher is not None
        limits = self.likelihood.model.limits
        bounds = np.where(at.gradient > 0, limits.lower, limits.upper)
        pressed = np.abs(at.gradient) > np.diag(at.fisher) * np.abs(free - bounds)
        moved = np.where(pressed, bounds, free)
        if (moved == free).all() or (limits.normals @ (moved - free) > 0).any():
            return free, at
        there = self.likelihood.evaluate(moved)
        usable = self.likelihood.units(there.objective, at.objective) < _NO_WORSE and np.isfinite(there.fisher).all()  # type: ignore[arg-type]
        return (moved, there) if usable else (free, at)

    @np.errstate(all="ignore")
    def best(self, free: Floats, polish: bool = True) -> Solution:
        likelihood, unit = self.likelihood, self.data.unit
        outcome, drifting = status.RELATIVE_FUNCTION, False
        if polish:
            free, outcome, drifting = self._polished(free)
        free, ours = self._on_bounds(free, likelihood.evaluate(free))
        theirs = likelihood.independent(free)
        assert ours.slopes is not None
        return Solution(
            model=likelihood.model,
            free=free,
            curves=curves_from(likelihood.model, free, likelihood.times, ours.states),
            scheme="adaptive",
            status=outcome,
            ry=ours.misfit / unit,
            fitted=ours.fitted,
            jacobian=ours.slopes * np.sqrt(ours.weights / unit)[:, None],
            evaluation=ours,
            ry_integrated=theirs.misfit / unit,
            disagreement=float(
                np.where(theirs.fitted == ours.fitted, 0, ours.weights) @ (theirs.fitted - ours.fitted) ** 2
            )
            / unit,
            drifting=drifting,
        )

    def agrees(self, solution: Solution) -> bool:
        return bool(solution.disagreement <= _AGREEMENT * solution.ry + _AGREEMENT_FLOOR)

    def refits(self, solution: Solution, measured: Floats) -> Floats:
        fits = self.likelihood.fit(np.tile(solution.free, (len(measured), 1)), self.workers, measured=measured)
        return np.where(fits.converged[:, None], fits.values, np.nan)

    def integrated(self, solution: Solution) -> Curves:
        return dense_curves(self.likelihood, solution.free)


def dense_curves(likelihood: Likelihood, free: Floats) -> Curves:
    """By SciPy's integrator, with a point on each side of every event."""
    model, times = likelihood.model, []
    for e, own in enumerate(likelihood.times):
        start, stop = own[0], own[np.isfinite(own)][-1]
        jumps = np.array([time for time, _, _ in happenings(model, free, e, own)] if model.problem.events else [])
        marks = np.concatenate([jumps, jumps - _JUST_BEFORE * (stop - start), np.linspace(start, stop, _DENSE_TIMES)])
        if stop > start and own[1] - start < (stop - start) / _DENSE_TIMES:  # data that are spaced by factors
            marks = np.append(marks, start + np.geomspace((own[1] - start) / 10, stop - start, _DENSE_TIMES))
        times.append(np.union1d(own, marks[(marks >= start) & (marks <= stop)]))
    return curves_of(model, free, times)
