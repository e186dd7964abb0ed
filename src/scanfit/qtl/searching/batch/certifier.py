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
        models = np.zeros((count, self.plan.n_loci + 1), np.int64)
        lowest, spent, evaluations = np.full(count, np.inf), np.zeros(count), np.zeros(count)
        running = np.ones(count, bool)
        left = range(order.count)
        while left and running.any():
            span = left[: min(int(left.start * _ROUND_GROWTH) + 1, longest)]
            left = left[len(span) :]
            share = len(span) / order.count
            limits = np.where(running & (lowest > IMPROVEMENT), lowest - IMPROVEMENT, -np.inf)
            tallies = _new_tallies(min(len(span), _MOST_TASKS), limits, self.plan.n_loci)
            job = job._replace(rows=order.rows(span), budgets=budget - spent, tallies=tallies)
            workers.drive(search_rows, job, len(tallies.limits))
            workers.advance(share * count)

            winners = tallies.values.argmin(axis=0), np.arange(count)
            improved = tallies.values[winners] < lowest
            lowest[improved], models[improved] = tallies.values[winners][improved], tallies.models[winners][improved]
            spent += running * (sum(tallies.effort) + share * workload.sweep_effort * EFFORT_UNIT)
            evaluations += running * (sum(tallies.evaluations) + share * workload.n_boxes)
            running &= (tallies.limits[:, :count] > -np.inf).all(axis=0)
            if left:
                running &= (spent <= budget) | (lowest == np.inf)
        workers.advance(len(left) / order.count * count)
        return Best(
            loci=models[:, :-1],
            wiring=models[:, -1],
            values=lowest,
            certified=running | (lowest <= IMPROVEMENT),  # nothing can beat a perfect fit
            evaluations=np.round(evaluations),
        )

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
            sizes=np.full(plan.n_loci + 1, self._workload.most_columns),
            regressor=new_regressor(plain, targets, plan.n_loci, plan.n_columns),
            targets=padded(values, WIDE),
            products=tables.products_of(space, values, bool(plan.pairs), workers),
            budgets=np.empty(0),
            rows=np.empty((0, plan.n_loci), np.int64),
            tallies=_new_tallies(0, np.empty(0), plan.n_loci),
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


def _new_tallies(n_tasks: int, limits: Floats, n_loci: int) -> Tallies:
    count = len(limits)
    in_lanes = np.full((n_tasks, round_up(count, WIDE)), -math.inf)
    in_lanes[:, :count] = limits
    return Tallies(
        limits=in_lanes,
        values=np.full((n_tasks, count), math.inf),
        models=np.zeros((n_tasks, count, n_loci + 1), np.int64),
        effort=np.zeros((n_tasks, count)),
        evaluations=np.zeros((n_tasks, count)),
    )
