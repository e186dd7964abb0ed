"""Genotype ratios, over all the autosomes, that do not fit the cross type."""

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, CHECK_CROSS_TYPE, CROSS_TYPES, NOT_AA, NOT_BB, Cross
from scanfit.qtl.setup.checks.panel import Panel
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import Notes

# The nearest other crosses (an F3 for an F2, a second backcross for the first) move a genotype's share by 0.25.
# Selection in a true cross seldom moves it by more than 0.1 over a whole genome.
_DEPARTURE = 0.15
_SELECTION = 0.05
_SURE = 3.5  # standard errors beyond that
_DOMINANT_DEPARTURE = 0.1  # an F3's recessive class has 0.375 for 0.25


def check_ratios(cross: Cross, panel: Panel, notes: Notes) -> bool:
    """Whether the ratios fit."""
    if any(note.endswith(CHECK_CROSS_TYPE) for note in cross.notes):
        return False
    full = ~panel.on_x & ~panel.dominant
    if full.any():
        expected = {"f2": {AA: 0.25, AB: 0.5, BB: 0.25}, "bc": {AA: 0.5, AB: 0.5}}.get(
            cross.cross_type, {AA: 0.5, BB: 0.5}
        )
        classes = {cross.genotype_names[call - 1]: panel.calls[full] == call for call in expected}
        return _fits(cross, classes, list(expected.values()), panel.chromosomes[full], _DEPARTURE, notes)
    # Only markers with two classes have a known ratio: a homozygote, and "not that".
    pure = ~panel.on_x & ~(panel.calls == AB).any(axis=1)
    calls = panel.calls[pure]
    classes = {"recessive": (calls == AA) | (calls == BB), "dominant": (calls == NOT_AA) | (calls == NOT_BB)}
    return not pure.any() or _fits(cross, classes, [0.25, 0.75], panel.chromosomes[pure], _DOMINANT_DEPARTURE, notes)


def _fits(
    cross: Cross, classes: dict[str, Array], expected: list[float], chromosomes: Array, least: float, notes: Notes
) -> bool:
    """`classes` holds a mask of the calls for each genotype."""
    counts = np.array([np.count_nonzero(mask, axis=1) for mask in classes.values()])
    # Linked markers say much the same, so each chromosome counts as one marker, with its markers' mean counts.
    counts = (counts / np.bincount(chromosomes)[chromosomes]).sum(axis=1)
    total, shares = max(counts.sum(), 1), np.array(expected)
    departure = np.abs(counts / total - shares)
    error = np.sqrt(shares * (1 - shares) / total)
    if not ((departure > least) & (departure > _SELECTION + _SURE * error)).any():
        return True
    found = ", ".join(f"{count / total:.0%} {name}" for name, count in zip(classes, counts, strict=True))
    notes.warn(
        f"The autosomes' calls are {found}, where the cross type ({CROSS_TYPES[cross.cross_type]}) predicts "
        f"{', '.join(f'{share:.0%}' for share in expected)}. Later generations, such as an F3 or a second backcross, "
        f"are not modelled. {CHECK_CROSS_TYPE}"
    )
    return False
