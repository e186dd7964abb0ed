"""`call`: each well's state from the shape of its plate's scatter, with no model of the assay."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.assay.plates import STATES, Layout, Wells, blank_wells, read_plate, read_wells, report_flags
from scanfit.assay.thresholds import ORIGIN, classify, find_thresholds, three_sd
from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome, resumed_seed
from scanfit.runtime.errors import InputError, Notes
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import workers_for

_LEAST_WELLS = 12
_STRAY = "far brighter than any cluster"
_DOUBTFUL = 0.9  # a well's confidence
_MOST_DOUBTFUL = 0.15  # as a share of the wells with a signal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CallResult(Result):
    """Calls, for one group of wells or many.

    Attributes
    ----------
    states, states_3sd, confidence, group
        For each well: "none", "first", "second", "mixed", or "" if it is flagged or its group failed; the
        same by the mean plus three standard deviations; the share of resamples that call it alike; and its group.
    groups, problems, total_confidence
        For each group: its name, why it failed (or ""), and its wells' mean confidence.
    thresholds, intervals, origins
        Each group's radius and two angles; their 95% bootstrap intervals; and where the angles are taken from.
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
        return (
            columns
            | dict(zip(("radius", "low_angle", "high_angle"), self.thresholds.T, strict=True))
            | {"confidence": self.total_confidence}
        )

    def _summary(self) -> dict[str, Any]:
        intervals = [dict(zip(("radius", "low_angle", "high_angle"), own, strict=True)) for own in self.intervals]
        groups = records({**self._by_group(), "intervals": intervals, "origin": self.origins, "problem": self.problems})
        return {
            "groups": groups,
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
    channels: Sequence[str],
    *,
    by: str | Sequence[str] = (),
    layout: Layout | None = None,
    bootstrap: int = 1000,
    seed: int | None = None,
    run: Run | None = None,
) -> CallResult:
    """Call each well as none, first, second or mixed, by the polar histogram method.

    Parameters
    ----------
    data
        A table, an HDF5 file, a Luminex xPONENT or KASP export, a data frame or a mapping of columns.
    channels
        The columns of the first and the second allele.
    by
        The column or columns, such as the marker or the plate, within which thresholds are found.
    bootstrap, seed
        Resamples, for the thresholds' intervals and the confidences.
    """
    if not 20 <= bootstrap <= 1_000_000:
        raise InputError("The bootstrap needs from 20 to 1,000,000 resamples.")
    notes, layout, seed, by = (
        Notes(),
        layout or Layout(),
        resolve_seed(resumed_seed(seed, run)),
        (by,) if isinstance(by, str) else tuple(by),
    )
    frame = read_plate(data, layout, notes)
    wells, blank = read_wells(frame, channels, notes), blank_wells(frame, layout)
    labels, group = frame.groups(by, notes)
    names, names_of = tuple("/".join(label) or "all" for label in labels), np.array(STATES, object)
    states, simple, confidence = (
        np.full(len(frame), "", object),
        np.full(len(frame), "", object),
        np.full(len(frame), np.nan),
    )
    totals, problems = np.full(len(names), np.nan), []
    all_readings = wells.readings
    for rows in _members(wells, group, len(names)):
        wells.flags[rows[_strays(all_readings[rows], blank[rows])]] = _STRAY
    report_flags(frame, wells.flags, [_STRAY], notes)
    members = _members(wells, group, len(names))

    def work(span: range) -> Outcome:
        rngs = (np.random.default_rng([seed, number]) for number in span)
        done = [
            _thresholds(all_readings[members[n]], blank[members[n]], bootstrap, rng)
            for n, rng in zip(span, rngs, strict=True)
        ]
        return tuple(map(np.concatenate, zip(*done, strict=True)))

    identity = {"job": CallResult.kind, "data": (all_readings, blank, group), "bootstrap": bootstrap, "seed": seed}
    with workers_for(run, **identity) as workers, workers.stage("Calling", len(names)):
        found, intervals, confidence[np.concatenate(members)] = workers.collect(work, len(names))
    for number, (name, rows) in enumerate(zip(names, members, strict=True)):
        readings, problem = all_readings[rows], f"only {len(rows)} wells can be used"
        if len(rows) >= _LEAST_WELLS:
            calls, totals[number] = classify(readings, found[number]), confidence[rows].mean()
            problem = _problem(readings, found[number], calls, confidence[rows], blank[rows])
        if problem:
            notes.warn(f"{name if by else 'The plate'} failed, and is not called: {problem}.")
            wells.flags[rows], confidence[rows] = "no clear clusters", np.nan
        else:
            background = readings[blank[rows]] if blank[rows].sum() >= 3 else readings[calls == 0]
            states[rows], simple[rows] = (
                names_of[calls],
                names_of[three_sd(readings, background)] if len(background) >= 3 else "",
            )
            if (calls[blank[rows]] != 0).any():
                notes.warn(f"{name if by else 'The plate'} has a blank with a signal, which may be contaminated.")
        problems.append(problem)
    return CallResult(
        wells=wells,
        states=states,
        states_3sd=simple,
        confidence=confidence,
        group=group,
        groups=names,
        problems=tuple(problems),
        total_confidence=totals,
        thresholds=found[:, :3].copy(),
        intervals=intervals,
        origins=found[:, ORIGIN].copy(),
        notes=tuple(notes),
        provenance=provenance({"by": by, "layout": layout, "bootstrap": bootstrap}, frame.inputs, seed),
    )


def _members(wells: Wells, group: Ints, count: int) -> list[Ints]:
    """Each group's usable wells."""
    usable = np.flatnonzero(wells.flags == "")
    usable = usable[np.argsort(group[usable], kind="stable")]
    return np.split(usable, np.searchsorted(group[usable], np.arange(1, count)))


def _strays(readings: Floats, blank: Array) -> Array:
    """The few wells so bright that they would set the scale, if the others have clusters of their own."""
    radii, few = np.hypot(*readings.T), max(2, len(readings) // 100)
    if len(radii) < _LEAST_WELLS + few or not (far := radii > 3 * np.sort(radii)[-few - 1]).any():
        return np.zeros(len(radii), bool)
    rest, blank = readings[~far], blank[~far]
    (thresholds,), _, confidence = _thresholds(rest, blank, 100, np.random.default_rng(0))
    calls = classify(rest, thresholds)
    # Where few samples are positive, they are the bright ones, and the rest is one cloud without sure alleles.
    sure = np.sum(np.isin(calls, (1, 2)) & (confidence >= _DOUBTFUL))
    clustered = sure >= max(8, 0.4 * np.sum(calls != 0)) and not _problem(rest, thresholds, calls, confidence, blank)
    return np.asarray(far & clustered)


def _thresholds(readings: Floats, blank: Array, count: int, rng: np.random.Generator) -> Outcome:
    """A group's thresholds and their intervals, each as one row; and its wells' confidences.

    In a resample, blanks are drawn among themselves.
    """
    if len(readings) < _LEAST_WELLS:
        return np.full((1, 5), np.nan), np.full((1, 3, 2), np.nan), np.full(len(readings), np.nan)
    found = find_thresholds(readings, readings[blank])
    calls = classify(readings, found)
    agreed, thresholds, pools = np.zeros(len(readings)), [], (np.flatnonzero(blank), np.flatnonzero(~blank))
    for _ in range(count):
        blanks, others = (readings[rng.choice(pool, len(pool))] for pool in pools)
        thresholds.append(find_thresholds(np.vstack([blanks, others]), blanks))
        agreed += classify(readings, thresholds[-1]) == calls
    return np.array([found]), np.quantile(np.array(thresholds)[:, :3], [0.025, 0.975], axis=0).T[None], agreed / count


def _problem(readings: Floats, thresholds: Floats, calls: Ints, confidence: Floats, blank: Array) -> str:
    """Why the wells show no clear clusters, or ""."""
    signal, single = calls != 0, (calls == 1) | (calls == 2)
    reach = np.hypot(*(readings - thresholds[ORIGIN]).T)
    if not single.any():
        return "no cluster lies along either channel"
    if np.quantile(reach[single], 0.75) < max(
        0.5 * np.hypot(*thresholds[ORIGIN]), 5 * np.median(reach[~signal]) if (~signal).any() else 0
    ):
        return "no signal stands clear of the background"
    if blank.any() and signal[blank].mean() > 0.5:
        return "the blanks have a signal"
    beyond_background = signal | (~blank & (reach > 2 * np.median(reach[~signal] if (~signal).any() else reach)))
    doubtful = int(np.sum(beyond_background & (confidence < _DOUBTFUL)))
    if doubtful > max(_MOST_DOUBTFUL * signal.sum(), 2):
        return f"{doubtful} wells lie between the clusters, against {signal.sum()} with a signal"
    return ""
