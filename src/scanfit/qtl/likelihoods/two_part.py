"""The two-part model of Broman (2003), for a trait with a spike at one end, such as the survivors of a trial.

An individual is in the spike with a chance that depends on its genotype, and is otherwise normal with a mean
that does. Given either part's parameters, the other is an ordinary mixture whose genotype probabilities have
been updated by the first. So the two are fitted in turn, until neither gains.
"""

import numpy as np

from scanfit.qtl.likelihoods.binary import binary_model
from scanfit.qtl.likelihoods.blocks import UNFINISHED
from scanfit.qtl.likelihoods.fits import Fits, layers_of, probabilities_of
from scanfit.qtl.likelihoods.normal import fit_normal, reordered
from scanfit.qtl.likelihoods.normal_kernels import NormalTrait
from scanfit.qtl.likelihoods.stretch_scan import Curve, StretchScan
from scanfit.qtl.reading.trait_checks import check_traits
from scanfit.qtl.scanning.one_locus import Stretch
from scanfit.qtl.setup.sample import Null, orthonormal, transformed
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints, aligned_zeros
from scanfit.runtime.errors import InputError, counted

_MOST_ROUNDS = 500
_SMALLEST_GAIN = 1e-6  # of a round; well above the accuracy of the fits within it


def split_trait(study: Study, spike: str | None) -> tuple[Floats, Floats]:
    """1 for those in the spike; and the others' values, transformed, with 0 for those in the spike."""
    levels, counts = np.unique(study.values, return_counts=True)
    if len(levels) == 1:
        raise study.sample.nothing_to_map(study.trait, study.values)
    if spike is None:
        if counts[0] == counts[-1]:
            raise InputError(
                f"The two-part model needs a spike, but '{study.trait}' has {counted(int(counts[0]), 'individual')} "
                f"at each end ({levels[0]:g} and {levels[-1]:g}). If one end is a spike, choose it with --spike."
            )
        spike = "low" if counts[0] > counts[-1] else "high"
    end = 0 if spike == "low" else -1
    others = study.values != levels[end]
    study.notes.info(
        f"The spike is the {counted(int(counts[end]), 'individual')} with '{study.trait}' {levels[end]:g}."
    )
    if counts[end] < counts[-1 - end] or counts[end] == 1:
        study.notes.warn(f"The {spike} end of '{study.trait}' does not look like its spike. Check --spike.")
    ranked = study.design.transform == "rank-normal"
    check_traits(study.cross.traits, [study.trait], study.sample.rows[others], study.notes, ranked=ranked)
    values = np.zeros(len(others))
    values[others] = transformed(study.values[others], study.design.transform, study.trait)
    return np.asarray(~others, float), values


class TwoPartScan(StretchScan):
    """The LOD is for a locus that acts on either part. The curve's `lod_p` and `lod_mu` test each part alone."""

    def __init__(self, study: Study, stretch: Stretch, in_spike: Floats, values: Floats) -> None:
        sample, others = study.sample, 1 - in_spike
        self.n_positions = stretch.n_positions
        self.priors = probabilities_of(stretch, sample)
        layers = layers_of(sample, stretch.sex_linked)
        covariates = orthonormal(sample.null(stretch.sex_linked).covariates * others)[0]
        n_others, n_genotypes = int(others.sum()), self.priors.shape[1]
        residual, rss = Null(covariates, covariates[:0]).residuals(values)
        n_parameters = len(covariates) + (n_genotypes - 1) * len(layers)
        n_levels = len(np.unique(values[others > 0]))
        if n_others <= n_parameters or n_levels <= n_genotypes or rss == 0:
            raise InputError(
                f"Outside its spike, '{study.trait}' has {counted(n_levels, 'value')} in "
                f"{counted(n_others, 'individual')}, which leaves too little for the two-part model. "
                "Use --model binary or np."
            )
        self.normal = NormalTrait(values=residual[None], covariates=covariates, layers=layers * others, n=n_others)
        self.binary = binary_model(study, in_spike, stretch.sex_linked, layers)
        # Where R/qtl fits a single mean, it takes the variance with n - 1. That adds about 0.11/n to the LOD.
        self.offset = 0.0
        if len(self.binary.trait.covariates) == 1:
            self.offset = -0.5 * (n_others * np.log1p(-1 / n_others) + 1)

    def lod(self, order: Ints) -> tuple[Floats, Array]:
        binary, normal = self.binary.reordered(order), reordered(self.normal, order)
        shape = (len(self.priors), self.priors.shape[-1])
        gains, status = np.full(shape, -np.inf), np.zeros(shape, np.int8)
        active, priors, start = np.arange(len(gains)), self.priors, None  # the blocks that still gain
        updated, scratch = priors, aligned_zeros(*priors.shape)
        for _ in range(_MOST_ROUNDS):
            own = scratch[: len(active)]
            spike = binary.mixture(updated)  # from the null model, since a chance that reached 0 could not return
            binary.joint(priors, spike.parameters, own)
            rest = fit_normal(own, normal, start=start)
            gaining = rest.gains - gains[active] > _SMALLEST_GAIN
            gains[active] = rest.gains
            status[active] = np.where(gaining, UNFINISHED, np.maximum(spike.status, rest.status))
            left = gaining.any(axis=1)
            if not left.any():
                break
            if not left.all():
                active, priors = active[left], priors[left]
            start, updated = rest.parameters[left], scratch[: len(active)]
            fit_normal(priors, normal, start=start, most_cycles=0, posterior=updated)
        both = Fits(gains=gains - binary.null_log_likelihood + self.offset, status=status, parameters=np.empty(0))
        return both.lod, status.ravel()

    def curve(self, n: int) -> Curve:
        both = super().curve(n)
        without = {
            "lod_p": fit_normal(self.priors, self.normal).lod + self.offset / np.log(10),
            "lod_mu": self.binary.mixture(self.priors).lod,
        }
        parts = {name: np.maximum(both.lod - lod[: self.n_positions], 0.0) for name, lod in without.items()}
        return both._replace(parts=parts)
