"""The search of one block of traits, in rounds, so that it runs in parallel and gives the same answer every time.

Tasks learn of each other's best models only between rounds. The rounds depend neither on the threads nor on the
traits in the block, so a trait's outcome does not either.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scanfit.qtl.searching.batch.order import MOST_AT_ONCE
from scanfit.qtl.searching.batch.records import Tallies
from scanfit.qtl.searching.lattice import IMPROVEMENT
from scanfit.runtime.arrays import Array, Floats, Ints, round_up
from scanfit.runtime.lanes import WIDE

_MOST_TASKS = 32
_GROWTH = 0.25  # a round has this share of the rows done before it,
_LONGEST = 1.0  # or as many as take this effort for a full block
# While a trait's best model is poor, most boxes pass. So a share of the rows is first only scouted, for models that
# gain this much in chi-squared, and comes round again at the end.
_SCOUTED = 0.1
_GREED = 3.0


class Best(NamedTuple):
    """For each trait, the best model found."""

    loci: Ints  # grid points, in map order
    wiring: Ints
    values: Floats  # RSS1/RSS0
    certified: Array
    evaluations: Floats  # bounds and models


class Schedule:
    """For a search of so many rows, which takes this effort for a full block of traits."""

    def __init__(self, n_rows: int, effort: float, n_individuals: int) -> None:
        self._n_scouted = math.ceil(n_rows * _SCOUTED)
        self._longest = min(max(int(n_rows * _LONGEST / effort), _MOST_TASKS), MOST_AT_ONCE)
        self._greed = _GREED / (_GREED + n_individuals)
        self.length = self._n_scouted + n_rows

    def __iter__(self) -> Iterator[tuple[range, float]]:
        """Each round's places in the order of rows, which is a circle, and its greed."""
        start = 0
        for end, greed in ((self._n_scouted, self._greed), (self.length, 0.0)):
            while start < end:
                stop = min(start + min(int(start * _GROWTH) + 1, self._longest), end)
                yield range(start, stop), greed
                start = stop


class Standings:
    """Each trait's best model so far, and the effort that it has left."""

    def __init__(self, count: int, n_loci: int, budget: float) -> None:
        self.models = np.zeros((count, n_loci + 1), np.int64)
        self.values = np.full(count, math.inf)
        self.budgets = np.full(count, budget)
        self.evaluations = np.zeros(count)
        self.running = np.ones(count, bool)

    def stop_spent(self) -> None:
        """A trait goes on until it has some model."""
        self.running &= (self.budgets >= 0) | (self.values == math.inf)

    def new_tallies(self, n_rows: int, greed: float) -> Tallies:
        n_tasks, count = min(n_rows, _MOST_TASKS), len(self.values)
        limits = np.full((n_tasks, round_up(count, WIDE)), -math.inf)
        limits[:, :count] = np.where(self.running, self.values * (1 - greed) - IMPROVEMENT, -math.inf)
        return Tallies(
            limits=limits,
            values=np.full((n_tasks, count), math.inf),
            models=np.zeros((n_tasks, *self.models.shape), np.int64),
            effort=np.zeros((n_tasks, count)),
            evaluations=np.zeros((n_tasks, count)),
        )

    def merge(self, tallies: Tallies, sweep_effort: float, n_boxes: float) -> None:
        """Take in a round, in which each trait also had its part of sweeping so many boxes."""
        winners = tallies.values.argmin(axis=0), np.arange(len(self.values))
        improved = tallies.values[winners] < self.values
        self.values[improved] = tallies.values[winners][improved]
        self.models[improved] = tallies.models[winners][improved]
        # Python's sum, as NumPy's order of adding depends on the number of traits.
        self.budgets -= self.running * (sum(tallies.effort) + sweep_effort)
        self.evaluations += self.running * (sum(tallies.evaluations) + n_boxes)
        self.running &= (tallies.limits[:, : len(self.values)] > -math.inf).all(axis=0)

    def best(self) -> Best:
        return Best(
            loci=self.models[:, :-1],
            wiring=self.models[:, -1],
            values=self.values,
            certified=self.running,
            evaluations=np.round(self.evaluations),
        )
