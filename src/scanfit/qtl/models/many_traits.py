"""The work of a many-trait search, in tasks of traits that lack the same individuals."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.models.best import BestModel, ModelSearch, Query
from scanfit.qtl.models.gains import TERMS, PermutationTest
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.setup.batch import Batch, Group, Remarks
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError
from scanfit.runtime.workers import Workers

_FEW_TRAITS = 8  # in a task whose traits are searched one by one, and share only their tables


@dataclass(frozen=True, kw_only=True, eq=False)
class TraitModels:
    """A row for each trait, with NaN, -1 or False for what it lacks. See `SearchResult` for the meanings.

    Attributes
    ----------
    chromosome, position_cm
        The loci. Chromosomes are counted from 0, along the grid.
    close_pair, other_lod, other_chromosome, other_position_cm, other_certified
        Whether two close loci have opposite effects; and if so, the best model found without such a pair.
    exhausted
        Whether DIRECT stopped at its limit of evaluations.
    threshold, p, p_lod, test_certified
        The test of the whole model, at 5%; and whether the trait and all its permutations are certified.
    gain, gain_threshold, gain_p
        The tests of the last locus and of the last interaction.
    """

    lod: Floats = axes("trait")
    percent: Floats = axes("trait")
    certified: Array = axes("trait")
    chromosome: Ints = axes("trait", "locus")
    position_cm: Floats = axes("trait", "locus", units="cM")
    close_pair: Array = axes("trait")
    other_lod: Floats = axes("trait")
    other_chromosome: Ints = axes("trait", "locus")
    other_position_cm: Floats = axes("trait", "locus", units="cM")
    other_certified: Array = axes("trait")
    exhausted: Array = axes("trait")
    threshold: Floats = axes("trait")
    p: Floats = axes("trait")
    p_lod: Floats = axes("trait")
    test_certified: Array = axes("trait")
    gain: Floats = axes("trait", "term")
    gain_threshold: Floats = axes("trait", "term")
    gain_p: Floats = axes("trait", "term")

    @classmethod
    def empty(cls, n_traits: int, n_loci: int) -> Self:
        lengths = {"trait": n_traits, "locus": n_loci, "term": len(TERMS)}
        missing = {Floats: np.nan, Ints: -1, Array: False}
        columns = {
            field.name: np.full([lengths[axis] for axis in field.metadata["dimensions"]], missing[field.type])  # type: ignore[index]
            for field in fields(cls)
        }
        return cls(**columns)


class ManyTraitSearch:
    """`seconds` is about how long one core takes, and `certifies` whether all is expected to be certified."""

    def __init__(self, batch: Batch, query: Query, gains: bool, workers: Workers) -> None:
        self.batch = batch
        self.query = query
        self.gains = gains
        self.workers = workers
        self.tasks = batch.tasks(_FEW_TRAITS)
        self.seconds = 0.0
        self.certifies = False
        # The group with the most traits stands for all. Options that suit no trait are refused here.
        largest_first = sorted(batch.groups, key=lambda group: -len(group.members))
        if study := next(
            (study for group in largest_first for study in self._studies(group, Remarks()).values()), None
        ):
            self._plan(study, len(largest_first[0].members))

    def _plan(self, study: Study, n_alike: int) -> None:
        models = ModelSearch(study, self.query, self.workers)
        if self.batch.shuffles.count:
            test = PermutationTest(study, models.space, models.plan, self.gains, self.workers)
            self.batch.notes.extend(study.notes)
            self.tasks = self.batch.tasks(1)
            self.certifies = test.route.certifies
            self.seconds = len(self.tasks) * (test.seconds + (0.0 if self.certifies else models.seconds(1)))
            return
        block = models.task_size(n_alike)
        if models.shares_work(block):
            self.tasks = self.batch.tasks(block)
            self.certifies = True
        sizes, counts = np.unique([len(task.members) for task in self.tasks], return_counts=True)
        self.seconds = float(counts @ [models.seconds(int(size)) for size in sizes])

    def _studies(self, group: Group, remarks: Remarks) -> dict[int, Study]:
        return self.batch.studies(group, self.query.loci, len(self.query.pairs), remarks)

    def work(self, span: range) -> Outcome:
        """The traits' numbers, their permutations' maxima, the packed remarks, and the fields of `TraitModels`."""
        numbers = [number for task in span for number in self.tasks[task].members]
        rows = {number: row for row, number in enumerate(numbers)}
        table = TraitModels.empty(len(numbers), self.query.loci)
        maxima = np.full((len(numbers), self.batch.shuffles.count), np.nan)
        remarks = Remarks()
        for task in span:
            if studies := self._studies(self.tasks[task], remarks):
                self._search({rows[number]: study for number, study in studies.items()}, table, maxima, remarks)
        return np.array(numbers), maxima, remarks.packed(), *(getattr(table, field.name) for field in fields(table))

    def _search(self, studies: dict[int, Study], table: TraitModels, maxima: Floats, remarks: Remarks) -> None:
        """Fill these rows, whose traits share a sample."""
        members = list(studies.values())
        models = ModelSearch(members[0], self.query, self.workers)
        found = {} if self.batch.shuffles.count else dict(zip(studies, models.best_of_each(members), strict=True))
        paired = {}
        for row, study in studies.items():
            try:
                best = found.get(row) or self._test(models, study, table, maxima, row)
                regression, _ = models.fitted(study, best)
            except InputError as error:
                remarks.problems[study.trait] = str(error)
                continue
            best = models.confirmed(study, best, regression)
            self._enter(regression, table, row)
            table.certified[row] = best.certified
            table.exhausted[row] = best.exhausted
            if table.close_pair[row]:
                paired[row] = regression
        others = models.without_close_pairs([studies[row] for row in paired]) if paired else []
        for (row, regression), other in zip(paired.items(), others, strict=True):
            if other and not table.certified[row] and models.outdoes(other, regression):
                self._enter(other.regression, table, row)
            elif other:
                table.other_lod[row] = other.regression.lod
                table.other_certified[row] = other.certified
                table.other_chromosome[row], table.other_position_cm[row] = self._places(other.regression)

    def _enter(self, regression: Regression, table: TraitModels, row: int) -> None:
        table.lod[row] = regression.lod
        table.percent[row] = regression.percent
        table.chromosome[row], table.position_cm[row] = self._places(regression)
        table.close_pair[row] = regression.has_opposed_pair()

    def _test(self, models: ModelSearch, study: Study, table: TraitModels, maxima: Floats, row: int) -> BestModel:
        tested, gains = PermutationTest(study, models.space, models.plan, self.gains, self.workers).run()
        lods = lod_of(tested.values, study.sample.n)
        maxima[row], table.p_lod[row] = lods[:-1], lods[-1]
        table.threshold[row] = significance.threshold(lods[:-1], significance.LEVEL)
        table.p[row] = significance.p_value(lods[:-1], lods[-1])
        table.test_certified[row] = tested.certified.all()
        if gains:
            for t, (gain, by_chance) in enumerate(zip(gains.lod, gains.maxima, strict=True)):
                table.gain[row, t] = gain
                table.gain_threshold[row, t] = significance.threshold(by_chance, significance.LEVEL)
                table.gain_p[row, t] = significance.p_value(by_chance, gain)
        return models.best(study, tested)

    def _places(self, regression: Regression) -> tuple[list[int], list[float]]:
        loci = regression.loci
        return [self.batch.genome.index(locus.chromosome) for locus in loci], [locus.position_cm for locus in loci]
