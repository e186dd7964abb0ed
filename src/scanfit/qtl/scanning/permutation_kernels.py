"""The inner loop of permutations: many models, each factored once, against WIDE permutations at a time.

A permutation changes only the right-hand side X'y, and that is a short combination of the basis
vectors' products with y. Covariates that move with the trait are further right-hand sides. The lanes
may just as well hold different traits.

A model's *recipe* gives z, the trait's products with its orthonormalised columns, one after another:

    z[j] = sum over t of c[t] * rows[index[j, t]]  -  sum over i < j of c[terms + i] * z[i]

where c is the recipe from `_start(j, terms)` on. Then RSS1/RSS0 = 1 - z'z.
"""

import math

import numpy as np

from scanfit.optimize.cholesky import eliminate_lanes
from scanfit.runtime.arrays import Floats, Ints, aligned_zeros, reused, round_up
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lanes import WIDE, Vector, load, minimum, splat, store, where_above

# Rows of `lowest`. The last two are optional: the numbers of the models that gave the first two.
ADDITIVE, FULL, ADDITIVE_AT, FULL_AT = range(4)
TIE = 1e-10  # in RSS1/RSS0: of models that fit alike but for rounding, the first counts


def permuted_block(targets: Floats, orders: Ints) -> Floats:
    """Shape (individuals, blocks * targets * WIDE), for targets that are covariates and then the trait."""
    out = aligned_zeros(orders.shape[1], round_up(len(orders), WIDE) * len(targets))
    _gather(np.ascontiguousarray(targets), orders, out)
    return out


def products(vectors: Floats, block: Floats, buffer: str = "products") -> Floats:
    """`vectors @ block`, good until this thread next uses the same buffer."""
    return np.matmul(vectors, block, out=reused(buffer, len(vectors), block.shape[1]))


def workspace(n_targets: int, n_columns: int) -> tuple[Floats, Floats]:
    """For `sweep`: each target's z, and the Gram matrix of the targets' residuals."""
    return aligned_zeros(n_targets, n_columns, WIDE), aligned_zeros(n_targets, n_targets, WIDE)


def recipes_of(weight: Floats, factors: Floats, buffer: str | None = None) -> Floats:
    """A row for each model, from its L and 1/D. `weight` is repeated if there are more `factors`."""
    n_columns, n_terms = weight.shape[1:]
    shape = len(factors), n_columns * n_terms + math.comb(n_columns, 2)
    out = np.empty(shape) if buffer is None else reused(buffer, *shape)
    _write_recipes(np.ascontiguousarray(weight), factors, np.empty(n_columns), out)
    return out


@inline
def _start(j: int, n_terms: int) -> int:
    return j * n_terms + (j * (j - 1) >> 1)


@kernel
def _write_recipes(weight: Floats, factors: Floats, lengths: Floats, out: Floats) -> None:
    n_models, n_columns, n_terms = weight.shape
    for model in range(len(out)):
        q = model % n_models
        for j in range(n_columns):
            scale = math.sqrt(factors[model, j, j])
            lengths[j] = 1.0 / scale if scale > 0.0 else 0.0
            at = _start(j, n_terms)
            for t in range(n_terms):
                out[model, np.uint64(at + t)] = scale * weight[q, j, t]
            for i in range(j):
                out[model, np.uint64(at + n_terms + i)] = scale * factors[model, j, i] * lengths[i]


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
    recipes: Floats,
    n_additive: int,
    work: tuple[Floats, Floats],
    tolerance: float,
    lowest: Floats,
) -> None:
    """`sweep` for every block of permutations in `rows`, which is `products(vectors, block)`."""
    stride = len(work[0]) * WIDE
    for block in range(rows.shape[1] // stride):
        sweep(rows, block * stride, (index, recipes, 0), 0, n_additive, work, tolerance, lowest, block * WIDE)


@leaf
def sweep(
    rows: Floats,
    offset: int,
    models: tuple[Ints, Floats, int],
    n_shared: int,
    n_additive: int,
    work: tuple[Floats, Floats],
    tolerance: float,
    lowest: Floats,
    at: int,
) -> None:
    """Lower `lowest[:, at : at + WIDE]` to the least RSS1/RSS0 of any model, additive and full.

    `models` is their index into `rows[:, offset:]`, their recipes, and the number of the first. The first
    `n_shared` columns are the same in all models, and the first `n_additive` make the additive one.
    """
    index, recipes, first = models
    solved, gram = work
    n_models, n_columns = index.shape[:2]
    additive, full = load(lowest, (ADDITIVE, at), WIDE), load(lowest, (FULL, at), WIDE)
    if len(solved) == 1:  # no covariate moves with the trait
        shared = splat(1.0, WIDE)
        for j in range(n_shared):
            z = _solve(rows, offset, index, recipes, 0, j, solved, 0)
            shared -= z * z
        for q in range(n_models):
            left = shared
            for j in range(n_shared, n_additive):
                z = _solve(rows, offset, index, recipes, q, j, solved, 0)
                left -= z * z
            additive = lower(additive, left, first + q, lowest, ADDITIVE_AT, at)
            for j in range(n_additive, n_columns):
                z = _solve(rows, offset, index, recipes, q, j, solved, 0)
                left -= z * z
            full = lower(full, left, first + q, lowest, FULL_AT, at)
    else:
        for q in range(n_models):
            first_new = n_shared if q else 0
            for j in range(first_new, n_columns):
                for v in range(len(solved)):
                    _solve(rows, offset + v * WIDE, index, recipes, q, j, solved, v)
            left = _after_covariates(solved, n_additive, gram, tolerance)
            additive = minimum(left, additive)
            if n_columns > n_additive:
                left = _after_covariates(solved, n_columns, gram, tolerance)
            full = minimum(left, full)
    store(lowest, (ADDITIVE, at), additive)
    store(lowest, (FULL, at), full)


@inline
def lower(best: Vector, left: Vector, number: int, lowest: Floats, row: int, at: int) -> Vector:
    """The lesser of `best` and `left`. If `lowest` has that row, it gets `number` where `left` is the lesser."""
    if len(lowest) > row:
        known = load(lowest, (row, at), WIDE)
        store(lowest, (row, at), known + where_above(best - left, TIE, np.float64(number) - known))
    return minimum(left, best)


@inline
def _solve(rows: Floats, offset: int, index: Ints, recipes: Floats, q: int, j: int, solved: Floats, v: int) -> Vector:
    """One step of a recipe."""
    n_terms = index.shape[2]
    c = np.uint64(_start(j, n_terms))
    z = load(rows, (index[q, j, 0], offset), WIDE) * recipes[q, c]
    z += load(rows, (index[q, j, 1], offset), WIDE) * recipes[q, c + np.uint64(1)]
    if n_terms > 2 and recipes[q, c + np.uint64(2)] != 0.0:
        z += load(rows, (index[q, j, 2], offset), WIDE) * recipes[q, c + np.uint64(2)]
    for i in range(np.uint64(j)):
        z -= load(solved, (v, i, 0), WIDE) * recipes[q, c + np.uint64(n_terms) + i]
    store(solved, (v, j, 0), z)
    return z


@inline
def _after_covariates(solved: Floats, n_columns: int, gram: Floats, tolerance: float) -> Vector:
    """RSS1/RSS0 from the Gram matrix of the targets' residuals on the model's columns."""
    n_targets = len(solved)
    for a in range(n_targets):
        for b in range(a + 1):
            entry = splat(1.0 if a == b else 0.0, WIDE)
            for j in range(n_columns):
                entry -= load(solved, (a, j, 0), WIDE) * load(solved, (b, j, 0), WIDE)
            store(gram, (a, b, 0), entry)
    eliminate_lanes(gram, 0, n_targets - 1, n_targets, tolerance)
    return load(gram, (n_targets - 1, n_targets - 1, 0), WIDE)
