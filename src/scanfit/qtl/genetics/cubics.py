"""Cubic polynomials for the expected genotype between markers (Ljungberg et al. 2010, eq. 7).

    p(z) = g(0) (1 - z/D) + g(D) z/D + z (z - D) q1 + z^2 (z - D) q2

with q1 and q2 fitted by least squares over the interval. The fit is linear in g, and g is linear in
the basis vectors, so it is the weights of the basis that are fitted here, once for all individuals.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.runtime.arrays import Floats, Ints

LONGEST_CM = 25.0  # a longer interval is halved, as often as it takes
STRAIGHT_CM = 0.1  # a shorter one gets a straight line
_N_NODES = 8  # of the Gauss-Legendre rule that stands for the integral of the squared error
_INSIDE = 1e-10  # in places: the ends are taken from just inside an interval, so that they draw on its vectors


@dataclass(frozen=True)
class Cubics:
    """For each segment, the weights of g(0), g(D), q1 and q2 on the basis, with z in cM."""

    starts_cm: Floats
    lengths_cm: Floats
    index: Ints  # (segments, scores, terms)
    weight: Floats  # (segments, scores, terms, 4)

    def coefficients(self, vectors: Floats, segments: Ints) -> Floats:
        """Each individual's g(0), g(D), q1 and q2, with shape (segments, scores, 4, individuals)."""
        parts = [Basis(vectors, self.index[segments], self.weight[segments, ..., part]) for part in range(4)]
        return np.stack([part.columns() for part in parts], axis=2)

    def powers(self) -> Floats:
        """The weights of 1, z, z^2 and z^3."""
        left, right, q1, q2 = np.moveaxis(self.weight, -1, 0)
        length = np.maximum(self.lengths_cm, TIED_CM)[:, None, None]
        return np.stack([left, (right - left) / length - length * q1, q1 - length * q2, q2], axis=-1)


def fit_cubics(chromosome: Chromosome) -> Cubics:
    markers_cm = chromosome.positions_cm[chromosome.marker_places]
    gaps = np.diff(markers_cm)
    wide = np.flatnonzero(gaps >= TIED_CM)
    if not len(wide):  # a chromosome of one point
        index, weight = chromosome.weights(np.zeros(1))
        constant = weight[..., None] * np.array([1.0, 1.0, 0.0, 0.0])
        return Cubics(starts_cm=markers_cm[:1], lengths_cm=np.zeros(1), index=index, weight=constant)
    pieces = 2 ** np.ceil(np.log2(np.maximum(gaps[wide] / LONGEST_CM, 1))).astype(np.int64)
    interval = np.repeat(wide, pieces)
    lengths = np.repeat(gaps[wide] / pieces, pieces)
    piece_in_interval = np.arange(len(interval)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    starts = markers_cm[interval] + lengths * piece_in_interval

    # The exact weights at the nodes of each segment, and then at its two ends.
    nodes, fit = _quadrature()
    places = chromosome.places_of(starts[:, None] + lengths[:, None] * np.append(nodes, [0.0, 1.0]))
    low = chromosome.marker_places[interval, None] + _INSIDE
    high = chromosome.marker_places[interval + 1, None] - _INSIDE
    index, weight = chromosome.weights(np.clip(places, low, high).ravel())
    values = np.moveaxis(weight.reshape(len(starts), -1, *weight.shape[1:]), 1, -1)
    left, right = values[..., -2:-1], values[..., -1:]

    q = (values[..., :_N_NODES] - left * (1 - nodes) - right * nodes) @ fit.T
    to_cm = np.where(lengths[:, None] >= STRAIGHT_CM, 1 / lengths[:, None] ** np.array([2, 3]), 0.0)
    q *= to_cm[:, None, None]
    middles = slice(_N_NODES // 2, None, places.shape[1])
    return Cubics(
        starts_cm=starts, lengths_cm=lengths, index=index[middles], weight=np.concatenate([left, right, q], axis=-1)
    )


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Nodes on (0, 1), and the matrix that gives q1 and q2 from the departures from a straight line there."""
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    u, roots = (nodes + 1) / 2, np.sqrt(weights)
    shapes = np.array([u * (u - 1), u**2 * (u - 1)]).T
    return u, np.linalg.pinv(shapes * roots[:, None]) * roots
