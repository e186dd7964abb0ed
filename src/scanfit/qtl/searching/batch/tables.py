"""The arrays that the tasks read, built once for a sample or for a block of traits."""

import numpy as np

from scanfit.qtl.searching.batch.cones import cone_of
from scanfit.qtl.searching.batch.records import DOWN, UP, Columns, Pieces
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.runtime.arrays import Array, Floats, Ints, aligned_zeros, padded
from scanfit.runtime.lanes import NARROW, WIDE
from scanfit.runtime.workers import Workers

_UNLINKED_CM = 25  # loci this far apart take their cones in full
_STRONG = 15.0  # chi-squared of one vector, which few traits reach by chance
_LARGEST_GRAM = 7000  # vectors times modulators: 400 MB


def has_gram(space: Space, interacting: bool) -> bool:
    return not interacting and len(space.vectors) * len(space.sample.modulators) <= _LARGEST_GRAM


def n_extended(space: Space, interacting: bool) -> int:
    """The size of the extended basis: each vector, and each product of two, times each modulator."""
    count = len(space.vectors)
    return len(space.sample.modulators) * (count + (count * (count + 1) // 2 if interacting else 0))


def _less(vectors: Floats, fixed: Floats) -> Floats:
    return np.asarray(vectors - (vectors @ fixed.T) @ fixed)


def columns_of(space: Space, fixed: Floats, interacting: bool) -> Columns:
    vectors, modulators = space.vectors, space.sample.modulators
    gram = np.empty((0, 0))
    if has_gram(space, interacting):
        extended = _less((vectors[:, None] * modulators).reshape(-1, space.sample.n), fixed)
        gram = extended @ extended.T
    return Columns(
        gram=gram,
        vectors=padded(np.vstack([vectors, np.ones(space.sample.n)]), WIDE),
        modulators=padded(modulators, WIDE),
        fixed=padded(fixed, WIDE),
    )


def pieces_of(space: Space, segments: Segments, fixed: Floats, strength: float) -> Pieces:
    weights, n_scores = segments.weights(), space.lattice.shape[:, 0]
    widths = np.concatenate([segments.width, n_scores, [1]])
    forms = np.zeros((2, widths.max(), widths.max(), len(widths) + NARROW))
    forms[:, 0, 0, len(widths) - 1] = 1.0
    at_points, opening = forms[..., len(segments) :], np.zeros(len(segments))
    slots = np.full((len(segments), weights.shape[1], weights.shape[2] + 1), -1)
    packed = np.zeros((*weights.shape[1:], len(weights) + NARROW))
    for g in range(len(segments)):
        points = slice(segments.first[g], segments.last[g] + 1)
        k, width = n_scores[points.start], segments.width[g]
        vectors = _less(space.vectors[segments.vector[g] :][:width] * space.sample.modulators[0], fixed)
        cone = cone_of(weights[points, :k, :width], vectors @ vectors.T, strength)
        forms[UP, :width, :width, g] = cone.up
        forms[DOWN, :width, :width, g] = cone.down
        at_points[:, :k, :k, points] = cone.at_points.transpose(1, 2, 0)
        opening[g] = cone.opening
        for score in range(k):
            used = np.flatnonzero(weights[points, score].any(axis=0))
            slots[g, score, : len(used)] = used
            packed[score, : len(used), points] = weights[points, score][:, used].T

    axis = segments.axis / _UNLINKED_CM + space.chromosome
    reached = np.minimum(segments.last + 1, space.lattice.home[segments.last, 1])  # the marker that ends a segment
    padding = np.zeros(1 + NARROW)
    return Pieces(
        first=segments.first,
        last=segments.last,
        vector=segments.vector,
        after=segments.after,
        opening=opening,
        width=widths,
        slots=slots,
        weights=packed,
        forms=forms,
        ends=np.array([np.concatenate([axis[end], axis, padding]) for end in (segments.first, reached)]),
    )


def strong_segments(space: Space, segments: Segments, fixed: Floats, products: Floats) -> Array:
    """See `Round.strong`."""
    modulators, n = space.sample.modulators, space.sample.n
    squares = np.square(_less((space.vectors[:, None] * modulators).reshape(-1, n), fixed)).sum(axis=1)
    is_strong = n * products[:, : len(squares), -1] ** 2 > _STRONG * squares[:, None] + TOLERANCE
    so_far = np.pad(is_strong, ((0, 0), (1, 0), (0, 0))).cumsum(axis=1, dtype=np.int32)[:, :: len(modulators)]
    in_segment = so_far[:, segments.vector + segments.width] > so_far[:, segments.vector]
    return np.ascontiguousarray(in_segment.transpose(0, 2, 1), np.uint8).reshape(-1, len(segments))


def terms_of(wirings: Ints, n_loci: int) -> Ints:
    """See `Round.terms`."""
    mains = [(j, n_loci) for j in range(n_loci)]
    return np.array([sorted(mains + [(b, a) for a, b in pairs]) for pairs in wirings.tolist()], np.int64)


def products_of(space: Space, values: Floats, interacting: bool, workers: Workers) -> Floats:
    """See `Round.products`. Each matrix product takes WIDE traits, so its shape does not depend on their number."""
    vectors, modulators = space.vectors, space.sample.modulators
    count, n_targets, n = values.shape
    chunks = np.pad(values, ((0, -count % WIDE), (0, 0), (0, 0))).reshape(-1, WIDE, n_targets, n)
    by_lane = np.ascontiguousarray(chunks.transpose(0, 3, 2, 1)).reshape(-1, n, n_targets * WIDE)
    products = aligned_zeros(len(by_lane), n_extended(space, interacting), n_targets * WIDE)
    sizes = np.append(len(vectors), np.arange(len(vectors), 0, -1)) * len(modulators)
    starts = np.append(0, np.cumsum(sizes))

    def multiply(part: int) -> None:
        """First the vectors, and then the products of each with itself and those after it."""
        factors = vectors[part - 1 :] * vectors[part - 1] if part else vectors
        extended = (factors[:, None] * modulators).reshape(-1, n)
        np.matmul(extended, by_lane, out=products[:, starts[part] : starts[part + 1]])

    for _ in workers.map(multiply, range(len(sizes) if interacting else 1)):
        pass
    return products.reshape(*products.shape[:2], n_targets, WIDE)
