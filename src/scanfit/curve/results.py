"""What `fit` and `fit_many` return."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.optimize import status
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import counted

_MOST_IN_JSON = 100_000
_ROWS_SHOWN = 20
# Values are crowded near zero, as a dilution series is, if their median and their least are below these shares of
# the largest. Even steps have a median of a half.
_CROWDED_MEDIAN, _CROWDED_LEAST = 0.15, 0.01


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
        source = "scores" if self.information == "scores" else f"{self.information} information"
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
                f"Errors from the {source}; {self.level:.0%} {'profile' if self.profiled else 'Wald'} intervals",
            ]
        )

    def log_text(self) -> str:
        """The iteration log, as `--log` prints it."""
        columns = dict(zip(("deviance", "step length", "damping", *self.parameters), self.log.T, strict=True))
        return text_table(
            {"iteration": np.arange(len(self.log))} | columns,
            dict.fromkeys(columns, ".8g") | {"step length": ".3g", "damping": ".3g"},
        )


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
        head = self._rows(slice(_ROWS_SHOWN))
        more = f"\n... and {len(self.n) - _ROWS_SHOWN:,} more rows" if len(self.n) > _ROWS_SHOWN else ""
        heading = (
            f"{self.model}, {self.family}: {self.counts[: status.SINGULAR].sum():,} of "
            f"{counted(len(self.n), 'curve')} converged"
        )
        return f"{heading}\n\n{text_table(head, dict.fromkeys(head, '.6g'))}{more}"


def wide_range(x: Floats) -> bool:
    """Whether values are better shown on a logarithmic axis, as doses are."""
    if x.min() < 0 or x.max() == 0:
        return False
    above = np.sort(x[x > 0])
    median = (above[len(above) // 2] + above[(len(above) - 1) // 2]) / 2
    return bool(median < _CROWDED_MEDIAN * above[-1] and above[0] < _CROWDED_LEAST * above[-1])
