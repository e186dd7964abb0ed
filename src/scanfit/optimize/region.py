"""A box `box[0] <= x <= box[1]`, in which coordinates may also have to rise: x[k + 1] >= x[k] + gap.

A gap of -inf leaves them unordered. Ordering is how a search skips the mirror images of a function
that is symmetric in its arguments.
"""

from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import leaf

_ROUNDING = 1e-12  # relative: bounds that cross by less still hold a point


@leaf
def tighten(box: Floats, gap: float) -> bool:
    """Shrink a box to the bounds of its ordered points. False if it has none."""
    keep_compact()
    d = box.shape[1]
    for k in range(1, d):
        box[0, k] = max(box[0, k], box[0, k - 1] + gap)
        box[1, d - 1 - k] = min(box[1, d - 1 - k], box[1, d - k] - gap)
    for k in range(d):
        if box[0, k] > box[1, k] + _ROUNDING * abs(box[1, k]):
            return False
        box[0, k] = min(box[0, k], box[1, k])
    return True


@leaf
def centre(box: Floats, gap: float, x: Floats) -> None:
    """The centre of a tightened box. Coordinates that compete for one stretch are spread out over it."""
    keep_compact()
    d = box.shape[1]
    first = 0
    for k in range(d):
        if k == d - 1 or 0.5 * (box[0, k] + box[1, k]) + gap <= box[0, k + 1]:
            for j in range(first, k + 1):
                x[j] = box[0, j] + (box[1, j] - box[0, j]) * (j - first + 1) / (k - first + 2)
            first = k + 1
    for k in range(1, d):
        x[k] = max(x[k], x[k - 1] + gap)


@leaf
def project(box: Floats, gap: float, x: Floats) -> None:
    """Move x into a tightened box. Coordinates that come too close give way equally."""
    keep_compact()
    d = len(x)
    for k in range(d):
        x[k] = min(max(x[k], box[0, k]), box[1, k])
    for k in range(1, d):
        if x[k] < x[k - 1] + gap:
            first, mean = k, x[k] - k * gap
            while first > 0 and x[first - 1] - (first - 1) * gap > mean:  # pool adjacent violators
                first -= 1
                mean += (x[first] - first * gap - mean) / (k - first + 1)
            for j in range(first, k + 1):
                x[j] = mean + j * gap
    for k in range(d):
        x[k] = min(max(x[k], box[0, k]), box[1, k])
