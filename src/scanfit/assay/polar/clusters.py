"""Clusters as rays from the background, not yet named. Many mixtures are fitted side by side.

A cluster is Student's t in its angle and in the logarithm of its radius. The background's noise widens the angle of a
dim well. Some of a cluster's wells are weak, and lie anywhere along its ray. A few are wild, and lie anywhere at all.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from scanfit.assay.polar.background import Background
from scanfit.assay.polar.scatter import Scatter
from scanfit.runtime.arrays import Array, Floats

SLOTS = 4  # three genotypes, and one to spare for a genotype that lies in several clusters
EMPTY, WILD = SLOTS, SLOTS + 1  # the two parts of a mixture that follow its clusters

_DEGREES = 7  # of Student's t; odd, so that the density is a whole power
_PEAK = math.gamma((_DEGREES + 1) / 2) / (math.gamma(_DEGREES / 2) * math.sqrt(_DEGREES * math.pi))
_WIDTHS = (0.02, 0.08)  # radians; a small cluster is taken to be as wide as the plate's others, within these
_SPREADS = (0.06, 0.25)  # likewise, in the logarithm of the radius
_BORROWED_WELLS = 1.5  # what that counts for
_WILD_WELLS = 0.2  # expected among `_WILD_AMONG`, before any is seen
_WILD_AMONG = 100
_MOST_WILD = 0.015  # of the wells; more would be mixed wells that fill the fan between the homozygotes
_WILD_AREA = 2.0  # square units
_UNSEEN_WELLS = 0.05  # at a background where none was seen
_WEAK_WELLS = 0.5  # expected among `_WEAK_AMONG`, likewise
_WEAK_AMONG = 10
_BRIGHT = 0.3  # of a full signal; the angle of a dimmer well is too noisy to place a cut by
_CLEAR = 4  # standard deviations from the background
_SPLITS = 4  # cuts that part the most variance, which find the large clusters
_GAPS = 2  # cuts in the widest other gaps, which find the rare ones
_KEPT = 4  # mixtures of each size that are refined
_STEPS = 6  # the starts are near, so few are needed


class Polar(NamedTuple):
    radii: Floats
    angles: Floats
    blur: Floats  # the variance of the angle that the background's noise causes
    empty: Floats  # the background's density


@dataclass(frozen=True, kw_only=True)
class Mixtures:
    """Each array has a row for each mixture; and most have a column for each slot, of which `used` are in order."""

    used: Array
    angles: Floats
    widths: Floats
    levels: Floats  # the logarithm of the radius
    spreads: Floats
    weak: Floats  # the share of weak wells
    shares: Floats  # of the slots, `EMPTY` and `WILD`

    def take(self, rows: Array | int | None) -> "Mixtures":
        return Mixtures(**{name: value[rows] for name, value in vars(self).items()})


class Fits(NamedTuple):
    mixtures: Mixtures
    evidence: Floats  # the log-likelihood, integrated over the clusters' parameters as if their priors' density were 1
    wells: Floats  # (mixtures, parts)
    memberships: Floats  # (mixtures, parts, points)
    log_densities: Floats  # (mixtures, points)


def angles_of(offsets: Floats) -> Floats:
    """With the break opposite the diagonal, as far from all signals as it can be."""
    x, y = offsets.T
    return np.asarray(np.arctan2(y - x, x + y) + math.pi / 4)


def polar_of(points: Floats, background: Background) -> Polar:
    offsets = points - background.origin
    angles = angles_of(offsets)
    (xx, xy), (_, yy) = background.covariance
    sine, cosine = np.sin(angles), np.cos(angles)
    across = xx * sine**2 - 2 * xy * sine * cosine + yy * cosine**2
    radii = np.maximum(np.hypot(*offsets.T), np.sqrt(across))
    return Polar(radii=radii, angles=angles, blur=across / radii**2, empty=background.density(points))


class _Terms(NamedTuple):
    densities: Floats  # (mixtures, parts, points), times the parts' shares
    turns: Floats  # from each cluster's angle
    variances: Floats  # of those
    angle_pull: Floats  # 1 at the centre, and falling in the tails
    level_pull: Floats
    strong: Floats  # the probability that a member is not weak


def _terms(mixtures: Mixtures, polar: Polar) -> _Terms:
    power = (_DEGREES + 1) // 2
    turns = polar.angles - mixtures.angles[..., None]
    variances = mixtures.widths[..., None] ** 2 + polar.blur
    angle_pull = 1 / (1 + turns**2 / (_DEGREES * variances))
    spreads = mixtures.spreads[..., None]
    level_pull = 1 / (1 + (np.log(polar.radii) - mixtures.levels[..., None]) ** 2 / (_DEGREES * spreads**2))
    weak = mixtures.weak[:, None, None]
    full = np.exp(mixtures.levels)[..., None]
    as_strong = (1 - weak) * _PEAK / spreads * _whole_power(level_pull, power) / polar.radii
    along = as_strong + weak / full * (polar.radii < full)
    densities = np.empty((len(turns), SLOTS + 2, len(polar.radii)))
    across = _PEAK * _whole_power(angle_pull, power) / np.sqrt(variances)
    densities[:, :SLOTS] = across * along / polar.radii
    densities[:, EMPTY] = polar.empty
    densities[:, WILD] = 1 / _WILD_AREA
    densities *= mixtures.shares[..., None]
    return _Terms(
        densities=densities,
        turns=turns,
        variances=variances,
        angle_pull=angle_pull,
        level_pull=level_pull,
        strong=as_strong / along,
    )


def _whole_power(values: Floats, power: int) -> Floats:
    """Several times as fast as `**`."""
    result = values.copy()
    for _ in range(power - 1):
        result *= values
    return result


def memberships_of(mixtures: Mixtures, polar: Polar) -> Floats:
    """Shape (mixtures, parts, points)."""
    densities = _terms(mixtures, polar).densities
    return np.asarray(densities / densities.sum(axis=1, keepdims=True))


def fit_mixtures(scatter: Scatter, background: Background) -> Fits | None:
    """The distinct good mixtures of one to four clusters; or None if no well is clear of the background."""
    polar = polar_of(scatter.points, background)
    clear = background.distances(scatter.points) > _CLEAR**2
    if not clear.any():
        return None
    bright = clear & (polar.radii >= _BRIGHT * np.quantile(polar.radii[clear], 0.8))
    mixtures = _starts(polar, bright, scatter.weights)
    mixtures = _improved(mixtures, polar, scatter.weights, background)
    sizes = mixtures.used.sum(axis=1)
    order = np.argsort(-_assessed(mixtures, polar, scatter).evidence, kind="stable")
    mixtures = mixtures.take(np.concatenate([order[sizes[order] == size][:_KEPT] for size in range(1, SLOTS + 1)]))
    for _ in range(_STEPS):
        mixtures = _improved(mixtures, polar, scatter.weights, background)
    fits = _assessed(mixtures, polar, scatter)
    rows = _distinct(fits)
    return Fits(
        mixtures=mixtures.take(rows),
        evidence=fits.evidence[rows],
        wells=fits.wells[rows],
        memberships=fits.memberships[rows],
        log_densities=fits.log_densities[rows],
    )


def _cuts(angles: Floats, weights: Floats) -> list[int]:
    """Places in the sorted angles at which one cluster may end and the next begin."""
    mass = np.append(0, np.cumsum(weights))
    moment = np.append(0, np.cumsum(weights * angles))
    edges = [0, len(angles)]
    for _ in range(min(_SPLITS, len(angles) - 1)):
        places = np.setdiff1d(np.arange(len(angles)), edges)
        after = np.searchsorted(edges, places)
        start, stop = np.array(edges)[after - 1], np.array(edges)[after]
        left, right = mass[places] - mass[start], mass[stop] - mass[places]
        step = (moment[stop] - moment[places]) / right - (moment[places] - moment[start]) / left
        edges = sorted([*edges, int(places[np.argmax(step**2 * left * right / (left + right))])])
    gaps = [int(place) for place in np.argsort(-np.diff(angles), kind="stable") + 1 if place not in edges]
    return sorted(edges[1:-1] + gaps[:_GAPS])


def _starts(polar: Polar, bright: Array, weights: Floats) -> Mixtures:
    """A mixture for each choice of up to three cuts."""
    rows = np.flatnonzero(bright)[np.argsort(polar.angles[bright], kind="stable")]
    angles, levels = polar.angles[rows], np.log(polar.radii[rows])
    cuts = _cuts(angles, weights[rows])
    choices = [choice for count in range(SLOTS) for choice in combinations(cuts, count)]
    edges = np.array([[0, *choice] + [len(rows)] * (SLOTS - len(choice)) for choice in choices])
    mass = np.append(0, np.cumsum(weights[rows]))
    before, held = mass[edges[:, :-1]], np.diff(mass[edges])
    lower, middle, upper = (
        angles[np.clip(np.searchsorted(mass, before + part * held) - 1, 0, len(rows) - 1)] for part in (0.25, 0.5, 0.75)
    )
    used = held > 0
    level_sums = np.append(0, np.cumsum(weights[rows] * levels))
    shares = np.empty((len(choices), SLOTS + 2))
    shares[:, :SLOTS] = held
    shares[:, EMPTY] = weights[~bright].sum() + _UNSEEN_WELLS
    shares[:, WILD] = weights.sum() * _WILD_WELLS / _WILD_AMONG
    return Mixtures(
        used=used,
        angles=middle,
        widths=np.maximum((upper - lower) / 1.35, _WIDTHS[0]),  # the quartiles of a normal are 1.35 apart
        levels=np.diff(level_sums[edges]) / np.where(used, held, 1),
        spreads=np.full(used.shape, np.mean(_SPREADS)),
        weak=np.full(len(choices), _WEAK_WELLS / _WEAK_AMONG),
        shares=shares / shares.sum(axis=1, keepdims=True),
    )


def _improved(mixtures: Mixtures, polar: Polar, weights: Floats, background: Background) -> Mixtures:
    """One step of expectation and maximisation."""
    terms = _terms(mixtures, polar)
    parts = terms.densities * (weights / terms.densities.sum(axis=1, keepdims=True))
    members = parts[:, :SLOTS]
    tails = (_DEGREES + 1) / _DEGREES

    sharp = mixtures.widths[..., None] ** 2 / terms.variances  # near 0 for a well whose angle is all blur
    telling = members * sharp
    pull = telling * terms.angle_pull
    angles = mixtures.angles + _mean(terms.turns, pull)
    excess = tails * terms.angle_pull * (polar.angles - angles[..., None]) ** 2 - polar.blur
    telling *= sharp
    widths = _borrowing(np.maximum(_mean(excess, telling), 0), telling.sum(axis=2), _WIDTHS)

    strong = members * terms.strong
    logs = np.log(polar.radii)
    levels = mixtures.levels + _mean(logs - mixtures.levels[..., None], strong * terms.level_pull)
    squares = tails * terms.level_pull * (logs - levels[..., None]) ** 2
    spreads = _borrowing(_mean(squares, strong), strong.sum(axis=2), _SPREADS)

    held = parts.sum(axis=2)
    signals = held[:, :SLOTS].sum(axis=1)
    weak = (signals - strong.sum(axis=(1, 2)) + _WEAK_WELLS) / (signals + _WEAK_AMONG)
    return replace(
        mixtures,
        angles=angles,
        widths=widths,
        levels=levels,
        spreads=spreads,
        weak=weak,
        shares=shares_of(held, background),
    )


def shares_of(wells: Floats, background: Background) -> Floats:
    """From the numbers of wells in the parts."""
    total = wells.sum(axis=1)
    shares = wells / total[:, None]
    shares[:, WILD] = np.minimum((wells[:, WILD] + _WILD_WELLS) / (total + _WILD_AMONG), _MOST_WILD)
    if not background.wells:
        shares[:, EMPTY] = _UNSEEN_WELLS / total
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.einsum("ijk,ijk->ij", values, weights) / (weights.sum(axis=2) + 1e-12))


def _borrowing(variances: Floats, wells: Floats, limits: tuple[float, float]) -> Floats:
    """Standard deviations, drawn towards the one that the mixture's clusters have in common."""
    common = (variances * wells).sum(axis=1) / (wells.sum(axis=1) + 1e-12)
    common = np.clip(common, limits[0] ** 2, limits[1] ** 2)[:, None]
    free = np.maximum(wells - 1, 0)  # one well goes to place the centre
    return np.asarray(np.sqrt((variances * wells + _BORROWED_WELLS * common) / (free + _BORROWED_WELLS)))


def _assessed(mixtures: Mixtures, polar: Polar, scatter: Scatter) -> Fits:
    """The evidence is Laplace's approximation."""
    densities = _terms(mixtures, polar).densities
    totals = densities.sum(axis=1)
    memberships = densities / totals[:, None]
    witnesses = np.maximum((memberships[:, :SLOTS] * scatter.weights).sum(axis=2), 1)
    centres = np.log(2 * math.pi * mixtures.widths * mixtures.spreads / witnesses)
    scales = -np.log1p((witnesses - 1) / _BORROWED_WELLS)
    evidence = (np.log(totals) * scatter.weights).sum(axis=1) + ((centres + scales) * mixtures.used).sum(axis=1)
    wells = (memberships * scatter.counts).sum(axis=2)
    return Fits(
        mixtures=mixtures, evidence=evidence, wells=wells, memberships=memberships, log_densities=np.log(totals)
    )


def _distinct(fits: Fits) -> Array:
    """The rows of the best of each set that ended alike, the best first.

    A mixture with a deserted cluster is like a smaller one.
    """
    best: dict[tuple[int, ...], int] = {}
    for row in np.argsort(-fits.evidence, kind="stable"):
        used = fits.mixtures.used[row]
        wells = fits.wells[row, :SLOTS][used]
        in_order = (np.diff(fits.mixtures.angles[row][used]) > 0).all()
        if len(wells) == 1 or (in_order and wells.min() >= 0.5):
            sizes = np.rint(2 * np.sqrt(wells))  # in steps of a count's standard error
            best.setdefault(tuple(sizes), row)
    return np.array(list(best.values()))
