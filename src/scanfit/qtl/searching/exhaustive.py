"""Exhaustive search of additive models.

Each locus that is fixed is eliminated from the columns of all later grid points at once, so a model
costs a few vector operations. With one column a locus, the last two loci never touch memory.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.optimize.cholesky import eliminate_lanes
from scanfit.qtl.genetics.basis import expand_lanes
from scanfit.qtl.searching.scratch import aligned_block
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, WIDE, Vector, least, load, minimum, store
from scanfit.runtime.tasks import DONE, STOP, task


class GridProducts(NamedTuple):
    """Products of the grid's columns, less the covariates. The last axis is padded with WIDE zeros or more."""

    gram: Floats  # (basis vectors, k * points); rows for whole points would not stay in the cache
    rows: Ints  # (points, k, terms): each column on the basis
    weight: Floats
    own: Floats  # (k + 1, k + 1, points): a point's columns and the trait, as a lower triangle
    after: Ints  # the first point that the next locus may take
    tolerance: float


class Enumeration(NamedTuple):
    grid: GridProducts
    values: Floats  # for each position of the first locus, the least RSS1/RSS0
    loci: Ints  # and the loci that give it


@task
def search_from(data: Any, first: int, pulse: Any) -> float:
    job: Enumeration = data[0]
    grid, best = job.grid, job.loci[first]
    d, k = len(best), grid.rows.shape[1]
    width = grid.own.shape[2]
    states, rows = aligned_block(d, k + 1, k + 1, width), aligned_block(d, k, k, width)
    for i in range(k + 1):
        for j in range(i + 1):
            for q in range(0, width, NARROW):
                store(states, (0, i, j, q), load(grid.own, (i, j, q), NARROW))
    loci = np.full(d, first)
    job.values[first] = _enumerate(grid, states, rows, np.empty((k + 1, k + 1, WIDE)), loci, best, pulse)
    pulse[DONE] += 1
    return 1.0


@leaf
def _enumerate(
    grid: GridProducts, states: Floats, rows: Floats, small: Floats, loci: Ints, best: Ints, pulse: Any
) -> float:
    """`states[depth]` is `own` with the first `depth` loci eliminated; `rows[depth]` is that locus's rows of L'."""
    d, n_points = len(loci), len(grid.after)
    record, depth = math.inf, 0
    while pulse[STOP] == 0:
        p = loci[depth]
        if p < n_points and grid.after[p] < n_points:
            if depth < d - 2:
                _eliminate(grid, states, rows, depth, p)
                depth += 1
                loci[depth] = grid.after[p]
                continue
            if grid.rows.shape[1] > 1 or _may_improve(grid, states, rows, depth, p, record):
                _eliminate(grid, states, rows, depth, p)
                record = _last_locus(grid, states, small, loci, best, record)
            loci[depth] += 1
        else:
            depth -= 1
            loci[max(depth, 0)] += 1
        if depth <= 0:
            break
    return record


@inline
def _product(grid: GridProducts, p: int, j: int, s: int, q: int) -> Vector:
    """Column j of point p, times column s of points q and on."""
    return expand_lanes(grid.gram, grid.rows, grid.weight, p, j, s * grid.own.shape[2] + q)


@leaf
def _eliminate(grid: GridProducts, states: Floats, rows: Floats, depth: int, p: int) -> None:
    """Fix locus `depth` at point p, and take its columns out of those of all later points."""
    k, n_points = grid.rows.shape[1], len(grid.after)
    start = p - p % NARROW
    for j in range(k):
        source = depth if j == 0 else depth + 1
        pivot = states[source, j, j, p]
        scale = 1.0 / math.sqrt(pivot) if pivot > grid.tolerance else 0.0
        z = states[source, k, j, p] * scale
        for q in range(start, n_points, WIDE):
            for s in range(k):
                entry = _product(grid, p, j, s, q)
                for level in range(depth + 1):
                    for t in range(k if level < depth else j):
                        entry -= load(rows, (level, t, s, q), WIDE) * rows[level, t, j, p]
                entry *= scale
                store(rows, (depth, j, s, q), entry)
                store(states, (depth + 1, k, s, q), load(states, (source, k, s, q), WIDE) - entry * z)
                for t in range(s + 1):
                    shared = entry * load(rows, (depth, j, t, q), WIDE)
                    store(states, (depth + 1, s, t, q), load(states, (source, s, t, q), WIDE) - shared)
            store(states, (depth + 1, k, k, q), load(states, (source, k, k, q), WIDE) - z * z)


@leaf
def _last_locus(grid: GridProducts, states: Floats, small: Floats, loci: Ints, best: Ints, record: float) -> float:
    """Try the last locus at every point. Returns the new record, whose loci go to `best`."""
    d, k = len(loci), grid.rows.shape[1]
    n_points = len(grid.after)
    for q in range(grid.after[loci[d - 2]], n_points, WIDE):
        for i in range(k + 1):
            for j in range(i + 1):
                store(small, (i, j, 0), load(states, (d - 1, i, j, q), WIDE))
        eliminate_lanes(small, 0, k, k + 1, grid.tolerance)
        if least(load(small, (k, k, 0), WIDE)) < record:
            for lane in range(min(WIDE, n_points - q)):
                if small[k, k, lane] < record:
                    record, loci[d - 1] = small[k, k, lane], q + lane
                    for j in range(d):
                        best[j] = loci[j]
    return record


@inline
def _may_improve(grid: GridProducts, states: Floats, rows: Floats, depth: int, p: int, record: float) -> bool:
    """With one column a locus: can any last locus after p beat the record? Takes no division for each."""
    pivot = states[depth, 0, 0, p]
    inverse = 1.0 / pivot if pivot > grid.tolerance else 0.0
    slope = states[depth, 1, 0, p] * inverse
    needed = states[depth, 1, 1, p] - slope * states[depth, 1, 0, p] - record
    if not needed > 0.0:
        return True
    q = grid.after[p]
    margin = _margin(grid, states, rows, depth, p, q, inverse, slope, needed)
    for aligned in range(q - q % NARROW + WIDE, len(grid.after), WIDE):
        margin = minimum(_margin(grid, states, rows, depth, p, aligned, inverse, slope, needed), margin)
    return least(margin) < 0.0


@inline
def _margin(
    grid: GridProducts,
    states: Floats,
    rows: Floats,
    depth: int,
    p: int,
    q: int,
    inverse: float,
    slope: float,
    needed: float,
) -> Vector:
    """For last loci at q and on: negative where one explains more than is `needed`."""
    entry = _product(grid, p, 0, 0, q)
    for level in range(depth):
        entry -= load(rows, (level, 0, 0, q), WIDE) * rows[level, 0, 0, p]
    residual = load(states, (depth, 1, 0, q), WIDE) - entry * slope
    return (load(states, (depth, 0, 0, q), WIDE) - entry * inverse * entry) * needed - residual * residual
