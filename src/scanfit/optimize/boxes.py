"""DIRECT's store of boxes, and its choice of those that are potentially optimal (Jones et al. 1993).

Distances are not normalised, so boxes come in very many sizes. They are hashed into classes of
similar size, each a pairing heap on the value at the centre.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, leaf, routine

N_CLASSES = 192  # at a ratio of 1.1 they span eight powers of ten
_CHILD, _SIBLING, TAG = 0, 1, 2
USED, _FREE = N_CLASSES, N_CLASSES + 1
_HUGE = 1e300  # stands for a value that is not finite
TINY = 1e-300  # stands for a length of zero


class Boxes(NamedTuple):
    bounds: Floats  # (capacity, 2, dimensions)
    values: Floats
    links: Array  # (capacity, 3)
    heads: Ints  # each class's best box or -1; then the rows used so far, and the first that is free again
    largest: float  # the diagonal of class 0
    ratio: float  # between the diagonals of one class and the next


@routine
def new_boxes(capacity: int, d: int, largest: float, ratio: float) -> Boxes:
    boxes = Boxes(
        bounds=np.empty((capacity, 2, d)),
        values=np.empty(capacity),
        links=np.empty((capacity, 3), np.int32),
        heads=np.empty(N_CLASSES + 2, np.int64),
        largest=largest,
        ratio=ratio,
    )
    clear(boxes)
    return boxes


@routine
def enlarged(boxes: Boxes, capacity: int) -> Boxes:
    keep_compact()
    d = boxes.bounds.shape[2]
    more = new_boxes(capacity, d, boxes.largest, boxes.ratio)
    for row in range(boxes.heads[USED]):
        copy_box(boxes.bounds[row], more.bounds[row])
        more.values[row] = boxes.values[row]
        for which in range(3):
            more.links[row, which] = boxes.links[row, which]
    for size in range(len(boxes.heads)):
        more.heads[size] = boxes.heads[size]
    return more


@leaf
def clear(boxes: Boxes) -> None:
    for size in range(len(boxes.heads)):
        boxes.heads[size] = -1
    boxes.heads[USED] = 0


@inline
def link(links: Array, row: int, which: int) -> int:
    """Widened, since each function that took an int32 would be compiled a second time."""
    return np.int64(links[row, which])  # type: ignore[return-value]


@inline
def copy_box(source: Floats, target: Floats) -> None:
    for k in range(source.shape[1]):
        target[0, k], target[1, k] = source[0, k], source[1, k]


@inline
def diagonal(box: Floats) -> float:
    squares = 0.0
    for k in range(box.shape[1]):
        side = box[1, k] - box[0, k]
        squares += side * side
    return math.sqrt(squares)


@leaf
def push(boxes: Boxes, box: Floats, tag: int, value: float) -> None:
    """Add a box. There must be room for it."""
    keep_compact()
    row = boxes.heads[_FREE]
    if row >= 0:
        boxes.heads[_FREE] = boxes.links[row, _SIBLING]
    else:
        row = boxes.heads[USED]
        boxes.heads[USED] += 1
    copy_box(box, boxes.bounds[row])
    boxes.values[row] = value if value < math.inf else _HUGE  # NaN too: such a box comes last in its class
    boxes.links[row, _CHILD] = boxes.links[row, _SIBLING] = -1
    boxes.links[row, TAG] = tag
    steps = math.log(boxes.largest / max(diagonal(box), TINY)) / math.log(boxes.ratio)
    size = int(min(max(steps, 0.0), N_CLASSES - 1))
    boxes.heads[size] = _meld(boxes.values, boxes.links, boxes.heads[size], row)


@inline
def release(boxes: Boxes, row: int) -> None:
    boxes.links[row, _SIBLING] = boxes.heads[_FREE]
    boxes.heads[_FREE] = row


@leaf
def select(boxes: Boxes, target: float, chosen: Ints) -> int:
    """Take out the boxes on the lower right convex hull of value against size. Returns their number.

    A box must promise, at some Lipschitz constant for which it is the best, a value below `target`.
    They are listed in `chosen`, smallest first, and their rows stay valid until they are released.
    """
    keep_compact()
    values, heads = boxes.values, boxes.heads
    count = 0
    for size in range(N_CLASSES - 1, -1, -1):
        if heads[size] < 0:
            continue
        width, value = boxes.ratio ** -float(size), values[heads[size]]
        while count > 0:  # `chosen` holds classes here; the hull starts from (0, target)
            last = chosen[count - 1]
            x1, y1 = boxes.ratio ** -float(last), values[heads[last]]
            x0, y0 = 0.0, target
            if count > 1:
                x0, y0 = boxes.ratio ** -float(chosen[count - 2]), values[heads[chosen[count - 2]]]
            if (y1 - y0) * (width - x0) < (value - y0) * (x1 - x0):
                break
            count -= 1
        chosen[count] = size
        count += 1
    for i in range(count):
        size = chosen[i]
        chosen[i] = heads[size]
        heads[size] = _merge_children(values, boxes.links, heads[size])
    return count


@inline
def _meld(values: Floats, links: Array, a: int, b: int) -> int:
    """Join two heaps, of which either may be empty (-1). Returns the root."""
    if a < 0 or b < 0:
        return max(a, b)
    if values[b] < values[a]:
        a, b = b, a
    links[b, _SIBLING] = links[a, _CHILD]
    links[a, _CHILD] = b
    return a


@leaf
def _merge_children(values: Floats, links: Array, row: int) -> int:
    """The pairing heap's two passes."""
    pending, paired = link(links, row, _CHILD), -1
    while pending >= 0:
        a, b = pending, link(links, pending, _SIBLING)
        pending = link(links, b, _SIBLING) if b >= 0 else -1
        top = _meld(values, links, a, b)
        links[top, _SIBLING] = paired
        paired = top
    root = -1
    while paired >= 0:
        following = link(links, paired, _SIBLING)
        root = _meld(values, links, root, paired)
        paired = following
    return root
