"""What every analysis of one trait starts from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from scanfit.io.output import PathLike
from scanfit.io.store import provenance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import build_genome
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.reading.files import as_cross
from scanfit.qtl.setup.checks import check_cross, check_design, reading_notes
from scanfit.qtl.setup.covariates import spelled_design
from scanfit.qtl.setup.sample import Shuffles, draw_sample, n_locus_columns
from scanfit.qtl.significance import permutation_seed
from scanfit.runtime.arrays import Floats
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for


class Study:
    """A cross, a trait and the options, checked. The genome is that of `chromosomes`, by default all.

    Under the two-part `model`, `values` is not transformed, since the spike is set aside first.
    """

    def __init__(
        self,
        cross: Cross | PathLike,
        trait: str,
        design: Design | None,
        grid: Grid | None,
        perms: int = 0,
        seed: int | None = None,
        merge_ties: bool = False,
        *,
        chromosomes: Sequence[str] | None = None,
        model: str = "normal",
    ) -> None:
        self.cross = as_cross(cross)
        trait = self.cross.traits.spelling(trait)
        self.trait = trait
        self.design = spelled_design(self.cross, design)
        self.grid = grid or self.cross.grid
        self.notes = reading_notes(self.cross, self.design, chromosomes)
        drawn = replace(self.design, transform="none") if model == "2part" else self.design
        self.sample, self.values = draw_sample(self.cross, trait, drawn, self.notes, self.grid)
        check_cross(self.cross, self.grid, self.notes, individuals=self.sample.rows, chromosomes=chromosomes)
        check_design(self.cross, [trait], self.design, self.sample.rows, self.notes, model)
        used = self.cross if chromosomes is None else self.cross.select(chromosomes)
        self.genome = build_genome(used, self.grid, self.notes, merge_ties)
        self.sex_linked = any(part.sex_linked for part in self.genome)
        self.shuffles = Shuffles(perms, permutation_seed(perms, seed), self.sex_linked)

    def residual(self, sex_linked: bool) -> Floats:
        """The trait's residual under a null model, scaled to length 1."""
        return self.sample.residual(self.trait, self.values, sex_linked)[0]

    def require_room(self, n_loci: int, n_interactions: int, genome: Sequence[Chromosome] = ()) -> None:
        """Refuse a model that could have as many parameters as there are individuals."""
        genome = genome or self.genome
        per_locus, per_interaction = n_locus_columns(self.sample, genome)
        what = "1 locus" if n_loci == 1 else f"{n_loci} loci"
        if n_interactions:
            what += " with interactions"
        self.sample.require_room(
            self.trait,
            any(part.sex_linked for part in genome),
            n_loci * per_locus + n_interactions * per_interaction,
            what,
        )

    def workers(self, run: Run | None, job: str, **options: Any) -> Workers:
        """For an analysis whose other `options` are these."""
        design = {"trait": self.trait, "covariates": self.design, "grid": self.grid}
        perms = {"perms": self.shuffles.count, "seed": self.shuffles.seed}
        return workers_for(run, job=job, cross=self.cross, **design, **perms, **options)

    def common(self, **options: Any) -> dict[str, Any]:
        """The fields that all results have."""
        options |= {
            "trait": self.trait,
            "cross_type": self.cross.cross_type,
            "chromosomes": [part.name for part in self.genome],
            "design": self.design,
            "grid": self.grid,
            "perms": self.shuffles.count,
        }
        seed = self.shuffles.seed if self.shuffles.count else None
        record = provenance(options, self.cross.inputs, seed)
        return {"trait": self.trait, "n": self.sample.n, "notes": tuple(self.notes), "provenance": record}
