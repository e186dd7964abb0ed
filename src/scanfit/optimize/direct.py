"""DIRECT (Jones et al. 1993) with the two-phase extensions of Ljungberg et al. (2010).

The search starts from many boxes, so the function may jump between them. A box that is chosen when
it is already small is cut along the function's kinks, and its best part goes to a local method.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.optimize import boxes as store
from scanfit.optimize.boxes import N_CLASSES, TAG, USED, Boxes, copy_box
from scanfit.optimize.descent import WORK_ROWS, descend
from scanfit.optimize.objective import Problem, objective
from scanfit.optimize.region import centre, project, tighten
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import leaf, routine
from scanfit.runtime.tasks import DONE, STOP

NO_LOCAL, LOCAL_DIRECT, STEEPEST_DESCENT, QUASI_NEWTON = range(4)
# The entries of a tally:
BEST, BEST_TAG, EVALUATIONS, LOCAL_EVALUATIONS, IMPROVED_AT, EXHAUSTED, _MARK, _RELOCATED_AT = range(8)
TALLY_SIZE = 9  # _RELOCATED_AT has two entries: within stretches, and across them
_LOCAL_CAPACITY = 4096
_MOST_PIECES = 40
_BOX, _PART, _OTHER = range(3)
_X, _POINT, _BEST_X, _TRIAL = range(4)
_ROUNDING = 1e-9  # coordinates this close are the same but for rounding
_TOUCHING = 1e-6  # a point this close to a face is on it: above rounding, and far below any resolution
_SAME_CENTRE = 1e-6  # of a side; a part whose centre moved less keeps its parent's value
_CLOSER_LOOK = 0.3  # of the resolution: the shortest step of the descents that follow a promising one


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
    boxes: Floats
    points: Floats
    descent: Floats
    chosen: Ints
    tally: Floats


@routine
def minimise(problem: Problem, domain: Domain, settings: Settings, x: Floats, tally: Floats, pulse: Ints) -> None:
    """Leave the best point in `x`, and its value, tag and cost in `tally`. Gives up when `pulse[STOP]` is set."""
    d = len(x)
    work = _Work(
        np.empty((3, 2, d)),
        np.zeros((4, d)),
        np.zeros((WORK_ROWS + d, d)),
        np.empty((2, N_CLASSES), np.int64),
        tally,
    )
    for entry in range(TALLY_SIZE):
        tally[entry] = 0.0
    tally[BEST] = tally[_MARK] = math.inf
    longest = 1e-300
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
    box, cell, tag = work.boxes[_BOX], number // domain.n_tags, number % domain.n_tags
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = domain.edges[domain.cells[cell, k], 0], domain.edges[domain.cells[cell, k], 1]
    if tighten(box, domain.gap):
        store.push(
            boxes,
            box,
            tag,
            _sample(problem, tag, box, domain.gap, settings.significant, work.points, work.tally),
        )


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
    tally, box = work.tally, work.boxes[_BOX]
    count = store.select(boxes, tally[BEST] - settings.epsilon * abs(tally[BEST]), work.chosen[0])
    improved_at = tally[IMPROVED_AT]
    for i in range(count):
        if tally[EVALUATIONS] >= stop_at and tally[IMPROVED_AT] == improved_at:
            break
        row = work.chosen[0, i]
        copy_box(boxes.bounds[row], box)
        tag, value = int(boxes.links[row, TAG]), boxes.values[row]
        store.release(boxes, row)
        if settings.local != NO_LOCAL and _longest_side(box)[1] < settings.local_size:
            value = _isolate(problem, tag, value, domain, settings, boxes, work)
            before = tally[EVALUATIONS]
            _refine(problem, tag, value, domain, settings, inner, work)
            tally[LOCAL_EVALUATIONS] += tally[EVALUATIONS] - before
        else:
            _trisect(problem, tag, box, value, domain.gap, settings, boxes, work)
    return count


@leaf
def _longest_side(box: Floats) -> tuple[int, float]:
    axis = 0
    for k in range(1, box.shape[1]):
        if box[1, k] - box[0, k] > box[1, axis] - box[0, axis]:
            axis = k
    return axis, box[1, axis] - box[0, axis]


@leaf
def _record(tag: int, x: Floats, value: float, significant: float, points: Floats, tally: Floats) -> None:
    if value < tally[BEST]:
        tally[BEST], tally[BEST_TAG] = value, tag
        for k in range(len(x)):
            points[_BEST_X, k] = x[k]
        if value + significant * abs(value) < tally[_MARK]:
            tally[_MARK], tally[IMPROVED_AT] = value, tally[EVALUATIONS]


@leaf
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
    axis, side = _longest_side(box)
    least, part, points = value, work.boxes[_PART], work.points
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
            found = (
                value
                if moved < _SAME_CENTRE * side
                else _sample(problem, tag, part, gap, settings.significant, points, work.tally)
            )
            least = min(least, found)
            store.push(boxes, part, tag, found)
    return least


@leaf
def _isolate(
    problem: Problem, tag: int, value: float, domain: Domain, settings: Settings, boxes: Boxes, work: _Work
) -> float:
    """Cut the current box at kinks until its best part has none. The other parts go back to the store."""
    box, part, other = work.boxes[_BOX], work.boxes[_PART], work.boxes[_OTHER]
    for k in range(box.shape[1]):
        while True:
            first, last = (
                _count_below(domain.knots, box[0, k] + _ROUNDING),
                _count_below(domain.knots, box[1, k] - _ROUNDING),
            )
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
    box, x = work.boxes[_BOX], work.points[_X]
    if settings.local == LOCAL_DIRECT:
        store.clear(inner)
        store.push(inner, box, tag, value)
        idle = 0
        while idle < 2 and inner.heads[USED] + 3 * N_CLASSES < _LOCAL_CAPACITY:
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
    box, x, tally = work.boxes[_BOX], work.points[_X], work.tally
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
        shortest = _CLOSER_LOOK * settings.resolution


@leaf
def _relocate(problem: Problem, domain: Domain, settings: Settings, work: _Work, everywhere: int) -> None:
    """Try each coordinate of the best point at every knot; then, if that is affordable, the two that matter least
    together.

    DIRECT is slow to see that a good point has a coordinate or two in the wrong place: the box that
    differs in just those may look poor at its centre.
    """
    tally, knots, best = work.tally, domain.knots, work.points[_BEST_X]
    before, d = tally[EVALUATIONS], len(best)
    weakest, next_weakest, least, next_least = -1, -1, math.inf, math.inf
    for moved in range(d + 1):
        first, stop, partner = 0, len(knots), -1
        if moved == d:
            if (
                not everywhere
                or next_weakest < 0
                or len(knots) ** 2 > 2 * settings.patience
                or tally[IMPROVED_AT] > before
            ):
                break
            moved, partner = weakest, next_weakest
        for stretch in range(0 if everywhere else len(domain.edges)):
            low, high = domain.edges[stretch, 0] - _TOUCHING, domain.edges[stretch, 1] + _TOUCHING
            if low < best[moved] < high:
                first, stop = _count_below(knots, low), _count_below(knots, high)
        lowest = _try_knots(problem, domain, settings, work, moved, partner, first, stop)
        if lowest < least:
            weakest, next_weakest, least, next_least = moved, weakest, lowest, least
        elif lowest < next_least:
            next_weakest, next_least = moved, lowest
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
    box, tally, knots = work.boxes[_BOX], work.tally, domain.knots
    best, trial, x = work.points[_BEST_X], work.points[_TRIAL], work.points[_X]
    d, tag, lowest = len(best), int(tally[BEST_TAG]), math.inf
    for knot in range(first, stop):
        for other in range(knot if partner >= 0 else 1):
            free = abs(knots[knot] - best[moved]) > settings.resolution
            for k in range(d):
                trial[k] = knots[knot] if k == moved else knots[other] if k == partner else best[k]
                j = k
                while domain.gap > -math.inf and j > 0 and trial[j] < trial[j - 1]:  # an insertion sort
                    trial[j], trial[j - 1], j = trial[j - 1], trial[j], j - 1
            for k in range(1, d):
                free &= trial[k] - trial[k - 1] >= domain.gap - _ROUNDING
            if free:
                value = objective(problem, tag, trial)
                tally[EVALUATIONS] += 1
                if value < lowest:
                    lowest = value
                    for k in range(d):
                        x[k] = trial[k]
    if lowest < math.inf:
        _record(tag, x, lowest, settings.significant, work.points, tally)
        for k in range(d):  # a smooth piece that holds x
            above = min(_count_below(knots, x[k] - _ROUNDING), len(knots) - 1)
            starts = above == 0 or not _within(domain, 0.5 * (knots[above - 1] + knots[above]))
            onwards = starts and above + 1 < len(knots) and _within(domain, 0.5 * (knots[above] + knots[above + 1]))
            box[0, k], box[1, k] = knots[above - (not starts)], knots[above + onwards]
        if tighten(box, domain.gap):
            _follow(problem, tag, lowest, domain, settings, work)
    return lowest


@leaf
def _within(domain: Domain, coordinate: float) -> bool:
    inside = False
    for stretch in range(len(domain.edges)):
        inside |= domain.edges[stretch, 0] < coordinate < domain.edges[stretch, 1]
    return inside


@leaf
def _step_over(domain: Domain, box: Floats, x: Floats) -> bool:
    """Make `box` the smooth piece that lies beyond the faces on which x stands. False if there is none."""
    moved = False
    for k in range(len(x)):
        heading = _TOUCHING if x[k] > box[1, k] - _TOUCHING else -_TOUCHING if x[k] < box[0, k] + _TOUCHING else 0.0
        if _within(domain, x[k] + heading):
            above = _count_below(domain.knots, x[k] + 2 * heading)
            if 0 < above < len(domain.knots):
                box[0, k], box[1, k] = domain.knots[above - 1], domain.knots[above]
                moved |= heading != 0.0
    if not (moved and tighten(box, domain.gap)):
        return False
    project(box, domain.gap, x)
    return True
