"""The trait side of an analysis: the individuals used, their weights, and the null model."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from scanfit.optimize.cholesky import orthonormalise
from scanfit.qtl.cross import UNKNOWN_SEX, Cross, x_groups
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.setup.covariates import Covariates
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.seeds import permutations

# Model columns are scaled to a squared length of about 1. One that has less than this left, after
# the columns before it, is dropped.
TOLERANCE = 1e-10
LEAST_UNEXPLAINED = 1e-14  # rounding error; it keeps the LOD of a perfect fit finite
_NOTHING_LEFT = 1e-24  # of a trait's sum of squares: residuals of 1e-12 of its values are rounding error
_CONSTANT = 1e-13  # a covariate that varies by less than this share of its size varies by rounding error
LEAST_INDIVIDUALS = 3  # a mean, an effect and an error


def lod_of(unexplained: Array | float, n: int) -> Array:
    """LOD = (n/2) log10(RSS0/RSS1), from the ratio RSS1/RSS0."""
    lod = np.asarray(np.clip(unexplained, LEAST_UNEXPLAINED, 1.0))
    np.abs(np.log10(lod, out=lod), out=lod)
    lod *= n / 2
    return lod


def orthonormal(columns: Floats) -> tuple[Floats, Array]:
    """Orthonormal rows with the same span, and a mask of the rows that added to it."""
    rows, factors = np.array(columns, float, order="C"), np.zeros((len(columns), len(columns)))
    orthonormalise(rows, TOLERANCE, factors)
    kept = np.diagonal(factors) > 0
    return rows[kept], kept


def transformed(values: Floats, transform: str, trait: str) -> Floats:
    """The values of a trait under one of `TRANSFORMS`."""
    if transform == "log":
        if count := int((values <= 0).sum()):
            raise InputError(f"Cannot take the log of '{trait}': it has {counted(count, 'value')} at or below zero.")
        return np.log(values)
    if transform == "rank-normal":
        from scipy.special import ndtri

        _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
        return np.asarray(ndtri((np.cumsum(counts) - counts / 2)[codes] / len(values)))
    return values


@dataclass(frozen=True)
class Null:
    """A null model. All rows are weighted, and orthonormal to one another.

    `fixed` is what a permutation leaves alone: the mean, and the groups on X. `moving` is the
    covariates, which are permuted with the trait.
    """

    fixed: Floats
    moving: Floats

    @property
    def covariates(self) -> Floats:
        return np.vstack([self.fixed, self.moving])

    def residuals(self, values: Floats) -> tuple[Floats, Floats]:
        """Weighted traits' residuals scaled to length 1 (0 where none is left), and their sums of squares."""
        covariates = self.covariates
        left = values - (values @ covariates.T) @ covariates
        left -= (left @ covariates.T) @ covariates
        rss = np.einsum("...i,...i", left, left)
        rss = np.where(rss > _NOTHING_LEFT * np.einsum("...i,...i", values, values), rss, 0.0)
        return left / np.sqrt(np.where(rss > 0, rss, np.inf))[..., None], rss


class Sample:
    """The individuals that have a trait and all covariates. One row mask serves every array.

    Attributes
    ----------
    rows
        The individuals whose genotypes are used, in order.
    modulators : shape (1 + interactive covariates, n)
        What multiplies a locus's scores to give its model columns; it carries the weights.
    groups
        Indicators of the groups on X that are present, by name.
    """

    def __init__(self, covariates: Covariates, rows: Ints) -> None:
        cross, design = covariates.cross, covariates.design
        self.rows = rows
        self.n = len(rows)
        self._covariates = covariates
        self.root_weights = np.sqrt(covariates.weights[rows])
        self._mean = self.root_weights / np.linalg.norm(self.root_weights)
        labels, sources, values = covariates.matrix(rows)
        centred = values - values.mean(axis=1, keepdims=True)
        spread = centred.std(axis=1, keepdims=True)
        varies = spread > _CONSTANT * np.abs(values).max(axis=1, keepdims=True)
        scaled = centred / np.where(varies, spread, np.inf) * self._mean
        basis, kept = orthonormal(np.vstack([self._mean, scaled]))
        needed = np.flatnonzero(kept[1:])
        self.redundant = [labels[c] for c in np.flatnonzero(~kept[1:])]
        self.labels = [labels[c] for c in needed]
        self.sources = [sources[c] for c in needed]
        self.values = values[needed]
        self.n_interactive = sum(source in design.intcovar for source in self.sources)
        self.modulators = basis[: 1 + self.n_interactive]
        self._nulls = {False: Null(basis[:1], basis[1:])}
        groups = x_groups(cross) | {"unknown sex": cross.sex == UNKNOWN_SEX}
        self.groups = {name: mask[rows].astype(float) for name, mask in groups.items() if mask[rows].any()}
        # Otherwise a permutation changes the model's columns, and not just the right-hand side.
        self.permutes_simply = len(self.modulators) == 1 and design.weights is None

    def null(self, sex_linked: bool) -> Null:
        """The null model; with `sex_linked`, the one that has a mean for each group on X."""
        if sex_linked not in self._nulls:
            groups = np.array(list(self.groups.values()))
            layers = (self.modulators[:, None] * groups).reshape(-1, self.n)
            basis, kept = orthonormal(np.vstack([layers, self._nulls[False].moving]))
            n_fixed = kept[: len(layers)].sum()
            self._nulls[sex_linked] = Null(basis[:n_fixed], basis[n_fixed:])
        return self._nulls[sex_linked]

    @property
    def typed_groups(self) -> dict[str, Floats]:
        """The groups whose calls on X are used."""
        return {name: mask for name, mask in self.groups.items() if name != "unknown sex"} or {"none": np.zeros(self.n)}

    def splitters(self, sex_linked: bool) -> Floats:
        """Indicators of the groups in each of which a locus has its own effect."""
        return np.array(list(self.typed_groups.values())) if sex_linked else np.ones((1, self.n))

    def scores(self, chromosome: Chromosome, places: Array | None = None) -> Basis:
        """Unweighted scores: one or two on an autosome, and one for each group on X."""
        basis = chromosome.scores(places)
        basis = basis if places is None else basis.take(slice(None))
        basis = Basis(basis.vectors.take(self.rows, axis=1), basis.index, basis.weight)
        return basis.times(self.splitters(True)) if chromosome.sex_linked else basis

    def values_of(self, trait: str) -> Floats:
        """A trait, transformed and weighted."""
        values = self._covariates.cross.traits.numeric(trait)[self.rows]
        return transformed(values, self._covariates.design.transform, trait) * self.root_weights

    def orders(self, seed: int, start: int, stop: int, sex_linked: bool) -> Ints:
        """Permutations, within the user's strata and, if X is scanned, within its groups."""
        keys = [codes[self.rows] for codes in self._covariates.strata]
        keys += [mask.astype(np.int64) for mask in self.groups.values()] if sex_linked else []
        strata = np.zeros(self.n, np.int64)
        for key in keys:
            strata = np.unique(strata * (self.n + 2 + key.max()) + key + 1, return_inverse=True)[1]
        if strata.max() + 1 == self.n:
            raise InputError("Every individual is alone in its stratum, so nothing can be permuted.")
        return permutations(seed, start, stop, strata)

    def shuffled(self, order: Ints) -> Self:
        """The sample in which genotype `i` meets the trait, covariates and weight of `order[i]`."""
        other = copy(self)
        other.rows = self.rows[np.argsort(order)]
        return other

    def require_room(self, trait: str, sex_linked: bool, n_columns: int, what: str) -> None:
        n_null = len(self.null(sex_linked).covariates)
        if self.n <= n_null + n_columns:
            raise InputError(
                f"The data cannot carry {what}: the model has {n_null + n_columns} parameters, and "
                f"only {counted(self.n, 'individual')} have '{trait}' and all covariates."
            )

    def residual(self, trait: str, values: Floats, sex_linked: bool) -> tuple[Floats, float]:
        residual, rss = self.null(sex_linked).residuals(values)
        if rss == 0:
            raise self.nothing_to_map(trait, values)
        return residual, float(rss)

    def nothing_to_map(self, trait: str, values: Floats) -> InputError:
        constant = Null(self._mean[None], np.empty((0, self.n))).residuals(values)[1] == 0
        cause = "is constant" if constant else "is fully explained by the covariates"
        return InputError(f"The trait '{trait}' {cause}, so there is nothing to map.")


@dataclass(frozen=True)
class Shuffles:
    """The permutations of one run. If `sex_linked`, they stay within the groups on X."""

    count: int
    seed: int
    sex_linked: bool

    def orders(self, sample: Sample, span: tuple[int, int]) -> Ints:
        return sample.orders(self.seed, *span, self.sex_linked)


def draw_sample(
    cross: Cross, trait: str, design: Design | None, notes: Notes, grid: Grid | None = None
) -> tuple[Sample, Floats]:
    """The sample for one trait, and the trait's weighted values."""
    covariates = Covariates(cross, design or Design(), notes, grid)
    rows = covariates.rows_for(trait)
    if len(rows) < LEAST_INDIVIDUALS:
        raise InputError(f"'{trait}' and the covariates are known for only {counted(len(rows), 'individual')}.")
    if left_out := cross.n_individuals - len(rows):
        what = f"'{trait}'" + ("" if covariates.complete.all() else ", a covariate or a weight")
        notes.info(f"Left out {left_out:,} of {cross.n_individuals:,} individuals, who lack {what}.")
    sample = Sample(covariates, rows)
    if sample.redundant:
        notes.warn(f"Dropped covariates that are constant or redundant here: {listing(sample.redundant)}.")
    return sample, sample.values_of(trait)


def n_locus_columns(sample: Sample, genome: Sequence[Chromosome]) -> tuple[int, int]:
    """The most columns that one locus, and one interaction, can have."""
    scores = max(len(sample.typed_groups) if part.sex_linked else part.n_states - 1 for part in genome)
    return scores * len(sample.modulators), scores * scores * len(sample.modulators)


def batches(count: int, size: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + size, count)) for start in range(0, count, size))
