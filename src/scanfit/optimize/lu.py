"""Small unsymmetric systems, by Gaussian elimination with partial pivoting."""

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import leaf


@leaf
def factor_lu(a: Floats, n: int, order: Ints) -> bool:
    """Factor `a[:n, :n]` in place. False if it is singular or not finite."""
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(a[i, j]) > abs(a[best, j]):
                best = i
        order[j] = best
        if best != j:
            for c in range(n):
                a[j, c], a[best, c] = a[best, c], a[j, c]
        if not 0.0 < abs(a[j, j]) < 1e300:
            return False
        for i in range(j + 1, n):
            if a[i, j] != 0.0:
                factor = a[i, j] = a[i, j] / a[j, j]
                for c in range(j + 1, n):
                    a[i, c] -= factor * a[j, c]
    return True


@leaf
def solve_lu(a: Floats, n: int, order: Ints, b: Floats) -> None:
    """Overwrite the right-hand sides `b[:n, :]` with the solutions."""
    columns = b.shape[1]
    for i in range(n):
        if order[i] != i:
            for c in range(columns):
                b[i, c], b[order[i], c] = b[order[i], c], b[i, c]
    for i in range(n):
        for j in range(i):
            factor = a[i, j]
            if factor != 0.0:
                for c in range(columns):
                    b[i, c] -= factor * b[j, c]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            factor = a[i, j]
            if factor != 0.0:
                for c in range(columns):
                    b[i, c] -= factor * b[j, c]
        inverse = 1.0 / a[i, i]
        for c in range(columns):
            b[i, c] *= inverse
