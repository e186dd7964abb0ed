"""DIRECT (Jones et al. 1993) with the two-phase extensions of Ljungberg et al. (2010).

The search starts from many boxes, so the function may jump between them. A box that is chosen when
it is already small is cut along the function's kinks, and its best part goes to a local method.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.optimize import boxes as store
from scanfit.optimize.boxes import N_CLASSES, TAG, TINY, USED, Boxes, copy_box
from scanfit.optimize.descent import WORK_ROWS, descend
from scanfit.optimize.objective import Problem, objective
from scanfit.optimize.region import centre, project, tighten
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf, routine
from scanfit.runtime.tasks import DONE, STOP

NO_LOCAL, LOCAL_DIRECT, STEEPEST_DESCENT, QUASI_NEWTON = range(4)
# The entries of a tally:
BEST, BEST_TAG, EVALUATIONS, LOCAL_EVALUATIONS, IMPROVED_AT, EXHAUSTED, _MARK, _RELOCATED_AT = range(8)
TALLY_SIZE = 9  # _RELOCATED_AT has two entries: within stretches, and across them
_LOCAL_CAPACITY = 4096  # boxes of a local DIRECT
_LOCAL_PATIENCE = 2  # its iterations without an improvement
_MOST_PIECES = 40  # smooth pieces that one descent is followed through
_POLISH = 0.3  # the shortest step for a new best point, as a share of the resolution
_SAME_CENTRE = 1e-6  # a part whose centre is within this share of a side of its parent's keeps that value
_ROUNDING = 1e-9  # a knot this close to a coordinate is at it
_ON_FACE = 1e-6  # a point this close to a face stands on it
_BOX, _PART, _OTHER = range(3)
_X, _POINT, _BEST_X, _TRIAL = range(4)


class Domain(NamedTuple):
    """Where to search."""

    edges: Floats  # (stretches, 2): intervals on which the function is continuous
    cells: Array  # (starting boxes, dimensions): the stretch of each side
    n_tags: int  # every starting box is searched under each tag
    n_first: int  # this many cells are opened at once, and the rest as the search goes on
    knots: Floats  # sorted coordinates at which the function has a kink, on any axis; with the edges
    gap: float  # see `region`


class Settings(NamedTuple):
    local: int
    local_size: float  # a box whose sides are all shorter goes to the local method
    resolution: float  # a box whose sides are all shorter is not divided; a local step this short is the last
    patience: float  # stop after this many evaluations with no improvement
    most_evaluations: float
    significant: float  # a smaller relative improvement does not count as one
    epsilon: float  # Jones's guard against a search that is too local
    ratio: float  # between size classes
    opening_share: float  # late cells opened for each evaluation spent on dividing
    # After this many idle evaluations, each coordinate of the best point is tried at every knot of
    # its own stretch; and after that many, at every knot there is.
    restless: tuple[float, float]


class _Work(NamedTuple):
    boxes: Floats  # _BOX, the current one, and two for its parts
    points: Floats  # _X, _POINT, _BEST_X and _TRIAL
    descent: Floats
    chosen: Ints  # the boxes to divide: of the global search, and of a local one
    tally: Floats


@routine
def minimise(problem: Problem, domain: Domain, settings: Settings, x: Floats, tally: Floats, pulse: Ints) -> None:
    """Leave the best point in `x`, and its value, tag and cost in `tally`. Gives up when `pulse[STOP]` is set."""
    keep_compact()
    d = len(x)
    work = _Work(
        boxes=np.empty((3, 2, d)),
        points=np.zeros((4, d)),
        descent=np.zeros((WORK_ROWS + d, d)),
        chosen=np.empty((2, N_CLASSES), np.int64),
        tally=tally,
    )
    for entry in range(TALLY_SIZE):
        tally[entry] = 0.0
    tally[BEST] = tally[_MARK] = math.inf
    longest = TINY
    for stretch in range(len(domain.edges)):
        longest = max(longest, domain.edges[stretch, 1] - domain.edges[stretch, 0])
    n_cells = len(domain.cells) * domain.n_tags
    headroom = N_CLASSES * (3 + 32 * d)  # the most boxes that one iteration can add
    boxes = store.new_boxes(n_cells + 2 * headroom, d, longest * math.sqrt(d), settings.ratio)
    inner = store.new_boxes(_LOCAL_CAPACITY, d, settings.local_size * math.sqrt(d), settings.ratio)
    opened, due = 0, float(domain.n_first * domain.n_tags)
    while pulse[STOP] == 0:
        if boxes.heads[USED] + n_cells - opened + headroom > len(boxes.values):
            boxes = store.enlarged(boxes, len(boxes.values) * 2)
        while opened < min(due, n_cells) and pulse[STOP] == 0:
            _open(problem, domain, settings, boxes, work, opened)
            opened += 1
        before = tally[EVALUATIONS]
        stop_at = tally[IMPROVED_AT] + settings.patience if opened == n_cells else math.inf
        divided = _iterate(problem, domain, settings, boxes, inner, work, stop_at)
        for everywhere in range(2):
            idle = tally[EVALUATIONS] - tally[IMPROVED_AT]
            if idle >= settings.restless[everywhere] and tally[_RELOCATED_AT + everywhere] < tally[IMPROVED_AT]:
                tally[_RELOCATED_AT + everywhere] = tally[IMPROVED_AT]
                _relocate(problem, domain, settings, work, everywhere)
        pulse[DONE] += int(tally[EVALUATIONS] - before)
        due += max(settings.opening_share * (tally[EVALUATIONS] - before), 1.0)
        if opened == n_cells and (divided == 0 or tally[EVALUATIONS] - tally[IMPROVED_AT] >= settings.patience):
            break
        if tally[EVALUATIONS] >= settings.most_evaluations:
            tally[EXHAUSTED] = 1.0
            break
    for k in range(d):
        x[k] = work.points[_BEST_X, k]


@leaf
def _open(problem: Problem, domain: Domain, settings: Settings, boxes: Boxes, work: _Work, number: int) -> None:
    """Add one of the starting boxes."""
    keep_compact()
    box = work.boxes[_BOX]
    cell, tag = number // domain.n_tags, number % domain.n_tags
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = domain.edges[domain.cells[cell, k], 0], domain.edges[domain.cells[cell, k], 1]
    if tighten(box, domain.gap):
        value = _sample(problem, tag, box, domain.gap, settings.significant, work.points, work.tally)
        store.push(boxes, box, tag, value)


@leaf
def _iterate(
    problem: Problem,
    domain: Domain,
    settings: Settings,
    boxes: Boxes,
    inner: Boxes,
    work: _Work,
    stop_at: float,
) -> int:
    """Divide or refine the potentially optimal boxes. Returns their number."""
    keep_compact()
    tally, box = work.tally, work.boxes[_BOX]
    count = store.select(boxes, tally[BEST] - settings.epsilon * abs(tally[BEST]), work.chosen[0])
    improved_at = tally[IMPROVED_AT]
    for i in range(count):
        if tally[EVALUATIONS] >= stop_at and tally[IMPROVED_AT] == improved_at:
            break
        row = work.chosen[0, i]
        copy_box(boxes.bounds[row], box)
        tag, value = store.link(boxes.links, row, TAG), boxes.values[row]
        store.release(boxes, row)
        if settings.local != NO_LOCAL and _longest_side(box)[1] < settings.local_size:
            value = _isolate(problem, tag, value, domain, settings, boxes, work)
            before = tally[EVALUATIONS]
            _refine(problem, tag, value, domain, settings, inner, work)
            tally[LOCAL_EVALUATIONS] += tally[EVALUATIONS] - before
        else:
            _trisect(problem, tag, box, value, domain.gap, settings, boxes, work)
    return count


@inline
def _longest_side(box: Floats) -> tuple[int, float]:
    axis = 0
    for k in range(1, box.shape[1]):
        if box[1, k] - box[0, k] > box[1, axis] - box[0, axis]:
            axis = k
    return axis, box[1, axis] - box[0, axis]


@inline
def _record(tag: int, x: Floats, value: float, significant: float, points: Floats, tally: Floats) -> None:
    if value < tally[BEST]:
        tally[BEST], tally[BEST_TAG] = value, tag
        for k in range(len(x)):
            points[_BEST_X, k] = x[k]
        if value + significant * abs(value) < tally[_MARK]:
            tally[_MARK], tally[IMPROVED_AT] = value, tally[EVALUATIONS]


@inline
def _sample(
    problem: Problem, tag: int, box: Floats, gap: float, significant: float, points: Floats, tally: Floats
) -> float:
    """The value at the centre of a box."""
    centre(box, gap, points[_POINT])
    value = objective(problem, tag, points[_POINT])
    tally[EVALUATIONS] += 1
    _record(tag, points[_POINT], value, significant, points, tally)
    return value


@leaf
def _trisect(
    problem: Problem,
    tag: int,
    box: Floats,
    value: float,
    gap: float,
    settings: Settings,
    boxes: Boxes,
    work: _Work,
) -> float:
    """Cut a box in three across its longest side. Returns the least value among the parts."""
    keep_compact()
    axis, side = _longest_side(box)
    part, points = work.boxes[_PART], work.points
    least = value
    if side < settings.resolution:
        return least
    centre(box, gap, points[_X])
    for third in range(3):
        copy_box(box, part)
        part[0, axis] = box[0, axis] + side * third / 3
        part[1, axis] = box[1, axis] - side * (2 - third) / 3
        if tighten(part, gap):
            centre(part, gap, points[_POINT])
            moved = 0.0
            for k in range(box.shape[1]):
                moved = max(moved, abs(points[_POINT, k] - points[_X, k]))
            found = value
            if not moved < _SAME_CENTRE * side:
                found = _sample(problem, tag, part, gap, settings.significant, points, work.tally)
            least = min(least, found)
            store.push(boxes, part, tag, found)
    return least


@leaf
def _isolate(
    problem: Problem, tag: int, value: float, domain: Domain, settings: Settings, boxes: Boxes, work: _Work
) -> float:
    """Cut the current box at kinks until its best part has none. The other parts go back to the store."""
    keep_compact()
    box = work.boxes[_BOX]
    part, other = work.boxes[_PART], work.boxes[_OTHER]
    for k in range(box.shape[1]):
        while True:
            first = _count_below(domain.knots, box[0, k] + _ROUNDING)
            last = _count_below(domain.knots, box[1, k] - _ROUNDING)
            if first >= last:
                break
            copy_box(box, part)
            copy_box(box, other)
            part[1, k] = other[0, k] = domain.knots[(first + last) // 2]
            tighten(part, domain.gap)
            tighten(other, domain.gap)
            value = _sample(problem, tag, part, domain.gap, settings.significant, work.points, work.tally)
            rival = _sample(problem, tag, other, domain.gap, settings.significant, work.points, work.tally)
            store.push(boxes, other if value <= rival else part, tag, max(value, rival))
            copy_box(part if value <= rival else other, box)
            value = min(value, rival)
    return value


@leaf
def _count_below(ordered: Floats, value: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@leaf
def _refine(
    problem: Problem, tag: int, value: float, domain: Domain, settings: Settings, inner: Boxes, work: _Work
) -> None:
    """The local phase, in the current box."""
    keep_compact()
    box, x = work.boxes[_BOX], work.points[_X]
    if settings.local == LOCAL_DIRECT:
        store.clear(inner)
        store.push(inner, box, tag, value)
        idle = 0
        while idle < _LOCAL_PATIENCE and inner.heads[USED] + 3 * N_CLASSES < _LOCAL_CAPACITY:
            idle += 1
            for i in range(store.select(inner, value, work.chosen[1])):
                row = work.chosen[1, i]
                copy_box(inner.bounds[row], box)
                found = _trisect(problem, tag, box, inner.values[row], domain.gap, settings, inner, work)
                store.release(inner, row)
                if found < value:
                    value, idle = found, 0
        return
    centre(box, domain.gap, x)
    _follow(problem, tag, value, domain, settings, work)


@leaf
def _follow(problem: Problem, tag: int, value: float, domain: Domain, settings: Settings, work: _Work) -> None:
    """Descend from the current point. A new best point is polished, and followed across the faces of its box."""
    keep_compact()
    box, x = work.boxes[_BOX], work.points[_X]
    tally = work.tally
    shortest = settings.resolution
    for _ in range(_MOST_PIECES):
        start = value
        value, used = descend(
            problem, tag, box, domain.gap, x, value, settings.local == QUASI_NEWTON, shortest, work.descent
        )
        tally[EVALUATIONS] += used
        _record(tag, x, value, settings.significant, work.points, tally)
        if value > tally[BEST] + settings.epsilon * abs(value):
            return
        crossed = (value < start or shortest == settings.resolution) and _step_over(domain, box, x)
        if not crossed and shortest < settings.resolution:
            return
        shortest = _POLISH * settings.resolution


@leaf
def _relocate(problem: Problem, domain: Domain, settings: Settings, work: _Work, everywhere: int) -> None:
    """Try each coordinate of the best point at every knot; then, if that is affordable, the two that matter least
    together.

    DIRECT is slow to see that a good point has a coordinate or two in the wrong place: the box that
    differs in just those may look poor at its centre.
    """
    keep_compact()
    tally, knots = work.tally, domain.knots
    best = work.points[_BEST_X]
    before = tally[EVALUATIONS]
    weakest, least = -1, math.inf  # the coordinate that does best elsewhere, and the value there
    next_weakest, next_least = -1, math.inf
    for moved in range(len(best)):
        first, stop = 0, len(knots)
        if not everywhere:
            for stretch in range(len(domain.edges)):
                low, high = domain.edges[stretch, 0] - _ON_FACE, domain.edges[stretch, 1] + _ON_FACE
                if low < best[moved] < high:
                    first, stop = _count_below(knots, low), _count_below(knots, high)
        lowest = _try_knots(problem, domain, settings, work, moved, -1, first, stop)
        if lowest < least:
            next_weakest, next_least = weakest, least
            weakest, least = moved, lowest
        elif lowest < next_least:
            next_weakest, next_least = moved, lowest
    affordable = len(knots) * len(knots) <= 2 * settings.patience
    if everywhere and next_weakest >= 0 and affordable and tally[IMPROVED_AT] <= before:
        _try_knots(problem, domain, settings, work, weakest, next_weakest, 0, len(knots))
    tally[LOCAL_EVALUATIONS] += tally[EVALUATIONS] - before


@leaf
def _try_knots(
    problem: Problem,
    domain: Domain,
    settings: Settings,
    work: _Work,
    moved: int,
    partner: int,
    first: int,
    stop: int,
) -> float:
    """Put one coordinate, or two, at knots, and descend from the best of those points. Returns its value."""
    keep_compact()
    box, x = work.boxes[_BOX], work.points[_X]
    best, trial = work.points[_BEST_X], work.points[_TRIAL]
    tally, knots = work.tally, domain.knots
    d, tag = len(best), int(tally[BEST_TAG])
    lowest = math.inf
    for knot in range(first, stop):
        n_others = knot if partner >= 0 else 1  # a partner tries each earlier knot
        for other in range(n_others):
            for k in range(d):
                trial[k] = best[k]
            trial[moved] = knots[knot]
            if partner >= 0:
                trial[partner] = knots[other]
            free = abs(knots[knot] - best[moved]) > settings.resolution and _put_in_order(trial, domain.gap)
            if free:
                value = objective(problem, tag, trial)
                tally[EVALUATIONS] += 1
                if value < lowest:
                    lowest = value
                    for k in range(d):
                        x[k] = trial[k]
    if lowest < math.inf:
        _record(tag, x, lowest, settings.significant, work.points, tally)
        for k in range(d):
            box[0, k], box[1, k] = _piece_around(domain, x[k])
        if tighten(box, domain.gap):
            _follow(problem, tag, lowest, domain, settings, work)
    return lowest


@inline
def _put_in_order(x: Floats, gap: float) -> bool:
    """Sort the coordinates, if they must rise. False if two are then too close."""
    if gap == -math.inf:
        return True
    for k in range(1, len(x)):
        j = k
        while j > 0 and x[j] < x[j - 1]:
            x[j], x[j - 1] = x[j - 1], x[j]
            j -= 1
    apart = True
    for k in range(1, len(x)):
        apart &= x[k] - x[k - 1] >= gap - _ROUNDING
    return apart


@inline
def _piece_around(domain: Domain, coordinate: float) -> tuple[float, float]:
    """The knots at the ends of a smooth piece that holds a coordinate. A stretch may be a single knot."""
    knots = domain.knots
    above = min(_count_below(knots, coordinate - _ROUNDING), len(knots) - 1)
    if above > 0 and _within(domain, 0.5 * (knots[above - 1] + knots[above])):
        return knots[above - 1], knots[above]
    if above + 1 < len(knots) and _within(domain, 0.5 * (knots[above] + knots[above + 1])):
        return knots[above], knots[above + 1]
    return knots[above], knots[above]


@leaf
def _within(domain: Domain, coordinate: float) -> bool:
    keep_compact()
    inside = False
    for stretch in range(len(domain.edges)):
        inside |= domain.edges[stretch, 0] < coordinate < domain.edges[stretch, 1]
    return inside


@leaf
def _step_over(domain: Domain, box: Floats, x: Floats) -> bool:
    """Make `box` the smooth piece that lies beyond the faces on which x stands. False if there is none."""
    keep_compact()
    moved = False
    for k in range(len(x)):
        heading = 0.0
        if x[k] > box[1, k] - _ON_FACE:
            heading = _ON_FACE
        elif x[k] < box[0, k] + _ON_FACE:
            heading = -_ON_FACE
        if _within(domain, x[k] + heading):
            above = _count_below(domain.knots, x[k] + 2 * heading)
            if 0 < above < len(domain.knots):
                box[0, k], box[1, k] = domain.knots[above - 1], domain.knots[above]
                moved |= heading != 0.0
    if not (moved and tighten(box, domain.gap)):
        return False
    project(box, domain.gap, x)
    return True
