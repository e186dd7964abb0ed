"""The inner loop of permutations: many models, each factored once, against WIDE permutations at a time.

A permutation changes only the right-hand side X'y, and that is a short combination of the basis
vectors' products with y. Covariates that move with the trait are further right-hand sides.
"""

import numpy as np

from scanfit.optimize.cholesky import eliminate_lanes
from scanfit.qtl.genetics.basis import expand_lanes
from scanfit.runtime.arrays import Floats, Ints, aligned_zeros, reused, round_up
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lanes import WIDE, Vector, load, minimum, splat, store


def permuted_block(targets: Floats, orders: Ints) -> Floats:
    """Shape (individuals, blocks * targets * WIDE), for targets that are covariates and then the trait."""
    out = aligned_zeros(orders.shape[1], round_up(len(orders), WIDE) * len(targets))
    _gather(np.ascontiguousarray(targets), orders, out)
    return out


def products(vectors: Floats, block: Floats, buffer: str = "products") -> Floats:
    """`vectors @ block`, good until this thread next uses the same buffer."""
    return np.matmul(vectors, block, out=reused(buffer, len(vectors), block.shape[1]))


def workspace(n_targets: int, n_columns: int) -> tuple[Floats, Floats]:
    """For `sweep`: the solved right-hand sides, and the Gram matrix of the targets' residuals."""
    return aligned_zeros(n_targets, n_columns, WIDE), aligned_zeros(n_targets, n_targets, WIDE)


@kernel
def _gather(targets: Floats, orders: Ints, out: Floats) -> None:
    for i in range(orders.shape[1]):
        for v in range(len(targets)):
            for p in range(len(orders)):
                out[i, (p // WIDE * len(targets) + v) * WIDE + p % WIDE] = targets[v, orders[p, i]]


@kernel
def sweep_all(
    rows: Floats,
    index: Ints,
    weight: Floats,
    factors: Floats,
    n_additive: int,
    work: tuple[Floats, Floats],
    tolerance: float,
    lowest: Floats,
) -> None:
    """`sweep` for every block of permutations in `rows`, which is `products(vectors, block)`."""
    stride = len(work[0]) * WIDE
    for block in range(rows.shape[1] // stride):
        sweep(
            rows,
            block * stride,
            (index, weight, factors),
            0,
            n_additive,
            work,
            tolerance,
            lowest,
            block * WIDE,
        )


@leaf
def sweep(
    rows: Floats,
    offset: int,
    models: tuple[Ints, Floats, Floats],
    n_shared: int,
    n_additive: int,
    work: tuple[Floats, Floats],
    tolerance: float,
    lowest: Floats,
    at: int,
) -> None:
    """Lower `lowest[:, at : at + WIDE]` to the least RSS1/RSS0 of any model, additive and full.

    `models` is (index, weight, factors). Column `j` of model `q` has the right-hand side
    sum_t weight[q, j, t] * rows[index[q, j, t], offset:], and `factors[q]` holds L and 1/D. The first
    `n_shared` columns are the same in all models, and the first `n_additive` make the additive one.
    """
    index, weight, factors = models
    solved, gram = work
    n_models, n_columns = index.shape[:2]
    additive, full = load(lowest, (0, at), WIDE), load(lowest, (1, at), WIDE)
    if len(solved) == 1:  # no covariate moves with the trait
        shared = splat(1.0, WIDE)
        for j in range(n_shared):
            w = _solve(rows, offset, index, weight, factors, 0, j, solved, 0)
            shared -= w * factors[0, j, j] * w
        for q in range(n_models):
            left = shared
            for j in range(n_shared, n_additive):
                w = _solve(rows, offset, index, weight, factors, q, j, solved, 0)
                left -= w * factors[q, j, j] * w
            additive = minimum(left, additive)
            for j in range(n_additive, n_columns):
                w = _solve(rows, offset, index, weight, factors, q, j, solved, 0)
                left -= w * factors[q, j, j] * w
            full = minimum(left, full)
    else:
        for q in range(n_models):
            first_new = n_shared if q else 0
            for j in range(first_new, n_columns):
                for v in range(len(solved)):
                    _solve(rows, offset + v * WIDE, index, weight, factors, q, j, solved, v)
            left = _after_covariates(solved, factors, q, n_additive, gram, tolerance)
            additive = minimum(left, additive)
            if n_columns > n_additive:
                left = _after_covariates(solved, factors, q, n_columns, gram, tolerance)
            full = minimum(left, full)
    store(lowest, (0, at), additive)
    store(lowest, (1, at), full)


@inline
def _solve(
    rows: Floats,
    offset: int,
    index: Ints,
    weight: Floats,
    factors: Floats,
    q: int,
    j: int,
    solved: Floats,
    v: int,
) -> Vector:
    """One step of forward substitution."""
    w = expand_lanes(rows, index, weight, q, j, offset)
    for t in range(np.uint64(j)):
        w -= load(solved, (v, t, 0), WIDE) * factors[q, j, t]
    store(solved, (v, j, 0), w)
    return w


@inline
def _after_covariates(
    solved: Floats, factors: Floats, q: int, n_columns: int, gram: Floats, tolerance: float
) -> Vector:
    """RSS1/RSS0 from the Gram matrix of the targets' residuals on the model's columns."""
    n_targets = len(solved)
    for a in range(n_targets):
        for b in range(a + 1):
            entry = splat(1.0 if a == b else 0.0, WIDE)
            for j in range(n_columns):
                entry -= load(solved, (a, j, 0), WIDE) * factors[q, j, j] * load(solved, (b, j, 0), WIDE)
            store(gram, (a, b, 0), entry)
    eliminate_lanes(gram, 0, n_targets - 1, n_targets, tolerance)
    return load(gram, (n_targets - 1, n_targets - 1, 0), WIDE)
