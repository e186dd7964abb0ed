"""The certified search for many traits that share a sample."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Fitter, Space
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.workers import Workers

_EFFORT_PER_MODEL = 1e-10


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
        self.block = 256

    def effort(self, n_traits: int) -> float:
        """About how many seconds of one core these traits take. It is counted, and the same on every machine."""
        return n_traits * self.plan.n_models * self.plan.n_columns * _EFFORT_PER_MODEL

    def run(self, values: Floats, effort: float, workers: Workers) -> Best:
        """Search for values of shape (traits, moving covariates + 1, individuals), with this effort for each."""
        plan, count = self.plan, len(values)
        fitter = Fitter(self.space, self.fixed, plan.n_columns, bool(plan.pairs), self.block * plan.n_models)
        targets = np.concatenate([fitter.targets(own[None]) for own in values])
        most_columns = max(plan.n_columns, self.space.sample.n // 2)
        tree = BranchAndBound(fitter.tables, self.space.lattice, plan.wirings, plan.n_loci, most_columns, workers)
        best = Incumbents(
            loci=np.zeros((count, plan.n_loci), np.int64),
            wiring=np.zeros(count, np.int64),
            values=np.full(count, np.inf),
        )
        certified = tree.each(targets, best, effort)
        workers.advance(count)
        return Best(
            loci=best.loci, wiring=best.wiring, values=best.values, certified=certified, evaluations=np.zeros(count)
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
