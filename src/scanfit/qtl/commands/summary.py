"""`summary`: what a cross holds, and signs that something is wrong with it."""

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
    CROSS_TYPES,
    NO_CALL,
    Cross,
    genotype_pairs,
    is_sex_linked,
    marker_rows,
    x_groups,
)
from scanfit.qtl.genetics.genome import boundaries
from scanfit.qtl.genetics.maps import recombination
from scanfit.qtl.reading.files import as_cross
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import Notes, counted, listing

_CALL_NAMES = ("missing", "AA", "AB", "BB", "not_BB", "not_AA")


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
        return np.asarray(self.distortion_p < 0.05 / len(self.markers))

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
        totals, labels = (
            self.counts.sum(axis=0),
            (*self.genotype_names, *(f"not {name}" for name in self.genotype_names[::-2])),
        )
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
    notes = Notes(cross.notes)
    counts = np.column_stack([np.count_nonzero(cross.calls == call, axis=1) for call in range(len(_CALL_NAMES))])
    distortion_p = np.concatenate([_distortion(cross, name, counts) for name in cross.chromosomes])
    individual_missing = (cross.calls == NO_CALL).mean(axis=0)
    _check_calls(cross, distortion_p, individual_missing, notes)
    _check_map(cross, notes)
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
    from scipy.special import chdtrc

    rows = marker_rows(cross, name)
    own, calls = counts[rows], cross.calls[rows]
    tests: list[tuple[Array, Any]] = []  # counts by class, and the classes' expected shares
    if is_sex_linked(cross, name):
        pairs = genotype_pairs(cross, name)
        for group in x_groups(cross).values():
            tests.append((np.column_stack([((calls == side) & group).sum(axis=1) for side in pairs]), 0.5))
    elif cross.cross_type == "f2":
        # A marker with partial calls is tested as the dominant marker that it is, at 1 to 3.
        not_bb, not_aa = own[:, 4:5] > 0, (own[:, 5:6] > 0) & (own[:, 4:5] == 0)
        tests.append((own[:, AA : BB + 1] * ~(not_bb | not_aa), np.array([0.25, 0.5, 0.25])))
        for dominant, recessive, others in ((not_bb, BB, [AA, AB, 4]), (not_aa, AA, [AB, BB, 5])):
            tests.append(
                (
                    np.column_stack([own[:, recessive], own[:, others].sum(axis=1)]) * dominant,
                    np.array([0.25, 0.75]),
                )
            )
    else:
        shares = np.array([2 / 3, 1 / 3]) if cross.cross_type == "risib" and name == cross.x_chromosome else 0.5
        # On a sib-mated X two thirds come from the strain of the founding female, which may be either.
        observed = own[:, [AA, AB if cross.cross_type == "bc" else BB]]
        tests.append((observed[:, ::-1] if observed[:, 1].sum() > observed[:, 0].sum() else observed, shares))
    statistic, df = np.zeros(len(own)), np.zeros(len(own))
    for observed, shares in tests:
        expected = observed.sum(axis=1, keepdims=True) * shares
        statistic += ((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum(axis=1)
        df += (observed.shape[1] - 1) * observed.any(axis=1)
    unusable = name == cross.x_chromosome and bool(cross.x_problem)
    return np.where((df > 0) & (not unusable), chdtrc(np.maximum(df, 1), statistic), np.nan)


def _check_calls(cross: Cross, distortion_p: Floats, individual_missing: Floats, notes: Notes) -> None:
    distorted = np.flatnonzero(distortion_p < 0.05 / len(distortion_p))
    if len(distorted) > 0.5 * len(distortion_p):
        notes.warn(
            f"{len(distorted):,} of {len(distortion_p):,} markers depart from the ratios of the cross type "
            f"({CROSS_TYPES[cross.cross_type]}). The cross type or the genotype codes may be wrong."
        )
    elif len(distorted):
        notes.warn(
            f"Segregation is distorted at {counted(len(distorted), 'marker')}: "
            f"{listing(cross.markers[i] for i in distorted)}."
        )
    if len(untyped := np.flatnonzero(individual_missing == 1)):
        notes.warn(
            f"No calls at all for {counted(len(untyped), 'individual')}: {listing(cross.ids[i] for i in untyped)}."
        )
    if cross.x_problem:
        notes.warn(f"Chromosome {cross.x_chromosome} cannot be analysed: {cross.x_problem}")


def _check_map(cross: Cross, notes: Notes) -> None:
    """Compare the map's length with what cM usually are, and with the crossovers that the calls show."""
    longest = max(np.ptp(cross.positions_cm[marker_rows(cross, name)]) for name in cross.chromosomes)
    if longest > 1000:
        notes.warn(
            f"The longest chromosome is {longest:,.0f} long. Positions must be in cM, and these look like base pairs."
        )
        return
    if 0 < longest < 5:
        notes.warn(
            f"The longest chromosome is only {longest:.2g} long. Positions must be in cM, and these may be in Morgans."
        )
    seen = expected = 0.0
    for name in (name for name in cross.chromosomes if name != cross.x_chromosome):
        rows = marker_rows(cross, name)
        left, right = cross.calls[rows][:-1], cross.calls[rows][1:]
        both = (left != NO_CALL) & (left <= BB) & (right != NO_CALL) & (right <= BB)
        r = recombination(np.diff(cross.positions_cm[rows]), cross.grid.map_function, cross.cross_type, False)
        seen += np.count_nonzero(both & (left != right))
        expected += both.sum(axis=1) @ (2 * r - 1.5 * r * r if cross.cross_type == "f2" else r)
    if max(seen, expected) > 100 and not 0.6 < seen / max(expected, 1e-9) < 1.6:
        notes.warn(
            f"Neighbouring markers differ {seen:,.0f} times, where the map and the cross type predict {expected:,.0f}. "
            "The map's units or order, or the cross type, may be wrong; or there are many typing errors."
        )
