"""`scan_traits`: one-locus scans of many traits in one call."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, creating, label, provenance, write_record
from scanfit.qtl import significance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import boundaries, build_genome, grid_table
from scanfit.qtl.options import Design, Grid, names
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.sample import Covariates, Sample, Shuffles, batches, lod_of, n_locus_columns
from scanfit.qtl.scans.intervals import drop_interval, require_interval_options
from scanfit.qtl.scans.single import main_basis, permuted_maxima, released, stretch_of, stretches
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHUNK_CELLS = 1 << 19  # traits times positions in one task
MOST_CELLS_IN_MEMORY = 1 << 28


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
        return columns | (
            {} if self.provenance.seed is None else {"threshold": self.thresholds[peaks.trait], "p": peaks.p}
        )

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

    def _draw(self, figure: "Figure") -> None:
        from scanfit.qtl.plots.scans import draw_traits

        draw_traits(figure, self)


class _Scanner:
    def __init__(
        self, cross: Cross, design: Design, grid: Grid | None, notes: Notes, perms: int, seed: int | None
    ) -> None:
        self.covariates = Covariates(cross, design, notes)
        self.genome = build_genome(cross, grid, notes)
        self.sex_linked = any(part.sex_linked for part in self.genome)
        self.shuffles = Shuffles(perms, significance.permutation_seed(perms, seed), self.sex_linked)
        self.runs = stretches(self.genome, cross.n_individuals)
        self.stretches = [stretch_of(run) if perms else released(run) for run in self.runs]
        self.chromosomes, self.positions_cm, _ = grid_table(self.genome)
        self.problems: dict[str, str] = {}
        self.redundant: dict[str, list[str]] = {}

    def chunks(self, traits: Sequence[str]) -> tuple[Ints, list[list[tuple[Ints, list[int]]]]]:
        """Each trait's number of individuals; and tasks, as lists of (individuals, traits that have just those)."""
        patterns: dict[bytes, list[int]] = {}
        counts = np.zeros(len(traits), np.int64)
        for number, trait in enumerate(traits):
            try:
                rows = self.covariates.rows_for(trait)
            except InputError as error:
                self.problems[trait] = str(error)
                continue
            counts[number] = len(rows)
            patterns.setdefault(rows.tobytes(), []).append(number)
        size = 1 if self.shuffles.count else max(_CHUNK_CELLS // len(self.chromosomes), 3)
        tasks: list[list[tuple[Ints, list[int]]]] = []
        room = 0
        for pattern, members in patterns.items():
            for start, stop in batches(len(members), size):
                if stop - start > room:
                    tasks.append([])
                    room = size
                tasks[-1].append((np.frombuffer(pattern, np.int64).copy(), members[start:stop]))
                room -= stop - start
        return counts, tasks

    def scan(self, rows: Ints, members: list[int], traits: Sequence[str]) -> Iterator[tuple[int, Floats, Floats]]:
        """For traits that share their individuals: each one's number, LOD curve and permutation maxima."""
        values, sample = {}, None
        for number in members:
            try:
                if len(rows) < 3:
                    raise InputError(f"'{traits[number]}' is known for only {counted(len(rows), 'individual')}.")
                if sample is None or not values:
                    sample = Sample(self.covariates, rows)
                    sample.require_room(
                        traits[number], self.sex_linked, n_locus_columns(sample, self.genome)[0], "1 locus"
                    )
                values[number] = sample.values_of(traits[number])
            except InputError as error:
                self.problems[traits[number]] = str(error)
        if sample is None or not values:
            return
        matrix = np.array(list(values.values()))
        residuals = {on_x: sample.null(on_x).residuals(matrix)[0] for on_x in {False, self.sex_linked}}
        parts = [
            stretch.unexplained(sample, sample.null(stretch.sex_linked), residuals[stretch.sex_linked])
            for stretch in self.stretches
        ]
        curves = lod_of(np.hstack(parts) if len(parts) > 1 else parts[0], sample.n)
        for row, (number, curve) in enumerate(zip(values, curves, strict=True)):
            if not residuals[self.sex_linked][row].any():
                self.problems[traits[number]] = str(sample.nothing_to_map(traits[number], matrix[row]))
                continue
            if sample.redundant:
                self.redundant[traits[number]] = sample.redundant
            maxima = np.zeros(self.shuffles.count)
            for run, stretch in zip(self.runs, self.stretches, strict=True) if len(maxima) else ():
                on_x = stretch.sex_linked
                maxima = np.maximum(
                    maxima,
                    permuted_maxima(
                        run,
                        main_basis(run, sample),
                        sample,
                        sample.null(on_x),
                        residuals[on_x][row],
                        self.shuffles,
                        Workers(1),
                    ),
                )
            yield number, curve, maxima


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
    require_interval_options(drop, 0.5)
    cross, design = as_cross(cross), design or Design()
    notes = Notes(cross.notes)
    chosen = _choose(cross, traits, design, notes)
    with workers_for(run) as workers, ExitStack() as stack:
        scanner = _Scanner(cross, design, grid, notes, perms, seed)
        starts, positions_cm = boundaries(scanner.chromosomes), scanner.positions_cm
        spans = [slice(*ends) for ends in pairwise(starts)]
        shape = len(chosen), len(positions_cm)
        curves: Any = None
        if out is not None:
            file = stack.enter_context(creating(out, TraitsResult.kind))
            curves = label(
                file.create_dataset("lod", shape, "<f4", chunks=(1, shape[1]), fillvalue=np.nan),
                ("trait", "position"),
            )
        elif shape[0] * shape[1] <= MOST_CELLS_IN_MEMORY:
            curves = np.full(shape, np.nan, np.float32)
        thresholds = np.full(len(chosen), np.nan)

        def work(task: list[tuple[Ints, list[int]]]) -> list[tuple[int, Array, list[tuple[Any, ...]]]]:
            done = []
            for number, curve, maxima in (
                item for rows, members in task for item in scanner.scan(rows, members, chosen)
            ):
                thresholds[number] = significance.threshold(maxima, 0.05) if perms else np.nan
                tops = np.maximum.reduceat(curve, starts[:-1])
                peaks = []
                for i in np.argsort(-tops, kind="stable")[: max(np.sum(tops >= min_lod), 1)]:
                    interval = drop_interval(positions_cm[spans[i]], curve[spans[i]], drop)
                    p = float(significance.p_values(maxima, tops[i])) if perms else np.nan
                    peaks.append((number, starts[i] + curve[spans[i]].argmax(), tops[i], *interval, p))
                done.append((number, curve.astype("<f4"), peaks))
            return done

        counts, tasks = scanner.chunks(chosen)
        rows: list[tuple[Any, ...]] = []
        with workers.stage("Scanning traits", len(chosen)):
            for done in workers.map(work, tasks):
                workers.advance(len(done))
                for number, curve, peaks in done:
                    rows += peaks
                    if out is not None:
                        curves.id.write_direct_chunk((number, 0), curve)
                    elif curves is not None:
                        curves[number] = curve
        problems = tuple(scanner.problems.get(name, "") for name in chosen)
        _report(chosen, problems, scanner.redundant, notes)
        options = {
            "design": design,
            "grid": grid or cross.grid,
            "cross_type": cross.cross_type,
            "perms": perms,
            "min_lod": min_lod,
            "drop": drop,
        }
        result = TraitsResult(
            traits=chosen,
            n=counts,
            problems=problems,
            thresholds=thresholds,
            chromosomes=scanner.chromosomes,
            positions_cm=positions_cm,
            lod=curves if out is None else None,
            peak_table=Peaks(*map(np.array, zip(*sorted(rows, key=lambda row: row[0]), strict=True))),
            notes=tuple(notes),
            provenance=provenance(options, cross.inputs, scanner.shuffles.seed if perms else None),
        )
        if out is not None:
            write_record(file, result)
    return result


def _choose(cross: Cross, traits: Sequence[str] | None, design: Design, notes: Notes) -> tuple[str, ...]:
    if traits is not None:
        chosen = names(traits)
        for name in chosen:
            cross.traits[name]  # refuses an unknown name
    else:
        taken = {*design.covar, *design.intcovar, *design.strata, design.weights}
        chosen, text = (
            tuple(name for name in group if name not in taken and name.lower() not in ("sex", "pgm"))
            for group in (cross.traits.names, cross.traits.text_names)
        )
        if text:
            notes.warn(f"Did not scan {counted(len(text), 'column')} with text: {listing(text)}.")
    if not chosen:
        raise InputError("There is no numeric trait to scan.")
    return chosen


def _report(traits: Sequence[str], problems: Sequence[str], redundant: dict[str, list[str]], notes: Notes) -> None:
    skipped = [name for name, problem in zip(traits, problems, strict=True) if problem]
    first = next(filter(None, problems), "")
    if len(skipped) == len(traits):
        raise InputError(f"No trait could be scanned. {first}")
    if skipped:
        notes.warn(f"Could not scan {counted(len(skipped), 'trait')}: {listing(skipped)}. {first}")
    if redundant:
        labels = sorted({name for own in redundant.values() for name in own})
        notes.warn(
            f"For {counted(len(redundant), 'trait')}, dropped covariates that were constant or redundant: "
            f"{listing(labels)}."
        )
