"""Two-locus scans of a trait and of its permutations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, groupby, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.qtl.scanning.one_locus import PermutedScan, main_basis, unexplained_on
from scanfit.qtl.scanning.permutation_kernels import ADDITIVE_AT, TIE, permuted_block
from scanfit.qtl.scanning.two_locus_tiles import BLOCK_COLUMNS, LinkedPairs, Tile, UnlinkedPairs, cut_linked, cut_tiles
from scanfit.qtl.setup.sample import Null, Sample, batches, lod_of, n_locus_columns
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints, padded
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

STATISTICS = ("full", "fv1", "int", "add", "av1")
MOST_POSITIONS = 16_000  # the surface of LODs then takes 1 GB
# A piece is factored once in each round of permutations, so rounds are long, within these limits:
_ROUND_CELLS = 1 << 22  # permuted values held at a time
_ROUND_PERMUTATIONS = 4096
_ROUND_FITS = 1 << 31  # on one pair of chromosomes, which should not take more than a few seconds,
_WORTH_FACTORING = 256  # unless that leaves fewer permutations than this
_SECONDS_PER_OPERATION = 6e-11  # a multiply-add in one lane, on hyper and listeria
_FACTORING_PERMUTATIONS = 250  # take as long to sweep as the pairs take to factor

Piece: TypeAlias = UnlinkedPairs | LinkedPairs


@dataclass(frozen=True)
class PairRules:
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


class _Round(NamedTuple):
    """Some permutations, under each null model: their right-hand sides, and each chromosome's least RSS1/RSS0."""

    span: tuple[int, int]
    blocks: dict[bool, Sequence[Floats]]
    n_targets: dict[bool, int]
    singles: dict[bool, Floats]


def five_lods(full: Floats, additive: Floats, single: Floats) -> Floats:
    """The `STATISTICS` from a chromosome pair's separate maxima."""
    return np.array([full, full - single, full - additive, additive, additive - single])


def permuting_seconds(study: Study) -> float:
    """About how long one core takes over a study's permutations, if they change only the right-hand side."""
    per_locus, per_interaction = n_locus_columns(study.sample, [min(study.genome, key=lambda part: part.sex_linked)])
    n_columns = 2 * per_locus + per_interaction
    n_pairs = sum(map(len, study.genome)) ** 2 / 2
    n_products = sum(len(part.marker_places) * part.vectors_per_marker for part in study.genome) ** 2 / 2
    n_targets = len(study.sample.null(False).moving) + 1
    operations = n_pairs * (n_columns + 3) * n_columns / 2 + n_products * study.sample.n
    return operations * _SECONDS_PER_OPERATION * (n_targets * study.shuffles.count + _FACTORING_PERMUTATIONS)


class PairScan:
    """Every pair of grid points, a pair of chromosomes at a time, each in pieces that threads share out."""

    def __init__(self, study: Study, rules: PairRules, workers: Workers) -> None:
        self.study = study
        self.rules = rules
        self.workers = workers
        self.genome = study.genome
        self.n_positions = sum(map(len, self.genome))
        if self.n_positions > MOST_POSITIONS:
            raise InputError(
                f"A two-locus scan takes up to {MOST_POSITIONS:,} grid points, and this has {self.n_positions:,}. "
                "Choose some chromosomes, a longer step or fewer markers."
            )
        surface_bytes = 4 * self.n_positions**2
        linked_bytes = 40 * sum(len(part) ** 2 for part in self.genome)  # the lists of pairs, while they are made
        require_memory(
            surface_bytes + linked_bytes, "A two-locus scan of this grid", "Choose some chromosomes, or a longer step."
        )
        self._linked_pairs = [self._pairs_on(part) for part in self.genome]
        self._pairs = list(combinations_with_replacement(range(len(self.genome)), 2))
        self._kept: _Round | None = None
        self.sweeps = study.sample.permutes_simply  # otherwise each permutation is a scan of its own
        lengths = np.array(list(map(len, self.genome)))
        self.n_pairs = int(sum(map(len, self._linked_pairs)) + (lengths.sum() ** 2 - lengths @ lengths) // 2)
        if not self.n_pairs:
            raise InputError("The genome has room for only one locus.")
        kinds = {self._on_x(i, i) for i in range(len(self.genome))}
        self._residuals = {on_x: study.residual(on_x) for on_x in kinds}

    def _pairs_on(self, chromosome: Chromosome) -> Ints:
        pairs = np.transpose(np.triu_indices(len(chromosome), 1))
        if self.rules.min_distance is not None:
            distances = np.diff(chromosome.positions_cm[pairs], axis=1)[:, 0]
            pairs = pairs[distances >= self.rules.min_distance - TIED_CM]
        return np.ascontiguousarray(pairs)

    def _on_x(self, i: int, j: int) -> bool:
        """Whether this pair of chromosomes has the groups on X in its null model."""
        return self.study.sex_linked if self.rules.one_null else self.genome[i].sex_linked or self.genome[j].sex_linked

    def _pieces(self, sample: Sample, pairs: Sequence[tuple[int, int]]) -> Iterator[tuple[int, int, Piece]]:
        """All the work on some pairs of chromosomes, with the pieces of each pair together."""
        tiles: dict[int, list[Tile]] = {}
        for i, j in pairs:
            if i == j:
                tiles.pop(i - 1, None)  # no later pair has that chromosome
                for piece in cut_linked(self.genome[i], sample, self._linked_pairs[i], self.rules.joint):
                    yield i, j, piece
                continue
            for c in (i, j):
                if c not in tiles:
                    tiles[c] = self._tiles(sample, self.genome[c])
            for first, second in product(tiles[i], tiles[j]):
                yield i, j, UnlinkedPairs(first, second)

    def _tiles(self, sample: Sample, chromosome: Chromosome) -> list[Tile]:
        scores = sample.scores(chromosome)
        if chromosome.sex_linked and not self.rules.one_null:
            scores = scores.with_constants(sample.splitters(True)[1:])
        return cut_tiles(scores, sample.modulators, np.arange(len(chromosome)))

    def fits(self, sample: Sample) -> Iterator[tuple[int, int, Piece, Floats]]:
        """Each piece with its RSS1/RSS0, additive and full."""
        targets = {on_x: np.vstack([sample.null(on_x).covariates, y]) for on_x, y in self._residuals.items()}

        def fit(task: tuple[int, int, Piece]) -> tuple[int, int, Piece, Floats]:
            i, j, piece = task
            return i, j, piece, piece.fit(targets[self._on_x(i, j)])

        for i, j, piece, fits in self.workers.map(fit, self._pieces(sample, self._pairs)):
            self.workers.advance(piece.size)
            yield i, j, piece, fits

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

    def of_traits(self, studies: Sequence[Study]) -> tuple[Floats, Ints]:
        """Scan traits that share this study's sample, side by side as permutations are.

        Returns the five LODs, with shape (traits, chromosome pairs, 5); and the grid points of the additive and
        of the full maximum, with shape (traits, chromosome pairs, 2 models, 2 loci).
        """
        sample, count = self.study.sample, len(studies)
        values = np.array([study.values for study in studies])
        starts = np.cumsum([0, *map(len, self.genome)])
        blocks, singles = {}, {}
        for on_x in self._residuals:
            residuals = sample.null(on_x).residuals(values)[0]
            blocks[on_x] = [padded(residuals[slice(*own)].T, WIDE) for own in batches(count, BLOCK_COLUMNS)]
            covariates = sample.null(on_x).covariates
            singles[on_x] = self._swept_singles(Null(covariates, covariates[:0]), blocks[on_x])[:, :count]

        def sweep(task: tuple[int, int, Piece]) -> tuple[int, int, Floats, Ints]:
            i, j, piece = task
            on_x = self._on_x(i, j)
            swept = piece.lowest(sample.null(on_x).covariates, blocks[on_x], 1, located=True)[:, :count]
            points = np.stack(np.broadcast_arrays(*piece.places), axis=-1).reshape(-1, 2) + starts[[i, j]]
            return i, j, swept[:ADDITIVE_AT], points[swept[ADDITIVE_AT:].astype(np.int64)]

        lods, places = [], []
        swept = self.workers.map(sweep, self._pieces(sample, self._pairs))
        for (i, j), pieces in groupby(swept, lambda outcome: outcome[:2]):
            lowest, best = np.full((2, count), np.inf), np.zeros((2, count, 2), np.int64)
            for _, _, own, points in pieces:
                best = np.where((own < lowest - TIE)[..., None], points, best)
                lowest = np.minimum(lowest, own)
            lods.append(self.statistics(i, j, lowest, singles))
            places.append(best)
        return np.array(lods).transpose(2, 0, 1), np.array(places).transpose(2, 0, 1, 3)

    def _swept_singles(self, null: Null, blocks: Sequence[Floats]) -> Floats:
        """Each chromosome's least one-locus RSS1/RSS0, for each lane of the blocks."""

        def single(part: Chromosome) -> Floats:
            scan = PermutedScan(main_basis([part], self.study.sample), null)
            return np.concatenate([scan.lowest(block, len(null.moving) + 1) for block in blocks])

        return np.array(list(self.workers.map(single, self.genome)))

    def permuted(self) -> Floats:
        """For each permutation, the maxima of the five LODs and of the one-locus LOD: shape (perms, 6)."""
        count, workers = self.study.shuffles.count, self.workers
        maxima = np.zeros((count, len(STATISTICS) + 1))
        with workers.stage("Permuting pairs", count):
            if count and not self.sweeps:
                return workers.collect(self._refit, count)[0]
            for span in batches(count, self._round_size()):
                own, weight = maxima[slice(*span)], (span[1] - span[0]) / len(self._pairs)
                for _, (best,) in workers.spread(self._sweep, len(self._pairs), partial(_both, span), weight=weight):
                    np.maximum(own, best, out=own)
        return maxima

    def _round_size(self) -> int:
        sample = self.study.sample
        n_targets = len(sample.null(False).moving) + 1
        for_memory = _ROUND_CELLS // (sample.n * n_targets)
        for_time = max(_ROUND_FITS // max(map(len, self.genome)) ** 2, _WORTH_FACTORING)
        return _whole_vectors(min(for_memory, for_time, _ROUND_PERMUTATIONS))

    def _maxima(self, singles: dict[bool, Floats], pieces: Iterator[tuple[int, int, Floats]]) -> Floats:
        """Rows for `permuted`, from each piece's least RSS1/RSS0."""
        best = np.zeros((len(STATISTICS) + 1, next(iter(singles.values())).shape[1]))
        for (i, j), group in groupby(pieces, lambda outcome: outcome[:2]):
            lowest = np.min([outcome[2] for outcome in group], axis=0)
            best[:-1] = np.maximum(best[:-1], self.statistics(i, j, lowest, singles))
        one = np.min([singles[self._on_x(i, i)][i] for i in range(len(self.genome))], axis=0)
        best[-1] = lod_of(one, self.study.sample.n)
        return best.T

    def _refit(self, span: range) -> Outcome:
        """Permutations that change the model's columns, so that each is a scan of its own."""
        rows = []
        for order in self.study.shuffles.orders(self.study.sample, (span.start, span.stop)):
            sample = self.study.sample.shuffled(order)
            singles = {on_x: lowest[:, None] for on_x, lowest in self.singles(sample).items()}
            pieces = ((i, j, fits.reshape(2, -1).min(axis=1, keepdims=True)) for i, j, _, fits in self.fits(sample))
            rows.append(self._maxima(singles, pieces))
        return (np.vstack(rows),)

    def _round(self, span: tuple[int, int]) -> _Round:
        """The latest one is kept."""
        if (kept := self._kept) is not None and kept.span == span:
            return kept
        sample, count = self.study.sample, span[1] - span[0]
        orders = self.study.shuffles.orders(sample, span)
        made = _Round(span=span, blocks={}, n_targets={}, singles={})
        for on_x, y in self._residuals.items():
            targets = np.vstack([sample.null(on_x).moving, y])
            size = _whole_vectors(BLOCK_COLUMNS // len(targets))
            made.n_targets[on_x] = len(targets)
            made.blocks[on_x] = [permuted_block(targets, orders[slice(*own)]) for own in batches(count, size)]
            made.singles[on_x] = self._swept_singles(sample.null(on_x), made.blocks[on_x])[:, :count]
        self._kept = made
        return made

    def _sweep(self, task: tuple[tuple[int, int], range]) -> Outcome:
        """A round's maxima on some pairs of chromosomes."""
        span, own = task
        sample, current = self.study.sample, self._round(span)

        def sweep(task: tuple[int, int, Piece]) -> tuple[int, int, Floats]:
            i, j, piece = task
            on_x = self._on_x(i, j)
            lowest = piece.lowest(sample.null(on_x).fixed, current.blocks[on_x], current.n_targets[on_x])
            return i, j, lowest[:, : span[1] - span[0]]

        pieces = self._pieces(sample, self._pairs[own.start : own.stop])
        return (self._maxima(current.singles, self.workers.map(sweep, pieces)),)


def _whole_vectors(count: int) -> int:
    """Rounded down to a multiple of WIDE, but not to zero."""
    return max(count // WIDE, 1) * WIDE


def _both(first: Any, second: Any) -> tuple[Any, Any]:
    return first, second
