"""Symmetric systems that are banded but for a dense border, at a cost linear in their length.

`band[u, j]` is the entry (u, u + j), and `border[u]` is row u of the border. Both have `reach` spare
rows, and their rows are padded with zeros: see `new_bordered`.
"""

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.lanes import NARROW, load, splat, store

_BLOCKS_FROM = 24  # the reach from which eight rows are eliminated at a time


@routine
def new_bordered(n: int, reach: int, n_border: int) -> tuple[Floats, Floats, Floats]:
    """A band, its border and their corner."""
    width = -(-n_border // NARROW) * NARROW
    band = np.zeros((n + reach, (reach // NARROW + 2 + (reach >= _BLOCKS_FROM)) * NARROW))
    return band, np.zeros((n + reach, width)), np.zeros((n_border, width))


@inline
def _combine(source: Floats, first: int, stop: int, column: int, shear: int, spare: Floats, at: int) -> None:
    """Eight weighted sums of a stretch of many rows. The weights are in spare rows 8 to 15, and the sums go above."""
    a = b = c = d = e = f = g = h = splat(0.0, NARROW)
    for p in range(first, stop):
        k, row = np.uint64(stop - p), load(source, (p, column + shear * (stop - p)), NARROW)
        a, b, c, d = a + row * spare[8, k], b + row * spare[9, k], c + row * spare[10, k], d + row * spare[11, k]
        e, f, g, h = e + row * spare[12, k], f + row * spare[13, k], g + row * spare[14, k], h + row * spare[15, k]
    store(spare, (0, at), a)
    store(spare, (1, at), b)
    store(spare, (2, at), c)
    store(spare, (3, at), d)
    store(spare, (4, at), e)
    store(spare, (5, at), f)
    store(spare, (6, at), g)
    store(spare, (7, at), h)


@inline
def _catch_up(band: Floats, border: Floats, reach: int, u: int) -> None:
    """Take all earlier pivots out of rows u to u + 7 at once, so that each number is loaded an eighth as often."""
    spare, deepest = band[len(band) - 16 :], 0
    for back in range(1, min(reach, u) + 1):
        for q in range(8):
            spare[8 + q, back] = band[u - back, back + q] * band[u - back, 0]
            deepest = back if spare[8 + q, back] != 0.0 else deepest
    for c in range(0, reach + NARROW, NARROW):
        _combine(band, u - max(min(deepest, reach - c), 0), u, c, 1, spare, c)
    for q in range(8):
        for c in range(0, reach - q, NARROW):
            store(band, (u + q, c), load(band, (u + q, c), NARROW) - load(spare, (q, q + c), NARROW))
    for c in range(0, border.shape[1], NARROW):
        _combine(border, u - deepest, u, c, 0, spare, 0)
        for q in range(8):
            store(border, (u + q, c), load(border, (u + q, c), NARROW) - load(spare, (q, 0), NARROW))


@leaf
def factor_bordered(band: Floats, border: Floats, corner: Floats, reach: int) -> bool:
    """Eliminate the banded part in place, which leaves its Schur complement in `corner`. False if not positive."""
    n, width, blocks = len(band) - reach, border.shape[1], reach >= _BLOCKS_FROM
    for u in range(n):
        if blocks and u % 8 == 0:
            _catch_up(band, border, reach, u)
        if not band[u, 0] > 0.0:
            return False
        inverse = 1.0 / band[u, 0]
        for j in range(1, 8 - u % 8 if blocks else reach + 1):
            factor = band[u, j] * inverse
            if factor != 0.0:
                for c in range(0, reach - j + 1, NARROW):
                    store(band, (u + j, c), load(band, (u + j, c), NARROW) - load(band, (u, j + c), NARROW) * factor)
                for c in range(0, width, NARROW):
                    store(border, (u + j, c), load(border, (u + j, c), NARROW) - load(border, (u, c), NARROW) * factor)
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
        scaled, row, later = x[u] * band[u, 0], band[u, 1:], x[u + 1 :]
        for j in range(min(reach, len(later))):
            later[j] -= row[j] * scaled
        for a in range(len(tail)):
            tail[a] -= border[u, a] * scaled


@leaf
def finish_bordered(band: Floats, border: Floats, reach: int, x: Floats, tail: Floats) -> None:
    """Back substitution, given the solution's `tail`. An empty tail holds the border's unknowns at zero."""
    for u in range(len(x) - 1, -1, -1):
        value, row, later = x[u], band[u, 1:], x[u + 1 :]
        for a in range(len(tail)):
            value -= border[u, a] * tail[a]
        for j in range(min(reach, len(later))):
            value -= row[j] * later[j]
        x[u] = value * band[u, 0]
