"""The pieces of a two-locus scan. Each fits its pairs, and sweeps them over blocks of permutations."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.hmm import SCORES
from scanfit.qtl.scanning.anchors import anchors_of
from scanfit.qtl.scanning.permutation_kernels import FULL, FULL_AT, products, recipes_of, sweep_all, workspace
from scanfit.qtl.scanning.two_locus_kernels import Linked, Moments, fit_linked, fit_unlinked
from scanfit.qtl.scanning.two_locus_sweeps import TilePair, sweep_unlinked
from scanfit.qtl.setup.sample import TOLERANCE, Sample
from scanfit.runtime.arrays import Floats, Ints, aligned_zeros, padded, reused, round_up
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.properties import cached_property

_MOST_POSITIONS = 128
_MOST_VECTORS = 48  # with these two limits, a task's arrays stay near the size of a core's cache
_LINKED_CELLS = 1 << 18  # values in a piece's factors, in its anchors' columns, or in their products with a block
_LEAST_LINKED_PAIRS = 128  # in a piece, so that its set-up stays a small part of its work
BLOCK_COLUMNS = 256  # right-hand sides in one matrix product
# Joint probabilities of rare double recombinants are tiny but exact, and R/qtl fits them. Linked
# pairs are fitted without a Gram matrix, so they can keep such columns: this is 1e6 times rounding.
JOINT_TOLERANCE = 1e-20


class _AsSecond(NamedTuple):
    """What a tile brings as a pair's second locus, each with shape (individuals, features * padded positions)."""

    b_and_sb: Floats
    s: Floats
    ss: Floats


class _WithTargets(NamedTuple):
    """A tile's columns times themselves and times the targets."""

    features: Floats  # (positions, aa + a*t, individuals)
    sums_as_first: Floats  # (positions, a, a + t)
    sums_as_second: Floats  # the same, with padded positions last


class Tile:
    """A run of positions on one chromosome. The letters a, b, s and t are those of `Moments`."""

    def __init__(self, scores: Basis, modulators: Floats, places: Ints) -> None:
        self.places = places
        self.scores = scores.take(places)
        self.main = self.scores.times(modulators)
        self._with_targets: dict[bytes, _WithTargets] = {}

    @cached_property
    def _columns(self) -> Floats:
        return self.main.columns()

    @cached_property
    def _squares(self) -> Floats:
        return _packed_products(self._columns)

    @cached_property
    def _as_second(self) -> _AsSecond:
        def laid_out(features: Floats) -> Floats:
            return padded(features.transpose(2, 1, 0), WIDE).reshape(features.shape[2], -1)

        b, s = self._columns, self.scores.columns()
        sb = (s[:, :, None] * b[:, None]).reshape(len(b), -1, b.shape[2])
        return _AsSecond(b_and_sb=laid_out(np.hstack([b, sb])), s=laid_out(s), ss=laid_out(_packed_products(s)))

    def _against(self, targets: Floats) -> _WithTargets:
        key = targets.tobytes()
        if key not in self._with_targets:
            a = self._columns
            features = np.hstack([self._squares, (a[:, :, None] * targets).reshape(len(a), -1, a.shape[2])])
            own = np.concatenate([a @ a.transpose(0, 2, 1), a @ targets.T], axis=2)
            self._with_targets[key] = _WithTargets(
                features=features, sums_as_first=own, sums_as_second=padded(own.transpose(1, 2, 0), WIDE)
            )
        return self._with_targets[key]

    def moments(self, second: "Tile", targets: Floats) -> Moments:
        width = round_up(len(second.places), WIDE)

        def sums(left: Floats, right: Floats, buffer: str) -> Floats:
            n_positions, n_features, n = left.shape
            return products(left.reshape(-1, n), right, buffer).reshape(n_positions, n_features, -1, width)

        own, other = self._against(targets), second._as_second
        return Moments(
            a_a=own.sums_as_first,
            b_b=second._against(targets).sums_as_second,
            a_b=sums(self._columns, other.b_and_sb, "a_b"),
            aa_s=sums(own.features, other.s, "aa_s"),
            aa_ss=sums(self._squares, other.ss, "aa_ss"),
        )


def _packed_products(columns: Floats) -> Floats:
    return np.hstack([columns[:, i : i + 1] * columns[:, : i + 1] for i in range(columns.shape[1])])


def cut_tiles(scores: Basis, modulators: Floats, places: Ints) -> list[Tile]:
    n_vectors = len(scores.vectors) * len(modulators)
    for_positions = math.ceil(len(places) / _MOST_POSITIONS)
    for_vectors = min(math.ceil(n_vectors / _MOST_VECTORS), len(places) // WIDE + 1)  # but no tile under WIDE
    size = round_up(math.ceil(len(places) / max(for_positions, for_vectors)), WIDE)
    return [Tile(scores, modulators, places[start : start + size]) for start in range(0, len(places), size)]


class UnlinkedPairs:
    """All pairs between two tiles on different chromosomes."""

    def __init__(self, first: Tile, second: Tile) -> None:
        self.first, self.second = first, second
        self.size = len(first.places) * len(second.places)
        self.n_additive = first.main.n_columns + second.main.n_columns
        self.n_columns = self.n_additive + first.main.n_columns * second.scores.n_columns

    @property
    def places(self) -> tuple[Ints, Ints]:
        """The two loci's places, which broadcast to the shape that `fit` gives."""
        return self.first.places[:, None], self.second.places[None, :]

    def fit(self, targets: Floats) -> Floats:
        """RSS1/RSS0 of the additive and the full model. `targets` is the covariates, then the trait."""
        return self._fit(targets, np.empty((0, 0, 0, 0)))

    def _fit(self, targets: Floats, factors: Floats) -> Floats:
        moments = self.first.moments(self.second, targets)
        unexplained = np.empty((2, len(self.first.places), moments.b_b.shape[2]))
        fit_unlinked(moments, TOLERANCE, unexplained, factors)
        return unexplained[..., : len(self.second.places)]

    def lowest(self, fixed: Floats, blocks: Sequence[Floats], n_targets: int, located: bool = False) -> Floats:
        """The least RSS1/RSS0, additive and full, for each lane of the blocks.

        If `located`, which needs a single target, two more rows say which of the piece's pairs gave those.
        """
        a, b = self.first.main, self.second.main
        s = self.second.scores
        factors = reused("factors", a.n_positions, b.n_positions, self.n_columns, self.n_columns)
        self._fit(np.vstack([fixed, np.zeros(fixed.shape[1])]), factors)
        n_b, n_s = len(b.vectors), len(s.vectors)
        # The layout of these vectors, and of `scratch`, is described at `TilePair`.
        vectors = reused("vectors", n_b + len(a.vectors) * (n_s + 1), fixed.shape[1])
        vectors[:n_b] = b.vectors
        crossed = vectors[n_b:].reshape(len(a.vectors), n_s + 1, -1)
        crossed[:, 0] = a.vectors
        np.multiply(a.vectors[:, None], s.vectors, out=crossed[:, 1:])
        starts = n_b + (n_s + 1) * np.arange(a.n_columns)
        own = np.zeros((b.n_positions, a.n_columns, b.index.shape[2]), np.int64)
        index = np.hstack([own + starts[:, None], b.index, *(start + 1 + s.index for start in starts)])
        weight = np.hstack([own + np.eye(own.shape[2])[0], b.weight, *[s.weight] * a.n_columns])
        work = workspace(n_targets, self.n_columns)
        recipes = recipes_of(weight, factors.reshape(self.size, self.n_columns, -1), "recipes")
        pair = TilePair(
            first_index=n_b + a.index * (n_s + 1),
            first_weight=a.weight,
            second_index=index,
            recipes=recipes.reshape(a.n_positions, b.n_positions, -1),
            n_b=n_b,
            n_s=n_s,
            n_additive=self.n_additive,
            scratch=aligned_zeros(n_b + (n_s + 1) * a.n_columns, n_targets * WIDE),
        )
        parts = [_nothing_explained(block, n_targets, located) for block in blocks]
        for block, lowest in zip(blocks, parts, strict=True):
            sweep_unlinked(products(vectors, block), pair, work, TOLERANCE, lowest)
        return np.hstack(parts)


def _nothing_explained(block: Floats, n_targets: int, located: bool) -> Floats:
    lowest = aligned_zeros((FULL_AT if located else FULL) + 1, block.shape[1] // n_targets)
    lowest[: FULL + 1] = 1.0
    return lowest


class LinkedPairs:
    """Some of the pairs on one chromosome."""

    def __init__(self, chromosome: Chromosome, linked: Linked, main: Basis, pairs: Ints) -> None:
        self.chromosome = chromosome
        self.linked = linked
        self.main = main
        self.pairs = pairs
        self.size = len(pairs)
        self.tolerance = JOINT_TOLERANCE if len(linked.posterior) else TOLERANCE
        self.places = pairs[:, 0], pairs[:, 1]

    def fit(self, targets: Floats) -> Floats:
        unexplained = np.empty((2, self.size))
        fit_linked(
            self.linked,
            self.pairs,
            targets,
            self.tolerance,
            unexplained,
            np.empty((0, 0, 0)),
            np.empty((0, 0), np.int64),
            np.empty((0, 0)),
        )
        return unexplained

    def lowest(self, fixed: Floats, blocks: Sequence[Floats], n_targets: int, located: bool = False) -> Floats:
        main, n = self.main, fixed.shape[1]
        n_columns, n_additive = len(self.linked.scores), 2 * main.n_columns
        anchors = anchors_of(self.chromosome, self.pairs)
        # The vectors are the basis, and then each anchor's score times each column of the first locus.
        n_anchors = anchors.number.max() + 1
        starts = len(main.vectors) + n_anchors * np.arange(main.n_columns)
        vectors = reused("vectors", starts[-1] + n_anchors, n)
        vectors[: starts[0]] = main.vectors
        factors = reused("factors", self.size, n_columns, n_columns)
        fit_linked(
            self.linked,
            self.pairs,
            np.vstack([fixed, np.zeros(n)]),
            self.tolerance,
            np.empty((2, self.size)),
            factors,
            np.hstack([np.where(anchors.number < 0, -1, anchors.number + start) for start in starts]),
            vectors,
        )
        index = np.hstack([*(main.index[at] for at in self.places), *(anchors.sources + start for start in starts)])
        weight = np.hstack([*(main.weight[at] for at in self.places), *[anchors.weight] * len(starts)])
        recipes = recipes_of(weight, factors, "recipes")
        work = workspace(n_targets, n_columns)
        parts = [_nothing_explained(block, n_targets, located) for block in blocks]
        for block, lowest in zip(blocks, parts, strict=True):
            sweep_all(products(vectors, block), index, recipes, n_additive, work, TOLERANCE, lowest)
        return np.hstack(parts)


def cut_linked(chromosome: Chromosome, sample: Sample, pairs: Ints, joint: bool) -> Iterator[LinkedPairs]:
    """With `joint`, interactions use the two loci's joint posterior; otherwise the product of their marginals."""
    scores = chromosome.scores().columns().take(sample.rows, axis=2)
    marginals = np.hstack([np.ones((len(scores), 1, sample.n)), scores])
    posterior, chain = chromosome.chain(sample.rows) if joint else (np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))
    layers = (sample.modulators[:, None] * sample.splitters(chromosome.sex_linked)).reshape(-1, sample.n)
    numbers = range(1, chromosome.n_states)
    of_first = [(a, 0) for a in numbers]
    of_second = [(0, b) for b in numbers]
    of_both = [(a, b) for a in numbers for b in numbers]
    columns = [(layer, both) for kind in (of_first, of_second, of_both) for layer in layers for both in kind]
    main = sample.scores(chromosome).times(sample.modulators)
    linked = Linked(
        marginals=marginals,
        posterior=posterior,
        chain=chain,
        score_table=SCORES[chromosome.n_states],
        modulators=np.array([layer for layer, _ in columns]),
        scores=np.array([both for _, both in columns]),
        n_main=main.n_columns,
    )
    # Each marker interval has up to two anchors, and so has the interval of the first locus.
    anchor_share = min(2 * (len(chromosome.marker_places) + 2) / len(chromosome), 1.0)
    anchor_cells = math.ceil(anchor_share * max(sample.n, BLOCK_COLUMNS) * len(of_both) * len(layers))
    size = max(_LINKED_CELLS // max(anchor_cells, len(columns) ** 2), _LEAST_LINKED_PAIRS)
    return (LinkedPairs(chromosome, linked, main, pairs[start : start + size]) for start in range(0, len(pairs), size))
