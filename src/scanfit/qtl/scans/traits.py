"""`scan_traits`: one-locus scans of many traits in one call."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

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
from scanfit.runtime.checkpoint import Outcome, resumed_seed
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.memory import require_memory
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Serial, workers_for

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


class _Remarks(NamedTuple):
    """By trait: why it could not be scanned, and which covariates were dropped for it."""

    problems: dict[str, str]
    redundant: dict[str, list[str]]


class _Scanner:
    def __init__(
        self, cross: Cross, design: Design, grid: Grid | None, notes: Notes, perms: int, seed: int | None
    ) -> None:
        self.covariates = Covariates(cross, design, notes)
        self.genome = build_genome(cross, grid, notes)
        self.sex_linked = any(part.sex_linked for part in self.genome)
        self.shuffles = Shuffles(perms, significance.permutation_seed(perms, seed), self.sex_linked)
        self.runs = stretches(self.genome, cross.n_individuals)
        cells = sum(len(part) * (part.n_states - 1) for part in self.genome) * cross.n_individuals
        require_memory(8 * cells, "Scanning many traits on this grid", "Choose some chromosomes, or a longer step.")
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

    def task(self, groups: list[tuple[Ints, list[int]]], traits: Sequence[str], min_lod: float, drop: float) -> Outcome:
        """The traits' numbers, curves and thresholds; rows for `Peaks`; and what `remember` takes."""
        starts, remarks = boundaries(self.chromosomes), _Remarks({}, {})
        numbers, curves, levels, peaks = [], [], [], []
        for number, curve, maxima in (item for group in groups for item in self._scan(*group, traits, remarks)):
            numbers.append(number)
            curves.append(curve)
            levels.append(significance.threshold(maxima, 0.05) if len(maxima) else np.nan)
            tops = np.maximum.reduceat(curve, starts[:-1])
            for i in np.argsort(-tops, kind="stable")[: max(np.sum(tops >= min_lod), 1)]:
                own = slice(starts[i], starts[i + 1])
                interval = drop_interval(self.positions_cm[own], curve[own], drop)
                p = float(significance.p_values(maxima, tops[i])) if len(maxima) else np.nan
                peaks.append((number, starts[i] + curve[own].argmax(), tops[i], *interval, p))
        lods = np.array(curves, "<f4").reshape(-1, starts[-1])
        text = np.frombuffer(json.dumps(remarks).encode() + b"\n", np.uint8)
        return np.array(numbers, np.int64), lods, np.array(levels, float), np.reshape(peaks, (-1, 6)), text

    def remember(self, remarks: Array) -> None:
        for problems, redundant in map(json.loads, remarks.tobytes().splitlines()):
            self.problems |= problems
            self.redundant |= redundant

    def _scan(
        self, rows: Ints, members: list[int], traits: Sequence[str], remarks: _Remarks
    ) -> Iterator[tuple[int, Floats, Floats]]:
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
                remarks.problems[traits[number]] = str(error)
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
                remarks.problems[traits[number]] = str(sample.nothing_to_map(traits[number], matrix[row]))
                continue
            if sample.redundant:
                remarks.redundant[traits[number]] = sample.redundant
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
                        Serial(),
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
    scanner = _Scanner(cross, design, grid, notes, perms, resumed_seed(seed, run))
    options = {
        "design": design,
        "grid": grid or cross.grid,
        "cross_type": cross.cross_type,
        "perms": perms,
        "min_lod": min_lod,
        "drop": drop,
    }
    identity = {"job": TraitsResult.kind, "cross": cross, "traits": chosen, "seed": scanner.shuffles.seed, **options}
    with workers_for(run, **identity) as workers, ExitStack() as stack:
        positions_cm = scanner.positions_cm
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
        counts, tasks = scanner.chunks(chosen)

        def work(span: range) -> Outcome:
            done = list(workers.map(lambda i: scanner.task(tasks[i], chosen, min_lod, drop), span))
            return tuple(map(np.concatenate, zip(*done, strict=True)))

        with workers.stage("Scanning traits", len(tasks)):
            for _, (numbers, lods, levels, peaks, remarks) in workers.spread(
                work, len(tasks), most=256 if perms else 8 * workers.threads
            ):
                thresholds[numbers] = levels
                tables.append(peaks)
                scanner.remember(remarks)
                if out is not None:
                    for number, curve in zip(numbers, lods, strict=True):
                        curves.id.write_direct_chunk((number, 0), curve)
                elif curves is not None:
                    curves[numbers] = lods
        problems = tuple(scanner.problems.get(name, "") for name in chosen)
        _report(chosen, problems, scanner.redundant, notes)
        table = np.vstack(tables)
        trait, point, *columns = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        result = TraitsResult(
            traits=chosen,
            n=counts,
            problems=problems,
            thresholds=thresholds,
            chromosomes=scanner.chromosomes,
            positions_cm=positions_cm,
            lod=curves if out is None else None,
            peak_table=Peaks(trait.astype(np.int64), point.astype(np.int64), *columns),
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
