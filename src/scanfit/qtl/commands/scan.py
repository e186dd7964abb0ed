"""`scan`: one locus at a time, for one trait."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.commands.qtl_table import TabledResult
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import boundaries, grid_table
from scanfit.qtl.genetics.landmarks import Landmarks
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.effects import EffectFit, Effects
from scanfit.qtl.scanning.genome_maxima import GenomeMaxima
from scanfit.qtl.scanning.intervals import HIGH, LOW, POINT, PeakRule, bayes_intervals, require_probability
from scanfit.qtl.scanning.one_locus import main_basis, stretches, unexplained_on
from scanfit.qtl.scanning.table import describe, table_text
from scanfit.qtl.setup.sample import LEAST_UNEXPLAINED, lod_of
from scanfit.qtl.setup.study import Study
from scanfit.qtl.x_threshold import PartMaxima
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import unknown
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers


@dataclass(frozen=True, kw_only=True, eq=False)
class CurvePeaks:
    """A row for each peak, highest first. `point` indexes the result's grid."""

    point: Ints = axes("qtl")
    drop_cm: Floats = axes("qtl", "low, high", units="cM")
    bayes_cm: Floats = axes("qtl", "low, high", units="cM")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScanResult(TabledResult):
    """A LOD curve.

    Attributes
    ----------
    n
        The number of individuals used.
    chromosomes, positions_cm, markers, lod
        A value for each grid point. `markers` is "" between markers.
    maxima
        The highest LOD of each permutation.
    part_maxima
        The same for the `autosomes` and for `x`, if X has a threshold of its own; or None.
    drop, prob
        The LOD drop and the Bayes probability of the support intervals.
    model, method, cofactors, window
        As they were used. All are None in a plain Haley-Knott scan.
    separated
        Of the binary and two-part models: the grid points at which a genotype's chance is all but 0 or 1.
    lod_p, lod_mu
        Of the two-part model: the LODs for an effect on the chance of the spike, and on the others' mean.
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
    peak_table: CurvePeaks | None = None
    part_maxima: PartMaxima | None = None
    model: str | None = None
    method: str | None = None
    cofactors: tuple[str, ...] | None = axes("cofactor", optional=True)
    window: float | None = None
    separated: Array | None = axes("position", optional=True)
    lod_p: Floats | None = axes("position", optional=True)
    lod_mu: Floats | None = axes("position", optional=True)

    @property
    def peaks(self) -> list[dict[str, Any]]:
        """The best position of each chromosome, and any others that `peak_drop` parts from it; highest first.

        Each has its intervals, its adjusted p-value, and all else that a row of `table` has.
        """
        return self.table

    def threshold(self, level: float = 0.05, chromosome: str | int | None = None) -> float:
        """The genome-wide LOD threshold: one for all chromosomes, or that which holds on the one named."""
        if chromosome is not None and str(chromosome) not in self.chromosomes:
            raise unknown("chromosome", str(chromosome), dict.fromkeys(self.chromosomes))
        if chromosome is None or self.part_maxima is None:
            return significance.threshold(self.maxima, level)
        return self.part_maxima.threshold(level, on_x=str(chromosome) in self.part_maxima.x_chromosomes)

    def _table(self) -> Columns:
        peaks = self.peak_table
        if peaks is None:
            starts = boundaries(self.chromosomes)
            found = PeakRule(drop=self.drop).on_each_chromosome(self.lod, starts)
            peaks = _ranked(self.positions_cm, self.lod, starts, found, self.prob)[0]
        chromosomes, lod = self.chromosomes[peaks.point], self.lod[peaks.point]
        columns = {
            "chr": chromosomes,
            "pos": self.positions_cm[peaks.point],
            "lod": lod,
            "drop_low": peaks.drop_cm[:, 0],
            "drop_high": peaks.drop_cm[:, 1],
            "bayes_low": peaks.bayes_cm[:, 0],
            "bayes_high": peaks.bayes_cm[:, 1],
        }
        if self.part_maxima:
            columns["p"] = self.part_maxima.p_values(lod, np.isin(chromosomes, self.part_maxima.x_chromosomes))
        elif len(self.maxima):
            columns["p"] = significance.p_values(self.maxima, lod)
        of_model = {name: values[peaks.point] for name, values in self._model_columns().items()}
        return columns | self._detail_columns() | of_model

    def _model_columns(self) -> dict[str, Any]:
        columns = {"lod_p": self.lod_p, "lod_mu": self.lod_mu, "separated": self.separated}
        return {name: values for name, values in columns.items() if values is not None}

    @property
    def _model_name(self) -> str:
        """Such as ", binary model by EM"; or "" for the plain scan."""
        if self.model is None:
            return ""
        name = {"np": "nonparametric", "2part": "two-part model"}.get(self.model, f"{self.model} model")
        method = {"hk": " by regression", "em": " by EM", None: ""}[self.method]
        return f", {'composite interval mapping' if self.cofactors else name}{method}"

    def _summary(self) -> dict[str, Any]:
        return {
            "trait": self.trait,
            "n": self.n,
            "peaks": self.peaks,
            "thresholds": significance.thresholds(self.maxima),
            "perms": len(self.maxima),
            "seed": self.provenance.seed,
        }

    def _later_keys(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if parts := self.part_maxima:
            keys["thresholds_autosomes"] = parts.thresholds(on_x=False)
            keys["thresholds_x"] = parts.thresholds(on_x=True)
            keys["perms_x"] = len(parts.x)
        if self.model:
            keys |= {"model": self.model, "method": self.method}
        if self.cofactors:
            keys |= {"cofactors": self.cofactors, "window": self.window}
        return keys

    def _columns(self) -> Columns:
        return {"chr": self.chromosomes, "pos": self.positions_cm, "lod": self.lod, **self._model_columns()}

    def _text(self) -> str:
        lines = [
            f"One-locus scan of {self.trait}, {self.n:,} individuals{self._model_name}; intervals of "
            f"{self.drop:g} LOD and {self.prob:.0%} Bayes",
            table_text(self._table(), self.details, most=25),
        ]
        if self.cofactors:
            lines.append(f"Cofactors, each left out within a window of {self.window:g} cM: {', '.join(self.cofactors)}")
        if self.part_maxima:
            lines.append(self.part_maxima.lines(self.provenance.seed))
        elif len(self.maxima):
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
    peak_drop: float | None = None,
    min_lod: float = 3.0,
    x_threshold: bool = True,
    model: str = "normal",
    method: str | None = None,
    spike: str | None = None,
    cofactors: int | str | Sequence[str] | None = None,
    window: float | None = None,
    run: Run | None = None,
) -> ScanResult:
    """Scan the genome for one locus, by default by Haley-Knott regression.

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
    peak_drop, min_lod
        To list several peaks on a chromosome: how far the curve must fall between two, and what each must reach.
    x_threshold
        Whether X gets permutations and a threshold of its own, where its model is not the autosomes'.
    model, method
        "normal" or "binary", each by "hk" (the default) or "em"; "np", on ranks; or "2part", by EM.
    spike
        Of the two-part model: "low" or "high". By default the end at which more individuals tie.
    cofactors, window
        For composite interval mapping: the markers, or how many to choose; and the width in cM (by default 10)
        of the window about each, within which it is left out.
    """
    rule = PeakRule(drop=drop, peak_drop=peak_drop, min_lod=min_lod)
    require_probability(prob)
    asked: dict[str, Any] = {"model": model, "method": method, "spike": spike, "cofactors": cofactors, "window": window}
    plain = model == "normal" and method in (None, "hk") and spike is None and cofactors is None and window is None
    if not plain:
        from scanfit.qtl.likelihoods.choice import choose
        from scanfit.qtl.likelihoods.scans import ModelScan

        choice = choose(design, **asked)
    study = Study(cross, trait, design, grid, perms, resumed_seed(seed, run), model=model)
    study.require_room(1, 0)
    other = None if plain else ModelScan(study, choice)
    options = {"x_threshold": x_threshold} | (asdict(choice) if other else {})
    maxima = GenomeMaxima(study.genome, study.shuffles, x_threshold)
    work = sum(map(len, study.genome)) + maxima.n_fits
    with study.workers(run, ScanResult.kind, **options) as workers, workers.stage("Scanning", work):
        lod, effects = other.run(rule, maxima, workers) if other else _regress(study, rule, maxima, workers)
    fields = curve_fields(study, lod, rule, prob, effects)
    if other:
        fields |= other.fields(fields["details"])
    return ScanResult(
        **study.common(peak_drop=peak_drop, min_lod=min_lod, **options),
        **fields,
        maxima=maxima.whole,
        part_maxima=maxima.by_part,
    )


def _regress(study: Study, rule: PeakRule, maxima: GenomeMaxima, workers: Workers) -> tuple[Floats, Effects]:
    """The Haley-Knott curve, and the effects at the rule's peaks. The permutations go into `maxima`."""
    sample = study.sample
    curves, effects = [], []
    for part in stretches(study.genome, study.cross.n_individuals):
        on_x = part[0].sex_linked
        null, residual = sample.null(on_x), study.residual(on_x)
        basis = main_basis(part, sample)
        curves.append(lod_of(unexplained_on(basis, null, residual), sample.n))
        peaks = rule.on_each_chromosome(curves[-1], np.cumsum([0, *map(len, part)]))
        fit = EffectFit(sample, null, study.values[None], study.cross.cross_type, on_x)
        effects.append(fit.on(basis.take(peaks[:, POINT])))
        workers.advance(basis.n_positions)
        maxima.permute(part, basis, sample, residual, workers)
        for chromosome in part:
            chromosome.release()
    if max(curve.max() for curve in curves) >= lod_of(LEAST_UNEXPLAINED, sample.n):
        study.notes.warn(
            "A locus explains the trait exactly. Its LOD is limited by rounding, to 7 for each individual."
        )
    return np.concatenate(curves), Effects.joined(effects)


def curve_fields(study: Study, lod: Floats, rule: PeakRule, prob: float, effects: Effects) -> dict[str, Any]:
    """The fields of a `ScanResult` that follow from its curve. `effects` are at the rule's peaks, in map order."""
    chromosomes, positions_cm, markers = grid_table(study.genome)
    landmarks = Landmarks(study.cross, study.genome)
    found = rule.on_each_chromosome(lod, landmarks.starts)
    peaks, order = _ranked(positions_cm, lod, landmarks.starts, found, prob)
    details = describe(study.cross, landmarks, peaks.point, found[order, LOW], found[order, HIGH], effects.take(order))
    return {
        "chromosomes": chromosomes,
        "positions_cm": positions_cm,
        "markers": markers,
        "lod": lod,
        "drop": rule.drop,
        "prob": prob,
        "peak_table": peaks,
        "details": details,
    }


def _ranked(positions_cm: Floats, lod: Floats, starts: Ints, found: Ints, prob: float) -> tuple[CurvePeaks, Ints]:
    """The peaks that were found, highest first; and the order that makes them so."""
    points = found[:, POINT]
    order = np.argsort(-lod[points], kind="stable")
    bayes = bayes_intervals(positions_cm, lod, starts, points, prob)
    drops = positions_cm[found[:, [LOW, HIGH]]]
    return CurvePeaks(point=points[order], drop_cm=drops[order], bayes_cm=bayes[order]), order
