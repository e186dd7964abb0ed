"""`scan2_traits`: two-locus scans of many traits in one call."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.commands.trait_rows import TraitRows, streaming
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import grid_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.two_locus import STATISTICS, PairRules, PairScan
from scanfit.qtl.setup.batch import Batch, Group, Remarks
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import Outcome, resumed_seed
from scanfit.runtime.errors import InputError, counted
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers

_TASK_TRAITS = 1024  # factoring the pairs costs about as much as sweeping 300 traits over them
_SPAN_TASKS = 8  # whose outcomes are held before they are stored
_FULL, _ADD = STATISTICS.index("full"), STATISTICS.index("add")
_FIVE = ", ".join(STATISTICS)


@dataclass(frozen=True, kw_only=True, eq=False)
class BestPairs:
    """For each trait, the pair of chromosomes that is best by one of the LODs.

    `full` and `additive` are the grid points of its two maxima; `p` is NaN without permutations.
    """

    lods: Floats = axes("trait", _FIVE)
    p: Floats = axes("trait", _FIVE)
    full: Ints = axes("trait", "locus")
    additive: Ints = axes("trait", "locus")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scan2TraitsResult(TraitRows):
    """Two-locus scans of many traits. A trait that could not be scanned has NaN, and -1 for its grid points.

    Attributes
    ----------
    traits, n, problems
        For each trait: its name, its number of individuals, and why it could not be scanned (or "").
    chromosomes, positions_cm
        The grid.
    by_full, by_additive
        Each trait's pair of chromosomes with the highest full LOD, and that with the highest additive one.
    thresholds : shape (traits, 6)
        Each trait's 5% thresholds of full, fv1, int, add, av1 and the one-locus LOD; NaN without permutations.
    lods, best_full, best_additive, maxima
        Those of a `Scan2Result`, with the trait as their first axis. None if they went to a file.
    """

    kind: ClassVar[str] = "qtl.scan2_traits"
    by_full: BestPairs
    by_additive: BestPairs
    thresholds: Floats = axes("trait", f"{_FIVE}, one")
    lods: Floats | None = axes("trait", "pair", _FIVE)
    best_full: Ints | None = axes("trait", "pair", "locus")
    best_additive: Ints | None = axes("trait", "pair", "locus")
    maxima: Floats | None = axes("trait", "permutation", f"{_FIVE}, one")

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """For each trait, that row of its own scan's `pairs` which has the highest full LOD.

        The keys that start with `add_` give its best additive model, which may be on other chromosomes.
        """
        return records(self._columns())

    def _columns(self) -> Columns:
        done, best, additive = self._done, self.by_full, self.by_additive
        first, second = best.full[done].T
        columns = {"trait": np.array(self.traits, object)[done], "n": self.n[done]}
        columns |= {"chr1": self.chromosomes[first], "chr2": self.chromosomes[second]}
        columns |= dict(zip(STATISTICS, best.lods[done].T, strict=True))
        places = np.hstack([best.full, best.additive])[done].T
        columns |= dict(zip(("pos1f", "pos2f", "pos1a", "pos2a"), self.positions_cm[places], strict=True))
        for locus, points in enumerate(additive.additive[done].T, 1):
            columns |= {f"add_chr{locus}": self.chromosomes[points], f"add_pos{locus}": self.positions_cm[points]}
        columns |= {f"add_{name}": additive.lods[done, i] for name, i in (("lod", _ADD), ("av1", -1))}
        if self.perms:
            columns |= {f"p_{name}": best.p[done, i] for i, name in enumerate(STATISTICS)}
            columns |= {"p_add_lod": additive.p[done, _ADD], "p_add_av1": additive.p[done, -1]}
            columns |= {f"threshold_{name}": self.thresholds[done, i] for i, name in enumerate(STATISTICS)}
        return columns

    def _summary(self) -> dict[str, Any]:
        return self._framed(pairs=self.pairs)

    def _text(self) -> str:
        columns = self._columns()
        order = np.argsort(-np.asarray(columns["full"]), kind="stable")
        tests = ("p_full", "p_fv1", "p_int") if self.perms else ()
        shown = ("trait", "n", "chr1", "pos1f", "chr2", "pos2f", "full", "fv1", "int", *tests)
        table = text_table({name: columns[name][order] for name in shown}, dict.fromkeys(tests, ".3g"), most=20)
        lines = [f"Two-locus scans of {counted(len(order), 'trait')}; each one's best pair, by full LOD", table]
        if self.perms:
            lines.append(
                f"Each trait has {self.perms:,} permutations (seed {self.provenance.seed}). One real locus makes "
                "p_full small: p_fv1 tests the second, and p_int\nthe interaction. They allow for the whole genome, "
                "but not for the number of traits."
            )
        return "\n\n".join(lines)


def scan2_traits(
    cross: Cross | PathLike,
    traits: Sequence[str] | None = None,
    *,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    seed: int | None = None,
    out: PathLike | None = None,
    run: Run | None = None,
) -> Scan2TraitsResult:
    """`scan2` for many traits, without their surfaces. Those that lack the same individuals share their work.

    A trait that cannot be scanned is named in `problems`, and does not stop the others.

    Parameters
    ----------
    traits
        Their names; by default every numeric column that is not in the design, `sex` or `pgm`.
    out
        An HDF5 file for the result. The large arrays are streamed to it, and not held in memory.

    The other parameters are those of `scan`.
    """
    batch = Batch(cross, traits, design, grid, perms, resumed_seed(seed, run))
    count, remarks = len(batch.traits), batch.remarks()
    chromosomes, positions_cm, _ = grid_table(batch.genome)
    n_pairs = math.comb(len(batch.genome) + 1, 2) - sum(len(part) == 1 for part in batch.genome)
    by_full, by_additive = _no_pairs(count), _no_pairs(count)
    thresholds = np.full((count, len(STATISTICS) + 1), np.nan)
    with batch.workers(run, Scan2TraitsResult.kind) as workers, streaming(out, Scan2TraitsResult.kind, count) as large:
        large.add("lods", {"pair": n_pairs, _FIVE: len(STATISTICS)})
        large.add("best_full", {"pair": n_pairs, "locus": 2}, missing=-1)
        large.add("best_additive", {"pair": n_pairs, "locus": 2}, missing=-1)
        large.add("maxima", {"permutation": perms, f"{_FIVE}, one": len(STATISTICS) + 1})
        tasks = batch.tasks(_TASK_TRAITS)
        with workers.stage("Scanning traits", len(tasks)):
            work = partial(_scan, batch, tasks, n_pairs, workers)
            for _, (numbers, lods, places, packed) in workers.spread(work, len(tasks), most=_SPAN_TASKS):
                remarks.take_in(packed)
                large.put(numbers, lods=lods, best_additive=places[:, :, 0], best_full=places[:, :, 1])
                _enter_best(by_full, _FULL, numbers, lods, places)
                _enter_best(by_additive, _ADD, numbers, lods, places)
        tasks = [task for task in batch.tasks(1) if perms and batch.traits[task.members[0]] not in remarks.problems]
        with workers.stage("Permuting traits", len(tasks)):
            work = partial(_permute, batch, tasks, workers)
            for _, (numbers, maxima, packed) in workers.spread(work, len(tasks), most=_SPAN_TASKS):
                remarks.take_in(packed)
                large.put(numbers, maxima=maxima)
                for number, own in zip(numbers, maxima, strict=True):
                    thresholds[number] = [significance.threshold(column, significance.LEVEL) for column in own.T]
                    for best in (by_full, by_additive):
                        best.p[number] = list(map(significance.p_values, own.T, best.lods[number]))
        result = Scan2TraitsResult(
            **batch.common(remarks),
            **large.fields(),
            chromosomes=chromosomes,
            positions_cm=positions_cm,
            by_full=by_full,
            by_additive=by_additive,
            thresholds=thresholds,
        )
        large.finish(result)
    return result


def _no_pairs(count: int) -> BestPairs:
    lods, points = np.full((count, len(STATISTICS)), np.nan), np.full((count, 2), -1)
    return BestPairs(lods=lods, p=lods.copy(), full=points, additive=points.copy())


def _enter_best(best: BestPairs, statistic: int, numbers: Ints, lods: Floats, places: Ints) -> None:
    chosen = np.arange(len(numbers)), lods[:, :, statistic].argmax(axis=1)
    best.lods[numbers] = lods[chosen]
    best.additive[numbers] = places[chosen][:, 0]
    best.full[numbers] = places[chosen][:, 1]


def _scan(batch: Batch, tasks: Sequence[Group], n_pairs: int, workers: Workers, span: range) -> Outcome:
    """The traits' numbers, what `PairScan.of_traits` gives for them, and the remarks."""
    remarks, numbers = Remarks(), []
    lods, places = [np.empty((0, n_pairs, len(STATISTICS)))], [np.empty((0, n_pairs, 2, 2), np.int64)]
    for task in span:
        if studies := batch.studies(tasks[task], 2, 1, remarks):
            members = list(studies.values())
            own_lods, own_places = PairScan(members[0], PairRules(), workers).of_traits(members)
            numbers += list(studies)
            lods.append(own_lods)
            places.append(own_places)
    return np.array(numbers, np.int64), np.concatenate(lods), np.concatenate(places), remarks.packed()


def _permute(batch: Batch, tasks: Sequence[Group], workers: Workers, span: range) -> Outcome:
    """The traits' numbers, their permutations' maxima, and the remarks."""
    remarks, maxima = Remarks(), {}
    for task in span:
        for number, study in batch.studies(tasks[task], 2, 1, remarks).items():
            pairs = PairScan(study, PairRules(), workers)
            try:
                maxima[number] = pairs.permuted()
            except InputError as error:  # its individuals may each be alone in a stratum
                remarks.problems[study.trait] = str(error)
    shape = len(maxima), batch.shuffles.count, len(STATISTICS) + 1
    return np.array(list(maxima), np.int64), np.reshape(list(maxima.values()), shape), remarks.packed()
