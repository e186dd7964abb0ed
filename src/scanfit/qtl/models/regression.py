"""One multi-locus model fitted in full: effects, standard errors and a drop-one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.cross import INBRED
from scanfit.qtl.genetics.chromosome import TIED_CM, Chromosome
from scanfit.qtl.models.fitqtl import as_fitqtl
from scanfit.qtl.searching.wiring import Pairs, as_array
from scanfit.qtl.setup.sample import LEAST_UNEXPLAINED, lod_of, orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import listing

_CLOSE_CM = 20.0  # fewer than a sixth of the gametes recombine between loci that are closer


@dataclass(frozen=True, eq=False)
class Estimates:
    terms: tuple[str, ...] = axes("term")
    values: Floats = axes("term", units="trait")
    errors: Floats = axes("term", units="trait")


@dataclass(frozen=True, kw_only=True, eq=False)
class DropOne:
    """What the model loses without each term. A locus or a covariate takes its interactions with it."""

    terms: tuple[str, ...] = axes("term")
    df: Ints = axes("term")
    ss: Floats = axes("term")
    lod: Floats = axes("term")
    percent: Floats = axes("term", units="% of the total sum of squares")
    f: Floats = axes("term")
    p: Floats = axes("term")


@dataclass(frozen=True, eq=False)
class Means:
    """The model's prediction for each genotype of a locus or a pair, with all else at its mean."""

    terms: tuple[str, ...] = axes("class")
    first: tuple[str, ...] = axes("class")
    second: tuple[str, ...] = axes("class")
    values: Floats = axes("class", units="trait")
    errors: Floats = axes("class", units="trait")


class _Locus:
    """A locus's effect columns as R/qtl codes them, and their values for each genotype."""

    def __init__(self, study: Study, chromosome: Chromosome, place: float) -> None:
        self.chromosome, self.position_cm = chromosome, chromosome.position_of(place)
        self.marker = chromosome.markers[int(place)] if place == int(place) else ""
        self.label = f"{chromosome.name}@{self.position_cm:.1f}"
        aa, ab, bb = study.cross.genotype_names
        scores = study.sample.scores(chromosome, np.array([place])).columns()[0]
        self.classes: dict[str, tuple[Sequence[float], str | None]]  # each genotype's columns, and its group on X
        if chromosome.sex_linked:
            groups = list(study.sample.typed_groups)
            names = {"females": (f"{aa} f", f"{ab} f"), "reverse females": (f"{ab} rf", f"{bb} rf")}
            self.columns, self.suffixes = scores / 2, [f"[{group}]" for group in groups]
            self.classes = {
                name: (np.eye(len(groups))[g] * (side - 0.5), group)
                for g, group in enumerate(groups)
                for side, name in enumerate(names.get(group, (f"{aa} m", f"{bb} m")))
            }
        elif chromosome.n_states == 3:
            self.columns, self.suffixes = scores * np.array([[1.0], [-0.5]]), ["a", "d"]
            self.classes = {aa: ((-1, -0.5), None), ab: ((0, 0.5), None), bb: ((1, -0.5), None)}
        else:
            unit, other = (1.0, bb) if study.cross.cross_type in INBRED else (0.5, ab)
            self.columns, self.suffixes = scores * unit, [""]
            self.classes = {aa: ((-unit,), None), other: ((unit,), None)}
        self.scores = scores


class _Factor(NamedTuple):
    """A "locus" with one of its scores, a "covariate" or a "group", by its number."""

    kind: str
    number: int
    score: int = 0


@dataclass(frozen=True)
class _Column:
    """A product of factors."""

    factors: tuple[_Factor, ...]

    def loci(self) -> tuple[int, ...]:
        return tuple(number for kind, number, _ in self.factors if kind == "locus")


class Regression:
    def __init__(self, study: Study, loci: Sequence[tuple[Chromosome, float]], pairs: Pairs, sex_linked: bool) -> None:
        self.study = study
        self.sample = study.sample
        self.pairs = pairs
        study.residual(sex_linked)  # refuses a constant trait
        self.loci = [_Locus(study, *locus) for locus in loci]
        self.groups = list(self.sample.groups)[1:] if sex_linked else []
        self.columns = self._list_columns()
        self.n_null = sum(not column.loci() for column in self.columns)
        # Ranks and sums of squares come from standardised columns, estimates from natural ones.
        self.stable = self._matrix(standardised=True)
        self.rss, self.kept = self._fit(np.ones(len(self.columns), bool))
        self.total_ss = self._fit(np.arange(len(self.columns)) < 1)[0]
        self.null_rss = self._fit(np.arange(len(self.columns)) < self.n_null)[0]
        self.rss = max(self.rss, LEAST_UNEXPLAINED * self.null_rss)
        self.df_error = self.sample.n - int(self.kept.sum())

    def _list_columns(self) -> list[_Column]:
        """The mean and the covariates; then each group, locus and pair, alone and times each interactive covariate."""
        covariates = [(_Factor("covariate", c),) for c in range(len(self.sample.labels))]
        groups = [(_Factor("group", g),) for g in range(len(self.groups))]
        loci = [[(_Factor("locus", j, s),) for s in range(len(own.suffixes))] for j, own in enumerate(self.loci)]
        pairs = [[first + second for second in loci[k] for first in loci[j]] for j, k in self.pairs]
        layers = [(), *covariates[: self.sample.n_interactive]]
        products = [(), *covariates]
        terms: list[Sequence[tuple[_Factor, ...]]] = [groups, *loci, *pairs]
        for term in terms:
            products += [factors + layer for layer in layers for factors in term]
        return [_Column(factors) for factors in products]

    def _factor(self, kind: str, number: int, score: int, standardised: bool = False) -> Floats:
        if kind == "locus":
            return np.asarray((self.loci[number].scores if standardised else self.loci[number].columns)[score])
        if kind == "group":
            return self.sample.groups[self.groups[number]]
        values = self.sample.values[number]
        return (values - values.mean()) / values.std() if standardised else values

    def _matrix(self, standardised: bool) -> Floats:
        weights = self.sample.root_weights
        rows = [
            np.prod([weights, *(self._factor(*factor, standardised) for factor in column.factors)], axis=0)
            for column in self.columns
        ]
        return np.array(rows) / (np.linalg.norm(weights) if standardised else 1.0)

    def _fit(self, included: Array) -> tuple[float, Array]:
        """The residual sum of squares, and which of the included columns count."""
        basis, kept = orthonormal(self.stable[included])
        return self.misfit(basis), kept

    def misfit(self, basis: Floats) -> float:
        """The residual sum of squares on these orthonormal rows."""
        residual = self.study.values - (basis @ self.study.values) @ basis
        return float(residual @ residual)

    def _name(self, column: _Column) -> str:
        def name(kind: str, number: int, score: int) -> str:
            if kind == "locus":
                return self.loci[number].label + self.loci[number].suffixes[score]
            return self.groups[number] if kind == "group" else self.sample.labels[number]

        return ":".join(name(*factor) for factor in column.factors) or "Intercept"

    def _drop_one(self) -> DropOne:
        from scipy.special import fdtrc

        terms = [(locus.label, [j in column.loci() for column in self.columns]) for j, locus in enumerate(self.loci)]
        terms += [(self._pair_name(pair), [column.loci() == pair for column in self.columns]) for pair in self.pairs]
        for name in dict.fromkeys(self.sample.sources):
            own = {_Factor("covariate", c) for c, source in enumerate(self.sample.sources) if source == name}
            terms.append((name, [bool(own.intersection(column.factors)) for column in self.columns]))
        fits = [self._fit(~np.array(dropped)) for _, dropped in terms]
        df = np.array([self.kept.sum() - kept.sum() for _, kept in fits], np.int64)
        ss = np.where(df > 0, np.maximum(np.array([rss for rss, _ in fits]) - self.rss, 0.0), 0.0)
        f = ss / np.where(df > 0, df, np.nan) / (self.rss / self.df_error)
        lod = lod_of(self.rss / (self.rss + ss), self.sample.n)
        return DropOne(
            terms=tuple(name for name, _ in terms),
            df=df,
            ss=ss,
            lod=lod,
            percent=100 * ss / self.total_ss,
            f=f,
            p=fdtrc(df, self.df_error, f),
        )

    def _pair_name(self, pair: tuple[int, ...]) -> str:
        return ":".join(self.loci[j].label for j in pair)

    def _means(self, values: Floats, spread: Floats) -> Means:
        """`spread @ spread.T` is the covariance of the estimates."""
        columns = [column for column, kept in zip(self.columns, self.kept, strict=True) if kept]
        terms, firsts, seconds, means, errors = [], [], [], [], []
        for term in [*((j,) for j in range(len(self.loci))), *self.pairs]:
            for genotypes in product(*(self.loci[j].classes for j in term)):
                fixed = self._factors_of(term, genotypes)
                if fixed is None:
                    continue
                x = np.array([self._typical_value(column, fixed) for column in columns])
                terms.append(self._pair_name(term))
                firsts.append(genotypes[0])
                seconds.append(genotypes[1] if len(term) == 2 else "")
                means.append(x @ values)
                errors.append(np.linalg.norm(x @ spread))
        return Means(
            terms=tuple(terms),
            first=tuple(firsts),
            second=tuple(seconds),
            values=np.array(means),
            errors=np.array(errors),
        )

    def _factors_of(self, term: tuple[int, ...], genotypes: Sequence[str]) -> dict[_Factor, float] | None:
        """The factors that these genotypes fix; or None if they belong to different groups on X."""
        fixed: dict[_Factor, float] = {}
        groups = set()
        for j, genotype in zip(term, genotypes, strict=True):
            scores, group = self.loci[j].classes[genotype]
            fixed |= {_Factor("locus", j, s): score for s, score in enumerate(scores)}
            if group:
                groups.add(group)
        if groups:
            fixed |= {_Factor("group", g): float(name in groups) for g, name in enumerate(self.groups)}
        return fixed if len(groups) <= 1 else None

    def _typical_value(self, column: _Column, fixed: dict[_Factor, float]) -> float:
        return float(np.prod([fixed[f] if f in fixed else self._factor(*f).mean() for f in column.factors]))

    def _advise(self, estimates: Estimates) -> None:
        notes = self.study.notes
        if lost := [name for name, kept in zip(estimates.terms, self.kept, strict=True) if not kept]:
            notes.warn(f"These terms add nothing to the ones before them, and have no estimate: {listing(lost)}.")
        for a, b in self._opposed(estimates.values):
            notes.warn(
                f"{a.label} and {b.label} are close and have opposite effects. Such a pair rests on the few "
                "individuals that recombine between the two: check their calls and their trait values."
            )

    def _opposed(self, values: Floats, within_cm: float = _CLOSE_CM) -> list[tuple[_Locus, _Locus]]:
        """The pairs of close loci whose estimates, among these `values`, have opposite signs."""
        effects = [values[self.columns.index(_Column((_Factor("locus", j),)))] for j in range(len(self.loci))]
        return [
            (a, b)
            for (a, first), (b, second) in combinations(zip(self.loci, effects, strict=True), 2)
            if a.chromosome is b.chromosome
            and abs(a.position_cm - b.position_cm) < within_cm - TIED_CM
            and first * second < 0
        ]

    def has_opposed_pair(self, within_cm: float = _CLOSE_CM) -> bool:
        """Whether two close loci have opposite effects."""
        values = np.full(len(self.columns), np.nan)
        values[self.kept] = self._solve()[0]
        return bool(self._opposed(values, within_cm))

    def _solve(self) -> tuple[Floats, Floats]:
        """The estimates of the kept columns, and a square root of their covariance."""
        design = self._matrix(standardised=False)[self.kept]
        lengths = np.linalg.norm(design, axis=1)
        q, r = np.linalg.qr(design.T / lengths)
        inverse = np.linalg.inv(r) / lengths[:, None]
        return inverse @ (self.study.values @ q), inverse * np.sqrt(self.rss / self.df_error)

    @property
    def lod(self) -> float:
        return float(lod_of(self.rss / self.null_rss, self.sample.n))

    @property
    def percent(self) -> float:
        return 100 * max(self.null_rss - self.rss, 0.0) / self.total_ss

    def fields(self) -> dict[str, Any]:
        """The fields of a `FitResult` that describe the model."""
        fitted, spread = self._solve()
        values, errors = np.full((2, len(self.columns)), np.nan)
        values[self.kept], errors[self.kept] = fitted, np.linalg.norm(spread, axis=1)
        estimates = Estimates(tuple(map(self._name, self.columns)), values, errors)
        self._advise(estimates)
        return {
            "lod": self.lod,
            "percent": self.percent,
            "df": int(self.kept[self.n_null :].sum()),
            "df_error": self.df_error,
            "rss": self.rss,
            "null_rss": self.null_rss,
            "chromosomes": tuple(locus.chromosome.name for locus in self.loci),
            "positions_cm": np.array([locus.position_cm for locus in self.loci]),
            "markers": tuple(locus.marker for locus in self.loci),
            "interactions": as_array(self.pairs) + 1,
            "estimates": estimates,
            "drop_one": self._drop_one(),
            "means": self._means(fitted, spread),
            "fitqtl": as_fitqtl(
                self.sample,
                self.misfit,
                [locus.scores for locus in self.loci],
                [locus.chromosome.sex_linked for locus in self.loci],
                self.pairs,
            ),
        }
