"""Which genotype each cluster may be: the prior of a mixture under each way to name its clusters.

No angle is ruled out. Three clusters name themselves by their order. With fewer, what is left to go by is that
homozygotes lie towards the axes and heterozygotes between, that all are about equally bright once the channels'
unknown gains are allowed for, and that populations tend to have Hardy-Weinberg proportions.
"""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from scanfit.assay.plates import FIRST, MIXED, SECOND
from scanfit.assay.polar.background import Background
from scanfit.assay.polar.clusters import EMPTY, SLOTS, Mixtures
from scanfit.runtime.arrays import Floats, Ints

# A distribution is a sum of normal ones, each as (weight, mean, standard deviation). They are set wider than TaqMan,
# KASP, Fluidigm and Luminex plates show. Angles are those that equal gains would give.
Normals = tuple[tuple[float, float, float], ...]
_LOG_GAIN: Normals = ((0.85, 0, 0.4), (0.15, 0, 1.2))  # of the second channel over the first
_CROSSTALK: Normals = ((0.5, 0.08, 0.1), (0.47, 0.33, 0.18), (0.03, 0.2, 0.4))  # a homozygote's angle from its axis
_HETEROZYGOTE: Normals = ((0.9, math.pi / 4, 0.14), (0.1, math.pi / 4, 0.3))
_DOSAGE: Normals = ((1, math.pi / 4, 0.3),)  # the angle of one of several mixed clusters
_TWIN: Normals = ((2, 0, 0.05),)  # from one part of a homozygote's cluster up to the next; one-sided, so doubled
_HOMOZYGOTE_LEVEL = 0.15  # standard deviations of the logarithm of the radius, about the plate's own
_MIXED_LEVEL = 0.27
_LEVEL_TAIL = (0.03, 3)  # this share of plates vary so many times as much
_SPLIT_HOMOZYGOTE = 0.1  # the odds of one more cluster, as skew or pooled plates cause
_SPLIT_MIXED = 0.1  # likewise, as in polyploids
_APART = 0.22  # radians; neighbouring genotypes are closer than this only in a poor assay
_APART_FALL = 0.035  # radians, as a standard deviation
# Beyond a usual size, a width is penalised as a lognormal is: (that size, the deviation of its logarithm).
_HOMOZYGOTE_WIDTH = (0.04, 0.6)  # radians
_MIXED_WIDTH = (0.06, 0.9)  # mixed infections fill the whole fan
_NOISE = (0.015, 0.7)  # the background's, over the signal

# The background, over the signal.
_SUBTRACTED = 0.35  # the share of plates on which it is about zero
_SUBTRACTED_ERROR = 0.03
_LOG_BASELINE: Normals = ((1, math.log(0.2), 1.0),)  # on the others, of its distance from zero
_HIGH_BASELINE = (1.0, 0.2)  # as for widths; an assay with less signal than background is seldom used
_BASELINE_ANGLE: Normals = ((0.99, math.pi / 4, 0.28), (0.01, math.pi / 4, 2))
_GUESS_AREA = 0.03  # that a guess at an unseen background stands for
_NO_EMPTY_WELLS = 0.25  # the share of such plates
_BLANKS = (0.45, 4)  # of the others, this share have about so many, whatever their size;
_FAILURES = (0.35, 12)  # this share have about one in so many; and the rest have any number

# The population: (inbreeding coefficient, weight). What is left is for samples in any proportions.
_POPULATIONS = ((0.0, 0.4), (0.3, 0.1), (0.95, 0.15))
_MOST_COUNTED = 400  # wells; more would resolve the grid of allele frequencies


@cache
def namings(size: int) -> Ints:
    """Every way to give states to so many clusters, in the order of their angles. Shape (namings, size)."""
    return np.array(list(combinations_with_replacement((FIRST, MIXED, SECOND), size)))


def log_priors(mixture: Mixtures, wells: Floats, background: Background, unit: Floats) -> Floats:
    """For each of one mixture's `namings`. `wells` is the number in each of its parts."""
    used = mixture.used
    names = namings(int(used.sum()))
    gains = np.linspace(-3.5, 3.5, 47)
    stretch = np.exp((gains - math.log(unit[1] / unit[0])) / 2)[:, None]
    x = np.cos(mixture.angles[used]) * stretch
    y = np.sin(mixture.angles[used]) / stretch
    angles = np.arctan2(y - x, x + y) + math.pi / 4  # (gains, clusters)
    squeeze = 1 / (x**2 + y**2)  # the derivative of these angles by the fitted ones
    levels = mixture.levels[used] - np.log(squeeze) / 2
    total = (
        _log_density(gains, _LOG_GAIN)
        + math.log(gains[1] - gains[0])
        + np.log(squeeze).sum(axis=1)
        + _angle_prior(names, angles, mixture.widths[used] * squeeze)
        + _level_prior(names, levels)
        + _background_prior(background, stretch[:, 0], np.exp(levels.max(axis=1)))
    )
    # This is judged in the readings' own units, or an extreme gain would pass off a homozygote as the background.
    signal = np.exp(mixture.levels[used]) * np.hypot(
        np.cos(mixture.angles[used]) * unit[0], np.sin(mixture.angles[used]) * unit[1]
    )
    total += _beyond(np.hypot(*background.origin * unit) / signal.max(), _HIGH_BASELINE)
    population = _population_prior(names, wells[:SLOTS][used])
    return np.asarray(np.logaddexp.reduce(total, axis=1) + population + _empty_prior(background, wells))


def _log_density(values: Floats, normals: Normals) -> Floats:
    terms = (weight / sd * np.exp(-0.5 * ((values - mean) / sd) ** 2) for weight, mean, sd in normals)
    return np.asarray(np.log(sum(terms) / math.sqrt(2 * math.pi) + 1e-300))


def _beyond(values: Floats, usual: tuple[float, float]) -> Floats:
    size, deviation = usual
    return np.asarray(-0.5 * (np.log(np.maximum(values / size, 1)) / deviation) ** 2)


def _angle_prior(names: Ints, angles: Floats, widths: Floats) -> Floats:
    """Shape (namings, gains)."""
    states = names[:, None, :]
    mixed_clusters = (names == MIXED).sum(axis=1)
    several = (mixed_clusters > 1)[:, None, None]
    mixed = np.where(several, _log_density(angles, _DOSAGE), _log_density(angles, _HETEROZYGOTE))
    first, second = _log_density(angles, _CROSSTALK), _log_density(math.pi / 2 - angles, _CROSSTALK)
    places = np.where(states == MIXED, mixed, np.where(states == FIRST, first, second))

    gaps = np.diff(angles, axis=1)
    lower, upper = states[..., :-1], states[..., 1:]
    twin = (lower == upper) & (upper != MIXED)
    places[..., 1:] = np.where(twin, _log_density(gaps, _TWIN) + math.log(_SPLIT_HOMOZYGOTE), places[..., 1:])
    steps = np.where((lower == FIRST) & (upper == SECOND), 2, 1)
    crowding = np.where(lower == upper, 0, -0.5 * (np.maximum(_APART - gaps / steps, 0) / _APART_FALL) ** 2)

    breadth = np.where(states == MIXED, _beyond(widths, _MIXED_WIDTH), _beyond(widths, _HOMOZYGOTE_WIDTH))
    split = np.where(mixed_clusters > 1, math.log(_SPLIT_MIXED), 0)
    return np.asarray((places + breadth).sum(axis=2) + crowding.sum(axis=2) + split[:, None])


def _level_prior(names: Ints, levels: Floats) -> Floats:
    """Normal about a level that may be anything, and is integrated out. Shape (namings, gains)."""
    precisions = np.where(names == MIXED, _MIXED_LEVEL**-2, _HOMOZYGOTE_LEVEL**-2)[:, None, :]
    precision = precisions.sum(axis=2)
    centre = (precisions * levels).sum(axis=2) / precision
    squares = (precisions * (levels - centre[..., None]) ** 2).sum(axis=2)
    free = names.shape[1] - 1
    constant = (np.log(precisions).sum(axis=2) - np.log(precision) - free * math.log(2 * math.pi)) / 2
    share, wider = _LEVEL_TAIL
    usual = math.log(1 - share) - squares / 2
    unusual = math.log(share) - free * math.log(wider) - squares / (2 * wider**2)
    return np.asarray(constant + np.logaddexp(usual, unusual))


def _background_prior(background: Background, stretch: Floats, signal: Floats) -> Floats:
    """For each gain."""
    x = background.origin[0] * stretch / signal
    y = background.origin[1] / stretch / signal
    distance = np.maximum(np.hypot(x, y), _SUBTRACTED_ERROR)
    angle = np.arctan2(y - x, x + y) + math.pi / 4
    raised = np.exp(_log_density(np.log(distance), _LOG_BASELINE) + _log_density(angle, _BASELINE_ANGLE)) / distance**2
    near_zero = np.exp(-0.5 * (x**2 + y**2) / _SUBTRACTED_ERROR**2)
    if not background.wells:
        return np.asarray(
            np.log(_SUBTRACTED * near_zero + (1 - _SUBTRACTED) * np.clip(raised * _GUESS_AREA, 1e-300, 0.5))
        )
    density = _SUBTRACTED * near_zero / (2 * math.pi * _SUBTRACTED_ERROR**2) + (1 - _SUBTRACTED) * raised
    (xx, _), (_, yy) = background.covariance
    noise = np.sqrt((xx * stretch**2 + yy / stretch**2) / 2) / signal
    return np.asarray(np.log(density * background.area / signal**2 + 1e-300) + _beyond(noise, _NOISE))


def _empty_prior(background: Background, wells: Floats) -> float:
    """Of the share of empty wells; with what Laplace's approximation takes for it and for their cluster."""
    if not background.wells:
        return math.log(_NO_EMPTY_WELLS)
    total = wells.sum()
    empty = min(max(wells[EMPTY], 1), total - 1)
    share = empty / total
    with_blanks, blanks = _BLANKS
    with_failures, among = _FAILURES
    density = (
        with_blanks * total / blanks * math.exp(-empty / blanks)
        + with_failures * among * (1 - share) ** (among - 1)
        + (1 - with_blanks - with_failures)
    )
    error = math.sqrt(2 * math.pi * share * (1 - share) / total)
    return math.log((1 - _NO_EMPTY_WELLS) * density * error / empty) - math.log(empty)


@cache
def _genotype_grid() -> tuple[Floats, Floats]:
    """The logarithms of the three genotypes' frequencies at each point of a grid, and of the points' weights."""
    p = 1 / (1 + np.exp(np.linspace(-7, 7, 71)))
    q = 1 - p
    weights = (p * q) ** 0.4  # a U-shaped beta distribution: rare alleles are common
    frequencies = [[p * p + f * p * q, 2 * p * q * (1 - f), q * q + f * p * q] for f, _ in _POPULATIONS]
    shares = [share * weights / weights.sum() for _, share in _POPULATIONS]
    return np.log(np.hstack(frequencies)), np.log(np.hstack(shares))


def _population_prior(names: Ints, wells: Floats) -> Floats:
    """The probability of the clusters' sizes under each naming, over what it is at their fitted shares."""
    wells = np.maximum(wells, 1e-9) * min(1, _MOST_COUNTED / max(wells.sum(), 1))
    clusters = np.stack([names == state for state in (FIRST, MIXED, SECOND)], axis=1)  # (namings, genotypes, clusters)
    counts = (clusters * wells).sum(axis=2)
    frequencies, weights = _genotype_grid()
    bred = np.logaddexp.reduce(np.einsum("ij,jk->ik", counts, frequencies) + weights, axis=1)
    # Otherwise each of the seven sets of genotypes is as likely.
    each_set = (1 - sum(share for _, share in _POPULATIONS)) / 7
    chosen = np.array([_any_shares(row[row > 0]) for row in counts]) + math.log(each_set)
    within = [sum(_any_shares(wells[own]) for own in naming) for naming in clusters]
    fitted = np.sum(wells * np.log(wells / wells.sum()))
    return np.asarray(np.logaddexp(bred, chosen) + within - fitted)


def _any_shares(wells: Floats) -> float:
    """The logarithm of the probability that wells fall so into parts, if all shares are equally likely."""
    sizes = wells.tolist()
    if len(sizes) < 2:
        return 0.0
    return math.lgamma(len(sizes)) + sum(math.lgamma(size + 1) for size in sizes) - math.lgamma(sum(sizes) + len(sizes))
