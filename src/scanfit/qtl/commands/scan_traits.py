"""`scan_traits`: one-locus scans of many traits in one call."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike
from scanfit.io.store import axes, creating, label, provenance, write_record
from scanfit.qtl.commands.qtl_table import TabledResult
from scanfit.qtl.cross import Cross
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.scanning.effects import Effects
from scanfit.qtl.scanning.intervals import CURVE, HIGH, LOW, POINT, PeakRule
from scanfit.qtl.scanning.many_traits import ManyTraitScan, Scanned
from scanfit.qtl.scanning.table import describe, table_text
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
    """A row for each peak. `trait` and `point` index the result's traits and grid.

    `threshold` is the one that holds on the peak's chromosome, where X has its own; or None.
    """

    trait: Ints = axes("peak")
    point: Ints = axes("peak")
    lod: Floats = axes("peak")
    low_cm: Floats = axes("peak", units="cM")
    high_cm: Floats = axes("peak", units="cM")
    p: Floats = axes("peak")
    threshold: Floats | None = field(default=None, metadata={"dimensions": ("peak",)})


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TraitsResult(TabledResult):
    """One-locus scans of many traits.

    Attributes
    ----------
    traits, n, problems, thresholds
        For each trait: its name, its number of individuals, why it could not be scanned (or ""), and
        its 5% threshold (NaN without permutations).
    part_thresholds : shape (traits, 2), or None
        Those of the autosomes and of X, if X has its own.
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
    part_thresholds: Floats | None = field(default=None, metadata={"dimensions": ("trait", "autosomes, X")})

    @property
    def peaks(self) -> list[dict[str, Any]]:
        """Each trait's highest peak, and its others that reach `min_lod`."""
        return self.table

    def _columns(self) -> Columns:
        return self._table()

    def _table(self) -> Columns:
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
            thresholds = self.thresholds[peaks.trait] if peaks.threshold is None else peaks.threshold
            columns |= {"threshold": thresholds, "p": peaks.p}
        return columns | self._detail_columns()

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
        table = table_text({name: values[order] for name, values in self._table().items()}, self.details, most=20)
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
    peak_drop: float | None = None,
    x_threshold: bool = True,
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
        The table of peaks has each trait's highest, and its others from this LOD up.
    out
        An HDF5 file for the result. The curves are streamed to it, and not held in memory.

    The other parameters are those of `scan`.
    """
    rule = PeakRule(drop=drop, peak_drop=peak_drop, min_lod=min_lod)
    cross, design = as_cross(cross), design or Design()
    notes = reading_notes(cross, design)
    chosen = choose_traits(cross, traits, design, notes)
    job = ManyTraitScan(cross, design, grid, notes, perms, resumed_seed(seed, run), rule=rule, x_threshold=x_threshold)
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
        "peak_drop": peak_drop,
        "x_threshold": x_threshold,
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
        parts = []
        counts, tasks = job.chunks(chosen)

        def work(span: range) -> Outcome:
            done = list(workers.map(lambda i: job.task(tasks[i], chosen), span))
            return tuple(map(np.concatenate, zip(*done, strict=True)))

        with workers.stage("Scanning traits", len(tasks)):
            most = _SPAN_WITH_PERMUTATIONS if perms else _SPAN_PER_THREAD * workers.threads
            for _, outcome in workers.spread(work, len(tasks), most=most):
                part = Scanned(*outcome[:-1])
                job.remarks.take_in(outcome[-1])
                if out is not None:
                    for number, curve in zip(part.numbers, part.curves, strict=True):
                        curves.id.write_direct_chunk((number, 0), curve)
                elif curves is not None:
                    curves[part.numbers] = part.curves
                parts.append(part._replace(curves=np.empty(0)))
        problems = job.remarks.report(chosen, notes)
        result = TraitsResult(
            traits=chosen,
            n=counts,
            problems=problems,
            chromosomes=job.chromosomes,
            positions_cm=positions_cm,
            lod=curves if out is None else None,
            **_table_fields(job, len(chosen), Scanned(*map(np.concatenate, zip(*parts, strict=True)))),
            notes=tuple(notes),
            provenance=provenance(options, cross.inputs, job.shuffles.seed if perms else None),
        )
        if out is not None:
            write_record(file, result)
    return result


def _table_fields(job: ManyTraitScan, n_traits: int, found: Scanned) -> dict[str, Any]:
    """The thresholds; and the peaks by trait, the highest first."""
    thresholds = np.full((n_traits, 3), np.nan)
    thresholds[found.numbers] = found.thresholds
    by_part = None if np.isnan(thresholds[:, 1:]).all() else thresholds[:, 1:].copy()
    order = np.lexsort((-found.lod, found.peaks[:, CURVE]))
    trait, point, low, high = (found.peaks[order, column] for column in (CURVE, POINT, LOW, HIGH))
    effects = Effects(values=found.effects, errors=found.errors, percent=found.percent).take(order)
    peaks = Peaks(
        trait=trait,
        point=point,
        lod=found.lod[order],
        low_cm=job.positions_cm[low],
        high_cm=job.positions_cm[high],
        p=found.p[order],
        threshold=None if by_part is None else by_part[trait, job.on_x[point].astype(int)],
    )
    return {
        "thresholds": thresholds[:, 0].copy(),
        "part_thresholds": by_part,
        "peak_table": peaks,
        "details": describe(job.covariates.cross, job.landmarks, point, low, high, effects),
    }
