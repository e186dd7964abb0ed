"""The marker cofactors of composite interval mapping: their genotypes, and how they are chosen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.hmm import PRIORS, SCORES
from scanfit.qtl.searching.methods import Searcher
from scanfit.qtl.searching.plan import MOST_LOCI, Plan
from scanfit.qtl.searching.space import Space
from scanfit.qtl.setup.sample import Sample
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, listing
from scanfit.runtime.workers import Serial

_LEAST_APART_CM = 5.0  # between chosen cofactors, as between the loci of `search`
_TIE = 1e-9  # in a path's log-probability; of paths that tie, the lowest genotype is taken, whatever the rounding


def likeliest_genotypes(chromosome: Chromosome, rows: Ints) -> Ints:
    """Each individual's most probable sequence of genotypes (Viterbi), with shape (markers, individuals)."""
    calls, transitions, emissions = chromosome.marker_model()
    calls = calls[:, rows]
    with np.errstate(divide="ignore"):
        transitions, emissions = np.log(transitions), np.log(emissions)
    best = np.log(PRIORS[chromosome.n_states])[:, None] + emissions[:, calls[0]]
    came_from = np.empty((len(transitions), *best.shape), np.int8)
    for gap, transition in enumerate(transitions):
        paths = best[:, None] + transition[:, :, None]
        came_from[gap] = _first_best(paths)
        best = paths.max(axis=0) + emissions[:, calls[gap + 1]]
    genotypes = np.empty(calls.shape, np.int64)
    genotypes[-1] = _first_best(best)
    for gap in reversed(range(len(transitions))):
        genotypes[gap] = came_from[gap, genotypes[gap + 1], np.arange(len(rows))]
    return genotypes


def _first_best(values: Floats) -> Ints:
    return np.asarray((values >= values.max(axis=0) - _TIE).argmax(axis=0))


class Cofactor(NamedTuple):
    """A marker, by the number of its chromosome in the study and its own number there."""

    chromosome: int
    marker: int


class Cofactors:
    """A study's cofactors: those that are named, or so many that a search chooses for each order of the trait."""

    def __init__(self, study: Study, wanted: int | Sequence[str]) -> None:
        self.study = study
        self._genotypes: dict[int, Ints] = {}
        self._search = _MarkerSearch(study, wanted) if isinstance(wanted, int) else None
        self._given = [] if isinstance(wanted, int) else self._named(wanted)
        self.count = wanted if isinstance(wanted, int) else len(wanted)

    def _named(self, names: Sequence[str]) -> list[Cofactor]:
        known = {
            name: Cofactor(chromosome=number, marker=marker)
            for number, part in enumerate(self.study.genome)
            for marker, name in enumerate(part.markers[part.marker_places])
        }
        if stray := [name for name in names if name not in known]:
            raise InputError(f"A cofactor must be a marker on a chromosome that is scanned. Not so: {listing(stray)}.")
        return [known[name] for name in names]

    def of(self, order: Ints) -> list[Cofactor]:
        """Those of the trait in which genotype `i` meets the value and covariates of `order[i]`."""
        return self._search.best(order) if self._search else self._given

    def name(self, cofactor: Cofactor) -> str:
        part = self.study.genome[cofactor.chromosome]
        return str(part.markers[part.marker_places[cofactor.marker]])

    def position_cm(self, cofactor: Cofactor) -> float:
        part = self.study.genome[cofactor.chromosome]
        return float(part.positions_cm[part.marker_places[cofactor.marker]])

    def columns(self, cofactor: Cofactor) -> Floats:
        """Unweighted. On X there is a column for each group, and the groups' own means come along."""
        sample, part = self.study.sample, self.study.genome[cofactor.chromosome]
        if cofactor.chromosome not in self._genotypes:
            self._genotypes[cofactor.chromosome] = likeliest_genotypes(part, sample.rows).astype(np.int8)
        scores = SCORES[part.n_states][:, self._genotypes[cofactor.chromosome][cofactor.marker]]
        if not part.sex_linked:
            return np.asarray(scores)
        return np.vstack([*sample.groups.values(), scores * sample.splitters(True)])


class _MarkerSearch:
    """The best additive model on the markers: forward selection, and then each moved until none gains by it."""

    def __init__(self, study: Study, count: int) -> None:
        if not 1 <= count <= MOST_LOCI:
            raise InputError(f"The number of cofactors to choose must be from 1 to {MOST_LOCI}, not {count}.")
        self.study = study
        self.count = count
        markers_only = replace(study.grid, step=0)
        self.genome = [Chromosome(study.cross, part.name, markers_only, merge_ties=True) for part in study.genome]
        self.null = study.sample.null(study.sex_linked)
        self.residual = study.residual(study.sex_linked)
        self.shared = self._searcher(study.sample, self.null.fixed) if study.sample.permutes_simply else None

    def _searcher(self, sample: Sample, fixed: Floats) -> Searcher:
        space = Space(self.genome, sample, _LEAST_APART_CM)
        return Searcher(space, Plan(space, self.count, (), "forward", None, 1.0), fixed, 1, Serial())

    def best(self, order: Ints) -> list[Cofactor]:
        if self.shared:
            searcher, values = self.shared, np.vstack([self.null.moving, self.residual]).take(order, axis=1)[None]
        else:
            searcher = self._searcher(self.study.sample.shuffled(order), self.null.covariates)
            values = self.residual[None, None]
        targets = searcher.fitter.targets(values)
        found = searcher.run(values, 0.0, alone=False, targets=targets)
        if not np.isfinite(found.values[0]):
            raise InputError(f"The map has no room for {self.count} cofactors at least {_LEAST_APART_CM:g} cM apart.")
        places = map(searcher.space.locate, searcher.descend(targets, [found.loci]).loci[0])
        return [Cofactor(chromosome=number, marker=int(place)) for number, place in places]
