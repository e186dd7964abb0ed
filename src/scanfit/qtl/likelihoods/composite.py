"""Composite interval mapping (Zeng 1994; Jansen and Stam 1994), by R/qtl's rules.

Marker cofactors are covariates, in the null model and beside the locus. One is left out of both wherever the
locus is within half a window of it, ends included.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import grid_table
from scanfit.qtl.likelihoods.cofactors import Cofactors
from scanfit.qtl.likelihoods.fits import layers_of, probabilities_of, scores_of
from scanfit.qtl.likelihoods.normal import fit_normal
from scanfit.qtl.likelihoods.normal_kernels import NormalTrait
from scanfit.qtl.likelihoods.stretch_scan import StretchScan
from scanfit.qtl.scanning.one_locus import stretch_of
from scanfit.qtl.scanning.one_locus_kernels import regress_positions
from scanfit.qtl.setup.sample import TOLERANCE, Null, lod_of, orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints, round_up
from scanfit.runtime.lanes import WIDE

_ROUNDING_CM = 1e-12  # a grid point that is half a window from a cofactor is within it, however it was summed


class CompositeScan(StretchScan):
    def __init__(self, study: Study, run: Sequence[Chromosome], cofactors: Cofactors, window: float, em: bool) -> None:
        stretch = stretch_of(run)
        self.study = study
        self.cofactors = cofactors
        self.window = window
        self.em = em
        self.n_positions = stretch.n_positions
        self.chromosomes, self.positions_cm, _ = grid_table(run)
        self.genotypes = (probabilities_of if em else scores_of)(stretch, study.sample)
        self.covariates = study.sample.null(stretch.sex_linked).covariates
        self.residual = study.residual(stretch.sex_linked)
        self.layers = layers_of(study.sample, stretch.sex_linked)

    def _segments(self, order: Ints) -> Iterator[tuple[int, int, Null]]:
        """Each run of positions that has the same cofactors, with its null model."""
        chosen = self.cofactors.of(order)
        weights = self.study.sample.root_weights[order] / np.linalg.norm(self.study.sample.root_weights)
        columns = [self.cofactors.columns(cofactor) * weights for cofactor in chosen]
        kept = np.ones((self.n_positions, len(chosen)), bool)
        for j, cofactor in enumerate(chosen):
            near = np.abs(self.positions_cm - self.cofactors.position_cm(cofactor)) <= self.window / 2 + _ROUNDING_CM
            kept[near, j] = self.chromosomes[near] != self.study.genome[cofactor.chromosome].name
        changes = np.flatnonzero((kept[1:] != kept[:-1]).any(axis=1)) + 1
        for start, stop in pairwise([0, *changes, self.n_positions]):
            present = [own for own, keep in zip(columns, kept[start], strict=True) if keep]
            rows = orthonormal(np.vstack([self.covariates[:, order], *present]))[0]
            yield start, stop, Null(fixed=rows, moving=rows[:0])

    def nulls_at(self, points: Ints) -> list[Null]:
        """The trait's null model at each of these positions."""
        segments = list(self._segments(np.arange(self.study.sample.n)))
        return [null for point in points for start, stop, null in segments if start <= point < stop]

    def lod(self, order: Ints) -> tuple[Floats, Array]:
        lod, status = np.zeros(self.n_positions), np.zeros(self.n_positions, np.int8)
        layers = self.layers.take(order, axis=1)
        for start, stop, null in self._segments(order):
            residual, rss = null.residuals(self.residual[order])
            if rss > 0:  # otherwise the cofactors explain all, and a locus adds nothing
                trait = NormalTrait(values=residual[None], covariates=null.fixed, layers=layers, n=len(order))
                lod[start:stop], status[start:stop] = self._fit(trait, start, stop)
        return lod, status

    def _fit(self, trait: NormalTrait, start: int, stop: int) -> tuple[Floats, Array]:
        genotypes = self.genotypes[start // WIDE : round_up(stop, WIDE) // WIDE]
        own = slice(start % WIDE, start % WIDE + stop - start)
        if self.em:
            fits = fit_normal(genotypes, trait)
            return fits.lod[own], fits.status.ravel()[own]
        left = np.empty((1, len(genotypes) * WIDE))
        regress_positions(genotypes, np.arange(trait.n), trait.layers, trait.covariates, trait.values, TOLERANCE, left)
        return lod_of(left[0, own], trait.n), np.zeros(stop - start, np.int8)
