"""What a look at the map has found, as warnings."""

from collections.abc import Sequence

import numpy as np

from scanfit.qtl.cross import Cross
from scanfit.qtl.linkage.duplicates import Twins
from scanfit.qtl.linkage.pairs import misplaced, switched
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import Notes, counted, listing

_CROSSOVER_SPREADS = 6.0  # from the median; a Poisson count of 10 goes so far once in a million
_SPREAD_PER_DEVIATION = 1.4826  # a normal's standard deviation over its median absolute deviation
_LOOSE_CM = 50.0  # an estimated gap beyond this is not linkage
_LOOSE_STRETCH = 4.0  # times the given gap; markers that are known to be far apart give wild estimates


def doubt_markers(cross: Cross, paired: Ints, fractions: Floats, lods: Floats, notes: Notes) -> None:
    names = [cross.markers[row] for row in paired]
    chromosomes = cross.marker_chromosomes[paired]
    if len(turned := switched(fractions, lods, chromosomes)):
        notes.warn(
            f"The parents' alleles seem switched at {counted(len(turned), 'marker')}, which recombine with their "
            f"neighbours in more than half of the gametes: {listing(names[i] for i in turned)}. Recode them, or use "
            "--drop-markers."
        )
    if strays := misplaced(lods, chromosomes):
        described = listing(f"{names[own]} (to {names[other]} on {chromosomes[other]})" for own, other in strays)
        notes.warn(f"Linked to another chromosome, and not to their own: {described}.")


def doubt_gaps(cross: Cross, estimated_cm: Floats, notes: Notes) -> None:
    gaps = np.diff(estimated_cm)
    within = cross.marker_chromosomes[1:] == cross.marker_chromosomes[:-1]
    loose = np.flatnonzero(within & (gaps > np.maximum(_LOOSE_CM, _LOOSE_STRETCH * np.diff(cross.positions_cm))))
    if len(loose):
        described = listing(f"{cross.markers[i]} and {cross.markers[i + 1]}" for i in loose)
        notes.warn(f"Neighbours on the given map that are hardly linked: {described}. Check their order and calls.")


def doubt_individuals(ids: Sequence[str], crossovers: Ints, twins: Twins, notes: Notes) -> None:
    usual = np.median(crossovers)
    spread = max(np.sqrt(usual + 1), _SPREAD_PER_DEVIATION * np.median(np.abs(crossovers - usual)))
    # Where most are typed at few markers, the well typed show more crossovers and are no outliers.
    limit = max(usual + _CROSSOVER_SPREADS * spread, 2 * np.quantile(crossovers, 0.9))
    if len(many := np.flatnonzero(crossovers > limit)):
        described = listing(f"{ids[i]} ({crossovers[i]})" for i in many.tolist())
        notes.warn(f"Far more crossovers than the usual {usual:g}, as from a poor or mixed sample: {described}.")
    if twins.beyond_chance.any():
        pairs = zip(twins.first[twins.beyond_chance], twins.second[twins.beyond_chance], strict=True)
        described = listing(f"{ids[first]} and {ids[second]}" for first, second in pairs)
        notes.warn(f"Individuals that are more alike than chance allows, as one sample typed twice is: {described}.")
