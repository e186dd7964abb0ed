"""`stepwise`: the number of loci and their interactions chosen by penalised LOD."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import PathLike, records
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.commands.fit import FitResult
from scanfit.qtl.cross import Cross
from scanfit.qtl.models.profiles import Profiles, leftmost, profiles_of
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.models.selection import Selection
from scanfit.qtl.models.support import fields_with_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.intervals import require_drop
from scanfit.qtl.scanning.two_locus import STATISTICS, PairRules, PairScan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers

MOST_LOCI = 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StepwiseResult(FitResult):
    """The model with the highest penalised LOD. It has all that a `FitResult` has, and:

    Attributes
    ----------
    plod
        The penalised LOD; 0 for the model with no locus.
    penalties
        On a locus, on a heavy interaction and on a light one.
    path, path_plod
        The models visited, and their penalised LODs.
    """

    kind: ClassVar[str] = "qtl.stepwise"
    plod: float
    penalties: tuple[float, ...] = axes("main, heavy, light")
    path: tuple[str, ...] = axes("step")
    path_plod: Floats = axes("step")
    profiles: Profiles

    def _summary(self) -> dict[str, Any]:
        penalties = dict(zip(("main", "heavy", "light"), self.penalties, strict=True))
        path = records({"model": self.path, "plod": self.path_plod})
        return super()._summary() | {
            "plod": self.plod,
            "penalties": penalties,
            "seed": self.provenance.seed,
            "path": path,
        }

    def _heading(self) -> str:
        main, heavy, light = self.penalties
        source = "" if self.provenance.seed is None else f", from permutations (seed {self.provenance.seed})"
        return (
            f"{super()._heading()}\nPenalised LOD {self.plod:.3f}; penalties: main {main:.2f}, heavy "
            f"{heavy:.2f}, light {light:.2f}{source}"
        )


def stepwise(
    cross: Cross | PathLike,
    trait: str,
    *,
    penalties: Sequence[float] | None = None,
    max_loci: int = 10,
    additive_only: bool = False,
    min_distance: float = 5.0,
    drop: float = 1.5,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 1000,
    level: float = 0.05,
    seed: int | None = None,
    run: Run | None = None,
) -> StepwiseResult:
    """Select a model by the penalised LOD of Manichaikul et al. (2009), forwards and then backwards.

    Parameters
    ----------
    penalties
        Main, heavy and light. By default they come from `perms` two-locus permutations at `level`.
    max_loci
        Where the forward pass stops.
    additive_only
        Whether to leave interactions out.
    min_distance
        The least distance in cM between two loci on one chromosome.

    The other parameters are those of `scan`.
    """
    require_drop(drop)
    if not 1 <= max_loci <= MOST_LOCI:
        raise InputError(f"The most loci must be from 1 to {MOST_LOCI}, not {max_loci}.")
    if penalties is None and not (perms >= 1 and 0 < level < 1):
        raise InputError("Give the penalties, or permutations and a level between 0 and 1 to find them from.")
    if penalties is not None and not (len(penalties) == 3 and all(0 <= value < math.inf for value in penalties)):
        raise InputError("Give three penalties, none of them negative: main, heavy and light.")
    study = Study(
        cross, trait, design, grid, perms if penalties is None else 0, resumed_seed(seed, run), merge_ties=True
    )
    if penalties is None:
        study.require_room(2, 1)  # for the two-locus permutations
    else:
        study.require_room(1, 0)
    with study.workers(run, StepwiseResult.kind) as workers:
        space = Space(study.genome, study.sample, min_distance)
        if penalties is None:
            unmerged = Study(study.cross, trait, design, grid, perms, study.shuffles.seed)
            penalties = _penalties(unmerged, level, workers)
        selection = Selection(study, space, penalties, not additive_only, workers)
        path = selection.run(max_loci)
        best = max(path, key=selection.plod).in_map_order()
        points = leftmost(selection.fitter, selection.targets, np.array(best.loci, np.int64), best.pairs, workers)
        profiles = profiles_of(selection.fitter, selection.targets, points, best.pairs, workers)
    places = [space.locate(point) for point in points]
    model = Regression(study, [(study.genome[i], place) for i, place in places], best.pairs, study.sex_linked)
    fields = fields_with_table(model, drop, min_distance)
    if len(points) == max_loci:
        study.notes.warn(
            f"The best model has the most loci allowed. A larger --max-loci than {max_loci} may find a better one."
        )
    return StepwiseResult(
        **study.common(
            penalties=list(penalties),
            max_loci=max_loci,
            additive_only=additive_only,
            min_distance=min_distance,
            level=level,
            drop=drop,
        ),
        **fields,
        plod=fields["lod"] - selection.penalty(len(points), best.pairs),
        penalties=tuple(map(float, penalties)),
        path=tuple(map(selection.describe, path)),
        path_plod=np.array(list(map(selection.plod, path))),
        profiles=profiles,
    )


def _penalties(study: Study, level: float, workers: Workers) -> tuple[float, float, float]:
    """Main, heavy and light, from the thresholds of a two-locus scan."""
    maxima = PairScan(study, PairRules(one_null=True), workers).permuted()
    thresholds = {
        name: significance.threshold(column, level) for name, column in zip((*STATISTICS, "one"), maxima.T, strict=True)
    }
    return thresholds["one"], thresholds["int"], max(thresholds["fv1"] - thresholds["one"], 0.0)
