"""The boxes, in a fixed but scattered order.

A *row* of boxes has one wiring and one segment for each locus but the last, which takes every segment after them.
Rows are visited in steps of the golden section. So each trait soon meets a good model, wherever its QTL lie, and
that model prunes the rest.
"""

import math

import numpy as np

from scanfit.qtl.searching.batch.segments import Segments
from scanfit.runtime.arrays import Ints

MOST_ROWS = 1e13  # so that a round's arithmetic stays within 64 bits
MOST_AT_ONCE = 1 << 19
_GOLDEN = (math.sqrt(5) - 1) / 2


def sums_over_boxes(segments: Segments, n_loci: int, factors: np.ndarray) -> np.ndarray:
    """For each segment, the sum over boxes that start there or later, of the product of their segments' factors."""
    total = np.ones(len(segments) + 1, factors.dtype)
    for _ in range(n_loci):
        total = np.append(np.cumsum((factors * total[segments.after])[::-1])[::-1], 0)
    return total


def count_rows(segments: Segments, n_loci: int, n_wirings: int) -> float:
    return n_wirings * float(sums_over_boxes(segments, n_loci - 1, np.ones(len(segments)))[0])


class RowOrder:
    def __init__(self, segments: Segments, n_loci: int, n_wirings: int) -> None:
        ones = np.ones(len(segments), np.int64)
        self._after = segments.after
        self._ways = [sums_over_boxes(segments, left, ones) for left in range(n_loci - 1, 0, -1)]
        self._n_wirings = n_wirings
        self.count = int(count_rows(segments, n_loci, n_wirings))
        self._step = int(self.count * _GOLDEN)
        while math.gcd(self._step, self.count) != 1:
            self._step += 1

    def rows(self, span: range) -> Ints:
        """For each of up to `MOST_AT_ONCE` rows: its segments, and then its wiring."""
        ranks = ((span.start + 1) * self._step % self.count + np.arange(len(span)) * self._step) % self.count
        ranks, wirings = np.divmod(ranks, self._n_wirings)
        columns, earliest = [], np.zeros(len(span), np.int64)
        for ways in self._ways:
            left = ways[earliest] - ranks  # rows from this one on, of those with the same earlier segments
            segment = np.searchsorted(-ways, -left, "right") - 1
            ranks, earliest = ways[segment] - left, self._after[segment]
            columns.append(segment)
        return np.column_stack([*columns, wirings])
