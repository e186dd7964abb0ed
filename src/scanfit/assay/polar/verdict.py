"""One group's calls, and whether they can be trusted."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from scanfit.assay.plates import FIRST, NONE, SECOND
from scanfit.assay.polar.clusters import polar_of
from scanfit.assay.polar.scatter import far_brighter
from scanfit.assay.polar.states import Posterior, posterior_of
from scanfit.assay.polar.thresholds import find_thresholds
from scanfit.runtime.arrays import Array, Floats, Ints

LEAST_WELLS = 12  # fewer cannot show four clusters
_SURE = 0.9  # a confidence; the calls of a clean plate have more
_BETWEEN = 0.8  # a well less sure than this, even if the best account of the plate is right, lies between clusters
_MOST_BETWEEN = 0.25  # of the wells with a signal
_MOST_UNSURE = 0.15  # of the wells with a signal, before that is worth a warning
_FEW = 2  # wells; a fault of so few is theirs, and shows in their confidence
_CLOUD = 0.11  # radians; a plate whose clusters are wider on average has none,
_TIGHT = 0.05  # unless one is as narrow as this, as the homozygotes beside a fan of mixed infections are
_CLEAR = 8  # standard deviations of the background, from it to the brightest cluster
_WEAK = 0.3  # of its genotype's full signal
_MOST_WEAK = 0.5  # for each well that is not; field samples have up to 0.25, and a failed KASP marker 0.6 or more
_LEAST_HOMOZYGOTES = 8  # that show wells to be more than a background


class Problem(IntEnum):
    """Why a group is not called."""

    NO_PROBLEM = 0
    FEW_WELLS = 1
    NO_SIGNAL = 2
    BRIGHT_BLANKS = 3
    ONE_CLOUD = 4
    SMEARED = 5
    BETWEEN_CLUSTERS = 6


class Doubt(IntEnum):
    """Why many of a group's calls have a low confidence."""

    NO_DOUBT = 0
    LONE_CLUSTER = 1
    NAMES = 2
    OVERLAP = 3


class Verdicts(NamedTuple):
    """Of one group or many. The first three have a row for each well, and the others for each group."""

    calls: Ints
    confidence: Floats
    stray: Array
    problems: Ints
    doubts: Ints
    thresholds: Floats
    intervals: Floats
    origins: Floats
    background_radii: Floats


def call_group(readings: Floats, controls: Ints, resamples: int, rng: np.random.Generator) -> Verdicts:
    verdicts = Verdicts(
        calls=np.full(len(readings), NONE),
        confidence=np.full(len(readings), np.nan),
        stray=np.zeros(len(readings), bool),
        problems=np.array([Problem.FEW_WELLS]),
        doubts=np.array([Doubt.NO_DOUBT]),
        thresholds=np.full((1, 3), np.nan),
        intervals=np.full((1, 3, 2), np.nan),
        origins=np.full((1, 2), np.nan),
        background_radii=np.full((1, 2), np.nan),
    )
    if len(readings) < LEAST_WELLS:
        return verdicts
    kept, posterior = _without_strays(readings, controls)
    verdicts.stray[~kept] = True
    if posterior is None:
        verdicts.problems[0] = Problem.NO_SIGNAL
        return verdicts
    found = find_thresholds(readings[kept], posterior, resamples, rng)
    confidence = posterior.probabilities[np.arange(kept.sum()), found.calls]
    verdicts.calls[kept] = found.calls
    verdicts.confidence[kept] = confidence
    verdicts.problems[0] = _problem(readings[kept], controls[kept], posterior, found.calls)
    verdicts.doubts[0] = _doubt(posterior, found.calls, confidence)
    verdicts.thresholds[0] = found.values
    verdicts.intervals[0] = found.intervals
    verdicts.origins[0] = found.origin
    verdicts.background_radii[0] = found.background_radii
    return verdicts


def _without_strays(readings: Floats, controls: Ints) -> tuple[Array, Posterior | None]:
    """A few very bright wells are strays if the others have clusters of their own. If not, they are the positives."""
    kept = ~far_brighter(readings)
    if LEAST_WELLS <= kept.sum() < len(kept) and (rest := posterior_of(readings[kept], controls[kept])):
        calls = rest.probabilities.argmax(axis=1)
        homozygotes = np.sum(rest.probabilities[:, [FIRST, SECOND]].max(axis=1) > _BETWEEN)
        if homozygotes >= _LEAST_HOMOZYGOTES and not _problem(readings[kept], controls[kept], rest, calls):
            return kept, rest
    return np.ones(len(readings), bool), posterior_of(readings, controls)


def _problem(readings: Floats, controls: Ints, posterior: Posterior, calls: Ints) -> Problem:
    best = posterior.accounts[0]
    signal = calls != NONE
    blanks = controls == NONE
    if blanks.any() and signal[blanks].mean() > 0.5:
        return Problem.NO_SIGNAL if best.is_lone_cluster else Problem.BRIGHT_BLANKS
    brightness = (readings / posterior.unit).sum(axis=1)
    if blanks.any() and signal.any() and np.median(brightness[blanks]) > np.median(brightness[signal]):
        return Problem.BRIGHT_BLANKS
    used = best.mixture.used
    angles, radii = best.mixture.angles[used], np.exp(best.mixture.levels[used])
    centres = best.background.origin + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    if not signal.any() or best.background.distances(centres).max() < _CLEAR**2:
        return Problem.NO_SIGNAL
    widths = best.mixture.widths[used]
    if np.average(widths, weights=best.wells[: len(widths)] + 1) > _CLOUD and widths.min() > _TIGHT:
        return Problem.ONE_CLOUD
    if _is_smeared(readings, posterior):
        return Problem.SMEARED
    between = np.sum(posterior.by_account[0].max(axis=1) < _BETWEEN)
    if between > max(_MOST_BETWEEN * signal.sum(), _FEW):
        return Problem.BETWEEN_CLUSTERS
    return Problem.NO_PROBLEM


def _is_smeared(readings: Floats, posterior: Posterior) -> bool:
    """Whether amplification mostly stalled, which leaves no gap between the background and the clusters."""
    best = posterior.accounts[0]
    used = best.mixture.used
    polar = polar_of(readings / posterior.unit, best.background)
    nearest = np.abs(polar.angles[:, None] - best.mixture.angles[used]).argmin(axis=1)
    levels = np.array([best.mixture.levels[used][best.names == state].max() for state in best.names])
    bright = polar.radii > _WEAK * np.exp(levels[nearest])
    weak = ~bright & (posterior.probabilities[:, NONE] < _SURE)
    return bool(weak.sum() > max(_MOST_WEAK * bright.sum(), LEAST_WELLS))


def _doubt(posterior: Posterior, calls: Ints, confidence: Floats) -> Doubt:
    unsure = confidence < _SURE
    if unsure.sum() <= max(_MOST_UNSURE * np.sum(calls != NONE), _FEW):
        return Doubt.NO_DOUBT
    if posterior.accounts[0].is_lone_cluster:
        return Doubt.LONE_CLUSTER
    clear_of_others = posterior.by_account[0].max(axis=1) >= _SURE
    return Doubt.NAMES if clear_of_others[unsure].mean() > 0.5 else Doubt.OVERLAP
