"""The arrays that the search kernels work on, built from a sample and a genome."""

import math
from collections.abc import Sequence
from itertools import chain, combinations_with_replacement

import numpy as np

from scanfit.optimize.direct import Domain
from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.qtl.genetics.cubics import fit_cubics
from scanfit.qtl.searching.continuous import Curves
from scanfit.qtl.searching.lattice import Lattice, Move, Slides, settle_trait
from scanfit.qtl.searching.least_squares import MOST_TERMS, Tables, new_regressor
from scanfit.qtl.setup.sample import TOLERANCE, Sample
from scanfit.runtime.arrays import Array, Floats, Ints, padded
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.properties import cached_property
from scanfit.runtime.workers import Workers

LARGEST_GRAM = 10_000  # extended basis vectors: 800 MB
_WAY_OUT = "Choose some chromosomes, or use fewer markers."
_CLOSEST_CM = 1e-3  # loci at one place would be one locus
_EDGE_CM = 1e-6  # a coordinate that rounding left this far before a chromosome's start is on it
_BYTES_PER_CELL = 32  # the basis vectors, and the copies that are made of them

# Nanoseconds for an inner product of n individuals, which decide whether a Gram matrix repays its building.
_LOOK_UP_NS = 20  # from the matrix, whatever n is
_DOT_NS_PER_INDIVIDUAL = 0.06  # multiplied out in a fit
_BUILD_NS_PER_INDIVIDUAL = 0.025  # in the one large matrix product,
_BUILD_NS = 3  # with this much to store it


class Space:
    """The positions that loci can take, on the grid and between its points."""

    def __init__(self, genome: Sequence[Chromosome], sample: Sample, min_distance: float) -> None:
        if not 0 <= min_distance < math.inf:
            raise InputError(
                f"The least distance between loci must be 0 or a positive number of cM, not {min_distance}."
            )
        self.genome = genome
        self.sample = sample
        self.min_distance = min_distance
        n_vectors = sum(len(part.marker_places) * part.vectors_per_marker for part in genome)
        require_memory(_BYTES_PER_CELL * n_vectors * sample.n, "A search on this cross", _WAY_OUT)
        self._layers = [len(sample.splitters(part.sex_linked)) for part in genome]
        places = [part.distinct_places() for part in genome]
        bases = [sample.scores(part) for part in genome]
        self._offsets = np.cumsum([0, *(len(basis.vectors) for basis in bases)])
        self.vectors = np.concatenate([basis.vectors for basis in bases])
        self.chromosome = np.repeat(np.arange(len(genome)), list(map(len, places)))
        self.places = np.concatenate(places)

        # The chromosomes lie end to end on one axis, 1 cM further apart than loci must be.
        self.gap = max(min_distance - TIED_CM, _CLOSEST_CM)
        lengths = np.array([np.ptp(part.positions_cm) for part in genome])
        self._origins = np.concatenate([[0], np.cumsum(lengths + self.gap + 1)[:-1]])
        self.edges = np.column_stack([self._origins, self._origins + lengths])
        self.axis = np.concatenate([self._on_axis(i, part.positions_cm[places[i]]) for i, part in enumerate(genome)])

        self.lattice = self._lattice(
            [(basis.index[at], basis.weight[at]) for basis, at in zip(bases, places, strict=True)]
        )
        self.n_scores = int(self.lattice.shape[:, 0].max())

    def _lattice(self, parts: Sequence[tuple[Ints, Floats]]) -> Lattice:
        shape, index, weight = self._joined(parts)
        used = weight != 0
        first_vector = np.where(used, index, len(self.vectors)).min(axis=(1, 2))
        last_vector = np.where(used, index, 0).max(axis=(1, 2))
        points, apart = np.arange(len(self.axis)), self.min_distance - TIED_CM
        before = np.minimum(np.searchsorted(self.axis, self.axis - apart, "right") - 1, points - 1)
        after = np.searchsorted(before, points)  # the mirror of `before`, whatever the rounding
        first_point = np.searchsorted(self.chromosome, self.chromosome)
        last_point = np.searchsorted(self.chromosome, self.chromosome, "right") - 1
        return Lattice(
            shape=shape,
            rows=index,
            weight=weight,
            span=np.column_stack([first_vector, last_vector]),
            room=np.column_stack([before, after]),
            home=np.column_stack([first_point, last_point]),
        )

    def _on_axis(self, chromosome: int, positions_cm: Floats) -> Floats:
        return np.asarray(self._origins[chromosome] + (positions_cm - self.genome[chromosome].positions_cm[0]))

    def _joined(self, parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Ints, Floats]:
        """The chromosomes' indices and weights in one table, padded to the most scores and terms."""
        counts = [len(index) for index, _ in parts]
        shape = np.repeat([index.shape[1:] for index, _ in parts], counts, axis=0)
        index = np.zeros((sum(counts), shape[:, 0].max(), MOST_TERMS), np.int64)
        weight = np.zeros((*index.shape, *parts[0][1].shape[3:]))
        start = 0
        for i, (own_index, own_weight) in enumerate(parts):
            count, n_scores, n_terms = own_index.shape
            index[start : start + count, :n_scores, :n_terms] = own_index + self._offsets[i]
            weight[start : start + count, :n_scores, :n_terms] = own_weight
            start += count
        return shape, index, weight

    def locate(self, point: int) -> tuple[int, float]:
        """The chromosome and the place of a grid point."""
        return int(self.chromosome[point]), float(self.places[point])

    def label(self, point: int) -> str:
        """Such as "4@29.5"."""
        part = self.genome[self.chromosome[point]]
        return f"{part.name}@{part.positions_cm[self.places[point]]:.1f}"

    def locate_on_axis(self, x: float) -> tuple[int, float]:
        """The chromosome and the place of a coordinate."""
        i = int(np.searchsorted(self._origins, x + _EDGE_CM, "right")) - 1
        part = self.genome[i]
        return i, part.place_of(min(x - self._origins[i] + part.positions_cm[0], part.positions_cm[-1]))

    def nearest_points(self, x: Floats) -> Ints:
        return np.searchsorted((self.axis[1:] + self.axis[:-1]) / 2, x)

    def n_models(self, n_loci: int) -> float:
        """How many sets of this many grid points keep their distance."""
        ways = np.ones(len(self.axis))
        for _ in range(n_loci - 1):
            ways = np.append(np.cumsum(ways[::-1])[::-1], 0.0)[self.lattice.room[:, 1]]
        return float(ways.sum())

    def n_columns(self, n_loci: int, n_pairs: int) -> int:
        return len(self.sample.modulators) * (n_loci * self.n_scores + n_pairs * self.n_scores**2)

    @cached_property
    def curves(self) -> Curves:
        starts, parts = [], []
        for i, part in enumerate(self.genome):
            cubics, layers = fit_cubics(part), self._layers[i]
            starts.append(self._on_axis(i, cubics.starts_cm))
            starts[-1][0] = self._origins[i]
            index = np.concatenate([cubics.index * layers + layer for layer in range(layers)], axis=1)
            parts.append((index, np.concatenate([cubics.powers()] * layers, axis=1)))
        joined = np.concatenate(starts)
        near = np.searchsorted(joined, np.arange(int(self.edges[-1, 1]) + 2), "right") - 1
        shape, rows, powers = self._joined(parts)
        return Curves(starts=np.append(joined, np.inf), near=near, shape=shape, rows=rows, powers=powers)

    def domain(self, n_loci: int, n_wirings: int) -> Domain:
        """The chromosome-combination boxes: those with all loci on different chromosomes first."""
        combinations = combinations_with_replacement(range(len(self.genome)), n_loci)
        cells: Array = np.fromiter(chain.from_iterable(combinations), np.int32).reshape(-1, n_loci)
        repeats = (cells[:, 1:] == cells[:, :-1]).sum(axis=1)
        cells = cells[np.argsort(repeats, kind="stable")]
        markers = [self._on_axis(i, part.positions_cm[part.marker_places]) for i, part in enumerate(self.genome)]
        knots = np.concatenate(markers)
        knots = knots[np.append(True, np.diff(knots) >= TIED_CM)]
        return Domain(
            edges=self.edges,
            cells=cells,
            n_tags=n_wirings,
            n_first=int((repeats == repeats.min()).sum()),
            knots=knots,
            gap=self.gap,
        )


class Fitter:
    """The inner problem's tables for one sample, and the right-hand sides of its traits.

    `fixed` is the orthonormal covariates that all the traits share. `fits` is about how many fits
    will be asked for: the Gram matrix of interactions is built only where that repays it.
    """

    def __init__(self, space: Space, fixed: Floats, n_columns: int, interacting: bool, fits: float) -> None:
        vectors, modulators = space.vectors, space.sample.modulators
        count, n = vectors.shape
        n_products = count * (count + 1) // 2 if interacting else 0
        size = len(modulators) * (count + n_products)
        saving = fits * n_columns**2 / 2 * (_DOT_NS_PER_INDIVIDUAL * n - _LOOK_UP_NS)
        cost = size**2 * (_BUILD_NS_PER_INDIVIDUAL * n + _BUILD_NS)
        self.space = space
        self.fixed = fixed
        self._extended = None
        gram = np.empty((0, 0))
        if size <= LARGEST_GRAM and (not interacting or saving > cost):
            require_memory(8 * size * (size + 3 * n), "This search's table of products", _WAY_OUT)
            if interacting:
                vectors = np.vstack([vectors, *(vectors[: high + 1] * vectors[high] for high in range(count))])
            extended = (vectors[:, None] * modulators).reshape(size, n)
            extended -= (extended @ fixed.T) @ fixed
            self._extended, gram = extended, extended @ extended.T
        self.tables = Tables(
            gram=gram, vectors=padded(space.vectors, WIDE), modulators=padded(modulators, WIDE), tolerance=TOLERANCE
        )

    def targets(self, values: Floats) -> Floats:
        """For values of shape (traits, moving covariates + 1, individuals), what the kernels take."""
        if self._extended is not None:
            return (values.reshape(-1, values.shape[2]) @ self._extended.T).reshape(*values.shape[:2], -1)
        return padded(np.hstack([np.broadcast_to(self.fixed, (len(values), *self.fixed.shape)), values]), WIDE)

    def slide(
        self,
        targets: Floats,
        loci: Ints,
        pairs: Ints,
        moves: Sequence[Move],
        workers: Workers,
        *,
        repeat: bool = False,
        profile: bool = False,
    ) -> Slides:
        """Move `loci`, of shape (traits, loci), in place. See `Slides` and `settle_trait`."""
        count, n_loci = loci.shape
        most_columns = self.space.n_columns(n_loci, pairs.shape[1])
        job = Slides(
            lattice=self.space.lattice,
            regressor=new_regressor(self.tables, targets[0], n_loci, most_columns),
            targets=targets,
            loci=loci,
            pairs=pairs,
            moves=np.array(moves, np.int64),
            repeat=int(repeat),
            values=np.zeros(count),
            evaluations=np.zeros(count, np.int64),
            profiles=np.full((count if profile else 0, len(self.space.axis)), np.inf),
        )
        workers.drive(settle_trait, job, count)
        return job
