"""A map that is not in cM. Its length is one sign; the surer one is how often neighbouring markers differ."""

from collections.abc import Collection

import numpy as np

from scanfit.qtl.cross import BB, INBRED, NO_CALL, NO_POSITIONS, Cross
from scanfit.qtl.genetics.genome import boundaries
from scanfit.qtl.genetics.maps import recombination
from scanfit.qtl.setup.checks.panel import Panel
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import Notes, listing

_LONGEST_CM = 1000.0  # maps that typing errors have inflated reach some 500
_SHORTEST_CM = 5.0  # in Morgans, hardly any chromosome is longer
_MORGANS_STRETCH = 20.0  # the calls ask for 100 times the map, give or take
# A published map, another map function or interference changes distances by up to half. A mouse's Mb are twice its cM.
_GENOME_STRETCH = 1.6
_CHROMOSOME_STRETCH = 8.0  # one chromosome's map may be poor; this much is another unit
_TYPING_ERRORS = 0.03  # of the pairs of calls, differ without a crossover at most
_SURE = 4.0  # standard errors
_STRETCHES = np.geomspace(1e-3, 1e3, 121)  # 12% apart
_EFFECT = "Positions must be in cM: LODs between markers, intervals and distances rest on them."


class _Gaps:
    """The intervals between the panel's neighbouring markers, and the pairs of calls that differ across them."""

    def __init__(self, cross: Cross, panel: Panel, map_function: str) -> None:
        usable = np.flatnonzero(~panel.dominant)
        linked = np.diff(panel.chromosomes[usable]) == 0
        left, right = usable[:-1][linked], usable[1:][linked]
        known = (panel.calls != NO_CALL) & (panel.calls <= BB)
        both = known[left] & known[right]
        self.pairs = np.count_nonzero(both, axis=1)
        self.differing = np.count_nonzero(both & (panel.calls[left] != panel.calls[right]), axis=1)
        self.chromosomes = panel.chromosomes[left]
        self.cross_type = cross.cross_type
        self._lengths_cm = cross.positions_cm[panel.rows[right]] - cross.positions_cm[panel.rows[left]]
        self._on_x = panel.on_x[left]
        self._map_function = map_function

    def expected(self, stretch: float | Floats, cross_type: str | None = None) -> Floats:
        """How many pairs would differ in each interval, if it were `stretch` times as long."""
        kind, lengths_cm = cross_type or self.cross_type, self._lengths_cm * stretch
        r = recombination(lengths_cm, self._map_function, kind, False)
        r_on_x = recombination(lengths_cm, self._map_function, kind, True)
        if kind == "f2":  # either gamete recombines, unless both do and a heterozygote stays one
            r = 2 * r - 1.5 * r * r
        return np.asarray(self.pairs * np.where(self._on_x, r_on_x, r))

    def contradict(self, stretch: float, groups: Array, cross_type: str | None = None) -> Array:
        """For each group of intervals, whether the calls rule out every map within this factor of the given one."""
        seen, pairs, most, least = (
            np.bincount(groups, own, minlength=1)
            for own in (self.differing, self.pairs, *(self.expected(s, cross_type) for s in (stretch, 1 / stretch)))
        )
        most = most + _TYPING_ERRORS * pairs
        pairs = np.maximum(pairs, 1)
        too_many = seen > most + _SURE * np.sqrt(most * np.abs(1 - most / pairs)) + 1
        return np.asarray(too_many | (seen < least - _SURE * np.sqrt(least * (1 - least / pairs))))

    def contradict_genome(self, cross_type: str | None = None) -> bool:
        return bool(self.contradict(_GENOME_STRETCH, np.zeros_like(self.chromosomes), cross_type)[0])

    def best_stretch(self, errors: float = 0.0) -> float:
        """The factor on the map that gives the differences that are seen, less those put down to errors."""
        seen = self.differing.sum() - errors * self.pairs.sum()
        index = np.searchsorted(self.expected(_STRETCHES[:, None]).sum(axis=1), seen)
        return float(_STRETCHES[min(int(index), len(_STRETCHES) - 1)])


def check_map(cross: Cross, panel: Panel | None, map_function: str, used: Collection[str], notes: Notes) -> None:
    """Without a panel, or with dominant markers alone, only the map's length can be judged."""
    if any(NO_POSITIONS in note for note in cross.notes):
        return
    ends = boundaries(cross.marker_chromosomes)
    longest = float((cross.positions_cm[ends[1:] - 1] - cross.positions_cm[ends[:-1]]).max())
    gaps = None if panel is None else _Gaps(cross, panel, map_function)
    if gaps is not None and not gaps.pairs.any():
        gaps = None
    contradicted = gaps is not None and gaps.contradict_genome()
    if longest > _LONGEST_CM and (gaps is None or contradicted or gaps.best_stretch() < 1 / _GENOME_STRETCH):
        notes.warn(f"The longest chromosome is {longest:,.0f} long, as if in base pairs or kb. {_EFFECT}")
    elif 0 < longest < _SHORTEST_CM and (gaps is None or gaps.best_stretch(_TYPING_ERRORS) > _MORGANS_STRETCH):
        notes.warn(
            f"The longest chromosome is only {longest:.2g} long, as if in Morgans; if so, multiply the positions "
            f"by 100. {_EFFECT}"
        )
    elif gaps is not None and contradicted:
        notes.warn(
            f"Neighbouring markers differ in {gaps.differing.sum() / gaps.pairs.sum():.1%} of their calls, where the "
            f"map and the cross type predict {gaps.expected(1).sum() / gaps.pairs.sum():.1%}. {_cause(cross, gaps)} "
            f"{_EFFECT}"
        )
    elif gaps is not None:
        flagged = np.flatnonzero(gaps.contradict(_CHROMOSOME_STRETCH, gaps.chromosomes))
        if odd := [cross.chromosomes[number] for number in flagged if cross.chromosomes[number] in used]:
            notes.warn(
                f"On chromosome {listing(odd)}, neighbouring markers differ far more or less often than the map "
                f"predicts. Check its units and its order. {_EFFECT}"
            )


def _cause(cross: Cross, gaps: _Gaps) -> str:
    steps = np.diff(cross.positions_cm)[cross.marker_chromosomes[1:] == cross.marker_chromosomes[:-1]]
    if (steps == 1).all():
        return "The positions look like the markers' order numbers."
    causes = "The map may be in Mb or other units"
    if cross.cross_type in INBRED and (rivals := [kind for kind in INBRED if not gaps.contradict_genome(kind)]):
        causes += f", or the lines may be of another kind (--cross-type {' or '.join(rivals)} would fit)"
    if gaps.best_stretch() > 1:
        causes += "; or markers may be out of order, mistyped, or not coded by parent"
    return f"{causes}."
