"""The three thresholds of the polar histogram method (Kouri 2008, 9.1): a radius and two angles.

The histograms are smoothed, so that a plate's few wells do not make false minima; the radius is binned
by its logarithm, so that the scale of the signal does not matter; and angles are taken from the
background, which in some chemistries is far from zero.
"""

import math

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints

RADIUS, LOW, HIGH, ORIGIN = 0, 1, 2, slice(3, 5)
_RADIUS_BINS, _ANGLE_BINS = 100, 64
_ANGLES = (-0.25, math.pi / 2 + 0.25)
_NEAR_AXIS = 0.45  # radians; a single allele's cluster lies within this of its axis
_NEAR_CORNER = 0.15  # as a share of the signal; the wells without signal lie within this of the background


def _histogram(values: Floats, low: float, high: float, bins: int, width: float) -> tuple[Floats, Floats]:
    """The bins' centres, and counts smoothed by a Gaussian of `width` bins whose peak is 1."""
    counts = np.bincount(np.clip((values - low) * (bins / (high - low)), 0, bins - 1).astype(np.int64), minlength=bins)
    kernel = np.exp(-0.5 * (np.arange(1 - bins, bins) / width) ** 2)
    return low + (np.arange(bins) + 0.5) * (high - low) / bins, np.convolve(counts.astype(float), kernel, "valid")


def _mid_gap(values: Floats, at: float) -> float:
    """Halfway between the values on either side, which leaves the most room for both."""
    below, above = values[values <= at], values[values > at]
    return (below.max() + above.min()) / 2 if len(below) and len(above) else at


def _radius(radii: Floats) -> float:
    """The first clear minimum after the first maximum, or 0."""
    offset = 0.01 * radii.max()
    logs = np.log(radii + offset)
    centres, density = _histogram(logs, logs.min(), logs.max() + 1e-9, _RADIUS_BINS, 4.0)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    clear = np.append(density < 0.6 * peaks, False)
    if not clear.any():
        return 0.0
    first = int(clear.argmax())
    valley = density[first : first + int(clear[first:].argmin())]
    # The floor of a long valley is ragged, so take the point at which it is first reached.
    floor = first + int(np.argmax(valley <= 1.5 * valley.min() + 0.01 * density[:first].max()))
    return math.exp(_mid_gap(logs, centres[floor])) - offset


def _first_angle(angles: Floats) -> float:
    """The foot of the cluster along the first axis; or an angle below all, if there is no such cluster."""
    centres, density = _histogram(angles, *_ANGLES, _ANGLE_BINS, 1.3)
    near = int(np.searchsorted(centres, _NEAR_AXIS))
    peak = foot = int(density[:near].argmax())
    if peak == near - 1 or density[peak] < 0.5:
        return _ANGLES[0]
    while (
        foot < _ANGLE_BINS - 1
        and density[foot] > 0.03 * density[peak]
        and (density[foot + 1] < density[foot] or density[foot] > 0.5 * density[peak])
    ):
        foot += 1
    return min(_mid_gap(angles, centres[foot]), max(centres[foot], math.pi / 4))


def polar(readings: Floats, thresholds: Floats) -> tuple[Floats, Floats]:
    x, y = (readings - thresholds[ORIGIN]).T
    return np.hypot(*readings.T), np.arctan2(y, x)


def find_thresholds(readings: Floats, blanks: Floats) -> Floats:
    """The radius, the two angles, and the point from which angles are taken. `readings` includes the `blanks`."""
    radii, corner = np.hypot(*readings.T), np.quantile(readings, 0.01, axis=0)
    radius = _radius(radii) if radii.max() > 0 else 0.0
    origin = np.median(readings[radii <= radius], axis=0) if radius else corner
    if math.dist(origin, corner) > _NEAR_CORNER * np.hypot(*(readings - corner).T).max():
        radius, origin = 0.0, corner  # the lowest cluster is an allele's
    if len(blanks):
        own, origin = np.hypot(*blanks.T), np.median(blanks, axis=0)
        if radius < np.median(own):
            radius = max(own.mean() + 3 * own.std(), 1.1 * own.max())
    thresholds = np.array([radius, *_ANGLES, *origin])
    angles = polar(readings[radii > radius], thresholds)[1]
    low, high = _first_angle(angles), math.pi / 2 - _first_angle(math.pi / 2 - angles)
    thresholds[[LOW, HIGH]] = (low, high) if low <= high else (low + high) / 2
    return thresholds


def classify(readings: Floats, thresholds: Floats) -> Ints:
    """Indices into `STATES`."""
    radii, angles = polar(readings, thresholds)
    return np.where(
        radii <= thresholds[RADIUS],
        0,
        np.where(angles <= thresholds[LOW], 1, np.where(angles > thresholds[HIGH], 2, 3)),
    )


def three_sd(readings: Floats, background: Floats) -> Array:
    """The usual rule: a channel is positive above the background's mean plus three standard deviations."""
    return np.asarray((readings > background.mean(axis=0) + 3 * background.std(axis=0, ddof=1)) @ [1, 2])
