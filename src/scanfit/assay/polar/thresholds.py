"""The thresholds that part the states: a radius and two angles, with their bootstrap intervals.

Each lies where it puts most wells in their likeliest state, halfway between the wells on either side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scanfit.assay.plates import FIRST, MIXED, NONE, SECOND
from scanfit.assay.polar.clusters import angles_of
from scanfit.assay.polar.states import Posterior
from scanfit.runtime.arrays import Array, Floats, Ints

_BEYOND = 0.25  # radians past the axis, and past every well: the threshold of a homozygote that is absent
_DRAWS_AT_ONCE = 1 << 18  # wells in all the resamples that are held together


@dataclass(frozen=True, kw_only=True)
class Thresholds:
    """`values` are the radius from zero and the two angles from `origin`, in the readings' own units.

    What decides that a well is empty is the ellipse about `origin`, with the half-axes `background_radii`. The radius
    is the circle about zero that comes nearest to doing the same. A well outside the ellipse is empty too if that
    is its likeliest state, as when it reads far below the background.
    """

    origin: Floats
    background_radii: Floats
    values: Floats
    intervals: Floats
    calls: Ints


def find_thresholds(readings: Floats, posterior: Posterior, resamples: int, rng: np.random.Generator) -> Thresholds:
    """Each resample draws the wells, and also one account of the plate by its weight."""
    offsets = readings - posterior.origin
    views = np.concatenate([posterior.probabilities[None], posterior.by_account])
    empty = views.argmax(axis=2) == NONE
    reach = np.hypot(*(offsets / posterior.unit).T)
    order = np.argsort(reach, kind="stable")
    least = max(_radius(reach[None, order], empty[:1, order])[0, 0], reach.min() / 2)
    signal = (reach > least) & ~empty[0]
    angles = angles_of(offsets)
    genotypes = FIRST + views[:, :, FIRST:].argmax(axis=2)
    drawn = 1 + rng.choice(len(posterior.weights), resamples, p=posterior.weights)
    radii = _resampled(_radius, np.hypot(*readings.T), empty, drawn, rng)
    turns = _resampled(_angles, angles[signal], genotypes[:, signal], drawn, rng)
    found = np.hstack([radii, turns])
    _, low, high = found[0]
    return Thresholds(
        origin=posterior.origin,
        background_radii=least * posterior.unit,
        values=found[0],
        intervals=np.quantile(found[1:], [0.025, 0.975], axis=0).T,
        calls=np.select([~signal, angles <= low, angles > high], [NONE, FIRST, SECOND], MIXED),
    )


def _resampled(
    cut: Callable[[Floats, Array], Floats], values: Floats, labels: Array, drawn: Ints, rng: np.random.Generator
) -> Floats:
    """The cuts of the wells themselves by the first row of labels, and then of a resample for each row drawn."""
    order = np.argsort(values, kind="stable")
    values, labels = values[order], labels[:, order]
    found = [cut(values[None], labels[:1])]
    step = max(_DRAWS_AT_ONCE // max(len(values), 1), 1)
    for start in range(0, len(drawn), step):
        rows = drawn[start : start + step, None]
        wells = np.sort(rng.integers(max(len(values), 1), size=(len(rows), len(values))), axis=1)
        found.append(cut(values[wells], labels[rows, wells]))
    return np.vstack(found)


def _counts_below(marked: Array) -> Ints:
    """For each place before, between and after a row's wells."""
    return np.pad(np.cumsum(marked, axis=1), ((0, 0), (1, 0)))


def _midpoints(values: Floats, below: Floats, above: Floats) -> Floats:
    return np.column_stack([below, (values[:, 1:] + values[:, :-1]) / 2, above])


def _radius(radii: Floats, empty: Array) -> Floats:
    """For rows of sorted radii; 0 where no well is empty."""
    places = (_counts_below(empty) - _counts_below(~empty)).argmax(axis=1)
    return np.take_along_axis(_midpoints(radii, np.zeros(len(radii)), radii[:, -1]), places[:, None], axis=1)


def _angles(angles: Floats, genotypes: Ints) -> Floats:
    """For rows of sorted angles. The two are equal where no well is mixed."""
    if not angles.size:
        return np.full((len(angles), 2), np.nan)
    first, mixed, second = (_counts_below(genotypes == state) for state in (FIRST, MIXED, SECOND))
    gain = first - mixed
    high = (np.maximum.accumulate(gain, axis=1) + mixed - second).argmax(axis=1)
    low = np.where(np.arange(gain.shape[1]) <= high[:, None], gain, -gain.shape[1]).argmax(axis=1)
    below = np.minimum(angles[:, 0], 0) - _BEYOND
    above = np.maximum(angles[:, -1], math.pi / 2) + _BEYOND
    return np.take_along_axis(_midpoints(angles, below, above), np.column_stack([low, high]), axis=1)


def three_sd(readings: Floats, background: Floats) -> Array:
    """The usual rule: a channel is positive above the background's mean plus three standard deviations."""
    return np.asarray((readings > background.mean(axis=0) + 3 * background.std(axis=0, ddof=1)) @ [FIRST, SECOND])
