"""The permutation test of a search: of the whole model, and of its gain over the best model with one term fewer.

The whole model's LOD is high as soon as one locus is real. Whether the last term is needed shows in its gain. But a
permuted trait's gain at that same step would give too low a threshold: its last locus is the weakest of several
chance peaks, whereas beside real loci the last one is the strongest. So each permutation gives its greatest gain from
any one locus, on the way up from none. For an interaction, it gives the greater of its gains in the whole model and
between two loci. `scripts/trials/significance.py` measures the error rates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.searching.forms import Form, less_a_locus, less_an_interaction
from scanfit.qtl.searching.permutations import Models, Permutations, Route
from scanfit.qtl.searching.plan import DIRECT_METHODS, Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.searching.wiring import Pairs
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError
from scanfit.runtime.workers import Workers

# A smaller form is certified if that takes no longer than the whole model's search, or than this share of the
# effort. Otherwise its models are found by descents from the larger ones.
_CHEAP_SHARE_OF_EFFORT = 0.4
_STAGE_SECONDS = 0.01  # that the search of a form takes, however small
TERMS = ("locus", "interaction")


@dataclass(frozen=True, kw_only=True, eq=False)
class Gains:
    """For each kind of term, "locus" and perhaps "interaction": the gain over the best model with one fewer.

    Attributes
    ----------
    lod, smaller_lod, smaller_models
        The gain; and that model's LOD, and its terms as text.
    certified
        Whether both models are certified, for the trait and for all permutations. Either way, the trait's come
        from the very searches that the permutations got.
    maxima
        What each permutation gains by chance from one such term.
    """

    terms: tuple[str, ...] = axes("term")
    lod: Floats = axes("term")
    smaller_lod: Floats = axes("term")
    smaller_models: tuple[str, ...] = axes("term")
    certified: Array = axes("term")
    maxima: Floats = axes("term", "permutation")


class _Search(NamedTuple):
    """Of one smaller form. `run` takes the models of the larger forms."""

    pairs: Pairs
    seconds: float
    by_pair_scan: bool
    run: Callable[[Sequence[Models]], Models]


class _Level(NamedTuple):
    """The forms that have one term fewer than those of another level, and what was found for each."""

    searches: Sequence[_Search]
    models: Sequence[Models]

    @property
    def values(self) -> Floats:
        return np.asarray(np.min([own.values for own in self.models], axis=0))


class PermutationTest:
    """It is planned first, so that its time can be told before the work."""

    def __init__(self, study: Study, space: Space, plan: Plan, gains: bool, workers: Workers) -> None:
        self.study = study
        self.space = space
        self.plan = plan
        self.permutations = Permutations(study, space, workers)
        self.route = self.permutations.route_for(plan)
        self._fewer_loci: list[list[_Search]] = []  # from one locus fewer, down to a single one
        self._fewer_pairs: list[_Search] = []
        self._two_additive: list[_Search] = []
        if gains and plan.n_loci > 1:
            try:
                self._plan_smaller()
            except InputError as error:
                self._fewer_loci, self._fewer_pairs, self._two_additive = [], [], []
                study.notes.warn(f"The smaller models were not searched. {error}")

    @property
    def seconds(self) -> float:
        """About how long one core takes."""
        searches = [*(each for level in self._fewer_loci for each in level), *self._fewer_pairs, *self._two_additive]
        return self.route.seconds + sum(each.seconds for each in searches) + _STAGE_SECONDS * (1 + len(searches))

    def _plan_smaller(self) -> None:
        plan = self.plan
        levels = [[_Search(pairs=plan.pairs, seconds=0.0, by_pair_scan=self.route.by_pair_scan, run=_first)]]
        for n_loci in range(plan.n_loci, 1, -1):
            forms = less_a_locus(n_loci, [larger.pairs for larger in levels[-1]])
            levels.append([self._search(form, levels[-1]) for form in forms])
        self._fewer_loci = levels[1:]
        if plan.pairs:
            self._fewer_pairs = [self._search(form, levels[0]) for form in less_an_interaction(plan.n_loci, plan.pairs)]
        if plan.pairs and plan.n_loci > 2:
            self._two_additive = [self._search(form, levels[-2]) for form in less_an_interaction(2, ((0, 1),))]

    def _search(self, form: Form, larger: Sequence[_Search]) -> _Search:
        permutations = self.permutations
        shape = Plan(self.space, form.n_loci, form.pairs, "forward", None, 1.0)  # which needs no boxes for DIRECT
        seconds = permutations.descent_seconds(shape, len(form.starts))
        allowance = max(self.route.seconds, seconds, _CHEAP_SHARE_OF_EFFORT * self.plan.side_effort)
        scanned = any(each.by_pair_scan for each in larger)
        if not scanned and permutations.exact(shape).seconds >= allowance:
            return _Search(
                pairs=form.pairs, seconds=seconds, by_pair_scan=False, run=partial(self._descend, shape, form)
            )
        plan = Plan(self.space, form.n_loci, form.pairs, "auto", None, 1.0)
        route = permutations.pair_scan(plan)._replace(seconds=0.0) if scanned else permutations.exact(plan)
        return _Search(
            pairs=form.pairs, seconds=route.seconds, by_pair_scan=route.by_pair_scan, run=partial(_take, route)
        )

    def _descend(self, plan: Plan, form: Form, larger: Sequence[Models]) -> Models:
        return self.permutations.descended(plan, [larger[source].loci[:, loci] for source, loci in form.starts])

    def run(self) -> tuple[Models, Gains | None]:
        whole = self.route.run()
        return whole, self._gains(whole) if self._fewer_loci else None

    def _gains(self, whole: Models) -> Gains:
        plan, n = self.plan, self.study.sample.n
        if plan.method in DIRECT_METHODS:  # or it would gain on the smaller models just by leaving the grid
            whole = self.permutations.descended(plan, [self.space.nearest_points(whole.loci)])

        def below(larger: _Level, searches: Sequence[_Search]) -> _Level:
            return _Level(searches, [each.run(larger.models) for each in searches])

        def gain(larger: _Level, smaller: _Level) -> Floats:
            return np.maximum(lod_of(larger.values, n) - lod_of(smaller.values, n), 0.0)

        levels = [_Level([], [whole])]
        for searches in self._fewer_loci:
            levels.append(below(levels[-1], searches))
        smaller = [levels[1]]
        steps = [[*map(gain, levels, levels[1:]), lod_of(levels[-1].values, n)]]
        if self._fewer_pairs:
            smaller.append(below(levels[0], self._fewer_pairs))
            steps.append([gain(levels[0], smaller[1])])
        if self._two_additive:
            steps[1].append(gain(levels[-2], below(levels[-2], self._two_additive)))
        return Gains(
            terms=TERMS[: len(smaller)],
            lod=np.array([own[0][-1] for own in steps]),
            smaller_lod=np.array([lod_of(level.values[-1], n) for level in smaller]),
            smaller_models=tuple(map(self._described, smaller)),
            certified=np.array([all(own.certified.all() for own in (whole, *level.models)) for level in smaller]),
            maxima=np.array([np.max(own, axis=0)[:-1] for own in steps]),
        )

    def _described(self, level: _Level) -> str:
        """The trait's best model of a level, such as "1@68.3 + 4@29.5 + 1@68.3:4@29.5"."""
        best = int(np.argmin([own.values[-1] for own in level.models]))
        points = level.models[best].loci[-1]
        labels = list(map(self.space.label, points))
        pairs = [f"{labels[a]}:{labels[b]}" for a, b in level.searches[best].pairs]
        return " + ".join([*(labels[j] for j in np.argsort(points)), *pairs])


def _first(larger: Sequence[Models]) -> Models:
    return larger[0]


def _take(route: Route, larger: Sequence[Models]) -> Models:
    return route.run()
