"""The few markers of each chromosome that the checks look at."""

from itertools import pairwise

import numpy as np

from scanfit.qtl.cross import BB, Cross
from scanfit.qtl.genetics.genome import boundaries
from scanfit.runtime.arrays import Ints

# So many markers are about 12 cM apart: crossovers between them outnumber typing errors, and are seldom double.
_MARKERS = 8
_CANDIDATES = 32  # among which the well typed ones are sought
_WELL_TYPED = 0.5  # of the chromosome's best marker; one with fewer calls may be typed in recombinants alone
_DOMINANT = 0.1  # a marker with a larger share of partial calls is a dominant one


class Panel:
    """Well typed markers, spread along each chromosome that can be analysed.

    Attributes
    ----------
    rows, chromosomes : shape (markers,)
        Each one's row in the cross, and the number of its chromosome in `cross.chromosomes`.
    calls : shape (markers, individuals)
    dominant
        A mask of the dominant markers. They are taken only where a chromosome has no two others.
    """

    def __init__(self, cross: Cross) -> None:
        spans = list(pairwise(boundaries(cross.marker_chromosomes).tolist()))
        unusable = cross.x_chromosomes if cross.x_problem else ()
        rows, chromosomes, dominant = [], [], []
        for number, (name, (start, stop)) in enumerate(zip(cross.chromosomes, spans, strict=True)):
            if name in unusable:
                continue
            own = _spread(np.arange(start, stop), _CANDIDATES)
            calls = cross.calls[own]
            typed = np.count_nonzero(calls, axis=1)
            partial = np.count_nonzero(calls > BB, axis=1) > _DOMINANT * typed
            good = typed >= max(_WELL_TYPED * typed.max(), 1)
            if np.count_nonzero(good & ~partial) >= 2:
                good &= ~partial
            chosen = _spread(np.flatnonzero(good), _MARKERS)
            rows += own[chosen].tolist()
            dominant += partial[chosen].tolist()
            chromosomes += [number] * len(chosen)
        self.rows = np.array(rows, np.int64)
        self.chromosomes = np.array(chromosomes, np.int64)
        self.dominant = np.array(dominant, bool)
        self.calls = cross.calls[self.rows]
        self.on_x = np.array([name in cross.x_chromosomes for name in cross.chromosomes])[self.chromosomes]


def _spread(items: Ints, most: int) -> Ints:
    if len(items) <= most:
        return items
    return np.asarray(items[np.arange(most) * (len(items) - 1) // (most - 1)])
