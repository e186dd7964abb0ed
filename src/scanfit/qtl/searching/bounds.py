"""Branch and bound on the grid, with the span bound.

A node gives each locus a run of grid points. Every column that a locus can have there lies in the
span of the basis vectors that the run draws on, and every interaction in the span of their
products. So regression on all of those explains at least as much as any model in the node.
"""

from typing import Any, NamedTuple

import numpy as np

from scanfit.qtl.searching.lattice import IMPROVEMENT, Lattice, put_point
from scanfit.qtl.searching.least_squares import Tables, Work, count_columns, unexplained, work_like
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import inline
from scanfit.runtime.tasks import STOP, task

# A bound keeps columns that a fit would drop, so that it is the more generous of the two.
_BOUND_TOLERANCE = 1e-14
MOST_CHILDREN = 64
# The entries of a tally:
BEST, EFFORT, EVALUATIONS = range(3)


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
    tables: Tables
    lattice: Lattice
    tree: Tree
    work: Work  # a pattern for each task's own
    targets: Floats  # of one trait that all tasks share, or of one for each
    stacks: Stacks


@task
def explore(data: Any, number: int, pulse: Any) -> float:
    """Work depth first through one stack, until it is empty or the budget is spent."""
    job: Exploration = data[0]
    _depth_first(job, number, work_like(job.work), np.empty(job.stacks.best.shape[1], np.int32), pulse)
    return 1.0


@inline
def _depth_first(job: Exploration, number: int, work: Work, parent: Array, pulse: Any) -> None:
    tables, lattice, tree, stacks = job.tables, job.lattice, job.tree, job.stacks
    targets, count = job.targets[number % len(job.targets)], stacks.counts[number, 0]
    nodes, floors, best, tally = (
        stacks.nodes[number],
        stacks.floors[number],
        stacks.best[number],
        stacks.tallies[number],
    )
    d = len(best) // 2
    per_entry = 3.0 if len(tables.gram) else 5.0 + 0.06 * tables.vectors.shape[1]
    record, effort, evaluations = tally[BEST], 0.0, 0
    parked = len(floors)
    while 0 < count < parked - MOST_CHILDREN - 1 and effort < tree.budget and pulse[STOP] == 0:
        count -= 1
        floor = floors[count]
        if floor >= record - IMPROVEMENT:
            continue
        for k in range(len(parent)):
            parent[k] = nodes[count, k]
        j, cut = _choose_cut(lattice, parent)
        start, bottom = parent[2 * j], count
        while start <= parent[2 * j + 1]:
            child = nodes[count]
            for k in range(len(parent)):
                child[k] = parent[k]
            child[2 * j] = start
            child[2 * j + 1] = start if cut < 0 else cut if start <= cut else parent[2 * j + 1]
            start = child[2 * j + 1] + 1
            effort += 30.0
            if not _tighten(lattice, tree.blocked, child):
                continue
            is_model, fits = _put_node(lattice, work, child)
            pairs = tree.wirings[child[2 * d]]
            m = count_columns(work, d, pairs, len(tables.modulators))
            value = floor
            if is_model or (tree.prune and fits and m <= tree.most_columns):
                value = unexplained(tables, targets, work, d, pairs, tables.tolerance if is_model else _BOUND_TOLERANCE)
                effort += 30.0 * m + per_entry * m * (0.5 * m + len(targets)) + 0.025 * m**3
                evaluations += 1
            if is_model and value < record - IMPROVEMENT:
                record = value
                for k in range(len(parent)):
                    best[k] = child[k]
            elif not is_model and value < min(record - IMPROVEMENT, tree.goal):
                floors[count] = max(value, floor)
                count += 1
            elif not is_model and value < record - IMPROVEMENT:
                parked -= 1
                floors[parked] = value
                for k in range(len(parent)):
                    nodes[parked, k] = child[k]
        if count == bottom + 2 and floors[bottom] < floors[bottom + 1]:  # the more promising half first
            floors[bottom], floors[bottom + 1] = floors[bottom + 1], floors[bottom]
            for k in range(len(parent)):
                nodes[bottom, k], nodes[bottom + 1, k] = nodes[bottom + 1, k], nodes[bottom, k]
    tally[BEST] = record
    tally[EFFORT] += effort
    tally[EVALUATIONS] += evaluations
    stacks.counts[number, 0], stacks.counts[number, 1] = count, len(floors) - parked


@inline
def _choose_cut(lattice: Lattice, node: Array) -> tuple[int, int]:
    """The locus to divide, and the last point of its first half; or -1 to divide it into points."""
    chosen, most = 0, -1
    for j in range(len(node) // 2):
        first, last = node[2 * j], node[2 * j + 1]
        slack = lattice.span[last, 1] - lattice.span[first, 0] + 1 - lattice.shape[first, 0]
        if first < last and slack > most:
            chosen, most = j, slack
    first, last = node[2 * chosen], node[2 * chosen + 1]
    if lattice.home[first, 1] < last:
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
    return chosen, -1 if last - first < MOST_CHILDREN else (first + last) // 2


@inline
def _tighten(lattice: Lattice, blocked: Array, node: Array) -> bool:
    """Shrink the runs to the points that keep the loci in order and apart. False if none is left."""
    d = len(node) // 2
    for j in range(d):
        first = node[2 * j] if j == 0 else max(node[2 * j], lattice.room[node[2 * j - 2], 1])
        while first <= node[2 * j + 1] and blocked[first]:
            first += 1
        if first > node[2 * j + 1]:
            return False
        node[2 * j] = first
    for j in range(d - 2, -1, -1):
        node[2 * j + 1] = min(node[2 * j + 1], lattice.room[node[2 * j + 3], 0])
    return True


@inline
def _put_node(lattice: Lattice, work: Work, node: Array) -> tuple[bool, bool]:
    """Give each locus its point's scores, or its run's vectors. Is it one model, and did all fit?"""
    is_model, fits = True, True
    for j in range(len(node) // 2):
        first, last = node[2 * j], node[2 * j + 1]
        if first == last:
            put_point(lattice, work, j, first)
            continue
        is_model = False
        count = lattice.span[last, 1] - lattice.span[first, 0] + 1
        fits &= count <= work.rows.shape[1] and lattice.home[first, 1] >= last
        work.shape[j, 0], work.shape[j, 1] = count, 1
        for s in range(count if fits else 0):
            work.rows[j, s, 0], work.weight[j, s, 0] = lattice.span[first, 0] + s, 1.0
    return is_model, fits
