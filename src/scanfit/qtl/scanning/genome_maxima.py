"""The maxima of one trait's permutations, gathered a run of chromosomes at a time: over the genome, and by part."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.scanning.one_locus import PermutedScan, permuted_maxima
from scanfit.qtl.scanning.permutation_kernels import permuted_block
from scanfit.qtl.setup.sample import Sample, Shuffles, batches, lod_of
from scanfit.qtl.x_threshold import PartMaxima, x_permutations, x_share
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.workers import Workers

_BATCH = 1024  # permutations of the trait in a task: X is short, so with fewer most of the time goes to calls


class GenomeMaxima:
    """X has permutations of its own if `x_threshold` asks for them, it is sex-linked, and there are autosomes."""

    def __init__(self, genome: Sequence[Chromosome], shuffles: Shuffles, x_threshold: bool) -> None:
        self._shuffles = shuffles
        self._x_names = tuple(part.name for part in genome if part.sex_linked)
        self._share = None
        self._maxima = {False: np.zeros(shuffles.count), True: np.zeros(shuffles.count)}  # by whether on X
        if x_threshold and shuffles.count and 0 < len(self._x_names) < len(genome):
            lengths = {False: 0.0, True: 0.0}
            for part in genome:
                lengths[part.sex_linked] += float(part.positions_cm[-1] - part.positions_cm[0])
            self._share = x_share(autosomes_cm=lengths[False], x_cm=lengths[True])
            self._maxima[True] = np.zeros(x_permutations(shuffles.count, self._share))
        self.n_fits = sum(len(part) * len(self._maxima[part.sex_linked]) for part in genome)

    def shuffles(self, sex_linked: bool) -> Shuffles:
        """The permutations that such a chromosome needs. Those of X begin with those of the autosomes."""
        return replace(self._shuffles, count=len(self._maxima[sex_linked]))

    def add(self, sex_linked: bool, maxima: Floats) -> None:
        np.maximum(self._maxima[sex_linked], maxima, out=self._maxima[sex_linked])

    def permute(self, run: Sequence[Chromosome], basis: Basis, sample: Sample, trait: Floats, workers: Workers) -> None:
        """Add a run's maxima by Haley-Knott regression. `trait` is the residual under its null model."""
        on_x = run[0].sex_linked
        shuffles = self.shuffles(on_x)
        if shuffles.count > self._shuffles.count and sample.permutes_simply:
            self.add(on_x, _crossed_maxima(basis, sample, trait, self._shuffles, shuffles.count, workers))
        elif shuffles.count:
            self.add(on_x, permuted_maxima(run, basis, sample, sample.null(on_x), trait, shuffles, workers))

    @property
    def whole(self) -> Floats:
        return np.maximum(self._maxima[False], self._maxima[True][: self._shuffles.count])

    @property
    def by_part(self) -> PartMaxima | None:
        if self._share is None:
            return None
        return PartMaxima(
            autosomes=self._maxima[False], x=self._maxima[True], x_share=self._share, x_chromosomes=self._x_names
        )


def _crossed_maxima(
    basis: Basis, sample: Sample, trait: Floats, shuffles: Shuffles, count: int, workers: Workers
) -> Floats:
    """X's maxima for `count` permutations: each of the trait's, against X itself and against shuffled copies of it.

    Shuffling the trait costs more than scanning so short a chromosome, and this way it is done no more often
    than for the autosomes. Any two of the combined permutations are independent, so the share of them that
    reach a LOD has the mean and the variance that it has for separate ones.
    """
    null = sample.null(True)
    original = PermutedScan(basis, null)
    n_copies = -(-count // shuffles.count)
    # They stay within the groups on X, so the copies have the original's inner products, and share its factors.
    copies = shuffles.orders(sample, (shuffles.count, shuffles.count + n_copies - 1))
    targets = np.vstack([null.moving, trait])
    spans = list(batches(shuffles.count, _BATCH))

    def lowest(number: int) -> Floats:
        orders = shuffles.orders(sample, spans[number])
        block = permuted_block(targets, orders)
        found = [original.lowest(block, len(targets))]
        for order in copies:
            scan = copy(original)
            scan.basis = replace(basis, vectors=basis.vectors.take(order, axis=1))
            found.append(scan.lowest(block, len(targets)))
        return np.array(found).T[: len(orders)]

    def work(own: range) -> Outcome:
        return (np.concatenate(list(workers.map(lowest, own))),)

    unexplained = workers.collect(work, len(spans), weight=basis.n_positions * count / len(spans))[0]
    return lod_of(unexplained.T.ravel()[:count], sample.n)
