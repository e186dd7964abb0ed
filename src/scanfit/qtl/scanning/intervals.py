"""Peaks of a LOD curve and their support intervals, by the conventions of R/qtl and R/qtl2."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.jit import kernel, leaf

# The columns of a table of peaks: the curve's number, and the grid points of the peak and of its interval's ends.
CURVE, POINT, LOW, HIGH = range(4)
_COLUMNS = 4


@dataclass(frozen=True, kw_only=True)
class PeakRule:
    """What counts as a peak.

    Attributes
    ----------
    drop
        The LOD drop of the support intervals.
    peak_drop
        Two peaks on one chromosome count apart if the curve between them falls this far below both.
        None for one peak on a chromosome.
    min_lod
        What a peak must reach, unless it is the highest.
    """

    drop: float = 1.5
    peak_drop: float | None = None
    min_lod: float = 3.0

    def __post_init__(self) -> None:
        require_drop(self.drop)
        if self.peak_drop is not None and not self.peak_drop > 0:
            raise InputError(f"The LOD drop between two peaks must be positive, not {self.peak_drop}.")

    def on_each_chromosome(self, lod: Floats, starts: Ints) -> Ints:
        """One curve's peaks in map order, with the best of every chromosome however low."""
        return self._find(lod[None], starts, least_top=-math.inf)

    def of_each_curve(self, curves: Floats, starts: Ints) -> Ints:
        """Each curve's peaks in map order, with its best however low."""
        return self._find(curves, starts, least_top=self.min_lod)

    def _find(self, curves: Floats, starts: Ints, least_top: float) -> Ints:
        peak_drop = math.inf if self.peak_drop is None else self.peak_drop
        limits = float(least_top), float(self.min_lod), float(peak_drop), float(self.drop)
        room = len(curves) * (len(starts) - 1)
        while True:
            peaks = np.empty((room, _COLUMNS), np.int64)
            count = _find_peaks(curves, starts, *limits, peaks)
            if count <= room:
                return peaks[:count]
            room = count


def require_drop(drop: float) -> None:
    if not drop > 0:
        raise InputError(f"The LOD drop must be positive, not {drop}.")


def require_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise InputError(f"The Bayes interval's probability must be between 0 and 1, not {prob}.")


@leaf
def _top(curves: Floats, row: int, start: int, stop: int) -> int:
    best, highest = start, curves[row, start]
    for k in range(start, stop):
        if curves[row, k] > highest:
            best, highest = k, curves[row, k]
    return best


@leaf
def _valley(curves: Floats, row: int, start: int, stop: int) -> int:
    lowest = start
    for k in range(start, stop):
        if curves[row, k] < curves[row, lowest]:
            lowest = k
    return lowest


@leaf
def _set_intervals(curves: Floats, first: int, last: int, drop: float, peaks: Ints, begin: int, end: int) -> None:
    """For the peaks of one chromosome: the grid points just outside all those within `drop` of each.

    Two peaks share the chromosome at the lowest point between them.
    """
    for i in range(begin, end):
        row, peak = peaks[i, CURVE], peaks[i, POINT]
        low = first if i == begin else _valley(curves, row, peaks[i - 1, POINT], peak)
        high = last if i == end - 1 else _valley(curves, row, peak, peaks[i + 1, POINT])
        least = curves[row, peak] - drop
        while low < peak and not (curves[row, low] > least or curves[row, low + 1] > least):
            low += 1
        while high > peak and not (curves[row, high] > least or curves[row, high - 1] > least):
            high -= 1
        peaks[i, LOW], peaks[i, HIGH] = low, high


@kernel
def _find_peaks(
    curves: Floats, starts: Ints, least_top: float, min_lod: float, peak_drop: float, drop: float, out: Ints
) -> int:
    """Fill `out` as far as it has room, and return the number of peaks.

    A chromosome counts if it has the curve's highest point, or reaches `least_top`.
    """
    tops = starts.copy()
    count = 0
    for row in range(len(curves)):
        best = 0
        for c in range(len(starts) - 1):
            tops[c] = _top(curves, row, starts[c], starts[c + 1])
            if curves[row, tops[c]] > curves[row, tops[best]]:
                best = c
        for c in range(len(starts) - 1):
            if c != best and not curves[row, tops[c]] >= least_top:
                continue
            first, stop = starts[c], starts[c + 1]
            begin = count
            k = first if peak_drop < math.inf else tops[c]
            while k < stop:
                peak = k
                valley = curves[row, k]  # the lowest since the peak
                while k < stop:
                    here = curves[row, k]
                    if here - valley >= peak_drop and curves[row, peak] - valley >= peak_drop:
                        break
                    if here > curves[row, peak]:
                        peak, valley = k, here
                    elif here < valley:
                        valley = here
                    k += 1
                if peak == tops[c] or curves[row, peak] >= min_lod:
                    if count < len(out):
                        out[count, CURVE] = row
                        out[count, POINT] = peak
                    count += 1
            if count <= len(out):
                _set_intervals(curves, first, stop - 1, drop, out, begin, count)
    return count


def bayes_intervals(positions_cm: Floats, lod: Floats, starts: Ints, points: Ints, prob: float) -> Floats:
    """Shape (peaks, 2), for peaks in map order. Two on one chromosome share it at the lowest point between them."""
    chromosome = np.searchsorted(starts, points, "right") - 1
    first, last = starts[chromosome], starts[chromosome + 1] - 1
    for i in np.flatnonzero(np.diff(chromosome) == 0):
        last[i] = first[i + 1] = points[i] + lod[points[i] : points[i + 1]].argmin()
    spans = map(slice, first, last + 1)
    return np.array([_bayes_interval(positions_cm[span], lod[span], prob) for span in spans])


def _bayes_interval(positions_cm: Floats, lod: Floats, prob: float) -> tuple[float, float]:
    """The range of the highest points that together hold `prob` of the area under 10^LOD."""
    if positions_cm[0] == positions_cm[-1]:
        return positions_cm[0], positions_cm[0]
    order = np.argsort(-lod, kind="stable")
    area = np.cumsum((10 ** (lod - lod.max()) * np.gradient(positions_cm))[order])
    inside = order[: np.searchsorted(area, prob * area[-1]) + 1]
    return positions_cm[inside.min()], positions_cm[inside.max()]
