"""`estimate_map`: the distances that the calls give for the given order, and what does not fit the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table, write_csv
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.qtl.commands.qtl_table import TabledResult
from scanfit.qtl.cross import CROSS_TYPES, NO_POSITIONS, Cross, marker_rows
from scanfit.qtl.genetics.genome import boundaries, chromosome_names
from scanfit.qtl.genetics.maps import recombination
from scanfit.qtl.linkage.chain import Chain, Estimate
from scanfit.qtl.linkage.distances import distances_cm, per_meiosis
from scanfit.qtl.linkage.doubts import doubt_gaps, doubt_individuals, doubt_markers
from scanfit.qtl.linkage.duplicates import LEAST_AGREEMENT, Twins, duplicate_individuals, duplicate_markers
from scanfit.qtl.linkage.pairs import Pairs
from scanfit.qtl.options import Grid
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.setup.checks import check_cross, reading_notes
from scanfit.qtl.setup.locus_covariates import find_locus
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

MOST_PAIRED = 1000  # markers whose pairs are all fitted; a picture can show no more
_MOST_COMPARED = 5000  # markers at which individuals are compared
_LEVEL = 0.05  # of a scan's peaks that are drawn
_LEAST_LOD = 3.0  # of those, if it had no permutations
_MOST_PRINTED = 10
_ORDER = "The markers' order is taken as given. To find one, use a program such as JoinMap, MSTmap or R/qtl."


@dataclass(frozen=True, kw_only=True, eq=False)
class TypingErrors:
    """Calls that their neighbours speak against, the likeliest first. `marker` and `individual` are indices."""

    marker: Ints = axes("call")
    individual: Ints = axes("call")
    lod: Floats = axes("call")


@dataclass(frozen=True, kw_only=True, eq=False)
class DrawnLoci:
    """QTL on the given map. An interval's ends are NaN where there is none."""

    labels: tuple[str, ...] = axes("qtl")
    chromosomes: tuple[str, ...] = axes("qtl")
    positions_cm: Floats = axes("qtl", "position, low, high", units="cM")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MapResult(Result):
    """A map that is estimated from the calls, and signs of trouble. `notes` names the worst.

    Attributes
    ----------
    markers, chromosomes, positions_cm, given_cm, positions_mb
        The estimated map, on which each chromosome begins at 0; the given one; and any physical one.
    loglik : shape (chromosomes,)
        The natural log of the likelihood of each estimated map.
    next_rf, next_lod
        Each marker's recombination fraction with the next, from those two alone, and its LOD; NaN for the last.
    paired, rf, lod
        The indices of up to 1,000 markers, and the same for each pair of those, as square matrices. For inbred
        lines, a fraction is the share of the lines that are recombinant.
    errors
        The calls whose error LOD reaches `min_error_lod`.
    ids, crossovers
        For each individual, the fewest crossovers that explain its calls.
    duplicate_of
        For each marker, the index of the first with the same calls, or -1.
    twins
        Pairs of individuals that agree in at least 90% of their calls.
    """

    kind: ClassVar[str] = "qtl.map"
    cross_type: str
    markers: tuple[str, ...] = axes("marker")
    chromosomes: Array = axes("marker")
    positions_cm: Floats = axes("marker", units="cM")
    given_cm: Floats = axes("marker", units="cM")
    positions_mb: Floats | None = axes("marker", units="Mb")
    loglik: Floats = axes("chromosome")
    converged: bool
    next_rf: Floats = axes("marker")
    next_lod: Floats = axes("marker")
    paired: Ints = axes("paired marker")
    rf: Floats = axes("paired marker", "paired marker")
    lod: Floats = axes("paired marker", "paired marker")
    min_error_lod: float
    errors: TypingErrors
    ids: tuple[str, ...] = axes("individual")
    crossovers: Ints = axes("individual")
    duplicate_of: Ints = axes("marker")
    twins: Twins
    loci: DrawnLoci

    def _by_chromosome(self) -> Columns:
        spans = [slice(*ends) for ends in pairwise(boundaries(self.chromosomes))]
        errors = np.bincount(self.errors.marker, minlength=len(self.markers))
        return {
            "chr": [self.chromosomes[span.start] for span in spans],
            "markers": [span.stop - span.start for span in spans],
            "given_cm": [np.ptp(self.given_cm[span]) for span in spans],
            "length_cm": [np.ptp(self.positions_cm[span]) for span in spans],
            "widest_gap_cm": [np.diff(self.positions_cm[span]).max(initial=0.0) for span in spans],
            "errors": [errors[span].sum() for span in spans],
            "loglik": self.loglik,
        }

    def _columns(self) -> Columns:
        physical = {} if self.positions_mb is None else {"mb": self.positions_mb}
        return {
            "marker": self.markers,
            "chr": self.chromosomes,
            "pos": self.positions_cm,
            "given_pos": self.given_cm,
            "next_rf": self.next_rf,
            "next_lod": self.next_lod,
            "errors": np.bincount(self.errors.marker, minlength=len(self.markers)),
            "duplicate_of": [self.markers[first] if first >= 0 else None for first in self.duplicate_of],
            **physical,
        }

    def _errors(self) -> Columns:
        return {
            "id": [self.ids[i] for i in self.errors.individual],
            "marker": [self.markers[i] for i in self.errors.marker],
            "chr": self.chromosomes[self.errors.marker],
            "error_lod": self.errors.lod,
        }

    def _twins(self) -> Columns:
        return {
            "id1": [self.ids[i] for i in self.twins.first],
            "id2": [self.ids[i] for i in self.twins.second],
            "agreement": self.twins.agreement,
            "markers": self.twins.n_markers,
            "beyond_chance": self.twins.beyond_chance,
        }

    def _duplicate_markers(self) -> list[list[str]]:
        groups: dict[int, list[str]] = {}
        for marker, first in zip(self.markers, self.duplicate_of.tolist(), strict=True):
            if first >= 0:
                groups.setdefault(first, [self.markers[first]]).append(marker)
        return list(groups.values())

    def pairs_to_csv(self, path: PathLike) -> None:
        """Write a row for each pair of the `paired` markers, as `--pairs` does."""
        first, second = np.triu_indices(len(self.paired), 1)
        names = np.array(self.markers, object)[self.paired]
        fits = {"rf": self.rf[first, second], "lod": self.lod[first, second]}
        write_csv(path, {"marker1": names[first], "marker2": names[second], **fits})

    def _summary(self) -> dict[str, Any]:
        places = dict(zip(("pos", "low", "high"), self.loci.positions_cm.T, strict=True))
        return {
            "n": len(self.ids),
            "converged": self.converged,
            "chromosomes": records(self._by_chromosome()),
            "markers": records(self._columns()),
            "errors": records(self._errors()),
            "crossovers": records({"id": self.ids, "crossovers": self.crossovers}),
            "duplicate_markers": self._duplicate_markers(),
            "duplicate_individuals": records(self._twins()),
            "loci": records({"label": self.loci.labels, "chr": self.loci.chromosomes, **places}),
        }

    def _text(self) -> str:
        table = self._by_chromosome()
        errors = f"Likely typing errors (error LOD {self.min_error_lod:g} or more): {len(self.errors.lod):,}"
        twins = f"Pairs of individuals that agree in {LEAST_AGREEMENT:.0%} of their calls: {len(self.twins.first):,}"
        if len(self.errors.lod):
            errors += f"\n{text_table(self._errors(), most=_MOST_PRINTED)}\n"
        if self.twins.beyond_chance.any():
            twins += f"\n{text_table(self._twins(), {'agreement': '.1%'}, most=_MOST_PRINTED)}"
        elif len(self.twins.first):
            twins += ", all of which chance can explain"
        return (
            f"{CROSS_TYPES[self.cross_type]}: {counted(len(self.ids), 'individual')}, "
            f"{counted(len(self.markers), 'marker')}. The map is {sum(table['length_cm']):,.1f} cM long by the calls, "
            f"and {sum(table['given_cm']):,.1f} as given.\n\n{text_table(table, most=40)}\n\n"
            f"Crossovers in an individual: {self.crossovers.min()} to {self.crossovers.max()}, with a median of "
            f"{np.median(self.crossovers):g}\n{errors}\n"
            f"Markers with the same calls: {listing((' = '.join(own) for own in self._duplicate_markers()), 4)}\n"
            f"{twins}\n\n{_ORDER}"
        )


def estimate_map(
    cross: Cross | PathLike,
    *,
    loci: Result | Sequence[Result | str] | str = (),
    min_error_lod: float = 4.0,
    grid: Grid | None = None,
    run: Run | None = None,
) -> MapResult:
    """Estimate the distances between the markers in their given order, and look for calls that do not fit.

    Parameters
    ----------
    loci
        QTL for the picture: results of `scan`, `scan_traits`, `search`, `fit` or `stepwise`; markers; or positions
        such as "4@29.5". A scan gives its peaks with p <= 0.05, or without permutations those from LOD 3 up.
    min_error_lod
        The error LOD from which a call is listed.
    grid
        Its `error_prob` and `map_function` count. With too small an `error_prob`, typing errors lengthen the map.
    """
    if np.isnan(min_error_lod):
        raise InputError("The least error LOD must be a number.")
    cross = as_cross(cross)
    grid = grid or cross.grid
    notes = reading_notes(cross)
    check_cross(cross, grid, notes)
    cross = cross.select(chromosome_names(cross, notes))
    drawn = _drawn_loci(cross, [loci] if isinstance(loci, Result | str) else loci, notes)
    with workers_for(run) as workers, workers.stage("Estimating the map", len(cross.markers)):
        parts = []
        for part in workers.map(lambda name: _examine(cross, name, grid, min_error_lod), cross.chromosomes):
            parts.append(part)
            workers.advance(len(part.positions_cm))
        pairs = Pairs(cross, workers)
        paired = _spread(len(cross.markers), MOST_PAIRED)
        rf, lod = pairs.matrices(paired)
        followed = np.flatnonzero(cross.marker_chromosomes[1:] == cross.marker_chromosomes[:-1])
        with_next = np.full((2, len(cross.markers)), np.nan)
        with_next[:, followed] = pairs.fit(followed, followed + 1)
    if len(paired) < len(cross.markers):
        notes.info(f"Fitted all pairs of {len(paired):,} evenly chosen markers. For more of them, choose with --chr.")
    if slow := [name for name, part in zip(cross.chromosomes, parts, strict=True) if not part.estimate.converged]:
        notes.warn(f"The distances on chromosome {listing(slow)} did not converge.")
    positions_cm = np.concatenate([part.positions_cm for part in parts])
    crossovers = np.sum([part.crossovers for part in parts], axis=0)
    twins = duplicate_individuals(cross.calls[_spread(len(cross.markers), _MOST_COMPARED)])
    doubt_markers(cross, paired, rf, lod, notes)
    doubt_gaps(cross, positions_cm, notes)
    doubt_individuals(cross.ids, crossovers, twins, notes)
    return MapResult(
        cross_type=cross.cross_type,
        markers=cross.markers,
        chromosomes=cross.marker_chromosomes,
        positions_cm=positions_cm,
        given_cm=cross.positions_cm,
        positions_mb=cross.positions_mb,
        loglik=np.array([part.estimate.loglik for part in parts]),
        converged=not slow,
        next_rf=with_next[0],
        next_lod=with_next[1],
        paired=paired,
        rf=rf,
        lod=lod,
        min_error_lod=min_error_lod,
        errors=_ranked([part.errors for part in parts]),
        ids=cross.ids,
        crossovers=crossovers,
        duplicate_of=duplicate_markers(cross.calls),
        twins=twins,
        loci=drawn,
        notes=tuple(notes),
        provenance=provenance({"grid": grid, "min_error_lod": min_error_lod}, cross.inputs),
    )


@dataclass(frozen=True, kw_only=True)
class _Examined:
    estimate: Estimate
    positions_cm: Floats
    errors: TypingErrors
    crossovers: Ints


def _examine(cross: Cross, name: str, grid: Grid, min_error_lod: float) -> _Examined:
    rows = marker_rows(cross, name)
    on_x = name in cross.x_chromosomes
    chain = Chain(cross, name)
    given = recombination(np.diff(cross.positions_cm[rows]), grid.map_function, cross.cross_type, on_x)
    estimate = chain.estimate(given, grid.error_prob)
    gaps_cm = distances_cm(per_meiosis(estimate.fractions, cross.cross_type, on_x), grid.map_function)
    # Errors are judged on the given map, if there is one: they stretch the estimated one, and so hide in it.
    is_made_up = any(NO_POSITIONS in note for note in cross.notes)
    markers, individuals, lod = chain.likely_errors(estimate.fractions if is_made_up else given, min_error_lod)
    return _Examined(
        estimate=estimate,
        positions_cm=np.append(0.0, np.cumsum(gaps_cm)),
        errors=TypingErrors(marker=rows.start + markers, individual=individuals, lod=lod),
        crossovers=chain.crossovers(),
    )


def _ranked(parts: Sequence[TypingErrors]) -> TypingErrors:
    lod = np.concatenate([part.lod for part in parts])
    order = np.argsort(-lod, kind="stable")
    return TypingErrors(
        marker=np.concatenate([part.marker for part in parts])[order],
        individual=np.concatenate([part.individual for part in parts])[order],
        lod=lod[order],
    )


def _spread(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _drawn_loci(cross: Cross, given: Sequence[Result | str], notes: Notes) -> DrawnLoci:
    rows = [row for own in given for row in ([_named_locus(cross, own)] if isinstance(own, str) else _loci_of(own))]
    if elsewhere := [row["chr"] for row in rows if row["chr"] not in cross.chromosomes]:
        notes.info(f"Did not draw the QTL on chromosomes that are left out: {listing(dict.fromkeys(elsewhere))}.")
    rows = [row for row in rows if row["chr"] in cross.chromosomes]
    if given and not rows:
        notes.info("There is no significant QTL to draw.")
    places = [[row["pos"], row.get("drop_low"), row.get("drop_high")] for row in rows]
    return DrawnLoci(
        labels=tuple(row["trait"] for row in rows),
        chromosomes=tuple(row["chr"] for row in rows),
        positions_cm=np.array(places, float).reshape(len(rows), 3),
    )


def _named_locus(cross: Cross, name: str) -> dict[str, Any]:
    if (locus := find_locus(cross, name)) is None:
        raise InputError(f"'{name}' is neither a marker nor a chromosome and a position, such as 4@29.5.")
    chromosome, where = locus
    whole = cross.whole or cross
    position = whole.positions_cm[whole.markers.index(where)] if isinstance(where, str) else where
    return {"trait": name, "chr": chromosome, "pos": position}


def _loci_of(result: Result) -> list[dict[str, Any]]:
    if not isinstance(result, TabledResult):
        raise InputError(f"A result of the kind '{result.kind}' has no table of QTL to draw.")
    rows = result.table
    if hasattr(result, "peaks"):  # a scan lists the best of each chromosome, significant or not
        rows = [row for row in rows if (row["p"] <= _LEVEL if row.get("p") is not None else row["lod"] >= _LEAST_LOD)]
    return [{"trait": getattr(result, "trait", ""), **row} for row in rows]
