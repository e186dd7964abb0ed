"""A model's figures as R/qtl's `fitqtl` defines them, where those are other quantities than ours.

There, covariates are terms of the model and not of the null, which has only the mean and, with a locus on
X, a mean for each group of sex and direction. And a locus on X is a factor whose levels include those groups,
so that whatever interacts with it also interacts with them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.setup.sample import LEAST_UNEXPLAINED, Sample, lod_of, orthonormal
from scanfit.runtime.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Fitqtl:
    """The whole model's LOD and share of the variance, and what it loses without each term of `drop_one`."""

    lod: float
    percent: float
    drop_df: Ints = axes("term")
    drop_lod: Floats = axes("term")
    drop_percent: Floats = axes("term", units="% of the null model's sum of squares")


def as_fitqtl(
    sample: Sample,
    misfit: Callable[[Floats], float],
    scores: Sequence[Floats],
    on_x: Sequence[bool],
    pairs: Sequence[tuple[int, int]],
) -> Fitqtl:
    """The terms are the loci, the pairs and the covariates, in that order.

    `misfit` gives the residual sum of squares on orthonormal rows, and `scores` holds each locus's columns.
    """
    ones = np.ones((1, sample.n))
    groups = np.array(list(sample.groups.values()))[1:]
    null = np.vstack([ones, groups]) if any(on_x) else ones
    loci = [np.vstack([own, groups]) if sex_linked else own for own, sex_linked in zip(scores, on_x, strict=True)]
    genetic = {(j,): own for j, own in enumerate(loci)} | {(j, k): _products(loci[j], loci[k]) for j, k in pairs}
    covariates = (sample.values - sample.values.mean(axis=1, keepdims=True)) / sample.values.std(axis=1, keepdims=True)
    interactive = np.arange(len(covariates)) < sample.n_interactive

    def fit(columns: Floats) -> tuple[float, int]:
        basis, _ = orthonormal(columns * sample.root_weights / np.linalg.norm(sample.root_weights))
        return misfit(basis), len(basis)

    def without(term: tuple[int, ...] | str | None) -> tuple[float, int]:
        kept = np.array([source != term for source in sample.sources], bool)
        layers = np.vstack([ones, covariates[kept & interactive]])
        blocks = [own for key, own in genetic.items() if not (isinstance(term, tuple) and set(term) <= set(key))]
        return fit(np.vstack([null, covariates[kept], *(_products(own, layers) for own in blocks)]))

    null_rss, _ = fit(null)
    rss, rank = without(None)
    rss = max(rss, LEAST_UNEXPLAINED * null_rss)
    fits = [without(term) for term in (*genetic, *dict.fromkeys(sample.sources))]
    df = np.array([rank - own for _, own in fits], np.int64)
    lost = np.where(df > 0, np.maximum(np.array([own for own, _ in fits]) - rss, 0.0), 0.0)
    return Fitqtl(
        lod=float(lod_of(rss / null_rss, sample.n)),
        percent=100 * max(1 - rss / null_rss, 0.0),
        drop_df=df,
        drop_lod=lod_of(rss / (rss + lost), sample.n),
        drop_percent=100 * lost / null_rss,
    )


def _products(first: Floats, second: Floats) -> Floats:
    return np.asarray((first[:, None] * second).reshape(-1, first.shape[1]))
