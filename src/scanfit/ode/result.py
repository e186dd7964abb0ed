"""The results of `fit` and `simulate`."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.ode.inference.path import Path
from scanfit.ode.inference.profiles import Profiles
from scanfit.ode.problem.definition import STATED
from scanfit.ode.searching.optima import SearchReport
from scanfit.ode.solving.curves import Curves
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import counted, listing

_MOST_OPTIMA, _MOST_DIFFERENCES, _MOST_PAIRS = 4, 4, 12  # that are printed


@dataclass(frozen=True, eq=False)
class Measurements:
    """The data, with the discrete solution's value at each. `weights` are those of the misfit.

    Where the noise is stated, `residuals` are in units of sigma, and `error_bars` reach one sigma to each side of the
    measured value. Both are on the noise's own scale, which is logarithmic for the observables `on_log_scale`.
    """

    experiment: Ints = axes("measurement")
    observable: Ints = axes("measurement")
    times: Floats = axes("measurement", units="time")
    values: Floats = axes("measurement")
    weights: Floats = axes("measurement")
    fitted: Floats = axes("measurement")
    positions: Floats | None = axes("measurement", units="length")
    residuals: Floats | None = field(default=None, metadata={"dimensions": ("measurement",)})
    error_bars: Floats | None = field(default=None, metadata={"dimensions": ("measurement", "low, high")})
    on_log_scale: Array | None = field(default=None, metadata={"dimensions": ("observable",)})

    @property
    def weighted_residuals(self) -> Floats:
        """Their squares sum to the misfit."""
        return (self.values - self.fitted) * np.sqrt(self.weights) if self.residuals is None else self.residuals


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Result):
    """A fitted model.

    Attributes
    ----------
    converged, message
        Whether the fit can be relied on, and what to do if not.
    names, values, errors, intervals
        The free parameters, and then the fitted initial values, called `x(0)`; their standard
        errors; and their 95% intervals: by the bootstrap, or else by profile, or else NaN.
    at_bound, undetermined
        Masks over `names`.
    misfit, misfit_integrated
        Of the discrete solution, and of an adaptive integration from the fitted values. A boundary-value
        problem cannot be integrated, so it is solved again at those values on a finer grid.
    n_fitted
        The number of fitted values, with those of free initial profiles and free boundaries.
    discrete, integrated
        Those two solutions.
    path
        The best individual at each lambda; None where the niches did not run.
    nllh, chi2, prior_cost
        Where the noise is stated: minus the log-likelihood, with its constants and without priors; the sum of the
        squared residuals in units of their sigmas; and minus the logarithm of the priors' density.
    aic
        2 nllh + 2 n_fitted. In least squares, n ln(misfit / n) + 2 (n_fitted + 1).
    vague
        A mask of the values whose standard error is more than twice their size.
    search
        How often the best fit was found, and the other optima. None for a fixed scheme, a PDE or a boundary-value
        problem.
    profiles
        Profile-likelihood intervals, and the profiles themselves.
    shows_identities
        Whether the text and the plot show the `path`. They do in a stored result that does not say.
    """

    kind: ClassVar[str] = "ode.fit"
    converged: bool
    message: str
    names: tuple[str, ...] = axes("parameter")
    values: Floats = axes("parameter")
    errors: Floats = axes("parameter")
    intervals: Floats = axes("parameter", "low, high")
    samples: Floats = axes("resample", "parameter")
    at_bound: Array = axes("parameter")
    undetermined: Array = axes("parameter")
    misfit: float
    misfit_integrated: float
    n_fitted: int | None
    weights: str
    scheme: str
    generations: int
    steps: int
    time_name: str
    space_name: str | None
    experiments: tuple[str, ...] = axes("experiment")
    states: tuple[str, ...] = axes("state")
    observables: tuple[str, ...] = axes("observable")
    durbin_watson: Floats = axes("observable")
    data: Measurements
    discrete: Curves
    integrated: Curves
    path: Path | None
    nllh: float | None = None
    chi2: float | None = None
    aic: float | None = None
    prior_cost: float | None = None
    vague: Array | None = field(default=None, metadata={"dimensions": ("parameter",)})
    search: SearchReport | None = None
    profiles: Profiles | None = None
    shows_identities: bool | None = None

    @property
    def parameters(self) -> dict[str, float]:
        """Each fitted value by name, initial values included."""
        return dict(zip(self.names, self.values.tolist(), strict=True))

    @property
    def on_a_grid(self) -> bool:
        """Whether the fit solved discrete equations, and did not integrate adaptively."""
        return self.scheme != "adaptive"

    def _columns(self) -> Columns:
        columns: dict[str, Any] = {"parameter": self.names, "value": self.values, "se": self.errors}
        ends = {"low": self.intervals[:, 0], "high": self.intervals[:, 1]}
        if len(self.samples):
            columns |= ends
        columns["note"] = [self._note(index) for index in range(len(self.names))]
        if self.profiles and len(self.samples):
            columns |= {"profile_low": self.profiles.intervals[:, 0], "profile_high": self.profiles.intervals[:, 1]}
        elif self.profiles:
            columns |= ends
        return columns

    def _note(self, index: int) -> str:
        words = []
        if self.undetermined[index] or self.at_bound[index]:
            words.append("undetermined" if self.undetermined[index] else "on a bound")
        elif self.vague is not None and self.vague[index]:
            words.append("error far above value")
        if self.profiles:
            for what, ends in (("open", self.profiles.open[index]), ("not followed", self.profiles.lost[index])):
                if ends.any():
                    words.append(f"{what} {' and '.join(np.array(['below', 'above'])[ends])}")
        return "; ".join(words)

    def _summary(self) -> dict[str, Any]:
        rows = {
            row.pop("parameter"): row
            for row in records({name: column for name, column in self._columns().items() if name != "note"})
        }
        initial = {name.replace("(0)", "", 1): rows.pop(name) for name in self.names if "(0)" in name}
        names = np.array(self.names, object)
        summary = {
            name: getattr(self, name)
            for name in ("converged", "message", "misfit", "misfit_integrated", "weights", "scheme", "generations")
        }
        summary |= {
            "parameters": rows,
            "initial": initial,
            "at_bound": names[self.at_bound],
            "undetermined": names[self.undetermined],
        }
        summary |= {
            "nodes": len(self.discrete.times),
            "durbin_watson": dict(zip(self.observables, self.durbin_watson, strict=True)),
            "seed": self.provenance.seed,
        }
        if self.path is not None:
            sides = self.path.identities
            summary |= {"identities": {"conservation": sides[:3], "lambda_to_0": sides[3:5], "lambda_to_1": sides[5:]}}
            if self.path.durbin_watson is not None:
                summary |= {"durbin_watson_equations": dict(zip(self.states, self.path.durbin_watson, strict=True))}
        return summary

    def _later_keys(self) -> dict[str, Any]:
        keys = {name: getattr(self, name) for name in ("nllh", "chi2", "aic", "prior_cost")}
        if self.vague is not None:
            keys["vague"] = np.array(self.names, object)[self.vague]
        if report := self.search:
            optima = zip(report.values, self._heights(report), report.counts, report.equivalent, strict=True)
            keys["search"] = {name: getattr(report, name) for name in ("starts", "found", "stopped", "source")}
            keys["optima"] = [
                {
                    "objective" if self.weights == STATED else "misfit": height,
                    "found": count,
                    "equivalent": equivalent,
                    "parameters": dict(zip(self.names, values, strict=True)),
                }
                for values, height, count, equivalent in optima
            ]
        if profiles := self.profiles:
            ends = {"": profiles.intervals, "_open": profiles.open, "_lost": profiles.lost}
            keys["profiles"] = {
                name: {
                    f"{side}{what}": own[index, k]
                    for what, own in ends.items()
                    for k, side in enumerate(("low", "high"))
                }
                for index, name in enumerate(self.names)
                if index in profiles.parameter
            }
            if profiles.better is not None:
                keys["better_fit"] = dict(zip(self.names, profiles.better, strict=True))
        return {name: value for name, value in keys.items() if value is not None}

    def _heights(self, report: SearchReport) -> Floats:
        """Of the optima: `nllh` with the priors' cost, or the misfit."""
        return report.objective if self.weights == STATED else 2 * report.objective

    def _text(self) -> str:
        lines = [
            self.message,
            f"Misfit {self.misfit:.8g} (weights: {self.weights}); by an independent solution "
            f"{self.misfit_integrated:.8g}",
        ]
        if self.weights == STATED:
            priors = "" if self.prior_cost is None else f" (the priors add {self.prior_cost:.6g})"
            lines.append(f"Negative log-likelihood {self.nllh:.8g}{priors}; AIC {self.aic:.6g}")
        grid = f" on {len(self.discrete.times):,} nodes" if self.on_a_grid else ""
        lines.append(
            f"{len(self.data.values):,} measurements; {self.scheme}{grid}; {self.generations} generations, "
            f"seed {self.provenance.seed}"
        )
        if self.search:
            lines.append(f"Found from {self.search.found:,} of {counted(self.search.starts, 'start')}")
        columns = dict(self._columns())
        columns["note"] = columns.pop("note")
        lines += ["", text_table(columns, dict.fromkeys(columns, ".5g") | {"value": ".6g", "se": ".3g"}), ""]
        if self.profiles:
            lines += [f"95% intervals by {'the bootstrap, and by ' if len(self.samples) else ''}profile likelihood", ""]
        if self.search and len(self.search.values) > 1:
            lines += ["Other optima:", self._other_optima(self.search), ""]
        lines.append(f"Durbin-Watson (2 for independent residuals): {_pairs(self.observables, self.durbin_watson)}")
        if self.path is not None and self.shows_identities is not False:
            lines += self._identities(self.path)
        return "\n".join(lines)

    def _other_optima(self, report: SearchReport) -> str:
        """With the values in which each differs most from the fit."""

        def differences(values: Floats) -> str:
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(np.abs(values - self.values) / (np.abs(values) + np.abs(self.values)))
            shown = np.sort(np.argsort(-gaps, kind="stable")[:_MOST_DIFFERENCES])
            return ", ".join(f"{self.names[index]} {values[index]:.4g}" for index in shown)

        height = "objective" if self.weights == STATED else "misfit"
        columns = {
            height: self._heights(report)[1:],
            "found": report.counts[1:],
            "at": [differences(values) for values in report.values[1:]],
            "note": np.where(report.equivalent[1:], "as good", ""),
        }
        return text_table(columns, {height: ".8g"}, most=_MOST_OPTIMA)

    def _identities(self, path: Path) -> list[str]:
        lines = []
        if path.durbin_watson is not None:
            lines.append(f"The same for the equations, as lambda goes to 0: {_pairs(self.states, path.durbin_watson)}")
        if np.isfinite(path.identities).all():
            sides = [f"{side:.3g}" for side in path.identities]
            lines.append(
                f"Identities, whose sides should agree: {' = '.join(sides[:3])}; {' = '.join(sides[3:5])}; "
                f"{' = '.join(sides[5:])}"
            )
        return lines


def _pairs(names: tuple[str, ...], values: Floats) -> str:
    return listing((f"{name} {value:.2f}" for name, value in zip(names, values, strict=True)), _MOST_PAIRS)


@dataclass(frozen=True, eq=False)
class Carried:
    """Columns of the data that the problem needs beside its observables: constants, inputs and sigmas."""

    names: tuple[str, ...] = axes("column")
    values: Floats = axes("point", "column")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimulationResult(Result):
    """A model's solution. Its table is data that `fit` can read, with the same problem file.

    Attributes
    ----------
    curves
        The states and the observables, without noise.
    measured : shape (points, observables)
        The observables with their noise.
    """

    kind: ClassVar[str] = "ode.simulation"
    time_name: str
    space_name: str | None
    experiment_name: str
    experiments: tuple[str, ...] = axes("experiment")
    states: tuple[str, ...] = axes("state")
    observables: tuple[str, ...] = axes("observable")
    curves: Curves
    measured: Floats = axes("point", "observable")
    carried: Carried | None = None

    def _columns(self) -> Columns:
        columns: dict[str, Any] = {}
        if self.experiment_name:
            columns[self.experiment_name] = np.array(self.experiments, object)[self.curves.experiment]
        columns[self.time_name] = self.curves.times
        if self.space_name:
            columns[self.space_name] = self.curves.positions
        columns |= dict(zip(self.observables, self.measured.T, strict=True))
        if self.carried:
            columns |= dict(zip(self.carried.names, self.carried.values.T, strict=True))
        return columns

    def _summary(self) -> dict[str, Any]:
        return {
            "data": self._columns(),
            "states": dict(zip(self.states, self.curves.states.T, strict=True)),
            "seed": self.provenance.seed,
        }

    def _text(self) -> str:
        return text_table(self._columns(), dict.fromkeys(self._columns(), ".6g"), most=25)
