"""What every analysis of many traits starts from. A trait that cannot be analysed never stops the others."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from scanfit.io.output import PathLike
from scanfit.io.store import provenance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import build_genome
from scanfit.qtl.options import Design, Grid, names
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.setup.checks import check_cross, check_design, reading_notes
from scanfit.qtl.setup.covariates import Covariates, spelled_design
from scanfit.qtl.setup.sample import LEAST_INDIVIDUALS, Sample, Shuffles, batches
from scanfit.qtl.setup.study import Study
from scanfit.qtl.significance import permutation_seed
from scanfit.runtime.arrays import Array, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for


class Group(NamedTuple):
    """Some individuals, and the numbers of traits that have just those."""

    rows: Ints
    members: list[int]


@dataclass
class Remarks:
    """By trait: why it could not be analysed, and which covariates were dropped for it."""

    problems: dict[str, str] = field(default_factory=dict)
    redundant: dict[str, list[str]] = field(default_factory=dict)

    def packed(self) -> Array:
        """As bytes of JSON, since a checkpoint holds only arrays."""
        return np.frombuffer(json.dumps([self.problems, self.redundant]).encode() + b"\n", np.uint8)

    def take_in(self, packed: Array) -> None:
        """Add the remarks of one task, or of several end to end."""
        for problems, redundant in map(json.loads, packed.tobytes().splitlines()):
            self.problems |= problems
            self.redundant |= redundant

    def report(self, traits: Sequence[str], notes: Notes) -> tuple[str, ...]:
        """Sum them up in the notes. Returns each trait's problem, or ""."""
        problems = tuple(self.problems.get(name, "") for name in traits)
        skipped = [name for name in traits if name in self.problems]
        first = next(filter(None, problems), "")
        if len(skipped) == len(traits):
            raise InputError(f"No trait could be scanned. {first}")
        if skipped:
            notes.warn(f"Could not scan {counted(len(skipped), 'trait')}: {listing(skipped)}. {first}")
        if self.redundant:
            labels = sorted({name for own in self.redundant.values() for name in own})
            notes.warn(
                f"For {counted(len(self.redundant), 'trait')}, dropped covariates that were constant or redundant: "
                f"{listing(labels)}."
            )
        return problems


def choose_traits(cross: Cross, traits: Sequence[str] | None, design: Design, notes: Notes) -> tuple[str, ...]:
    """Those named; or by default, every numeric column that is not in the design, `sex` or `pgm`."""
    if traits is not None:
        chosen = names([cross.traits.spelling(name) for name in names(traits)])
    else:
        design = spelled_design(cross, design)
        taken = {*design.covar, *design.intcovar, *design.strata, design.weights}

        def is_trait(name: str) -> bool:
            return name not in taken and name.lower() not in ("sex", "pgm")

        chosen = tuple(filter(is_trait, cross.traits.names))
        text = tuple(filter(is_trait, cross.traits.text_names))
        if text:
            notes.warn(f"Did not scan {counted(len(text), 'column')} with text: {listing(text)}.")
    if not chosen:
        raise InputError("There is no numeric trait to scan.")
    return chosen


def group_traits(covariates: Covariates, traits: Sequence[str], remarks: Remarks) -> tuple[Ints, list[Group]]:
    """Each trait's number of individuals, and the traits by the individuals that they lack."""
    patterns: dict[bytes, Group] = {}
    counts = np.zeros(len(traits), np.int64)
    for number, trait in enumerate(traits):
        try:
            rows = covariates.rows_for(trait)
        except InputError as error:
            remarks.problems[trait] = str(error)
            continue
        counts[number] = len(rows)
        patterns.setdefault(rows.tobytes(), Group(rows, [])).members.append(number)
    return counts, list(patterns.values())


class Batch:
    """A cross, many traits and the options, checked."""

    def __init__(
        self,
        cross: Cross | PathLike,
        traits: Sequence[str] | None,
        design: Design | None,
        grid: Grid | None,
        perms: int,
        seed: int | None,
        merge_ties: bool = False,
    ) -> None:
        self.cross = as_cross(cross)
        self.design = spelled_design(self.cross, design)
        self.grid = grid or self.cross.grid
        self.notes = reading_notes(self.cross, self.design)
        self.traits = choose_traits(self.cross, traits, self.design, self.notes)
        self.covariates = Covariates(self.cross, self.design, self.notes, self.grid)
        individuals = np.flatnonzero(self.covariates.complete)
        check_cross(self.cross, self.grid, self.notes, individuals=individuals)
        check_design(self.cross, self.traits, self.design, individuals, self.notes)
        self.genome = build_genome(self.cross, self.grid, self.notes, merge_ties)
        self.sex_linked = any(part.sex_linked for part in self.genome)
        self.shuffles = Shuffles(perms, permutation_seed(perms, seed), self.sex_linked)
        self._unread = Remarks()
        self.counts, self.groups = group_traits(self.covariates, self.traits, self._unread)

    def remarks(self) -> Remarks:
        """Those that are known before the work."""
        return Remarks(problems=dict(self._unread.problems))

    def tasks(self, most: int) -> list[Group]:
        """The groups, cut so that none has more than so many traits."""
        return [
            Group(rows, members[slice(*span)]) for rows, members in self.groups for span in batches(len(members), most)
        ]

    def studies(self, group: Group, n_loci: int, n_interactions: int, remarks: Remarks) -> dict[int, Study]:
        """Those of a group's traits that can carry such a model, by number. They share one sample."""
        studies: dict[int, Study] = {}
        sample = Sample(self.covariates, group.rows) if len(group.rows) >= LEAST_INDIVIDUALS else None
        for number in group.members:
            trait = self.traits[number]
            try:
                if sample is None:
                    raise InputError(f"'{trait}' is known for only {counted(len(group.rows), 'individual')}.")
                study = _Member(self, trait, sample)
                study.require_room(n_loci, n_interactions)
                study.residual(self.sex_linked)  # refuses a constant trait
            except InputError as error:
                remarks.problems[trait] = str(error)
                continue
            studies[number] = study
            if sample.redundant:
                remarks.redundant[trait] = sample.redundant
        return studies

    def workers(self, run: Run | None, job: str, **options: Any) -> Workers:
        """For an analysis whose other `options` are these."""
        design = {"traits": self.traits, "covariates": self.design, "grid": self.grid}
        perms = {"perms": self.shuffles.count, "seed": self.shuffles.seed}
        return workers_for(run, job=job, cross=self.cross, **design, **perms, **options)

    def common(self, remarks: Remarks, **options: Any) -> dict[str, Any]:
        """The fields that all results of many traits have."""
        problems = remarks.report(self.traits, self.notes)
        options |= {
            "cross_type": self.cross.cross_type,
            "chromosomes": [part.name for part in self.genome],
            "design": self.design,
            "grid": self.grid,
            "perms": self.shuffles.count,
        }
        record = provenance(options, self.cross.inputs, self.shuffles.seed if self.shuffles.count else None)
        traits = {"traits": self.traits, "n": self.counts, "problems": problems}
        return traits | {"perms": self.shuffles.count, "notes": tuple(self.notes), "provenance": record}


class _Member(Study):
    """One trait of a batch, whose checks and genome it shares. Its notes are its own."""

    def __init__(self, batch: Batch, trait: str, sample: Sample) -> None:
        self.cross = batch.cross
        self.trait = trait
        self.design = batch.design
        self.grid = batch.grid
        self.notes = Notes()
        self.sample = sample
        self.values = sample.values_of(trait)
        self.genome = batch.genome
        self.sex_linked = batch.sex_linked
        self.shuffles = batch.shuffles
