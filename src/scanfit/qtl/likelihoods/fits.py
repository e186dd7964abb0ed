"""What the kernels are given, and what comes back."""

from typing import NamedTuple

import numpy as np

from scanfit.qtl.scanning.one_locus import Stretch
from scanfit.qtl.setup.sample import Sample
from scanfit.runtime.arrays import Array, Floats, aligned_zeros, reused, round_up
from scanfit.runtime.lanes import WIDE

_LEAST_PROBABILITY = 1e-16  # a genotype's is known no better, and a likelihood must not be 0


class Fits(NamedTuple):
    """Fitted blocks. `gains` is the log-likelihood less the null model's, with shape (blocks, WIDE) as `status` has."""

    gains: Floats
    status: Array
    parameters: Floats

    @property
    def lod(self) -> Floats:
        """Flat, padding included."""
        return np.asarray(np.maximum(self.gains.ravel(), 0.0) / np.log(10))


def scores_of(stretch: Stretch, sample: Sample) -> Floats:
    """The expected scores of the sample's individuals, with shape (blocks, scores, individuals, WIDE)."""
    blocks, n_scores, _, width = stretch.scores.shape
    return np.take(stretch.scores, sample.rows, axis=2, out=aligned_zeros(blocks, n_scores, sample.n, width))


def probabilities_of(stretch: Stretch, sample: Sample) -> Floats:
    """As `scores_of`, for each genotype. On X, those are the two that an individual can have."""
    scores = scores_of(stretch, sample)
    blocks, n_scores, n, width = scores.shape
    out = aligned_zeros(blocks, n_scores + 1, n, width)
    homozygous: Floats | float = 0.5
    if n_scores == 2:
        out[:, 1] = 0.5 - 0.5 * scores[:, 1]
        homozygous = 0.25 + 0.25 * scores[:, 1]
    out[:, 0] = homozygous - 0.5 * scores[:, 0]
    out[:, -1] = homozygous + 0.5 * scores[:, 0]
    return np.maximum(out, _LEAST_PROBABILITY, out=out)


def in_blocks(columns: Floats) -> Floats:
    """Columns with shape (models, columns, individuals), as `scores_of` lays them out. Good until the next call."""
    count, n_columns, n = columns.shape
    blocks = reused("blocks", round_up(count, WIDE) // WIDE, n_columns, n, WIDE)
    whole, rest = divmod(count, WIDE)
    blocks[:whole] = columns[: whole * WIDE].reshape(whole, WIDE, n_columns, n).transpose(0, 2, 3, 1)
    if rest:
        blocks[whole] = 0.0
        blocks[whole, ..., :rest] = columns[whole * WIDE :].transpose(1, 2, 0)
    return blocks


def layers_of(sample: Sample, sex_linked: bool) -> Floats:
    """The weighted rows in each of which a locus has an effect of its own. None is longer than 1."""
    return np.asarray((sample.modulators[:, None] * sample.splitters(sex_linked)).reshape(-1, sample.n))
