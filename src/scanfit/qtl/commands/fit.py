"""`fit`: a model at loci that the user gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.numbers import number
from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.store import axes
from scanfit.qtl.commands.qtl_table import TabledResult
from scanfit.qtl.cross import Cross, chromosome_name
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import x_error
from scanfit.qtl.models.fitqtl import Fitqtl
from scanfit.qtl.models.regression import DropOne, Estimates, Means, Regression
from scanfit.qtl.models.support import Support, fields_with_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.scanning.intervals import require_drop
from scanfit.qtl.scanning.table import table_text
from scanfit.qtl.searching.wiring import Interactions, form_of, parse_interactions
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(TabledResult):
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
    fitqtl
        R/qtl's `lod` and `percent`, which count the covariates in, and its `drop_df`, `drop_lod` and
        `drop_percent` for the terms of `drop_one`. They differ from ours only with covariates or X.
        None in a result that was stored without them.
    support
        Each locus's support interval, and the profile of the LOD that it adds. Likewise None in older files.
    model, separated
        "binary", and whether genotypes separate the 0s from the 1s; None for the normal model. A binary model has
        deviances in place of sums of squares, effects in log-odds, chances as its means, and no F.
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
    fitqtl: Fitqtl | None = None
    support: Support | None = None
    model: str | None = None
    separated: bool | None = None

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

    def _table(self) -> Columns:
        count = len(self.chromosomes)
        columns: dict[str, Any] = {"chr": self.chromosomes, "pos": self.positions_cm, "lod": self.drop_one.lod[:count]}
        if self.support:
            columns |= {"drop_low": self.support.low_cm, "drop_high": self.support.high_cm}
        return columns | self._detail_columns()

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
            **self._table(),
        }

    def _summary(self) -> dict[str, Any]:
        names = ("trait", "n", "lod", "loci", "interactions", "percent", "df", "df_error", "rss", "null_rss")
        return {name: getattr(self, name) for name in names} | {
            "effects": records(self._effects()),
            "drop_one": records(self._drop_one()),
        }

    def _fitqtl_drops(self, theirs: Fitqtl) -> Columns:
        return {
            "term": self.drop_one.terms,
            "df": theirs.drop_df,
            "lod": theirs.drop_lod,
            "percent": theirs.drop_percent,
        }

    def _later_keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if theirs := self.fitqtl:
            drops = records(self._fitqtl_drops(theirs))
            keys["fitqtl"] = {"lod": theirs.lod, "percent": theirs.percent, "drop_one": drops}
        if self.support:
            keys["table"] = self.table
        if self.model:
            keys |= {"model": self.model, "separated": self.separated}
        return keys

    def _fitqtl_text(self) -> str:
        """Those of R/qtl's figures that are not among ours."""
        theirs = self.fitqtl
        if theirs is None:
            return ""
        same_drops = np.allclose([theirs.drop_lod, theirs.drop_percent], [self.drop_one.lod, self.drop_one.percent])
        if same_drops and np.allclose([theirs.lod, theirs.percent], [self.lod, self.percent]):
            return ""
        figures = f"LOD {theirs.lod:.3f}, {theirs.percent:.1f}% of the variance"
        if same_drops:
            return f"\n\nWith the covariates counted in, as by R/qtl's fitqtl: {figures}"
        table = text_table(self._fitqtl_drops(theirs), {"lod": ".3f"})
        return f"\n\nAs R/qtl's fitqtl counts covariates, sex and direction: {figures}\n{table}"

    def _heading(self) -> str:
        size = form_of(len(self.chromosomes), len(self.interactions))
        if self.model:
            size += f", {self.model} model"
        return f"{self.trait}, {self.n:,} individuals, {size}: LOD {self.lod:.3f}, {self.percent:.1f}% of the variance"

    def _text(self) -> str:
        if not self.chromosomes:
            return self._heading()
        drop_one, estimates = self._drop_one(), self._effects()
        if self.model:
            drop_one = {("deviance" if name == "ss" else name): own for name, own in drop_one.items() if name != "f"}
            estimates = {{"estimate": "log_odds", "t": "z"}.get(name, name): own for name, own in estimates.items()}
        dropped = text_table(drop_one, {"ss": ".6g", "lod": ".3f", "p": ".3g"})
        effects = text_table(estimates, {"log_odds": ".5g", "estimate": ".5g", "se": ".4g"})
        parts = [self._heading()]
        if self.support:
            table = table_text(self._table(), self.details)
            parts.append(f"What each locus adds to the rest; intervals of {self.support.drop:g} LOD\n{table}")
        parts += [f"Dropping one term at a time\n{dropped}", f"Effects\n{effects}{self._fitqtl_text()}"]
        return "\n\n".join(parts)


def fit(
    cross: Cross | PathLike,
    trait: str,
    *,
    at: str | Sequence[str | tuple[str | int, float]],
    interactions: Interactions = "none",
    drop: float = 1.5,
    model: str = "normal",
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
    model
        "normal", or "binary" for logistic regression.

    The other parameters are those of `scan`.
    """
    require_drop(drop)
    if model != "normal":
        from scanfit.qtl.likelihoods.binary_regression import binary_fields
        from scanfit.qtl.likelihoods.choice import require_binary

        require_binary("fit", model, design)
    cross = as_cross(cross)
    items = [item.strip() for item in at.split(",")] if isinstance(at, str) else at
    wanted = [_parse_locus(cross, item) for item in items]
    if not wanted:
        raise InputError("Give at least one locus.")
    study = Study(cross, trait, design, grid, chromosomes=[name for name, _ in wanted], model=model)
    parts = {part.name: part for part in study.genome}
    loci = [(parts[name], _place(parts[name], where)) for name, where in wanted]
    if len({(part.name, place) for part, place in loci}) < len(loci):
        raise InputError("A locus is given twice.")
    pairs = parse_interactions(interactions, len(loci))
    study.require_room(len(loci), len(pairs), [part for part, _ in loci])
    sex_linked = any(part.sex_linked for part, _ in loci)
    if model == "normal":
        fields = fields_with_table(Regression(study, loci, pairs, sex_linked), drop)
    else:
        fields = binary_fields(study, loci, pairs, sex_linked, drop)
    return FitResult(**study.common(at=at, interactions=interactions, drop=drop, model=model), **fields)


def _parse_locus(cross: Cross, locus: str | tuple[str | int, float]) -> tuple[str, str | float]:
    """Its chromosome, and its marker or its position."""
    where: str | float | None
    if not isinstance(locus, str):
        name, where = str(locus[0]), float(locus[1])
    elif locus in cross.markers:
        name, where = cross.marker_chromosomes[cross.markers.index(locus)], locus
    else:
        name, _, text = locus.rpartition("@")
        if not name or (where := number(text)) is None:
            raise InputError(f"'{locus}' is neither a marker nor a chromosome and a position, such as 4@29.5.")
    name = chromosome_name(cross, name)
    if cross.x_problem and name in cross.x_chromosomes:
        raise x_error(cross)
    return name, where


def _place(part: Chromosome, where: str | float) -> float:
    return float(np.flatnonzero(part.markers == where)[0]) if isinstance(where, str) else part.place_of(where)
