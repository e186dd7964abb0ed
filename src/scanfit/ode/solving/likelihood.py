"""An initial-value problem's objective at any values, and local fits of it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scanfit.ode.homotopy.grid import data_times
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.priors import VALUE
from scanfit.ode.solving import local
from scanfit.ode.solving.courses import build_dynamics
from scanfit.ode.solving.dynamics import Dynamics, Readings
from scanfit.ode.solving.information import information, prior_information
from scanfit.ode.solving.integrate import integrate
from scanfit.ode.solving.local import HELD, LINEAR, LOGARITHMIC, Effort, Shooting, fit_locally
from scanfit.ode.solving.readings import build_readings
from scanfit.ode.solving.track import FAILURES, SOLVED, Accuracy
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.properties import cached_property
from scanfit.runtime.workers import Serial, Workers


class Grade(NamedTuple):
    """How carefully a fit is made. `steps` are the most for each course; see `Accuracy` and `Effort` for the rest."""

    tolerance: float
    least_steps: float
    steps: int
    iterations: int
    gain: float
    rounding: float


ROUGH = Grade(tolerance=1e-5, least_steps=20, steps=1500, iterations=120, gain=3e-3, rounding=0.1)
FINE = Grade(tolerance=1e-8, least_steps=100, steps=50_000, iterations=200, gain=1e-5, rounding=1e-3)
FINAL = Grade(tolerance=1e-11, least_steps=200, steps=1_000_000, iterations=200, gain=1e-9, rounding=1e-5)
_STOPS_PER_COURSE = 25  # so many starts after a switch cost about as many steps as a whole course does
_NEAR_ZERO, _NEAR_ZERO_IN_DECADES = 1e-4, 1e-9  # see `Accuracy`
_OF_SENSITIVITIES = 1e-7
_TURNS = 3  # between logarithmic and linear steps
_ANOTHER_TURN = 100  # times the least gain that counts: linear steps that gain more have opened a new way

# The work of an integration, in about nanoseconds. It decides how effort is shared, so it must not be a clock's time.
_STEP_WORK, _STATE_WORK, _ENTRY_WORK, _COLUMN_WORK, _READING_WORK = 110.0, 8.0, 2.0, 0.12, 25.0


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The fit at some values, on their linear scale. Where the integration failed, `failure` says why.

    `objective` is what a fit minimises: half the `misfit`, or where the noise is stated, `nllh` and the priors' costs.
    `gradient` and `fisher` are its own. `slopes` and `sigma_slopes` are the derivatives of `fitted` and `sigmas`.
    """

    objective: float
    misfit: float
    nllh: float
    chi2: float
    fitted: Floats
    sigmas: Floats
    weights: Floats  # the inverse variance of each fitted value, on its linear scale; or the misfit's weights
    states: list[Floats]  # of each experiment at its `times`, with shape (times, states)
    failure: str
    gradient: Floats | None = None
    fisher: Floats | None = None
    slopes: Floats | None = None
    sigma_slopes: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class LocalFits:
    values: Floats
    objective: Floats
    status: Ints
    iterations: Floats
    steps: Floats  # of one integration at the end
    work: Floats

    @property
    def converged(self) -> Array:
        return np.asarray(self.status <= status.SINGULAR)


class Likelihood:
    """`stated` says whether the noise is; if not, the objective is half the misfit.

    The states are recorded at `times`: each experiment's start, its data's times, and any that it is `also_at`.
    """

    def __init__(self, model: CompiledModel, data: Data, also_at: list[Floats] | None = None) -> None:
        self.model = model
        self.data = data
        self.stated = model.problem.by_likelihood
        self.times = list(map(np.union1d, data_times(data), also_at or data_times(data)))
        self.near_zero = _NEAR_ZERO_IN_DECADES if model.spans_decades else _NEAR_ZERO
        one_sign = (model.limits.lower >= 0) | (model.limits.upper <= 0)
        linear = np.array([model.free[name].scale == "linear" for name in model.names], bool)
        self.kinds = np.where(one_sign & ~linear, LOGARITHMIC, LINEAR)

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.model, self.data, self.times)

    @cached_property
    def _arrays(self) -> tuple[Dynamics, Readings, Ints]:
        dynamics, course_of = build_dynamics(self.model, self.times)
        return dynamics, build_readings(self.model, self.data, dynamics, course_of), course_of

    @cached_property
    def moving(self) -> Array:
        """A mask of the free values that move the states."""
        return np.isin(np.arange(len(self.model.names)), self._arrays[0].courses.free_of)

    def units(self, objective: Any, best: float) -> Any:
        """How far an objective is above the best, in units of the log-likelihood."""
        if self.stated:
            return objective - best
        floor = self.exact
        return len(self.data.values) / 2 * np.log((objective + floor) / (best + floor))

    @cached_property
    def exact(self) -> float:
        """Without stated noise, an objective at which the fit is as good as exact: five digits of the data."""
        return 1e-10 * self.data.unit

    def _job(self, values: Floats, grade: Grade, effort: Effort, kinds: Ints, measured: Floats | None) -> Shooting:
        dynamics, readings, _ = self._arrays
        courses = dynamics.courses
        stops = len(courses.knots) + len(courses.occasion_events)
        accuracy = Accuracy(
            tolerance=grade.tolerance,
            near_zero=self.near_zero,
            of_sensitivities=0.0,
            least_steps=float(grade.least_steps),
            most_steps=int(grade.steps * (len(courses.widths) + stops / _STOPS_PER_COURSE)),
        )
        return Shooting(
            dynamics=dynamics,
            readings=readings,
            limits=self.model.limits,
            accuracy=accuracy,
            effort=effort,
            moving=self.moving.astype(np.int64),
            values=np.array(values, float, order="C", ndmin=2),
            kinds=np.array(kinds, np.int64, order="C", ndmin=2),
            measured=np.array(self.data.values if measured is None else measured, float, order="C", ndmin=2),
            outcomes=np.zeros((len(np.atleast_2d(values)), local.N_OUTCOMES)),
            details=np.empty((0, 0, 0)),
            curvature=np.empty((0, 0)),
            states=np.empty((0, 0)),
        )

    def descend(
        self,
        starts: Floats,
        workers: Workers,
        grade: Grade,
        kinds: Ints,
        *,
        measured: Floats | None = None,
        rival: float = math.inf,
        static_first: bool = False,
    ) -> LocalFits:
        """One run of the trust region from each start."""
        effort = Effort(
            most_iterations=grade.iterations,
            tolerance=grade.gain,
            rounding=grade.rounding,
            rival=float(rival),
            static_first=int(static_first and not self.moving.all()),
        )
        job = self._job(starts, grade, effort, kinds, measured)
        workers.drive(fit_locally, job, len(job.values))
        outcomes, dynamics = job.outcomes, job.dynamics
        entries = len(dynamics.elimination.entries) + len(dynamics.elimination.updates) + len(dynamics.slope.variables)
        per_step = _STEP_WORK + _STATE_WORK * dynamics.n_states + _ENTRY_WORK * entries
        per_column = _COLUMN_WORK * (len(dynamics.elimination.entries) + 16 * dynamics.n_states)
        per_evaluation = len(self.data.values) * (_READING_WORK + dynamics.n_free) + dynamics.n_free**3 / 2
        work = outcomes[:, [local.TOTAL_STEPS, local.TOTAL_COLUMNS, local.EVALUATIONS]]
        return LocalFits(
            values=job.values,
            objective=outcomes[:, local.OBJECTIVE],
            status=outcomes[:, local.STATUS].astype(np.int64),
            iterations=outcomes[:, local.ITERATIONS],
            steps=outcomes[:, local.LAST_STEPS],
            work=(work * [per_step, per_column, per_evaluation]).sum(axis=1),
        )

    def fit(
        self,
        starts: Floats,
        workers: Workers,
        held: Array | None = None,
        measured: Floats | None = None,
        grade: Grade = FINE,
    ) -> LocalFits:
        """Local fits from each row of `starts`, with the `held` values as they start, and of each row of `measured`.

        Logarithmic steps cross decades, but can neither reach zero nor leave it. So linear ones take turns with them.
        """
        starts = np.array(starts, float, ndmin=2)
        count = len(starts)
        mask = np.broadcast_to(False if held is None else held, starts.shape)
        rows = None if measured is None else np.broadcast_to(measured, (count, len(self.data.values)))
        fits = LocalFits(
            values=starts,
            objective=np.full(count, np.inf),
            status=np.full(count, status.NOT_FINITE),
            iterations=np.zeros(count),
            steps=np.zeros(count),
            work=np.zeros(count),
        )
        own = np.arange(count)
        for _ in range(_TURNS):
            wanted = None if rows is None else rows[own]
            first = self.descend(
                fits.values[own], workers, grade, np.where(mask[own], HELD, self.kinds), measured=wanted
            )
            second = self.descend(first.values, workers, grade, np.where(mask[own], HELD, LINEAR), measured=wanted)
            with np.errstate(invalid="ignore"):
                again = self.units(first.objective, second.objective) > _ANOTHER_TURN * grade.gain  # type: ignore[arg-type]
            fits.values[own] = second.values
            fits.objective[own] = second.objective
            fits.status[own] = np.where(again, second.status, np.minimum(first.status, second.status))
            fits.steps[own] = second.steps
            fits.iterations[own] += first.iterations + second.iterations
            fits.work[own] += first.work + second.work
            own = own[again]
            if not len(own):
                break
        return fits

    def evaluate(
        self, free: Floats, measured: Floats | None = None, grade: Grade = FINAL, exactly: bool = True
    ) -> Evaluation:
        """By the compiled integrator. Unless `exactly`, the sensitivities have no control of errors of their own."""
        dynamics, _, course_of = self._arrays
        n, m = dynamics.n_free, len(self.data.values)
        effort = Effort(most_iterations=0, tolerance=0.0, rounding=grade.rounding, rival=math.inf, static_first=0)
        # The sensitivities' own error may not be controllable, as where derivatives are finite differences.
        for of_sensitivities in (_OF_SENSITIVITIES, 0.0) if exactly and not self.model.problem.function else (0.0,):
            job = self._job(free, grade, effort, self.kinds, measured)
            job = job._replace(
                accuracy=job.accuracy._replace(of_sensitivities=of_sensitivities),
                details=np.full((2, m, 1 + n), np.nan),
                curvature=np.full((n + 1, n), np.nan),
                states=np.full((len(dynamics.courses.point_times), dynamics.n_states), np.nan),
            )
            Serial().drive(fit_locally, job, 1)
            if (outcome := int(job.outcomes[0, local.FAILURE])) == SOLVED:
                break
        first = dynamics.courses.point_first
        states = [job.states[first[course] : first[course + 1]] for course in course_of]
        found = self._judged(
            free, job.measured[0], job.details[0, :, 0], job.details[1, :, 0], states, FAILURES.get(outcome, "")
        )
        slopes = job.details[0, :, 1:]
        sigma_slopes = job.details[1, :, 1:] if self.stated else np.zeros_like(slopes)
        fisher = self._fisher(free, found, slopes, sigma_slopes) if exactly else None
        return replace(found, gradient=job.curvature[n], fisher=fisher, slopes=slopes, sigma_slopes=sigma_slopes)

    def independent(self, free: Floats) -> Evaluation:
        """By SciPy's integrator, and with the observables in NumPy. It has no derivatives."""
        model, data = self.model, self.data
        fitted, sigmas = np.full((2, len(data.values)), np.nan)
        states = [integrate(model, free, e, times).T for e, times in enumerate(self.times)]
        for e, times in enumerate(self.times):
            slots = model.slot_values(free, e)
            for j, entry in enumerate(data.observables.values()):
                rows = (data.experiment == e) & (data.observable == j)
                places = data.row_parameters[rows]
                holders = np.where(places >= 0, slots[places], data.row_numbers[rows])
                values = model.named(free, e, data.times[rows], states[e][np.searchsorted(times, data.times[rows])].T)
                values |= dict(zip(model.problem.placeholders, holders.T, strict=True))
                fitted[rows] = model.evaluated(entry.term, values)
                if entry.noise:
                    sigmas[rows] = model.evaluated(entry.noise.sigma, values)
        failed = not all(np.isfinite(own).all() for own in states)
        return self._judged(free, data.values, fitted, sigmas, states, "the integration failed" if failed else "")

    @np.errstate(all="ignore")
    def _judged(
        self, free: Floats, measured: Floats, fitted: Floats, sigmas: Floats, states: list[Floats], failure: str
    ) -> Evaluation:
        weights = self.data.weights * self.data.unit
        nllh = chi2 = math.nan
        if self.stated:
            nllh = chi2 = 0.0
            for j, entry in enumerate(self.data.observables.values()):
                assert entry.noise is not None
                rows = self.data.observable == j
                nllh += float(entry.noise.costs(measured[rows], fitted[rows], sigmas[rows]).sum())
                chi2 += float(np.sum(entry.noise.residuals(measured[rows], fitted[rows], sigmas[rows]) ** 2))
                weights[rows] = information(entry.noise, fitted[rows], sigmas[rows])[0]
            misfit, objective = chi2, nllh
            for name, value in zip(self.model.names, free, strict=True):
                if prior := self.model.free[name].prior:
                    objective += float(prior.cost.evaluate({VALUE: value}))
        else:
            sigmas = 1 / np.sqrt(weights)
            misfit = float(weights @ (fitted - measured) ** 2)
            objective = misfit / 2
        return Evaluation(
            objective=math.inf if math.isnan(objective) else objective,
            misfit=misfit,
            nllh=nllh,
            chi2=chi2,
            fitted=fitted,
            sigmas=sigmas,
            weights=weights,
            states=states,
            failure=failure,
        )

    @np.errstate(all="ignore")
    def _fisher(self, free: Floats, at: Evaluation, slopes: Floats, sigma_slopes: Floats) -> Floats:
        of_sigma = np.zeros(len(at.fitted))
        for j, entry in enumerate(self.data.observables.values()):
            if entry.noise:
                rows = self.data.observable == j
                of_sigma[rows] = information(entry.noise, at.fitted[rows], at.sigmas[rows])[1]
        priors = [self.model.free[name].prior for name in self.model.names]
        of_priors = [
            prior_information(prior, value) if prior else 0.0 for prior, value in zip(priors, free, strict=True)
        ]
        return np.asarray(
            (slopes.T * at.weights) @ slopes + (sigma_slopes.T * of_sigma) @ sigma_slopes + np.diag(of_priors)
        )
