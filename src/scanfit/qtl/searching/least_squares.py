"""The inner problem: the least-squares fit of one multi-locus model.

Each model column is a short combination of *extended* basis vectors: a modulator times one score
vector, or times the product of two. With their Gram matrix at hand, a fit is a few look-ups and a
tiny Cholesky solve, whatever the number of individuals. Where that matrix would be too large, the
columns are formed and multiplied out instead.
"""

from typing import NamedTuple

import numpy as np

from scanfit.optimize.cholesky import last_pivot
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, WIDE, load, splat, store, total

MOST_TERMS = 3


class Tables(NamedTuple):
    """What all fits of one sample share."""

    gram: Floats  # of the extended basis, less the fixed covariates; or empty
    vectors: Floats  # (score vectors, padded individuals)
    modulators: Floats  # (layers, padded individuals)
    tolerance: float


class Work(NamedTuple):
    """One thread's scratch space. The first three describe the loci, and are set before a fit.

    Locus j has `shape[j, 0]` scores of `shape[j, 1]` terms; score s is the sum over t of
    `weight[j, s, t]` times the vector `rows[j, s, t]`.
    """

    shape: Ints
    rows: Ints
    weight: Floats
    terms: Array  # the model's columns, end to end, on the extended basis
    shares: Floats
    owners: Array  # the column of each term
    matrix: Floats
    columns: Floats


def new_work(tables: Tables, n_loci: int, n_targets: int, most_columns: int) -> Work:
    size = most_columns + n_targets
    n = 0 if len(tables.gram) else tables.vectors.shape[1]
    return Work(
        np.zeros((n_loci, 2), np.int64),
        np.zeros((n_loci, most_columns, MOST_TERMS), np.int64),
        np.zeros((n_loci, most_columns, MOST_TERMS)),
        np.zeros(most_columns * MOST_TERMS**2 + 1, np.uint32),
        np.zeros(most_columns * MOST_TERMS**2 + 1),
        np.zeros(most_columns * MOST_TERMS**2 + 1, np.uint32),
        np.zeros((size + 1, (size // NARROW + 1) * NARROW)),
        np.empty((2 * most_columns, n)),
    )


@routine
def work_like(work: Work) -> Work:
    """A thread's own copy."""
    return Work(
        np.empty(work.shape.shape, np.int64),
        np.empty(work.rows.shape, np.int64),
        np.empty(work.weight.shape),
        np.empty(len(work.terms), np.uint32),
        np.empty(len(work.shares)),
        np.empty(len(work.owners), np.uint32),
        np.zeros(work.matrix.shape),
        np.empty(work.columns.shape),
    )


@inline
def count_columns(work: Work, n_loci: int, pairs: Ints, n_layers: int) -> int:
    count = 0
    for j in range(n_loci):
        count += work.shape[j, 0]
    for pair in range(len(pairs)):
        count += work.shape[pairs[pair, 0], 0] * work.shape[pairs[pair, 1], 0]
    return count * n_layers


@inline
def unexplained(tables: Tables, targets: Floats, work: Work, n_loci: int, pairs: Ints, tolerance: float) -> float:
    """RSS1/RSS0 of the loci in `work`, with these pairs interacting.

    `targets` is the orthonormal covariates that are not yet projected out, and then the trait: their
    products with the extended basis if there is a Gram matrix, and otherwise their values.
    """
    c = len(targets) - 1
    if len(tables.gram):
        m, n_terms = _list_terms(len(tables.vectors), len(tables.modulators), work, n_loci, pairs)
        _look_up(tables.gram, targets, work, m, n_terms)
    else:
        m = _multiply_out(
            tables.vectors,
            tables.modulators,
            targets,
            work.shape,
            work.rows,
            work.weight,
            n_loci,
            pairs,
            work.columns,
            work.matrix,
        )
    matrix, overlaps = work.matrix, m + 1
    for i in range(m if c else 0):  # the overlaps with the covariates stand beyond the trait's column
        for j in range(i, m):
            shared = 0.0
            for v in range(c):
                shared += matrix[i, overlaps + v] * matrix[j, overlaps + v]
            matrix[i, j] -= shared
    matrix[m, m] = 1.0
    return last_pivot(matrix, m + 1, tolerance)


@inline
def _list_terms(n_vectors: int, n_layers: int, work: Work, n_loci: int, pairs: Ints) -> tuple[int, int]:
    """Returns the numbers of columns and of terms. A term with no weight is overwritten by the next."""
    shape, index, weight, terms, shares, owners = (
        work.shape,
        work.rows,
        work.weight,
        work.terms,
        work.shares,
        work.owners,
    )
    m, used = 0, np.uint64(0)
    for layer in range(n_layers):
        for j in range(n_loci):
            for s in range(shape[j, 0]):
                for t in range(shape[j, 1]):
                    terms[used], shares[used], owners[used] = (
                        index[j, s, t] * n_layers + layer,
                        weight[j, s, t],
                        m,
                    )
                    used += np.uint64(weight[j, s, t] != 0.0)
                m += 1
    for pair in range(len(pairs)):
        j, k = pairs[pair, 0], pairs[pair, 1]
        for layer in range(n_layers):
            for s in range(shape[j, 0]):
                for r in range(shape[k, 0]):
                    for t in range(shape[j, 1]):
                        for u in range(shape[k, 1]):
                            low, high = (
                                min(index[j, s, t], index[k, r, u]),
                                max(index[j, s, t], index[k, r, u]),
                            )
                            terms[used] = (n_vectors + (high * (high + 1) >> 1) + low) * n_layers + layer
                            shares[used], owners[used] = weight[j, s, t] * weight[k, r, u], m
                            used += np.uint64(shares[used] != 0.0)
                    m += 1
    return m, int(np.int64(used))


@inline
def _look_up(gram: Floats, targets: Floats, work: Work, m: int, n_terms: int) -> None:
    """Row i of the matrix gets column i's products with columns i and on, the trait, and the covariates."""
    terms, shares, owners, matrix, c = work.terms, work.shares, work.owners, work.matrix, len(targets) - 1
    for i in range(m):
        for j in range(i - i % NARROW, m + c + 1, NARROW):
            store(matrix, (i, j), splat(0.0, NARROW))
    first, stop = np.uint64(0), np.uint64(n_terms)
    for a in range(stop):
        i, row, share = owners[a], terms[a], shares[a]
        first = first if owners[first] == i else np.uint64(a)
        for b in range(first, stop):
            matrix[i, owners[b]] += share * shares[b] * gram[row, terms[b]]
        matrix[i, m] += share * targets[c, row]
        for v in range(c):
            matrix[i, m + 1 + v] += share * targets[v, row]


@leaf
def _multiply_out(
    vectors: Floats,
    modulators: Floats,
    targets: Floats,
    shape: Ints,
    index: Ints,
    weight: Floats,
    n_loci: int,
    pairs: Ints,
    columns: Floats,
    matrix: Floats,
) -> int:
    """As `_look_up`, from the individuals' values. The second half of `columns` holds the plain scores."""
    n, half, c = vectors.shape[1], len(columns) // 2, len(targets) - 1
    n_scores = 0
    for j in range(n_loci):
        for s in range(shape[j, 0]):
            for i in range(0, n, WIDE):
                score = splat(0.0, WIDE)
                for t in range(shape[j, 1]):
                    score += load(vectors, (index[j, s, t], i), WIDE) * weight[j, s, t]
                store(columns, (half + n_scores, i), score)
            n_scores += 1
    m = 0
    for layer in range(len(modulators)):
        for s in range(n_scores):
            for i in range(0, n, WIDE):
                store(columns, (m, i), load(columns, (half + s, i), WIDE) * load(modulators, (layer, i), WIDE))
            m += 1
    for pair in range(len(pairs)):
        first = second = 0
        for j in range(n_loci):
            first += shape[j, 0] * (j < pairs[pair, 0])
            second += shape[j, 0] * (j < pairs[pair, 1])
        for layer in range(len(modulators)):
            for s in range(shape[pairs[pair, 0], 0]):
                for r in range(shape[pairs[pair, 1], 0]):
                    for i in range(0, n, WIDE):
                        main = load(columns, (layer * n_scores + first + s, i), WIDE)
                        store(columns, (m, i), main * load(columns, (half + second + r, i), WIDE))
                    m += 1
    for a in range(0, m, 2):
        other = min(a + 1, m - 1)
        for b in range(a, m, 4):
            _dots(columns, a, other, columns, b, m - 1, matrix, 0)
        for b in range(0, c + 1, 4):
            _dots(columns, a, other, targets, b, c, matrix, m)
    for a in range(m):  # the trait came last, and belongs first
        matrix[a, m], matrix[a, m + c] = matrix[a, m + c], matrix[a, m]
    return m


@inline
def _dots(left: Floats, a0: int, a1: int, right: Floats, b0: int, last: int, matrix: Floats, at: int) -> None:
    """The inner products of two rows with up to four, which share their loads."""
    b1, b2, b3 = min(b0 + 1, last), min(b0 + 2, last), min(b0 + 3, last)
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(0.0, NARROW)
    for i in range(0, left.shape[1], NARROW):
        x0, x1 = load(left, (a0, i), NARROW), load(left, (a1, i), NARROW)
        y0, y1 = load(right, (b0, i), NARROW), load(right, (b1, i), NARROW)
        y2, y3 = load(right, (b2, i), NARROW), load(right, (b3, i), NARROW)
        s00, s01, s02, s03 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2, s03 + x0 * y3
        s10, s11, s12, s13 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2, s13 + x1 * y3
    matrix[a0, at + b0], matrix[a0, at + b1], matrix[a0, at + b2], matrix[a0, at + b3] = (
        total(s00),
        total(s01),
        total(s02),
        total(s03),
    )
    matrix[a1, at + b0], matrix[a1, at + b1], matrix[a1, at + b2], matrix[a1, at + b3] = (
        total(s10),
        total(s11),
        total(s12),
        total(s13),
    )
