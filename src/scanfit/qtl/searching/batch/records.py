"""What a task reads and writes.

A node at *level* l has l of its loci fixed at grid points, so a box is at level 0 and a model at the last level.
Nodes come in groups of NARROW, which differ only in the *moving* locus, and their matrices lie side by side in lanes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from scanfit.qtl.searching.lattice import Lattice
from scanfit.qtl.searching.least_squares import Regressor
from scanfit.qtl.searching.scratch import aligned_block, aligned_list
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import inline, routine
from scanfit.runtime.lanes import NARROW, WIDE

Index: TypeAlias = Any  # an unsigned integer, which needs no test for a negative value
UP, DOWN = range(2)
TOTAL, GAIN = range(2)
COUNT, SCORE, FIRST = range(3)


class Pieces(NamedTuple):
    """What a locus can be given: first the segments, and then the grid points. See `Segments` and `Cone`.

    The last piece stands for no locus, and is the partner in a main effect. The last axes are padded for lanes.
    """

    first: Ints
    last: Ints
    vector: Ints
    after: Ints
    opening: Floats
    width: Ints  # of every piece: a segment's vectors, or a point's scores
    slots: Ints  # (segments, scores, slots + 1): those of a segment's vectors that a score draws on, and then -1
    weights: Floats  # (scores, those slots, points)
    forms: Floats  # (UP and DOWN, slots, slots, pieces)
    ends: Floats  # (2, pieces), on an axis where loci that are 1 apart count as unlinked


class Columns(NamedTuple):
    """The means to find the inner products of a box's columns."""

    gram: Floats  # of the vectors times the modulators, less the fixed covariates; or empty
    vectors: Floats  # (vectors + 1, padded individuals); the last is all ones
    modulators: Floats
    fixed: Floats


class Tallies(NamedTuple):
    """For each task and trait."""

    limits: Floats  # a node is of use only if its bound is below this; minus infinity once the trait is given up
    values: Floats
    models: Ints  # the loci, and then the wiring
    effort: Floats
    evaluations: Floats


class Round(NamedTuple):
    """Rows of boxes to be searched for a block of traits. A *target* is a moving covariate or, last, the trait."""

    lattice: Lattice
    pieces: Pieces
    columns: Columns
    wirings: Ints
    terms: Ints  # (wirings, terms, 2): a locus and its earlier partner, in order. A main effect's is the number of loci
    n_loci: int
    most_columns: int  # in a box
    regressor: Regressor  # a pattern for each task's own
    targets: Floats  # (traits, targets, padded individuals)
    products: Floats  # (traits / WIDE, extended basis, targets, WIDE)
    strong: Array  # (traits, segments): 1 where a trait has a large effect
    budgets: Floats  # the effort that each trait has left
    rows: Ints
    greed: float  # a better model must lower RSS1/RSS0 by this share; 0 in a search that certifies
    tallies: Tallies


class Path(NamedTuple):
    """The way down to the present group of nodes."""

    terms: Ints  # of the present wiring
    segments: Ints  # for each locus
    pieces: Ints  # for each locus and for none; the moving locus has that of the first lane
    moving: Ints  # for each level
    start: Ints  # for each level: the moving locus's point in the first lane,
    stop: Ints  # the end of its points,
    lane: Ints  # and the next lane to go down


class Layout(NamedTuple):
    """Each level's columns. They run by locus, its slot, the term, the partner's slot, and the modulator."""

    widths: Ints  # (levels, loci + 1)
    sizes: Ints  # (levels,)
    strides: Ints  # (levels, loci): from one slot of a locus to the next
    offsets: Ints  # (levels, terms)
    sources: Array  # (levels, columns, ...): see `trace_sources`
    rows: Ints  # (lanes, columns): a box's columns in the extended basis
    parts: Ints  # (columns, 3): their two vectors and their modulator


class Matrices(NamedTuple):
    """Those of one group, in lanes."""

    grams: Floats  # (levels, columns, columns, lanes), both triangles
    factor: Floats  # (columns, columns, lanes): L below the diagonal, 1/D on it, and LD above
    half: Floats  # (columns, lanes): one column's products with those of the level above
    growth: Floats  # (columns, lanes): see `factor`
    freedom: Floats  # (loci + 1, lanes): the share of its cone's P that each locus takes
    scales: Floats  # (2, lanes): see `factor`
    values: Floats  # (columns, padded individuals), of one box
    dots: Floats


class Survivors(NamedTuple):
    """The traits that are still in the running, and room for their sweeps."""

    in_box: Ints  # (lanes, traits)
    box_bounds: Floats
    box_counts: Ints
    traits: Ints  # (levels, traits): those that passed the node that the path goes through
    counts: Ints
    floors: Floats  # (traits,): the bounds of those that were listed last
    origins: Ints  # where their right-hand sides there start in `sides`
    sides: Floats  # (levels, traits, targets, columns, lanes), flat
    passed: Ints  # (levels, traits): the places, in the level above, of those that passed some lane of the group
    n_passed: Ints
    bounds: Floats  # (levels, traits, lanes): theirs
    solved: Floats  # (targets, columns, WIDE)
    small: Floats  # (targets, targets, WIDE)


class Workspace(NamedTuple):
    path: Path
    layout: Layout
    matrices: Matrices
    survivors: Survivors


@inline
def origin_of(job: Round, level: int, place: int) -> int:
    """Where a place's right-hand sides start in `Survivors.sides`."""
    return (level * len(job.products) * WIDE + place) * job.products.shape[2] * job.most_columns * NARROW


@routine
def new_workspace(job: Round) -> Workspace:
    n_levels, m = job.n_loci + 1, job.most_columns
    n_traits, n_targets = len(job.products) * WIDE, job.products.shape[2]
    n = 0 if len(job.columns.gram) else job.columns.vectors.shape[1]
    path = Path(
        terms=_table(job.terms.shape[1], 2),
        segments=_list(n_levels),
        pieces=_list(n_levels),
        moving=_list(n_levels),
        start=_list(n_levels),
        stop=_list(n_levels),
        lane=_list(n_levels),
    )
    layout = Layout(
        widths=_table(n_levels, n_levels),
        sizes=_list(n_levels),
        strides=_table(n_levels, n_levels),
        offsets=_table(n_levels, job.terms.shape[1]),
        sources=np.empty((n_levels, m, FIRST + len(job.pieces.weights[0])), np.uint32),
        rows=_table(NARROW, m),
        parts=_table(m, 3),
    )
    matrices = Matrices(
        grams=aligned_block(n_levels, m, m, NARROW),
        factor=aligned_block(1, m, m, NARROW)[0],
        half=aligned_block(1, 1, m, NARROW)[0, 0],
        growth=aligned_block(1, 1, m, NARROW)[0, 0],
        freedom=aligned_block(1, 1, n_levels, NARROW)[0, 0],
        scales=aligned_block(1, 1, 2, NARROW)[0, 0],
        values=aligned_block(1, 1, m, n)[0, 0],
        dots=aligned_block(1, 1, m, m + len(job.columns.fixed))[0, 0],
    )
    survivors = Survivors(
        in_box=_table(NARROW, n_traits + 1),
        box_bounds=aligned_block(1, 1, NARROW, n_traits + 1)[0, 0],
        box_counts=_list(NARROW),
        traits=_table(n_levels, n_traits),
        counts=_list(n_levels),
        floors=aligned_list(n_traits),
        origins=_table(n_levels, n_traits),
        sides=aligned_list(n_levels * n_traits * n_targets * m * NARROW),
        passed=_table(n_levels, n_traits + 1),
        n_passed=_list(n_levels),
        bounds=np.empty((n_levels, n_traits + 1, NARROW)),
        solved=aligned_block(1, n_targets, m, WIDE)[0],
        small=aligned_block(1, n_targets, n_targets, WIDE)[0],
    )
    return Workspace(path=path, layout=layout, matrices=matrices, survivors=survivors)


@routine
def _list(size: int) -> Ints:
    return np.empty(size, np.int64)


@routine
def _table(n_rows: int, size: int) -> Ints:
    return np.empty((n_rows, size), np.int64)
