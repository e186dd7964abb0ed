"""Cubic polynomials for the expected genotype between markers (Ljungberg et al. 2010, eq. 7).

    p(z) = g(0) (1 - z/D) + g(D) z/D + z (z - D) q1 + z^2 (z - D) q2

with q1 and q2 fitted by least squares over the interval. The fit is linear in g, and g is linear in
the basis vectors, so it is the weights of the basis that are fitted here, once for all individuals.
"""

from dataclasses import dataclass

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.runtime.arrays import Floats, Ints

LONGEST_CM = 25.0  # a longer interval is halved, as often as it takes
STRAIGHT_CM = 0.1  # a shorter one gets a straight line

_nodes, _node_weights = np.polynomial.legendre.leggauss(8)
_U, _ROOTS = (_nodes + 1) / 2, np.sqrt(_node_weights)
_FIT = np.linalg.pinv(np.array([_U * (_U - 1), _U**2 * (_U - 1)]).T * _ROOTS[:, None]) * _ROOTS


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
        return Cubics(markers_cm[:1], np.zeros(1), index, weight[..., None] * np.array([1.0, 1.0, 0.0, 0.0]))
    pieces = 2 ** np.ceil(np.log2(np.maximum(gaps[wide] / LONGEST_CM, 1))).astype(np.int64)
    interval = np.repeat(wide, pieces)
    lengths = np.repeat(gaps[wide] / pieces, pieces)
    starts = markers_cm[interval] + lengths * (np.arange(len(interval)) - np.repeat(np.cumsum(pieces) - pieces, pieces))
    places = chromosome.places_of(starts[:, None] + lengths[:, None] * np.append(_U, [0.0, 1.0]))
    # The ends are taken from just inside the interval, so that they draw on the same vectors.
    inside = (
        chromosome.marker_places[interval, None] + 1e-10,
        chromosome.marker_places[interval + 1, None] - 1e-10,
    )
    index, weight = chromosome.weights(np.clip(places, *inside).ravel())
    values = np.moveaxis(weight.reshape(len(starts), -1, *weight.shape[1:]), 1, -1)
    left, right = values[..., -2:-1], values[..., -1:]
    q = (values[..., :-2] - left * (1 - _U) - right * _U) @ _FIT.T
    q *= ((lengths >= STRAIGHT_CM)[:, None] / lengths[:, None] ** np.array([2, 3]))[:, None, None]
    return Cubics(starts, lengths, index[len(_U) // 2 :: len(_U) + 2], np.concatenate([left, right, q], axis=-1))
