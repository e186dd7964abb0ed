"""The inner problem: the least-squares fit of one multi-locus model.

Each model column is a short combination of *extended* basis vectors: a modulator times one score
vector, or times the product of two. With their Gram matrix at hand, a fit is a few look-ups and a
tiny Cholesky solve, whatever the number of individuals. Where that matrix would be too large, the
columns are formed and multiplied out instead.

The searches call the fit by its address. So a run compiles only the way that it uses, and only once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from scanfit.optimize.cholesky import last_pivot
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, routine
from scanfit.runtime.lanes import NARROW, WIDE, load, splat, store, total
from scanfit.runtime.pointers import Callback, call

MOST_TERMS = 3  # basis vectors in one score: those of two markers, and an F2's for the interval between


class Tables(NamedTuple):
    """What all fits of one sample share."""

    gram: Floats  # of the extended basis, less the fixed covariates; or empty
    vectors: Floats  # (score vectors, padded individuals)
    modulators: Floats  # (layers, padded individuals)
    tolerance: float


class Loci(NamedTuple):
    """The loci of the model to be fitted.

    Locus j has `shape[j, 0]` scores of `shape[j, 1]` terms; score s is the sum over t of
    `weight[j, s, t]` times the vector `rows[j, s, t]`.
    """

    shape: Ints
    rows: Ints
    weight: Floats


class Terms(NamedTuple):
    """The model's columns, end to end, on the extended basis."""

    rows: Array
    shares: Floats
    owners: Array  # the column of each term


class Regressor(NamedTuple):
    """One thread's means to fit models to one trait. Set `loci`, and then call `unexplained`.

    `targets` is the orthonormal covariates that are not yet projected out, and then the trait: their
    products with the extended basis if there is a Gram matrix, and otherwise their values.
    """

    address: int  # of the fit, in this process
    tables: Tables
    targets: Floats
    loci: Loci
    terms: Terms
    matrix: Floats
    columns: Floats


def new_regressor(tables: Tables, targets: Floats, n_loci: int, most_columns: int) -> Regressor:
    """A pattern, of which each task takes its `own_copy`. `targets` is those of any one trait."""
    size = most_columns + len(targets)
    most_terms = most_columns * MOST_TERMS**2 + 1
    has_gram = len(tables.gram) > 0
    regressor = Regressor(
        address=0,
        tables=tables,
        targets=targets,
        loci=Loci(
            shape=np.zeros((n_loci, 2), np.int64),
            rows=np.zeros((n_loci, most_columns, MOST_TERMS), np.int64),
            weight=np.zeros((n_loci, most_columns, MOST_TERMS)),
        ),
        terms=Terms(
            rows=np.zeros(most_terms, np.uint32), shares=np.zeros(most_terms), owners=np.zeros(most_terms, np.uint32)
        ),
        matrix=np.zeros((size + 1, (size // NARROW + 1) * NARROW)),  # as `last_pivot` wants it
        columns=np.empty((2 * most_columns, 0 if has_gram else tables.vectors.shape[1])),
    )
    fit = _fit_from_gram if has_gram else _fit_from_columns
    return regressor._replace(address=fit.address(regressor))


@routine
def own_copy(pattern: Regressor, targets: Floats) -> Regressor:
    """A regressor for these targets, with scratch space that no other thread writes."""
    loci, terms = pattern.loci, pattern.terms
    return Regressor(
        address=pattern.address,
        tables=pattern.tables,
        targets=targets,
        loci=Loci(shape=loci.shape.copy(), rows=loci.rows.copy(), weight=loci.weight.copy()),
        terms=Terms(rows=terms.rows.copy(), shares=terms.shares.copy(), owners=terms.owners.copy()),
        matrix=pattern.matrix.copy(),
        columns=pattern.columns.copy(),
    )


class Fit(NamedTuple):
    """A regressor as the searches hold it."""

    address: int
    data: int  # `pointer_to` the regressor
    loci: Loci


@inline
def unexplained(fit: Fit, n_loci: int, pairs: Ints, n_pairs: int, tolerance: float) -> float:
    """RSS1/RSS0 of the first `n_loci` loci, with the first `n_pairs` rows of `pairs` interacting."""
    value: float = call(fit.address, fit.data, (n_loci, pairs, n_pairs, tolerance))
    return value


def _fit_function(function: Callable[..., float]) -> Callback:
    """Make `function(data, n_loci, pairs, n_pairs, tolerance)` a fit. `pairs` points at the pairs, end to end."""
    return Callback(function, (types.intp, types.CPointer(types.int64), types.intp, types.float64), allocates=False)


@_fit_function
def _fit_from_gram(data: Any, n_loci: int, pairs: Any, n_pairs: int, tolerance: float) -> float:
    keep_compact()
    own: Regressor = data[0]
    tables = own.tables
    m, n_terms = _list_terms(len(tables.vectors), len(tables.modulators), own.loci, n_loci, pairs, n_pairs, own.terms)
    _look_up(tables.gram, own.targets, own.terms, m, n_terms, own.matrix)
    return _solve(own.matrix, m, len(own.targets) - 1, tolerance)


@_fit_function
def _fit_from_columns(data: Any, n_loci: int, pairs: Any, n_pairs: int, tolerance: float) -> float:
    own: Regressor = data[0]
    m = _form_columns(own.tables.vectors, own.tables.modulators, own.loci, n_loci, pairs, n_pairs, own.columns)
    _multiply_out(own.columns, own.targets, m, own.matrix)
    return _solve(own.matrix, m, len(own.targets) - 1, tolerance)


@inline
def _solve(matrix: Floats, m: int, n_covariates: int, tolerance: float) -> float:
    """Row i of the matrix has column i's products with columns i and on, the trait, and the covariates."""
    overlaps = m + 1
    if n_covariates:
        for i in range(m):
            for j in range(i, m):
                shared = 0.0
                for v in range(n_covariates):
                    shared += matrix[i, overlaps + v] * matrix[j, overlaps + v]
                matrix[i, j] -= shared
    matrix[m, m] = 1.0
    return last_pivot(matrix, m + 1, tolerance)


@inline
def _list_terms(
    n_vectors: int, n_layers: int, loci: Loci, n_loci: int, pairs: Any, n_pairs: int, terms: Terms
) -> tuple[int, int]:
    """Returns the numbers of columns and of terms. A term with no weight is overwritten by the next."""
    m = 0
    used = np.uint64(0)  # an unsigned index needs no test for a negative value
    for layer in range(n_layers):
        for j in range(n_loci):
            for s in range(loci.shape[j, 0]):
                for t in range(loci.shape[j, 1]):
                    share = loci.weight[j, s, t]
                    terms.rows[used] = loci.rows[j, s, t] * n_layers + layer
                    terms.shares[used] = share
                    terms.owners[used] = m
                    used += np.uint64(share != 0.0)
                m += 1
    for pair in range(n_pairs):
        j, k = pairs[2 * pair], pairs[2 * pair + 1]
        for layer in range(n_layers):
            for s in range(loci.shape[j, 0]):
                for r in range(loci.shape[k, 0]):
                    for t in range(loci.shape[j, 1]):
                        for u in range(loci.shape[k, 1]):
                            a, b = loci.rows[j, s, t], loci.rows[k, r, u]
                            high = max(a, b)
                            product = (high * (high + 1) >> 1) + min(a, b)  # products are a packed triangle
                            share = loci.weight[j, s, t] * loci.weight[k, r, u]
                            terms.rows[used] = (n_vectors + product) * n_layers + layer
                            terms.shares[used] = share
                            terms.owners[used] = m
                            used += np.uint64(share != 0.0)
                    m += 1
    return m, np.int64(used)  # type: ignore[return-value]


@inline
def _look_up(gram: Floats, targets: Floats, terms: Terms, m: int, n_terms: int, matrix: Floats) -> None:
    """Fill the matrix that `_solve` takes."""
    n_covariates = len(targets) - 1
    for i in range(m):
        for j in range(i - i % NARROW, m + n_covariates + 1, NARROW):
            store(matrix, (i, j), splat(0.0, NARROW))
    first, stop = np.uint64(0), np.uint64(n_terms)
    for a in range(stop):
        i = terms.owners[a]
        row, share = terms.rows[a], terms.shares[a]
        if terms.owners[first] != i:
            first = np.uint64(a)
        for b in range(first, stop):
            matrix[i, terms.owners[b]] += share * terms.shares[b] * gram[row, terms.rows[b]]
        matrix[i, m] += share * targets[n_covariates, row]
        for v in range(n_covariates):
            matrix[i, m + 1 + v] += share * targets[v, row]


@inline
def _form_columns(
    vectors: Floats, modulators: Floats, loci: Loci, n_loci: int, pairs: Any, n_pairs: int, columns: Floats
) -> int:
    """Returns the number of columns. The second half of `columns` is left with the plain scores."""
    n, half = vectors.shape[1], len(columns) // 2
    n_scores = 0
    for j in range(n_loci):
        for s in range(loci.shape[j, 0]):
            for i in range(0, n, WIDE):
                score = splat(0.0, WIDE)
                for t in range(loci.shape[j, 1]):
                    score += load(vectors, (loci.rows[j, s, t], i), WIDE) * loci.weight[j, s, t]
                store(columns, (half + n_scores, i), score)
            n_scores += 1
    m = 0
    for layer in range(len(modulators)):
        for s in range(n_scores):
            for i in range(0, n, WIDE):
                store(columns, (m, i), load(columns, (half + s, i), WIDE) * load(modulators, (layer, i), WIDE))
            m += 1
    for pair in range(n_pairs):
        j, k = pairs[2 * pair], pairs[2 * pair + 1]
        first, second = _scores_before(loci.shape, j), _scores_before(loci.shape, k)
        for layer in range(len(modulators)):
            for s in range(loci.shape[j, 0]):
                for r in range(loci.shape[k, 0]):
                    for i in range(0, n, WIDE):
                        main = load(columns, (layer * n_scores + first + s, i), WIDE)
                        store(columns, (m, i), main * load(columns, (half + second + r, i), WIDE))
                    m += 1
    return m


@inline
def _scores_before(shape: Ints, locus: int) -> int:
    count = 0
    for j in range(locus):
        count += shape[j, 0]
    return count


@inline
def _multiply_out(columns: Floats, targets: Floats, m: int, matrix: Floats) -> None:
    """As `_look_up`, from the individuals' values."""
    c = len(targets) - 1
    for a in range(0, m, 2):
        other = min(a + 1, m - 1)
        for b in range(a, m, 4):
            block_of_dots(columns, a, other, columns, b, m - 1, matrix, 0)
        for b in range(0, c + 1, 4):
            block_of_dots(columns, a, other, targets, b, c, matrix, m)
    for a in range(m):  # the trait came last, and belongs first
        matrix[a, m], matrix[a, m + c] = matrix[a, m + c], matrix[a, m]


@inline
def block_of_dots(left: Floats, a0: int, a1: int, right: Floats, b0: int, last: int, matrix: Floats, at: int) -> None:
    """The inner products of two rows with up to four, which share their loads."""
    b1 = min(b0 + 1, last)
    b2 = min(b0 + 2, last)
    b3 = min(b0 + 3, last)
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = splat(0.0, NARROW)
    for i in range(0, left.shape[1], NARROW):
        x0, x1 = load(left, (a0, i), NARROW), load(left, (a1, i), NARROW)
        y = load(right, (b0, i), NARROW)
        s00, s10 = s00 + x0 * y, s10 + x1 * y
        y = load(right, (b1, i), NARROW)
        s01, s11 = s01 + x0 * y, s11 + x1 * y
        y = load(right, (b2, i), NARROW)
        s02, s12 = s02 + x0 * y, s12 + x1 * y
        y = load(right, (b3, i), NARROW)
        s03, s13 = s03 + x0 * y, s13 + x1 * y
    matrix[a0, at + b0], matrix[a1, at + b0] = total(s00), total(s10)
    matrix[a0, at + b1], matrix[a1, at + b1] = total(s01), total(s11)
    matrix[a0, at + b2], matrix[a1, at + b2] = total(s02), total(s12)
    matrix[a0, at + b3], matrix[a1, at + b3] = total(s03), total(s13)
