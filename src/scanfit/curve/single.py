"""`fit`: one curve, in full."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from scanfit.curve.advice import advise, explain_failure, note_origin, origin_for, require_doses
from scanfit.curve.inference import Fitted
from scanfit.curve.kernel import Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise, Solver
from scanfit.curve.results import Band, FitResult, wide_range
from scanfit.curve.sample import Columns, family_of, read_columns, require_sound, response_of, weighted
from scanfit.curve.solving import Fitter, far_from_zero
from scanfit.formula.compile import Compiled, compile_formulas
from scanfit.formula.parse import parse, with_pi
from scanfit.io.store import provenance
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

_BAND_POINTS = 300  # enough for a smooth line in a plot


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
        told apart in the same way, of the column "y". It may use its whole arrays, as `np.cumsum` does.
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
    solver = solver or Solver()
    noise = noise or Noise()
    notes = Notes()
    columns = read_columns(data, dataset, notes)
    curve = CurveModel(model, columns, solver, notes)
    family, points = _points(curve, columns, noise, notes)
    quantities = _derived(derived or {}, curve)
    with workers_for(run) as workers:
        fitter = Fitter(curve, family, bool(noise.sigma), solver, points.inputs, workers)
        fits = fitter.fit(points, solver.max_iterations + 1)
        if fits.status[0] >= status.SINGULAR and (origin := origin_for(curve, solver, points.inputs)):
            shifted = CurveModel(model, columns, solver, notes, origin)
            other = Fitter(shifted, family, bool(noise.sigma), solver, points.inputs, workers)
            if (again := other.fit(points, solver.max_iterations + 1)).status[0] < status.SINGULAR:
                curve, fitter, fits = shifted, other, again
                note_origin(curve, notes)
        code, values = int(fits.status[0]), fits.values[0]
        seen = slice(None) if curve.whole_arrays else points.weights > 0
        inputs = np.ascontiguousarray(points.inputs[:, seen])
        _require_started(curve, code, inputs, family)
        fitted = Fitted(
            model=curve,
            family=family,
            known_errors=bool(noise.sigma),
            inputs=inputs,
            y=points.y[seen],
            weights=points.weights[seen],
            values=values,
            deviance=float(fits.deviance[0]),
            sharp=code < status.SINGULAR and bool(far_from_zero(inputs).any()),
        )
        root = fitted.root(noise.information)
        estimates, errors = _estimates(fitted, quantities, root)
        intervals = estimates[:, None] + np.multiply.outer(errors, [-1, 1]) * fitted.quantile(level)
        if profile:
            intervals[: len(values)] = fitted.profile(errors, level, partial(fitter.refit, points))
    log = fits.log[: fits.iterations[0] + 1] * np.append(2, np.ones(len(values) + 2))
    advise(fitted, code < status.SINGULAR, log[0, 3:], not fitter.plan.linear.all(), notes)
    names = np.array(curve.free, object)
    unknowable = fitted.held | fitted.undetermined
    with np.errstate(all="ignore"):
        covariance = root @ root.T
    used = fitted.weights > 0
    grid = _grid(curve, inputs, at)
    along = fitted.band(inputs, root, level)
    at_data = Band(inputs[:, used], *along[:, used])
    band = Band(grid, *np.empty((3, 0)))
    if grid is inputs:
        band = Band(grid, *along)
    elif grid.shape[1]:
        band = Band(grid, *fitted.band(grid, root, level))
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
        fixed_values=curve.constants[: len(curve.fixed)],
        df=fitted.df,
        deviance=fitted.deviance,
        loglik=fitted.loglik,
        aic=2 * (fitted.rank + int(fitted.held.sum()) + fitted.estimated_scale) - 2 * fitted.loglik,
        predictors=tuple(curve.predictors),
        y=fitted.y[used],
        at_data=at_data,
        band=band,
        log=log,
        notes=tuple(notes),
        provenance=provenance(
            {"model": curve.text, "solver": solver, "noise": noise, "derived": derived, "level": level},
            columns.frame.inputs,
        ),
    )


def _points(model: CurveModel, columns: Columns, noise: Noise, notes: Notes) -> tuple[str, Points]:
    """The family, and the rows that have all their predictors. One that has nothing else gets no weight."""
    y = response_of(model, columns)
    family = family_of(y, noise, notes)
    y, weights = weighted(y, noise, columns)
    inputs = np.array([columns[name] for name in model.predictors]).reshape(-1, len(y))
    placed = ~np.isnan(inputs).any(axis=0)
    used = placed & ~np.isnan(y)
    if len(weights):
        used &= (weights != 0) & ~np.isnan(weights)
    require_sound(columns.frame, model, family, noise, y, weights, used)
    require_doses(model, inputs[:, used])
    if used.sum() < len(model.free):
        raise InputError(
            f"The data have {counted(used.sum(), 'usable row')}, fewer than the {len(model.free)} parameters "
            f"({listing(model.free)})."
        )
    if not used.all():
        notes.info(f"Left out {counted((~used).sum(), 'row')} with a missing value or no weight.")
    kept: Array = placed if model.whole_arrays else used
    return family, Points(
        first=np.array([0, kept.sum()]),
        inputs=np.ascontiguousarray(inputs[:, kept]),
        shared=np.zeros(len(inputs), np.int64),
        y=np.where(used, y, 0.0)[kept],
        weights=np.where(used, weights if len(weights) else 1.0, 0.0)[kept],
    )


def _estimates(fitted: Fitted, quantities: Compiled | None, root: Floats) -> tuple[Floats, Floats]:
    """The parameters and then the derived quantities, with their standard errors."""
    estimates, p = fitted.values, len(fitted.values)
    slopes = np.eye(p)
    if quantities:
        own = np.append(estimates, list(fitted.model.fixed.values()))
        slopes = np.vstack([slopes, quantities.slopes(np.empty((0, 1)), own)[:, :p, 0]])
        estimates = np.append(estimates, quantities(np.empty((0, 1)), own)[:, 0])
    errors = fitted.spread(slopes, root)
    errors[:p][fitted.held | fitted.undetermined] = np.nan
    return estimates, errors


def _grid(model: CurveModel, inputs: Floats, at: Any) -> Floats:
    """Where the band is given. A function of whole arrays would be another curve on other points."""
    if at is not None:
        asked = read_columns(at, None, Notes())
        return np.array([asked[name] for name in model.predictors]).reshape(len(inputs), -1)
    if len(inputs) != 1:
        return np.empty((len(inputs), 0))
    if model.whole_arrays:
        return inputs
    inputs = inputs[np.isfinite(inputs)][None] if np.isfinite(inputs).any() else np.zeros((1, 1))
    if wide_range(inputs[0]):
        return np.geomspace(inputs[inputs > 0].min(), inputs.max(), _BAND_POINTS)[None]
    return np.linspace(inputs.min(), inputs.max(), _BAND_POINTS)[None]


def _derived(formulas: Mapping[str, str], model: CurveModel) -> Compiled | None:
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
        part = model.curve.never_finite(values) if model.curve and model.is_text else None
        ranges = {"normal": "be finite", "binomial": "lie between 0 and 1", "poisson": "not be negative"}
        cause = f"the term '{part.text}' is not finite" if part else f"the curve must {ranges[family]} at every point"
        explain_failure(model, inputs, hints := Notes())
        advice = (
            hints[0].removeprefix("Warning: ") if hints else "Check the data and the formula, or give another start."
        )
        raise InputError(f"The model could not be started: {cause}. {advice}")
