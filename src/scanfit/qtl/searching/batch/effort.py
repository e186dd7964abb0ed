"""How much work and memory a search for many traits takes, counted before it starts.

The boxes' share is known. That of the nodes within them rests on how many traits pass each level, which is worked
out for traits with no QTL, from the null distribution of a regression's R^2. The constants were fitted to runs on
real and simulated crosses: `scripts/benchmarks/significance.py estimates` shows how far off they are.
"""

import math

import numpy as np

from scanfit.qtl.searching.batch import tables
from scanfit.qtl.searching.batch.order import MOST_ROWS, count_rows, sums_over_boxes
from scanfit.qtl.searching.batch.segments import Segments
from scanfit.qtl.searching.certify import EFFORT_UNIT
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.runtime.arrays import round_up
from scanfit.runtime.lanes import NARROW, WIDE

_MOST_TRAITS = 1024  # in a block; by then the factors are a small part of the work
_USUAL_BYTES = 8e8  # for a block,
_MOST_BYTES = 1.5e9  # and for one of WIDE traits
_MOST_COLUMNS = 500  # in a box; a task's matrices then take about 100 MB

# How many traits pass a node.
_LOCUS_CM = 19.0  # the genome holds an independent test for each stretch of this length
_CONE_SHARE = 0.47  # of a degree of freedom, for each of a segment's side directions
_NEAR_SHARE = 1.0  # and if another locus is near,
_NEAR_CM = 2.0  # which is within this of its segment

# Nanoseconds.
_BLOCK_NS = 4e7  # the rounds
_SEGMENT_NS = 5e5  # a cone
_TRAIT_NS = 3e4  # the exact fits
_PRODUCT_NS = 0.13  # a multiply-add in a matrix product,
_DOT_NS = 0.09  # in a box's inner products,
_SWEEP_NS = 0.065  # and in a sweep of boxes
_GROUP_ENTRY_NS = 20.0  # an entry of a group's matrices, to fill
_FACTOR_NS = 0.6  # a vector operation in a group's factor,
_VISIT_NS = 0.9  # and in a trait's sweep of that group


class Workload:
    """For traits that each have `n_targets` right-hand sides: their covariates' and their own.

    Attributes
    ----------
    block
        The most traits to search at once.
    most_columns, n_boxes
        In a box, and in all.
    sweep_operations, sweep_effort
        One trait's part of sweeping every box: about so many multiply-adds, and their effort.
    """

    def __init__(self, space: Space, plan: Plan, segments: Segments, n_targets: int) -> None:
        self._space = space
        self._plan = plan
        self._segments = segments
        self._n_targets = n_targets
        self._n_extended = tables.n_extended(space, bool(plan.pairs))
        self.most_columns = round(self._columns([float(segments.width.max())] * plan.n_loci))
        self.block = int(np.clip(_USUAL_BYTES // self.memory(WIDE) * WIDE, WIDE, _MOST_TRAITS))
        self.is_possible = (
            self.memory(WIDE) <= _MOST_BYTES
            and self.most_columns <= _MOST_COLUMNS
            and count_rows(segments, plan.n_loci, len(plan.wirings)) <= MOST_ROWS
        )
        self.n_boxes = len(plan.wirings) * float(sums_over_boxes(segments, plan.n_loci, np.ones(len(segments)))[0])
        width = float(segments.width.mean())
        outer, size = self._columns([width] * (plan.n_loci - 1) + [0.0]), self._columns([width] * plan.n_loci)
        self._box_entries = (size * (size + 3) - outer * (outer + 3)) / 2  # those that boxes of a row do not share
        sweep = n_targets * (self._box_entries + outer * outer / NARROW + (n_targets - 1) * 2 * size)
        self.sweep_operations = self.n_boxes * sweep
        self.sweep_effort = self.sweep_operations * _SWEEP_NS / EFFORT_UNIT

    def memory(self, n_traits: int) -> float:
        """In bytes: the products, copies of the targets, and one task's right-hand sides."""
        sides = (self._plan.n_loci + 1) * self.most_columns * NARROW
        return 8.0 * round_up(n_traits, WIDE) * self._n_targets * (self._n_extended + 4 * self._space.sample.n + sides)

    def effort(self, n_traits: int) -> float:
        if not self.is_possible:
            return math.inf
        n_blocks = max(-(-n_traits // self.block), 1)
        count = -(-n_traits // n_blocks)
        return n_blocks * (self._setup_effort(count) + self._box_effort(count) + self._node_effort(count))

    def _columns(self, widths: list[float]) -> float:
        """Of a node whose loci have these widths, on average over which of them interact."""
        n_loci, total = len(widths), sum(widths)
        mean_product = (total**2 - sum(width**2 for width in widths)) / max(n_loci * (n_loci - 1), 1)
        return len(self._space.sample.modulators) * (total + len(self._plan.pairs) * mean_product)

    def _setup_effort(self, count: int) -> float:
        products = self._n_extended * round_up(count, WIDE) * self._n_targets
        if tables.has_gram(self._space, bool(self._plan.pairs)):
            products += self._n_extended**2 // 2
        fixed = _BLOCK_NS + _SEGMENT_NS * len(self._segments) + _TRAIT_NS * count
        return (fixed + _PRODUCT_NS * products * self._space.sample.n) / EFFORT_UNIT

    def _box_effort(self, count: int) -> float:
        size = self._columns([float(self._segments.width.mean())] * self._plan.n_loci)
        shared = _group_ns(size) / NARROW
        if not tables.has_gram(self._space, bool(self._plan.pairs)):
            shared += _DOT_NS * self._box_entries * round_up(self._space.sample.n, WIDE)
        return self.n_boxes * shared / EFFORT_UNIT + round_up(count, WIDE) * self.sweep_effort

    def _node_effort(self, count: int) -> float:
        total = 0.0
        for size, n_groups, passing in self._levels():
            visits = count * passing
            total += n_groups * (visits / (1 + visits) * _group_ns(size) + visits * self._visit_ns(size))
        return total / EFFORT_UNIT

    def _visit_ns(self, size: float) -> float:
        return _VISIT_NS * self._n_targets * size * (size / 2 + 8)  # a column's own work is that of 8 entries

    def _levels(self) -> list[tuple[float, float, float]]:
        """Kinds of groups within boxes: their columns, their number, and the share of traits that reaches one."""
        space, segments, n_loci = self._space, self._segments, self._plan.n_loci
        points = segments.last + 1 - segments.first
        width, n_scores = float(segments.width.mean()), float(space.lattice.shape[:, 0].mean())
        sizes = [self._columns([n_scores] * level + [width] * (n_loci - level)) for level in range(n_loci + 1)]
        homes = np.unique(space.lattice.home, axis=0)
        length = float(np.diff(segments.axis[homes]).sum())
        n_tests = len(self._plan.wirings) * (length / _LOCUS_CM + len(homes)) ** n_loci / math.factorial(n_loci)
        n_free = space.sample.n - self._n_targets
        best = _typical_maximum(n_tests, sizes[-1], n_free)
        two_near = min(1 / len(segments) + 2 * _NEAR_CM / (length + _NEAR_CM), 1.0)
        all_far = (1 - two_near) ** math.comb(n_loci, 2)
        levels = []
        for level in range(n_loci):
            n_groups = self.n_boxes * float(points.mean() ** level * np.ceil(points / NARROW).mean())
            for weight, share in ((all_far, _CONE_SHARE), (1 - all_far, _NEAR_SHARE)):
                freedom = sizes[-1] + share * (sizes[level] - sizes[-1])
                levels.append((sizes[level + 1], weight * n_groups, _tail(best, freedom, n_free)))
        return levels


def _group_ns(size: float) -> float:
    return _GROUP_ENTRY_NS * size * (size + 1) / 2 + _FACTOR_NS * size**3 / 6


def _tail(explained: float, n_columns: float, n_free: int) -> float:
    """The chance that so many columns explain more than this share of noise, by Paulson's (1942) form for F."""
    left = n_free - n_columns
    if left < 1:
        return 1.0
    root = (explained / (1 - explained) * left / n_columns) ** (1 / 3)
    a, b = 2 / (9 * n_columns), 2 / (9 * left)
    return math.erfc(((1 - b) * root - (1 - a)) / math.sqrt(2 * (a + b * root * root))) / 2


def _typical_maximum(n_tests: float, n_columns: float, n_free: int) -> float:
    """The share explained that one of these tests exceeds, to three decimals or more."""
    low, high = 0.0, 1.0
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if n_tests * _tail(middle, n_columns, n_free) > 1 else (low, middle)
    return low
