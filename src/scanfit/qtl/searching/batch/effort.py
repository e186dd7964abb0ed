"""How much work and memory a search for many traits takes, counted before it starts."""

import math

import numpy as np

from scanfit.qtl.searching.batch import tables
from scanfit.qtl.searching.batch.order import MOST_ROWS, count_rows, sums_over_boxes
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.runtime.arrays import round_up
from scanfit.runtime.lanes import WIDE

_MOST_TRAITS = 1024  # in a block; by then the factors are a small part of the work
_USUAL_BYTES = 6e8  # for a block's products,
_MOST_BYTES = 1.2e9  # and for those of WIDE traits
_MOST_COLUMNS = 500  # in a box; a task's matrices then take about 100 MB


class Workload:
    def __init__(self, space: Space, plan: Plan, segments: Segments, n_targets: int) -> None:
        n_loci, n_pairs, n_layers = plan.n_loci, len(plan.pairs), len(space.sample.modulators)
        self._bytes_per_trait = 8 * n_targets * (tables.n_extended(space, n_pairs > 0) + 3 * space.sample.n)
        self.block = int(np.clip(_USUAL_BYTES // self.memory(WIDE) * WIDE, WIDE, _MOST_TRAITS))
        widest = int(segments.width.max())
        self.most_columns = n_layers * (n_loci * widest + n_pairs * widest**2)
        self.is_possible = (
            self.memory(WIDE) <= _MOST_BYTES
            and self.most_columns <= _MOST_COLUMNS
            and count_rows(segments, n_loci, len(plan.wirings)) <= MOST_ROWS
        )
        self.n_boxes = len(plan.wirings) * float(sums_over_boxes(segments, n_loci, np.ones(len(segments)))[0])
        width = segments.width.mean()
        m = n_layers * (n_loci * width + n_pairs * width**2)
        self.sweep_effort = self.n_boxes * m * m * n_targets * 2e-11

    def memory(self, n_traits: int) -> float:
        return round_up(n_traits, WIDE) * self._bytes_per_trait

    def effort(self, n_traits: int) -> float:
        if not self.is_possible:
            return math.inf
        return self.sweep_effort * (n_traits + 200 * -(-n_traits // self.block)) * 2
