"""The two-locus scan of a binary trait, by logistic regression on expected genotypes.

It gives `PairScan` exp(-2 gain / n) in place of RSS1/RSS0, which stands for the same LOD.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.hmm import SCORES
from scanfit.qtl.likelihoods.binary import binary_model, zeros_and_ones
from scanfit.qtl.likelihoods.blocks import UNBOUNDED, UNFINISHED
from scanfit.qtl.likelihoods.fits import Fits, in_blocks
from scanfit.qtl.scanning.two_locus import PairRules, PairScan
from scanfit.qtl.scanning.two_locus_tiles import JOINT_TOLERANCE
from scanfit.qtl.setup.sample import TOLERANCE, Sample, batches
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints, round_up
from scanfit.runtime.lanes import WIDE
from scanfit.runtime.workers import Workers

_PIECE_CELLS = 1 << 17  # pairs times individuals in a task, so that its columns stay near a core's cache


class _Pairs(NamedTuple):
    """Some pairs of grid points."""

    places: tuple[Ints, Ints]
    size: int


class _Locus(NamedTuple):
    """A chromosome for one sample."""

    part: Chromosome
    scores: Floats  # (positions, scores, individuals)
    groups: Floats  # in each of which it has an effect of its own


class BinaryPairScan(PairScan):
    """`separated` and `unfinished` count the pairs of the trait's own scan whose full model ended so."""

    def __init__(self, study: Study, workers: Workers) -> None:
        values = zeros_and_ones(study)
        super().__init__(study, PairRules(), workers)
        self.sweeps = False
        self._models = {on_x: binary_model(study, values, on_x, study.sample.modulators) for on_x in self._residuals}
        self.separated = self.unfinished = 0

    def _fit(self, on_x: bool, columns: Floats, tolerance: float = TOLERANCE) -> Fits:
        """Of columns with shape (models, columns, individuals)."""
        return self._models[on_x].regression(in_blocks(columns), tolerance)

    def _unexplained(self, fits: Fits, count: int) -> Floats:
        return np.asarray(np.exp(-2 * fits.gains.ravel()[:count] / self.study.sample.n))

    def singles(self, sample: Sample) -> dict[bool, Floats]:
        scores = [sample.scores(part).columns() for part in self.genome]
        return {
            on_x: np.array([self._unexplained(self._fit(on_x, own), len(own)).min() for own in scores])
            for on_x in self._models
        }

    def fits(self, sample: Sample) -> Iterator[tuple[int, int, Any, Floats]]:
        @cache
        def locus(number: int) -> _Locus:
            part = self.genome[number]
            return _Locus(part=part, scores=sample.scores(part).columns(), groups=sample.splitters(part.sex_linked))

        def tasks() -> Iterator[tuple[int, int, _Pairs, Floats | None]]:
            size = round_up(_PIECE_CELLS // sample.n + 1, WIDE)
            for i, j in self._pairs:
                if i == j:
                    yield from ((i, j, *own) for own in _linked(locus(i), sample, size))
                    continue
                width = len(locus(j).scores)
                for span in batches(len(locus(i).scores) * width, size):
                    yield i, j, _Pairs(places=np.divmod(np.arange(*span), width), size=span[1] - span[0]), None

        def fit(task: tuple[int, int, _Pairs, Floats | None]) -> tuple[int, int, _Pairs, Fits, Fits]:
            i, j, pairs, joint = task
            first, second = locus(i).scores[pairs.places[0]], locus(j).scores[pairs.places[1]]
            both = np.hstack([first, second])
            if joint is None:  # the groups on X count among its genotypes, as in R/qtl
                first, second = _with_groups(first, locus(i)), _with_groups(second, locus(j))
                crossed = (first[:, :, None] * second[:, None]).reshape(pairs.size, -1, sample.n)
            on_x, tolerance = self._on_x(i, j), TOLERANCE if joint is None else JOINT_TOLERANCE
            full = self._fit(on_x, np.hstack([both, crossed if joint is None else joint]), tolerance)
            return i, j, pairs, self._fit(on_x, both, tolerance), full

        for i, j, pairs, additive, full in self.workers.map(fit, tasks()):
            self.workers.advance(pairs.size)
            if sample is self.study.sample:
                self.separated += int((full.status.ravel()[: pairs.size] == UNBOUNDED).sum())
                self.unfinished += int((full.status.ravel()[: pairs.size] == UNFINISHED).sum())
            left = np.array([self._unexplained(additive, pairs.size), self._unexplained(full, pairs.size)])
            yield i, j, pairs, np.minimum.accumulate(left)  # the full model holds the additive one

    def fields(self) -> dict[str, Any]:
        """Once the trait is scanned: the fields of a `Scan2Result` that belong to the model. This also warns."""
        if self.separated:
            self.study.notes.warn(
                f"Separation at {self.separated:,} of the {self.n_pairs:,} pairs: the fitted chance of some pair of "
                "genotypes is all but 0 or 1. The LOD there is the likelihood's limit. Judge it by --perms."
            )
        if self.unfinished:
            self.study.notes.warn(f"At {self.unfinished:,} pairs the fit had not converged, so a LOD may be too low.")
        return {"model": "binary", "separated_pairs": self.separated}


def _with_groups(scores: Floats, locus: _Locus) -> Floats:
    return np.hstack([scores, np.broadcast_to(locus.groups[1:], (len(scores), *locus.groups[1:].shape))])


def _linked(locus: _Locus, sample: Sample, size: int) -> Iterator[tuple[_Pairs, Floats]]:
    """A chromosome's pairs, about `size` at a time, each with the expected products of its two loci's scores."""
    posterior, chain = locus.part.chain(sample.rows)
    table = SCORES[locus.part.n_states]
    measures = table[:, :, None] * posterior[:, None]  # (first loci, scores, states at the second, individuals)
    firsts, seconds, products = [], [], []
    for lag in range(1, len(posterior)):
        measures = np.einsum("pagi,pghi->pahi", measures[:-1], chain[lag - 1 :])
        joint = (table @ measures).reshape(len(measures), -1, 1, sample.n) * locus.groups
        firsts.append(np.arange(len(measures)))
        seconds.append(firsts[-1] + lag)
        products.append(joint.reshape(len(measures), -1, sample.n))
        if (count := sum(map(len, firsts))) >= size or len(measures) == 1:
            yield _Pairs(places=(np.concatenate(firsts), np.concatenate(seconds)), size=count), np.concatenate(products)
            firsts, seconds, products = [], [], []
