"""The grid of positions, and distances as recombination fractions."""

import numpy as np

from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError

LONGEST_CM = 5000.0  # no real chromosome comes near this
MOST_GRID_POINTS = 200_000
_LEAST_FRACTION = 1e-14  # as in R/qtl: conflicting calls at tied markers stay possible
_MOST_FRACTION = 0.5 - 1e-15  # free recombination would be an infinite distance
_STEP_ROUNDING = 1e-10  # a chromosome this many steps short of a whole number still gets the last point
_DECIMALS = 12  # of a grid position, so that 3 * 0.1 is 0.3
_NEWTON_STEPS = 8  # enough for full precision at any distance


def grid_positions(name: str, markers_cm: Floats, step: float) -> tuple[Floats, Ints]:
    """The first marker plus multiples of the step, merged with the markers; and each marker's index."""
    offsets = markers_cm - markers_cm[0]
    if offsets[-1] > LONGEST_CM:
        raise InputError(
            f"Chromosome {name} is {offsets[-1]:,.0f} long. Positions must be in cM, and these look like base pairs."
        )
    if step and offsets[-1] / step > MOST_GRID_POINTS:
        raise InputError(
            f"A step of {step:g} cM puts {offsets[-1] / step:,.0f} points on chromosome {name}, and the limit is "
            f"{MOST_GRID_POINTS:,}. Use a longer --step."
        )
    extra = np.empty(0)
    if step:
        extra = np.minimum(step * np.arange(int(offsets[-1] / step + _STEP_ROUNDING) + 1), offsets[-1])
        extra = extra[offsets[np.searchsorted(offsets, extra)] != extra]
    order = np.argsort(np.concatenate([offsets, extra]), kind="stable")
    positions = np.concatenate([markers_cm, np.round(markers_cm[0] + extra, _DECIMALS)])[order]
    return np.maximum.accumulate(positions), np.flatnonzero(order < len(offsets))


def recombination(gaps_cm: Floats, map_function: str, cross_type: str, on_x: bool) -> Floats:
    """The chance that the genotype of one gamete, or of one inbred line, changes across each gap."""
    morgans = gaps_cm / 100
    if map_function == "haldane":
        r = -0.5 * np.expm1(-2 * morgans)
    elif map_function == "kosambi":
        r = 0.5 * np.tanh(2 * morgans)
    elif map_function == "morgan":
        r = np.minimum(morgans, 0.5)
    else:
        r = _carter_falconer(morgans)
    r = np.maximum(r, _LEAST_FRACTION)
    # Inbreeding brings more meioses, and so more recombinants (Haldane and Waddington 1931).
    if cross_type == "riself":
        return 2 * r / (1 + 2 * r)
    if cross_type == "risib":
        return 8 / 3 * r / (1 + 4 * r) if on_x else 4 * r / (1 + 6 * r)
    return r


def _carter_falconer(morgans: Floats) -> Floats:
    """Solve d = (artanh 2r + arctan 2r) / 4 by Newton's method in u = artanh 2r, where it is nearly linear."""
    u = 2 * morgans
    for _ in range(_NEWTON_STEPS):
        t = np.tanh(u)
        u = u - (u + np.arctan(t) - 4 * morgans) * (1 + t * t) / 2
    return 0.5 * np.tanh(u)


def haldane_distance(fractions: Floats) -> Floats:
    """The Morgans that Haldane's function maps to these fractions.

    These add up along a Markov chain. So in this measure, every map function and every kind of
    inbred line has Haldane's formula for the expected genotype between two markers, exactly.
    """
    return -0.5 * np.log1p(-2 * np.minimum(fractions, _MOST_FRACTION))
