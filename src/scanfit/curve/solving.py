"""Fits curves that share a model: from their start if they have one, and from a searched one if that will not do."""

import numpy as np

from scanfit.curve.inference import Fitted
from scanfit.curve.kernel import Block, Fits, Plan, Points, fit_block
from scanfit.curve.likelihood import FAMILIES, Curve, half_deviance
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Solver
from scanfit.curve.search.descents import THOROUGH, Found
from scanfit.curve.search.rounds import Search
from scanfit.curve.search.sample import Sample, samples_of
from scanfit.curve.structure import count_redundant, is_pointwise, linear_parameters
from scanfit.optimize import status
from scanfit.optimize.constraints import box
from scanfit.optimize.newton import METHODS, Rules
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.lanes import NARROW
from scanfit.runtime.properties import cached_property
from scanfit.runtime.workers import Serial, Workers

_POINTS_IN_TASK = 40_000
_POINTS_AT_HOME = 2000  # one such curve is fitted sooner than it is handed to another thread
_FEWEST_TASKS = 32  # so that threads end at about the same time
_EXACT_TOLERANCE, _DIFFERENCED_TOLERANCE = 1e-16, 1e-13  # of the deviance; the latter is 1e-6 SE or so
_AS_GOOD = 1e-8  # deviances this close, relatively, are equal
# A ready-made curve that explains fewer residual variances than these may have caught only noise. Above them, a
# search bettered none of some 7,000 simulated fits with 8 or 24 points; below them, up to one in seven.
_CLEAR_SIGNAL = {"michaelis_menten": 30, "exponential": 30, "hill": 100, "logistic4": 100, "gaussian": 100}
_ONE_PEAK = 0.1  # a peak that leaves more than this share of the spread may be the wrong one of several
_SHRINKAGES = (0.0, 0.1, 0.5)  # of counts towards the middle, until a least-squares fit is one that they could have
_FAR = 30  # half-ranges between a predictor and zero; from there on, powers and exponentials of it lose digits


@np.errstate(all="ignore")
def far_from_zero(inputs: Floats) -> Array:
    """For each predictor."""
    low, high = inputs.min(axis=-1), inputs.max(axis=-1)
    return np.asarray((np.abs(high + low) > _FAR * (high - low)) & (high > low))


class Fitter:
    """`inputs` is one curve's points, or a few curves', on which the model's structure is probed."""

    def __init__(
        self, model: CurveModel, family: str, known_errors: bool, solver: Solver, inputs: Floats, workers: Workers
    ) -> None:
        self.model = model
        self._family = family
        self._workers = workers
        self._inputs = inputs[:, ~np.isnan(inputs).any(axis=0)]
        self.searches = bool(np.isnan(model.start).any()) and model.rule < 0
        if model.whole_arrays and is_pointwise(model, self._inputs):
            model.whole_arrays = False
        # To probe a function costs as much as a fit from a given start, which can do without.
        linear = self._linear if model.curve or self.searches else np.zeros(len(model.free), bool)
        self.plan = Plan(
            function=model.compiled.pointwise,
            objective=0,  # an address, which `fit_points` fills in where it runs
            family=FAMILIES.index(family),
            known_errors=int(known_errors),
            fixed=model.constants,
            limits=model.limits,
            rules=Rules(
                method=METHODS.index(solver.method.replace("auto", "hook")),
                most_iterations=solver.max_iterations,
                tolerance=_EXACT_TOLERANCE if model.curve else _DIFFERENCED_TOLERANCE,
                floor=0.0,
                typical=0.0 if family == "normal" else 1.0,
            ),
            start=model.start[None],
            ready_made=model.rule,
            origin=float(model.origin),
            rule_index=model.rule_index,
            linear=linear.astype(np.int64) * (family == "normal"),
            n_redundant=0,  # until a fit needs to know
            persist=int(solver.method == "auto"),
            lanes=NARROW if model.curve else 1,
            whole_arrays=int(model.whole_arrays),
            least_input=0.0 if model.rule >= 0 and needs_doses(model) else -np.inf,
        )

    @cached_property
    def _linear(self) -> Array:
        return linear_parameters(self.model, self._inputs)

    @cached_property
    def _n_redundant(self) -> int:
        return count_redundant(self.model, self._linear, self._inputs)

    @cached_property
    def search(self) -> Search:
        return Search(self.model, self._linear, self._inputs.shape[1], self._workers)

    def fit(self, points: Points, log_rows: int = 0) -> Fits:
        """A log is kept only for a single curve."""
        if len(points.first) == 2 and not self.searches:  # counting would add a tenth to the cost of a small fit
            fits = fit_points(points, self.plan, self._workers, log_rows)
            if fits.status[0] < status.SINGULAR and not self._doubtful(fits)[0]:
                return fits
        self.plan = self.plan._replace(n_redundant=self._n_redundant)
        fits = fit_points(points, self.plan, self._workers, log_rows)
        doubtful = np.flatnonzero(self._doubtful(fits))
        if len(doubtful) and not self.model.failure:
            with self._workers.stage("Searching for a start", None):
                for curves, sample in samples_of(points, doubtful, self.model.whole_arrays):
                    self._search_and_fit(fits, curves, sample)
        return fits

    @np.errstate(all="ignore")
    def _doubtful(self, fits: Fits) -> Array:
        model = self.model
        if self.searches or not self.plan.persist:
            return np.asarray((fits.status == status.NOT_FINITE) & self.searches)
        doubtful = fits.status >= status.SINGULAR
        if model.rule >= 0 and np.isnan(model.start).any():
            explained = (fits.spread - fits.deviance) * (fits.n - len(model.free))
            doubtful |= (explained < _CLEAR_SIGNAL[model.ready_made] * fits.deviance) | (self._family != "normal")
            if model.ready_made == "gaussian":
                doubtful |= fits.deviance > _ONE_PEAK * fits.spread
        if model.plateaus_bounded or (model.plateaus and np.isnan(model.start).any()):
            doubtful |= swapped(model, fits.values)
        return np.asarray(doubtful & (fits.status <= status.NOT_FINITE))

    def _search_and_fit(self, fits: Fits, curves: Ints, sample: Sample) -> None:
        start = self.model.start
        given = start if np.isnan(start).any() else np.full(len(start), np.nan)
        if self._family == "normal":
            found = self.search.starts(sample, given, fits.values[curves])
            new = self._fit_from(sample, found.values[:, 0], len(fits.log))
            self._settle(new, sample, found)
            self._keep_better(fits, curves, new)
            return
        for shrinkage in _SHRINKAGES:
            found = self.search.starts(self._as_measurements(sample, shrinkage), given, fits.values[curves])
            for starts in np.moveaxis(found.values, 1, 0):
                self._keep_better(fits, curves, self._fit_from(sample, starts, len(fits.log)))
            failed = fits.status[curves] >= status.SINGULAR
            if not failed.any():
                break
            curves, sample = curves[failed], sample[failed]

    def _as_measurements(self, sample: Sample, shrinkage: float) -> Sample:
        """Counts, for least squares."""
        if self._family == "binomial":
            return Sample(sample.inputs, sample.y + shrinkage * (0.5 - sample.y), sample.roots)
        y = sample.y + shrinkage * (sample.y.mean(axis=1, keepdims=True) - sample.y)
        return Sample(sample.inputs, y, sample.roots / np.sqrt(y + 1))

    def _fit_from(self, sample: Sample, starts: Floats, log_rows: int) -> Fits:
        count, k, n = sample.inputs.shape
        points = Points(
            first=n * np.arange(count + 1),
            inputs=np.ascontiguousarray(np.moveaxis(sample.inputs, 1, 0)).reshape(k, count * n),
            shared=np.zeros(k, np.int64),
            y=sample.y.flatten(),
            weights=sample.roots.ravel() ** 2,
        )
        return fit_points(points, self.plan._replace(start=starts.copy(), ready_made=-1), self._workers, log_rows)

    def _settle(self, fits: Fits, sample: Sample, found: Found) -> None:
        """Far from zero, as in `a*exp(b*year)`, the kernel's normal equations overflow or lose all their digits.

        The search's own minimum is then judged by a singular value decomposition.
        """
        failed = (fits.status >= status.SINGULAR) & np.isfinite(found.squares[:, 0])
        for c in np.flatnonzero(failed & far_from_zero(sample.inputs).any(axis=1)):
            values, squares = found.values[c, 0], float(found.squares[c, 0])
            if fits.deviance[c] < squares:  # the kernel got further along a curved valley
                again = self.search.descender.descend(sample[np.array([c])], fits.values[None, [c]], THOROUGH)
                values, squares = again.values[0, 0], float(again.squares[0, 0])
            weights = sample.roots[c] ** 2
            known = bool(self.plan.known_errors)
            fitted = Fitted(self.model, "normal", known, sample.inputs[c], sample.y[c], weights, values, squares, True)
            settled = fitted.is_minimum(self.plan.n_redundant)
            if settled or (squares < np.inf and not fits.deviance[c] <= squares * (1 + _AS_GOOD)):
                fits.values[c], fits.errors[c] = values, fitted.errors("expected")
                fits.deviance[c], fits.iterations[c] = squares, 0
                fits.status[c] = status.RELATIVE_FUNCTION if settled else status.FALSE_CONVERGENCE
                fits.log[:1] = [squares / 2, 0, 0, *values]

    def _keep_better(self, fits: Fits, curves: Ints, new: Fits) -> None:
        old = np.nan_to_num(fits.deviance[curves], nan=np.inf)
        converged = new.status < status.SINGULAR
        was_swapped = swapped(self.model, fits.values[curves]) & ~swapped(self.model, new.values)
        welcome = converged & ((fits.status[curves] >= status.SINGULAR) | was_swapped)
        better = new.deviance < old * np.where(welcome, 1 + _AS_GOOD, 1 - _AS_GOOD)
        better |= welcome & (new.status == status.ABSOLUTE_FUNCTION)
        if self.model.plateaus_bounded:
            better |= was_swapped & converged
        for name in Fits._fields:
            if name != "log":
                getattr(fits, name)[curves[better]] = getattr(new, name)[better]
        if better.all():
            fits.log[:] = new.log

    def refit(self, points: Points, a: int, value: float, start: Floats) -> tuple[float, Floats]:
        """The least deviance of one curve with a parameter held, and the values that have it."""
        limits = box(self.plan.limits.lower, self.plan.limits.upper)
        limits.lower[a] = limits.upper[a] = value
        start = np.clip(start, limits.lower, limits.upper)
        fits = fit_points(points, self.plan._replace(limits=limits, start=start[None], persist=0), self._workers)
        if fits.status[0] < status.SINGULAR or self._family != "normal" or not far_from_zero(self._inputs).any():
            return float(fits.deviance[0]), fits.values[0]
        descender = self.search.descender
        shape = descender.shape._replace(lower=limits.lower, upper=limits.upper)
        _, sample = next(samples_of(points, np.zeros(1, np.int64), self.model.whole_arrays))
        found = descender._replace(shape=shape).descend(sample, start[None, None], THOROUGH)
        return float(found.squares[0, 0]), found.values[0, 0]


def needs_doses(model: CurveModel) -> bool:
    """Whether the model takes a power of ec50/x, where that is negative for a negative x."""
    if model.ready_made not in ("hill", "logistic4") or model.fixed.get("hill", 0.5) % 1 == 0:
        return False
    return bool((model.fixed["ec50"] if "ec50" in model.fixed else model.limits.lower[model.free.index("ec50")]) >= 0)


def swapped(model: CurveModel, values: Floats) -> Array:
    """Where the lower plateau lies above the upper."""
    if not model.plateaus:
        return np.zeros(values.shape[:-1], bool)
    return np.asarray(values[..., model.plateaus[0]] > values[..., model.plateaus[1]])


def fit_points(points: Points, plan: Plan, workers: Workers, log_rows: int = 0) -> Fits:
    count, p = len(points.first) - 1, len(plan.linear)
    fits = Fits(
        values=np.empty((count, p)),
        errors=np.empty((count, p)),
        deviance=np.empty(count),
        spread=np.empty(count),
        n=np.empty(count, np.int64),
        iterations=np.empty(count, np.int64),
        status=np.empty(count, np.int8),
        log=np.full((log_rows, p + 3), np.nan),
    )
    table = np.empty((0, 0))
    example = Curve(plan.function, 0, np.zeros(1, np.int64), table, table, table, table, np.empty(0), 0)
    plan = plan._replace(objective=half_deviance.address(example))
    longest = int(np.diff(points.first).max(initial=1))
    size = max(min(_POINTS_IN_TASK // max(longest, 1), count // _FEWEST_TASKS), 1)
    if count == 1 and longest <= _POINTS_AT_HOME:
        workers = Serial()
    with workers.stage("Fitting", None):
        workers.drive(fit_block, Block(points, plan, fits, longest, size), -(-count // size))
    return fits
