"""Model columns as short combinations of a few basis vectors."""

from dataclasses import dataclass

import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, kernel
from scanfit.runtime.lanes import WIDE, Vector, load


@dataclass(frozen=True)
class Basis:
    """Column `j` of position `p` is the sum over `t` of `weight[p, j, t] * vectors[index[p, j, t]]`.

    There are two terms or three. Vectors are in map order, so that a run of positions draws on a run of
    vectors. Kernels take that sum with `expand` or `expand_lanes`.
    """

    vectors: Floats  # (vectors, individuals)
    index: Ints  # (positions, columns, terms)
    weight: Floats

    @property
    def n_positions(self) -> int:
        return int(self.index.shape[0])

    @property
    def n_columns(self) -> int:
        return int(self.index.shape[1])

    def columns(self) -> Floats:
        """Shape (positions, columns, individuals)."""
        out = np.empty((self.n_positions, self.n_columns, self.vectors.shape[1]))
        _combine(
            np.ascontiguousarray(self.vectors), np.ascontiguousarray(self.index), np.ascontiguousarray(self.weight), out
        )
        return out

    def times(self, factors: Floats) -> "Basis":
        """Each column multiplied by each row of `factors`, the first row's columns first."""
        count, n = factors.shape
        return Basis(
            np.ascontiguousarray((self.vectors[:, None] * factors).reshape(-1, n)),
            np.concatenate([self.index * count + layer for layer in range(count)], axis=1),
            np.concatenate([self.weight] * count, axis=1),
        )

    def with_constants(self, constants: Floats) -> "Basis":
        """With more columns, the same at every position."""
        shape = (self.n_positions, len(constants), self.index.shape[2])
        index, weight = np.empty(shape, np.int64), np.zeros(shape)
        index[:] = len(self.vectors) + np.arange(len(constants))[:, None]
        weight[..., 0] = 1
        return Basis(
            np.vstack([self.vectors, constants]),
            np.hstack([self.index, index]),
            np.hstack([self.weight, weight]),
        )

    def take(self, positions: slice | Ints) -> "Basis":
        """Some of the positions, with only the vectors that they use."""
        index = self.index[positions]
        used = np.zeros(len(self.vectors), bool)
        used[index] = True
        return Basis(self.vectors[used], (np.cumsum(used) - 1)[index], self.weight[positions])


@inline
def expand(vectors: Floats, index: Ints, weight: Floats, p: int, j: int, out: Floats) -> None:
    """Write column j of position p."""
    last = index.shape[2] - 1
    a, weight_a = index[p, j, 0], weight[p, j, 0]
    b, weight_b = index[p, j, 1], weight[p, j, 1]
    c, weight_c = index[p, j, last], weight[p, j, last] if last > 1 else 0.0
    for i in range(len(out)):
        out[i] = weight_a * vectors[a, i] + weight_b * vectors[b, i] + weight_c * vectors[c, i]


@inline
def expand_lanes(rows: Floats, index: Ints, weight: Floats, p: int, j: int, at: int) -> Vector:
    """WIDE entries of column j of position p, from `at` on.

    The sum is linear. So `rows` may hold the vectors' products with anything, and this gives the column's.
    """
    value = load(rows, (index[p, j, 0], at), WIDE) * weight[p, j, 0]
    value += load(rows, (index[p, j, 1], at), WIDE) * weight[p, j, 1]
    if index.shape[2] > 2 and weight[p, j, 2] != 0.0:
        value += load(rows, (index[p, j, 2], at), WIDE) * weight[p, j, 2]
    return value


@kernel
def _combine(vectors: Floats, index: Ints, weight: Floats, out: Floats) -> None:
    for p in range(out.shape[0]):
        for j in range(out.shape[1]):
            expand(vectors, index, weight, p, j, out[p, j])
