"""The work of a many-trait scan, in tasks of traits that lack the same individuals."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from scanfit.qtl import significance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import boundaries, build_genome, grid_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.intervals import LOD, P_VALUE, PEAK_COLUMNS, TRAIT, find_peaks
from scanfit.qtl.scanning.one_locus import main_basis, permuted_maxima, released, stretch_of, stretches
from scanfit.qtl.setup.batch import Group, Remarks, group_traits
from scanfit.qtl.setup.covariates import Covariates
from scanfit.qtl.setup.sample import Sample, Shuffles, batches, lod_of, n_locus_columns
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, Notes, counted
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Serial

_CHUNK_CELLS = 1 << 19  # traits times positions in one task
_LEAST_TRAITS = 3  # in one task: `regress_positions` takes so many at a time
_FEWEST_INDIVIDUALS = 3  # a mean and an effect leave no error with fewer


class ManyTraitScan:
    """The genome's scores, laid out once for all traits, and what went wrong with any of those."""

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

    def task(self, groups: list[Group], traits: Sequence[str], min_lod: float, drop: float) -> Outcome:
        """The traits' numbers, curves and thresholds; rows for `Peaks`; and the packed remarks."""
        starts = boundaries(self.chromosomes)
        remarks = Remarks()
        count = sum(len(members) for _, members in groups)
        numbers = np.empty(count, np.int64)
        lods = np.empty((count, starts[-1]), "<f4")
        levels = np.full(count, np.nan)
        peaks = np.full((count * len(starts), PEAK_COLUMNS), np.nan)
        done = found = 0  # traits, and peaks
        for individuals, members in groups:
            own, curves, maxima = self._scan(individuals, members, traits, remarks)
            numbers[done : done + len(own)] = own
            lods[done : done + len(own)] = curves
            n_peaks = find_peaks(curves, starts, self.positions_cm, float(min_lod), float(drop), peaks[found:])
            rows = peaks[found : found + n_peaks]
            for row, permuted in enumerate(maxima):
                levels[done + row] = significance.threshold(permuted, significance.LEVEL)
                its = rows[:, TRAIT] == row
                rows[its, P_VALUE] = significance.p_values(permuted, rows[its, LOD])
            rows[:, TRAIT] = numbers[done + rows[:, TRAIT].astype(np.int64)]
            done += len(own)
            found += n_peaks
        return numbers[:done], lods[:done], levels[:done], peaks[:found], remarks.packed()

    def _scan(
        self, rows: Ints, members: list[int], traits: Sequence[str], remarks: Remarks
    ) -> tuple[list[int], Floats, list[Floats]]:
        """For traits that share their individuals: their numbers, LOD curves and permutations' maxima."""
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
            return [], np.empty((0, len(self.positions_cm))), []
        matrix = np.array(list(values.values()))
        residuals = {on_x: sample.null(on_x).residuals(matrix)[0] for on_x in {False, self.sex_linked}}
        parts = [
            stretch.unexplained(sample, sample.null(stretch.sex_linked), residuals[stretch.sex_linked])
            for stretch in self.stretches
        ]
        curves = lod_of(np.hstack(parts) if len(parts) > 1 else parts[0], sample.n)
        numbers, usable = list(values), np.asarray(residuals[self.sex_linked].any(axis=1))
        for row in np.flatnonzero(~usable):
            remarks.problems[traits[numbers[row]]] = str(sample.nothing_to_map(traits[numbers[row]], matrix[row]))
        numbers = list(compress(numbers, usable))
        remarks.redundant.update({traits[number]: sample.redundant for number in numbers if sample.redundant})
        maxima = []
        if self.shuffles.count:
            for row in np.flatnonzero(usable):
                maxima.append(self._permute(sample, {on_x: own[row] for on_x, own in residuals.items()}))
        return numbers, np.ascontiguousarray(curves if usable.all() else curves[usable]), maxima

    def _permute(self, sample: Sample, residuals: dict[bool, Floats]) -> Floats:
        maxima = np.zeros(self.shuffles.count)
        for run in self.runs:
            basis, on_x = main_basis(run, sample), run[0].sex_linked
            own = permuted_maxima(run, basis, sample, sample.null(on_x), residuals[on_x], self.shuffles, Serial())
            np.maximum(maxima, own, out=maxima)
        return maxima
