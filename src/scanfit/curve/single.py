"""`fit`: one curve, in full."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.curve.aliases import fit_unaliased
from scanfit.curve.inference import Fitted
from scanfit.curve.kernel import Plan, Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise, Solver
from scanfit.curve.sample import family_of, read_columns, require_sound, response_of, weighted
from scanfit.curve.solving import fit_one, fit_points, make_plan
from scanfit.formula.compile import compile_formulas
from scanfit.formula.parse import parse, with_pi
from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.optimize import status
from scanfit.optimize.constraints import box
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for


@dataclass(frozen=True, eq=False)
class Band:
    """The curve with its pointwise confidence limits. `inputs` has a row for each predictor."""

    inputs: Floats = axes("predictor", "point")
    mean: Floats = axes("point")
    low: Floats = axes("point")
    high: Floats = axes("point")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Result):
    """A fitted curve.

    Attributes
    ----------
    converged, status, message
        Whether it succeeded; which test ended it; and what that means, or what to change.
    names, values, errors, intervals
        The free parameters and then the derived quantities. An error is NaN for what is undetermined
        or on a bound. The intervals are by profile for the parameters if `profiled`, and Wald's otherwise.
    covariance
        Of the free parameters, from the `information` that is named.
    deviance
        For the normal family, the weighted residual sum of squares.
    y, at_data, band
        The response that was fitted (a proportion, if binomial); the curve at those points; and the
        curve at the points asked for, by default along a single predictor.
    log : shape (iterations + 1, 3 + free parameters)
        Each iteration's deviance, scaled step length, damping and values.
    """

    kind: ClassVar[str] = "curve.fit"
    model: str
    family: str
    information: str
    converged: bool
    status: str
    message: str
    names: tuple[str, ...] = axes("quantity")
    values: Floats = axes("quantity")
    errors: Floats = axes("quantity")
    intervals: Floats = axes("quantity", "low, high")
    level: float
    profiled: bool
    covariance: Floats = axes("parameter", "parameter")
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    fixed_names: tuple[str, ...] = axes("fixed")
    fixed_values: Floats = axes("fixed")
    df: int
    deviance: float
    loglik: float
    aic: float
    predictors: tuple[str, ...] = axes("predictor")
    y: Floats = axes("point")
    at_data: Band
    band: Band
    log: Floats = axes("iteration", "deviance, step, damping, values")

    @property
    def parameters(self) -> dict[str, float]:
        """Each free parameter's estimate, by name."""
        return dict(zip(self.names[: len(self.covariance)], self.values.tolist(), strict=False))

    def _table(self) -> Columns:
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = self.errors / np.abs(self.values)
        return {
            "name": self.names,
            "value": self.values,
            "se": self.errors,
            "cv": cv,
            "low": self.intervals[:, 0],
            "high": self.intervals[:, 1],
        }

    def _columns(self) -> Columns:
        row: dict[str, Any] = {}
        for name, value, error in zip(self.names, self.values, self.errors, strict=True):
            row |= {name: value, f"{name}_se": error}
        row |= {
            "rss" if self.family == "normal" else "deviance": self.deviance,
            "n": len(self.y),
            "converged": self.converged,
            "status": self.status,
        }
        return {name: [value] for name, value in row.items()}

    def _summary(self) -> dict[str, Any]:
        rows, p = [(row.pop("name"), row) for row in records(self._table())], len(self.covariance)
        names = (
            "model",
            "family",
            "information",
            "converged",
            "status",
            "message",
            "undetermined",
            "at_bound",
            "df",
            "loglik",
            "aic",
            "level",
            "profiled",
            "covariance",
        )
        summary = {name: getattr(self, name) for name in names} | {
            "parameters": dict(rows[:p]),
            "derived": dict(rows[p:]),
        }
        summary |= {
            "fixed": dict(zip(self.fixed_names, self.fixed_values, strict=True)),
            "n": len(self.y),
            "iterations": len(self.log) - 1,
        }
        return summary | {"rss" if self.family == "normal" else "deviance": self.deviance}

    def _text(self) -> str:
        method = "least squares" if self.family == "normal" else f"{self.family} maximum likelihood"
        fixed = "".join(
            f"; {name} fixed at {value:g}" for name, value in zip(self.fixed_names, self.fixed_values, strict=True)
        )
        return "\n".join(
            [
                f"{self.model}, by {method}{fixed}",
                ("" if self.converged else "Not converged. ") + self.message,
                "",
                text_table(self._table(), {"value": ".7g", "se": ".5g", "cv": ".3g", "low": ".5g", "high": ".5g"}),
                "",
                f"{'RSS' if self.family == 'normal' else 'Deviance'} {self.deviance:.8g} on {self.df:,} degrees "
                f"of freedom; log-likelihood {self.loglik:.7g}; AIC {self.aic:.6g}",
                f"Errors from the {self.information}{' information' * (self.information != 'scores')}; "
                f"{self.level:.0%} {'profile' if self.profiled else 'Wald'} intervals",
            ]
        )

    def log_text(self) -> str:
        """The iteration log, as `--log` prints it."""
        columns = dict(zip(("deviance", "step length", "damping", *self.parameters), self.log.T, strict=True))
        return text_table(
            {"iteration": np.arange(len(self.log))} | columns,
            dict.fromkeys(columns, ".8g") | {"step length": ".3g", "damping": ".3g"},
        )


def fit(
    data: Any,
    model: str | Callable[..., Any],
    *,
    solver: Solver | None = None,
    noise: Noise | None = None,
    derived: Mapping[str, str] | None = None,
    profile: bool = False,
    level: float = 0.95,
    at: Any = None,
    dataset: str | None = None,
    run: Run | None = None,
) -> FitResult:
    """Fit one curve by least squares or maximum likelihood.

    Parameters
    ----------
    data
        A table, an HDF5 file (with `dataset`, if need be), a data frame or a mapping of columns. Rows
        with a missing value are left out.
    model
        A formula such as "y ~ b1*x/(b2 + x)": names that are columns are data, and the others are
        parameters. Or a ready-made model, as in "y ~ hill(dose)". Or a function, whose arguments are
        told apart in the same way, of the column "y".
    solver, noise
        Starts, fixed values, bounds and method; family, weights and the kind of standard errors.
    derived
        Formulas of the parameters, by name, such as {"ed50": "-a/b"}.
    profile, level
        Whether the parameters' intervals are by profile likelihood; and the level of intervals and bands.
    at
        Columns of the predictors at which to give the `band`.
    """
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, not {level}.")
    solver, noise, notes = solver or Solver(), noise or Noise(), Notes()
    columns = read_columns(data, dataset, notes)
    curve = CurveModel(model, columns, solver, notes)
    y = response_of(curve, columns)
    family = family_of(y, noise, notes)
    y, weights = weighted(y, noise, columns)
    inputs = np.array([columns[name] for name in curve.predictors]).reshape(-1, len(y))
    used = ~(np.isnan(y) | np.isnan(inputs).any(axis=0)) & (
        (weights != 0) & ~np.isnan(weights) if len(weights) else True
    )
    require_sound(columns.frame, curve, family, noise, y, weights, used)
    if used.sum() < len(curve.free):
        raise InputError(
            f"The data have {counted(used.sum(), 'usable row')}, fewer than the {len(curve.free)} parameters "
            f"({listing(curve.free)})."
        )
    if not used.all():
        notes.info(f"Left out {counted((~used).sum(), 'row')} with a missing value or no weight.")
    inputs, y, weights = (
        np.ascontiguousarray(inputs[:, used]),
        y[used],
        weights[used] if len(weights) else np.ones(used.sum()),
    )
    points = Points(np.array([0, len(y)]), inputs, np.zeros(len(inputs), np.int64), y, weights)
    quantities = _derived(derived or {}, curve)
    with workers_for(run) as workers:
        plan = make_plan(curve, family, bool(noise.sigma), solver, inputs)
        fits = fit_unaliased(fit_one, curve, points, plan, workers)
        code, values = int(fits.status[0]), fits.values[0]
        _require_started(curve, code, inputs, family)
        fitted = Fitted(curve, family, bool(noise.sigma), inputs, y, weights, values, float(fits.deviance[0]))
        covariance = fitted.covariance(noise.information)
        own = np.append(values, list(curve.fixed.values()))
        slopes = (
            np.vstack([np.eye(len(values)), quantities.slopes(np.empty((0, 1)), own)[:, : len(values), 0]])
            if quantities
            else np.eye(len(values))
        )
        estimates = np.append(values, quantities(np.empty((0, 1)), own)[:, 0] if quantities else [])
        errors, unknowable = fitted.spread(slopes, covariance), fitted.held | fitted.undetermined
        errors[: len(values)][unknowable] = np.nan
        intervals = estimates[:, None] + np.multiply.outer(errors, [-1, 1]) * fitted.quantile(level)
        if profile:
            intervals[: len(values)] = fitted.profile(
                errors, level, lambda a, value, start: _refit(points, plan, a, value, start, workers)
            )
    names, log = (
        np.array(curve.free, object),
        fits.log[: fits.iterations[0] + 1] * np.append(2, np.ones(len(values) + 2)),
    )
    _advise(fitted, curve, names, log, notes)
    grid = (
        np.linspace(inputs.min(axis=1), inputs.max(axis=1), 300).T if len(inputs) == 1 else np.empty((len(inputs), 0))
    )
    if len(inputs) == 1 and wide_range(inputs[0]):
        grid = np.geomspace(inputs[inputs > 0].min(), inputs.max(), 300)[None]
    if at is not None:
        asked = read_columns(at, None, Notes())
        grid = np.array([asked[name] for name in curve.predictors]).reshape(len(inputs), -1)
    return FitResult(
        model=curve.text,
        family=family,
        information=noise.information,
        converged=code < status.SINGULAR,
        status=status.NAMES[code],
        message=status.STATUSES[status.NAMES[code]],
        names=(*curve.free, *(derived or {})),
        values=estimates,
        errors=errors,
        intervals=intervals,
        level=level,
        profiled=profile,
        covariance=np.where(unknowable | unknowable[:, None], np.nan, covariance),
        undetermined=tuple(names[fitted.undetermined]),
        at_bound=tuple(names[fitted.held]),
        fixed_names=tuple(curve.fixed),
        fixed_values=own[len(values) :],
        df=fitted.df,
        deviance=fitted.deviance,
        loglik=fitted.loglik,
        aic=2 * (fitted.rank + int(fitted.held.sum()) + fitted.estimated_scale) - 2 * fitted.loglik,
        predictors=tuple(curve.predictors),
        y=y,
        at_data=Band(inputs, *fitted.band(inputs, covariance, level)),
        band=Band(grid, *fitted.band(grid, covariance, level)),
        log=log,
        notes=tuple(notes),
        provenance=provenance(
            {"model": curve.text, "solver": solver, "noise": noise, "derived": derived, "level": level},
            columns.frame.inputs,
        ),
    )


def wide_range(x: Floats) -> bool:
    """Whether values are better shown on a logarithmic axis, as doses are."""
    return bool(
        x.min() >= 0 and x.max() > 0 and np.median(x[x > 0]) < 0.15 * x.max() and x[x > 0].min() < 0.01 * x.max()
    )


def _derived(formulas: Mapping[str, str], model: CurveModel) -> Any:
    terms = [with_pi(parse(text, f"The derived quantity {name}"), model.parameters) for name, text in formulas.items()]
    for label, term in zip(formulas, terms, strict=True):
        if label in model.parameters:
            raise InputError(f"The derived quantity {label} has the name of a parameter.")
        for name in term.names:
            if name not in model.parameters:
                raise InputError(f"The derived quantity {label}: {unknown('parameter', name, model.parameters)}")
    return compile_formulas(terms, [], [*model.free, *model.fixed], model.free) if terms else None


def _require_started(model: CurveModel, code: int, inputs: Floats, family: str) -> None:
    if model.failure:
        raise model.failure[0]
    if code >= status.NOT_FINITE:
        trials = np.where(
            np.isnan(model.start), np.random.default_rng(0).normal(size=(50, len(model.free))), model.start
        )
        values = (
            dict(zip(model.predictors, inputs, strict=True))
            | dict(zip(model.free, trials.T[:, :, None], strict=True))
            | model.fixed
        )
        part = model.curve and model.curve.never_finite(values)
        ranges = {"normal": "be finite", "binomial": "lie between 0 and 1", "poisson": "not be negative"}
        cause = f"the term '{part.text}' is not finite" if part else f"the curve must {ranges[family]} at every point"
        raise InputError(
            f"The model could not be started: {cause}. Check the data and the formula, or give another start."
        )


def _refit(points: Points, plan: Plan, a: int, value: float, start: Floats, workers: Workers) -> tuple[float, Floats]:
    limits = box(plan.limits.lower, plan.limits.upper)
    limits.lower[a] = limits.upper[a] = value
    fits = fit_points(
        points, plan._replace(limits=limits, start=np.clip(start, limits.lower, limits.upper)[None], persist=0), workers
    )
    return float(fits.deviance[0]), fits.values[0]


def _advise(fitted: Fitted, model: CurveModel, names: Array, log: Floats, notes: Notes) -> None:
    if fitted.undetermined.any():
        notes.warn(f"The data do not determine {listing(names[fitted.undetermined])}: other values fit as well.")
    if fitted.held.any():
        notes.warn(
            f"On a bound: {listing(names[fitted.held])}. The other errors are those with "
            f"{'it' if fitted.held.sum() == 1 else 'them'} held there."
        )
    if not np.isnan(model.start).any() and not np.array_equal(log[0, 3:], model.start):
        notes.warn("The fit from the given start failed, so this one is from a start that was searched for.")
    if not fitted.estimated_scale and fitted.df > 0 and (fitted.family != "binomial" or fitted.weights.min() > 1):
        from scipy.special import chdtrc

        if chdtrc(fitted.df, fitted.deviance) < 0.001:
            notes.warn(
                f"The deviance is {fitted.deviance / fitted.df:.1f} times its degrees of freedom: the model "
                "lacks something, and the errors are too small."
            )
