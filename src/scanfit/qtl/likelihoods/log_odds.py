"""A locus's effects on a binary trait, for the table of QTL."""

import numpy as np

from scanfit.qtl.likelihoods.binary import logistic
from scanfit.qtl.scanning.effects import Effects, effect_terms
from scanfit.qtl.setup.sample import orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats


def log_odds_effects(study: Study, outcomes: Floats, null: Floats, columns: Floats, sex_linked: bool) -> Effects:
    """As `EffectFit` gives for one position of a `main_basis`, beside the orthonormal rows `null`, but in log-odds.

    The share of the variance is left unknown.
    """
    design = np.vstack([null, columns])
    basis, kept = orthonormal(design)
    fitted, spread = logistic(outcomes, basis).estimates(design[kept])
    terms = effect_terms(study.sample, study.cross.cross_type, sex_linked, by_group=False)
    effects = Effects.unknown(1)
    for number, (unit, *own) in enumerate(terms):
        weights = np.zeros(len(design))
        weights[len(null) : len(null) + len(own)] = own
        if (total := weights[kept].sum()) > 0:
            weights = weights[kept] * unit / total * abs(study.sample.modulators[0, 0])
            effects.values[0, number] = weights @ fitted
            effects.errors[0, number] = np.linalg.norm(weights @ spread)
    return effects
