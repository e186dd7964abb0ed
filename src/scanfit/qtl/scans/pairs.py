"""Two-locus scans of a trait and of its permutations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby, product
from typing import TypeAlias

import numpy as np

from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.qtl.sample import Sample, batches, lod_of
from scanfit.qtl.scans.single import PermutedScan, main_basis, unexplained_on
from scanfit.qtl.scans.sweep import permuted_block
from scanfit.qtl.scans.tiles import LinkedPairs, UnlinkedPairs, cut_linked, cut_tiles
from scanfit.qtl.study import Study
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.workers import Workers

STATISTICS = ("full", "fv1", "int", "add", "av1")
MOST_POSITIONS = 16_000
_BLOCK_COLUMNS = 256  # right-hand sides in one matrix product
_ROUND_CELLS = 1 << 22  # permuted values held at a time
_ROUND_PERMUTATIONS = 4096

Piece: TypeAlias = UnlinkedPairs | LinkedPairs


@dataclass(frozen=True)
class PairModel:
    """Where R/qtl's two-locus scan and a multi-locus search differ.

    Attributes
    ----------
    joint
        Linked loci interact through their joint posterior, and not the product of their marginals.
    one_null
        The groups on X are in the null model of every pair. Otherwise they are in that of pairs on X
        alone, and count among X's genotypes in an interaction.
    min_distance
        The least distance in cM between linked loci, or None for every pair of grid points.
    """

    joint: bool = True
    one_null: bool = False
    min_distance: float | None = None


def five_lods(full: Floats, additive: Floats, single: Floats) -> Floats:
    """The `STATISTICS` from a chromosome pair's separate maxima."""
    return np.array([full, full - single, full - additive, additive, additive - single])


class PairScan:
    def __init__(self, study: Study, model: PairModel, workers: Workers) -> None:
        self.study, self.model, self.workers = study, model, workers
        self.genome = study.genome
        self.n_positions = sum(map(len, self.genome))
        if self.n_positions > MOST_POSITIONS:
            raise InputError(
                f"A two-locus scan takes up to {MOST_POSITIONS:,} grid points, and this has {self.n_positions:,}. "
                "Choose some chromosomes, a longer step or fewer markers."
            )
        self._linked_pairs = [self._pairs_on(part) for part in self.genome]
        lengths = np.array(list(map(len, self.genome)))
        self.n_pairs = int(sum(map(len, self._linked_pairs)) + (lengths.sum() ** 2 - lengths @ lengths) // 2)
        if not self.n_pairs:
            raise InputError("The genome has room for only one locus.")
        kinds = {self._on_x(i, i) for i in range(len(self.genome))}
        self._residuals = {on_x: study.residual(on_x) for on_x in kinds}

    def _pairs_on(self, chromosome: Chromosome) -> Ints:
        pairs = np.transpose(np.triu_indices(len(chromosome), 1))
        if self.model.min_distance is not None:
            distances = np.diff(chromosome.positions_cm[pairs], axis=1)[:, 0]
            pairs = pairs[distances >= self.model.min_distance - TIED_CM]
        return np.ascontiguousarray(pairs)

    def _on_x(self, i: int, j: int) -> bool:
        """Whether this pair of chromosomes has the groups on X in its null model."""
        return self.study.sex_linked if self.model.one_null else self.genome[i].sex_linked or self.genome[j].sex_linked

    def _pieces(self, sample: Sample) -> Iterator[tuple[int, int, Piece]]:
        """All the work, with the pieces of each pair of chromosomes together."""
        tiles = []
        for part in self.genome:
            scores = sample.scores(part)
            if part.sex_linked and not self.model.one_null:
                scores = scores.with_constants(sample.splitters(True)[1:])
            tiles.append(cut_tiles(scores, sample.modulators, np.arange(len(part))))
        for i, j in combinations_with_replacement(range(len(self.genome)), 2):
            if i == j:
                yield from (
                    (i, j, piece)
                    for piece in cut_linked(self.genome[i], sample, self._linked_pairs[i], self.model.joint)
                )
            else:
                yield from ((i, j, UnlinkedPairs(*two)) for two in product(tiles[i], tiles[j]))
            if j == len(self.genome) - 1:
                tiles[i] = []

    def fits(self, sample: Sample) -> Iterator[tuple[int, int, Piece, Floats]]:
        """Each piece with its RSS1/RSS0, additive and full."""
        targets = {on_x: np.vstack([sample.null(on_x).covariates, y]) for on_x, y in self._residuals.items()}

        def fit(task: tuple[int, int, Piece]) -> tuple[int, int, Piece, Floats]:
            return *task, task[2].fit(targets[self._on_x(*task[:2])])

        for outcome in self.workers.map(fit, self._pieces(sample)):
            self.workers.advance(outcome[2].size)
            yield outcome

    def singles(self, sample: Sample) -> dict[bool, Floats]:
        """Under each null model, each chromosome's least one-locus RSS1/RSS0."""
        bases = [main_basis([part], sample) for part in self.genome]
        return {
            on_x: np.array([unexplained_on(basis, sample.null(on_x), y).min() for basis in bases])
            for on_x, y in self._residuals.items()
        }

    def statistics(self, i: int, j: int, lowest: Floats, singles: dict[bool, Floats]) -> Floats:
        """The five LODs of a chromosome pair, from its least additive and full RSS1/RSS0."""
        n, single = self.study.sample.n, singles[self._on_x(i, j)]
        return five_lods(lod_of(lowest[1], n), lod_of(lowest[0], n), lod_of(np.minimum(single[i], single[j]), n))

    def permuted(self) -> Floats:
        """For each permutation, the maxima of the five LODs and of the one-locus LOD: shape (perms, 6)."""
        sample, shuffles = self.study.sample, self.study.shuffles
        size = 1
        if sample.permutes_simply:
            n_targets = len(sample.null(False).moving) + 1
            size = min(max(_ROUND_CELLS // (sample.n * n_targets) // WIDE, 1) * WIDE, _ROUND_PERMUTATIONS)
        maxima = np.zeros((shuffles.count, len(STATISTICS) + 1))
        with self.workers.stage("Permuting pairs", self.n_pairs * shuffles.count):
            for span in batches(shuffles.count, size):
                orders = shuffles.orders(sample, span)
                singles, pieces = self._sweep(orders) if sample.permutes_simply else self._refit(orders[0])
                best = np.zeros((len(STATISTICS), len(orders)))
                for (i, j), group in groupby(pieces, lambda outcome: outcome[:2]):
                    lowest = np.min([outcome[2] for outcome in group], axis=0)
                    best = np.maximum(best, self.statistics(i, j, lowest, singles))
                one = np.min([singles[self._on_x(i, i)][i] for i in range(len(self.genome))], axis=0)
                maxima[slice(*span)] = np.vstack([best, lod_of(one, sample.n)]).T
        return maxima

    def _refit(self, order: Ints) -> tuple[dict[bool, Floats], Iterator[tuple[int, int, Floats]]]:
        sample = self.study.sample.shuffled(order)
        singles = {on_x: lowest[:, None] for on_x, lowest in self.singles(sample).items()}
        return singles, ((i, j, fits.reshape(2, -1).min(axis=1, keepdims=True)) for i, j, _, fits in self.fits(sample))

    def _sweep(self, orders: Ints) -> tuple[dict[bool, Floats], Iterator[tuple[int, int, Floats]]]:
        sample, count = self.study.sample, len(orders)
        blocks: dict[bool, Sequence[Floats]] = {}
        n_targets, singles = {}, {}
        for on_x, y in self._residuals.items():
            targets = np.vstack([sample.null(on_x).moving, y])
            n_targets[on_x] = len(targets)
            size = max(_BLOCK_COLUMNS // len(targets) // WIDE, 1) * WIDE
            blocks[on_x] = [permuted_block(targets, orders[slice(*span)]) for span in batches(count, size)]

            def single(part: Chromosome, on_x: bool = on_x) -> Floats:
                scan = PermutedScan(main_basis([part], sample), sample.null(on_x))
                return np.concatenate([scan.lowest(block, n_targets[on_x]) for block in blocks[on_x]])[:count]

            singles[on_x] = np.array(list(self.workers.map(single, self.genome)))

        def sweep(task: tuple[int, int, Piece]) -> tuple[int, int, Floats, int]:
            i, j, piece = task
            on_x = self._on_x(i, j)
            return (
                i,
                j,
                piece.lowest(sample.null(on_x).fixed, blocks[on_x], n_targets[on_x])[:, :count],
                piece.size,
            )

        def outcomes() -> Iterator[tuple[int, int, Floats]]:
            for i, j, lowest, size in self.workers.map(sweep, self._pieces(sample)):
                self.workers.advance(size * count)
                yield i, j, lowest

        return singles, outcomes()
