"""A normal trait as a mixture over genotypes."""

import numpy as np

from scanfit.qtl.likelihoods.fits import Fits
from scanfit.qtl.likelihoods.normal_kernels import NormalTrait, fit_mixtures
from scanfit.runtime.arrays import Floats, Ints, reused
from scanfit.runtime.lanes import WIDE

MOST_CYCLES = 1000  # of three steps each; nearly all fits take under ten


def reordered(trait: NormalTrait, order: Ints) -> NormalTrait:
    """The trait in which genotype `i` meets the values and covariates of `order[i]`."""
    return NormalTrait(
        values=trait.values.take(order, axis=1),
        covariates=trait.covariates.take(order, axis=1),
        layers=trait.layers.take(order, axis=1),
        n=trait.n,
    )


def fit_normal(
    priors: Floats,
    trait: NormalTrait,
    *,
    start: Floats | None = None,
    most_cycles: int = MOST_CYCLES,
    posterior: Floats | None = None,
) -> Fits:
    """Fit from the null model, or from the parameters `start`, which are overwritten. See `fit_mixtures`."""
    blocks, n_genotypes = priors.shape[:2]
    from_null = start is None
    if start is None:
        start = np.zeros((blocks, len(trait.covariates) + (n_genotypes - 1) * len(trait.layers) + 1, WIDE))
        start[:, -1] = 1.0
    if posterior is None:
        posterior = reused("posterior", 1, *priors.shape[1:])
    fits = Fits(gains=np.empty((blocks, WIDE)), status=np.empty((blocks, WIDE), np.int8), parameters=start)
    fit_mixtures(priors, trait, from_null, most_cycles, fits.parameters, posterior, fits.gains, fits.status)
    return fits
