"""Ways to search each permutation of a trait. The trait itself goes the same way, as the last of them.

A permutation test holds its level only if the trait's LOD comes from the very search that the permutations got.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from scanfit.qtl.scanning.two_locus import MOST_POSITIONS, STATISTICS, PairRules, PairScan, permuting_seconds
from scanfit.qtl.searching.batch.certifier import Best, Certifier, joined
from scanfit.qtl.searching.methods import Found, Searcher
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints, round_up
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.properties import cached_property
from scanfit.runtime.workers import Workers

_BLOCK = 16  # permutations in one matrix product, whose last bits could depend on its shape
_MOST_AT_ONCE = 256  # permutations whose targets and stacks are held together
_SETUP_SECONDS = 0.01  # of a permutation that needs tables of its own
_QUICK_SHARE = 0.02  # of the trait's effort: what a permutation's branch and bound gets where `auto` cannot certify
_AFFORDABLE_SHARE = 0.1  # of the trait's effort: what `auto` will spend on each permutation to certify them all
_OVERRUN = 10.0  # a permutation may take so many times its estimate before it is given up


class Models(NamedTuple):
    """The best model of each permutation, and last that of the trait."""

    loci: Array  # numbered as the plan's interactions are; grid points, or coordinates for the DIRECT methods
    values: Floats  # RSS1/RSS0
    certified: Array
    evaluations: Floats


class Route(NamedTuple):
    """A way to search them all, with about how many seconds of one core it takes."""

    seconds: float
    certifies: bool
    run: Callable[[], Models]
    by_pair_scan: bool = False


# Takes a searcher, the traits' values and targets, and their numbers among the permutations.
_Step = Callable[[Searcher, Floats, Floats, slice], Found]


class Permutations:
    def __init__(self, study: Study, space: Space, workers: Workers) -> None:
        self.study = study
        self.space = space
        self.workers = workers
        self.count = study.shuffles.count + 1
        self._null = study.sample.null(study.sex_linked)
        self._moving = np.vstack([self._null.moving, study.residual(study.sex_linked)])

    def route_for(self, plan: Plan) -> Route:
        """The way that a plan's method asks for. The choice rests on counts alone, and not on the clock."""
        if plan.method not in ("auto", "certified"):
            exhaustive = plan.method == "exhaustive"
            if exhaustive and self._suits_pair_scan(plan):
                return self.exact(plan)
            seconds = self.count * (plan.search_seconds(self.space) + self._setup)
            return Route(seconds=seconds, certifies=exhaustive, run=partial(self._searched, plan, plan.effort))
        exact = self.exact(plan)
        allowance, effort = plan.effort, plan.effort  # for each permutation: if all can be certified, and if not
        if plan.method == "auto":
            allowance, effort = plan.effort * _AFFORDABLE_SHARE, plan.effort * _QUICK_SHARE
        if exact.seconds < plan.effort + allowance * self.study.shuffles.count:
            return exact
        seconds = self.count * (plan.search_seconds(self.space) + effort + self._setup)
        return Route(seconds=seconds, certifies=False, run=partial(self._searched, plan, effort))

    def exact(self, plan: Plan) -> Route:
        """The quickest way to certify them all."""
        if not self.study.sample.permutes_simply:
            each = Certifier(self.space, plan, self._null.covariates).effort(1)
            limit = max(plan.effort, _OVERRUN * each)
            return Route(
                seconds=self.count * (each + self._setup), certifies=True, run=partial(self._searched, plan, limit)
            )
        if self._suits_pair_scan(plan):
            return self.pair_scan(plan)
        certifier = self._certifier(plan)
        seconds = certifier.effort(self.count)
        limit = max(plan.effort, _OVERRUN * seconds / self.count)
        return Route(seconds=seconds, certifies=True, run=partial(self._certified, certifier, limit))

    def pair_scan(self, plan: Plan) -> Route:
        """One two-locus scan gives the maxima of all three forms of up to two loci, but not the permutations' loci."""
        seconds = permuting_seconds(self.study)
        return Route(seconds=seconds, certifies=True, run=partial(self._scanned, plan), by_pair_scan=True)

    def descent_seconds(self, plan: Plan, n_starts: int) -> float:
        return self.count * (n_starts * plan.settling_seconds(self.space) + self._setup)

    def descended(self, plan: Plan, starts: Sequence[Ints]) -> Models:
        """The best of the local searches from each of the `starts`, which have a row of loci for each permutation."""

        def step(searcher: Searcher, values: Floats, targets: Floats, own: slice) -> Found:
            return searcher.descend(targets, [loci[own] for loci in starts])

        return self._each(plan, step)

    @property
    def _setup(self) -> float:
        return 0.0 if self.study.sample.permutes_simply else _SETUP_SECONDS

    def _orders(self, start: int, stop: int) -> Ints:
        """Beyond the last permutation, they leave the trait as it is."""
        sample, shuffles = self.study.sample, self.study.shuffles
        orders = shuffles.orders(sample, (start, stop))
        orders[max(shuffles.count - start, 0) :] = np.arange(sample.n)
        return orders

    def _values(self, span: range) -> Floats:
        return np.ascontiguousarray(self._moving[:, self._orders(span.start, span.stop)].transpose(1, 0, 2))

    def _certifier(self, plan: Plan) -> Certifier:
        return Certifier(self.space, plan, self._null.fixed, len(self._null.moving))

    def _certified(self, certifier: Certifier, limit: float) -> Models:
        with self.workers.stage(_label(certifier.plan), self.count):
            best = joined([own for _, own in certifier.spread(self.count, self._values, limit, self.workers)])
        return _models(certifier.plan, best)

    def _searched(self, plan: Plan, effort: float) -> Models:
        alone = not self.study.sample.permutes_simply
        return self._each(plan, lambda searcher, values, targets, _: searcher.run(values, effort, alone, targets))

    def _each(self, plan: Plan, step: _Step) -> Models:
        work = self._together(plan, step) if self.study.sample.permutes_simply else partial(self._in_turn, plan, step)
        with self.workers.stage(_label(plan), self.count):
            return Models(*self.workers.collect(work, self.count, most=_MOST_AT_ONCE))

    def _together(self, plan: Plan, step: _Step) -> Callable[[range], Outcome]:
        """For permutations that change only the right-hand side, and so share one table of products."""
        searcher = Searcher(self.space, plan, self._null.fixed, self.count, self.workers)

        def work(span: range) -> Outcome:
            first = span.start - span.start % _BLOCK
            values = self._values(range(first, round_up(span.stop, _BLOCK)))
            blocks = np.split(values, len(values) // _BLOCK)
            targets = np.concatenate([searcher.fitter.targets(block) for block in blocks])
            own = slice(span.start - first, span.stop - first)
            return tuple(_models(plan, step(searcher, values[own], targets[own], slice(span.start, span.stop))))

        return work

    def _in_turn(self, plan: Plan, step: _Step, span: range) -> Outcome:
        """For permutations that change the model's columns, so that each is a search of its own."""
        study, values = self.study, self._moving[None, -1:]
        found = []
        for number, order in zip(span, self._orders(span.start, span.stop), strict=True):
            shuffled = Space(study.genome, study.sample.shuffled(order), self.space.min_distance)
            searcher = Searcher(shuffled, plan, self._null.covariates, 1, self.workers)
            targets = searcher.fitter.targets(values)
            found.append(_models(plan, step(searcher, values, targets, slice(number, number + 1))))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _suits_pair_scan(self, plan: Plan) -> bool:
        return (
            plan.n_loci == 2
            and self.study.sample.permutes_simply
            and sum(map(len, self.study.genome)) <= MOST_POSITIONS
            and permuting_seconds(self.study) < self._certifier(plan).effort(self.count)
        )

    @cached_property
    def _pair_maxima(self) -> Floats:
        rules = PairRules(joint=False, one_null=True, min_distance=self.space.min_distance)
        return PairScan(self.study, rules, self.workers).permuted()

    def _scanned(self, plan: Plan) -> Models:
        column = -1 if plan.n_loci == 1 else STATISTICS.index("full" if plan.pairs else "add")
        maxima = 10 ** (-2 * self._pair_maxima[:, column] / self.study.sample.n)
        searcher = Searcher(self.space, plan, self._null.covariates, 1, self.workers)
        own = _models(plan, searcher.run(self._moving[None, -1:], math.inf, alone=True))
        rest = Models(
            loci=np.full((len(maxima), plan.n_loci), -1),
            values=maxima,
            certified=np.ones(len(maxima), bool),
            evaluations=np.zeros(len(maxima)),
        )
        return Models(*map(np.concatenate, zip(rest, own, strict=True)))


def _models(plan: Plan, found: Found | Best) -> Models:
    return Models(
        loci=plan.as_asked(found.loci, found.wiring),
        values=found.values,
        certified=found.certified,
        evaluations=found.evaluations,
    )


def _label(plan: Plan) -> str:
    return f"Permuting, {plan.form}"
