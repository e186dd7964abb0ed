"""The certified search of each permutation of a trait."""

import numpy as np

from scanfit.qtl.searching.batch.certifier import Best, Certifier, joined
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.workers import Workers


def permutation_effort(study: Study, space: Space, plan: Plan) -> float:
    """About how many seconds of one core `certify_permutations` takes."""
    null, count = study.sample.null(study.sex_linked), study.shuffles.count
    if study.sample.permutes_simply:
        return Certifier(space, plan, null.fixed, len(null.moving)).effort(count)
    return count * Certifier(space, plan, null.covariates).effort(1)


def certify_permutations(study: Study, space: Space, plan: Plan, effort: float, workers: Workers) -> Best:
    """The best model of each of the study's permutations, of which there must be one, with this effort for each."""
    search = _together if study.sample.permutes_simply else _in_turn
    with workers.stage("Permuting", study.shuffles.count):
        return search(study, space, plan, effort, workers)


def _together(study: Study, space: Space, plan: Plan, effort: float, workers: Workers) -> Best:
    """For permutations that change only the right-hand sides: the trait and its additive covariates."""
    null = study.sample.null(study.sex_linked)
    moving = np.vstack([null.moving, study.residual(study.sex_linked)])

    def permuted(span: range) -> Floats:
        orders = study.shuffles.orders(study.sample, (span.start, span.stop))
        return np.ascontiguousarray(moving[:, orders].transpose(1, 0, 2))

    certifier = Certifier(space, plan, null.fixed, len(null.moving))
    return joined([best for _, best in certifier.spread(study.shuffles.count, permuted, effort, workers)])


def _in_turn(study: Study, space: Space, plan: Plan, effort: float, workers: Workers) -> Best:
    """For weights and interactive covariates, which change the model's columns: each is a search of its own."""
    sample = study.sample
    covariates = sample.null(study.sex_linked).covariates
    values = study.residual(study.sex_linked)[None, None]

    def work(span: range) -> Outcome:
        found = []
        for order in study.shuffles.orders(sample, (span.start, span.stop)):
            shuffled = Space(study.genome, sample.shuffled(order), space.min_distance)
            found.append(Certifier(shuffled, plan, covariates).run(values, effort, workers))
        return tuple(joined(found))

    return Best(*workers.collect(work, study.shuffles.count))
