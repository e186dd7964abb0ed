"""Thresholds and adjusted p-values from the maxima of permuted scans."""

import numpy as np

from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError
from scanfit.runtime.seeds import resolve_seed

LEVELS = (0.1, 0.05, 0.01)
LEVEL = 0.05  # where only one is shown
MOST_PERMUTATIONS = 10_000_000
_SAME_LOD = 1e-9  # a permutation that ties with the trait reaches it, whatever the rounding


def permutation_seed(perms: int, seed: int | None) -> int:
    if not 0 <= perms <= MOST_PERMUTATIONS:
        raise InputError(f"The number of permutations must be from 0 to {MOST_PERMUTATIONS:,}, not {perms}.")
    return resolve_seed(seed)


def threshold(maxima: Floats, level: float) -> float:
    if not len(maxima):
        raise InputError("There is no threshold without permutations.")
    return float(np.quantile(maxima, 1 - level))


def thresholds(maxima: Floats) -> dict[str, float]:
    return {f"{level:g}": threshold(maxima, level) for level in LEVELS} if len(maxima) else {}


def p_values(maxima: Floats, lod: Array | float) -> Array:
    """(1 + permutations that reach the LOD) / (1 + permutations), which is never zero; NaN without any."""
    reached = len(maxima) - np.searchsorted(np.sort(maxima), np.asarray(lod) - _SAME_LOD)
    return (1 + reached) / (1 + len(maxima)) if len(maxima) else np.full(np.shape(lod), np.nan)


def p_value(maxima: Floats, lod: float) -> float:
    return float(p_values(maxima, lod))


def threshold_line(maxima: Floats, seed: int | None) -> str:
    levels = ", ".join(f"{float(level):.0%} {lod:.2f}" for level, lod in thresholds(maxima).items())
    return f"LOD thresholds from {len(maxima):,} permutations (seed {seed}): {levels}"
