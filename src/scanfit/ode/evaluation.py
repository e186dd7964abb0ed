"""`evaluate`: how well a model fits its data at given values."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import BOUNDARY_VALUE, PARTIAL
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.values import free_values
from scanfit.ode.result import Measurements
from scanfit.ode.scoring import prior_cost, scored
from scanfit.ode.simulation import pde_curves
from scanfit.ode.solving.adaptive import dense_curves
from scanfit.ode.solving.curves import Curves
from scanfit.ode.solving.likelihood import Evaluation, Likelihood
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing

_AGREEMENT = 1e-5  # of an observable's size: two integrators that differ by more are not both right
_MOST_ROWS = 25


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EvaluationResult(Result):
    """A model at given values, beside its data. The table has a row for each measurement.

    Attributes
    ----------
    misfit
        As a fit reports it.
    nllh, chi2
        Where the noise is stated: minus the log-likelihood, with its constants and without priors; and the sum of
        the squared residuals, each in units of its sigma.
    prior_cost
        Minus the logarithm of the priors' density, if there are any. A fit minimises its sum with `nllh`.
    """

    kind: ClassVar[str] = "ode.evaluation"
    names: tuple[str, ...] = axes("parameter")
    values: Floats = axes("parameter")
    misfit: float
    weights: str
    nllh: float | None
    chi2: float | None
    prior_cost: float | None
    time_name: str
    space_name: str | None
    experiments: tuple[str, ...] = axes("experiment")
    states: tuple[str, ...] = axes("state")
    observables: tuple[str, ...] = axes("observable")
    data: Measurements
    curves: Curves

    @property
    def parameters(self) -> dict[str, float]:
        """Each value by name, initial values included."""
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def _columns(self) -> Columns:
        data = self.data
        columns: dict[str, Any] = {}
        if self.experiments != ("",):
            columns["experiment"] = np.array(self.experiments, object)[data.experiment]
        columns |= {"observable": np.array(self.observables, object)[data.observable], "time": data.times}
        if self.space_name:
            columns["position"] = data.positions
        return columns | {"value": data.values, "model": data.fitted, "residual": data.weighted_residuals}

    def _summary(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("nllh", "chi2", "prior_cost", "misfit", "weights")},
            "n": len(self.data.values),
            "parameters": {name: {"value": value} for name, value in self.parameters.items()},
            "measurements": records(self._columns()),
        }

    def _text(self) -> str:
        first = f"Misfit {self.misfit:.8g} (weights: {self.weights})"
        if self.nllh is not None:
            first = f"Negative log-likelihood {self.nllh:.8g}, chi-squared {self.chi2:.8g}"
        if self.prior_cost is not None:
            first += f"; the priors add {self.prior_cost:.8g}"
        columns = self._columns()
        table = text_table(columns, dict.fromkeys(columns, ".6g") | {"residual": ".3g"}, most=_MOST_ROWS)
        return f"{first}\n{len(self.data.values):,} measurements\n\n{table}"


def evaluate(problem: Any, values: Mapping[str, float] | None = None, data: Any = None) -> EvaluationResult:
    """Set a model against its data at given values, without fitting.

    Parameters
    ----------
    problem, data
        As for `fit`.
    values
        As for `simulate`. One that is left out takes its nominal value, or its guess if that is one number.
    """
    notes = Notes()
    checked, measured = load(problem, data, notes)
    if checked.kind == BOUNDARY_VALUE:
        raise InputError("A boundary-value problem cannot be integrated. Its fit reports its misfit.")
    observed = {name: entry.term for name, entry in measured.observables.items()}
    model = CompiledModel(checked, measured.experiments, observed, notes, measured)
    free = free_values(model, values or {})
    if (outside := (free < model.limits.lower) | (free > model.limits.upper)).any():
        notes.warn(f"Outside the bounds: {listing(np.array(model.names)[outside])}.")
    if checked.kind == PARTIAL:
        curves, fitted = _of_pde(model, measured, free, notes)
        score = scored(checked, measured, fitted)
    else:
        likelihood = Likelihood(model, measured)
        at = _checked(likelihood, free, notes)
        curves, score = dense_curves(likelihood, free), scored(checked, measured, at.fitted, at.sigmas)
    names = np.array(list(observed))
    if (lacking := ~np.isfinite(score.data.fitted)).any():
        raise InputError(
            f"With these values the model's {names[measured.observable[lacking][0]]} is not finite at the time "
            f"{measured.times[lacking][0]:g}."
        )
    if score.nllh == np.inf:
        notes.warn(
            "The data are impossible at these values: a sigma is not positive, or the model is not positive where its "
            "noise needs that."
        )
    return EvaluationResult(
        names=tuple(model.names),
        values=free,
        misfit=float(np.sum(score.data.weighted_residuals**2)),
        weights=checked.weights,
        nllh=score.nllh,
        chi2=score.chi2,
        prior_cost=prior_cost(model, free),
        time_name=checked.time,
        space_name=checked.space,
        experiments=tuple(measured.experiments),
        states=tuple(model.states),
        observables=tuple(observed),
        data=score.data,
        curves=curves,
        notes=tuple(notes),
        provenance=provenance(
            {"problem": checked.origin.text, "values": dict(zip(model.names, free, strict=True))},
            json.dumps(measured.hashes),
        ),
    )


def _checked(likelihood: Likelihood, free: Floats, notes: Notes) -> Evaluation:
    """By the compiled integrator, which SciPy's must bear out."""
    ours, theirs = likelihood.evaluate(free), likelihood.independent(free)
    if ours.failure and theirs.failure:
        raise InputError(f"The model cannot be evaluated at these values: {ours.failure}.")
    if ours.failure or theirs.failure:
        notes.warn("Only one of two integrators got through at these values, so nothing checks the result.")
        return theirs if ours.failure else ours
    observable = likelihood.data.observable
    sizes = np.zeros(observable.max() + 1)
    np.maximum.at(sizes, observable, np.maximum(np.abs(ours.fitted), np.abs(likelihood.data.values)))
    if (np.abs(ours.fitted - theirs.fitted) > _AGREEMENT * sizes[observable]).any():
        notes.warn("An independent integration does not bear this out. The model may be chaotic or singular here.")
    return ours


def _of_pde(model: CompiledModel, data: Data, free: Floats, notes: Notes) -> tuple[Curves, Floats]:
    """The solution at all of each experiment's times and positions, and its value at each measurement."""
    rows = [data.experiment == e for e in range(len(data.experiments))]
    times = [np.union1d(data.times[own], [start]) for own, start in zip(rows, data.initial_times, strict=True)]
    places = [np.unique(data.positions[own]) for own in rows]
    curves = pde_curves(model, data, free, times, places, notes)
    fitted = np.zeros(len(data.values))
    for e, own in enumerate(rows):
        point = np.searchsorted(times[e], data.times[own]) * len(places[e]) + np.searchsorted(
            places[e], data.positions[own]
        )
        fitted[own] = curves.observed[curves.experiment == e][point, data.observable[own]]
    return curves, fitted
