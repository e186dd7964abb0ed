"""`search`: the best model of a given number of loci."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import PathLike, records
from scanfit.io.store import axes
from scanfit.optimize import direct
from scanfit.qtl import significance
from scanfit.qtl.commands import verdicts
from scanfit.qtl.commands.fit import FitResult
from scanfit.qtl.cross import Cross
from scanfit.qtl.models.best import APART_CM, BestModel, ModelSearch, Query
from scanfit.qtl.models.gains import Gains, PermutationTest
from scanfit.qtl.models.profiles import Profiles
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.models.support import fields_with_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.intervals import require_drop
from scanfit.qtl.searching.wiring import Interactions
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import counted
from scanfit.runtime.run import Run


@dataclass(frozen=True, kw_only=True, eq=False)
class Alternative:
    """A model of the same form as the best one, in which no two loci within 50 cM have opposite effects.

    If it is `certified`, no model on the grid whose loci are all 50 cM apart is better.
    """

    lod: float
    chromosomes: tuple[str, ...] = axes("locus")
    positions_cm: Floats = axes("locus", units="cM")
    certified: bool

    @property
    def loci(self) -> list[dict[str, Any]]:
        return records({"chr": self.chromosomes, "pos": self.positions_cm})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SearchResult(FitResult):
    """The best model that a search found. It has all that a `FitResult` has, and:

    Attributes
    ----------
    certified
        True if it is proved that no model on the grid is better.
    upper_bound
        No model on the grid has a higher LOD. Infinite if the method gives no bound.
    evaluations, local_evaluations, found_after
        How many models or bounds were fitted; and, for the DIRECT methods, how many of those in
        local steps, and how many up to the last improvement.
    maxima, certified_perms
        The best LOD found for each permutation, and how many of those are certified.
    profiles
        The model's LOD as each locus moves along its chromosome.
    p_basis, p_lod
        The p-value sets `p_lod` against `maxima`. The basis is "certified" if the trait and all its
        permutations are. Otherwise it is "same search": `p_lod` is what the permutations' search finds
        for the trait, which may be less than `lod`. None without permutations, and in older files.
    gains
        Whether the last locus, and the last interaction, are needed: see `needed`. None without permutations.
    without_close_pair
        If two close loci have opposite effects: the best model found without such a pair, with its `lod` and `loci`.
    """

    kind: ClassVar[str] = "qtl.search"
    method: str
    certified: bool
    upper_bound: float
    evaluations: int
    local_evaluations: int
    found_after: int
    maxima: Floats = axes("permutation")
    certified_perms: int
    profiles: Profiles
    p_basis: str | None = None
    p_lod: float | None = None
    gains: Gains | None = None
    without_close_pair: Alternative | None = None

    def threshold(self, level: float = 0.05) -> float:
        """The LOD that the best model of this size exceeds, with this chance, if there is no QTL at all."""
        return significance.threshold(self.maxima, level)

    @property
    def p_value(self) -> float:
        """Of the whole model against no QTL, adjusted for the search. NaN without permutations."""
        return significance.p_value(self.maxima, self.lod if self.p_lod is None else self.p_lod)

    @property
    def needed(self) -> list[dict[str, Any]]:
        """For "locus", and for "interaction" if there is any: the test of the gain over the best model with one fewer.

        Each has `term`, `gain`, its 5% `threshold` and `p`, `needed` (p is at most 0.05), `smaller_lod`,
        `smaller_model` and `certified`.
        """
        return records(verdicts.gain_columns(self.gains)) if self.gains else []

    def _summary(self) -> dict[str, Any]:
        names = (
            "method",
            "certified",
            "upper_bound",
            "evaluations",
            "local_evaluations",
            "found_after",
            "certified_perms",
        )
        permuted = {
            "thresholds": significance.thresholds(self.maxima),
            "p": self.p_value,
            "perms": len(self.maxima),
            "seed": self.provenance.seed,
        }
        return super()._summary() | {name: getattr(self, name) for name in names} | permuted

    def _later_keys(self) -> dict[str, Any]:
        other = self.without_close_pair
        return super()._later_keys() | {
            "p_basis": self.p_basis,
            "p_lod": self.p_lod,
            "gains": self.needed,
            "without_close_pair": other and {"lod": other.lod, "loci": other.loci, "certified": other.certified},
        }

    def _heading(self) -> str:
        verdict = "Certified: no model on the grid is better."
        if not self.certified:
            verdict = "Not certified: this is the best model found, and a better one may exist."
            if math.isfinite(self.upper_bound):
                verdict += f" No model on the grid exceeds LOD {self.upper_bound:.2f}."
        lines = [super()._heading(), f"Method {self.method}, {self.evaluations:,} evaluations. {verdict}"]
        if other := self.without_close_pair:
            loci = ", ".join(f"{locus['chr']}@{locus['pos']:.1f}" for locus in other.loci)
            lines.append(
                f"Two close loci have opposite effects. The best model found without such a pair (within {APART_CM:g} "
                f"cM) has LOD {other.lod:.3f}: {loci}"
            )
        if len(self.maxima):
            lines += ["", *self._test_lines()]
        if self.gains:
            lines += ["", verdicts.gain_text(self.gains, len(self.chromosomes), len(self.interactions))]
        return "\n".join(lines)

    def _test_lines(self) -> list[str]:
        lines = [f"{significance.threshold_line(self.maxima, self.provenance.seed)}; p = {self.p_value:.3g}"]
        if self.p_basis == verdicts.CERTIFIED:
            lines.append("The trait and all its permutations are certified.")
        elif self.p_lod is not None:
            lines.append(
                "The trait and its permutations are not all certified. So p and the thresholds are for LOD "
                f"{self.p_lod:.3f},\nwhich the trait gets from the same search as its permutations."
            )
        if len(self.chromosomes) > 1:
            lines.append("This p tests against no QTL at all: one real locus is enough to make it small.")
        return lines


def search(
    cross: Cross | PathLike,
    trait: str,
    *,
    loci: int,
    interactions: Interactions = "none",
    method: str = "auto",
    min_distance: float = 5.0,
    effort: float | None = None,
    patience: float = 1.0,
    drop: float = 1.5,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    gains: bool = True,
    seed: int | None = None,
    run: Run | None = None,
) -> SearchResult:
    """Search the genome for several loci at once.

    Parameters
    ----------
    loci
        How many.
    interactions
        As for `fit`. The result's loci are numbered to suit.
    method
        "auto" runs DIRECT with local steps, and then tries to certify the grid's best model within a
        modest effort; and all permutations, if that is affordable. "certified" tries far longer.
        "direct", "direct-direct", "direct-sd" and "direct-qn" are the methods of Ljungberg et al. (2010),
        and place loci anywhere between grid points. "forward" and "exhaustive" are there to compare with.
    min_distance
        The least distance in cM between two loci on one chromosome.
    effort
        The limit on certifying: a count of operations, scaled so that 1 is about a second of one
        core. By default 5 for "auto" and 600 for "certified". With "auto", each permutation adds a tenth of it.
    patience
        A factor on the number of evaluations that DIRECT waits for an improvement.
    gains
        With permutations, whether to search the smaller models too, and so test if each kind of term is needed.

    The other parameters are those of `scan`.
    """
    require_drop(drop)
    query = Query(
        loci=loci, interactions=interactions, method=method, min_distance=min_distance, effort=effort, patience=patience
    )
    study = Study(cross, trait, design, grid, perms, resumed_seed(seed, run), merge_ties=True)
    study.require_room(loci, len(query.pairs))
    options = query.options() | {"gains": gains}
    with study.workers(run, SearchResult.kind, **options | {"interactions": query.pairs}) as workers:
        models = ModelSearch(study, query, workers)
        tested = gained = other = None
        if perms:
            test = PermutationTest(study, models.space, models.plan, gains, workers)
            own = 0.0 if test.route.certifies else models.seconds(1)
            work = f"the trait and {counted(perms, 'permutation')}"
            verdicts.announce(run, work, test.route.certifies, test.seconds + own)
            tested, gained = test.run()
        best = models.best(study, tested)
        regression, points = models.fitted(study, best)
        best = models.confirmed(study, best, regression)
        if regression.has_opposed_pair() and (apart := models.without_close_pairs([study])[0]):
            if not best.certified and models.outdoes(apart, regression):
                regression, points = apart.regression, apart.points
            else:
                other = _alternative(apart.regression, apart.certified)
        profiles = models.profiles(study, points)
    fields = fields_with_table(regression, drop, min_distance)
    _advise(study, best)
    lods = np.empty(0) if tested is None else lod_of(tested.values, study.sample.n)
    bound = float(lod_of(best.floor, study.sample.n)) if best.floor > 0 else math.inf
    return SearchResult(
        **study.common(**options, drop=drop),
        **fields,
        method=method,
        certified=best.certified,
        upper_bound=fields["lod"] if best.certified else max(bound, fields["lod"]),
        evaluations=int(best.evaluations),
        local_evaluations=best.counted(direct.LOCAL_EVALUATIONS),
        found_after=best.counted(direct.IMPROVED_AT),
        maxima=lods[:-1],
        certified_perms=0 if tested is None else int(tested.certified[:-1].sum()),
        profiles=profiles,
        p_basis=None if tested is None else verdicts.basis(tested.certified.all()),
        p_lod=None if tested is None else float(lods[-1]),
        gains=gained,
        without_close_pair=other,
    )


def _alternative(regression: Regression, certified: bool) -> Alternative:
    return Alternative(
        lod=regression.lod,
        chromosomes=tuple(locus.chromosome.name for locus in regression.loci),
        positions_cm=np.array([locus.position_cm for locus in regression.loci]),
        certified=certified,
    )


def _advise(study: Study, best: BestModel) -> None:
    notes = study.notes
    if study.sex_linked and len(study.sample.groups) > 1:
        notes.info(f"X is searched, so the null model has a mean for each of: {', '.join(study.sample.groups)}.")
    if best.exhausted:
        notes.warn(
            f"DIRECT stopped at its limit of {int(best.evaluations):,} evaluations, before its own rule was met."
        )
