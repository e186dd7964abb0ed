"""The work of a many-trait scan, in tasks of traits that lack the same individuals."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from scanfit.qtl import significance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import build_genome, grid_table
from scanfit.qtl.genetics.landmarks import Landmarks
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.effects import EffectFit, Effects
from scanfit.qtl.scanning.genome_maxima import GenomeMaxima
from scanfit.qtl.scanning.intervals import CURVE, POINT, PeakRule
from scanfit.qtl.scanning.one_locus import main_basis, released, stretch_of, stretches
from scanfit.qtl.setup.batch import Group, Remarks, group_traits
from scanfit.qtl.setup.covariates import Covariates
from scanfit.qtl.setup.sample import Sample, Shuffles, batches, lod_of, n_locus_columns
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, Notes, counted
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Serial

_CHUNK_CELLS = 1 << 19  # traits times positions in one task
_LEAST_TRAITS = 3  # in one task: `regress_positions` takes so many at a time
_FEWEST_INDIVIDUALS = 3  # a mean and an effect leave no error with fewer


class Scanned(NamedTuple):
    """What a task finds. The first three have a row for each trait, and the others one for each peak."""

    numbers: Ints
    curves: Array
    thresholds: Floats  # of the whole genome, of the autosomes and of X
    peaks: Ints  # as a `PeakRule` gives them, with the trait's number for the curve's
    lod: Floats
    p: Floats
    effects: Floats
    errors: Floats
    percent: Floats


class ManyTraitScan:
    """The genome's scores, laid out once for all traits, and what went wrong with any of those."""

    def __init__(
        self,
        cross: Cross,
        design: Design,
        grid: Grid | None,
        notes: Notes,
        perms: int,
        seed: int | None,
        *,
        rule: PeakRule,
        x_threshold: bool,
    ) -> None:
        self.rule = rule
        self.x_threshold = x_threshold
        self.covariates = Covariates(cross, design, notes, grid)
        self.genome = build_genome(cross, grid, notes)
        self.sex_linked = any(part.sex_linked for part in self.genome)
        self.shuffles = Shuffles(perms, significance.permutation_seed(perms, seed), self.sex_linked)
        self.runs = stretches(self.genome, cross.n_individuals)
        cells = sum(len(part) * (part.n_states - 1) for part in self.genome) * cross.n_individuals
        require_memory(8 * cells, "Scanning many traits on this grid", "Choose some chromosomes, or a longer step.")
        self.stretches = [stretch_of(run) if perms else released(run) for run in self.runs]
        self.chromosomes, self.positions_cm, _ = grid_table(self.genome)
        self.landmarks = Landmarks(cross, self.genome)
        self.on_x = np.repeat([part.sex_linked for part in self.genome], list(map(len, self.genome)))
        self._stretch_starts = np.cumsum([0, *(stretch.n_positions for stretch in self.stretches)])
        self.remarks = Remarks()

    def chunks(self, traits: Sequence[str]) -> tuple[Ints, list[list[Group]]]:
        """Each trait's number of individuals; and the tasks."""
        counts, groups = group_traits(self.covariates, traits, self.remarks)
        size = 1 if self.shuffles.count else max(_CHUNK_CELLS // len(self.chromosomes), _LEAST_TRAITS)
        tasks: list[list[Group]] = []
        room = 0
        for rows, members in groups:
            for start, stop in batches(len(members), size):
                if stop - start > room:
                    tasks.append([])
                    room = size
                tasks[-1].append(Group(rows, members[start:stop]))
                room -= stop - start
        return counts, tasks

    def task(self, groups: list[Group], traits: Sequence[str]) -> Outcome:
        """The fields of `Scanned`, and then the packed remarks."""
        remarks = Remarks()
        parts = [self._scan(individuals, members, traits, remarks) for individuals, members in groups]
        return *map(np.concatenate, zip(*parts, strict=True)), remarks.packed()

    def _scan(self, rows: Ints, members: list[int], traits: Sequence[str], remarks: Remarks) -> Scanned:
        """Traits that share their individuals."""
        values, sample = {}, None
        for number in members:
            try:
                if len(rows) < _FEWEST_INDIVIDUALS:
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
            return self._nothing()
        matrix = np.array(list(values.values()))
        fits = self._fits(sample, matrix)
        numbers, usable = list(values), np.asarray(fits[self.sex_linked].residuals.any(axis=1))
        if not usable.all():
            for row in np.flatnonzero(~usable):
                remarks.problems[traits[numbers[row]]] = str(sample.nothing_to_map(traits[numbers[row]], matrix[row]))
            numbers, fits = list(compress(numbers, usable)), self._fits(sample, matrix[usable])
        remarks.redundant.update({traits[number]: sample.redundant for number in numbers if sample.redundant})
        return self._scan_usable(sample, np.array(numbers, np.int64), fits) if numbers else self._nothing()

    def _fits(self, sample: Sample, values: Floats) -> dict[bool, EffectFit]:
        """By whether the locus is on X."""
        cross_type = self.covariates.cross.cross_type
        return {
            on_x: EffectFit(sample, sample.null(on_x), values, cross_type, on_x) for on_x in {False, self.sex_linked}
        }

    def _scan_usable(self, sample: Sample, numbers: Ints, fits: dict[bool, EffectFit]) -> Scanned:
        parts = [
            stretch.unexplained(sample, sample.null(stretch.sex_linked), fits[stretch.sex_linked].residuals)
            for stretch in self.stretches
        ]
        curves = np.ascontiguousarray(lod_of(np.hstack(parts) if len(parts) > 1 else parts[0], sample.n))
        peaks = self.rule.of_each_curve(curves, self.landmarks.starts)
        rows, points = peaks[:, CURVE].copy(), peaks[:, POINT].copy()
        lod, effects = curves[rows, points], self._effects(fits, rows, points)
        thresholds, p = np.full((len(numbers), 3), np.nan), np.full(len(peaks), np.nan)
        if self.shuffles.count:
            for row in range(len(numbers)):
                own = rows == row
                residuals = {on_x: fit.residuals[row] for on_x, fit in fits.items()}
                thresholds[row], p[own] = self._permute(sample, residuals, lod[own], self.on_x[points[own]])
        peaks[:, CURVE] = numbers[rows]
        return Scanned(
            numbers=numbers,
            curves=curves.astype("<f4"),
            thresholds=thresholds,
            peaks=peaks,
            lod=lod,
            p=p,
            effects=effects.values,
            errors=effects.errors,
            percent=effects.percent,
        )

    def _nothing(self) -> Scanned:
        return Scanned(
            numbers=np.empty(0, np.int64),
            curves=np.empty((0, len(self.positions_cm)), "<f4"),
            thresholds=np.empty((0, 3)),
            peaks=np.empty((0, 4), np.int64),
            lod=np.empty(0),
            p=np.empty(0),
            effects=np.empty((0, 2)),
            errors=np.empty((0, 2)),
            percent=np.empty(0),
        )

    def _effects(self, fits: dict[bool, EffectFit], rows: Ints, points: Ints) -> Effects:
        if len(self.stretches) == 1:
            return fits[self.stretches[0].sex_linked].at(self.stretches[0], points, rows)
        homes = np.searchsorted(self._stretch_starts, points, "right") - 1
        parts = []
        for home in np.unique(homes):
            stretch, own = self.stretches[home], homes == home
            parts.append(fits[stretch.sex_linked].at(stretch, points[own] - self._stretch_starts[home], rows[own]))
        return Effects.joined(parts).take(np.argsort(np.argsort(homes, kind="stable")))

    def _permute(
        self, sample: Sample, residuals: dict[bool, Floats], lod: Floats, on_x: Array
    ) -> tuple[list[float], Floats]:
        """One trait's thresholds, and the p-values of its peaks."""
        maxima = GenomeMaxima(self.genome, self.shuffles, self.x_threshold)
        for run in self.runs:
            maxima.permute(run, main_basis(run, sample), sample, residuals[run[0].sex_linked], Serial())
        whole, parts = significance.threshold(maxima.whole, significance.LEVEL), maxima.by_part
        if parts is None:
            return [whole, np.nan, np.nan], significance.p_values(maxima.whole, lod)
        of_parts = [parts.threshold(significance.LEVEL, on_x=is_x) for is_x in (False, True)]
        return [whole, *of_parts], parts.p_values(lod, on_x)
