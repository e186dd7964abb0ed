"""`search`: the best model of a given number of loci."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import PathLike
from scanfit.io.store import axes
from scanfit.optimize import direct
from scanfit.qtl import significance
from scanfit.qtl.commands.fit import FitResult
from scanfit.qtl.cross import Cross
from scanfit.qtl.models.profiles import Profiles, leftmost, profiles_of
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.searching.methods import Found, Searcher
from scanfit.qtl.searching.permutations import search_permutations
from scanfit.qtl.searching.plan import DIRECT_METHODS, MOST_LOCI, Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.searching.wiring import Interactions, parse_interactions
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError
from scanfit.runtime.run import Run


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

    def threshold(self, level: float = 0.05) -> float:
        """The LOD that the best model of this size exceeds, with this chance, if there is no QTL at all."""
        return significance.threshold(self.maxima, level)

    @property
    def p_value(self) -> float:
        """Of the whole model against no QTL, adjusted for the search. NaN without permutations."""
        return float(significance.p_values(self.maxima, self.lod))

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

    def _heading(self) -> str:
        verdict = "Certified: no model on the grid is better."
        if not self.certified:
            verdict = "Not certified: this is the best model found, and a better one may exist."
            if math.isfinite(self.upper_bound):
                verdict += f" No model on the grid exceeds LOD {self.upper_bound:.2f}."
        lines = [super()._heading(), f"Method {self.method}, {self.evaluations:,} evaluations. {verdict}"]
        if len(self.maxima):
            lines.append(f"{significance.threshold_line(self.maxima, self.provenance.seed)}; p = {self.p_value:.3g}")
        return "\n".join(lines)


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
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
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
        modest effort. "certified" tries far longer, also for each permutation. "direct",
        "direct-direct", "direct-sd" and "direct-qn" are the methods of Ljungberg et al. (2010), and
        place loci anywhere between grid points. "forward" and "exhaustive" are there to compare with.
    min_distance
        The least distance in cM between two loci on one chromosome.
    effort
        The limit on certifying: a count of operations, scaled so that 1 is about a second of one
        core. By default 5 for "auto" and 600 for "certified".
    patience
        A factor on the number of evaluations that DIRECT waits for an improvement.

    The other parameters are those of `scan`.
    """
    if not 1 <= loci <= MOST_LOCI:
        raise InputError(f"The number of loci must be from 1 to {MOST_LOCI}, not {loci}.")
    pairs = parse_interactions(interactions, loci)
    study = Study(cross, trait, design, grid, perms, resumed_seed(seed, run), merge_ties=True)
    study.require_room(loci, len(pairs))
    sample, values = study.sample, study.residual(study.sex_linked)[None, None]
    options = {"method": method, "min_distance": min_distance, "effort": effort, "patience": patience}
    with study.workers(run, SearchResult.kind, loci=loci, interactions=pairs, **options) as workers:
        space = Space(study.genome, sample, min_distance)
        plan = Plan(space, loci, pairs, method, effort, patience)
        searcher = Searcher(space, plan, sample.null(study.sex_linked).covariates, 1, workers)
        found = searcher.run(values, plan.effort, alone=True)
        if not np.isfinite(found.values[0]):
            raise InputError(
                f"The method '{method}' left no room for {loci} loci {min_distance:g} cM apart. Use `certified`."
            )
        ranks = list(plan.ranks.values())[found.wiring[0]]
        chosen = found.loci[0, list(ranks)]  # from map order to that of the interactions asked for
        targets = searcher.fitter.targets(values)
        if method in DIRECT_METHODS:
            points, places = space.nearest_points(chosen), [space.locate_on_axis(x) for x in chosen]
        else:
            points = leftmost(searcher.fitter, targets, chosen, pairs, workers)
            places = [space.locate(point) for point in points]
        profiles = profiles_of(searcher.fitter, targets, points, pairs, workers)
        del searcher  # its table of products may be large
        maxima, certified_perms = search_permutations(study, space, plan, workers)
    fields = Regression(study, [(study.genome[i], place) for i, place in places], pairs, study.sex_linked).fields()
    tally = np.zeros(direct.TALLY_SIZE) if found.tallies is None else found.tallies[0]
    _advise(study, plan, found, bool(tally[direct.EXHAUSTED]), certified_perms)
    bound = float(lod_of(found.floor, sample.n)) if found.floor > 0 else math.inf
    return SearchResult(
        **study.common(loci=loci, interactions=interactions, **options),
        **fields,
        method=method,
        certified=bool(found.certified[0]),
        upper_bound=fields["lod"] if found.certified[0] else max(bound, fields["lod"]),
        evaluations=int(found.evaluations[0]),
        local_evaluations=int(tally[direct.LOCAL_EVALUATIONS]),
        found_after=int(tally[direct.IMPROVED_AT]),
        maxima=maxima,
        certified_perms=certified_perms,
        profiles=profiles,
    )


def _advise(study: Study, plan: Plan, found: Found, exhausted: bool, certified_perms: int) -> None:
    notes, count = study.notes, study.shuffles.count
    if study.sex_linked and len(study.sample.groups) > 1:
        notes.info(f"X is searched, so the null model has a mean for each of: {', '.join(study.sample.groups)}.")
    if exhausted:
        notes.warn(
            f"DIRECT stopped at its limit of {int(found.evaluations[0]):,} evaluations, before its own rule was met."
        )
    if found.certified[0] and certified_perms < count:
        notes.warn(
            f"Only {certified_perms:,} of the {count:,} permutations were certified, so the thresholds may be a "
            "little low. More --effort, or --method certified, makes them exact."
        )
