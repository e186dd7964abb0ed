"""The nonparametric scan: Broman's (2003) extension of the Kruskal-Wallis test to uncertain genotypes.

With r_g the correlation between the trait's ranks and the probability of genotype g, and f_g that genotype's
share of the n individuals,

    H = (n - 1) sum over g of (1 - f_g) r_g^2,    LOD = H / (2 ln 10).

Ties take their mean rank, and the correlation corrects for them. With covariates it is the partial correlation,
and n - 1 becomes the null model's residual degrees of freedom.
"""

import numpy as np

from scanfit.qtl.likelihoods.fits import probabilities_of
from scanfit.qtl.likelihoods.stretch_scan import StretchScan
from scanfit.qtl.scanning.one_locus import Stretch
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints

_LOD_PER_CHI_SQUARE = 0.5 / np.log(10)
_GROUPS_DIFFER = 1.5  # a LOD between the groups on X that chance gives about once in a hundred


def mean_ranks(values: Floats) -> Floats:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[codes])


class RankScan(StretchScan):
    """On X without covariates this follows R/qtl: H over all groups' genotypes, less H between the groups.

    With covariates the groups join them, and each genotype is compared within its group.
    """

    batch = 64

    def __init__(self, study: Study, stretch: Stretch) -> None:
        sample = study.sample
        self.n_positions = stretch.n_positions
        within_groups = stretch.sex_linked and bool(sample.labels)
        self.covariates = sample.null(within_groups).covariates
        self.ranks = sample.residual(study.trait, mean_ranks(study.values), within_groups)[0]
        self.scale = (sample.n - len(self.covariates)) * _LOD_PER_CHI_SQUARE
        groups = sample.splitters(stretch.sex_linked)
        by_position = probabilities_of(stretch, sample).transpose(1, 0, 3, 2)
        by_position = by_position.reshape(len(by_position), -1, sample.n)[:, : self.n_positions]
        self.classes = (groups[:, None, None] * by_position).reshape(-1, self.n_positions, sample.n)
        sizes = np.repeat(groups.sum(axis=1), len(by_position))[:, None] if within_groups else sample.n
        self.weights = 1 - self.classes.sum(axis=2) / np.maximum(sizes, 1)
        self.squares = np.einsum("gpi,gpi->gp", self.classes, self.classes)
        self.between = 0.0  # the same for each permutation, since those stay within the groups
        if stretch.sex_linked and not within_groups:
            self.between = self.scale * float(np.sum((groups @ self.ranks) ** 2 / np.maximum(groups.sum(axis=1), 1)))
            if self.between > _GROUPS_DIFFER:
                study.notes.warn(
                    f"'{study.trait}' differs between the sexes or directions, which can inflate the nonparametric "
                    "LOD on X, here as in R/qtl. Give one of them as a covariate (--covar sex)."
                )

    def lod(self, order: Ints) -> tuple[Floats, Array]:
        return self._lods(order[None])[:, 0], np.zeros(self.n_positions, np.int8)

    def highest(self, orders: Ints) -> Floats:
        return np.asarray(self._lods(orders).max(axis=0))

    def _lods(self, orders: Ints) -> Floats:
        """Shape (positions, orders)."""
        statistic = np.zeros((self.n_positions, len(orders)))
        for chances, weights, squares in zip(self.classes, self.weights, self.squares, strict=True):
            left = (squares - (chances @ self.covariates[0]) ** 2)[:, None]  # the first is not changed by an order
            for covariate in self.covariates[1:]:
                left = left - (chances @ covariate[orders].T) ** 2
            varies = left > TOLERANCE * len(self.ranks)
            statistic += (chances @ self.ranks[orders].T) ** 2 * (weights[:, None] / np.where(varies, left, np.inf))
        return np.asarray(np.maximum(self.scale * statistic - self.between, 0.0))
