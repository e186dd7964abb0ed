"""Recombination fractions as distances: the inverse of `genetics.maps.recombination`."""

import numpy as np

from scanfit.runtime.arrays import Floats

_MOST_FRACTION = 0.4999  # free recombination would be an infinite distance; this is 426 cM by Haldane's function


def per_meiosis(fractions: Floats, cross_type: str, on_x: bool) -> Floats:
    """From the share of inbred lines that are recombinant (Haldane and Waddington 1931)."""
    if cross_type == "riself":
        fractions = fractions / (2 - 2 * fractions)
    elif cross_type == "risib":
        fractions = 3 * fractions / (8 - 12 * fractions) if on_x else fractions / (4 - 6 * fractions)
    return np.minimum(fractions, _MOST_FRACTION)


def distances_cm(r: Floats, map_function: str) -> Floats:
    if map_function == "haldane":
        return -50 * np.log1p(-2 * r)
    if map_function == "kosambi":
        return 50 * np.arctanh(2 * r)
    if map_function == "morgan":
        return 100 * r
    return 25 * (np.arctanh(2 * r) + np.arctan(2 * r))
