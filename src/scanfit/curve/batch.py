"""`fit_many`: curves by the million, each with its own status."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from scanfit.curve.advice import explain_failure, note_origin, origin_for, require_doses, swap_warning
from scanfit.curve.inference import Fitted
from scanfit.curve.kernel import Fits, Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise, Solver
from scanfit.curve.results import BatchResult
from scanfit.curve.sample import family_of
from scanfit.curve.search.sample import samples_of
from scanfit.curve.solving import Fitter, far_from_zero, swapped
from scanfit.curve.sources import ArraySource, TableSource
from scanfit.io.output import PathLike
from scanfit.io.store import creating, label, mapped, provenance, write_record
from scanfit.optimize import status
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.memory import require_memory
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

_PRECISION = 2e-5  # in standard errors. Counts go on to rounding error, since only then does separation show.
_FIELDS = {"values": "f8", "errors": "f8", "deviance": "f8", "n": "i4", "status": "i1"}
_PROBED_CURVES = 32  # the first ones, on which the model's structure and the need for an origin are judged


def fit_many(
    data: Any,
    model: str | Callable[..., Any],
    *,
    by: str | Sequence[str] = (),
    solver: Solver | None = None,
    noise: Noise | None = None,
    dataset: str | None = None,
    out: PathLike | None = None,
    run: Run | None = None,
) -> BatchResult:
    """Fit one model to many curves. A curve that cannot be fitted gets a status that says why, and the others go on.

    Parameters
    ----------
    data, by
        A table, and the column or columns that tell the curves apart. Or, without `by`, a mapping of
        arrays or an HDF5 file of datasets (in the group `dataset`), which is read in chunks: the response
        has shape (curves, points), and each other name that shape or (points,). NaN marks a missing point.
    out
        An HDF5 file to which the fits are written as they are made.

    The other parameters are those of `fit`.
    """
    solver = solver or Solver()
    noise = noise or Noise()
    notes = Notes()
    by = (by,) if isinstance(by, str) else tuple(by)
    with ExitStack() as stack:
        source = TableSource(data, dataset, by, notes) if by else ArraySource(data, dataset, stack)
        curve = CurveModel(model, source.columns, solver, notes)
        source.prepare(curve, noise)
        count, p, counts = source.count, len(curve.free), np.zeros(len(status.NAMES), np.int64)
        identity = {"job": BatchResult.kind, "data": source.identity, "model": model, "solver": solver, "noise": noise}
        workers = stack.enter_context(workers_for(run, **identity))
        if out is None:
            require_memory(count * (16 * p + 13), f"Holding {count:,} fits", "Stream them to a file with --out.")
        shapes = {name: (count, p)[: 1 + (name in ("values", "errors"))] for name in _FIELDS}
        file = out and stack.enter_context(creating(out, BatchResult.kind))
        arrays: dict[str, Any] = {
            name: label(file.create_dataset(name, shapes[name], kind), ("curve", "parameter"))
            if file
            else np.empty(shapes[name], kind)
            for name, kind in _FIELDS.items()
        }
        some = source.points(range(min(_PROBED_CURVES, source.most, count)))
        binary = np.isin(some.y[~np.isnan(some.y)], (0, 1)).all()  # only then can further curves change the family
        family = family_of((source.points(range(min(source.most, count))) if binary else some).y, noise, notes)
        inputs = _probed_inputs(some, curve)
        fitter = Fitter(curve, family, bool(noise.sigma), solver, inputs, workers)
        if origin := origin_for(curve, solver, inputs):
            shifted = CurveModel(model, source.columns, solver, notes, origin)
            other = Fitter(shifted, family, bool(noise.sigma), solver, inputs, workers)
            if _n_converged(other.fit(some)) > _n_converged(fitter.fit(some)):
                curve, fitter = shifted, other
                note_origin(curve, notes)
        fitter.plan = fitter.plan._replace(precision=_PRECISION if family == "normal" else 0.0)
        n_swapped = 0

        def work(points: Points) -> Outcome:
            fits = fitter.fit(points)
            if curve.failure:
                raise curve.failure[0]
            if noise.information != "expected":
                _other_errors(fits, points, curve, family, noise)
            return tuple(np.asarray(getattr(fits, name), kind) for name, kind in _FIELDS.items())

        with workers.stage("Fitting curves", count):
            for span, outcome in workers.spread(work, count, source.points, most=source.most):
                for array, part in zip(arrays.values(), outcome, strict=True):
                    array[span.start : span.stop] = part
                counts += np.bincount(outcome[-1], minlength=len(counts))
                if curve.plateaus_bounded:
                    n_swapped += int(swapped(curve, outcome[0]).sum())
        if n_swapped:
            notes.warn(f"In {counted(n_swapped, 'curve')}, {swap_warning(curve)}")
        if counts[status.SINGULAR : status.NOT_FINITE + 1].any() or counts[status.BAD_DATA]:
            explain_failure(curve, inputs, notes)
        for code in np.flatnonzero(counts[status.SINGULAR :]) + status.SINGULAR:
            which = f" ({listing(map('/'.join, source.groups[np.asarray(arrays['status']) == code]))})" if by else ""
            notes.warn(
                f"{counted(counts[code], 'curve')}{which} ended as {status.NAMES[code]}. "
                f"{status.STATUSES[status.NAMES[code]]}"
            )
        result = BatchResult(
            model=curve.text,
            family=family,
            information=noise.information,
            names=tuple(curve.free),
            by=by,
            groups=source.groups,
            statuses=status.NAMES,
            counts=counts,
            **arrays,
            notes=tuple(notes),
            provenance=provenance({"model": curve.text, "solver": solver, "noise": noise, "by": by}, source.inputs),
        )
        if file:
            write_record(file, result)
    return replace(result, **mapped(out, list(_FIELDS))) if out else result


def _n_converged(fits: Fits) -> int:
    return int((fits.status < status.SINGULAR).sum())


def _probed_inputs(points: Points, model: CurveModel) -> Floats:
    """These curves' points, or for a function the longest one's. Doses that are negative in every curve are refused."""
    curves = np.arange(len(points.first) - 1)
    each = [inputs for _, sample in samples_of(points, curves, model.whole_arrays) for inputs in sample.inputs]
    refusals = []
    for inputs in each:
        try:
            require_doses(model, inputs)
        except InputError as error:
            refusals.append(error)
    if refusals and len(refusals) == sum(inputs.shape[1] > 0 for inputs in each):
        raise refusals[0]
    if model.curve:
        return np.hstack(each)
    return max(each, key=lambda inputs: inputs.shape[1])  # type: ignore[no-any-return]


def _other_errors(fits: Fits, points: Points, model: CurveModel, family: str, noise: Noise) -> None:
    """Errors from the observed information or the scores, a curve at a time: far slower than the fits."""
    for curves, sample in samples_of(points, np.flatnonzero(fits.status < status.NOT_FINITE), model.whole_arrays):
        for i, c in enumerate(curves):
            fitted = Fitted(
                model=model,
                family=family,
                known_errors=bool(noise.sigma),
                inputs=sample.inputs[i],
                y=sample.y[i],
                weights=sample.roots[i] ** 2,
                values=fits.values[c],
                deviance=fits.deviance[c],
                sharp=bool(far_from_zero(sample.inputs[i]).any()),
            )
            fits.errors[c] = np.where(np.isnan(fits.errors[c]), np.nan, fitted.errors(noise.information))
