"""`summary`: what a cross holds, and signs that something is wrong with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.qtl.cross import (
    AA,
    AB,
    BB,
    CHECK_CROSS_TYPE,
    CROSS_TYPES,
    NO_CALL,
    NOT_AA,
    NOT_BB,
    Cross,
    genotype_pairs,
    is_sex_linked,
    marker_rows,
    x_groups,
)
from scanfit.qtl.genetics.genome import boundaries, x_error
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.setup.checks import check_all_traits, check_cross, reading_notes
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import Notes, counted, listing

_CALL_NAMES = ("missing", "AA", "AB", "BB", "not_BB", "not_AA")
DISTORTION_LEVEL = 0.05  # over all markers


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SummaryResult(Result):
    """A description of a cross. `notes` holds the signs of trouble.

    Attributes
    ----------
    counts : shape (markers, 6)
        Missing, AA, AB, BB, not-BB and not-AA calls.
    distortion_p
        For each marker, the chi-squared test of Mendel's ratios.
    individual_missing, trait_missing
        The share of each individual's calls, and the number of each trait's values, that are missing.
    """

    kind: ClassVar[str] = "qtl.summary"
    cross_type: str
    genotype_names: tuple[str, ...]
    markers: tuple[str, ...] = axes("marker")
    chromosomes: Array = axes("marker")
    positions_cm: Floats = axes("marker", units="cM")
    counts: Ints = axes("marker", ", ".join(_CALL_NAMES))
    distortion_p: Floats = axes("marker")
    individual_missing: Floats = axes("individual")
    traits: tuple[str, ...] = axes("trait")
    trait_missing: Ints = axes("trait")

    @property
    def distorted(self) -> Array:
        """A mask of the markers that depart from Mendel's ratios, at 5% over all markers (Bonferroni)."""
        return np.asarray(self.distortion_p < DISTORTION_LEVEL / len(self.markers))

    def _by_chromosome(self) -> Columns:
        spans = [slice(*ends) for ends in pairwise(boundaries(self.chromosomes))]
        return {
            "chr": [self.chromosomes[span.start] for span in spans],
            "markers": [span.stop - span.start for span in spans],
            "length_cm": [np.ptp(self.positions_cm[span]) for span in spans],
            "widest_gap_cm": [np.diff(self.positions_cm[span]).max(initial=0.0) for span in spans],
            "missing_percent": [100 * self.counts[span, NO_CALL].sum() / self.counts[span].sum() for span in spans],
            "distorted": [self.distorted[span].sum() for span in spans],
        }

    def _columns(self) -> Columns:
        counts = dict(zip(_CALL_NAMES, self.counts.T, strict=True))
        return {
            "marker": self.markers,
            "chr": self.chromosomes,
            "pos": self.positions_cm,
            **counts,
            "distortion_p": self.distortion_p,
        }

    def _summary(self) -> dict[str, Any]:
        return {
            "cross_type": self.cross_type,
            "n": len(self.individual_missing),
            "markers": len(self.markers),
            "genotypes": self.genotype_names,
            "calls": dict(zip(_CALL_NAMES, self.counts.sum(axis=0), strict=True)),
            "missing_fraction": self.individual_missing.mean(),
            "chromosomes": records(self._by_chromosome()),
            "distorted": [name for name, flagged in zip(self.markers, self.distorted, strict=True) if flagged],
            "traits": records({"name": self.traits, "missing": self.trait_missing}),
        }

    def _text(self) -> str:
        totals = self.counts.sum(axis=0)
        aa, ab, bb = self.genotype_names
        labels = (aa, ab, bb, f"not {bb}", f"not {aa}")
        shares = ", ".join(
            f"{name} {count / max(totals[AA:].sum(), 1):.1%}"
            for name, count in zip(labels, totals[AA:], strict=True)
            if count
        )
        traits = listing(
            f"{name} ({gone:,} missing)" if gone else name
            for name, gone in zip(self.traits, self.trait_missing, strict=True)
        )
        table = text_table(self._by_chromosome(), most=40)
        return (
            f"{CROSS_TYPES[self.cross_type]}: {counted(len(self.individual_missing), 'individual')}, "
            f"{counted(len(self.markers), 'marker')}\n"
            f"Calls: {shares}; {self.individual_missing.mean():.1%} missing\n"
            "Traits and covariates: "
            f"{traits}\n\n{table}"
        )


def summary(cross: Cross | PathLike) -> SummaryResult:
    """Count calls and missing values, test segregation, and look for signs of a wrong cross type or map."""
    cross = as_cross(cross)
    notes = reading_notes(cross)
    counts = np.column_stack([np.count_nonzero(cross.calls == call, axis=1) for call in range(len(_CALL_NAMES))])
    distortion_p = np.concatenate([_distortion(cross, name, counts) for name in cross.chromosomes])
    individual_missing = (cross.calls == NO_CALL).mean(axis=0)
    check_cross(cross, None, notes)
    check_all_traits(cross, notes)
    _note_distortion(cross, distortion_p, notes)
    if cross.x_problem:
        notes.warn(str(x_error(cross)))
    traits = cross.traits
    return SummaryResult(
        cross_type=cross.cross_type,
        genotype_names=cross.genotype_names,
        markers=cross.markers,
        chromosomes=cross.marker_chromosomes,
        positions_cm=cross.positions_cm,
        counts=counts,
        distortion_p=distortion_p,
        individual_missing=individual_missing,
        traits=traits.names + traits.text_names,
        trait_missing=np.concatenate([np.isnan(traits.values).sum(axis=1), (traits.texts == "").sum(axis=1)]),
        notes=tuple(notes),
        provenance=provenance({}, cross.inputs),
    )


def _distortion(cross: Cross, name: str, counts: Ints) -> Floats:
    """For each marker of a chromosome, the p-value of the chi-squared test of Mendel's ratios."""
    from scipy.special import chdtrc

    own = counts[marker_rows(cross, name)]
    if cross.x_problem and name in cross.x_chromosomes:
        return np.full(len(own), np.nan)
    statistic = np.zeros(len(own))
    df = np.zeros(len(own))
    for observed, shares in _segregating_classes(cross, name, own):
        expected = observed.sum(axis=1, keepdims=True) * np.array(shares)
        statistic += ((observed - expected) ** 2 / np.where(expected > 0, expected, 1.0)).sum(axis=1)
        df += (len(shares) - 1) * observed.any(axis=1)
    return np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), np.nan)


def _segregating_classes(cross: Cross, name: str, counts: Ints) -> Iterator[tuple[Array, tuple[float, ...]]]:
    """Independent tables of counts, with shape (markers, classes), each with its classes' expected shares."""
    if is_sex_linked(cross, name):
        calls, pairs = cross.calls[marker_rows(cross, name)], genotype_pairs(cross, name)
        for group in x_groups(cross).values():
            yield np.column_stack([((calls == side) & group).sum(axis=1) for side in pairs]), (0.5, 0.5)
    elif cross.cross_type == "f2":
        # A marker with partial calls is tested as the dominant marker that it is, at 1 to 3.
        not_bb = counts[:, [NOT_BB]] > 0
        not_aa = (counts[:, [NOT_AA]] > 0) & ~not_bb
        yield counts[:, AA : BB + 1] * ~(not_bb | not_aa), (0.25, 0.5, 0.25)
        for markers, recessive, others in ((not_bb, BB, [AA, AB, NOT_BB]), (not_aa, AA, [AB, BB, NOT_AA])):
            yield np.column_stack([counts[:, recessive], counts[:, others].sum(axis=1)]) * markers, (0.25, 0.75)
    elif cross.cross_type == "risib" and name in cross.x_chromosomes:
        # Two thirds come from the strain of the founding female, which may be either.
        commoner_first = [BB, AA] if counts[:, BB].sum() > counts[:, AA].sum() else [AA, BB]
        yield counts[:, commoner_first], (2 / 3, 1 / 3)
    else:
        yield counts[:, [AA, AB if cross.cross_type == "bc" else BB]], (0.5, 0.5)


def _note_distortion(cross: Cross, distortion_p: Floats, notes: Notes) -> None:
    """Name the distorted markers, unless the cross type itself is in doubt."""
    distorted = np.flatnonzero(distortion_p < DISTORTION_LEVEL / len(distortion_p))
    if len(distorted) and not any(note.endswith(CHECK_CROSS_TYPE) for note in notes):
        notes.warn(
            f"Segregation is distorted at {counted(len(distorted), 'marker')}: "
            f"{listing(cross.markers[i] for i in distorted)}."
        )
