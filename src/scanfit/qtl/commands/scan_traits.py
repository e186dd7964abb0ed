"""`scan_traits`: one-locus scans of many traits in one call."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, creating, label, provenance, write_record
from scanfit.qtl.cross import Cross
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.scanning import intervals
from scanfit.qtl.scanning.many_traits import ManyTraitScan
from scanfit.qtl.setup.batch import choose_traits
from scanfit.qtl.setup.checks import check_cross, check_design, reading_notes
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome, resumed_seed
from scanfit.runtime.errors import counted
from scanfit.runtime.memory import require_memory
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

MOST_CELLS_IN_MEMORY = 1 << 28  # of the curves: 1 GB
# The most tasks whose curves are held before they are stored. With permutations a task is a single trait.
_SPAN_WITH_PERMUTATIONS = 256
_SPAN_PER_THREAD = 8


@dataclass(frozen=True, eq=False)
class Peaks:
    """A row for each peak. `trait` and `point` index the result's traits and grid."""

    trait: Ints = axes("peak")
    point: Ints = axes("peak")
    lod: Floats = axes("peak")
    low_cm: Floats = axes("peak", units="cM")
    high_cm: Floats = axes("peak", units="cM")
    p: Floats = axes("peak")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TraitsResult(Result):
    """One-locus scans of many traits.

    Attributes
    ----------
    traits, n, problems, thresholds
        For each trait: its name, its number of individuals, why it could not be scanned (or ""), and
        its 5% threshold (NaN without permutations).
    chromosomes, positions_cm
        The grid.
    lod : float32, shape (traits, positions), or None
        None if the curves went to a file, or are too many to hold.
    """

    kind: ClassVar[str] = "qtl.traits"
    traits: tuple[str, ...] = axes("trait")
    n: Ints = axes("trait")
    problems: tuple[str, ...] = axes("trait")
    thresholds: Floats = axes("trait")
    chromosomes: Array = axes("position")
    positions_cm: Floats = axes("position", units="cM")
    lod: Array | None = axes("trait", "position")
    peak_table: Peaks

    @property
    def peaks(self) -> list[dict[str, Any]]:
        """Each trait's highest peak, and the best of each other chromosome that reaches `min_lod`."""
        return records(self._columns())

    def _columns(self) -> Columns:
        peaks = self.peak_table
        columns = {
            "trait": np.array(self.traits, object)[peaks.trait],
            "n": self.n[peaks.trait],
            "chr": self.chromosomes[peaks.point],
        }
        columns |= {
            "pos": self.positions_cm[peaks.point],
            "lod": peaks.lod,
            "drop_low": peaks.low_cm,
            "drop_high": peaks.high_cm,
        }
        if self.provenance.seed is not None:  # there were permutations
            columns |= {"threshold": self.thresholds[peaks.trait], "p": peaks.p}
        return columns

    def _summary(self) -> dict[str, Any]:
        skipped = {name: problem for name, problem in zip(self.traits, self.problems, strict=True) if problem}
        return {
            "traits": len(self.traits),
            "peaks": self.peaks,
            "skipped": skipped,
            "seed": self.provenance.seed,
        }

    def _text(self) -> str:
        order = np.argsort(-self.peak_table.lod, kind="stable")
        table = text_table({name: values[order] for name, values in self._columns().items()}, {"p": ".3g"}, most=20)
        return f"One-locus scans of {counted(self.problems.count(''), 'trait')}; the highest peaks\n\n{table}"


def scan_traits(
    cross: Cross | PathLike,
    traits: Sequence[str] | None = None,
    *,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    seed: int | None = None,
    min_lod: float = 3.0,
    drop: float = 1.5,
    out: PathLike | None = None,
    run: Run | None = None,
) -> TraitsResult:
    """Scan many traits. Those that lack the same individuals share their work.

    A trait that cannot be scanned is named in `problems`, and does not stop the others.

    Parameters
    ----------
    traits
        Their names; by default every numeric column that is not in the design, `sex` or `pgm`.
    min_lod
        The table of peaks has each trait's highest, and those of other chromosomes from this LOD up.
    out
        An HDF5 file for the result. The curves are streamed to it, and not held in memory.

    The other parameters are those of `scan`.
    """
    intervals.require_drop(drop)
    cross, design = as_cross(cross), design or Design()
    notes = reading_notes(cross, design)
    chosen = choose_traits(cross, traits, design, notes)
    job = ManyTraitScan(cross, design, grid, notes, perms, resumed_seed(seed, run))
    individuals = np.flatnonzero(job.covariates.complete)
    check_cross(cross, grid, notes, individuals=individuals)
    check_design(cross, chosen, design, individuals, notes)
    options = {
        "design": design,
        "grid": grid or cross.grid,
        "cross_type": cross.cross_type,
        "perms": perms,
        "min_lod": min_lod,
        "drop": drop,
    }
    identity = {"job": TraitsResult.kind, "cross": cross, "traits": chosen, "seed": job.shuffles.seed, **options}
    with workers_for(run, **identity) as workers, ExitStack() as stack:
        positions_cm = job.positions_cm
        shape = len(chosen), len(positions_cm)
        curves: Any = None
        if out is not None:
            file = stack.enter_context(creating(out, TraitsResult.kind))
            curves = label(
                file.create_dataset("lod", shape, "<f4", chunks=(1, shape[1]), fillvalue=np.nan),
                ("trait", "position"),
            )
        elif shape[0] * shape[1] <= MOST_CELLS_IN_MEMORY:
            require_memory(4 * shape[0] * shape[1], "Holding every trait's curve", "Stream them to a file with --out.")
            curves = np.full(shape, np.nan, np.float32)
        thresholds, tables = np.full(len(chosen), np.nan), []
        counts, tasks = job.chunks(chosen)

        def work(span: range) -> Outcome:
            done = list(workers.map(lambda i: job.task(tasks[i], chosen, min_lod, drop), span))
            return tuple(map(np.concatenate, zip(*done, strict=True)))

        with workers.stage("Scanning traits", len(tasks)):
            most = _SPAN_WITH_PERMUTATIONS if perms else _SPAN_PER_THREAD * workers.threads
            for _, outcome in workers.spread(work, len(tasks), most=most):
                numbers, lods, levels, peaks, remarks = outcome
                thresholds[numbers] = levels
                tables.append(peaks)
                job.remarks.take_in(remarks)
                if out is not None:
                    for number, curve in zip(numbers, lods, strict=True):
                        curves.id.write_direct_chunk((number, 0), curve)
                elif curves is not None:
                    curves[numbers] = lods
        problems = job.remarks.report(chosen, notes)
        result = TraitsResult(
            traits=chosen,
            n=counts,
            problems=problems,
            thresholds=thresholds,
            chromosomes=job.chromosomes,
            positions_cm=positions_cm,
            lod=curves if out is None else None,
            peak_table=_peaks_by_trait(np.vstack(tables)),
            notes=tuple(notes),
            provenance=provenance(options, cross.inputs, job.shuffles.seed if perms else None),
        )
        if out is not None:
            write_record(file, result)
    return result


def _peaks_by_trait(table: Floats) -> Peaks:
    columns = table[np.argsort(table[:, intervals.TRAIT], kind="stable")].T.copy()
    return Peaks(
        trait=columns[intervals.TRAIT].astype(np.int64),
        point=columns[intervals.POINT].astype(np.int64),
        lod=columns[intervals.LOD],
        low_cm=columns[intervals.LOW_CM],
        high_cm=columns[intervals.HIGH_CM],
        p=columns[intervals.P_VALUE],
    )
