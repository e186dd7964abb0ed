"""One-locus scans under a chosen model, with their permutations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import grid_table
from scanfit.qtl.likelihoods.binary import binary_model, zeros_and_ones
from scanfit.qtl.likelihoods.blocks import UNBOUNDED, UNFINISHED
from scanfit.qtl.likelihoods.choice import Choice
from scanfit.qtl.likelihoods.cofactors import Cofactors
from scanfit.qtl.likelihoods.composite import CompositeScan
from scanfit.qtl.likelihoods.fits import layers_of, probabilities_of, scores_of
from scanfit.qtl.likelihoods.log_odds import log_odds_effects
from scanfit.qtl.likelihoods.normal import fit_normal, reordered
from scanfit.qtl.likelihoods.normal_kernels import NormalTrait
from scanfit.qtl.likelihoods.ranks import RankScan
from scanfit.qtl.likelihoods.stretch_scan import Curve, StretchScan
from scanfit.qtl.likelihoods.two_part import TwoPartScan, split_trait
from scanfit.qtl.scanning.effects import EffectFit, Effects
from scanfit.qtl.scanning.genome_maxima import GenomeMaxima
from scanfit.qtl.scanning.intervals import POINT, PeakRule
from scanfit.qtl.scanning.one_locus import Stretch, main_basis, stretch_of, stretches
from scanfit.qtl.scanning.table import Details
from scanfit.qtl.setup.sample import Sample, Shuffles, batches
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, counted, listing
from scanfit.runtime.workers import Workers


class NormalScan(StretchScan):
    def __init__(self, study: Study, stretch: Stretch) -> None:
        sample = study.sample
        self.n_positions = stretch.n_positions
        self.priors = probabilities_of(stretch, sample)
        self.trait = NormalTrait(
            values=study.residual(stretch.sex_linked)[None],
            covariates=sample.null(stretch.sex_linked).covariates,
            layers=layers_of(sample, stretch.sex_linked),
            n=sample.n,
        )

    def lod(self, order: Ints) -> tuple[Floats, Array]:
        fits = fit_normal(self.priors, reordered(self.trait, order))
        return fits.lod, fits.status.ravel()


class BinaryScan(StretchScan):
    def __init__(self, study: Study, stretch: Stretch, values: Floats, em: bool) -> None:
        self.n_positions = stretch.n_positions
        self.em = em
        self.genotypes = (probabilities_of if em else scores_of)(stretch, study.sample)
        self.model = binary_model(study, values, stretch.sex_linked, layers_of(study.sample, stretch.sex_linked))

    def lod(self, order: Ints) -> tuple[Floats, Array]:
        model = self.model.reordered(order)
        fits = model.mixture(self.genotypes) if self.em else model.regression(self.genotypes)
        return fits.lod, fits.status.ravel()


class ModelScan:
    """A study's trait under a model."""

    def __init__(self, study: Study, choice: Choice) -> None:
        self.study = study
        self.choice = choice
        self._curves: list[Curve] = []
        if choice.model == "binary":
            self.outcomes = zeros_and_ones(study)
        elif choice.model == "2part":
            self.outcomes, self.values = split_trait(study, choice.spike)
        elif choice.method == "em":
            self._require_spread()
        self.cofactors = None if choice.cofactors is None else Cofactors(study, choice.cofactors)
        if self.cofactors:
            study.require_room(self.cofactors.count + 1, 0)

    def _require_spread(self) -> None:
        study = self.study
        n_levels = len(np.unique(study.cross.traits.numeric(study.trait)[study.sample.rows]))
        if 1 < n_levels <= max(part.n_states for part in study.genome):
            raise InputError(
                f"'{study.trait}' has only {n_levels} values. EM could give each a genotype of its own, and so has no "
                f"best fit. Use {'--model binary' if n_levels == 2 else '--model np'}, or --method hk."
            )

    def _on(self, run: Sequence[Chromosome]) -> StretchScan:
        study, choice = self.study, self.choice
        if self.cofactors and choice.window is not None:
            return CompositeScan(study, run, self.cofactors, choice.window, em=choice.method == "em")
        stretch = stretch_of(run)
        if choice.model == "binary":
            return BinaryScan(study, stretch, self.outcomes, em=choice.method == "em")
        if choice.model == "2part":
            return TwoPartScan(study, stretch, self.outcomes, self.values)
        return RankScan(study, stretch) if choice.model == "np" else NormalScan(study, stretch)

    def run(self, rule: PeakRule, maxima: GenomeMaxima, workers: Workers) -> tuple[Floats, Effects]:
        """The LOD curve, and the effects at the rule's peaks. The permutations go into `maxima`."""
        study, effects = self.study, []
        for run in stretches(study.genome, study.cross.n_individuals):
            scan, on_x = self._on(run), run[0].sex_linked
            curve = scan.curve(study.sample.n)
            self._curves.append(curve)
            peaks = rule.on_each_chromosome(curve.lod, np.cumsum([0, *map(len, run)]))[:, POINT]
            effects.append(self._effects(run, scan, peaks, curve.lod[peaks]))
            for part in run:
                part.release()
            workers.advance(scan.n_positions)
            if study.shuffles.count:
                maxima.add(on_x, _permuted(scan, study.sample, maxima.shuffles(on_x), workers))
        return np.concatenate([curve.lod for curve in self._curves]), Effects.joined(effects)

    def _effects(self, run: Sequence[Chromosome], scan: StretchScan, points: Ints, lod: Floats) -> Effects:
        """By regression on the expected genotypes, whatever the method: logistic for a binary trait."""
        study, sample, on_x = self.study, self.study.sample, run[0].sex_linked
        basis = main_basis(run, sample).take(points)
        if self.choice.model == "binary":
            null = sample.null(on_x).covariates
            effects = Effects.joined(
                [log_odds_effects(study, self.outcomes, null, own, on_x) for own in basis.columns()]
            )
            return replace(effects, percent=100 * (1 - 10 ** (-2 * lod / sample.n)))
        nulls = scan.nulls_at(points) if isinstance(scan, CompositeScan) else [sample.null(on_x)] * len(points)
        fits = [EffectFit(sample, null, study.values[None], study.cross.cross_type, on_x) for null in nulls]
        return Effects.joined([fit.on(basis.take(slice(j, j + 1))) for j, fit in enumerate(fits)])

    def fields(self, details: Details) -> dict[str, Any]:
        """Once the genome is scanned: the fields of a `ScanResult` that belong to the model. This also warns."""
        choice, curves = self.choice, self._curves
        status = np.concatenate([curve.status for curve in curves])
        self._advise(status)
        fields: dict[str, Any] = {"model": choice.model, "method": choice.method, "window": choice.window}
        fields |= {name: np.concatenate([curve.parts[name] for curve in curves]) for name in curves[0].parts}
        if choice.model in ("binary", "2part"):
            fields["separated"] = status == UNBOUNDED
        if self.cofactors:
            fields["cofactors"] = tuple(map(self.cofactors.name, self.cofactors.of(np.arange(self.study.sample.n))))
        return fields | {"details": replace(details, coding=details.coding + _scale_of_effects(choice))}

    def _advise(self, status: Array) -> None:
        notes, chromosomes = self.study.notes, grid_table(self.study.genome)[0]

        def where(code: int) -> str:
            own = chromosomes[status == code]
            return f"{counted(len(own), 'position')} (chromosome {listing(dict.fromkeys(own))})"

        if (status == UNBOUNDED).any() and self.choice.model == "normal":
            notes.warn(f"A locus explains the trait exactly at {where(UNBOUNDED)}. Its LOD is limited by rounding.")
        elif (status == UNBOUNDED).any():
            notes.warn(
                f"Separation at {where(UNBOUNDED)}: a genotype's fitted chance is all but 0 or 1. The LOD there is "
                "the likelihood's limit, and stands; the size of the effect is not determined."
            )
        if (status == UNFINISHED).any():
            notes.warn(f"The fit had not converged at {where(UNFINISHED)}, so the LOD there may be too low.")
        if isinstance(self.choice.cofactors, tuple) and self.study.shuffles.count:
            notes.info(
                "The cofactors are the same in each permutation. If they were chosen by looking at this trait, the "
                "thresholds are too low: give their number instead, and they are chosen again each time."
            )


def _scale_of_effects(choice: Choice) -> str:
    """What the legend of the table adds."""
    if choice.model == "binary":
        return ", in log-odds, by logistic regression at the peak"
    if choice.model == "2part":
        return ", by regression at the peak, of the whole trait untransformed"
    return "" if choice.method == "hk" else ", by regression at the peak"


def _permuted(scan: StretchScan, sample: Sample, shuffles: Shuffles, workers: Workers) -> Floats:
    """The highest LOD of each permutation."""
    spans = list(batches(shuffles.count, scan.batch))

    def work(own: range) -> Outcome:
        return (np.concatenate(list(workers.map(lambda i: scan.highest(shuffles.orders(sample, spans[i])), own))),)

    return workers.collect(work, len(spans), weight=scan.n_positions * shuffles.count / len(spans))[0]
