"""Peaks of a LOD curve and their support intervals, by R/qtl's conventions."""

import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.jit import kernel, leaf

# The columns of a table of peaks:
TRAIT, POINT, LOD, LOW_CM, HIGH_CM, P_VALUE = range(6)
PEAK_COLUMNS = 6


def require_drop(drop: float) -> None:
    if not drop > 0:
        raise InputError(f"The LOD drop must be positive, not {drop}.")


def require_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise InputError(f"The Bayes interval's probability must be between 0 and 1, not {prob}.")


def drop_interval(positions_cm: Floats, lod: Floats, drop: float) -> tuple[float, float]:
    """The grid points just outside all those within `drop` of the peak."""
    # For one trait, plain Python is done sooner than a kernel is loaded.
    low, high = _drop_interval(positions_cm, lod, lod.max() - drop)
    return float(low), float(high)


def _drop_interval(positions_cm: Floats, lod: Floats, least: float) -> tuple[float, float]:
    low, high = 0, len(lod) - 1
    while low < high and not lod[low] > least:
        low += 1
    while high > low and not lod[high] > least:
        high -= 1
    return positions_cm[max(low - 1, 0)], positions_cm[min(high + 1, len(lod) - 1)]


_compiled_drop_interval = leaf(_drop_interval)


@leaf
def _top(values: Floats) -> int:
    best, highest = 0, values[0]
    for k in range(len(values)):
        if values[k] > highest:
            best, highest = k, values[k]
    return best


@kernel
def find_peaks(curves: Floats, starts: Ints, positions_cm: Floats, min_lod: float, drop: float, out: Floats) -> int:
    """Each curve's highest peak, and then those of other chromosomes from `min_lod` up, in falling order.

    A row of `out` gets the curve's number, the point, the LOD and the `drop_interval`. Returns the number of rows.
    """
    tops, points = np.empty(len(starts) - 1), np.empty(len(starts) - 1, np.int64)
    count = 0
    for row in range(len(curves)):
        for c in range(len(tops)):
            points[c] = starts[c] + _top(curves[row, starts[c] : starts[c + 1]])
            tops[c] = curves[row, points[c]]
        for rank in range(len(tops)):
            c = _top(tops)
            if rank and not tops[c] >= min_lod:
                break
            own = slice(starts[c], starts[c + 1])
            out[count, TRAIT] = row
            out[count, POINT] = points[c]
            out[count, LOD] = tops[c]
            out[count, LOW_CM], out[count, HIGH_CM] = _compiled_drop_interval(
                positions_cm[own], curves[row, own], tops[c] - drop
            )
            tops[c] = -1.0  # below any LOD, so that the next highest comes next
            count += 1
    return count


def bayes_interval(positions_cm: Floats, lod: Floats, prob: float) -> tuple[float, float]:
    """The range of the highest points that together hold `prob` of the area under 10^LOD."""
    if positions_cm[0] == positions_cm[-1]:
        return positions_cm[0], positions_cm[0]
    order = np.argsort(-lod, kind="stable")
    area = np.cumsum((10 ** (lod - lod.max()) * np.gradient(positions_cm))[order])
    inside = order[: np.searchsorted(area, prob * area[-1]) + 1]
    return positions_cm[inside.min()], positions_cm[inside.max()]
