"""What residuals say: whether they hold a pattern, where it lies, and at what frequencies."""

import numpy as np

from scanfit.curve.search.sample import Sample
from scanfit.runtime.arrays import Floats, Ints

_BLOCK_GROWTH = 4  # a pattern is looked for in the sums of 1, 4, 16 and so on neighbours
_FEWEST_BLOCKS = 24
_CELLS_A_POINT = 4  # of the even grid on which uneven points are put for a Fourier transform
_OVERSAMPLING = 4  # a wave at the nearest frequency then drifts by at most an eighth of a turn over the data
CYCLES_IN_STEP = 1 / _OVERSAMPLING
_TICKETS = 2**30  # chances are whole numbers, so that a curve's draws do not depend on the rounding of others'


def pattern(sample: Sample, residuals: Floats, cautious: bool = False) -> Floats:
    """How alike neighbouring residuals are, in standard deviations of what independent noise gives.

    The cautious score holds also where the noise is far larger at some points than at others.
    """
    score = np.zeros(len(residuals))
    for predictor in range(sample.inputs.shape[1]):
        blocks = sample.along(predictor, residuals)
        blocks = blocks / np.abs(blocks).max(axis=1, keepdims=True)
        while True:
            products = blocks[:, 1:] * blocks[:, :-1]
            if cautious:
                deviation = np.sqrt((products**2).sum(axis=1))
            else:
                deviation = (blocks**2).sum(axis=1) / np.sqrt(blocks.shape[1])
            score = np.fmax(score, products.sum(axis=1) / deviation)
            count = blocks.shape[1] // _BLOCK_GROWTH
            if count < _FEWEST_BLOCKS:
                break
            blocks = blocks[:, : count * _BLOCK_GROWTH].reshape(len(blocks), count, -1).sum(axis=2)
    return score


def misfit_along(sample: Sample, predictor: int, residuals: Floats) -> Floats:
    """A weight for each point, in the predictor's order, that is large within a peak of the residuals."""
    smooth = sample.along(predictor, residuals)
    for _ in range(2):
        smooth[:, 1:-1] = (smooth[:, :-2] + smooth[:, 1:-1] + smooth[:, 2:]) / 3
    return smooth**2


def spectrum(sample: Sample, predictor: int, residuals: Floats) -> Floats:
    """The power at each whole number of CYCLES_IN_STEP over the predictor's range, up to what the spacing shows."""
    x, cells = sample.rising[:, predictor], _CELLS_A_POINT * sample.n
    share = np.nan_to_num((x - x[:, :1]) / (x[:, -1:] - x[:, :1]))
    level = sample.along(predictor, residuals)
    centred = share - share.mean(axis=1, keepdims=True)
    level = level - level.mean(axis=1, keepdims=True)
    level -= centred * ((centred * level).sum(axis=1) / (centred**2).sum(axis=1))[:, None]
    places = np.rint(share * cells).astype(np.int64) + (cells + 1) * np.arange(len(x))[:, None]
    grid = np.bincount(places.ravel(), level.ravel(), len(x) * (cells + 1)).reshape(len(x), -1)
    power = np.abs(np.fft.rfft(grid, _OVERSAMPLING * cells, axis=1)) ** 2
    cycles = np.arange(power.shape[1]) * CYCLES_IN_STEP
    return np.where((cycles > 0) & (cycles <= most_cycles(x)[:, None]), power, 0.0)


def most_cycles(rising: Floats) -> Floats:
    """Nyquist's limit, over the range, for the median gap between distinct points."""
    gaps = np.sort(np.diff(rising, axis=1, prepend=rising[:, :1]), axis=1)
    middle = (gaps.shape[1] + (gaps == 0).sum(axis=1, keepdims=True) - 1) // 2
    return np.asarray(0.5 * (rising[:, -1] - rising[:, 0]) / np.take_along_axis(gaps, middle, axis=1)[:, 0])


def choose(weights: Floats, uniform: Floats) -> Ints:
    """For each row, and each uniform number, a column with a chance in proportion to its weight."""
    tickets = np.nan_to_num(weights / weights.max(axis=1, keepdims=True) * _TICKETS).astype(np.int64) + 1
    ends = np.cumsum(tickets).reshape(tickets.shape)
    totals = tickets.sum(axis=1, keepdims=True)
    drawn = ends[:, -1:] - totals + (uniform * totals).astype(np.int64)
    return np.searchsorted(ends.ravel(), drawn, "right") - tickets.shape[1] * np.arange(len(tickets))[:, None]
