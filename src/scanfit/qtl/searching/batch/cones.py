"""What makes a bound on a segment tighter than regression on all of its vectors.

A locus's coefficients on its segment's vectors are not free: they are those of one grid point, and so lie in a
narrow cone about the segment's main direction. Take two quadratic forms with `up` <= `down` on that cone, and add
P = up - down to the Gram matrix G. For the coefficients c of any model in the box, c'Pc <= 0, and so

    RSS = 1 - 2 c'b + c'Gc  >=  1 - 2 c'b + c'(G + P)c  >=  1 - b'(G + P)^-1 b

provided that G + P is positive definite. P costs a little along the main direction, and all but removes the others,
each of which would give the bound a whole degree of freedom. For an interaction it is the difference of the two
loci's Kronecker products. Any multiple of P serves as well, so the choices here bear on speed and never on truth.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.runtime.arrays import Floats

_STRENGTH = 0.25  # P along a side direction, times the cone's half-angle there
_WITH_PAIRS = 0.7  # a factor on that, since an interaction pays for two cones
_WIDEST = 0.75  # a cone that opens further takes no more of the main direction's variance
_LEAST_ANGLE = 0.01  # a smaller one would gain nothing, and make P so large that its rounding error counts
_LEAST_VARIANCE = 1e-6  # added to each vector's, since tied markers' vectors may be equal
_LEAST_OVERLAP = 1e-3  # of a point's scores with the main directions; with less, the cone is no cone
_SAFETY = 1.001  # on `down`: far more than the rounding error of either form


class Cone(NamedTuple):
    """Forms on one segment's vectors."""

    up: Floats
    down: Floats
    at_points: Floats  # (points, scores, scores): what stands for both once the locus is fixed
    opening: float  # about the sum of the half-angles


def strength_for(n_columns: int, n_individuals: int, interacting: bool) -> float:
    """By chance a model's least variance is about (1 - sqrt(columns / n))^2, and P may take only a share of that."""
    least_variance = max(1 - math.sqrt(n_columns / n_individuals), 0.0) ** 2
    return _STRENGTH * least_variance * (_WITH_PAIRS if interacting else 1.0)


def cone_of(weights: Floats, covariance: Floats, strength: float) -> Cone:
    """For a segment's weights, of shape (points, scores, vectors), and the covariance of its vectors."""
    n_scores, width = weights.shape[1:]
    root = np.linalg.cholesky(covariance + _LEAST_VARIANCE * np.eye(width))
    scores = weights @ root
    directions = (scores / np.linalg.norm(scores, axis=2, keepdims=True)).reshape(-1, width)
    axes = root @ np.linalg.eigh(directions.T @ directions)[1][:, ::-1]
    main, side = axes[:, :n_scores], axes[:, n_scores:]
    along = weights @ main
    at_points = along @ along.transpose(0, 2, 1)
    plain = main @ main.T
    overlap = np.abs(np.linalg.det(along)) / np.linalg.norm(scores, axis=2).prod(axis=1)
    if width == n_scores or overlap.min() < _LEAST_OVERLAP:
        return Cone(up=plain, down=plain, at_points=at_points, opening=float(width - n_scores))

    slopes = np.linalg.solve(along, weights @ side)
    flat = slopes.reshape(-1, width - n_scores)
    squared_angles, turn = np.linalg.eigh(flat.T @ flat / len(weights))
    turn = turn / np.maximum(squared_angles, _LEAST_ANGLE**2) ** 0.25  # the side form goes as one over the angle
    slopes, side = slopes @ turn, side @ turn
    opening = max(float(np.linalg.eigvalsh(slopes @ slopes.transpose(0, 2, 1)).max()), _LEAST_ANGLE) * _SAFETY
    strength *= min(_WIDEST / opening, 1.0)
    return Cone(
        up=plain + strength * (side @ side.T),
        down=plain * (1 + strength * opening),
        at_points=at_points,
        opening=opening,
    )
