"""A trait that is 0 or 1: its null model, and the fit of loci beside it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from scanfit.qtl.likelihoods.binary_kernels import EXTREME_CHANGE, EXTREME_LOG_ODDS, BinaryTrait, BinaryWork, fit_binary
from scanfit.qtl.likelihoods.fits import Fits
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints, reused
from scanfit.runtime.errors import InputError, counted, listing
from scanfit.runtime.lanes import WIDE

MOST_STEPS = 2000  # a regular fit takes about five, and one that separates about thirty
_NOTHING_LEFT = 1e-4  # a null model whose log-likelihood is this near to 0 predicts every individual
_MOST_LOG_ODDS = 40.0  # beyond this an individual's weight is lost in rounding
_FEW = 5  # individuals in the rarer class, below which a LOD says little


class Logistic(NamedTuple):
    """One logistic regression."""

    log_odds: Floats
    log_likelihood: float
    status: int

    def separates(self, null: "Logistic") -> bool:
        """Whether it makes some outcome all but certain that the null model does not."""
        moved = np.abs(self.log_odds - null.log_odds) > EXTREME_CHANGE
        return bool((moved & (np.abs(self.log_odds) > EXTREME_LOG_ODDS)).any())

    def estimates(self, design: Floats) -> tuple[Floats, Floats]:
        """The coefficients of independent rows that span the model, and a square root of their covariance."""
        lengths = np.linalg.norm(design, axis=1)
        scaled = design.T / lengths
        root_weights = 0.5 / np.cosh(np.clip(self.log_odds, -_MOST_LOG_ODDS, _MOST_LOG_ODDS) / 2)
        spread = np.linalg.inv(np.linalg.qr(scaled * root_weights[:, None], mode="r"))
        return np.linalg.lstsq(scaled, self.log_odds, rcond=None)[0] / lengths, spread / lengths[:, None]


def logistic(values: Floats, basis: Floats) -> Logistic:
    """The regression of 0s and 1s on orthonormal rows."""
    n = len(values)
    trait = BinaryTrait(values=values, offset=np.zeros(n), covariates=basis * np.sqrt(n), layers=np.ones((1, n)))
    fits = BinaryModel(trait, 0.0).regression(np.empty((1, 0, n, WIDE)))
    return Logistic(
        log_odds=fits.parameters[0, :, 0] @ trait.covariates,
        log_likelihood=float(fits.gains[0, 0]),
        status=int(fits.status[0, 0]),
    )


@dataclass(frozen=True)
class BinaryModel:
    """A trait with its fitted null model, from which each fit starts."""

    trait: BinaryTrait
    null_log_likelihood: float

    @classmethod
    def beside(cls, null: Logistic, values: Floats, basis: Floats, layers: Floats) -> Self:
        """`null` is the fit on the orthonormal rows `basis`. The layers have a length of at most 1."""
        size = np.sqrt(len(values))
        trait = BinaryTrait(values=values, offset=null.log_odds, covariates=basis * size, layers=layers * size)
        return cls(trait, null.log_likelihood)

    def reordered(self, order: Ints) -> Self:
        """The model in which genotype `i` meets the value and covariates of `order[i]`."""
        return replace(self, trait=BinaryTrait(*(rows.take(order, axis=-1) for rows in self.trait)))

    def regression(self, scores: Floats, tolerance: float = TOLERANCE) -> Fits:
        """Logistic regression on each block's scores, times each layer."""
        return self._fit(scores, mixture=False, tolerance=tolerance)

    def mixture(self, priors: Floats) -> Fits:
        """Interval mapping, given each block's genotype probabilities."""
        return self._fit(priors, mixture=True)

    def joint(self, priors: Floats, parameters: Floats, out: Floats) -> None:
        """Write the chance of each genotype together with the individual's value, under a mixture's parameters."""
        self._fit(priors, mixture=True, at=parameters, posterior=out)

    def _fit(
        self,
        genotypes: Floats,
        *,
        mixture: bool,
        tolerance: float = TOLERANCE,
        at: Floats | None = None,
        posterior: Floats | None = None,
    ) -> Fits:
        blocks, count, n, _ = genotypes.shape
        size = len(self.trait.covariates) + (count - 1 if mixture else count) * len(self.trait.layers)
        work = BinaryWork(
            columns=reused("columns", size, n, WIDE),
            slopes=reused("slopes", 3, n, WIDE),
            posterior=reused("posterior", 1, count, n, WIDE) if posterior is None else posterior,
        )
        parameters = np.zeros((blocks, size, WIDE)) if at is None else at
        heights, status = np.empty((blocks, WIDE)), np.empty((blocks, WIDE), np.int8)
        steps = MOST_STEPS if at is None else 0
        fit_binary(genotypes, mixture, self.trait, tolerance, steps, work, parameters, heights, status)
        return Fits(gains=heights - self.null_log_likelihood, status=status, parameters=parameters)


def zeros_and_ones(study: Study) -> Floats:
    """The study's trait, with 1 for the higher of its two values."""
    levels, counts = np.unique(study.values, return_counts=True)
    if len(levels) == 1:
        raise study.sample.nothing_to_map(study.trait, study.values)
    if len(levels) > 2:
        raise InputError(
            f"The binary model needs a trait with two values, but '{study.trait}' has {len(levels):,}: "
            f"{listing((f'{level:g}' for level in levels), 5)}. Recode it, or name its missing values with --na."
        )
    if levels.tolist() != [0, 1]:
        study.notes.info(
            f"The binary model is for the chance that '{study.trait}' is {levels[1]:g}, not {levels[0]:g}."
        )
    if counts.min() < _FEW:
        study.notes.warn(
            f"'{study.trait}' is {levels[counts.argmin()]:g} in only {counted(int(counts.min()), 'individual')}, "
            "which is too few to map."
        )
    return np.asarray(study.values == levels[1], float)


def fit_null(study: Study, values: Floats, basis: Floats) -> Logistic:
    """The null model on these orthonormal rows, with its own separation refused or reported."""
    null = logistic(values, basis)
    if null.log_likelihood > -_NOTHING_LEFT:
        raise InputError(f"The trait '{study.trait}' is fully explained by the covariates, so there is nothing to map.")
    if certain := int((np.abs(null.log_odds) > EXTREME_LOG_ODDS).sum()):
        study.notes.warn(
            f"Separation: the null model alone makes the outcome of {counted(certain, 'individual')} all but certain, "
            "as when a covariate's level or a sex has only one. They add next to nothing to the LOD."
        )
    return null


def binary_model(study: Study, values: Floats, sex_linked: bool, layers: Floats) -> BinaryModel:
    """Beside the study's own null model."""
    basis = study.sample.null(sex_linked).covariates
    return BinaryModel.beside(fit_null(study, values, basis), values, basis, layers)
