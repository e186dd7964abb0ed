"""The pieces of a two-locus scan. Each fits its pairs, and sweeps them over blocks of permutations."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.hmm import SCORES
from scanfit.qtl.scanning.permutation_kernels import products, sweep_all, workspace
from scanfit.qtl.scanning.two_locus_kernels import Linked, Moments, fit_linked, fit_unlinked, sweep_unlinked
from scanfit.qtl.setup.sample import TOLERANCE, Sample
from scanfit.runtime.arrays import Floats, Ints, aligned_zeros, padded, reused, round_up
from scanfit.runtime.lanes import WIDE

_MOST_POSITIONS = 128
_MOST_VECTORS = 48  # with these two limits, a task's arrays stay near the size of a core's cache
_LINKED_CELLS = 1 << 18
# Joint probabilities of rare double recombinants are tiny but exact, and R/qtl fits them. Linked
# pairs are fitted without a Gram matrix, so they can keep such columns: this is 1e6 times rounding.
_JOINT_TOLERANCE = 1e-20


class Tile:
    """A run of positions on one chromosome."""

    def __init__(self, scores: Basis, modulators: Floats, places: Ints) -> None:
        self.places = places
        self.scores = scores.take(places)
        self.main = self.scores.times(modulators)
        self._with_targets: dict[bytes, tuple[Floats, Floats, Floats]] = {}

    @cached_property
    def _columns(self) -> Floats:
        return self.main.columns()

    @cached_property
    def _squares(self) -> Floats:
        return _packed_products(self._columns)

    @cached_property
    def _as_second(self) -> tuple[Floats, Floats, Floats]:
        """b and s*b; s; and s*s; each with shape (individuals, features * padded positions)."""
        b, s = self._columns, self.scores.columns()
        mixed = np.hstack([b, (s[:, :, None] * b[:, None]).reshape(len(b), -1, b.shape[2])])
        first, second, third = (
            padded(features.transpose(2, 1, 0), WIDE).reshape(b.shape[2], -1)
            for features in (mixed, s, _packed_products(s))
        )
        return first, second, third

    def _against(self, targets: Floats) -> tuple[Floats, Floats, Floats]:
        """aa and a*t; and the sums of these, by position first and by position last."""
        key = targets.tobytes()
        if key not in self._with_targets:
            a = self._columns
            features = np.hstack([self._squares, (a[:, :, None] * targets).reshape(len(a), -1, a.shape[2])])
            own = np.concatenate([a @ a.transpose(0, 2, 1), a @ targets.T], axis=2)
            self._with_targets[key] = features, own, padded(own.transpose(1, 2, 0), WIDE)
        return self._with_targets[key]

    def moments(self, second: "Tile", targets: Floats) -> Moments:
        a, width = self._columns, round_up(len(second.places), WIDE)
        n_positions, _, n = a.shape
        against, own, _ = self._against(targets)
        sums = (
            products(left.reshape(-1, n), right, name).reshape(n_positions, left.shape[1], -1, width)
            for left, right, name in zip(
                (a, against, self._squares), second._as_second, Moments._fields[2:], strict=True
            )
        )
        return Moments(own, second._against(targets)[2], *sums)


def _packed_products(columns: Floats) -> Floats:
    return np.hstack([columns[:, i : i + 1] * columns[:, : i + 1] for i in range(columns.shape[1])])


def cut_tiles(scores: Basis, modulators: Floats, places: Ints) -> list[Tile]:
    n_vectors = len(scores.vectors) * len(modulators)
    count = max(-(-len(places) // _MOST_POSITIONS), min(-(-n_vectors // _MOST_VECTORS), len(places) // WIDE + 1))
    size = round_up(-(-len(places) // count), WIDE)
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

    def lowest(self, fixed: Floats, blocks: Sequence[Floats], n_targets: int) -> Floats:
        """The least RSS1/RSS0, additive and full, for each permutation in the blocks."""
        a, b, s = self.first.main, self.second.main, self.second.scores
        factors = reused("factors", a.n_positions, b.n_positions, self.n_columns, self.n_columns)
        self._fit(np.vstack([fixed, np.zeros(fixed.shape[1])]), factors)
        n_b, n_s = len(b.vectors), len(s.vectors)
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
        scratch = aligned_zeros(n_b + (n_s + 1) * a.n_columns, n_targets * WIDE)
        parts = []
        for block in blocks:
            parts.append(np.ones((2, block.shape[1] // n_targets)))
            sizes = n_b, n_s, self.n_additive
            sweep_unlinked(
                products(vectors, block),
                (a.index, a.weight),
                (index, weight, factors),
                sizes,
                work,
                scratch,
                TOLERANCE,
                parts[-1],
            )
        return np.hstack(parts)


class LinkedPairs:
    """Some of the pairs on one chromosome."""

    def __init__(self, linked: Linked, main: Basis, pairs: Ints) -> None:
        self.linked, self.main, self.pairs = linked, main, pairs
        self.size = len(pairs)
        self.tolerance = _JOINT_TOLERANCE if len(linked.posterior) else TOLERANCE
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
            np.empty((0, 0)),
        )
        return unexplained

    def lowest(self, fixed: Floats, blocks: Sequence[Floats], n_targets: int) -> Floats:
        main, n = self.main, fixed.shape[1]
        n_columns, n_additive, n_vectors = len(self.linked.scores), 2 * main.n_columns, len(main.vectors)
        factors = np.empty((self.size, n_columns, n_columns))
        vectors = reused("vectors", n_vectors + self.size * (n_columns - n_additive), n)
        vectors[:n_vectors] = main.vectors
        targets = np.vstack([fixed, np.zeros(n)])
        fit_linked(
            self.linked,
            self.pairs,
            targets,
            self.tolerance,
            np.empty((2, self.size)),
            factors,
            vectors[n_vectors:],
        )
        n_terms = main.index.shape[2]
        own = np.arange(n_vectors, len(vectors)).reshape(self.size, -1, 1).repeat(n_terms, axis=2)
        index = np.hstack([*(main.index[places] for places in self.places), own])
        weight = np.hstack([*(main.weight[places] for places in self.places), np.zeros(own.shape) + np.eye(n_terms)[0]])
        work = workspace(n_targets, n_columns)
        parts = []
        for block in blocks:
            parts.append(np.ones((2, block.shape[1] // n_targets)))
            sweep_all(products(vectors, block), index, weight, factors, n_additive, work, TOLERANCE, parts[-1])
        return np.hstack(parts)


def cut_linked(chromosome: Chromosome, sample: Sample, pairs: Ints, joint: bool) -> Iterator[LinkedPairs]:
    """With `joint`, interactions use the two loci's joint posterior; otherwise the product of their marginals."""
    scores = chromosome.scores().columns().take(sample.rows, axis=2)
    marginals = np.hstack([np.ones((len(scores), 1, sample.n)), scores])
    posterior, chain = chromosome.chain(sample.rows) if joint else (np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))
    layers = (sample.modulators[:, None] * sample.splitters(chromosome.sex_linked)).reshape(-1, sample.n)
    numbers = range(1, chromosome.n_states)
    kinds = [(a, 0) for a in numbers], [(0, b) for b in numbers], [(a, b) for a in numbers for b in numbers]
    columns = [(layer, both) for kind in kinds for layer in layers for both in kind]
    main = sample.scores(chromosome).times(sample.modulators)
    modulators, which = (np.array(part) for part in zip(*columns, strict=True))
    linked = Linked(marginals, posterior, chain, SCORES[chromosome.n_states], modulators, which, main.n_columns)
    size = max(_LINKED_CELLS // (max(sample.n, 256) * (len(columns) - 2 * main.n_columns)), 128)
    return (LinkedPairs(linked, main, pairs[start : start + size]) for start in range(0, len(pairs), size))
