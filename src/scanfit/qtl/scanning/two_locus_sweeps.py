"""Sweeps of the pairs between two tiles, over permutations or traits. See `permutation_kernels` for recipes.

Nearly all pairs have one score a locus, or an F2's two. Those two sizes are written out, so that z stays in registers.
"""

from typing import NamedTuple

from scanfit.qtl.genetics.basis import expand_lanes
from scanfit.qtl.scanning.permutation_kernels import ADDITIVE, ADDITIVE_AT, FULL, FULL_AT, lower, sweep
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lanes import WIDE, Vector, load, store


class TilePair(NamedTuple):
    """How the models of two tiles draw on the right-hand sides, `rows`.

    `rows` has those of the second tile's `n_b` basis vectors; then for each basis vector of the first tile its own,
    and those of its products with the second's `n_s` score vectors. For each position p of the first tile these
    are combined into `scratch`, which has the same layout with p's columns in place of the basis vectors.
    """

    first_index: Ints  # (p, columns, terms): each vector's first row
    first_weight: Floats
    second_index: Ints  # (q, columns, terms), into `scratch`
    recipes: Floats  # (p, q, coefficients)
    n_b: int
    n_s: int
    n_additive: int
    scratch: Floats


@kernel
def sweep_unlinked(rows: Floats, pair: TilePair, work: tuple[Floats, Floats], tolerance: float, lowest: Floats) -> None:
    """`sweep` all pairs of two tiles, numbered row by row, over all the lanes of `rows`."""
    scratch, index = pair.scratch, pair.second_index
    ka, stride = pair.first_index.shape[1], scratch.shape[1]
    n_models, n_columns, n_terms = index.shape
    for block in range(rows.shape[1] // stride):
        offset, at = block * stride, block * WIDE
        for row in range(pair.n_b):
            for lane in range(0, stride, WIDE):
                store(scratch, (row, lane), load(rows, (row, offset + lane), WIDE))
        for p in range(len(pair.recipes)):
            for a in range(ka):
                for row in range(pair.n_s + 1):
                    start = row * rows.shape[1] + offset  # so many rows on from the vector's first
                    for lane in range(0, stride, WIDE):
                        value = expand_lanes(rows, pair.first_index, pair.first_weight, p, a, start + lane)
                        store(scratch, (pair.n_b + a * (pair.n_s + 1) + row, lane), value)
            recipes, first = pair.recipes[p], p * n_models
            if stride == WIDE and n_columns == 3 and n_terms == 2:
                _sweep_one_score(scratch, index, recipes, first, lowest, at)
            elif stride == WIDE and n_columns == 8 and n_terms == 3 and pair.n_additive == 4:
                _sweep_two_scores(scratch, index, recipes, first, lowest, at)
            else:
                sweep(scratch, 0, (index, recipes, first), ka, pair.n_additive, work, tolerance, lowest, at)


@inline
def _two_terms(rows: Floats, index: Ints, c: Floats, j: int, start: int) -> Vector:
    """The first sum of step j of the recipe `c`, which starts at `start`, for an additive score."""
    return load(rows, (index[j, 0], 0), WIDE) * c[start] + load(rows, (index[j, 1], 0), WIDE) * c[start + 1]


@inline
def _three_terms(rows: Floats, index: Ints, c: Floats, j: int, start: int) -> Vector:
    """The same for a dominance score."""
    return _two_terms(rows, index, c, j, start) + load(rows, (index[j, 2], 0), WIDE) * c[start + 2]


@leaf
def _sweep_one_score(rows: Floats, index: Ints, recipes: Floats, first: int, lowest: Floats, at: int) -> None:
    additive, full = load(lowest, (ADDITIVE, at), WIDE), load(lowest, (FULL, at), WIDE)
    z0 = _two_terms(rows, index[0], recipes[0], 0, 0)
    shared = 1.0 - z0 * z0
    for q in range(len(index)):
        own, c = index[q], recipes[q]
        z1 = _two_terms(rows, own, c, 1, 2) - z0 * c[4]
        z2 = _two_terms(rows, own, c, 2, 5) - z0 * c[7] - z1 * c[8]
        left = shared - z1 * z1
        additive = lower(additive, left, first + q, lowest, ADDITIVE_AT, at)
        full = lower(full, left - z2 * z2, first + q, lowest, FULL_AT, at)
    store(lowest, (ADDITIVE, at), additive)
    store(lowest, (FULL, at), full)


@leaf
def _sweep_two_scores(rows: Floats, index: Ints, recipes: Floats, first: int, lowest: Floats, at: int) -> None:
    additive, full = load(lowest, (ADDITIVE, at), WIDE), load(lowest, (FULL, at), WIDE)
    z0 = _two_terms(rows, index[0], recipes[0], 0, 0)
    z1 = _three_terms(rows, index[0], recipes[0], 1, 3) - z0 * recipes[0, 6]
    shared = 1.0 - z0 * z0 - z1 * z1
    for q in range(len(index)):
        own, c = index[q], recipes[q]
        z2 = _two_terms(rows, own, c, 2, 7) - z0 * c[10] - z1 * c[11]
        z3 = _three_terms(rows, own, c, 3, 12) - z0 * c[15] - z1 * c[16] - z2 * c[17]
        left = shared - z2 * z2 - z3 * z3
        additive = lower(additive, left, first + q, lowest, ADDITIVE_AT, at)
        z4 = _two_terms(rows, own, c, 4, 18) - z0 * c[21] - z1 * c[22] - z2 * c[23] - z3 * c[24]
        z5 = _three_terms(rows, own, c, 5, 25) - z0 * c[28] - z1 * c[29] - z2 * c[30] - z3 * c[31]
        z6 = _two_terms(rows, own, c, 6, 33) - z0 * c[36] - z1 * c[37] - z2 * c[38] - z3 * c[39]
        z7 = _three_terms(rows, own, c, 7, 42) - z0 * c[45] - z1 * c[46] - z2 * c[47] - z3 * c[48]
        z5 = z5 - z4 * c[32]
        z6 = z6 - z4 * c[40] - z5 * c[41]
        z7 = z7 - z4 * c[49] - z5 * c[50] - z6 * c[51]
        left = left - z4 * z4 - z5 * z5 - z6 * z6 - z7 * z7
        full = lower(full, left, first + q, lowest, FULL_AT, at)
    store(lowest, (ADDITIVE, at), additive)
    store(lowest, (FULL, at), full)
