"""Where each locus of a fitted model could lie: its profile, its support interval, and its row in the table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.chromosome import TIED_CM
from scanfit.qtl.genetics.landmarks import Landmarks
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.scanning.effects import EffectFit, Effects
from scanfit.qtl.scanning.intervals import HIGH, LOW, POINT, PeakRule
from scanfit.qtl.scanning.one_locus import unexplained_on
from scanfit.qtl.scanning.table import describe
from scanfit.qtl.setup.sample import Null, lod_of, orthonormal
from scanfit.runtime.arrays import Array, Floats, Ints


@dataclass(frozen=True, kw_only=True, eq=False)
class Support:
    """Each locus's interval of `drop` LOD, and the profile that it comes from.

    The profile is the LOD that a locus (numbered from 1) and its interactions add to the rest of the model, as it
    moves between its neighbours on the chromosome. The other loci stay where they are.
    """

    drop: float
    low_cm: Floats = axes("locus", units="cM")
    high_cm: Floats = axes("locus", units="cM")
    locus: Ints = axes("point")
    positions_cm: Floats = axes("point", units="cM")
    gain: Floats = axes("point")


class MovingLocus:
    """One locus of a model, with all else as its null model."""

    def __init__(self, model: Regression, j: int, min_distance: float) -> None:
        self.model = model
        self.j = j
        self.chromosome = model.loci[j].chromosome
        self.place = self.chromosome.place_of(model.loci[j].position_cm)
        if marker := model.loci[j].marker:  # of tied markers, the very one
            self.place = float(np.flatnonzero(self.chromosome.markers == marker)[0])
        self.places = np.union1d(self._room(min_distance), [self.place])

    def _room(self, min_distance: float) -> Ints:
        own, grid = self.model.loci[self.j], self.chromosome.positions_cm
        allowed = np.ones(len(grid), bool)
        for other in self.model.loci:
            if other is not own and other.chromosome is own.chromosome:
                side = np.sign(own.position_cm - other.position_cm)
                allowed &= side * (grid - other.position_cm) >= min_distance - TIED_CM
        return np.flatnonzero(allowed)

    def _null(self, columns: Array) -> Null:
        rows = orthonormal(self.model.stable[columns])[0]
        return Null(fixed=rows, moving=rows[:0])

    def gains(self) -> Floats:
        model, sample = self.model, self.model.sample
        null = self._null(np.array([self.j not in column.loci() for column in model.columns]))
        partners = [model.loci[sum(pair) - self.j].scores for pair in model.pairs if self.j in pair]
        factors = np.vstack([np.ones(sample.n), *partners])
        return self._gains(null, sample.scores(self.chromosome, self.places).times(factors).times(sample.modulators))

    def _gains(self, null: Null, basis: Basis) -> Floats:
        residual, rss = null.residuals(self.model.study.values)
        if rss == 0:
            return np.zeros(len(self.places))
        return lod_of(unexplained_on(basis, null, residual), self.model.sample.n)

    def effects(self) -> Effects:
        model, sample = self.model, self.model.sample
        null = self._null(model.kept & [column.loci() != (self.j,) for column in model.columns])
        return self._effects(null, sample.scores(self.chromosome, np.array([self.place])).times(sample.modulators))

    def _effects(self, null: Null, basis: Basis) -> Effects:
        study = self.model.study
        fit = EffectFit(study.sample, null, study.values[None], study.cross.cross_type, self.chromosome.sex_linked)
        return fit.on(basis)


def fields_with_table(
    model: Regression, drop: float, min_distance: float = 0.0, moving: type[MovingLocus] = MovingLocus
) -> dict[str, Any]:
    """All the fields of a `FitResult` that describe the model. No profile comes within `min_distance` of a locus."""
    fields, study = model.fields(), model.study
    landmarks = Landmarks(study.cross, study.genome)
    loci = [moving(model, j, min_distance) for j in range(len(model.loci))]
    gains = [locus.gains() for locus in loci]
    offsets = [landmarks.starts[study.genome.index(locus.chromosome)] for locus in loci]
    places = np.array([offset + locus.place for offset, locus in zip(offsets, loci, strict=True)])
    # The profiles lie end to end, as the chromosomes of a scan do. A model may have no locus.
    along = np.concatenate([[], *(offset + locus.places for offset, locus in zip(offsets, loci, strict=True))])
    gain, sizes = np.concatenate([[], *gains]), np.array(list(map(len, gains)), np.int64)
    peaks = PeakRule(drop=drop).on_each_chromosome(gain, np.append(0, np.cumsum(sizes)))
    best, low, high = (along[peaks[:, column]] for column in (POINT, LOW, HIGH))
    for j in np.flatnonzero((places < low) | (places > high)):
        study.notes.info(
            f"{model.loci[j].label} lies outside its support interval: the model fits better with it at "
            f"{landmarks.positions_cm(best)[j]:.1f} cM."
        )
    effects = Effects.joined([locus.effects() for locus in loci])
    effects = replace(effects, percent=fields["drop_one"].percent[: len(loci)])
    details = describe(study.cross, landmarks, places, low, high, effects)
    markers = [locus.marker or nearest for locus, nearest in zip(model.loci, details.marker, strict=True)]
    support = Support(
        drop=drop,
        low_cm=landmarks.positions_cm(low),
        high_cm=landmarks.positions_cm(high),
        locus=np.repeat(np.arange(1, len(loci) + 1), sizes),
        positions_cm=landmarks.positions_cm(along),
        gain=gain,
    )
    return fields | {"support": support, "details": replace(details, marker=np.array(markers, object))}
