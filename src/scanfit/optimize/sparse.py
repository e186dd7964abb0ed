"""Sparse systems whose pattern is known in advance, by elimination without pivoting.

The order of elimination and every operation are listed once, in NumPy, and kernels run through the lists. That
suits the matrices I - c J of implicit integration (Sandu et al. 1996), which a shorter step brings nearer to I.
A matrix is a vector of entries: the diagonal, then those of L by pivot, then those of U by falling pivot.
"""

from typing import NamedTuple

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline
from scanfit.runtime.lanes import NARROW, load, store


class Elimination(NamedTuple):
    """Indices are unsigned, which spares a test for negative ones."""

    order: Array  # of the pivots
    first: Array  # each pivot's first update, and then the number of updates
    updates: Array  # (updates, 3): an entry loses the product of two others, over the pivot
    entries: Array  # (entries, 3): the row, the column and the pivot
    n_lower: int  # where the entries of U begin


def plan_elimination(n: int, rows: Ints, columns: Ints) -> tuple[Elimination, Ints]:
    """By Markowitz's (1957) rule on the diagonal. Also returns which entry each given (row, column) is."""
    filled = np.eye(n, dtype=bool)
    filled[rows, columns] = True
    left = list(range(n))
    order, lower, upper, products = [], [], [], []
    while left:
        block = filled[np.ix_(left, left)]
        pivot = left.pop(int(np.argmin((block.sum(axis=0) - 1) * (block.sum(axis=1) - 1))))
        below = [i for i in left if filled[i, pivot]]
        beside = [j for j in left if filled[pivot, j]]
        filled[np.ix_(below, beside)] = True
        order.append(pivot)
        lower += [(i, pivot, pivot) for i in below]
        upper += [(pivot, j, pivot) for j in beside]
        products.append([(i, j, pivot) for i in below for j in beside])
    entries = np.array([(i, i, i) for i in range(n)] + lower + upper[::-1], np.uint32)
    place = np.zeros((n, n), np.int64)
    place[entries[:, 0], entries[:, 1]] = np.arange(len(entries))
    i, j, k = np.array([product for own in products for product in own], np.int64).reshape(-1, 3).T
    plan = Elimination(
        order=np.array(order, np.uint32),
        first=np.cumsum([0, *map(len, products)]).astype(np.uint32),
        updates=np.ascontiguousarray(np.column_stack([place[i, j], place[i, k], place[k, j]]), np.uint32),
        entries=entries,
        n_lower=n + len(lower),
    )
    return plan, place[rows, columns]


@inline
def factor_sparse(plan: Elimination, a: Floats) -> None:
    """L, 1/D and U in place, where L and U have unit diagonals. A pivot of zero leaves them not finite."""
    keep_compact()
    for k in range(len(plan.order)):
        inverse = a[plan.order[k]] = 1.0 / a[plan.order[k]]
        for u in range(np.uint64(plan.first[k]), np.uint64(plan.first[k + 1])):
            a[plan.updates[u, 0]] -= a[plan.updates[u, 1]] * a[plan.updates[u, 2]] * inverse
    for u in range(np.uint64(len(plan.order)), np.uint64(len(plan.entries))):
        a[u] *= a[plan.entries[u, 2]]


@inline
def solve_sparse(plan: Elimination, a: Floats, b: Floats) -> None:
    """Overwrite one right-hand side with its solution."""
    n = np.uint64(len(plan.order))
    for u in range(n, np.uint64(plan.n_lower)):
        b[plan.entries[u, 0]] -= a[u] * b[plan.entries[u, 1]]
    for u in range(n):
        b[u] *= a[u]
    for u in range(np.uint64(plan.n_lower), np.uint64(len(plan.entries))):
        b[plan.entries[u, 0]] -= a[u] * b[plan.entries[u, 1]]


@inline
def solve_sparse_rows(plan: Elimination, a: Floats, b: Floats, row: int, first: int, width: int) -> None:
    """Likewise for `width` of them, a multiple of NARROW, held equation by equation from `b[row, first]` on."""
    n = np.uint64(len(plan.order))
    for c in range(first, first + width, NARROW):
        for u in range(n, np.uint64(plan.n_lower)):
            _subtract(plan, a, u, b, row, c, width)
        for i in range(len(plan.order)):
            store(b, (row, c + i * width), load(b, (row, c + i * width), NARROW) * a[i])
        for u in range(np.uint64(plan.n_lower), np.uint64(len(plan.entries))):
            _subtract(plan, a, u, b, row, c, width)


@inline
def _subtract(plan: Elimination, a: Floats, u: int, b: Floats, row: int, c: int, width: int) -> None:
    target = row, c + plan.entries[u, 0] * width
    store(b, target, load(b, target, NARROW) - load(b, (row, c + plan.entries[u, 1] * width), NARROW) * a[u])
