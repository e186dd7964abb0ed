"""`fit`: a model at loci that the user gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.numbers import number
from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.qtl.cross import Cross, chromosome_name
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import x_error
from scanfit.qtl.models.regression import DropOne, Estimates, Means, Regression
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.searching.wiring import Interactions, parse_interactions
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, counted


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Result):
    """A multi-locus model.

    Attributes
    ----------
    lod
        Against the null model, which holds the covariates.
    percent
        The share of the trait's variance that the loci explain beyond the covariates.
    df, df_error, rss, null_rss
        The loci's and the error's degrees of freedom; the model's and the null's sums of squares.
    chromosomes, positions_cm, markers
        The loci. `markers` is "" between markers.
    interactions : shape (interactions, 2)
        Pairs of loci, numbered from 1.
    estimates, drop_one, means
        The effects; the loss on dropping each term; and the predicted mean of each genotype.
    """

    kind: ClassVar[str] = "qtl.fit"
    trait: str
    n: int
    lod: float
    percent: float
    df: int
    df_error: int
    rss: float
    null_rss: float
    chromosomes: tuple[str, ...] = axes("locus")
    positions_cm: Floats = axes("locus", units="cM")
    markers: tuple[str, ...] = axes("locus")
    interactions: Ints = axes("interaction", "locus")
    estimates: Estimates
    drop_one: DropOne
    means: Means

    @property
    def loci(self) -> list[dict[str, Any]]:
        """Each locus as `{chr, pos, marker}`."""
        return records({"chr": self.chromosomes, "pos": self.positions_cm, "marker": self.markers})

    def _effects(self) -> Columns:
        terms, values, errors = self.estimates.terms, self.estimates.values, self.estimates.errors
        return {"term": terms, "estimate": values, "se": errors, "t": values / errors}

    def _drop_one(self) -> Columns:
        table = self.drop_one
        return {
            "term": table.terms,
            "df": table.df,
            "ss": table.ss,
            "lod": table.lod,
            "percent": table.percent,
            "f": table.f,
            "p": table.p,
        }

    def _columns(self) -> Columns:
        count = len(self.chromosomes)
        lost = {name: values[:count] for name, values in self._drop_one().items() if name != "term"}
        partners = [" ".join(str(a + b - j) for a, b in self.interactions if j in (a, b)) for j in range(1, count + 1)]
        return {
            "locus": np.arange(1, count + 1),
            "chr": self.chromosomes,
            "pos": self.positions_cm,
            "interacts_with": partners,
            **lost,
        }

    def _summary(self) -> dict[str, Any]:
        names = ("trait", "n", "lod", "loci", "interactions", "percent", "df", "df_error", "rss", "null_rss")
        return {name: getattr(self, name) for name in names} | {
            "effects": records(self._effects()),
            "drop_one": records(self._drop_one()),
        }

    def _heading(self) -> str:
        loci = "1 locus" if len(self.chromosomes) == 1 else f"{len(self.chromosomes)} loci"
        size = loci + (f" and {counted(len(self.interactions), 'interaction')}" if len(self.interactions) else "")
        return f"{self.trait}, {self.n:,} individuals, {size}: LOD {self.lod:.3f}, {self.percent:.1f}% of the variance"

    def _text(self) -> str:
        if not self.chromosomes:
            return self._heading()
        dropped = text_table(self._drop_one(), {"ss": ".6g", "lod": ".3f", "p": ".3g"})
        effects = text_table(self._effects(), {"estimate": ".5g", "se": ".4g"})
        return f"{self._heading()}\n\nDropping one term at a time\n{dropped}\n\nEffects\n{effects}"


def fit(
    cross: Cross | PathLike,
    trait: str,
    *,
    at: str | Sequence[str | tuple[str | int, float]],
    interactions: Interactions = "none",
    design: Design | None = None,
    grid: Grid | None = None,
) -> FitResult:
    """Fit loci at given positions, which need not be on the grid.

    Parameters
    ----------
    at
        The loci: `"1@68.3,4@29.5"`, marker names, or pairs such as `[("1", 68.3), ("4", 29.5)]`.
    interactions
        "none", "pairs" for all of them, or chosen pairs as `"1:2,3:4"` or `[(1, 2), (3, 4)]`.
        An interaction is the product of the two loci's expected genotypes, also if they are linked.

    The other parameters are those of `scan`.
    """
    study = Study(cross, trait, design, grid)
    wanted = [item.strip() for item in at.split(",")] if isinstance(at, str) else at
    loci = [_locate(study, item) for item in wanted]
    if not loci:
        raise InputError("Give at least one locus.")
    if len({(part.name, place) for part, place in loci}) < len(loci):
        raise InputError("A locus is given twice.")
    pairs = parse_interactions(interactions, len(loci))
    study.require_room(len(loci), len(pairs), [part for part, _ in loci])
    fields = Regression(study, loci, pairs, any(part.sex_linked for part, _ in loci)).fields()
    return FitResult(**study.common(at=at, interactions=interactions), **fields)


def _locate(study: Study, locus: str | tuple[str | int, float]) -> tuple[Chromosome, float]:
    cross, position = study.cross, None
    if not isinstance(locus, str):
        name, position = str(locus[0]), float(locus[1])
    elif locus in cross.markers:
        name = cross.marker_chromosomes[cross.markers.index(locus)]
    else:
        name, _, text = locus.rpartition("@")
        if not name or (position := number(text)) is None:
            raise InputError(f"'{locus}' is neither a marker nor a chromosome and a position, such as 4@29.5.")
    name = chromosome_name(cross, name)
    part = next((part for part in study.genome if part.name == name), None)
    if part is None:
        raise x_error(cross)
    return part, float(np.flatnonzero(part.markers == locus)[0]) if position is None else part.place_of(position)
