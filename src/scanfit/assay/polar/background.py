"""Where a well without signal may lie. Radii and angles are taken from there."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.assay.plates import NONE
from scanfit.assay.polar.scatter import Scatter
from scanfit.runtime.arrays import Floats

_DEGREES = 4  # of Student's t; a background is skewed, and has a fringe of wells that barely began to amplify
_USUAL_NOISE = 0.012  # units; real plates show 0.002 to 0.03
_USUAL_NOISE_WELLS = 2  # that guess counts as this many wells
_FIRST_NOISE = 0.03  # units; wide enough to draw a seed at the cluster's edge inwards
_RING = (0.12, 0.35)  # units from the seed; the wells here show how many weak signals reach into the background
_STEPS = 12
_SAME_PLACE = 0.03  # units
_CONTAMINATED = 0.25  # units from the dimmest blank
_DIMMEST = 0.4  # of the wells; blanks among these show the background, and brighter ones may all be contaminated
_MARGINS = (0.04, 0.2)  # units below the lowest readings, for little crosstalk and for much


@dataclass(frozen=True, kw_only=True)
class Background:
    """`wells` is how many lie there: 0 if the origin is only a guess from where the others lie."""

    origin: Floats
    covariance: Floats
    wells: float

    def distances(self, points: Floats) -> Floats:
        """Squared, in standard deviations."""
        x, y = (points - self.origin).T
        (xx, xy), (_, yy) = self.covariance
        return np.asarray((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))

    @property
    def area(self) -> float:
        (xx, xy), (_, yy) = self.covariance
        return 2 * math.pi * math.sqrt(xx * yy - xy * xy)

    def density(self, points: Floats) -> Floats:
        return np.asarray((1 + self.distances(points) / _DEGREES) ** (-1 - _DEGREES / 2) / self.area)


def propose_backgrounds(scatter: Scatter) -> list[Background]:
    """The cluster of the blanks, those of the dimmest wells, and places where a plate without any may have it."""
    points = scatter.points
    order = np.argsort(points.sum(axis=1), kind="stable")
    blanks = points[order][scatter.controls[order] == NONE]
    seeds = []
    if len(blanks):
        clean = np.hypot(*(blanks - blanks[0]).T) < _CONTAMINATED
        seeds = [np.median(blanks[clean], axis=0), np.median(blanks, axis=0)]
        if seeds[1].sum() <= np.quantile(points.sum(axis=1), _DIMMEST):
            return _distinct([_cluster_at(seed, scatter) for seed in [*seeds, points[order[0]]]])
    seeds += [points[order[rank]] for rank in (0, 2)]  # the very dimmest may be wild
    seen = _distinct([_cluster_at(seed, scatter) for seed in seeds])
    corner = np.sort(points, axis=0)[1 + len(points) // 100]
    guesses = [np.zeros(2), np.full(2, corner.min() - _MARGINS[0]), *(corner - margin for margin in _MARGINS)]
    unseen = [Background(origin=origin, covariance=_USUAL_NOISE**2 * np.eye(2), wells=0.0) for origin in guesses]
    return seen + _distinct(unseen)


def _distinct(backgrounds: list[Background]) -> list[Background]:
    kept: list[Background] = []
    for background in backgrounds:
        if all(math.dist(background.origin, other.origin) > _SAME_PLACE for other in kept):
            kept.append(background)
    return kept


def _cluster_at(seed: Floats, scatter: Scatter) -> Background:
    """By expectation and maximisation, against weak signals that fan out from it."""
    points, counts = scatter.points, scatter.counts
    radii = np.hypot(*(points - seed).T)
    inner, outer = _RING
    weak = (counts[(radii > inner) & (radii < outer)].sum() + 1) / (outer - inner)  # along a unit of the radius
    rival = weak / (np.maximum(radii, _FIRST_NOISE) * math.pi / 2)
    rival[(scatter.controls == NONE) & (radii < inner)] = 0
    found = Background(origin=seed, covariance=_FIRST_NOISE**2 * np.eye(2), wells=_USUAL_NOISE_WELLS)
    for _ in range(_STEPS):
        own = found.wells * found.density(points)
        members = counts * own / (own + rival)
        pull = members * (_DEGREES + 2) / (_DEGREES + found.distances(points))
        origin = (pull[:, None] * points).sum(axis=0) / pull.sum()
        offsets = points - origin
        squares = np.einsum("i,ij,ik->jk", pull, offsets, offsets)
        guess = _USUAL_NOISE_WELLS * _USUAL_NOISE**2 * np.eye(2)
        covariance = (squares + guess) / (members.sum() + _USUAL_NOISE_WELLS)
        found = Background(origin=origin, covariance=covariance, wells=max(float(members.sum()), 1.0))
    return found
