"""A user's bounds: (lower, upper) as SciPy's `least_squares` takes them, or pairs as its `minimize` does."""

from typing import Any

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError

Bounds = Any  # (lower, upper); a (low, high) pair for each variable; or an object with `lb` and `ub`


def read_bounds(bounds: Bounds | None, n: int) -> tuple[Floats, Floats]:
    """The lower and the upper bounds of n variables. What can be read in both ways is (lower, upper)."""
    readings = [found for found in (_as_sides(bounds, n), _as_pairs(bounds, n)) if found is not None]
    if not readings:
        raise InputError(
            f"The bounds must be (lower, upper), each a number or {n} numbers; or a (low, high) pair for each variable."
        )
    for lower, upper in readings:
        if (lower <= upper).all():
            return lower, upper
    raise InputError(f"The bounds are crossed for variable {np.argmin(readings[0][0] <= readings[0][1])}.")


def size_of(bounds: Bounds) -> int:
    """How many variables the bounds are for, where there is no start to tell."""
    if hasattr(bounds, "lb"):
        return int(np.broadcast(bounds.lb, bounds.ub).size)
    return max(int(np.size(side)) for side in bounds) if len(bounds) == 2 else len(bounds)


def doubt_about(bounds: Bounds | None, n: int) -> str:
    """A warning if the bounds may have been meant as pairs, and were not so taken."""
    pairs = _as_pairs(bounds, n)
    if pairs is None or not (pairs[0] < pairs[1]).all() or np.array_equal(pairs, taken := read_bounds(bounds, n)):
        return ""
    if isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds):
        return ""  # a tuple of two lists or arrays is how (lower, upper) is written, and pairs are not
    lower, upper = (side.tolist() for side in taken)
    return (
        f"The bounds were read as lower = {lower} and upper = {upper}. If you meant a (low, high) pair for each "
        f"variable, write bounds=({pairs[0].tolist()}, {pairs[1].tolist()}); otherwise, bounds=({lower}, {upper})."
    )


def _as_sides(bounds: Bounds | None, n: int) -> tuple[Floats, Floats] | None:
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub  # type: ignore[union-attr]
    try:
        sides = bounds if bounds is not None and len(bounds) else (-np.inf, np.inf)
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError):
        return None
    return lower, upper


def _as_pairs(bounds: Any, n: int) -> tuple[Floats, Floats] | None:
    try:
        lower = np.array([-np.inf if low is None else low for low, _ in bounds], float)
        upper = np.array([np.inf if high is None else high for _, high in bounds], float)
    except (TypeError, ValueError):
        return None
    return (lower, upper) if lower.shape == upper.shape == (n,) else None
