"""Markers two at a time, whatever the map says: their recombination fractions, and those that are out of place."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from scanfit.qtl.cross import NO_CALL, NOT_AA, Cross
from scanfit.qtl.linkage.chain import allowed_states, state_calls
from scanfit.qtl.linkage.kernels import fit_pairs
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.workers import Workers

_PAIRS_IN_TASK = 5000
_LINKED_LOD = 3.0  # the customary sign of linkage
_SURE_LOD = 6.0  # which one unlinked pair in seven million reaches


def _chances() -> Floats:
    """For two codes, the weights of 0, 1 and 2 recombinant gametes. Codes 1 to 5 are an F2's calls.

    Codes 6 and 7 are the two genotypes of any other cross, or of X, and tell of the first gamete alone.
    """
    gametes = list(product((0, 1), repeat=2))
    fits = np.zeros((NOT_AA + 3, len(gametes)))
    for index, (first, second) in enumerate(gametes):
        fits[: NOT_AA + 1, index] = allowed_states(3)[first + second]
        fits[NOT_AA + 1 + first, index] = 1
    recombinants = np.array([[np.not_equal(left, right).sum() for right in gametes] for left in gametes])
    return np.stack([fits @ (recombinants == count) @ fits.T for count in range(3)], axis=2)


class Pairs:
    def __init__(self, cross: Cross, workers: Workers) -> None:
        parts = (state_calls(cross, name) for name in cross.chromosomes)
        codes = [calls if k == 3 else np.where(calls == NO_CALL, NO_CALL, calls + NOT_AA) for calls, k in parts]
        self._codes = np.vstack(codes).astype(np.int8, copy=False)
        self._chances = _chances()
        self._workers = workers

    def fit(self, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """The fraction and the LOD of each pair of markers. The fraction is NaN where nobody has both calls."""
        fractions = np.empty(len(first))
        lods = np.empty(len(first))

        def task(start: int) -> None:
            own = slice(start, start + _PAIRS_IN_TASK)
            fit_pairs(self._codes, first[own].copy(), second[own].copy(), self._chances, fractions[own], lods[own])

        list(self._workers.map(task, range(0, len(first), _PAIRS_IN_TASK)))
        return fractions, lods

    def matrices(self, markers: Ints) -> tuple[Floats, Floats]:
        """The same for all pairs of some markers, with NaN and 0 on the diagonals."""
        first, second = np.triu_indices(len(markers), 1)
        fractions = np.full((len(markers), len(markers)), np.nan)
        lods = np.zeros_like(fractions)
        for matrix, values in zip((fractions, lods), self.fit(markers[first], markers[second]), strict=True):
            matrix[first, second] = matrix[second, first] = values
        return fractions, lods


def switched(fractions: Floats, lods: Floats, chromosomes: Array) -> Ints:
    """The markers that recombine in more than half of the gametes with most of those that they are linked to."""
    linked = (chromosomes[:, None] == chromosomes) & (lods > _LINKED_LOD)
    repelled = linked & (fractions > 0.5)
    is_sure = (lods * repelled).max(axis=1) > _SURE_LOD
    return np.flatnonzero(is_sure & (2 * repelled.sum(axis=1) >= linked.sum(axis=1)))


def misplaced(lods: Floats, chromosomes: Array) -> Sequence[tuple[int, int]]:
    """Each marker that is linked to none of its own chromosome but surely to one of another; with that one."""
    own = chromosomes[:, None] == chromosomes
    elsewhere = np.where(own, 0.0, lods)
    strays = (np.where(own, lods, 0.0).max(axis=1) < _LINKED_LOD) & (elsewhere.max(axis=1) > _SURE_LOD)
    return [(int(marker), int(np.argmax(elsewhere[marker]))) for marker in np.flatnonzero(strays)]
