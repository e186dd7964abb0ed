"""The certified search for many traits that share a sample."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from scanfit.qtl.searching.batch import tables
from scanfit.qtl.searching.batch.cones import strength_for
from scanfit.qtl.searching.batch.descent import search_rows
from scanfit.qtl.searching.batch.effort import Workload
from scanfit.qtl.searching.batch.order import RowOrder
from scanfit.qtl.searching.batch.records import Round
from scanfit.qtl.searching.batch.rounds import Best, Schedule, Standings
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.searching.certify import EFFORT_UNIT
from scanfit.qtl.searching.least_squares import Tables, new_regressor
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.runtime.arrays import Floats, padded
from scanfit.runtime.errors import InputError
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

__all__ = ["Best", "Certifier", "joined"]

_WAY_OUT = "Choose fewer loci or chromosomes, or use fewer markers."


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
        self._segments = Segments(space, bool(plan.pairs))
        self.workload = Workload(space, plan, self._segments, n_moving + 1)
        self.block = self.workload.block

    def effort(self, n_traits: int) -> float:
        """About how many seconds of one core these traits take; infinite if they cannot be searched in this way.

        It is counted, and so is the same on every machine.
        """
        return self.workload.effort(n_traits)

    def run(self, values: Floats, effort: float, workers: Workers) -> Best:
        """Search for values of shape (traits, moving covariates + 1, individuals), with this effort for each."""
        if not self.workload.is_possible:
            raise InputError(f"This search is too large to certify for many traits at once. {_WAY_OUT}")
        blocks = np.array_split(values, -(-len(values) // self.block))
        return joined([self._run_block(block, effort * EFFORT_UNIT, workers) for block in blocks])

    def _run_block(self, values: Floats, budget: float, workers: Workers) -> Best:
        count, workload = len(values), self.workload
        require_memory(workload.memory(count), "This search's table of products", _WAY_OUT)
        job = self._job(values, workers)
        order = RowOrder(self._segments, self.plan.n_loci, len(self.plan.wirings))
        schedule = Schedule(order.count, workload.effort(workload.block), self.space.sample.n)
        standings = Standings(count, self.plan.n_loci, budget)
        for span, greed in schedule:
            standings.stop_spent()
            if not standings.running.any():
                workers.advance(count * (1 - span.start / schedule.length))
                break
            tallies = standings.new_tallies(len(span), greed)
            job = job._replace(rows=order.rows(span), greed=greed, budgets=standings.budgets, tallies=tallies)
            workers.drive(search_rows, job, len(tallies.limits))
            share = len(span) / order.count
            standings.merge(tallies, share * workload.sweep_effort * EFFORT_UNIT, share * workload.n_boxes)
            workers.advance(count * len(span) / schedule.length)
        return standings.best()

    def _job(self, values: Floats, workers: Workers) -> Round:
        """All but what changes from round to round."""
        space, plan = self.space, self.plan
        columns = tables.columns_of(space, self.fixed, bool(plan.pairs))
        plain = Tables(
            gram=np.empty((0, 0)), vectors=columns.vectors, modulators=columns.modulators, tolerance=TOLERANCE
        )
        targets = padded(np.vstack([self.fixed, values[0]]), WIDE)
        strength = strength_for(plan.n_columns, space.sample.n, bool(plan.pairs))
        products = tables.products_of(space, values, bool(plan.pairs), workers)
        return Round(
            lattice=space.lattice,
            pieces=tables.pieces_of(space, self._segments, self.fixed, strength),
            columns=columns,
            wirings=plan.wirings,
            terms=tables.terms_of(plan.wirings, plan.n_loci),
            n_loci=plan.n_loci,
            most_columns=self.workload.most_columns,
            regressor=new_regressor(plain, targets, plan.n_loci, plan.n_columns),
            targets=padded(values, WIDE),
            products=products,
            strong=tables.strong_segments(space, self._segments, self.fixed, products),
            budgets=np.empty(0),
            rows=np.empty((0, plan.n_loci), np.int64),
            greed=0.0,
            tallies=Standings(0, plan.n_loci, 0.0).new_tallies(0, 0.0),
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
