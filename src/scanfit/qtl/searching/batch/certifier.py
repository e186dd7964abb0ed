"""The certified search for many traits that share a sample."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scanfit.qtl.searching.batch import tables
from scanfit.qtl.searching.batch.descent import search_rows
from scanfit.qtl.searching.batch.effort import Workload
from scanfit.qtl.searching.batch.order import MOST_AT_ONCE, RowOrder
from scanfit.qtl.searching.batch.records import Round, Tallies
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.searching.certify import EFFORT_UNIT
from scanfit.qtl.searching.lattice import IMPROVEMENT
from scanfit.qtl.searching.least_squares import Tables, new_regressor
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.runtime.arrays import Array, Floats, Ints, padded, round_up
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

# Tasks learn of each other's best models only between rounds. Nothing here depends on the threads or on the other
# traits, so that a trait's outcome does not either.
_MOST_TASKS = 32
_ROUND_GROWTH = 0.25  # a round has this share of the rows done before it,
_LONGEST_ROUND = 1.0  # or as many as take this effort for a full block
# While a trait's best model is poor, most boxes pass. So the first rows are only scouted, for models that gain this
# much in chi-squared, and come round again at the end.
_SCOUTED = 0.1
_GREED = 3.0
_WAY_OUT = "Choose fewer loci or chromosomes, or use fewer markers."


class Best(NamedTuple):
    """For each trait, the best model found."""

    loci: Ints  # grid points, in map order
    wiring: Ints
    values: Floats  # RSS1/RSS0
    certified: Array
    evaluations: Floats  # bounds and models


def joined(parts: Sequence[Best]) -> Best:
    return Best(*map(np.concatenate, zip(*parts, strict=True)))


class Certifier:
    """Searches the grid for the model of `plan`, for traits that share the orthonormal covariates `fixed`.

    Each trait may also have `n_moving` covariates of its own, as a permutation has.
    """

    def __init__(self, space: Space, plan: Plan, fixed: Floats, n_moving: int = 0) -> None:
        self.space = space
        self.plan = plan
        self.fixed = fixed
        self.n_moving = n_moving
        self._segments = Segments(space)
        self._workload = Workload(space, plan, self._segments, n_moving + 1)
        self.block = self._workload.block

    def effort(self, n_traits: int) -> float:
        """About how many seconds of one core these traits take; infinite if they cannot be searched in this way.

        It is counted, and so is the same on every machine.
        """
        return self._workload.effort(n_traits)

    def run(self, values: Floats, effort: float, workers: Workers) -> Best:
        """Search for values of shape (traits, moving covariates + 1, individuals), with this effort for each."""
        if not self._workload.is_possible:
            raise InputError(f"This search is too large to certify for many traits at once. {_WAY_OUT}")
        blocks = np.array_split(values, -(-len(values) // self.block))
        return joined([self._run_block(block, effort * EFFORT_UNIT, workers) for block in blocks])

    def _run_block(self, values: Floats, budget: float, workers: Workers) -> Best:
        count, workload = len(values), self._workload
        require_memory(workload.memory(count), "This search's table of products", _WAY_OUT)
        job = self._job(values, workers)
        order = RowOrder(self._segments, self.plan.n_loci, len(self.plan.wirings))
        longest = min(max(int(order.count * _LONGEST_ROUND / workload.effort(self.block)), _MOST_TASKS), MOST_AT_ONCE)
        n_scouted = math.ceil(order.count * _SCOUTED)
        standings = _Standings(count, self.plan.n_loci, budget)
        left = range(n_scouted + order.count)
        while left and standings.running.any():
            scouting = left.start < n_scouted
            span = left[: min(int(left.start * _ROUND_GROWTH) + 1, longest, n_scouted - left.start if scouting else longest)]
            left = left[len(span) :]
            share, greed = len(span) / order.count, _GREED / (_GREED + self.space.sample.n) if scouting else 0.0
            tallies = standings.new_tallies(min(len(span), _MOST_TASKS), greed)
            job = job._replace(rows=order.rows(span), greed=greed, budgets=standings.budgets, tallies=tallies)
            workers.drive(search_rows, job, len(tallies.limits))
            standings.merge(tallies, share * workload.sweep_effort * EFFORT_UNIT, share * workload.n_boxes)
            if left:
                standings.stop_spent()
            workers.advance(count * len(span) / (n_scouted + order.count))
        workers.advance(count * len(left) / (n_scouted + order.count))
        return standings.best()

    def _job(self, values: Floats, workers: Workers) -> Round:
        """All but what changes from round to round."""
        space, plan = self.space, self.plan
        columns = tables.columns_of(space, self.fixed, bool(plan.pairs))
        plain = Tables(
            gram=np.empty((0, 0)), vectors=columns.vectors, modulators=columns.modulators, tolerance=TOLERANCE
        )
        targets = padded(np.vstack([self.fixed, values[0]]), WIDE)
        return Round(
            lattice=space.lattice,
            pieces=tables.pieces_of(space, self._segments, self.fixed),
            columns=columns,
            wirings=plan.wirings,
            terms=tables.terms_of(plan.wirings, plan.n_loci),
            n_loci=plan.n_loci,
            most_columns=self._workload.most_columns,
            regressor=new_regressor(plain, targets, plan.n_loci, plan.n_columns),
            targets=padded(values, WIDE),
            products=tables.products_of(space, values, bool(plan.pairs), workers),
            budgets=np.empty(0),
            rows=np.empty((0, plan.n_loci), np.int64),
            greed=0.0,
            tallies=_Standings(0, plan.n_loci, 0.0).new_tallies(0, 0.0),
        )

    def spread(
        self, count: int, feed: Callable[[range], Floats], effort: float, workers: Workers
    ) -> Iterator[tuple[range, Best]]:
        """As `run`, with checkpoints and on a cluster. `feed` gives the values of a span of the `count` traits."""
        n_blocks = -(-count // self.block)

        def traits_in(blocks: range) -> range:
            return range(blocks.start * count // n_blocks, blocks.stop * count // n_blocks)

        for blocks, outcome in workers.spread(
            lambda values: tuple(self.run(values, effort, workers)),
            n_blocks,
            lambda blocks: feed(traits_in(blocks)),
            weight=count / max(n_blocks, 1),
            most=1,
        ):
            yield traits_in(blocks), Best(*outcome)


class _Standings:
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

    def new_tallies(self, n_tasks: int, greed: float) -> Tallies:
        count = len(self.values)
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
