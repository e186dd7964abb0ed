"""Models on the grid, and moves of one locus at a time: forward selection and refinement."""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.qtl.searching.least_squares import Fit, Loci, Regressor, own_copy, unexplained
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline
from scanfit.runtime.pointers import keep, pointer_to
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
def put_point(lattice: Lattice, loci: Loci, j: int, point: int) -> None:
    """Put locus j at a grid point."""
    p = np.uint64(point)
    loci.shape[j, 0], loci.shape[j, 1] = lattice.shape[p, 0], lattice.shape[p, 1]
    for s in range(lattice.shape[p, 0]):
        for t in range(lattice.shape[p, 1]):
            loci.rows[j, s, t], loci.weight[j, s, t] = lattice.rows[p, s, t], lattice.weight[p, s, t]


class Move(NamedTuple):
    """Try a locus at every point from `first` to `last`, in a model of the first so many loci and pairs."""

    locus: int
    n_loci: int
    n_pairs: int
    first: int
    last: int


_LOCUS, _N_LOCI, _N_PAIRS, _FIRST, _LAST = range(len(Move._fields))


class Slides(NamedTuple):
    """For each trait, loci to move and the pairs of them that interact. See `settle_trait`."""

    lattice: Lattice
    regressor: Regressor  # a pattern for each task's own
    targets: Floats
    loci: Ints
    pairs: Ints
    moves: Ints  # a `Move` in each row
    repeat: int
    values: Floats
    evaluations: Ints
    profiles: Floats  # (traits, points) of the last move; or empty


@task
def settle_trait(data: Any, number: int, pulse: Any) -> float:
    """Make each move in turn, and leave its locus at the best point.

    With `repeat`, go round until no locus moves. A point too close to another locus is infinitely bad.
    """
    keep_compact()
    job: Slides = data[0]
    regressor = own_copy(job.regressor, job.targets[number])
    _settle(job, number, Fit(regressor.address, pointer_to(regressor), regressor.loci), pulse)
    keep(regressor)
    return 1.0


@inline
def _settle(job: Slides, number: int, fit: Fit, pulse: Any) -> None:
    lattice, loci = job.lattice, job.loci[number]
    pairs, tolerance = job.pairs[number], job.regressor.tables.tolerance
    value = math.inf
    turn = quiet = 0  # moves made, and those since the last improvement
    while (quiet if job.repeat else turn) < len(job.moves) and pulse[STOP] == 0:
        move = job.moves[turn % len(job.moves)]
        j, n_loci = move[_LOCUS], move[_N_LOCI]
        for k in range(n_loci):
            put_point(lattice, fit.loci, k, loci[k])
        best, lowest = loci[j], math.inf
        for point in range(move[_FIRST], move[_LAST] + 1):
            free, found = True, math.inf
            for k in range(n_loci):
                free &= k == j or not lattice.room[loci[k], 0] < point < lattice.room[loci[k], 1]
            if free:
                put_point(lattice, fit.loci, j, point)
                found = unexplained(fit, n_loci, pairs, move[_N_PAIRS], tolerance)
                job.evaluations[number] += 1
            if found < lowest:
                best, lowest = point, found
            if len(job.profiles):
                job.profiles[number, point] = found
        turn += 1
        quiet += 1
        if not job.repeat or lowest < value - IMPROVEMENT:
            loci[j], value = best, lowest
            quiet = 1
    job.values[number] = value
