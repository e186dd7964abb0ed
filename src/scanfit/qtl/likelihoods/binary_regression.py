"""One multi-locus model of a binary trait, fitted in full by logistic regression.

With D a model's deviance, exp(D/n) takes the place of the residual sum of squares. That gives the likelihood
ratio's LOD, and R/qtl's share of the variance, 1 - 10^(-2 LOD / n).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.likelihoods.binary import BinaryModel, fit_null, logistic, zeros_and_ones
from scanfit.qtl.likelihoods.blocks import UNFINISHED
from scanfit.qtl.likelihoods.fits import in_blocks
from scanfit.qtl.likelihoods.log_odds import log_odds_effects
from scanfit.qtl.models.regression import DropOne, Means, Regression
from scanfit.qtl.models.support import MovingLocus, fields_with_table
from scanfit.qtl.scanning.effects import Effects
from scanfit.qtl.searching.wiring import Pairs
from scanfit.qtl.setup.sample import Null, orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import listing

# A term is undetermined if its column, scaled to a mean square of 1, has so large a standard error in log-odds.
_UNDETERMINED_ERROR = 5.0


class BinaryRegression(Regression):
    def __init__(self, study: Study, loci: Sequence[tuple[Chromosome, float]], pairs: Pairs, sex_linked: bool) -> None:
        self.outcomes = zeros_and_ones(study)
        self.null_fit = fit_null(study, self.outcomes, study.sample.null(sex_linked).covariates)
        super().__init__(study, loci, pairs, sex_linked)
        self.full = logistic(self.outcomes, orthonormal(self.stable)[0])

    def misfit(self, basis: Floats) -> float:
        return float(np.exp(-2 * logistic(self.outcomes, basis).log_likelihood / self.sample.n))

    def _solve(self) -> tuple[Floats, Floats]:
        return self.full.estimates(self._matrix(standardised=False)[self.kept])

    def _drop_one(self) -> DropOne:
        """`ss` is the rise in deviance, and `p` comes from chi-square."""
        from scipy.special import chdtrc

        table = super()._drop_one()
        deviance = 2 * np.log(10) * table.lod
        p = chdtrc(np.where(table.df > 0, table.df, np.nan), deviance)
        return replace(table, ss=deviance, f=np.full(len(p), np.nan), p=p)

    def _means(self, values: Floats, spread: Floats) -> Means:
        """The chance of a 1."""
        means = super()._means(values, spread)
        chances = 0.5 + 0.5 * np.tanh(means.values / 2)
        return replace(means, values=chances, errors=means.errors * chances * (1 - chances))

    def _undetermined(self) -> list[str]:
        """The terms that separation lets grow without end."""
        errors = np.linalg.norm(self.full.estimates(self.stable[self.kept])[1], axis=1)
        sizes = np.sqrt(np.mean(self.stable[self.kept] ** 2, axis=1))
        columns = [column for column, kept in zip(self.columns, self.kept, strict=True) if kept]
        return [self._name(columns[j]) for j in np.flatnonzero(errors * sizes > _UNDETERMINED_ERROR)]

    def fields(self) -> dict[str, Any]:
        separated = self.full.separates(self.null_fit)
        if separated:
            terms = self._undetermined()
            self.study.notes.warn(
                "Separation: some genotype's fitted chance is all but 0 or 1. The LODs are the likelihood's limits, "
                f"and stand. Do not quote the estimates or standard errors{f' of {listing(terms)}' if terms else ''}."
            )
        if self.full.status == UNFINISHED:
            self.study.notes.warn("The logistic regression had not converged, so its LOD may be too low.")
        return super().fields() | {
            "model": "binary",
            "separated": separated,
            "rss": -2 * self.full.log_likelihood,
            "null_rss": -2 * self.null_fit.log_likelihood,
        }


class _MovingBinaryLocus(MovingLocus):
    def _gains(self, null: Null, basis: Basis) -> Floats:
        outcomes = cast(BinaryRegression, self.model).outcomes
        rest = logistic(outcomes, null.covariates)
        model = BinaryModel.beside(rest, outcomes, null.covariates, layers=np.ones((1, len(outcomes))))
        return model.regression(in_blocks(basis.columns())).lod[: basis.n_positions]

    def _effects(self, null: Null, basis: Basis) -> Effects:
        study, outcomes = self.model.study, cast(BinaryRegression, self.model).outcomes
        return log_odds_effects(study, outcomes, null.covariates, basis.columns()[0], self.chromosome.sex_linked)


def binary_fields(
    study: Study, loci: Sequence[tuple[Chromosome, float]], pairs: Pairs, sex_linked: bool, drop: float
) -> dict[str, Any]:
    """All the fields of a `FitResult` that describe a binary model."""
    fields = fields_with_table(BinaryRegression(study, loci, pairs, sex_linked), drop, moving=_MovingBinaryLocus)
    return fields | {"details": replace(fields["details"], coding=f"{fields['details'].coding}, in log-odds")}
