"""`scan`: one locus at a time, for one trait."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import boundaries, grid_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.intervals import bayes_interval, drop_interval, require_drop, require_probability
from scanfit.qtl.scanning.one_locus import main_basis, permuted_maxima, stretches, unexplained_on
from scanfit.qtl.setup.sample import LEAST_UNEXPLAINED, lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.run import Run


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScanResult(Result):
    """A LOD curve.

    Attributes
    ----------
    n
        The number of individuals used.
    chromosomes, positions_cm, markers, lod
        A value for each grid point. `markers` is "" between markers.
    maxima
        The highest LOD of each permutation.
    drop, prob
        The LOD drop and the Bayes probability of the support intervals.
    """

    kind: ClassVar[str] = "qtl.scan"
    trait: str
    n: int
    chromosomes: Array = axes("position")
    positions_cm: Floats = axes("position", units="cM")
    markers: Array = axes("position")
    lod: Floats = axes("position")
    maxima: Floats = axes("permutation")
    drop: float
    prob: float

    @property
    def peaks(self) -> list[dict[str, Any]]:
        """The best position of each chromosome, highest first, with its intervals and adjusted p-value."""
        return records(self._peak_columns())

    def threshold(self, level: float = 0.05) -> float:
        """The genome-wide LOD threshold."""
        return significance.threshold(self.maxima, level)

    def _peak_columns(self) -> Columns:
        spans = [slice(*ends) for ends in pairwise(boundaries(self.chromosomes))]
        spans.sort(key=lambda span: -self.lod[span].max())
        best = [span.start + self.lod[span].argmax() for span in spans]
        drops = np.array([drop_interval(self.positions_cm[span], self.lod[span], float(self.drop)) for span in spans])
        bayes = np.array([bayes_interval(self.positions_cm[span], self.lod[span], self.prob) for span in spans])
        columns = {"chr": self.chromosomes[best], "pos": self.positions_cm[best], "lod": self.lod[best]}
        columns |= {
            "drop_low": drops[:, 0],
            "drop_high": drops[:, 1],
            "bayes_low": bayes[:, 0],
            "bayes_high": bayes[:, 1],
        }
        if len(self.maxima):
            columns["p"] = significance.p_values(self.maxima, self.lod[best])
        return columns

    def _summary(self) -> dict[str, Any]:
        return {
            "trait": self.trait,
            "n": self.n,
            "peaks": self.peaks,
            "thresholds": significance.thresholds(self.maxima),
            "perms": len(self.maxima),
            "seed": self.provenance.seed,
        }

    def _columns(self) -> Columns:
        return {"chr": self.chromosomes, "pos": self.positions_cm, "lod": self.lod}

    def _text(self) -> str:
        lines = [
            f"One-locus scan of {self.trait}, {self.n:,} individuals; intervals of {self.drop:g} LOD and "
            f"{self.prob:.0%} Bayes",
            text_table(self._peak_columns(), {"p": ".3g"}, most=25),
        ]
        if len(self.maxima):
            lines.append(significance.threshold_line(self.maxima, self.provenance.seed))
        return "\n\n".join(lines)


def scan(
    cross: Cross | PathLike,
    trait: str,
    *,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    seed: int | None = None,
    drop: float = 1.5,
    prob: float = 0.95,
    run: Run | None = None,
) -> ScanResult:
    """Scan the genome for one locus, by Haley-Knott regression.

    Parameters
    ----------
    cross
        A cross, or a path that `read_cross` reads without options.
    trait
        The trait's name. Individuals that lack it, or a covariate, are left out.
    design, grid, run
        Covariates and transform; genotype grid; threads and progress.
    perms, seed
        Permutations for thresholds and adjusted p-values. Without a seed one is drawn and recorded.
    drop, prob
        The LOD drop and the Bayes probability of the support intervals.
    """
    require_drop(drop)
    require_probability(prob)
    study = Study(cross, trait, design, grid, perms, resumed_seed(seed, run))
    sample = study.sample
    study.require_room(1, 0)
    chromosomes, positions_cm, markers = grid_table(study.genome)
    curves, maxima = [], np.zeros(perms)
    with study.workers(run, ScanResult.kind) as workers, workers.stage("Scanning", len(positions_cm) * (perms + 1)):
        for part in stretches(study.genome, study.cross.n_individuals):
            null, residual = sample.null(part[0].sex_linked), study.residual(part[0].sex_linked)
            basis = main_basis(part, sample)
            curves.append(lod_of(unexplained_on(basis, null, residual), sample.n))
            workers.advance(basis.n_positions)
            if perms:
                maxima = np.maximum(
                    maxima, permuted_maxima(part, basis, sample, null, residual, study.shuffles, workers)
                )
            for chromosome in part:
                chromosome.release()
    if max(curve.max() for curve in curves) >= lod_of(LEAST_UNEXPLAINED, sample.n):
        study.notes.warn(
            "A locus explains the trait exactly. Its LOD is limited by rounding, to 7 for each individual."
        )
    return ScanResult(
        **study.common(),
        chromosomes=chromosomes,
        positions_cm=positions_cm,
        markers=markers,
        lod=np.concatenate(curves),
        maxima=maxima,
        drop=drop,
        prob=prob,
    )
