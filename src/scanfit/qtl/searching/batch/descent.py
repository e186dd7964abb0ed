"""The task: rows of boxes for a block of traits, and the way down through each box that some trait passes.

What happens to a trait depends only on its own limit. The others merely share the factors.
"""

import math
from typing import Any

import numpy as np

from scanfit.qtl.searching.batch.matrices import add_cones, fill_box, fill_points, lay_out, trace_sources
from scanfit.qtl.searching.batch.records import TOTAL, Round, Workspace, new_workspace, origin_of
from scanfit.qtl.searching.batch.sweeps import factor, sweep_boxes, sweep_points
from scanfit.qtl.searching.lattice import IMPROVEMENT, put_point
from scanfit.qtl.searching.least_squares import Fit, own_copy, unexplained
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, WIDE, least, load, splat, store
from scanfit.runtime.pointers import keep, pointer_to
from scanfit.runtime.references import pointed_at, refer_to
from scanfit.runtime.tasks import STOP, task

# A trait's effort for one group of nodes, in nanoseconds, with a typical share of the factor.
_GROUP_EFFORT = 40.0
_ENTRY_EFFORT = 0.5  # for each entry of the matrix and each target
_FIT_ERROR = 1e-6  # in RSS1/RSS0, of a sound fit whose least pivot is near the tolerance
_TOLERANCE_STEP = 10.0


@task
def search_rows(data: Any, number: int, pulse: Any) -> float:
    keep_compact()
    job: Round = pointed_at(data)
    workspace = new_workspace(job)
    own: Workspace = refer_to(workspace)
    pattern = data[0].regressor
    targets = pattern.targets.copy()
    regressor = own_copy(pattern, targets)
    fit = Fit(regressor.address, pointer_to(regressor), regressor.loci)
    for row in range(number, len(job.rows), len(job.tallies.limits)):
        _search_row(job, own, fit, targets, number, row, pulse)
    keep(regressor)
    keep(workspace)
    return 1.0


@leaf
def _search_row(job: Round, own: Workspace, fit: Fit, targets: Floats, number: int, row: int, pulse: Any) -> None:
    keep_compact()
    path, pieces, last = own.path, job.pieces, job.n_loci - 1
    n_outer = _open_row(job, own, row)
    start = pieces.after[path.segments[last - 1]] if last > 0 else 0
    while start < len(pieces.first) and pulse[STOP] == 0:
        n_lanes = min(len(pieces.first) - start, NARROW)
        _fill_group(job, own, start, n_lanes, n_outer)
        store(own.matrices.scales, (TOTAL, 0), splat(1.0, NARROW))
        add_cones(job, own, 0)
        factor(own, own.layout.sizes[0], n_lanes)
        sweep_boxes(job, own, job.tallies.limits[number], n_lanes, n_outer)
        for lane in range(n_lanes):
            path.segments[last] = path.pieces[last] = start + lane
            path.lane[0] = lane + 1
            own.layout.widths[0, last] = pieces.width[start + lane]
            own.layout.sizes[0] = n_outer + own.layout.strides[0, last] * pieces.width[start + lane]
            while own.survivors.box_counts[lane] and pulse[STOP] == 0:
                strong = _take_alike(job, own, number, lane)
                if own.survivors.counts[0]:
                    _descend(job, own, fit, targets, number, job.rows[row, last], strong, pulse)
        start += NARROW


@inline
def _open_row(job: Round, own: Workspace, row: int) -> int:
    """Fill every lane with what a row's boxes share. Returns the number of those columns."""
    path, layout, grams = own.path, own.layout, own.matrices.grams
    last = job.n_loci - 1
    for term in range(len(path.terms)):
        for side in range(2):
            path.terms[term, side] = job.terms[job.rows[row, last], term, side]
    for j in range(last):
        path.segments[j] = path.pieces[j] = job.rows[row, j]
        layout.widths[0, j] = job.pieces.width[job.rows[row, j]]
    path.pieces[last + 1] = len(job.pieces.width) - 1
    path.moving[0] = last
    layout.widths[0, last], layout.widths[0, last + 1] = 0, 1
    lay_out(job, own, 0)
    fill_box(job, own, 0, 0, last)
    n_outer: int = layout.sizes[0]
    for i in range(n_outer):
        for lane in range(NARROW):
            layout.rows[lane, i] = layout.rows[0, i]
        for t in range(n_outer):
            store(grams, (0, i, t, 0), splat(grams[0, i, t, 0], NARROW))
    return n_outer


@inline
def _fill_group(job: Round, own: Workspace, start: int, n_lanes: int, n_outer: int) -> None:
    """The boxes whose last locus has the segments from `start` on. The narrower are padded with the identity."""
    layout, grams, last = own.layout, own.matrices.grams, job.n_loci - 1
    widest = 0
    for lane in range(n_lanes):
        widest = max(widest, job.pieces.width[start + lane])
    layout.widths[0, last] = widest
    layout.sizes[0] = n_outer + layout.strides[0, last] * widest
    for i in range(n_outer, layout.sizes[0]):
        for t in range(i):
            store(grams, (0, i, t, 0), splat(0.0, NARROW))
        store(grams, (0, i, i, 0), splat(1.0, NARROW))
    for lane in range(n_lanes):
        own.path.segments[last] = start + lane
        fill_box(job, own, lane, last, last + 1)
    own.path.pieces[last] = start


@inline
def _take_alike(job: Round, own: Workspace, number: int, lane: int) -> int:
    """Take from a box's list the traits that have the same strong loci as the first, and so go down it the same way.

    Returns those loci as bits.
    """
    survivors = own.survivors
    count = n_left = chosen = 0
    for k in range(survivors.box_counts[lane]):
        trait, bound = survivors.in_box[lane, k], survivors.box_bounds[lane, k]
        if not bound < job.tallies.limits[number, trait]:
            continue
        strong = 0
        for j in range(job.n_loci):
            strong |= job.strong[trait, own.path.segments[j]] << j
        if count and strong != chosen:
            survivors.in_box[lane, n_left], survivors.box_bounds[lane, n_left] = trait, bound
            n_left += 1
            continue
        chosen = strong
        survivors.traits[0, count] = trait
        survivors.origins[0, count] = origin = origin_of(job, 0, count // NARROW) + count % NARROW
        chunk, place = np.uint64(trait // WIDE), np.uint64(trait % WIDE)
        for v in range(job.products.shape[2]):
            for i in range(own.layout.sizes[0]):
                at = np.uint64(origin + (v * job.most_columns + i) * NARROW)
                survivors.sides[at] = job.products[chunk, np.uint64(own.layout.rows[lane, i]), v, place]
        count += 1
    survivors.counts[0], survivors.box_counts[lane] = count, n_left
    return chosen


@inline
def _descend(
    job: Round, own: Workspace, fit: Fit, targets: Floats, number: int, wiring: int, strong: int, pulse: Any
) -> None:
    """Depth first through the present box."""
    path, n_loci = own.path, job.n_loci
    level, deepest = 1, 1
    _choose_locus(job, own, 1, strong)
    _open_level(job, own, 1)
    while level > 0 and pulse[STOP] == 0:
        moving, lane = path.moving[level], path.lane[level]
        if lane < NARROW and path.start[level] + lane < path.stop[level]:
            path.lane[level] = lane + 1
            path.pieces[moving] = len(job.pieces.first) + path.start[level] + lane
            if not _gather(job, own, number, level, lane):
                continue
            if level == n_loci:
                _fit_models(job, own, fit, targets, number, wiring)
                continue
            level += 1
            if level > deepest:
                deepest = level
                _choose_locus(job, own, level, strong)
            _open_level(job, own, level)
            continue
        path.start[level] += NARROW
        if path.start[level] < path.stop[level]:
            path.pieces[moving] = len(job.pieces.first) + path.start[level]
            _bound_group(job, own, number, level)
            path.lane[level] = 0 if own.survivors.n_passed[level] else NARROW
        else:
            path.pieces[moving] = path.segments[moving]
            level -= 1


@leaf
def _choose_locus(job: Round, own: Workspace, level: int, strong: int) -> None:
    """Fix next the locus that loosens the bound most.

    A cone adds a share of what its locus explains, so a strong one goes first. Then comes one that is too near another
    to have its cone, and then the widest.
    """
    keep_compact()
    path, pieces, n_loci = own.path, job.pieces, job.n_loci
    most = -1.0
    for j in range(n_loci):
        segment = path.pieces[j]
        if segment >= len(pieces.first):
            continue
        gap = 1.0
        if j > 0:
            gap = min(gap, pieces.ends[0, segment] - pieces.ends[1, path.segments[j - 1]])
        if j < n_loci - 1:
            gap = min(gap, pieces.ends[0, path.segments[j + 1]] - pieces.ends[1, segment])
        looseness = pieces.opening[segment] + (1.0 - max(gap, 0.0)) * pieces.width[segment]
        if strong >> j & 1:
            looseness += job.most_columns
        if looseness > most:
            path.moving[level], most = j, looseness
    trace_sources(job, own, level)


@inline
def _open_level(job: Round, own: Workspace, level: int) -> None:
    """Give the moving locus the points that keep it apart from its neighbours, and stand just before them."""
    path, pieces, room = own.path, job.pieces, job.lattice.room
    j, n_segments = path.moving[level], len(pieces.first)
    first, last = pieces.first[path.segments[j]], pieces.last[path.segments[j]]
    if j > 0:
        piece = path.pieces[j - 1]
        first = max(first, room[pieces.first[piece] if piece < n_segments else piece - n_segments, 1])
    if j < job.n_loci - 1:
        piece = path.pieces[j + 1]
        last = min(last, room[pieces.last[piece] if piece < n_segments else piece - n_segments, 0])
    path.start[level], path.stop[level], path.lane[level] = first - NARROW, last + 1, NARROW


@inline
def _bound_group(job: Round, own: Workspace, number: int, level: int) -> None:
    survivors, tallies, size = own.survivors, job.tallies, own.layout.sizes[level]
    fill_points(job, own, level)
    n_lanes = min(own.path.stop[level] - own.path.start[level], NARROW)
    store(own.matrices.scales, (TOTAL, 0), splat(1.0, NARROW))
    for _ in range(2):  # lanes that their cones make indefinite try again without
        add_cones(job, own, level)
        factor(own, size, n_lanes)
        if least(load(own.matrices.scales, (TOTAL, 0), NARROW)) > 0.0:
            break
    sweep_points(job, own, tallies.limits[number], level)
    effort = _GROUP_EFFORT + _ENTRY_EFFORT * size * size * job.products.shape[2]
    for k in range(survivors.counts[level - 1]):
        trait = np.uint64(survivors.traits[level - 1, k])
        tallies.effort[number, trait] += effort
        tallies.evaluations[number, trait] += n_lanes
        if tallies.effort[number, trait] > job.budgets[trait] and tallies.limits[number, trait] < math.inf:
            tallies.limits[number, trait] = -math.inf


@inline
def _gather(job: Round, own: Workspace, number: int, level: int, lane: int) -> bool:
    """List the traits that still pass one node of the group. False if there is none."""
    survivors, here, count = own.survivors, np.uint64(level), np.uint64(0)
    for k in range(survivors.n_passed[here]):
        place = survivors.passed[here, k]
        trait = survivors.traits[np.uint64(level - 1), np.uint64(place)]
        survivors.traits[here, count] = trait
        survivors.origins[here, count] = origin_of(job, level, place) + lane
        limit = job.tallies.limits[np.uint64(number), np.uint64(trait)]
        survivors.floors[count] = bound = survivors.bounds[here, k, np.uint64(lane)]
        count += np.uint64(bound < limit)
    survivors.counts[here] = count
    return bool(count > 0)


@inline
def _fit_models(job: Round, own: Workspace, fit: Fit, targets: Floats, number: int, wiring: int) -> None:
    """Fit the path's model to each trait that passed it. Only these fits give values, so those are exact."""
    tallies, n_loci, n_segments = job.tallies, job.n_loci, len(job.pieces.first)
    pairs, n_fixed = job.wirings[wiring], len(job.columns.fixed)
    for j in range(n_loci):
        put_point(job.lattice, fit.loci, j, own.path.pieces[j] - n_segments)
    for k in range(own.survivors.counts[n_loci]):
        trait = own.survivors.traits[n_loci, k]
        for v in range(job.targets.shape[1]):
            for at in range(0, targets.shape[1], WIDE):
                store(targets, (n_fixed + v, at), load(job.targets, (trait, v, at), WIDE))
        # A fit below its own bound has kept a dependent column, whose pivot was all rounding error.
        floor, tolerance = max(own.survivors.floors[k], 0.0) - _FIT_ERROR, job.regressor.tables.tolerance
        value = -math.inf
        while value < floor and tolerance < 1.0:
            value = unexplained(fit, n_loci, pairs, len(pairs), tolerance)
            tolerance *= _TOLERANCE_STEP
        if value < tallies.limits[number, trait]:
            tallies.values[number, trait] = value
            tallies.limits[number, trait] = value * (1 - job.greed) - IMPROVEMENT
            for j in range(n_loci):
                tallies.models[number, trait, j] = own.path.pieces[j] - n_segments
            tallies.models[number, trait, n_loci] = wiring
