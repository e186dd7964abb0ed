"""What the iterative kernels share. A *block* is WIDE models, one to a lane, fitted side by side.

The lanes are positions, or pairs of them. They share the trait and the covariates, so that a permutation
reorders only those few rows.
"""

import math

from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import WIDE, Vector, least, load, minimum, splat, store

# How a fit ended.
CONVERGED = 0
UNBOUNDED = 1  # the likelihood is highest in a limit: a chance of 0 or 1, or no residual variance
UNFINISHED = 2

SMALLEST_GAIN = 1e-7  # in the log-likelihood; a fit ends with the first step that gains less
_LARGEST_PRODUCT = 1e120  # or 1 over it. That leaves room for one more factor, which may be of two bounded exponentials


@inline
def predict(coefficients: Floats, first: int, rows: Floats, i: int) -> Vector:
    """Individual i's values in `rows`, times the coefficients from `first` on."""
    value = load(coefficients, (first, 0), WIDE) * rows[0, i]
    for c in range(1, len(rows)):
        value += load(coefficients, (first + c, 0), WIDE) * rows[c, i]
    return value


@inline
def times_likelihood(product: Vector, factor: Vector, logs: Floats) -> Vector:
    """A running product, moved into `logs[0]` before it can leave the range. That saves nearly all logarithms."""
    product *= factor
    if least(minimum(product, _LARGEST_PRODUCT - product)) > 1 / _LARGEST_PRODUCT:
        return product
    store(logs, (1, 0), product)
    add_logs(logs)
    return splat(1.0, WIDE)


@leaf
def add_logs(logs: Floats) -> None:
    """Add the logarithm of `logs[1]` to `logs[0]`."""
    for lane in range(WIDE):
        logs[0, lane] += math.log(logs[1, lane])


@leaf
def solve_lanes(factors: Floats, size: int, x: Floats) -> None:
    """Overwrite `x[:size]` with the solution, given the factors of `eliminate_lanes`."""
    keep_compact()
    for j in range(size):
        value = load(x, (j, 0), WIDE)
        for t in range(j):
            value -= load(factors, (j, t, 0), WIDE) * load(x, (t, 0), WIDE)
        store(x, (j, 0), value)
    for j in range(size - 1, -1, -1):
        value = load(x, (j, 0), WIDE) * load(factors, (j, j, 0), WIDE)
        for t in range(j + 1, size):
            value -= load(factors, (t, j, 0), WIDE) * load(x, (t, 0), WIDE)
        store(x, (j, 0), value)


@inline
def copy_rows(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        store(target, (j, 0), load(source, (j, 0), WIDE))
