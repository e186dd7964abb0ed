"""`infer`: each well's state and concentrations, and the population's prevalence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from scanfit.assay.model import Model, as_model, concentrations_of, half_saturation, ligation
from scanfit.assay.plates import STATES, UNKNOWN, Layout, Wells, read_for_model, report_flags
from scanfit.assay.posterior import LEVELS, TABLE_SIZE, WELLS_IN_TASK, Assay, Batch, infer_wells
from scanfit.io.output import Columns, PathLike, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, Notes, counted
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for

UNEXPLAINED = "the model cannot explain it"
_IMPLAUSIBLE = 1e-5  # times the density of readings spread evenly over the whole range
_HIGHEST_WELLS = 400  # the capacity rests on these
_WELLS_IN_ITEM = 32 * WELLS_IN_TASK
_LEAST_FOR_PRIOR = 10  # wells; fewer say next to nothing of three parameters
_NEUTRAL_PREVALENCE = (0.3, 0.3)  # gives every state a fair weight, while the true ones are unknown
_MOST_EM_STEPS = 500
_EM_TOLERANCE = 1e-9  # in a prevalence
_HALF_CHI_SQUARED_95 = 1.920729  # with one degree of freedom
_CAPACITY_HEADROOM = 3  # times the highest load that a reading suggests, which is rough where the signal saturates
_CAPACITY_RANGE = 1e-4  # the least capacity that is tried, over the greatest
_CAPACITY_GRID = 25  # points; the likelihood has a cliff below the highest load, so a bracket is found first
_MOST_UNEXPLAINED = 0.2  # of the wells; more than stray faults account for
_ROWS_SHOWN = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InferenceResult(Result):
    """Each well's posterior. A flagged well has NaN throughout.

    Attributes
    ----------
    model
        With the prior that was used.
    probabilities : shape (wells, 4)
        Of none, first, second and mixed.
    concentrations : shape (wells, 2, 3)
        Each allele's posterior mean, and its 2.5% and 97.5% points.
    prevalence : shape (2, 3)
        Each allele's share of the population as the samples show it, with its 95% likelihood interval.
    shown
        The well, counted from 1, whose posterior `plot` draws.
    """

    kind: ClassVar[str] = "assay.inference"
    model: Model
    wells: Wells
    probabilities: Floats = axes("well", "none, first, second, mixed")
    concentrations: Floats = axes("well", "allele", "mean, low, high")
    prevalence: Floats = axes("allele", "value, low, high")
    shown: int

    @property
    def states(self) -> Array:
        """Each well's most probable state, or "" if it is flagged."""
        return np.where(
            self.wells.flags == "", np.array(STATES, object)[np.nan_to_num(self.probabilities).argmax(axis=1)], ""
        )

    def _results(self) -> dict[str, Any]:
        columns = {"state": self.states} | {
            f"p_{state}": column for state, column in zip(STATES, self.probabilities.T, strict=True)
        }
        columns |= {
            f"x{j + 1}_{name}": self.concentrations[:, j, k]
            for j in range(2)
            for k, name in enumerate(("mean", "low", "high"))
        }
        return columns | {"flag": self.wells.flags}

    def _columns(self) -> Columns:
        return self.wells.with_results(self._results())

    def _summary(self) -> dict[str, Any]:
        prevalence = [dict(zip(("value", "low", "high"), row, strict=True)) for row in self.prevalence]
        summary = {
            "wells": len(self.probabilities),
            "flagged": np.sum(self.wells.flags != ""),
            "counts": {state: np.sum(self.states == state) for state in STATES},
        }
        return summary | {
            "prevalence": prevalence,
            "prior": {"prevalence": self.model.prior_prevalence, "capacity": self.model.prior_capacity},
            "posterior": self._results(),
        }

    def _text(self) -> str:
        counts = ", ".join(f"{np.sum(self.states == state):,} {state}" for state in STATES)
        shares = [
            f"{name} {value:.3f} ({low:.3f} to {high:.3f})" if np.isfinite(value) else f"{name} unknown"
            for name, (value, low, high) in zip(self.wells.channels, self.prevalence, strict=True)
        ]
        columns = dict(zip(self.wells.channels, self.wells.readings.T, strict=True)) | self._results()
        head = {name: column[:_ROWS_SHOWN] for name, column in columns.items()}
        hidden = len(self.states) - _ROWS_SHOWN
        more = f"\n... and {hidden:,} more rows" if hidden > 0 else ""
        return (
            f"{counted(len(self.states), 'well')}: {counts}\nPrevalence with 95% intervals: "
            f"{', '.join(shares)}\n\n{text_table(head, {f'p_{state}': '.3f' for state in STATES})}{more}"
        )


def state_weights(prevalence: Sequence[float] | Floats, capacity: float) -> Floats:
    """Eq. 4.0.3."""
    a, b = prevalence
    return np.array([(1 - a) * (1 - b), a * (1 - b) / capacity, (1 - a) * b / capacity, 2 * a * b / capacity**2])


def noise_density(model: Model, noise: Floats) -> Floats:
    """With the channels on the last axis."""
    positive = np.maximum(noise, 1e-300)
    return np.asarray(
        np.exp(
            -0.5 * ((np.log(positive) - model.noise_mu) / model.noise_sigma) ** 2
            - np.log(positive * np.sqrt(2 * np.pi) * model.noise_sigma)
        )
    )


def integrate(
    model: Model, readings: Floats, prevalence: Sequence[float] | Floats, capacity: float, workers: Workers
) -> Batch:
    noises = np.exp(np.multiply.outer(model.noise_sigma, LEVELS) + np.array(model.noise_mu)[:, None])
    density = noise_density(model, np.multiply.outer(np.arange(TABLE_SIZE + 2) / TABLE_SIZE, noises[:, 0])).T.copy()
    density[:, TABLE_SIZE:] = 0
    assay = Assay(
        half=half_saturation(model),
        mixing=ligation(model),
        maximum=np.array(model.fma_maximum),
        exponent=model.fma_exponent,
        noises=noises,
        density=density,
        capacity=float(capacity),
        prior=state_weights(prevalence, capacity),
    )

    def feed(span: range) -> Floats:
        return np.ascontiguousarray(readings[span.start * _WELLS_IN_ITEM : span.stop * _WELLS_IN_ITEM])

    items = max(-(-len(readings) // _WELLS_IN_ITEM), 1)
    work = partial(_integrate_wells, assay, workers)
    evidence, summaries = workers.collect(work, items, feed, weight=len(readings) / items)
    return Batch(assay=assay, readings=readings, evidence=evidence, summaries=summaries)


def _integrate_wells(assay: Assay, workers: Workers, readings: Floats) -> Outcome:
    batch = Batch(assay, readings, evidence=np.empty((len(readings), 4)), summaries=np.empty((len(readings), 2, 3)))
    workers.drive(infer_wells, batch, -(-len(readings) // WELLS_IN_TASK))
    return batch.evidence, batch.summaries


def _prevalence(evidence: Floats, capacity: float, floor: float = 0.0) -> tuple[Floats, float]:
    """The most likely prevalences, by expectation and maximisation; and their log-likelihood."""
    prevalence = np.array(_NEUTRAL_PREVALENCE)
    for _ in range(_MOST_EM_STEPS):
        weights = state_weights(prevalence, capacity)
        totals = evidence @ weights + floor
        counts = (1 / totals) @ evidence * weights
        before = prevalence
        prevalence = np.clip((counts[1:3] + counts[3]) / max(counts.sum(), 1e-300), 0, 1)
        if np.abs(prevalence - before).max() < _EM_TOLERANCE:
            break
    return prevalence, float(np.log(totals).sum())


def _prevalence_intervals(evidence: Floats, capacity: float) -> Floats:
    """Where the likelihood of one prevalence, at the other's estimate, has fallen by the 95% point of chi-squared."""
    from scipy.optimize import brentq

    if not len(evidence):
        return np.full((2, 3), np.nan)
    best, top = _prevalence(evidence, capacity)
    rows = []
    for j in range(2):

        def fall(value: float, j: int = j) -> float:
            weights = state_weights(np.where(np.arange(2) == j, value, best), capacity)
            return float(top - np.log(evidence @ weights + 1e-300).sum() - _HALF_CHI_SQUARED_95)

        rows.append([best[j], *(end if fall(end) <= 0 else brentq(fall, end, best[j]) for end in (0.0, 1.0))])
    return np.array(rows)


def _estimate_capacity(model: Model, readings: Floats, floor: float, workers: Workers) -> float:
    """By maximum likelihood. The thesis's estimate, eq. 6.0.9, says where to look."""
    from scipy.optimize import minimize_scalar

    usual_noise = np.exp(np.array(model.noise_mu) - np.array(model.noise_sigma) ** 2)
    loads = concentrations_of(model, readings - usual_noise).sum(axis=1)
    highest = np.argsort(-loads)[:_HIGHEST_WELLS]
    widest = _CAPACITY_HEADROOM * loads.max() + 1e-6 * half_saturation(model)  # above zero, if all wells are empty
    evidence = integrate(model, readings, _NEUTRAL_PREVALENCE, widest, workers).evidence

    def badness(logarithm: float) -> float:
        capacity = np.exp(logarithm)
        evidence[highest] = integrate(model, readings[highest], _NEUTRAL_PREVALENCE, capacity, workers).evidence
        return -_prevalence(evidence, capacity, floor)[1]

    # Below this, wells that are not integrated again would begin to feel the capacity.
    least = max(loads[highest[-1]] if len(loads) > _HIGHEST_WELLS else 0.0, _CAPACITY_RANGE * widest)
    grid = np.linspace(np.log(least), np.log(widest), _CAPACITY_GRID)
    best = int(np.argmin([badness(value) for value in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(np.exp(minimize_scalar(badness, bounds=bracket, options={"xatol": 1e-3}).x))


def _estimate_prior(model: Model, readings: Floats, floor: float, workers: Workers, notes: Notes) -> Model:
    """Fill in what the model's prior lacks."""
    if len(readings) < _LEAST_FOR_PRIOR:
        raise InputError(
            f"The prior cannot be estimated from {counted(len(readings), 'well')}. Give prevalence and capacity "
            "under [prior] in the model file."
        )
    capacity = model.prior_capacity
    if capacity is None:
        capacity = _estimate_capacity(model, readings, floor, workers)
        notes.info(f"Estimated the capacity from the samples: {capacity:.5g}.")
    prevalence = model.prior_prevalence
    if prevalence is None:
        evidence = integrate(model, readings, _NEUTRAL_PREVALENCE, capacity, workers).evidence
        found = _prevalence(evidence, capacity, floor)[0]
        # Half a well is added either way, so that no state is ruled out for not being seen.
        prevalence = tuple((found * len(readings) + 0.5) / (len(readings) + 1))
        notes.info(f"Estimated the prior's prevalences from the samples: {prevalence[0]:.4f} and {prevalence[1]:.4f}.")
    return replace(model, prior_capacity=capacity, prior_prevalence=prevalence)


def infer(
    data: Any,
    channels: Sequence[str] | None,
    model: Model | PathLike,
    *,
    layout: Layout | None = None,
    show: int | None = None,
    run: Run | None = None,
) -> InferenceResult:
    """Invert the assay: the posterior of each well's state and of both concentrations.

    Parameters
    ----------
    data, channels, layout
        As for `call`. Blanks and other controls get a posterior, but do not count towards the population.
    model
        A model, or its file. What its prior lacks is estimated from the samples.
    show
        The well, counted from 1, whose posterior is plotted; by default the least certain.
    """
    notes = Notes()
    layout = layout or Layout()
    model = as_model(model)
    plate = read_for_model(data, channels, layout, notes)
    frame, wells = plate.frame, plate.wells
    samples = plate.controls == UNKNOWN
    if show is not None and not 1 <= show <= len(frame):
        raise InputError(f"The well to show must be from 1 to {len(frame):,}.")
    rows = np.flatnonzero(wells.flags == "")
    floor = _IMPLAUSIBLE / np.prod(model.fma_maximum)
    with workers_for(run, job=InferenceResult.kind, data=(wells.readings, samples), model=model) as workers:
        if model.prior_capacity is None or model.prior_prevalence is None:
            with workers.stage("Estimating the prior, wells", None):
                model = _estimate_prior(model, wells.readings[rows[samples[rows]]], float(floor), workers, notes)
        assert model.prior_capacity is not None and model.prior_prevalence is not None
        with workers.stage("Inferring", len(rows)):
            batch = integrate(model, wells.readings[rows], model.prior_prevalence, model.prior_capacity, workers)
    totals = batch.evidence @ batch.assay.prior
    explained = totals > floor
    wells.flags[rows[~explained]] = UNEXPLAINED
    report_flags(frame, wells.flags, [UNEXPLAINED], notes)
    if (~explained).mean() > _MOST_UNEXPLAINED:
        notes.warn("So many wells are unexplained that the model may be of another assay, or the channels swapped.")
    probabilities = np.full((len(frame), 4), np.nan)
    concentrations = np.full((len(frame), 2, 3), np.nan)
    probabilities[rows[explained]] = batch.evidence[explained] * batch.assay.prior / totals[explained, None]
    concentrations[rows[explained]] = batch.summaries[explained]
    return InferenceResult(
        model=model,
        wells=wells,
        probabilities=probabilities,
        concentrations=concentrations,
        prevalence=_prevalence_intervals(batch.evidence[explained & samples[rows]], model.prior_capacity),
        shown=show or int(np.nan_to_num(probabilities.max(axis=1), nan=2).argmin()) + 1,
        notes=tuple(notes),
        provenance=provenance({"layout": layout}, frame.inputs),
    )
