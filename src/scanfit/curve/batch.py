"""`fit_many`: curves by the million, each with its own status."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from scanfit.curve.aliases import fit_unaliased
from scanfit.curve.inference import Fitted
from scanfit.curve.kernel import Fits, Points
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise, Solver
from scanfit.curve.sample import family_of
from scanfit.curve.solving import fit_points, make_plan
from scanfit.curve.sources import ArraySource, TableSource
from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, creating, label, mapped, provenance, write_record
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import Notes, counted, listing
from scanfit.runtime.memory import require_memory
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

_PRECISION = 2e-5  # in standard errors. Counts go on to rounding error, since only then does separation show.
_MOST_IN_JSON = 100_000
_FIELDS = {"values": "f8", "errors": "f8", "deviance": "f8", "n": "i4", "status": "i1"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BatchResult(Result):
    """Many fits of one model. If they went to a file, the arrays are mapped from it and not held in memory.

    Attributes
    ----------
    by, groups : shape (curves, len(by))
        The grouping columns, and each curve's values of them.
    values, errors : shape (curves, parameters)
        An error is NaN for what is undetermined or on a bound.
    deviance, n
        For the normal family, the weighted residual sum of squares; and the points used.
    status, statuses, counts
        Each curve's index into `statuses`, and how many curves have each.
    """

    kind: ClassVar[str] = "curve.batch"
    model: str
    family: str
    information: str
    names: tuple[str, ...] = axes("parameter")
    by: tuple[str, ...]
    groups: Array = axes("curve", "by")
    values: Floats = axes("curve", "parameter")
    errors: Floats = axes("curve", "parameter")
    deviance: Floats = axes("curve")
    n: Array = axes("curve")
    status: Array = axes("curve")
    statuses: tuple[str, ...] = axes("status")
    counts: Ints = axes("status")

    @property
    def converged(self) -> Array:
        """A mask of the curves that converged."""
        return np.asarray(self.status < status.SINGULAR)

    @property
    def _failed(self) -> bool:
        return not self.counts[: status.SINGULAR].any()

    def _rows(self, rows: slice) -> Columns:
        columns: dict[str, Any] = dict(zip(self.by, self.groups[rows].T, strict=True)) or {
            "curve": np.arange(*rows.indices(len(self.n)))
        }
        for a, name in enumerate(self.names):
            columns |= {name: self.values[rows, a], f"{name}_se": self.errors[rows, a]}
        own = {
            "rss" if self.family == "normal" else "deviance": self.deviance[rows],
            "n": self.n[rows],
            "converged": self.status[rows] < status.SINGULAR,
        }
        own |= {"status": np.array(self.statuses, object)[self.status[rows]]}
        return columns | {f"{name}_fit" if name in columns else name: column for name, column in own.items()}

    def _columns(self) -> Columns:
        return self._rows(slice(None))

    def _summary(self) -> dict[str, Any]:
        counts = {name: count for name, count in zip(self.statuses, self.counts, strict=True) if count}
        summary = {
            "model": self.model,
            "family": self.family,
            "information": self.information,
            "curves": len(self.n),
            "counts": counts,
        }
        return summary | {
            "converged": not self.counts[status.SINGULAR :].any(),
            "fits": records(self._columns()) if len(self.n) <= _MOST_IN_JSON else None,
        }

    def _text(self) -> str:
        head = self._rows(slice(20))
        more = f"\n... and {len(self.n) - 20:,} more rows" * (len(self.n) > 20)
        heading = (
            f"{self.model}, {self.family}: {self.counts[: status.SINGULAR].sum():,} of "
            f"{counted(len(self.n), 'curve')} converged"
        )
        return f"{heading}\n\n{text_table(head, dict.fromkeys(head, '.6g'))}{more}"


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
    solver, noise, notes, by = (
        solver or Solver(),
        noise or Noise(),
        Notes(),
        (by,) if isinstance(by, str) else tuple(by),
    )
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
        some = source.points(range(min(source.most, count)))
        family = family_of(some.y, noise, notes)
        plan = make_plan(curve, family, bool(noise.sigma), solver, _some_inputs(some))
        plan = plan._replace(precision=_PRECISION * (family == "normal"))
        del some

        def work(points: Points) -> Outcome:
            fits = fit_unaliased(fit_points, curve, points, plan, workers)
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


def _inputs_of(points: Points, rows: Ints, first: Ints) -> Floats:
    return np.array(
        [row[rows - first * shared] for row, shared in zip(points.inputs, points.shared, strict=True)]
    ).reshape(-1, len(rows))


def _some_inputs(points: Points) -> Floats:
    rows = np.arange(min(len(points.y), 500))
    return _inputs_of(points, rows, points.first[np.searchsorted(points.first, rows, "right") - 1])


def _other_errors(fits: Fits, points: Points, model: CurveModel, family: str, noise: Noise) -> None:
    """Errors from the observed information or the scores, a curve at a time: far slower than the fits."""
    for c in np.flatnonzero(fits.status < status.NOT_FINITE):
        rows = np.arange(points.first[c], points.first[c + 1])
        inputs, y, weights = (
            _inputs_of(points, rows, points.first[c]),
            points.y[rows],
            points.weights[rows] if len(points.weights) else np.ones(len(rows)),
        )
        used = ~(np.isnan(y) | np.isnan(inputs).any(axis=0)) & (weights > 0)
        fitted = Fitted(
            model, family, bool(noise.sigma), inputs[:, used], y[used], weights[used], fits.values[c], fits.deviance[c]
        )
        fits.errors[c] = np.where(
            np.isnan(fits.errors[c]), np.nan, np.sqrt(np.diag(fitted.covariance(noise.information)))
        )
