"""The arrays that the search kernels work on, built from a sample and a genome."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, combinations_with_replacement

import numpy as np

from scanfit.optimize.direct import Domain
from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.qtl.genetics.cubics import fit_cubics
from scanfit.qtl.searching.continuous import Curves
from scanfit.qtl.searching.lattice import Lattice, Slides, settle_trait
from scanfit.qtl.searching.least_squares import MOST_TERMS, Tables, new_work
from scanfit.qtl.setup.sample import TOLERANCE, Sample
from scanfit.runtime.arrays import Array, Floats, Ints, padded
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

LARGEST_GRAM = 10_000  # extended basis vectors: 800 MB
_WAY_OUT = "Choose some chromosomes, or use fewer markers."
_CLOSEST_CM = 1e-3  # loci at one place would be one locus


class Space:
    """The positions that loci can take, on the grid and between its points."""

    def __init__(self, genome: Sequence[Chromosome], sample: Sample, min_distance: float) -> None:
        if not 0 <= min_distance < math.inf:
            raise InputError(
                f"The least distance between loci must be 0 or a positive number of cM, not {min_distance}."
            )
        self.genome, self.sample, self.min_distance = genome, sample, min_distance
        cells = sum(len(part.marker_places) * (2 * part.n_states - 3) for part in genome) * sample.n
        require_memory(32 * cells, "A search on this cross", _WAY_OUT)
        self._layers = [len(sample.splitters(part.sex_linked)) for part in genome]
        places = [part.distinct_places() for part in genome]
        bases = [sample.scores(part) for part in genome]
        self._offsets = np.cumsum([0, *(len(basis.vectors) for basis in bases)])
        self.vectors = np.concatenate([basis.vectors for basis in bases])
        self.chromosome = np.repeat(np.arange(len(genome)), list(map(len, places)))
        self.places = np.concatenate(places)
        self.gap = max(min_distance - TIED_CM, _CLOSEST_CM)
        lengths = np.array([np.ptp(part.positions_cm) for part in genome])
        self._origins = np.concatenate([[0], np.cumsum(lengths + self.gap + 1)[:-1]])
        self.edges = np.column_stack([self._origins, self._origins + lengths])
        self.axis = np.concatenate([self._on_axis(i, part.positions_cm[places[i]]) for i, part in enumerate(genome)])
        shape, index, weight = self._joined(
            [(basis.index[at], basis.weight[at]) for basis, at in zip(bases, places, strict=True)]
        )
        used = weight != 0
        span = (
            np.where(used, index, len(self.vectors)).min(axis=(1, 2)),
            np.where(used, index, 0).max(axis=(1, 2)),
        )
        points, apart = np.arange(len(self.axis)), min_distance - TIED_CM
        before = np.minimum(np.searchsorted(self.axis, self.axis - apart, "right") - 1, points - 1)
        after = np.searchsorted(before, points)  # the mirror of `before`, whatever the rounding
        home = (
            np.searchsorted(self.chromosome, self.chromosome),
            np.searchsorted(self.chromosome, self.chromosome, "right") - 1,
        )
        self.lattice = Lattice(shape, index, weight, *map(np.column_stack, (span, (before, after), home)))
        self.n_scores = int(shape[:, 0].max())

    def _on_axis(self, chromosome: int, positions_cm: Floats) -> Floats:
        return np.asarray(self._origins[chromosome] + (positions_cm - self.genome[chromosome].positions_cm[0]))

    def _joined(self, parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Ints, Floats]:
        """The chromosomes' indices and weights in one table, padded to the most scores and terms."""
        counts = [len(index) for index, _ in parts]
        shape = np.repeat([index.shape[1:] for index, _ in parts], counts, axis=0)
        index = np.zeros((sum(counts), shape[:, 0].max(), MOST_TERMS), np.int64)
        weight = np.zeros((*index.shape, *parts[0][1].shape[3:]))
        for i, (start, (own_index, own_weight)) in enumerate(zip(np.cumsum([0, *counts]), parts, strict=False)):
            block = slice(start, start + counts[i]), slice(own_index.shape[1]), slice(own_index.shape[2])
            index[block], weight[block] = own_index + self._offsets[i], own_weight
        return shape, index, weight

    def locate(self, point: int) -> tuple[int, float]:
        """The chromosome and the place of a grid point."""
        return int(self.chromosome[point]), float(self.places[point])

    def locate_on_axis(self, x: float) -> tuple[int, float]:
        i = int(np.searchsorted(self._origins, x + 1e-6, "right")) - 1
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
        return Curves(np.append(joined, np.inf), near, *self._joined(parts))

    def domain(self, n_loci: int, n_wirings: int) -> Domain:
        """The chromosome-combination boxes: those with all loci on different chromosomes first."""
        combinations = combinations_with_replacement(range(len(self.genome)), n_loci)
        cells: Array = np.fromiter(chain.from_iterable(combinations), np.int32).reshape(-1, n_loci)
        repeats = (cells[:, 1:] == cells[:, :-1]).sum(axis=1)
        cells = cells[np.argsort(repeats, kind="stable")]
        markers = [self._on_axis(i, part.positions_cm[part.marker_places]) for i, part in enumerate(self.genome)]
        knots = np.concatenate(markers)
        knots = knots[np.append(True, np.diff(knots) >= TIED_CM)]
        return Domain(self.edges, cells, n_wirings, int((repeats == repeats.min()).sum()), knots, self.gap)


class Fitter:
    """The inner problem's tables for one sample, and the right-hand sides of its traits.

    `fixed` is the orthonormal covariates that all the traits share. `fits` is about how many fits
    will be asked for: the Gram matrix of interactions is built only where that repays it.
    """

    def __init__(self, space: Space, fixed: Floats, n_columns: int, interacting: bool, fits: float) -> None:
        vectors, modulators = space.vectors, space.sample.modulators
        count, n = vectors.shape
        size = len(modulators) * (count + interacting * count * (count + 1) // 2)
        saving = fits * n_columns**2 / 2 * (0.06 * n - 20)  # nanoseconds, against 0.025 n + 3 an entry to build
        self.space, self.fixed, self._extended = space, fixed, None
        gram = np.empty((0, 0))
        if size <= LARGEST_GRAM and (not interacting or saving > size**2 * (0.025 * n + 3)):
            require_memory(8 * size * (size + 3 * n), "This search's table of products", _WAY_OUT)
            if interacting:
                vectors = np.vstack([vectors, *(vectors[: high + 1] * vectors[high] for high in range(count))])
            extended = (vectors[:, None] * modulators).reshape(size, n)
            extended -= (extended @ fixed.T) @ fixed
            self._extended, gram = extended, extended @ extended.T
        self.tables = Tables(gram, padded(space.vectors, WIDE), padded(modulators, WIDE), TOLERANCE)

    @property
    def width(self) -> int:
        """The length of one target."""
        return len(self.tables.gram) or self.tables.vectors.shape[1]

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
        moves: Sequence[Sequence[int]],
        repeat: bool,
        workers: Workers,
        profile: bool = False,
    ) -> Slides:
        """Move `loci`, of shape (traits, loci), in place. See `Slides` and `settle_trait`."""
        (count, n_loci), lattice = loci.shape, self.space.lattice
        work = new_work(self.tables, n_loci, targets.shape[1], self.space.n_columns(n_loci, pairs.shape[1]))
        outputs = (
            np.zeros(count),
            np.zeros(count, np.int64),
            np.full((count * profile, len(lattice.shape)), np.inf),
        )
        job = Slides(self.tables, lattice, work, targets, loci, pairs, np.array(moves, np.int64), int(repeat), *outputs)
        workers.drive(settle_trait, job, count)
        return job
