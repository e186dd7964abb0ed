"""Symmetric systems that are banded but for a dense border, at a cost linear in their length.

`band[u, j]` is the entry (u, u + j), and `border[u]` is row u of the border. Rows are padded: the
band's with at least NARROW zeros, and both to a multiple of NARROW. The band has `reach` spare rows.
"""

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import leaf
from scanfit.runtime.lanes import NARROW, load, store


@leaf
def factor_bordered(band: Floats, border: Floats, corner: Floats, reach: int) -> bool:
    """Eliminate the banded part in place, which leaves its Schur complement in `corner`. False if not positive."""
    n, width = len(band) - reach, border.shape[1]
    for u in range(n):
        if not band[u, 0] > 0.0:
            return False
        inverse = 1.0 / band[u, 0]
        for j in range(1, reach + 1):
            factor = band[u, j] * inverse
            if factor != 0.0:
                for c in range(0, reach - j + 1, NARROW):
                    store(
                        band,
                        (u + j, c),
                        load(band, (u + j, c), NARROW) - load(band, (u, j + c), NARROW) * factor,
                    )
                for c in range(0, width, NARROW):
                    store(
                        border,
                        (u + j, c),
                        load(border, (u + j, c), NARROW) - load(border, (u, c), NARROW) * factor,
                    )
        for a in range(len(corner)):
            factor = border[u, a] * inverse
            if factor != 0.0:
                for c in range(0, a + 1, NARROW):
                    store(corner, (a, c), load(corner, (a, c), NARROW) - load(border, (u, c), NARROW) * factor)
        band[u, 0] = inverse
    return True


@leaf
def reduce_bordered(band: Floats, border: Floats, reach: int, x: Floats, tail: Floats) -> None:
    """Forward substitution of the right-hand side (x, tail). `tail` becomes that of the Schur complement."""
    for u in range(len(x)):
        scaled = x[u] * band[u, 0]
        for j in range(1, min(reach + 1, len(x) - u)):
            x[u + j] -= band[u, j] * scaled
        for a in range(len(tail)):
            tail[a] -= border[u, a] * scaled


@leaf
def finish_bordered(band: Floats, border: Floats, reach: int, x: Floats, tail: Floats) -> None:
    """Back substitution, given the solution's `tail`. An empty tail holds the border's unknowns at zero."""
    for u in range(len(x) - 1, -1, -1):
        value = x[u]
        for a in range(len(tail)):
            value -= border[u, a] * tail[a]
        for j in range(min(reach, len(x) - u - 1), 0, -1):
            value -= band[u, j] * x[u + j]
        x[u] = value * band[u, 0]
