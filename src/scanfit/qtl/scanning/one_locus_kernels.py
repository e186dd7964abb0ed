"""Kernels of the one-locus scan."""

import numpy as np

from scanfit.optimize.cholesky import dot, eliminate_lanes, orthogonalise
from scanfit.qtl.genetics.basis import expand
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, kernel
from scanfit.runtime.lanes import WIDE, Vector, load, splat, store


@kernel
def regress_positions(
    scores: Floats,
    rows: Ints,
    modulators: Floats,
    covariates: Floats,
    traits: Floats,
    tolerance: float,
    out: Floats,
) -> None:
    """RSS1/RSS0 for each trait at each position, WIDE positions at a time.

    Parameters
    ----------
    scores : shape (blocks, scores, all individuals, WIDE)
    rows, modulators
        A model column is one modulator times one score of these individuals.
    covariates, traits
        Orthonormal covariates, and traits of length 1 that are orthogonal to them.
    out : shape (traits, blocks * WIDE)
    """
    n_scores, n = scores.shape[1], len(rows)
    k = n_scores * len(modulators)
    columns = np.empty((k, n, WIDE))
    gram = np.empty((k, k, WIDE))
    solved = np.empty((max(len(covariates), 3), k, WIDE))  # a row for each covariate, and later for three traits
    for block in range(len(scores)):
        for j in range(k):
            layer, score = j // n_scores, j % n_scores
            for i in range(n):
                store(columns, (j, i, 0), load(scores, (block, score, rows[i], 0), WIDE) * modulators[layer, i])
            for c in range(len(covariates)):
                store(solved, (c, j, 0), _against(columns, j, covariates, c))
            for t in range(j + 1):
                entry = splat(0.0, WIDE)
                for i in range(n):
                    entry += load(columns, (j, i, 0), WIDE) * load(columns, (t, i, 0), WIDE)
                for c in range(len(covariates)):
                    entry -= load(solved, (c, j, 0), WIDE) * load(solved, (c, t, 0), WIDE)
                store(gram, (j, t, 0), entry)
        eliminate_lanes(gram, 0, k, k, tolerance)
        first = 0
        while first < len(traits):
            count = 3 if first + 3 <= len(traits) else 1
            for j in range(k):
                if count == 3:
                    _against_three(columns, j, traits, first, solved)
                else:
                    store(solved, (0, j, 0), _against(columns, j, traits, first))
            for v in range(count):
                left = splat(1.0, WIDE)
                for j in range(k):
                    w = load(solved, (v, j, 0), WIDE)
                    for t in range(j):
                        w -= load(gram, (j, t, 0), WIDE) * load(solved, (v, t, 0), WIDE)
                    store(solved, (v, j, 0), w)
                    left -= w * load(gram, (j, j, 0), WIDE) * w
                store(out, (first + v, block * WIDE), left)
            first += count


@inline
def _against(columns: Floats, j: int, targets: Floats, v: int) -> Vector:
    product = splat(0.0, WIDE)
    for i in range(columns.shape[1]):
        product += load(columns, (j, i, 0), WIDE) * targets[v, i]
    return product


@inline
def _against_three(columns: Floats, j: int, targets: Floats, v: int, out: Floats) -> None:
    """`_against` for three targets, which share each load."""
    a = b = c = splat(0.0, WIDE)
    for i in range(columns.shape[1]):
        x = load(columns, (j, i, 0), WIDE)
        a += x * targets[v, i]
        b += x * targets[v + 1, i]
        c += x * targets[v + 2, i]
    store(out, (0, j, 0), a)
    store(out, (1, j, 0), b)
    store(out, (2, j, 0), c)


@kernel
def factor_positions(
    vectors: Floats, index: Ints, weight: Floats, trait: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """L and 1/D of each position's columns, and the trait's RSS1/RSS0. The covariates are already projected out."""
    n_positions, k = index.shape[:2]
    factors, columns = np.zeros((n_positions, k, k)), np.empty((k, vectors.shape[1]))
    unexplained = np.ones(n_positions)
    for p in range(n_positions):
        for j in range(k):
            expand(vectors, index, weight, p, j, columns[j])
        orthogonalise(columns, 0, k, tolerance, factors[p])
        for j in range(k):
            unexplained[p] -= dot(columns, j, trait, 0) ** 2 * factors[p, j, j]
    return factors, unexplained


@kernel
def fill_blocks(vectors: Floats, index: Ints, weight: Floats, start: int, scores: Floats) -> None:
    """Write a basis's columns into `scores`, as `regress_positions` takes them, from position `start` on."""
    for p in range(len(index)):
        block, lane = (start + p) // WIDE, (start + p) % WIDE
        for j in range(index.shape[1]):
            expand(vectors, index, weight, p, j, scores[block, j, :, lane])
