"""`effects`: one locus's effects at every position along the chromosomes."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import boundaries, grid_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.effects import EffectFit, Effects
from scanfit.qtl.scanning.one_locus import main_basis
from scanfit.qtl.scanning.table import coding_of, parent_names
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats

_MOST_MARKERS = 60  # that are printed for a single chromosome


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EffectsResult(Result):
    """The effects that one locus would have at each grid point.

    Attributes
    ----------
    chromosomes, positions_cm, markers, percent
        A value for each grid point: `percent` is the share of the variance. `markers` is "" between markers.
    terms
        "effect"; "dominance" in an F2; and such as "effect_males" if X has several groups.
    values, errors : shape (positions, terms)
        Estimates and standard errors. NaN where a chromosome has no such term.
    parents, coding
        The parents of AA and of BB, whose allele raises the trait where the effect is positive; and what an effect is.
    """

    kind: ClassVar[str] = "qtl.effects"
    trait: str
    n: int
    chromosomes: Array = axes("position")
    positions_cm: Floats = axes("position", units="cM")
    markers: Array = axes("position")
    terms: tuple[str, ...] = axes("term")
    values: Floats = axes("position", "term", units="trait")
    errors: Floats = axes("position", "term", units="trait")
    percent: Floats = axes("position", units="% of the total sum of squares")
    parents: tuple[str, ...] = axes("parent")
    coding: str

    def _columns(self) -> Columns:
        columns = {"chr": self.chromosomes, "pos": self.positions_cm, "marker": self.markers}
        for term, values, errors in zip(self.terms, self.values.T, self.errors.T, strict=True):
            columns |= {term: values, f"{term}_se": errors}
        return columns | {"percent": self.percent}

    def _summary(self) -> dict[str, Any]:
        names = ("trait", "n", "parents", "coding")
        return {name: getattr(self, name) for name in names} | {"effects": records(self._columns())}

    def _text(self) -> str:
        ends = boundaries(self.chromosomes)
        best = [start + self.percent[start:stop].argmax() for start, stop in pairwise(ends)]
        rows, where = np.array(best), "where each chromosome explains most"
        if len(best) == 1 and np.count_nonzero(self.markers != "") <= _MOST_MARKERS:
            rows, where = np.union1d(best, np.flatnonzero(self.markers != "")), "at the markers and the peak"
        formats = {name: ".4g" for term in self.terms for name in (term, f"{term}_se")} | {"percent": ".1f"}
        table = text_table({name: values[rows] for name, values in self._columns().items()}, formats)
        return (
            f"Effects of one locus on {self.trait}, {self.n:,} individuals, {where}\n\n{table}\n"
            f"effect: {self.coding}.\nAbove zero, the allele of {self.parents[1]} raises the trait."
        )


def effects(
    cross: Cross | PathLike, trait: str, *, design: Design | None = None, grid: Grid | None = None
) -> EffectsResult:
    """Estimate one locus's effects at each grid point, by Haley-Knott regression.

    The parameters are those of `scan`. For some chromosomes only, pass `cross.select(...)`.
    """
    study = Study(cross, trait, design, grid)
    study.require_room(1, 0)
    groups = list(study.sample.typed_groups) if study.sex_linked and len(study.sample.typed_groups) > 1 else []
    names = ["effect", "dominance", *(f"effect_{group.replace(' ', '_')}" for group in groups)]
    found = Effects.joined([_along(study, part, len(names)) for part in study.genome])
    has_dominance = any(part.n_states == 3 for part in study.genome)
    kept = [t for t, name in enumerate(names) if has_dominance or name != "dominance"]
    chromosomes, positions_cm, markers = grid_table(study.genome)
    return EffectsResult(
        **study.common(),
        chromosomes=chromosomes,
        positions_cm=positions_cm,
        markers=markers,
        terms=tuple(names[t] for t in kept),
        values=found.values[:, kept],
        errors=found.errors[:, kept],
        percent=found.percent,
        parents=parent_names(study.cross),
        coding=coding_of(study.cross, study.sex_linked),
    )


def _along(study: Study, part: Chromosome, n_terms: int) -> Effects:
    sample, on_x = study.sample, part.sex_linked
    study.residual(on_x)  # refuses a constant trait
    fit = EffectFit(sample, sample.null(on_x), study.values[None], study.cross.cross_type, on_x)
    found = fit.on(main_basis([part], sample), by_group=n_terms > 2)
    part.release()
    absent = np.full((len(part), n_terms - found.values.shape[1]), np.nan)
    return Effects(
        values=np.hstack([found.values, absent]), errors=np.hstack([found.errors, absent]), percent=found.percent
    )
