"""Random places, widths, frequencies and sizes, all measured by each curve's own points."""

from typing import NamedTuple

import numpy as np

from scanfit.curve.search import clues
from scanfit.curve.search.sample import Sample
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.properties import cached_property

_POSITIVE = 0.8  # people write formulas so that most parameters are positive
_GUIDED = 0.6  # of places and frequencies follow the residuals; the rest are blind, in case those mislead
_TOWARDS_BROAD = 0.7  # bends widths from log-uniform towards the broad, from which descents reach further
_HALVED = 0.15  # of frequencies, since a squared wave shows at twice its own
_FEWEST_CYCLES = 0.2  # over the data; slower waves all look like a parabola
_PEAKED = 3  # the power of the spectrum by which frequencies are chosen, so that few fall between its peaks


class Site(NamedTuple):
    """Where a feature may lie, and a point at which the curve has changed: (predictors, curves, draws)."""

    at: Floats
    near: Floats


class Chance:
    """Each method gives an array that broadcasts to (curves, draws)."""

    def __init__(self, sample: Sample, residuals: Floats, count: int, seed: int) -> None:
        self.sample = sample
        self.shape = (len(sample.y), count)
        self.low, self.high = (sample.rising[:, :, end].T[:, :, None] for end in (0, -1))
        self._residuals = residuals
        self._rng = np.random.default_rng(seed)

    def uniform(self) -> Floats:
        return self._rng.random(self.shape[1])

    def often(self, share: float) -> Array:
        return self.uniform() < share

    def among(self, *options: tuple[float, Floats]) -> Floats:
        """One of the values, each with its relative chance."""
        ends = np.cumsum([share for share, _ in options])
        chosen = np.searchsorted(ends, self.uniform() * ends[-1], "right")
        return np.choose(chosen, [value for _, value in options], mode="clip")  # type: ignore[no-any-return]

    def sign(self) -> Floats:
        return np.where(self.often(_POSITIVE), 1.0, -1.0)

    def factor(self, decades: float) -> Floats:
        """Log-uniform, up to so many powers of ten on either side of 1."""
        return np.asarray(10 ** (decades * (2 * self.uniform() - 1)))

    def level(self) -> Floats:
        """One of the curve's responses."""
        return self.sample.y[:, (self.uniform() * self.sample.n).astype(int)]

    def site(self) -> Site:
        """Distances are drawn in ranks, so that they suit doses on a logarithmic scale as well as even steps."""
        last = self.sample.n - 1
        at, near = np.empty((2, self.sample.inputs.shape[1], *self.shape))
        for i, misfit in enumerate(self._misfits):
            guided = clues.choose(misfit, self.uniform()) + self.uniform() - 0.5
            rank = np.clip(np.where(self.often(_GUIDED), guided, last * self.uniform()), 0, last)
            distance = last ** (self.uniform() ** _TOWARDS_BROAD) * np.where(self.often(0.5), 1, -1)
            other = np.where((rank + distance < 0) | (rank + distance > last), rank - distance, rank + distance)
            at[i], near[i] = self._quantile(i, rank), self._quantile(i, np.clip(other, 0, last))
            far_end = np.where(rank > last / 2, self.low[i], self.high[i])
            near[i] = np.where(near[i] == at[i], far_end, near[i])  # among replicates
        return Site(at, near)

    def frequency(self, predictor: int) -> Floats:
        """In radians for each unit of the predictor."""
        power = self._spectra[predictor]
        seen = clues.choose((power / power.max(axis=1, keepdims=True)) ** _PEAKED, self.uniform())
        seen = seen * clues.CYCLES_IN_STEP * np.where(self.often(_HALVED), 0.5, 1.0)
        most = clues.most_cycles(self.sample.rising[:, predictor])[:, None]
        blind = _FEWEST_CYCLES * (most / _FEWEST_CYCLES) ** self.uniform()
        cycles = np.where(self.often(_GUIDED), seen, blind)
        return np.asarray(2 * np.pi * cycles / (self.high[predictor] - self.low[predictor]))

    def _quantile(self, predictor: int, rank: Floats) -> Floats:
        x, below = self.sample.rising[:, predictor], rank.astype(np.int64)
        left = np.take_along_axis(x, below, axis=1)
        right = np.take_along_axis(x, np.minimum(below + 1, self.sample.n - 1), axis=1)
        return np.asarray(left + (rank - below) * (right - left))

    @cached_property
    def _misfits(self) -> list[Floats]:
        return [clues.misfit_along(self.sample, i, self._residuals) for i in range(len(self.low))]

    @cached_property
    def _spectra(self) -> list[Floats]:
        return [clues.spectrum(self.sample, i, self._residuals) for i in range(len(self.low))]
