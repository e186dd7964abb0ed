"""One-locus scans of traits and of their permutations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.scanning.one_locus_kernels import factor_positions, fill_blocks, regress_positions
from scanfit.qtl.scanning.permutation_kernels import permuted_block, products, recipes_of, sweep_all, workspace
from scanfit.qtl.setup.sample import TOLERANCE, Null, Sample, Shuffles, batches, lod_of
from scanfit.runtime.arrays import Floats, Ints, aligned_zeros, padded, round_up
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.workers import Workers

_BATCH = 256  # permutations in a task
_REFIT_BATCH = 16  # or so many, where each needs a scan of its own
_STRETCH_CELLS = 1 << 23  # chromosomes are joined up to this many positions times individuals


@dataclass(frozen=True)
class Stretch:
    """The scores of consecutive chromosomes that share a null model, for all individuals."""

    scores: Floats  # (blocks, scores, individuals, WIDE)
    n_positions: int
    sex_linked: bool

    def unexplained(self, sample: Sample, null: Null, residuals: Floats) -> Floats:
        """RSS1/RSS0, with shape (traits, positions)."""
        modulators = (sample.modulators[:, None] * sample.splitters(self.sex_linked)).reshape(-1, sample.n)
        out = np.empty((len(residuals), len(self.scores) * WIDE))
        regress_positions(self.scores, sample.rows, modulators, null.covariates, residuals, TOLERANCE, out)
        return out[:, : self.n_positions]


def stretch_of(genome: Sequence[Chromosome]) -> Stretch:
    bases = [part.scores() for part in genome]
    n_positions = sum(map(len, genome))
    scores = aligned_zeros(round_up(n_positions, WIDE) // WIDE, bases[0].n_columns, bases[0].vectors.shape[1], WIDE)
    start = 0
    for basis in bases:
        fill_blocks(basis.vectors, basis.index, basis.weight, start, scores)
        start += basis.n_positions
    return Stretch(scores=scores, n_positions=n_positions, sex_linked=genome[0].sex_linked)


def stretches(genome: Sequence[Chromosome], n_individuals: int) -> list[list[Chromosome]]:
    """The genome cut into runs of chromosomes that are scanned together."""
    runs: list[list[Chromosome]] = []
    for part in genome:
        alike = runs and runs[-1][0].sex_linked == part.sex_linked
        if not alike or (sum(map(len, runs[-1])) + len(part)) * n_individuals > _STRETCH_CELLS:
            runs.append([])
        runs[-1].append(part)
    return runs


def released(run: Sequence[Chromosome]) -> Stretch:
    """A run's scores. Its chromosomes give up their own copies, which halves the memory of a dense map."""
    stretch = stretch_of(run)
    for part in run:
        part.release()
    return stretch


class PermutedScan:
    """One-locus models of one basis, factored once for any number of permutations."""

    def __init__(self, basis: Basis, null: Null) -> None:
        self.basis = basis
        self.recipes = recipes_of(basis.weight, _fit(basis, null.fixed, np.zeros(null.fixed.shape[1]))[0])

    def lowest(self, block: Floats, n_targets: int) -> Floats:
        """The least RSS1/RSS0 for each permutation of a `permuted_block`, padding included."""
        basis = self.basis
        lowest = padded(np.ones((2, block.shape[1] // n_targets)), WIDE)
        work = workspace(n_targets, basis.n_columns)
        sweep_all(
            products(basis.vectors, block),
            basis.index,
            self.recipes,
            basis.n_columns,
            work,
            TOLERANCE,
            lowest,
        )
        return lowest[0]


def main_basis(run: Sequence[Chromosome], sample: Sample) -> Basis:
    """The model columns of a run of chromosomes."""
    bases = [sample.scores(part) for part in run]
    starts = np.cumsum([0, *(len(basis.vectors) for basis in bases)])
    return Basis(
        np.concatenate([basis.vectors for basis in bases]),
        np.concatenate([basis.index + start for basis, start in zip(bases, starts, strict=False)]),
        np.concatenate([basis.weight for basis in bases]),
    ).times(sample.modulators)


def unexplained_on(basis: Basis, null: Null, residual: Floats) -> Floats:
    """One trait's RSS1/RSS0 at each position. Unlike a `Stretch`, this never holds the whole grid."""
    return _fit(basis, null.covariates, residual)[1]


def _fit(basis: Basis, covariates: Floats, residual: Floats) -> tuple[Floats, Floats]:
    vectors = basis.vectors - (basis.vectors @ covariates.T) @ covariates
    return factor_positions(vectors, basis.index, basis.weight, residual[None], TOLERANCE)


def permuted_maxima(
    run: Sequence[Chromosome],
    basis: Basis,
    sample: Sample,
    null: Null,
    residual: Floats,
    shuffles: Shuffles,
    workers: Workers,
) -> Floats:
    """The highest LOD on a run of chromosomes, for each permutation."""
    if sample.permutes_simply:
        factored = PermutedScan(basis, null)
        targets = np.vstack([null.moving, residual])

        def lowest(orders: Ints) -> Floats:
            return factored.lowest(permuted_block(targets, orders), len(targets))[: len(orders)]

    else:
        scores = stretch_of(run)

        def lowest(orders: Ints) -> Floats:
            return np.array(
                [scores.unexplained(sample.shuffled(order), null, residual[None]).min() for order in orders]
            )

    spans = list(batches(shuffles.count, _BATCH if sample.permutes_simply else _REFIT_BATCH))

    def work(own: range) -> Outcome:
        return (np.concatenate(list(workers.map(lambda i: lowest(shuffles.orders(sample, spans[i])), own))),)

    weight = sum(map(len, run)) * shuffles.count / len(spans)
    return lod_of(workers.collect(work, len(spans), weight=weight)[0], sample.n)
