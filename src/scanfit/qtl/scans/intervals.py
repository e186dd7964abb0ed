"""Peaks of a LOD curve and their support intervals, by R/qtl's conventions."""

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError


def require_interval_options(drop: float, prob: float) -> None:
    if not drop > 0:
        raise InputError(f"The LOD drop must be positive, not {drop}.")
    if not 0 < prob < 1:
        raise InputError(f"The Bayes interval's probability must be between 0 and 1, not {prob}.")


def drop_interval(positions_cm: Floats, lod: Floats, drop: float) -> tuple[float, float]:
    """The grid points just outside all those within `drop` of the peak."""
    inside = np.flatnonzero(lod > lod.max() - drop)
    return positions_cm[max(inside[0] - 1, 0)], positions_cm[min(inside[-1] + 1, len(lod) - 1)]


def bayes_interval(positions_cm: Floats, lod: Floats, prob: float) -> tuple[float, float]:
    """The range of the highest points that together hold `prob` of the area under 10^LOD."""
    if positions_cm[0] == positions_cm[-1]:
        return positions_cm[0], positions_cm[0]
    order = np.argsort(-lod, kind="stable")
    area = np.cumsum((10 ** (lod - lod.max()) * np.gradient(positions_cm))[order])
    inside = order[: np.searchsorted(area, prob * area[-1]) + 1]
    return positions_cm[inside.min()], positions_cm[inside.max()]
