"""Finite differences and interpolation along one axis, as nodes and weights of shape (width, points)."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.runtime.arrays import Floats, Ints

_ROUNDING = 1e-12  # of the largest coordinate: a place this near a node is on it


def divided(edges: Floats, pieces: int | Ints) -> Floats:
    """The edges, with each gap cut into so many equal pieces."""
    counts = np.broadcast_to(pieces, len(edges) - 1)
    shares = (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)) / np.repeat(counts, counts)
    return np.append(np.repeat(edges[:-1], counts) + shares * np.repeat(np.diff(edges), counts), edges[-1])


def _weights(offsets: Floats, order: int) -> Floats:
    """For the derivative at 0 of the polynomial through the offsets."""
    scale, width = np.ptp(offsets, axis=0), len(offsets)
    powers = (offsets / scale).T[:, None, :] ** np.arange(width)[:, None]
    wanted = math.factorial(order) * np.eye(width)[order]
    return np.asarray(np.linalg.solve(powers, wanted).T / scale**order)


@dataclass(frozen=True)
class Axis:
    """The nodes are the `edges`; but where the axis is periodic, the last edge is the first node again."""

    edges: Floats
    periodic: bool = False

    @property
    def points(self) -> Floats:
        return self.edges[:-1] if self.periodic else self.edges

    def __len__(self) -> int:
        return len(self.points)

    def _window(self, first: Ints, width: int, mirrored: tuple[bool, bool] = (False, False)) -> tuple[Ints, Floats]:
        """So many nodes from each first one on, and where they lie. At an end a window wraps, reflects or shifts."""
        n, edges = len(self), self.edges
        if self.periodic:
            turns, nodes = np.divmod(first + np.arange(width)[:, None], n)
            return nodes, edges[nodes] + turns * (edges[-1] - edges[0])
        index = np.clip(first, -n if mirrored[0] else 0, n if mirrored[1] else n - width) + np.arange(width)[:, None]
        ends = np.clip(index, 0, n - 1)
        nodes = 2 * ends - index
        return nodes, np.where(nodes == ends, edges[nodes], 2 * edges[ends] - edges[nodes])

    def derivative(self, order: int, accuracy: int, mirrored: tuple[bool, bool], lag: int = 0) -> tuple[Ints, Floats]:
        """Central differences, or ones that lean back by `lag` nodes. A mirrored end has no gradient."""
        half = (order + 1) // 2 + accuracy // 2 - 1
        nodes, places = self._window(np.arange(len(self)) - half - lag, 2 * half + 1, mirrored)
        return nodes, _weights(places - self.points, order)

    def interpolation(self, at: Floats, width: int) -> tuple[Ints, Floats]:
        """By local polynomials; or simply by the nearest nodes, if every place is on one."""
        nearest = np.searchsorted((self.edges[1:] + self.edges[:-1]) / 2, at)
        if (np.abs(self.edges[nearest] - at) <= _ROUNDING * np.abs(self.edges).max()).all():
            return nearest[None] % len(self), np.ones((1, len(at)))
        distinct, which = np.unique(at, return_inverse=True)
        width = min(width, len(self))
        nodes, places = self._window(np.searchsorted(self.edges, distinct, "right") - width // 2, width)
        return nodes[:, which], _weights(places - distinct, 0)[:, which]

    def sides(self) -> Ints:
        """Each node's two neighbours; or the node itself twice, at an end."""
        own = np.arange(len(self))
        sides = own + np.array([[-1], [1]])
        return sides % len(self) if self.periodic else np.where((own > 0) & (own < len(self) - 1), sides, own)
