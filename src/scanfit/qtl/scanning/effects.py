"""A locus's effects at chosen positions, in the trait's units and with the coding of R/qtl's fitqtl."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from scanfit.optimize.cholesky import dot
from scanfit.qtl.cross import INBRED
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.scanning.one_locus import Stretch
from scanfit.qtl.setup.sample import LEAST_UNEXPLAINED, TOLERANCE, Null, Sample, batches
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import kernel, leaf

EFFECT, DOMINANCE = range(2)  # the terms of every locus; on X, those of the groups may follow
_BATCH_CELLS = 1 << 20  # of the model columns that are formed at a time


@dataclass(frozen=True, kw_only=True)
class Effects:
    """A row for each position, and in `values` and `errors` a column for each term. NaN where there is no estimate."""

    values: Floats
    errors: Floats
    percent: Floats  # of the trait's whole variance

    @classmethod
    def unknown(cls, count: int) -> Self:
        blank = np.full((count, 2), np.nan)
        return cls(values=blank, errors=blank.copy(), percent=np.full(count, np.nan))

    @classmethod
    def joined(cls, parts: Sequence["Effects"]) -> Self:
        parts = parts or [cls.unknown(0)]
        return cls(
            values=np.concatenate([part.values for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            percent=np.concatenate([part.percent for part in parts]),
        )

    def take(self, rows: Ints) -> "Effects":
        return Effects(values=self.values[rows], errors=self.errors[rows], percent=self.percent[rows])


def effect_terms(sample: Sample, cross_type: str, sex_linked: bool, by_group: bool) -> Floats:
    """For each term: what turns a score's coefficient into it, and then the weight of each score."""
    if sex_linked:
        sizes = sample.splitters(True).sum(axis=1)
        weights = np.vstack([sizes, np.zeros_like(sizes), *(np.eye(len(sizes)) if by_group else ())])
        return np.hstack([np.full((len(weights), 1), 2.0), weights])
    if cross_type == "f2":  # the second score is 1 for a homozygote and -1 for a heterozygote
        return np.array([[1.0, 1.0, 0.0], [-2.0, 0.0, 1.0]])
    return np.array([[1.0 if cross_type in INBRED else 2.0, 1.0], [0.0, 0.0]])


class EffectFit:
    """Traits that share their individuals, set up to be fitted at any locus of one kind: on X, or not.

    `values` has shape (traits, n), and is weighted. With interactive covariates, an effect is that at their mean.
    On X, `EFFECT` is the mean of the groups' effects, weighted by their sizes.
    """

    def __init__(self, sample: Sample, null: Null, values: Floats, cross_type: str, sex_linked: bool) -> None:
        self.residuals, self._rss = null.residuals(values)
        self._sample = sample
        self._covariates = null.covariates
        self._values = values
        self._cross_type = cross_type
        self._sex_linked = sex_linked

    def on(self, basis: Basis, by_group: bool = False) -> Effects:
        """Of the first trait, at each position of a `main_basis`."""
        n = self._sample.n
        parts = []
        for span in batches(basis.n_positions, max(_BATCH_CELLS // (n * basis.n_columns), 1)):
            columns = basis.take(slice(*span)).columns()[..., None]
            points = np.arange(len(columns))
            parts.append(self._fit(columns, points, np.zeros_like(points), np.arange(n), np.ones((1, n)), by_group))
        return Effects.joined(parts)

    def at(self, stretch: Stretch, points: Ints, traits: Ints) -> Effects:
        """Of each of these traits at its own point of the stretch."""
        sample = self._sample
        modulators = sample.modulators
        if self._sex_linked:
            modulators = (modulators[:, None] * sample.splitters(True)).reshape(-1, sample.n)
        return self._fit(stretch.scores, points, traits, sample.rows, modulators, by_group=False)

    def _fit(self, scores: Floats, points: Ints, traits: Ints, rows: Ints, factors: Floats, by_group: bool) -> Effects:
        terms = effect_terms(self._sample, self._cross_type, self._sex_linked, by_group)
        out = np.empty((len(points), 2 * len(terms) + 1))
        _fit_points(scores, points, traits, rows, factors, self._covariates, self.residuals, terms, out)
        mean = self._sample.modulators[0]
        centred = self._values - (self._values @ mean)[:, None] * mean
        rss = self._rss[traits]
        # The kernel's trait has length 1, and its scores are divided by the length of the root weights.
        estimates = out[:, :-1] * (np.sqrt(rss) * abs(mean[0] / self._sample.root_weights[0]))[:, None]
        percent = 100 * out[:, -1] * rss / np.einsum("ti,ti->t", centred, centred)[traits]
        return Effects(values=estimates[:, : len(terms)], errors=estimates[:, len(terms) :], percent=percent)


@kernel
def _fit_points(
    scores: Floats,
    points: Ints,
    traits: Ints,
    rows: Ints,
    modulators: Floats,
    covariates: Floats,
    residuals: Floats,
    terms: Floats,
    out: Floats,
) -> None:
    """A row of `out` gets the terms' estimates, their standard errors, and 1 - RSS1/RSS0.

    The arguments are as for `regress_positions`, but `scores` may have any number of lanes.
    """
    n_scores, lanes, n = scores.shape[1], scores.shape[3], len(rows)
    k = n_scores * len(modulators)
    columns = np.empty((k + 1, n))  # the trait last
    gram = np.empty((k + 1, k + 1))
    for p in range(len(points)):
        block, lane = points[p] // lanes, points[p] % lanes
        for j in range(k):
            layer, score = j // n_scores, j % n_scores
            for i in range(n):
                columns[j, i] = scores[block, score, rows[i], lane] * modulators[layer, i]
            for c in range(len(covariates)):
                share = dot(columns, j, covariates, c)
                for i in range(n):
                    columns[j, i] -= share * covariates[c, i]
        for i in range(n):
            columns[k, i] = residuals[traits[p], i]
        for j in range(k + 1):
            for t in range(j + 1):
                gram[j, t] = gram[t, j] = dot(columns, j, columns, t)
        rank = _sweep(gram, k)
        left = gram[k, k] if gram[k, k] > LEAST_UNEXPLAINED else LEAST_UNEXPLAINED
        _estimate(gram, terms, left / (n - len(covariates) - rank), out, p)
        out[p, 2 * len(terms)] = 1 - left if left < 1 else 0.0


@leaf
def _sweep(gram: Floats, k: int) -> int:
    """Sweep on the first k pivots (Goodnight 1979), and return the rank.

    The leading block becomes minus its inverse, the last column the coefficients, and the corner the RSS.
    The row and column of a redundant pivot become zero.
    """
    rank = 0
    for j in range(k):
        inverse = 1 / gram[j, j] if gram[j, j] > TOLERANCE else 0.0
        rank += inverse > 0
        for a in range(k + 1):
            for b in range(k + 1):
                if a != j and b != j:
                    gram[a, b] -= gram[a, j] * inverse * gram[j, b]
        for a in range(k + 1):
            gram[a, j] = gram[j, a] = gram[a, j] * inverse
        gram[j, j] = -inverse
    return rank


@leaf
def _estimate(swept: Floats, terms: Floats, error_variance: float, out: Floats, p: int) -> None:
    """Each term is a weighted mean of the coefficients that could be estimated; NaN if there is none."""
    for t in range(len(terms)):
        total = estimate = variance = 0.0
        for a in range(terms.shape[1] - 1):
            if swept[a, a] < 0:
                total += terms[t, a + 1]
                estimate += terms[t, a + 1] * swept[a, len(swept) - 1]
                for b in range(terms.shape[1] - 1):
                    variance -= terms[t, a + 1] * swept[a, b] * terms[t, b + 1]
        factor = terms[t, 0] / total if total > 0 else math.nan
        out[p, t] = estimate * factor
        out[p, len(terms) + t] = math.sqrt(variance * error_variance * factor * factor)
