"""The same search on each permutation of the trait."""

from collections.abc import Callable

import numpy as np

from scanfit.qtl.scanning.two_locus import MOST_POSITIONS, STATISTICS, PairRules, PairScan
from scanfit.qtl.searching.methods import Searcher
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, round_up
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.workers import Workers

_BLOCK = 16  # permutations in one matrix product, whose last bits could depend on its shape
_MOST_AT_ONCE = 256  # permutations whose targets and stacks are held together
_AUTO_EFFORT = 0.02  # with `auto`, each permutation gets this share of the trait's effort


def search_permutations(study: Study, space: Space, plan: Plan, workers: Workers) -> tuple[Floats, int]:
    """The best LOD of each permutation, and how many of them are certified."""
    count = study.shuffles.count
    if not count:
        return np.empty(0), 0
    if _suits_pair_scan(study, plan):
        rules = PairRules(joint=False, one_null=True, min_distance=space.min_distance)
        maxima = PairScan(study, rules, workers).permuted()
        return maxima[:, STATISTICS.index("full" if plan.pairs else "add")].copy(), count
    effort = plan.effort * _AUTO_EFFORT if plan.method == "auto" else plan.effort
    search = _together if study.sample.permutes_simply else _in_turn
    work = search(study, space, plan, effort, workers)
    with workers.stage("Permuting", count):
        lowest, certified = workers.collect(work, count, most=_MOST_AT_ONCE)
    return lod_of(lowest, study.sample.n), int(certified.sum())


def _suits_pair_scan(study: Study, plan: Plan) -> bool:
    """The two-locus scan is exact, and is the faster once the permutations fill its vector lanes."""
    return (
        plan.method in ("auto", "certified", "exhaustive")
        and plan.n_loci == 2
        and study.sample.permutes_simply
        and study.shuffles.count >= WIDE
        and sum(map(len, study.genome)) <= MOST_POSITIONS
    )


def _together(study: Study, space: Space, plan: Plan, effort: float, workers: Workers) -> Callable[[range], Outcome]:
    """For permutations that change only the right-hand side, and so share one table of products."""
    sample, shuffles = study.sample, study.shuffles
    null = sample.null(study.sex_linked)
    moving = np.vstack([null.moving, study.residual(study.sex_linked)])
    searcher = Searcher(space, plan, null.fixed, shuffles.count, workers)

    def work(span: range) -> Outcome:
        first = span.start - span.start % _BLOCK
        orders = shuffles.orders(sample, (first, round_up(span.stop, _BLOCK)))
        values = np.ascontiguousarray(moving[:, orders].transpose(1, 0, 2))
        targets = np.concatenate([searcher.fitter.targets(block) for block in np.split(values, len(values) // _BLOCK)])
        own = slice(span.start - first, span.stop - first)
        found = searcher.run(values[own], effort, alone=False, targets=targets[own])
        return found.values, found.certified

    return work


def _in_turn(study: Study, space: Space, plan: Plan, effort: float, workers: Workers) -> Callable[[range], Outcome]:
    """For permutations that change the model's columns, so that each is a search of its own."""
    sample = study.sample
    covariates = sample.null(study.sex_linked).covariates
    values = study.residual(study.sex_linked)[None, None]

    def work(span: range) -> Outcome:
        found = []
        for order in study.shuffles.orders(sample, (span.start, span.stop)):
            shuffled = Space(study.genome, sample.shuffled(order), space.min_distance)
            found.append(Searcher(shuffled, plan, covariates, 1, workers).run(values, effort, alone=True))
        return np.concatenate([each.values for each in found]), np.concatenate([each.certified for each in found])

    return work
