"""A group's Cholesky factors, and the bounds that they give for each trait.

**Rounding.** The factor that is computed is the exact one of H + E, where H is the node's matrix and E, which holds
a small ridge and all rounding, is below `_ROUNDING` times the trace. With t >= trace((H + E)^-1), which the factor
bounds cheaply, H >= (1 - |E| t)(H + E). So the sum of squares that the factor explains is divided by 1 - |E| t.

A node whose loci share a vector is singular, and then |E| t says nothing. There the margin is `_MOST_MARGIN`, which
covers every model whose coefficients are not so large that its own fit has lost all but a few digits. A node that
has a pivot that is not positive gets no bound, and lets every trait through.
"""

import numpy as np

from scanfit.qtl.searching.batch.records import COUNT, FIRST, GAIN, SCORE, TOTAL, Index, Round, Workspace, origin_of
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, WIDE, Vector, least, load, minimum, splat, store, where_above

_RIDGE = 1e-14  # of 1 + a diagonal entry: it keeps the pivots of a singular matrix positive
_LEAST_PIVOT = 1e-15
_ROUNDING = 1e-13  # the ridge, and the worst case for sums of several hundred terms in a lane
_MOST_MARGIN = 0.02
_LEAST_COVARIATE = 1e-4  # a covariate's pivot; dividing by less could lift its rounding error above what counts
_LANES = np.arange(float(NARROW))
_FAR = 1e300  # the bound of a lane that is not in use


@leaf
def factor(own: Workspace, size: int, n_lanes: int) -> None:
    """Factor a group in place, and set its scales: a bound is TOTAL less GAIN times what the factor explains."""
    keep_compact()
    a, growth = own.matrices.factor, own.matrices.growth
    trace, inverse_trace = splat(0.0, NARROW), splat(0.0, NARROW)
    lowest = splat(1.0, NARROW)
    for j in range(size):
        pivot = load(a, (j, j, 0), NARROW)
        scale = 1.0 - minimum(pivot, 0.0 - pivot)
        pivot += scale * _RIDGE
        row_sum = splat(1.0, NARROW)  # no less than that of |L^-1|
        for t in range(j):
            entry = load(a, (j, t, 0), NARROW)
            pivot -= entry * load(a, (t, j, 0), NARROW)
            row_sum -= minimum(entry, 0.0 - entry) * load(growth, (t, 0), NARROW)
        inverse = where_above(pivot, _LEAST_PIVOT, 1.0 / pivot)
        store(a, (j, j, 0), inverse)
        store(growth, (j, 0), row_sum)
        lowest = minimum(pivot, lowest)
        trace += scale
        inverse_trace += row_sum * row_sum * inverse
        for i in range(j + 1, size, 2):
            other = min(i + 1, size - 1)
            upper, lower = load(a, (i, j, 0), NARROW), load(a, (other, j, 0), NARROW)
            for t in range(j):
                shared = load(a, (t, j, 0), NARROW)
                upper -= load(a, (i, t, 0), NARROW) * shared
                lower -= load(a, (other, t, 0), NARROW) * shared
            store(a, (j, i, 0), upper)
            store(a, (j, other, 0), lower)
            store(a, (i, j, 0), upper * inverse)
            store(a, (other, j, 0), lower * inverse)
    margin = minimum(trace * inverse_trace * _ROUNDING, _MOST_MARGIN)
    in_use = where_above(n_lanes - load(_LANES, (0,), NARROW), 0.0, 1.0)
    store(own.matrices.scales, (TOTAL, 0), where_above(lowest, _LEAST_PIVOT, in_use) + (1.0 - in_use) * _FAR)
    store(own.matrices.scales, (GAIN, 0), 1.0 / (1.0 - margin))


@leaf
def sweep_boxes(job: Round, own: Workspace, limits: Floats, n_lanes: int, n_outer: int) -> None:
    """List the traits that pass each box of a group, whose first `n_outer` columns are the same. Lanes are traits."""
    keep_compact()
    survivors, matrices, n_loci = own.survivors, own.matrices, job.n_loci
    n_targets, stride = job.products.shape[2], own.layout.strides[0, n_loci - 1]
    first_segment = own.path.pieces[n_loci - 1]
    # The outer columns are factored alike in all boxes whose last locus is far from the others.
    first_alike = n_lanes - 1
    while first_alike > 0 and matrices.freedom[n_loci - 1, first_alike - 1] == 1.0:
        first_alike -= 1
    for lane in range(n_lanes):
        survivors.box_counts[lane] = 0
    for chunk in range(len(job.products)):
        limit = load(limits, (chunk * WIDE,), WIDE)
        outer = explained = splat(0.0, WIDE)
        for lane in range(np.uint64(n_lanes)):
            size = n_outer + stride * job.pieces.width[np.uint64(first_segment + np.int64(lane))]
            for v in range(n_targets):
                if np.int64(lane) <= first_alike:
                    outer = _substitute(job, own, chunk, v, lane, 0, n_outer)
                explained = outer + _substitute(job, own, chunk, v, lane, n_outer, size)
            bound = matrices.scales[TOTAL, lane] - explained * matrices.scales[GAIN, lane]
            if n_targets > 1:
                _box_covariates(own, lane, size)
                bound = load(survivors.small, (n_targets - 1, n_targets - 1, 0), WIDE)
            if least(bound - limit) < 0.0:
                store(survivors.small, (0, 0, 0), bound)
                _list_passed(own, limits, chunk, lane)


@inline
def _substitute(job: Round, own: Workspace, chunk: int, v: int, lane: int, start: int, stop: int) -> Vector:
    """Solve for columns `start` to `stop` of one box, two at a time. Returns the sum of squares that they explain."""
    a, solved, rows = own.matrices.factor, own.survivors.solved, own.layout.rows
    one, explained = np.uint64(1), splat(0.0, WIDE)
    i, end = np.uint64(start), np.uint64(stop)
    while i + one < end:
        upper = load(job.products, (chunk, rows[lane, i], v, 0), WIDE)
        lower = load(job.products, (chunk, rows[lane, i + one], v, 0), WIDE)
        for t in range(i):
            known = load(solved, (v, t, 0), WIDE)
            upper -= known * a[i, t, lane]
            lower -= known * a[i + one, t, lane]
        lower -= upper * a[i + one, i, lane]
        store(solved, (v, i, 0), upper)
        store(solved, (v, i + one, 0), lower)
        explained += upper * a[i, i, lane] * upper
        explained += lower * a[i + one, i + one, lane] * lower
        i += one + one
    if i < end:
        upper = load(job.products, (chunk, rows[lane, i], v, 0), WIDE)
        for t in range(i):
            upper -= load(solved, (v, t, 0), WIDE) * a[i, t, lane]
        store(solved, (v, i, 0), upper)
        explained += upper * a[i, i, lane] * upper
    return explained


@inline
def _list_passed(own: Workspace, limits: Floats, chunk: int, lane: int) -> None:
    survivors = own.survivors
    count = np.uint64(survivors.box_counts[lane])
    for k in range(np.uint64(WIDE)):
        trait, bound = np.uint64(chunk * WIDE) + k, survivors.small[0, 0, k]
        survivors.in_box[lane, count] = trait
        survivors.box_bounds[lane, count] = bound
        count += np.uint64(bound < limits[trait])
    survivors.box_counts[lane] = count


@leaf
def _box_covariates(own: Workspace, lane: int, size: int) -> None:
    """What one box leaves of the targets' inner products, and then of the trait after its covariates."""
    keep_compact()
    solved, small, matrices = own.survivors.solved, own.survivors.small, own.matrices
    for v in range(len(solved)):
        for w in range(v + 1):
            shared = splat(0.0, WIDE)
            for i in range(np.uint64(size)):
                shared += load(solved, (v, i, 0), WIDE) * matrices.factor[i, i, lane] * load(solved, (w, i, 0), WIDE)
            total = matrices.scales[TOTAL, lane] if v == w else 0.0
            store(small, (v, w, 0), total - shared * matrices.scales[GAIN, lane])
    for at in range(0, WIDE, NARROW):
        _eliminate_covariates(small, at)


@inline
def _eliminate_covariates(small: Floats, at: int) -> None:
    """Leaves the bound as the last pivot: zero, if a covariate's pivot is too small to divide by."""
    last, lowest = len(small) - 1, splat(1.0, NARROW)
    for j in range(last):
        pivot = load(small, (j, j, at), NARROW)
        lowest = minimum(pivot, lowest)
        inverse = where_above(pivot, _LEAST_COVARIATE, 1.0 / pivot)
        for v in range(j + 1, last + 1):
            share = load(small, (v, j, at), NARROW) * inverse
            for w in range(j + 1, v + 1):
                store(small, (v, w, at), load(small, (v, w, at), NARROW) - share * load(small, (w, j, at), NARROW))
    store(small, (last, last, at), where_above(lowest, _LEAST_COVARIATE, load(small, (last, last, at), NARROW)))


@leaf
def sweep_points(job: Round, own: Workspace, limits: Floats, level: int) -> None:
    """List the traits of the node above that pass some node of a group. Lanes are nodes, and traits go in twos."""
    keep_compact()
    survivors, scales = own.survivors, own.matrices.scales
    here, above = np.uint64(level), np.uint64(level - 1)
    count, n_targets = np.uint64(survivors.counts[above]), job.products.shape[2]
    total, gain = load(scales, (TOTAL, 0), NARROW), load(scales, (GAIN, 0), NARROW)
    one, n_passed = np.uint64(1), np.uint64(0)
    for first in range(np.uint64(0), count, one + one):
        second = min(first + one, count - one)
        left = right = splat(0.0, NARROW)
        for v in range(n_targets):
            left, right = _substitute_two(job, own, level, np.int64(first), np.int64(second), v)
        left, right = total - left * gain, total - right * gain
        if n_targets > 1:
            _point_covariates(own, own.layout.sizes[here])
            left = load(survivors.small, (n_targets - 1, n_targets - 1, 0), NARROW)
            right = load(survivors.small, (n_targets - 1, n_targets - 1, NARROW), NARROW)
        survivors.passed[here, n_passed] = first
        store(survivors.bounds, (here, n_passed, 0), left)
        n_passed += np.uint64(least(left) < limits[np.uint64(survivors.traits[above, first])])
        survivors.passed[here, n_passed] = second
        store(survivors.bounds, (here, n_passed, 0), right)
        n_passed += np.uint64((least(right) < limits[np.uint64(survivors.traits[above, second])]) & (second > first))
    survivors.n_passed[here] = n_passed


@inline
def _substitute_two(
    job: Round, own: Workspace, level: int, first: Index, second: Index, v: int
) -> tuple[Vector, Vector]:
    """Solve for one target of two traits, two columns at a time. Returns the sums of squares explained."""
    a, solved, size = own.matrices.factor, own.survivors.solved, own.layout.sizes[np.uint64(level)]
    left_sum = right_sum = splat(0.0, NARROW)
    if size % 2:
        left_sum, right_sum = _two_sides(job, own, level, first, second, v, 0)
        store(solved, (v, 0, 0), left_sum)
        store(solved, (v, 0, NARROW), right_sum)
        left_sum *= left_sum * load(a, (0, 0, 0), NARROW)
        right_sum *= right_sum * load(a, (0, 0, 0), NARROW)
    for i in range(size % 2, size, 2):
        left, right = _two_sides(job, own, level, first, second, v, i)
        next_left, next_right = _two_sides(job, own, level, first, second, v, i + 1)
        for t in range(i):
            entry, next_entry = load(a, (i, t, 0), NARROW), load(a, (i + 1, t, 0), NARROW)
            known_left, known_right = load(solved, (v, t, 0), NARROW), load(solved, (v, t, NARROW), NARROW)
            left -= entry * known_left
            right -= entry * known_right
            next_left -= next_entry * known_left
            next_right -= next_entry * known_right
        next_left -= load(a, (i + 1, i, 0), NARROW) * left
        next_right -= load(a, (i + 1, i, 0), NARROW) * right
        store(solved, (v, i, 0), left)
        store(solved, (v, i, NARROW), right)
        store(solved, (v, i + 1, 0), next_left)
        store(solved, (v, i + 1, NARROW), next_right)
        inverse, next_inverse = load(a, (i, i, 0), NARROW), load(a, (i + 1, i + 1, 0), NARROW)
        left_sum = left_sum + left * inverse * left + next_left * next_inverse * next_left
        right_sum = right_sum + right * inverse * right + next_right * next_inverse * next_right
    return left_sum, right_sum


@inline
def _two_sides(
    job: Round, own: Workspace, level: int, first: Index, second: Index, v: int, column: int
) -> tuple[Vector, Vector]:
    """Two traits' right-hand sides for one column of a group. They are also kept, for the level below."""
    sides, sources, origins = own.survivors.sides, own.layout.sources, own.survivors.origins
    here, above, i = np.uint64(level), np.uint64(level - 1), np.uint64(column)
    target = v * job.most_columns * NARROW
    from_left, from_right = origins[above, np.uint64(first)] + target, origins[above, np.uint64(second)] + target
    at = np.int64(sources[here, i, FIRST]) * NARROW
    left, right = splat(sides[np.uint64(from_left + at)], NARROW), splat(sides[np.uint64(from_right + at)], NARROW)
    if sources[here, i, COUNT]:
        left = right = splat(0.0, NARROW)
        for t in range(np.int64(sources[here, i, COUNT])):
            weight = load(job.pieces.weights, (sources[here, i, SCORE], t, own.path.start[here]), NARROW)
            at = np.int64(sources[here, i, FIRST + t]) * NARROW
            left += weight * sides[np.uint64(from_left + at)]
            right += weight * sides[np.uint64(from_right + at)]
    store(sides, (origin_of(job, level, first) + target + column * NARROW,), left)
    store(sides, (origin_of(job, level, second) + target + column * NARROW,), right)
    return left, right


@leaf
def _point_covariates(own: Workspace, size: int) -> None:
    """As `_box_covariates`, for two traits and a group of nodes."""
    keep_compact()
    solved, small, matrices = own.survivors.solved, own.survivors.small, own.matrices
    total, gain = load(matrices.scales, (TOTAL, 0), NARROW), load(matrices.scales, (GAIN, 0), NARROW)
    for at in range(0, 2 * NARROW, NARROW):
        for v in range(len(solved)):
            for w in range(v + 1):
                shared = splat(0.0, NARROW)
                for i in range(size):
                    scaled = load(solved, (v, i, at), NARROW) * load(matrices.factor, (i, i, 0), NARROW)
                    shared += scaled * load(solved, (w, i, at), NARROW)
                store(small, (v, w, at), total - shared * gain if v == w else 0.0 - shared * gain)
        _eliminate_covariates(small, at)
