"""Separate thresholds for the autosomes and for X (Broman et al. 2006), as by R/qtl's perm.Xsp.

The genome's error rate alpha is shared by length: a part with the share s of the map gets 1 - (1 - alpha)^s.
X's rate is thus small, and it takes more permutations to estimate so high a quantile.
"""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.runtime.arrays import Array, Floats

# Any shares give the genome its error rate. A part that is shorter than this, such as a lone marker, is given
# this much, so that its threshold is finite and its permutations are not without number.
_LEAST_SHARE = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class PartMaxima:
    """The highest LOD of each permutation of the autosomes, and of X; and X's share of the map."""

    autosomes: Floats = axes("permutation")
    x: Floats = axes("permutation of X")
    x_share: float
    x_chromosomes: tuple[str, ...] = axes("chromosome")

    def threshold(self, level: float, on_x: bool) -> float:
        maxima, share = self._part(on_x)
        return significance.threshold(maxima, 1 - (1 - level) ** share)

    def thresholds(self, on_x: bool) -> dict[str, float]:
        return {f"{level:g}": self.threshold(level, on_x) for level in significance.LEVELS}

    def genome_wide(self, p: Array, on_x: bool) -> Floats:
        """From p-values that are adjusted within a part."""
        return np.asarray(1 - (1 - p) ** (1 / self._part(on_x)[1]))

    def p_values(self, lod: Floats, on_x: Array) -> Floats:
        of_autosomes = self.genome_wide(significance.p_values(self.autosomes, lod), on_x=False)
        return np.where(on_x, self.genome_wide(significance.p_values(self.x, lod), on_x=True), of_autosomes)

    def lines(self, seed: int | None) -> str:
        def levels(on_x: bool) -> str:
            return ", ".join(f"{float(level):.0%} {lod:.2f}" for level, lod in self.thresholds(on_x).items())

        return (
            f"LOD thresholds of the autosomes, from {len(self.autosomes):,} permutations (seed {seed}): "
            f"{levels(on_x=False)}\nLOD thresholds of X, from {len(self.x):,} permutations: {levels(on_x=True)}"
        )

    def _part(self, on_x: bool) -> tuple[Floats, float]:
        return (self.x, self.x_share) if on_x else (self.autosomes, 1 - self.x_share)


def x_share(autosomes_cm: float, x_cm: float) -> float:
    if not autosomes_cm + x_cm:
        return 0.5
    return min(max(x_cm / (autosomes_cm + x_cm), _LEAST_SHARE), 1 - _LEAST_SHARE)


def x_permutations(perms: int, share: float) -> int:
    """As many more than `perms` as the autosomes are longer than X; and never fewer."""
    return max(min(math.ceil(perms * (1 - share) / share), significance.MOST_PERMUTATIONS), perms)
