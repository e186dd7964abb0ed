"""The genome's grid, cut into runs of points that draw on a few basis vectors."""

import numpy as np

from scanfit.qtl.searching.space import Space
from scanfit.runtime.arrays import Floats, Ints

# Longer segments make fewer boxes, with looser bounds. These sizes were the fastest on hyper, listeria, grav2 and BXD.
_LONGEST_CM = 10.0
_MOST_VECTORS = 8
_MOST_INTERACTING = 3  # an interaction has the square of this many columns
_TINY = 1e-9


class Segments:
    """Runs of whole marker intervals, in map order.

    Attributes
    ----------
    axis
        Each grid point's position, by the correlations of the markers.
    first, last
        Grid points.
    vector, width
        The first basis vector that a segment draws on, and how many it does.
    after
        The first segment in which the next locus can lie; the number of segments if there is none.
    """

    def __init__(self, space: Space, interacting: bool) -> None:
        lattice = space.lattice
        self.axis = _observed_axis(space)
        self.first = _starts(space, self.axis, _MOST_INTERACTING if interacting else _MOST_VECTORS)
        self.last = np.append(self.first[1:], len(space.axis)) - 1
        self.vector = np.minimum.reduceat(lattice.span[:, 0], self.first)
        self.width = np.maximum.reduceat(lattice.span[:, 1], self.first) + 1 - self.vector
        self.after = np.searchsorted(self.last, lattice.room[self.first, 1])
        self._lattice = lattice

    def __len__(self) -> int:
        return len(self.first)

    def weights(self) -> Floats:
        """Each point's scores on its segment's vectors, with shape (points, scores, slots)."""
        rows, weight = self._lattice.rows, self._lattice.weight
        points, scores, _ = used = np.nonzero(weight)
        slots = rows[used] - np.repeat(self.vector, self.last + 1 - self.first)[points]
        dense = np.zeros((*rows.shape[:2], self.width.max()))
        np.add.at(dense, (points, scores, slots), weight[used])
        return dense


def _observed_axis(space: Space) -> Floats:
    """Positions in cM as the genotypes show them: markers that are mostly untyped lie nearer than the map says."""
    lattice = space.lattice
    firsts = np.flatnonzero(np.diff(lattice.span[:, 0], prepend=-1))
    scores = np.einsum("pst,psti->pi", lattice.weight[firsts, :1], space.vectors[lattice.rows[firsts, :1]])
    scores -= scores.mean(axis=1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), _TINY)
    correlations = np.abs(np.einsum("pi,pi->p", scores[1:], scores[:-1]))
    gaps = -50 * np.log(np.clip(correlations, _TINY, 1.0))  # Haldane's map
    return np.interp(space.axis, space.axis[firsts], np.append(0.0, np.cumsum(gaps)))


def _starts(space: Space, axis: Floats, most_vectors: int) -> Ints:
    """A segment takes in the next interval while it stays short and narrow."""
    span = space.lattice.span
    intervals = np.flatnonzero(np.diff(span[:, 0], prepend=-1))
    ends = np.append(intervals[1:], len(span)) - 1
    starts = [0]
    for first, last in zip(intervals[1:].tolist(), ends[1:].tolist(), strict=True):
        start, chromosome = starts[-1], space.chromosome[first]
        width = span[last, 1] + 1 - span[start, 0]
        is_short = axis[min(last + 1, space.lattice.home[last, 1])] - axis[start] <= _LONGEST_CM
        adds_nothing = span[last, 1] == span[first - 1, 1]
        if chromosome != space.chromosome[start] or not (adds_nothing or (is_short and width <= most_vectors)):
            starts.append(first)
    return np.array(starts)
