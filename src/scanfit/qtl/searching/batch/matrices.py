"""The matrices of a group of nodes: their columns' inner products, and what the cones add."""

import numpy as np

from scanfit.optimize.cholesky import dot
from scanfit.qtl.searching.batch.records import COUNT, DOWN, FIRST, SCORE, TOTAL, UP, Columns, Round, Workspace
from scanfit.qtl.searching.least_squares import block_of_dots
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.lanes import NARROW, WIDE, Vector, load, minimum, splat, store, where_above


@leaf
def lay_out(job: Round, own: Workspace, level: int) -> None:
    """Place a level's columns, given its widths."""
    keep_compact()
    layout, terms, n_layers = own.layout, own.path.terms, len(job.columns.modulators)
    size = term = 0
    for j in range(job.n_loci):
        stride = 0
        while term < len(terms) and terms[term, 0] == j:
            layout.offsets[level, term] = size + stride
            stride += n_layers * layout.widths[level, terms[term, 1]]
            term += 1
        layout.strides[level, j] = stride
        size += stride * layout.widths[level, j]
    layout.sizes[level] = size


@leaf
def trace_sources(job: Round, own: Workspace, level: int) -> None:
    """Lay out a level within a box, and write each of its columns in terms of those of the level above.

    It is the sum of the COUNT columns that are listed from FIRST on, with the moving locus's weights for SCORE. If
    COUNT is 0, the column does not move, and is the FIRST as it stands.
    """
    keep_compact()
    layout, path, n_layers = own.layout, own.path, len(job.columns.modulators)
    moving = path.moving[level]
    segment = path.segments[moving]
    for j in range(job.n_loci + 1):
        layout.widths[level, j] = layout.widths[level - 1, j]
    layout.widths[level, moving] = job.lattice.shape[job.pieces.first[segment], 0]
    lay_out(job, own, level)
    for term in range(len(path.terms)):
        j, k = path.terms[term, 0], path.terms[term, 1]
        above = layout.strides[level - 1, j]
        for s in range(layout.widths[level, j]):
            i = layout.offsets[level, term] + s * layout.strides[level, j]
            for r in range(layout.widths[level, k]):
                base, step, score = s * above + r * n_layers, 0, 0
                if j == moving:
                    base, step, score = r * n_layers, above, s
                elif k == moving:
                    base, step, score = s * above, n_layers, r
                for layer in range(n_layers):
                    column, count = layout.offsets[level - 1, term] + base + layer, 0
                    layout.sources[level, i, FIRST] = column
                    while step and job.pieces.slots[segment, score, count] >= 0:
                        layout.sources[level, i, FIRST + count] = (
                            column + step * job.pieces.slots[segment, score, count]
                        )
                        count += 1
                    layout.sources[level, i, COUNT] = count
                    layout.sources[level, i, SCORE] = score
                    i += 1


@leaf
def fill_box(job: Round, own: Workspace, lane: int, start: int, stop: int) -> None:
    """The columns of loci `start` to `stop` of the path's box, and their products with all columns before them."""
    keep_compact()
    layout, grams, gram = own.layout, own.matrices.grams, job.columns.gram
    first, size = _list_columns(job, own, lane, start, stop)
    if len(gram):
        for i in range(np.uint64(first), np.uint64(size)):
            row = np.uint64(layout.rows[lane, i])
            for t in range(i + np.uint64(1)):
                grams[0, i, t, lane] = grams[0, t, i, lane] = gram[row, np.uint64(layout.rows[lane, t])]
        return
    values, dots = own.matrices.values, own.matrices.dots
    for i in range(first, size):
        _form_column(job.columns, layout.parts[i, 0], layout.parts[i, 1], layout.parts[i, 2], values, i)
    for i in range(first, size, 2):
        other = min(i + 1, size - 1)
        for t in range(0, other + 1, 4):
            block_of_dots(values, i, other, values, t, other, dots, 0)
    for i in range(np.uint64(first), np.uint64(size)):
        for t in range(i + np.uint64(1)):
            grams[0, i, t, lane] = grams[0, t, i, lane] = dots[i, t]


@inline
def _list_columns(job: Round, own: Workspace, lane: int, start: int, stop: int) -> tuple[int, int]:
    """Returns the first column of these loci, and the end of them."""
    layout, path, pieces = own.layout, own.path, job.pieces
    n_loci, n_layers, n_vectors = job.n_loci, len(job.columns.modulators), len(job.columns.vectors) - 1
    first, size = job.most_columns, 0
    for term in range(len(path.terms)):
        j, k = path.terms[term, 0], path.terms[term, 1]
        if not start <= j < stop:
            continue
        first = min(first, layout.offsets[0, term])
        for s in range(pieces.width[path.segments[j]]):
            i = layout.offsets[0, term] + s * layout.strides[0, j]
            a = pieces.vector[path.segments[j]] + s
            for r in range(layout.widths[0, k]):
                b, row = n_vectors, a
                if k < n_loci:
                    b = pieces.vector[path.segments[k]] + r
                    low = min(a, b)
                    row = (low + 1) * n_vectors - (low * (low + 1) >> 1) + max(a, b)  # in a packed triangle
                for layer in range(n_layers):
                    layout.rows[lane, i] = row * n_layers + layer
                    layout.parts[i, 0], layout.parts[i, 1], layout.parts[i, 2] = a, b, layer
                    i += 1
            size = max(size, i)
    return min(first, size), size


@inline
def _form_column(columns: Columns, a: int, b: int, layer: int, values: Floats, i: int) -> None:
    for at in range(0, values.shape[1], WIDE):
        product = load(columns.vectors, (a, at), WIDE) * load(columns.vectors, (b, at), WIDE)
        store(values, (i, at), product * load(columns.modulators, (layer, at), WIDE))
    for v in range(len(columns.fixed)):
        overlap = dot(values, i, columns.fixed, v)
        for at in range(0, values.shape[1], WIDE):
            store(values, (i, at), load(values, (i, at), WIDE) - load(columns.fixed, (v, at), WIDE) * overlap)


@leaf
def fill_points(job: Round, own: Workspace, level: int) -> None:
    """A group's Gram matrices, from that of the node above."""
    keep_compact()
    sources, grams, weights = own.layout.sources, own.matrices.grams, job.pieces.weights
    here, above, half = np.uint64(level), np.uint64(level - 1), own.matrices.half
    lane, point = np.uint64(own.path.lane[above] - 1), own.path.start[here]
    size = own.layout.sizes[here]
    for i in range(size):
        if sources[here, i, COUNT] == 0:
            for j in range(i + 1):
                entry = splat(grams[above, sources[here, i, FIRST], sources[here, j, FIRST], lane], NARROW)
                store(grams, (here, i, j, 0), entry)
                store(grams, (here, j, i, 0), entry)
    # Now the rows that move, in place of what that left there.
    for i in range(size):
        count, score = np.int64(sources[here, i, COUNT]), sources[here, i, SCORE]
        if count == 0:
            continue
        for j in range(own.layout.sizes[above]):
            entry = splat(0.0, NARROW)
            for t in range(count):
                entry += load(weights, (score, t, point), NARROW) * grams[above, sources[here, i, FIRST + t], j, lane]
            store(half, (j, 0), entry)
        for j in range(size):
            entry = load(half, (sources[here, j, FIRST], 0), NARROW)
            if sources[here, j, COUNT]:
                entry = splat(0.0, NARROW)
                for t in range(np.int64(sources[here, j, COUNT])):
                    weight = load(weights, (sources[here, j, SCORE], t, point), NARROW)
                    entry += weight * load(half, (sources[here, j, FIRST + t], 0), NARROW)
            store(grams, (here, i, j, 0), entry)
            store(grams, (here, j, i, 0), entry)


@leaf
def add_cones(job: Round, own: Workspace, level: int) -> None:
    """Put G + P in the lower triangle of the factor; only G in lanes whose TOTAL is 0. See `cones`."""
    keep_compact()
    layout, path, matrices = own.layout, own.path, own.matrices
    for i in range(layout.sizes[level]):
        for t in range(i + 1):
            store(matrices.factor, (i, t, 0), load(matrices.grams, (level, i, t, 0), NARROW))
    if level == job.n_loci:
        return
    _share_out(job, own, level)
    n_layers, n_segments, moving = len(job.columns.modulators), len(job.pieces.first), path.moving[level]
    for term in range(len(path.terms)):
        j, k = path.terms[term, 0], path.terms[term, 1]
        if min(path.pieces[j], path.pieces[k]) >= n_segments:
            continue
        share = minimum(load(matrices.freedom, (j, 0), NARROW), load(matrices.freedom, (k, 0), NARROW))
        share = minimum(share, load(matrices.scales, (TOTAL, 0), NARROW))
        offset, stride = layout.offsets[level, term], layout.strides[level, j]
        for s in range(layout.widths[level, j]):
            for t in range(s + 1):
                up = share * _form(job.pieces.forms, UP, s, t, path.pieces[j], j == moving)
                down = share * _form(job.pieces.forms, DOWN, s, t, path.pieces[j], j == moving)
                for r in range(layout.widths[level, k]):
                    for u in range(r + 1 if s == t else layout.widths[level, k]):
                        entry = up * _form(job.pieces.forms, UP, r, u, path.pieces[k], k == moving)
                        entry -= down * _form(job.pieces.forms, DOWN, r, u, path.pieces[k], k == moving)
                        for layer in range(n_layers):
                            at = (
                                offset + s * stride + r * n_layers + layer,
                                offset + t * stride + u * n_layers + layer,
                                0,
                            )
                            store(matrices.factor, at, load(matrices.factor, at, NARROW) + entry)


@inline
def _form(forms: Floats, which: int, s: int, t: int, piece: int, moves: bool) -> Vector:
    if moves:
        return load(forms, (which, s, t, piece), NARROW)
    return splat(forms[which, np.uint64(s), np.uint64(t), np.uint64(piece)], NARROW)


@inline
def _share_out(job: Round, own: Workspace, level: int) -> None:
    """A locus near another has little variance of its own, so it takes less of P; or G + P would be indefinite."""
    path, freedom, ends = own.path, own.matrices.freedom, job.pieces.ends
    n_loci, moving = job.n_loci, path.moving[level]
    before = splat(1.0, NARROW)
    for j in range(n_loci - 1):
        end, start = splat(ends[1, path.pieces[j]], NARROW), splat(ends[0, path.pieces[j + 1]], NARROW)
        if j == moving:
            end = load(ends, (1, path.pieces[j]), NARROW)
        elif j + 1 == moving:
            start = load(ends, (0, path.pieces[j + 1]), NARROW)
        gap = where_above(start - end, 0.0, minimum(start - end, 1.0))
        gap *= gap  # as the variance between two points of one interval goes
        store(freedom, (j, 0), minimum(before, gap))
        before = gap
    store(freedom, (n_loci - 1, 0), before)
    store(freedom, (n_loci, 0), splat(1.0, NARROW))
