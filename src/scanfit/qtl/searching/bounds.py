"""Branch and bound on the grid, with the span bound.

A node gives each locus a run of grid points. Every column that a locus can have there lies in the
span of the basis vectors that the run draws on, and every interaction in the span of their
products. So regression on all of those explains at least as much as any model in the node.
"""

from typing import Any, NamedTuple

import numpy as np

from scanfit.qtl.searching.lattice import IMPROVEMENT, Lattice, put_point
from scanfit.qtl.searching.least_squares import Fit, Loci, Regressor, own_copy, unexplained
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline
from scanfit.runtime.pointers import keep, pointer_to
from scanfit.runtime.tasks import STOP, task

# A bound keeps columns that a fit would drop, so that it is the more generous of the two.
_BOUND_TOLERANCE = 1e-14
MOST_CHILDREN = 64  # a longer run is halved, and not divided into its points
_INTO_POINTS = -1  # in place of a cut
# The entries of a tally:
BEST, EFFORT, EVALUATIONS = range(3)
TALLY_SIZE = 3

# Effort is counted and not timed, so that a search always stops at the same place. The unit is about a nanosecond.
_NODE_EFFORT = 30.0  # to make a child
_COLUMN_EFFORT = 30.0  # to set up one column of a fit
_LOOK_UP_EFFORT = 3.0  # for an entry of its matrix, from the Gram matrix
_DOT_EFFORT = 5.0  # or as an inner product,
_INDIVIDUAL_EFFORT = 0.06  # with this much more for each individual
_SOLVE_EFFORT = 0.025  # times the cube of the number of columns


class Tree(NamedTuple):
    """What is searched. A node is a row (first, last) for each locus, and then its wiring."""

    wirings: Ints
    blocked: Array  # grid points that no locus may take
    most_columns: int  # a node with more is divided without a bound
    prune: int  # 0 for an exhaustive search
    goal: float  # a node whose floor is no lower is parked for later
    budget: float  # effort for each task


class Stacks(NamedTuple):
    """Each task's open nodes and its best model. The stack grows from the front, and parked nodes from the back."""

    nodes: Array  # (tasks, capacity, 2 * loci + 1)
    floors: Floats  # lower bounds on RSS1/RSS0
    counts: Ints  # (tasks, 2): on the stack, and parked
    best: Array  # (tasks, 2 * loci + 1)
    tallies: Floats


class Exploration(NamedTuple):
    lattice: Lattice
    tree: Tree
    regressor: Regressor  # a pattern for each task's own
    targets: Floats  # of one trait that all tasks share, or of one for each
    stacks: Stacks


@task
def explore(data: Any, number: int, pulse: Any) -> float:
    """Work depth first through one stack, until it is empty or the budget is spent."""
    keep_compact()
    job: Exploration = data[0]
    regressor = own_copy(job.regressor, job.targets[number % len(job.targets)])
    fit = Fit(regressor.address, pointer_to(regressor), regressor.loci)
    _depth_first(job, number, fit, job.stacks.best[number].copy(), pulse)
    keep(regressor)
    return 1.0


@inline
def _depth_first(job: Exploration, number: int, fit: Fit, parent: Array, pulse: Any) -> None:
    """`parent` is room for one node."""
    lattice, tree = job.lattice, job.tree
    tables, stacks = job.regressor.tables, job.stacks
    nodes, floors = stacks.nodes[number], stacks.floors[number]
    n_loci, n_targets = len(parent) // 2, job.targets.shape[1]
    per_entry = _LOOK_UP_EFFORT if len(tables.gram) else _DOT_EFFORT + _INDIVIDUAL_EFFORT * tables.vectors.shape[1]
    record = stacks.tallies[number, BEST]
    effort, evaluations = 0.0, 0
    count, parked = stacks.counts[number, 0], len(floors)
    while 0 < count < parked - MOST_CHILDREN - 1 and effort < tree.budget and pulse[STOP] == 0:
        count -= 1
        floor = floors[count]
        if floor >= record - IMPROVEMENT:
            continue
        _copy_node(nodes[count], parent)
        j, cut = _choose_cut(lattice, parent)
        start, last = np.int64(parent[2 * j]), np.int64(parent[2 * j + 1])
        bottom = count
        while start <= last:
            end = last
            if cut == _INTO_POINTS:
                end = start
            elif start <= cut:
                end = np.int64(cut)
            child = nodes[count]
            _copy_node(parent, child)
            child[2 * j], child[2 * j + 1] = start, end
            start = end + 1
            effort += _NODE_EFFORT
            if not _tighten(lattice, tree.blocked, child):
                continue
            is_model, fits = _put_node(lattice, fit.loci, child)
            pairs = tree.wirings[child[2 * n_loci]]
            m = _count_scores(fit.loci.shape, pairs) * len(tables.modulators)
            value = floor
            if is_model or (tree.prune and fits and m <= tree.most_columns):
                value = unexplained(fit, n_loci, pairs, len(pairs), tables.tolerance if is_model else _BOUND_TOLERANCE)
                effort += _COLUMN_EFFORT * m + per_entry * m * (0.5 * m + n_targets) + _SOLVE_EFFORT * (m * m * m)
                evaluations += 1
            if not value < record - IMPROVEMENT:
                continue
            if is_model:
                record = value
                _copy_node(child, stacks.best[number])
            elif value < tree.goal:
                floors[count] = max(value, floor)
                count += 1
            else:
                parked -= 1
                floors[parked] = value
                _copy_node(child, nodes[parked])
        if count == bottom + 2 and floors[bottom] < floors[bottom + 1]:  # the more promising half first
            floors[bottom], floors[bottom + 1] = floors[bottom + 1], floors[bottom]
            for k in range(len(parent)):
                nodes[bottom, k], nodes[bottom + 1, k] = nodes[bottom + 1, k], nodes[bottom, k]
    stacks.tallies[number, BEST] = record
    stacks.tallies[number, EFFORT] += effort
    stacks.tallies[number, EVALUATIONS] += evaluations
    stacks.counts[number, 0], stacks.counts[number, 1] = count, len(floors) - parked


@inline
def _copy_node(source: Array, target: Array) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inline
def _count_scores(shape: Ints, pairs: Ints) -> int:
    """The model's columns for each modulator."""
    count = 0
    for j in range(len(shape)):
        count += shape[j, 0]
    for pair in range(len(pairs)):
        count += shape[pairs[pair, 0], 0] * shape[pairs[pair, 1], 0]
    return count


@inline
def _choose_cut(lattice: Lattice, node: Array) -> tuple[int, int]:
    """The locus to divide, and the last point of its first half or `_INTO_POINTS`.

    It is the locus whose run draws on the most vectors beyond a point's own, which loosen the bound.
    """
    chosen, most = 0, -1
    for j in range(len(node) // 2):
        first, last = node[2 * j], node[2 * j + 1]
        slack = lattice.span[last, 1] - lattice.span[first, 0] + 1 - lattice.shape[first, 0]
        if first < last and slack > most:
            chosen, most = j, slack
    first, last = node[2 * chosen], node[2 * chosen + 1]
    if lattice.home[first, 1] < last:  # the run has several chromosomes: cut between two
        middle = (first + last) // 2
        return chosen, lattice.home[middle, 1] if lattice.home[middle, 1] < last else lattice.home[middle, 0] - 1
    middle = (lattice.span[first, 0] + lattice.span[last, 1] + lattice.shape[first, 0] - 1) // 2
    low, high = first - 1, last  # find the last point that needs no vector beyond the middle one
    while high - low > 1:
        probe = (low + high) // 2
        if lattice.span[probe, 1] <= middle:
            low = probe
        else:
            high = probe
    if (
        low >= first
        and lattice.span[low + 1, 0] > lattice.span[first, 0]
        and lattice.span[low, 1] < lattice.span[last, 1]
    ):
        return chosen, low
    return chosen, _INTO_POINTS if last - first < MOST_CHILDREN else (first + last) // 2


@inline
def _tighten(lattice: Lattice, blocked: Array, node: Array) -> bool:
    """Shrink the runs to the points that keep the loci in order and apart. False if none is left."""
    d = len(node) // 2
    for j in range(d):
        first = np.int64(node[2 * j])
        if j > 0:
            first = max(first, lattice.room[node[2 * j - 2], 1])
        while first <= node[2 * j + 1] and blocked[first]:
            first += 1
        if first > node[2 * j + 1]:
            return False
        node[2 * j] = first
    for j in range(d - 2, -1, -1):
        node[2 * j + 1] = min(np.int64(node[2 * j + 1]), lattice.room[node[2 * j + 3], 0])
    return True


@inline
def _put_node(lattice: Lattice, loci: Loci, node: Array) -> tuple[bool, bool]:
    """Give each locus its point's scores, or its run's vectors. Is it one model, and did all fit?"""
    is_model, fits = True, True
    for j in range(len(node) // 2):
        first, last = node[2 * j], node[2 * j + 1]
        if first == last:
            put_point(lattice, loci, j, np.int64(first))  # type: ignore[arg-type]  # an int32 would compile it again
            continue
        is_model = False
        count = lattice.span[last, 1] - lattice.span[first, 0] + 1
        fits &= count <= loci.rows.shape[1] and lattice.home[first, 1] >= last
        loci.shape[j, 0], loci.shape[j, 1] = count, 1
        if fits:
            for s in range(count):
                loci.rows[j, s, 0], loci.weight[j, s, 0] = lattice.span[first, 0] + s, 1.0
    return is_model, fits
