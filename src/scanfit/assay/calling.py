"""`call`: each well's state from the shape of its plate's scatter, with no model of the assay."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from scanfit.assay.plates import NONE, STATES, Layout, Plate, Wells, read_plate, report_flags
from scanfit.assay.polar.thresholds import three_sd
from scanfit.assay.polar.verdict import Doubt, Problem, Verdicts, call_group
from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome, resumed_seed
from scanfit.runtime.errors import InputError, Notes, listing
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import workers_for

_LEAST_RESAMPLES = 20  # fewer have no 95% interval
_MOST_RESAMPLES = 1_000_000
_LEAST_FOR_3SD = 3  # wells, to take a standard deviation from
_THRESHOLDS = ("radius", "low_angle", "high_angle")
_STRAY = "far brighter than any cluster"
_PROBLEMS = {
    Problem.NO_PROBLEM: "",
    Problem.FEW_WELLS: "only {wells} wells can be used",
    Problem.NO_SIGNAL: "no signal stands clear of the background",
    Problem.BRIGHT_BLANKS: "the blanks have a signal",
    Problem.ONE_CLOUD: "the wells form a cloud, and no clusters",
    Problem.SMEARED: "too many wells trail off into the background",
    Problem.BETWEEN_CLUSTERS: "too many wells lie between the clusters",
}
_DOUBTS = {
    Doubt.LONE_CLUSTER: (
        "there is one cluster and no background to compare it with, so its state is a guess. Add blanks, or samples "
        "of known genotype"
    ),
    Doubt.NAMES: (
        "the clusters could be named in more than one way, as when a genotype is absent, so their confidence is low. "
        "Look at the plot"
    ),
    Doubt.OVERLAP: "the clusters overlap, so many calls have a low confidence. Look at the plot",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CallResult(Result):
    """Calls, for one group of wells or many.

    Attributes
    ----------
    states, states_3sd, confidence, group
        For each well: "none", "first", "second", "mixed", or "" if it is flagged or its group failed; the
        same by the mean plus three standard deviations; the probability that its state is right; and its group.
    groups, problems, total_confidence
        For each group: its name, why it failed (or ""), and its wells' mean confidence.
    thresholds, intervals, origins
        Each group's radius and two angles; their 95% bootstrap intervals; and where the angles are taken from,
        which is the background.
    background_radii
        For each group, the half-axes of the ellipse about its origin that holds the wells called "none". The
        radius is that of the circle about zero which comes nearest to it. Older stored results have None.
    """

    kind: ClassVar[str] = "assay.call"
    wells: Wells
    states: Array = axes("well")
    states_3sd: Array = axes("well")
    confidence: Floats = axes("well")
    group: Ints = axes("well")
    groups: tuple[str, ...] = axes("group")
    problems: tuple[str, ...] = axes("group")
    total_confidence: Floats = axes("group")
    thresholds: Floats = axes("group", "radius, low angle, high angle", units="fluorescence, radians")
    intervals: Floats = axes("group", "threshold", "low, high")
    origins: Floats = axes("group", "channel", units="fluorescence")
    background_radii: Floats | None = field(
        default=None, metadata={"dimensions": ("group", "channel"), "units": "fluorescence"}
    )

    @property
    def _failed(self) -> bool:
        return all(self.problems)

    def _columns(self) -> Columns:
        return self.wells.with_results(
            {
                "state": self.states,
                "confidence": self.confidence,
                "state_3sd": self.states_3sd,
                "flag": self.wells.flags,
            }
        )

    def _by_group(self) -> Columns:
        counts = {state: np.bincount(self.group[self.states == state], minlength=len(self.groups)) for state in STATES}
        columns = {
            "group": self.groups,
            "status": ["failed" if problem else "called" for problem in self.problems],
            "wells": np.bincount(self.group),
            **counts,
        }
        return columns | dict(zip(_THRESHOLDS, self.thresholds.T, strict=True)) | {"confidence": self.total_confidence}

    def _summary(self) -> dict[str, Any]:
        intervals = [dict(zip(_THRESHOLDS, own, strict=True)) for own in self.intervals]
        groups = {**self._by_group(), "intervals": intervals, "origin": self.origins, "problem": self.problems}
        if self.background_radii is not None:
            groups["background_radii"] = self.background_radii
        return {
            "groups": records(groups),
            "flagged": np.sum(self.wells.flags != ""),
            "states": self.states,
            "seed": self.provenance.seed,
        }

    def _text(self) -> str:
        table = text_table(self._by_group(), {"radius": ".4g", "confidence": ".3f"}, most=40)
        return (
            f"Calls on {' and '.join(self.wells.channels)}; angles in radians; seed {self.provenance.seed}\n\n{table}"
        )


def call(
    data: Any,
    channels: Sequence[str] | None = None,
    *,
    by: str | Sequence[str] = (),
    layout: Layout | None = None,
    bootstrap: int = 1000,
    seed: int | None = None,
    run: Run | None = None,
) -> CallResult:
    """Call each well as none, first, second or mixed, by the polar method.

    Parameters
    ----------
    data
        A table, an HDF5 file, a QuantStudio, Fluidigm, KASP or Luminex export, a data frame or a mapping of columns.
    channels
        The columns of the first and the second allele; by default an export's own.
    by
        The column or columns, such as the marker or the plate, within which thresholds are found; by default an
        export's assay.
    bootstrap, seed
        Resamples, for the thresholds' intervals. The calls and their confidences depend on neither.
    """
    if not _LEAST_RESAMPLES <= bootstrap <= _MOST_RESAMPLES:
        raise InputError(f"The bootstrap needs from {_LEAST_RESAMPLES} to {_MOST_RESAMPLES:,} resamples.")
    notes = Notes()
    layout = layout or Layout()
    seed = resolve_seed(resumed_seed(seed, run))
    plate = read_plate(data, channels, layout, notes)
    wells = plate.wells
    by = (by,) if isinstance(by, str) else tuple(by)
    if plate.assay and not by:
        by = (plate.assay,)
    labels, group = plate.frame.groups(by, notes)
    names = tuple("/".join(label) or "all" for label in labels)
    members = _members(wells, group, len(names))

    work = partial(_call_groups, wells.readings, plate.controls, members, bootstrap, seed)
    identity = {
        "data": (wells.readings, plate.controls, group, wells.flags == ""),
        "bootstrap": bootstrap,
        "seed": seed,
    }
    with workers_for(run, job=CallResult.kind, **identity) as workers, workers.stage("Calling", len(names)):
        verdicts = Verdicts(*workers.collect(work, len(names)))

    usable = np.concatenate(members)
    calls = np.full(len(group), NONE)
    calls[usable] = verdicts.calls
    confidence = np.full(len(group), np.nan)
    confidence[usable] = verdicts.confidence
    wells.flags[usable[verdicts.stray]] = _STRAY
    report_flags(plate.frame, wells.flags, [_STRAY], notes)
    members = _members(wells, group, len(names))
    totals = np.array([confidence[rows].mean() if len(rows) else np.nan for rows in members])

    subjects = np.array(names if by else ["The plate"], object)
    problems = [_PROBLEMS[code].format(wells=len(rows)) for code, rows in zip(verdicts.problems, members, strict=True)]
    states_3sd = np.full(len(group), "", object)
    for subject, problem, rows in zip(subjects, problems, members, strict=True):
        if problem:
            notes.warn(f"{subject} failed, and is not called: {problem}.")
            wells.flags[rows] = "no clear clusters"
            confidence[rows] = np.nan
        else:
            states_3sd[rows] = _states_3sd(wells.readings[rows], plate.blanks[rows], calls[rows])
            _check_controls(plate, subject, rows, calls, notes)
    for doubt, message in _DOUBTS.items():
        if (own := (verdicts.doubts == doubt) & (verdicts.problems == Problem.NO_PROBLEM)).any():
            notes.warn(f"{listing(subjects[own])}: {message}.")
    return CallResult(
        wells=wells,
        states=np.where(wells.flags == "", np.array(STATES, object)[calls], ""),
        states_3sd=states_3sd,
        confidence=confidence,
        group=group,
        groups=names,
        problems=tuple(problems),
        total_confidence=totals,
        thresholds=verdicts.thresholds,
        intervals=verdicts.intervals,
        origins=verdicts.origins,
        background_radii=verdicts.background_radii,
        notes=tuple(notes),
        provenance=provenance({"by": by, "layout": layout, "bootstrap": bootstrap}, plate.frame.inputs, seed),
    )


def _members(wells: Wells, group: Ints, count: int) -> list[Ints]:
    """Each group's usable wells."""
    usable = np.flatnonzero(wells.flags == "")
    usable = usable[np.argsort(group[usable], kind="stable")]
    return np.split(usable, np.searchsorted(group[usable], np.arange(1, count)))


def _call_groups(
    readings: Floats, controls: Ints, members: list[Ints], resamples: int, seed: int, span: range
) -> Outcome:
    done = [
        call_group(
            readings[members[number]], controls[members[number]], resamples, np.random.default_rng([seed, number])
        )
        for number in span
    ]
    return tuple(map(np.concatenate, zip(*done, strict=True)))


def _states_3sd(readings: Floats, blanks: Array, calls: Ints) -> Array:
    background = readings[blanks if blanks.sum() >= _LEAST_FOR_3SD else calls == NONE]
    if len(background) < _LEAST_FOR_3SD:
        return np.full(len(readings), "", object)
    return np.asarray(np.array(STATES, object)[three_sd(readings, background)])


def _check_controls(plate: Plate, subject: str, rows: Ints, calls: Ints, notes: Notes) -> None:
    expected = plate.controls[rows]
    if (calls[rows][expected == NONE] != NONE).any():
        notes.warn(f"{subject} has a blank with a signal, which may be contaminated.")
    for row in rows[(expected > NONE) & (expected != calls[rows])]:
        wanted, found = STATES[plate.controls[row]], STATES[calls[row]]
        notes.warn(f"{plate.frame.place(row)}: the control for '{wanted}' is called '{found}'.")
