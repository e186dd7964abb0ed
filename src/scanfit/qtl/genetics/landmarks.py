"""The markers near a place on the grid, and its physical position."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from scanfit.qtl.cross import Cross, marker_rows
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.runtime.arrays import Array, Floats, Ints


class Landmarks:
    """The markers of some chromosomes. A *place* is an index into their joined grids, perhaps with a fraction.

    A chromosome's grid begins and ends with a marker, so every place has one on either side, or is at one.
    """

    def __init__(self, cross: Cross, genome: Sequence[Chromosome]) -> None:
        spans = [marker_rows(cross, part.name) for part in genome]
        rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        self.starts = np.cumsum([0, *map(len, genome)])
        self.sex_linked = any(part.sex_linked for part in genome)
        self.names = np.array(cross.markers, object)[rows]
        self.markers_cm = cross.positions_cm[rows]
        self.markers_mb = None if cross.positions_mb is None else cross.positions_mb[rows]
        self._grid_cm = np.concatenate([part.positions_cm for part in genome])
        self._places = np.concatenate(
            [part.marker_places + start for part, start in zip(genome, self.starts[:-1], strict=True)]
        )
        self._first_markers = np.searchsorted(self._places, self.starts)
        self._n_calls = np.concatenate([np.count_nonzero(cross.calls[span], axis=1) for span in spans])

    def before(self, places: Array) -> Ints:
        """The last marker at or before each place."""
        return np.asarray(np.searchsorted(self._places, places, "right") - 1)

    def after(self, places: Array) -> Ints:
        return np.asarray(np.searchsorted(self._places, places))

    def positions_cm(self, places: Array) -> Floats:
        return np.interp(places, np.arange(len(self._grid_cm)), self._grid_cm)

    def nearest(self, places: Array) -> Ints:
        """Of markers that are equally near, the one with the most calls, as by R/qtl's find.marker; then the first."""
        begins_cluster = np.append(True, np.diff(self.markers_cm) != 0)
        begins_cluster[self._first_markers[:-1]] = True
        cluster = np.cumsum(begins_cluster) - 1
        best_typed = np.lexsort((-self._n_calls, cluster))[begins_cluster][cluster]
        left, right = best_typed[self.before(places)], best_typed[self.after(places)]
        here = self.positions_cm(places)
        to_left, to_right = here - self.markers_cm[left], self.markers_cm[right] - here
        is_right = np.where(to_left == to_right, self._n_calls[right] > self._n_calls[left], to_right < to_left)
        return np.where(is_right, right, left)

    def positions_mb(self, places: Array) -> Floats:
        """Linear in cM between the nearest markers that have a physical position. NaN beyond the outermost."""
        assert self.markers_mb is not None
        found = np.full(len(places), np.nan)
        for first, stop in pairwise(self._first_markers):
            own = np.flatnonzero((places >= self._places[first]) & (places <= self._places[stop - 1]))
            known = first + np.flatnonzero(~np.isnan(self.markers_mb[first:stop]))
            if len(own) and len(known):
                here = self.positions_cm(places[own])
                found[own] = np.interp(here, self.markers_cm[known], self.markers_mb[known], np.nan, np.nan)
        # Markers that are tied in cM have their own physical positions.
        marker = self.before(places)
        return np.where(
            (self._places[marker] == places) & ~np.isnan(self.markers_mb[marker]), self.markers_mb[marker], found
        )
