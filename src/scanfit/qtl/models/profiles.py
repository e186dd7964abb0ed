"""The LOD profile of each locus of a model, and a standard choice among models that fit equally well."""

from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.searching.lattice import IMPROVEMENT, Move
from scanfit.qtl.searching.space import Fitter
from scanfit.qtl.searching.wiring import Pairs, as_array
from scanfit.qtl.setup.sample import lod_of
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.workers import Workers

_TIE = IMPROVEMENT / 10  # in RSS1/RSS0: a dozen such moves lose about as much as rounding does


@dataclass(frozen=True, eq=False)
class Profiles:
    """For each locus (numbered from 1) at each grid point of its chromosome, the whole model's LOD.

    The other loci stay at their nearest grid points. NaN where one of them is too close.
    """

    locus: Ints = axes("point")
    positions_cm: Floats = axes("point", units="cM")
    lod: Floats = axes("point")


def _along_chromosome(
    fitter: Fitter, targets: Floats, loci: Ints, pairs: Pairs, j: int, workers: Workers
) -> tuple[Ints, Floats]:
    first, last = fitter.space.lattice.home[loci[j]]
    move = Move(locus=j, n_loci=len(loci), n_pairs=len(pairs), first=first, last=last)
    job = fitter.slide(targets, loci[None].copy(), as_array(pairs)[None], [move], workers, profile=True)
    return np.arange(first, last + 1), job.profiles[0, first : last + 1]


def leftmost(fitter: Fitter, targets: Floats, loci: Ints, pairs: Pairs, workers: Workers) -> Ints:
    """Move each locus to the first point at which it fits as well.

    Any two loci within one marker interval of a backcross span the same columns, so ties are common,
    and which of them a search meets would otherwise be left to rounding.
    """
    loci = loci.copy()
    for j in np.argsort(loci):
        points, values = _along_chromosome(fitter, targets, loci, pairs, j, workers)
        as_good = np.abs(values - values[loci[j] - points[0]]) < _TIE
        loci[j] = points[np.argmax(as_good)]
    return loci


def profiles_of(fitter: Fitter, targets: Floats, loci: Ints, pairs: Pairs, workers: Workers) -> Profiles:
    space = fitter.space
    numbers = [np.empty(0, np.int64)]  # a model may have no locus
    positions = [np.empty(0)]
    lods = [np.empty(0)]
    for j, point in enumerate(loci):
        points, values = _along_chromosome(fitter, targets, loci, pairs, j, workers)
        numbers.append(np.full(len(points), j + 1))
        positions.append(space.genome[space.chromosome[point]].positions_cm[space.places[points]])
        lods.append(np.where(np.isfinite(values), lod_of(values, space.sample.n), np.nan))
    return Profiles(locus=np.concatenate(numbers), positions_cm=np.concatenate(positions), lod=np.concatenate(lods))
