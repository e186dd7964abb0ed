"""Small least-squares solves by the root-free Cholesky factorisation, A = L D L'.

All three forms drop a column whose pivot is at most `tolerance`: it loses its degree of freedom and
explains nothing. With the response as the last column, the last pivot is the residual sum of squares.
"""

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lanes import NARROW, WIDE, load, splat, store, total, where_above

_NEGATIVE = 1e-6  # of the matrix's size: a negative pivot that the error of differences does not explain


@inline
def eliminate_lanes(a: Floats, start: int, stop: int, size: int, tolerance: float) -> None:
    """Eliminate columns `start` to `stop` of WIDE matrices at once, held as lower triangles `a[i, j, :]`.

    Leaves L below the diagonal, 1/D (0 if dropped) on it, and the Schur complement beyond `stop`.
    """
    for j in range(start, stop):
        pivot = load(a, (j, j, 0), WIDE)
        inverse = where_above(pivot, tolerance, 1.0 / pivot)
        store(a, (j, j, 0), inverse)
        for i in range(size - 1, j, -1):
            factor = load(a, (i, j, 0), WIDE) * inverse
            for t in range(j + 1, i + 1):
                store(a, (i, t, 0), load(a, (i, t, 0), WIDE) - factor * load(a, (t, j, 0), WIDE))
            store(a, (i, j, 0), factor)


@inline
def last_pivot(a: Floats, size: int, tolerance: float) -> float:
    """The last pivot of one matrix, held as the upper triangle of `a[:size, :size]`, which is overwritten.

    `a` needs a spare last row, and rows padded to a multiple of NARROW.
    """
    inverses = a.shape[0] - 1
    pivot = 0.0
    for j in range(size):
        for chunk in range(j - j % NARROW, size, NARROW):
            row = load(a, (j, chunk), NARROW)
            for t in range(j):
                row -= load(a, (t, chunk), NARROW) * (a[t, j] * a[inverses, t])
            store(a, (j, chunk), row)
        pivot = a[j, j]
        a[inverses, j] = 1.0 / pivot if pivot > tolerance else 0.0
    return pivot


@inline
def dot(a: Floats, i: int, b: Floats, j: int) -> float:
    """The inner product of rows `a[i]` and `b[j]`."""
    n = a.shape[1]
    wide, narrow = splat(0.0, WIDE), splat(0.0, NARROW)
    for t in range(0, n - n % WIDE, WIDE):
        wide += load(a, (i, t), WIDE) * load(b, (j, t), WIDE)
    for t in range(n - n % WIDE, n - n % NARROW, NARROW):
        narrow += load(a, (i, t), NARROW) * load(b, (j, t), NARROW)
    product = total(wide) + total(narrow)
    for t in range(n - n % NARROW, n):
        product += a[i, t] * b[j, t]
    return product


@leaf
def orthogonalise(columns: Floats, start: int, stop: int, tolerance: float, factors: Floats) -> None:
    """Make rows `start` to `stop` of `columns` orthogonal to all rows before them (modified Gram-Schmidt).

    `factors` gets L and 1/D of their Gram matrix, as `eliminate_lanes` leaves them. Since that matrix
    is never formed, columns that are nearly collinear lose half as many digits.
    """
    n = columns.shape[1]
    for j in range(start, stop):
        for t in range(j):
            factor = dot(columns, j, columns, t) * factors[t, t]
            factors[j, t] = factor
            for i in range(0, n - n % NARROW, NARROW):
                store(columns, (j, i), load(columns, (j, i), NARROW) - load(columns, (t, i), NARROW) * factor)
            for i in range(n - n % NARROW, n):
                columns[j, i] -= factor * columns[t, i]
        pivot = dot(columns, j, columns, j)
        factors[j, j] = 1.0 / pivot if pivot > tolerance else 0.0


@kernel
def orthonormalise(columns: Floats, tolerance: float, factors: Floats) -> None:
    """Make the rows of `columns` orthonormal, in order. A dropped row becomes zero."""
    size = columns.shape[0]
    for j in range(size):
        orthogonalise(columns, j, j + 1, tolerance, factors)
        if factors[j, j] > 0.0:  # a second pass restores what cancellation took
            orthogonalise(columns, j, j + 1, tolerance, factors)
    for j in range(size):
        for i in range(columns.shape[1]):
            columns[j, i] *= factors[j, j] ** 0.5


@leaf
def factor_modified(a: Floats, n: int, floor: float) -> bool:
    """L and 1/D, in place in the lower triangle of `a[:n, :n]`, of that matrix plus a diagonal E >= 0.

    This is the modified Cholesky of Gill and Murray (1974): E is zero if the matrix is safely
    positive definite, and otherwise just keeps L bounded and each pivot above `floor` times its
    diagonal entry. Returns whether the matrix had a clearly negative pivot.
    """
    bound, indefinite = 1e-300, False
    for i in range(n):
        bound = max(bound, abs(a[i, i]))
        for j in range(i):
            bound = max(bound, abs(a[i, j]) / n)
    for j in range(n):
        size, largest = abs(a[j, j]), 0.0
        for t in range(j):
            scaled = a[j, t]  # still times the pivot
            a[j, t] = scaled * a[t, t]
            for i in range(j + 1, n):
                a[i, j] -= a[i, t] * a[j, t]
            a[j, j] -= scaled * a[j, t]
        for i in range(j + 1, n):
            largest = max(largest, abs(a[i, j]))
        indefinite |= a[j, j] < -_NEGATIVE * bound
        pivot = max(abs(a[j, j]), largest * largest / bound, floor * size)
        a[j, j] = 1.0 / pivot if pivot > 1e-290 else 1.0 / bound if bound > 1e-290 else 1.0
    return indefinite


@leaf
def solve_factored(a: Floats, n: int, x: Floats) -> None:
    """Overwrite `x[:n]` with the solution, given the factors of `factor_modified`."""
    for i in range(n):
        for j in range(i):
            x[i] -= a[i, j] * x[j]
    for i in range(n - 1, -1, -1):
        x[i] *= a[i, i]
        for j in range(i + 1, n):
            x[i] -= a[j, i] * x[j]
