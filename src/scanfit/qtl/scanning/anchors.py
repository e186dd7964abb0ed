"""The interaction columns of linked pairs, as short combinations of those of a few pairs: the anchors.

Fix the first locus. Between two later points with no marker between them, the second locus's expected scores
follow the identity of `genetics.chromosome`, whatever is known to their left. So do their products with the first
locus's scores, joint or marginal. Only the anchors' columns then need multiplying by the permuted traits.
"""

from typing import NamedTuple

import numpy as np

from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.runtime.arrays import Array, Floats, Ints


class Anchors(NamedTuple):
    """For each pair, and each score of its second locus."""

    number: Ints  # (pairs, scores): among the anchors, or -1 if it is none
    sources: Ints  # (pairs, scores, terms): the anchors that it combines
    weight: Floats


def anchors_of(chromosome: Chromosome, pairs: Ints) -> Anchors:
    """`pairs` are sorted rows (p, q), in which each p has a run of consecutive q."""
    own = np.arange(len(pairs))
    on_marker = np.isin(pairs[:, 1], chromosome.marker_places)
    new_row = np.diff(pairs[:, 0]) != 0
    is_end = on_marker | np.append(True, new_row) | np.append(new_row, True)
    left = np.maximum.accumulate(np.where(is_end, own, 0))
    right = np.minimum.accumulate(np.where(is_end, own, len(own))[::-1])[::-1]
    on_markers = chromosome.scores().weight
    a, b = _shares(on_markers[pairs[:, 1], 0, :2], on_marker, left, right)

    n_scores, n_terms = on_markers.shape[1:]
    is_anchor = np.column_stack([is_end] * n_scores)
    sources = np.empty((len(own), n_scores, n_terms), np.int64)
    sources[:] = left[:, None, None]
    sources[:, :, 1] = right[:, None]
    weight = np.zeros(sources.shape)
    weight[:, 0, 0], weight[:, 0, 1] = a, b
    if n_scores > 1:
        # Dominance has the weights a^2, b^2 and ab. The pair with the greatest ab stands for that third term.
        middle = np.lexsort((-a * b, left))[left]
        share = np.divide(a * b, (a * b)[middle], out=np.zeros(len(own)), where=a * b > 0)
        is_anchor[middle, 1] = True
        sources[:, 1, 2] = middle
        weight[:, 1] = np.column_stack([a**2 - share * a[middle] ** 2, b**2 - share * b[middle] ** 2, share])
    number = np.where(is_anchor, np.cumsum(is_anchor).reshape(is_anchor.shape) - 1, -1)
    return Anchors(number=number, sources=number[sources, np.arange(n_scores)[:, None]], weight=weight)


def _shares(on_markers: Floats, on_marker: Array, left: Ints, right: Ints) -> tuple[Floats, Floats]:
    """Each pair's weights on the anchors to its left and right, from its weights on the two flanking markers."""
    between = np.flatnonzero(left != right)
    own = on_markers[between]
    first = on_markers[left[between]]
    last = np.where(on_marker[right[between], None], [0.0, 1.0], on_markers[right[between]])
    a, b = np.ones(len(left)), np.zeros(len(left))
    a[between] = _determinant(own, last) / _determinant(first, last)
    b[between] = _determinant(first, own) / _determinant(first, last)
    return a, b


def _determinant(u: Floats, v: Floats) -> Floats:
    return np.asarray(u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0])
