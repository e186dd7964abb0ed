"""Models on the grid, and moves of one locus at a time: forward selection and refinement."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.qtl.searching.least_squares import Tables, Work, unexplained, work_like
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline
from scanfit.runtime.tasks import STOP, task

IMPROVEMENT = 1e-11  # in RSS1/RSS0; less is rounding


class Lattice(NamedTuple):
    """The genome's grid points, in order, with tied ones counted once."""

    shape: Ints  # (points, 2): scores and terms
    rows: Ints  # (points, scores, terms)
    weight: Floats
    span: Ints  # (points, 2): the first and last basis vector that a point draws on
    room: Ints  # (points, 2): the nearest points before and after that another locus may take
    home: Ints  # (points, 2): the first and last point of its chromosome


@inline
def put_point(lattice: Lattice, work: Work, j: int, point: int) -> None:
    p = np.uint64(point)
    work.shape[j, 0], work.shape[j, 1] = lattice.shape[p, 0], lattice.shape[p, 1]
    for s in range(lattice.shape[p, 0]):
        for t in range(lattice.shape[p, 1]):
            work.rows[j, s, t], work.weight[j, s, t] = lattice.rows[p, s, t], lattice.weight[p, s, t]


class Slides(NamedTuple):
    """For each trait, loci to move and the pairs of them that interact. See `settle_trait`."""

    tables: Tables
    lattice: Lattice
    work: Work  # a pattern for each task's own
    targets: Floats
    loci: Ints
    pairs: Ints
    order: Ints  # rows (locus, loci in the model, pairs in the model, first point, last point)
    repeat: int
    values: Floats
    evaluations: Ints
    profiles: Floats  # (traits, points) of the last move; or empty


@task
def settle_trait(data: Any, number: int, pulse: Any) -> float:
    """Make each move in `order`: try a locus at every point of a range, and leave it at the best.

    With `repeat`, go round until no locus moves. A point too close to another locus is infinitely bad.
    """
    job: Slides = data[0]
    work = work_like(job.work)
    _settle(job, number, work, pulse)
    return 1.0


@inline
def _settle(job: Slides, number: int, work: Work, pulse: Any) -> None:
    lattice, loci, targets = job.lattice, job.loci[number], job.targets[number]
    value, turn, quiet = math.inf, 0, 0
    while (quiet if job.repeat else turn) < len(job.order) and pulse[STOP] == 0:
        move = job.order[turn % len(job.order)]
        j, n_loci, pairs = move[0], move[1], job.pairs[number][: move[2]]
        for k in range(n_loci):
            put_point(lattice, work, k, loci[k])
        best, lowest = loci[j], math.inf
        for point in range(move[3], move[4] + 1):
            free, found = True, math.inf
            for k in range(n_loci):
                free &= k == j or not lattice.room[loci[k], 0] < point < lattice.room[loci[k], 1]
            if free:
                put_point(lattice, work, j, point)
                found = unexplained(job.tables, targets, work, n_loci, pairs, job.tables.tolerance)
                job.evaluations[number] += 1
            if found < lowest:
                best, lowest = point, found
            if len(job.profiles):
                job.profiles[number, point] = found
        turn, quiet = turn + 1, quiet + 1
        if not job.repeat or lowest < value - IMPROVEMENT:
            value, loci[j], quiet = lowest, best, 1
    job.values[number] = value
