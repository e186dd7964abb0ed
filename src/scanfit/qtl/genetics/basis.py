"""Model columns as short combinations of a few basis vectors."""

from dataclasses import dataclass

import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import kernel


@dataclass(frozen=True)
class Basis:
    """Column `j` of position `p` is the sum over `t` of `weight[p, j, t] * vectors[index[p, j, t]]`.

    Vectors are in map order, so that a run of positions draws on a run of vectors.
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


@kernel
def _combine(vectors: Floats, index: Ints, weight: Floats, out: Floats) -> None:
    last = index.shape[2] - 1
    for p in range(out.shape[0]):
        for j in range(out.shape[1]):
            a, b, c = vectors[index[p, j, 0]], vectors[index[p, j, 1]], vectors[index[p, j, last]]
            wa, wb, wc = weight[p, j, 0], weight[p, j, 1], weight[p, j, last] if last > 1 else 0.0
            for i in range(out.shape[2]):
                out[p, j, i] = wa * a[i] + wb * b[i] + wc * c[i]
