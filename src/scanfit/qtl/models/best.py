"""The best model of one form, for each of some traits that share a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scanfit.optimize import direct
from scanfit.qtl.models.profiles import Profiles, leftmost, profiles_of
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.searching.batch.certifier import Certifier
from scanfit.qtl.searching.lattice import IMPROVEMENT, Move
from scanfit.qtl.searching.methods import Found, Searcher
from scanfit.qtl.searching.permutations import Models
from scanfit.qtl.searching.plan import DIRECT_METHODS, MOST_LOCI, Plan
from scanfit.qtl.searching.space import Fitter, Space
from scanfit.qtl.searching.wiring import Interactions, Pairs, as_array, parse_interactions
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.properties import cached_property
from scanfit.runtime.workers import Serial, Workers

# In the model that is shown beside one with a close pair. If the limit were just that of "close", the same pair
# would often come back, pushed apart to it: hyper's does.
APART_CM = 50.0
# Of RSS1/RSS0. The search's quick fit and the full one agree to 1e-8 on an ordinary model, and to 1e-4 where loci
# nearly coincide. On a model that is singular to rounding, the quick fit can be wrong in its first digit.
_MOST_DISAGREEMENT = 1e-3
_LONG_TASK_SECONDS = 10.0
_MOST_WASTE = 1.15  # the factor by which halving a task may raise the whole work
_LEAST_SECONDS = 0.01  # that one trait's own search takes, however small it is


@dataclass(frozen=True, kw_only=True)
class Query:
    """The options of `search` that say what to look for, and how."""

    loci: int
    interactions: Interactions
    method: str
    min_distance: float
    effort: float | None
    patience: float

    def __post_init__(self) -> None:
        if not 1 <= self.loci <= MOST_LOCI:
            raise InputError(f"The number of loci must be from 1 to {MOST_LOCI}, not {self.loci}.")
        parse_interactions(self.interactions, self.loci)

    @property
    def pairs(self) -> Pairs:
        return parse_interactions(self.interactions, self.loci)

    def options(self) -> dict[str, Any]:
        return dict(vars(self))


@dataclass(frozen=True, kw_only=True)
class BestModel:
    """One trait's. Its loci are numbered as the interactions are: grid points, or DIRECT's coordinates."""

    loci: Array
    value: float  # RSS1/RSS0
    certified: bool
    evaluations: float
    floor: float = 0.0  # no model on the grid has a lower value
    tally: Floats | None = None  # DIRECT's

    def counted(self, what: int) -> int:
        """An entry of DIRECT's tally, such as `direct.IMPROVED_AT`."""
        return 0 if self.tally is None else int(self.tally[what])

    @property
    def exhausted(self) -> bool:
        return bool(self.counted(direct.EXHAUSTED))


class Apart(NamedTuple):
    """A model in which no two loci within `APART_CM` have opposite effects."""

    regression: Regression
    points: Ints
    certified: bool  # as at least as good as any whose loci are all that far apart


class ModelSearch:
    """`study` is any of the traits."""

    def __init__(self, study: Study, query: Query, workers: Workers) -> None:
        self.query = query
        self.workers = workers
        self._here = Serial()  # moving one locus takes less time than handing it to a thread
        self.space = Space(study.genome, study.sample, query.min_distance)
        self.plan = Plan(self.space, query.loci, query.pairs, query.method, query.effort, query.patience)
        self._covariates = study.sample.null(study.sex_linked).covariates
        self._searcher: Searcher | None = None
        self.certifier = Certifier(self.space, self.plan, self._covariates)

    @cached_property
    def _fitter(self) -> Fitter:
        """For placing a model. Its few fits would not repay the table of products that a search may build."""
        if self._searcher:
            return self._searcher.fitter
        fits = self.plan.n_loci * len(self.space.axis)
        return Fitter(self.space, self._covariates, self.plan.n_columns, bool(self.plan.pairs), fits)

    def shares_work(self, n_traits: int) -> bool:
        """Whether so many traits are certified together, and not searched one by one."""
        if self.plan.method not in ("auto", "certified") or n_traits == 1:
            return False
        together = self.certifier.effort(n_traits) / n_traits
        return together < min(self.plan.effort, max(self.certifier.effort(1) / 2, _LEAST_SECONDS))

    def task_size(self, n_traits: int) -> int:
        """How many of these to certify together: fewer than all, if that brings checkpoints at little cost."""
        size, effort = min(self.certifier.block, n_traits), self.certifier.effort
        while size > 1 and effort(size) > _LONG_TASK_SECONDS and 2 * effort(size // 2) < _MOST_WASTE * effort(size):
            size = -(-size // 2)
        return size

    def seconds(self, n_traits: int) -> float:
        """About how long one core takes to search so many."""
        if self.shares_work(n_traits):
            return self.certifier.effort(n_traits) + n_traits * _LEAST_SECONDS / 2
        certifying = min(self.plan.effort, self.certifier.effort(1)) if math.isfinite(self.plan.effort) else 0.0
        return n_traits * (_LEAST_SECONDS + self.plan.search_seconds(self.space) + certifying)

    def best_of_each(self, studies: Sequence[Study]) -> list[BestModel]:
        if not self.shares_work(len(studies)):
            return list(map(self.best, studies))
        best = self.certifier.run(np.concatenate(list(map(_values, studies))), self.plan.effort, self.workers)
        found = Found(**best._asdict())
        return [self._row(found, i) if best.certified[i] else self.best(study) for i, study in enumerate(studies)]

    def best(self, study: Study, tested: Models | None = None) -> BestModel:
        """`tested` is what the permutations' search found, with the trait's own model last."""
        known = None
        if tested is not None and self.plan.method in ("auto", "certified", "exhaustive"):
            known = BestModel(
                loci=tested.loci[-1],
                value=float(tested.values[-1]),
                certified=bool(tested.certified[-1]),
                evaluations=float(tested.evaluations[-1]),
            )
        if known and known.certified:
            return known
        self._searcher = self._searcher or Searcher(self.space, self.plan, self._covariates, 1, self.workers)
        own = self._row(self._searcher.run(_values(study), self.plan.effort, alone=True), 0)
        return (
            replace(own, loci=known.loci, value=known.value) if known and known.value < own.value - IMPROVEMENT else own
        )

    def _row(self, found: Found, i: int) -> BestModel:
        return BestModel(
            loci=self.plan.as_asked(found.loci[i, None], found.wiring[i, None])[0],
            value=float(found.values[i]),
            certified=bool(found.certified[i]),
            evaluations=float(found.evaluations[i]),
            floor=found.floor,
            tally=None if found.tallies is None else found.tallies[i],
        )

    def fitted(self, study: Study, best: BestModel) -> tuple[Regression, Ints]:
        """The model in full, and the grid points nearest to its loci."""
        space, plan = self.space, self.plan
        if not math.isfinite(best.value):
            raise InputError(
                f"The method '{plan.method}' left no room for {plan.n_loci} loci {space.min_distance:g} cM apart. "
                "Use `certified`."
            )
        if plan.method in DIRECT_METHODS:
            return self._regression(study, list(map(space.locate_on_axis, best.loci))), space.nearest_points(best.loci)
        points = leftmost(self._fitter, self._targets(study), best.loci, plan.pairs, self._here)
        return self._at(study, points), points

    def confirmed(self, study: Study, best: BestModel, regression: Regression) -> BestModel:
        """A model that won by a value which its full fit does not bear out proves nothing."""
        shortfall = regression.rss / regression.null_rss - best.value
        if self.plan.method in DIRECT_METHODS or shortfall <= _MOST_DISAGREEMENT:  # DIRECT's values are of cubics
            return best
        study.notes.warn(
            f"The search for {study.trait} ended on a model whose terms are too nearly dependent to rank it. Its LOD "
            "is right, but a better model may exist. Use fewer loci or interactions, or a greater --min-distance."
        )
        return replace(best, certified=False, floor=0.0)

    def profiles(self, study: Study, points: Ints) -> Profiles:
        return profiles_of(self._fitter, self._targets(study), points, self.plan.pairs, self._here)

    def without_close_pairs(self, studies: Sequence[Study]) -> list[Apart | None]:
        """For each trait, the best model found in which no two loci within `APART_CM` have opposite effects.

        It is the best with all loci that far apart, improved by any move that makes no such pair.
        None where the map, or the memory, has no room.
        """
        try:
            query = replace(self.query, method="auto", min_distance=APART_CM, effort=self.plan.side_effort)
            apart = ModelSearch(studies[0], query, self.workers).best_of_each(studies)
        except InputError as error:
            studies[0].notes.info(f"No model without a close pair is shown. {error}")
            return [None] * len(studies)
        return [
            self._drawn_together(study, best) if math.isfinite(best.value) else None
            for study, best in zip(studies, apart, strict=True)
        ]

    def outdoes(self, other: Apart, regression: Regression) -> bool:
        """An uncertified search can miss what the second one finds. The methods to compare with keep their own."""
        return self.plan.method in ("auto", "certified") and other.regression.lod > regression.lod

    def _drawn_together(self, study: Study, best: BestModel) -> Apart:
        fitter, targets, pairs = self._fitter, self._targets(study), self.plan.pairs
        points = leftmost(fitter, targets, best.loci, pairs, self._here)
        value, n_loci = best.value, len(points)
        j = quiet = 0  # the locus to move, and how many in a row have stayed
        while quiet < n_loci:
            move = Move(locus=j, n_loci=n_loci, n_pairs=len(pairs), first=0, last=len(self.space.axis) - 1)
            job = fitter.slide(targets, points[None].copy(), as_array(pairs)[None], [move], self._here, profile=True)
            quiet += 1
            for point in _dips(job.profiles[0], value - IMPROVEMENT):
                moved = np.where(np.arange(n_loci) == j, point, points)
                if not self._at(study, moved).has_opposed_pair(APART_CM):
                    points, value, quiet = moved, job.profiles[0, point], 1
                    break
            j = (j + 1) % n_loci
        return Apart(regression=self._at(study, points), points=points, certified=best.certified)

    def _targets(self, study: Study) -> Floats:
        return self._fitter.targets(_values(study))

    def _at(self, study: Study, points: Ints) -> Regression:
        return self._regression(study, list(map(self.space.locate, points)))

    def _regression(self, study: Study, places: Sequence[tuple[int, float]]) -> Regression:
        return Regression(study, [(study.genome[i], place) for i, place in places], self.plan.pairs, study.sex_linked)


def _values(study: Study) -> Floats:
    return study.residual(study.sex_linked)[None, None]


def _dips(profile: Floats, limit: float) -> Ints:
    """The local minima that lie below a limit, lowest first. Of a level stretch, only its first point counts."""
    before, after = np.append(np.inf, profile[:-1]), np.append(profile[1:], np.inf)
    points = np.flatnonzero((profile < limit) & (profile < before - IMPROVEMENT) & (profile < after + IMPROVEMENT))
    return points[np.argsort(profile[points], kind="stable")]
