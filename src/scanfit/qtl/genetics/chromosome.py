"""Expected genotypes along one chromosome, from the posterior at its markers.

At z Morgans into a marker interval of length D, a gamete coded -1/+1 has the expectation

    E[x(z)] = a E[x_left] + b E[x_right],  a = sinh(2(D - z)) / sinh(2D),  b = sinh(2z) / sinh(2D)

whatever is missing or mistyped. An F2's dominance score is the product of two gametes, and needs a
third vector for each interval, with the weights a^2, b^2 and ab.
"""

import numpy as np

from scanfit.qtl.cross import NO_CALL, Cross, genotype_pairs, is_sex_linked, marker_rows
from scanfit.qtl.genetics import hmm
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.genetics.maps import grid_positions, haldane_distance, recombination
from scanfit.qtl.options import Grid
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.properties import cached_property

TIED_CM = 1e-6  # positions closer than this count as one, as on a jittered map
_SAME_SCORE = 1e-7  # tied markers whose scores differ by less are one marker
_PRINTED_CM = 0.05  # a position printed to one decimal may lie this far beyond a chromosome's end


class Chromosome:
    """A chromosome's grid. A *place* is an index into it, with a fraction for what lies between points.

    With `merge_ties`, tied markers whose expected scores agree share one set of basis vectors.
    """

    def __init__(self, cross: Cross, name: str, grid: Grid, merge_ties: bool = False) -> None:
        rows = marker_rows(cross, name)
        self.name = name
        self.sex_linked = is_sex_linked(cross, name)
        self.n_states = 3 if cross.cross_type == "f2" and not self.sex_linked else 2
        self.positions_cm, self.marker_places = grid_positions(name, cross.positions_cm[rows], grid.step)
        self.markers = np.full(len(self), "", object)
        self.markers[self.marker_places] = cross.markers[rows]
        self._cross = cross
        self._rows = rows
        self._grid = grid
        self._terms = 3 if cross.cross_type == "f2" else 2  # on X too, so that a genome's bases can be joined
        on_x = name in cross.x_chromosomes
        self._fractions = recombination(np.diff(self.positions_cm), grid.map_function, cross.cross_type, on_x)
        self._gaps = np.append(haldane_distance(self._fractions), 0.0)
        self._lengths = np.add.reduceat(self._gaps, self.marker_places)  # of the interval after each marker
        self._interval = np.searchsorted(self.marker_places, np.arange(len(self)), "right") - 1
        before = np.cumsum(self._gaps) - self._gaps
        self._into_interval = before - before[self.marker_places][self._interval]
        self._tied = np.append((np.diff(cross.positions_cm[rows]) < TIED_CM) & merge_ties, True)  # to the next marker

    def __len__(self) -> int:
        return len(self.positions_cm)

    @property
    def vectors_per_marker(self) -> int:
        """Basis vectors: one for each score, and with dominance one for the interval that follows."""
        return 3 if self.n_states == 3 else 1

    def place_of(self, position_cm: float) -> float:
        first, last = self.positions_cm[[0, -1]]
        if not first - _PRINTED_CM <= position_cm <= last + _PRINTED_CM:
            raise InputError(
                f"The position {position_cm:g} is outside chromosome {self.name}, whose markers run from "
                f"{first:g} to {last:g} cM."
            )
        nearest = int(np.argmin(np.abs(self.positions_cm - position_cm)))
        if abs(self.positions_cm[nearest] - position_cm) < TIED_CM:
            return float(nearest)
        return float(self.places_of(np.array([position_cm]))[0])

    def places_of(self, positions_cm: Floats) -> Floats:
        return np.interp(positions_cm, self.positions_cm, np.arange(len(self), dtype=float))

    def position_of(self, place: float) -> float:
        return float(np.interp(place, np.arange(len(self)), self.positions_cm))

    def scores(self, places: Array | None = None) -> Basis:
        """The expected scores (see `hmm.SCORES`) at these places; by default, on the grid."""
        return Basis(self._posterior[0], *(self._grid_weights if places is None else self.weights(places)))

    def weights(self, places: Array) -> tuple[Ints, Floats]:
        """The index and the weights that a `Basis` has at these places."""
        _, first, crossing = self._posterior
        points = places.astype(np.int64)
        left = self._interval[points]
        between = (places != self.marker_places[left]) & ~self._tied[left]
        right = left + between
        length = np.where(between, self._lengths[left], 1.0)
        z = self._into_interval[points] + (places - points) * self._gaps[points]
        z = np.clip(np.where(between, z, 0.0), 0, length)
        # The ratios of sinh, in a form that neither overflows nor cancels.
        a = np.exp(-2 * z) * np.expm1(-4 * (length - z)) / np.expm1(-4 * length)
        b = np.exp(-2 * (length - z)) * np.expm1(-4 * z) / np.expm1(-4 * length)
        index = [[first[left], first[right], first[left]][: self._terms]]
        weight = [[a, b, np.zeros_like(a)][: self._terms]]
        if self.n_states == 3:
            index.append([first[left] + 1, first[right] + 1, np.where(between, crossing[left], first[left] + 1)])
            weight.append([a * a, b * b, a * b])
        return np.array(index).transpose(2, 0, 1).copy(), np.array(weight).transpose(2, 0, 1).copy()

    def distinct_places(self) -> Ints:
        """The grid less each point that repeats the one before it, as a tied marker does."""
        index, weight = self._grid_weights
        main = np.take_along_axis(index[:, 0], weight[:, 0].argmax(axis=1)[:, None], axis=1)[:, 0]
        run = np.cumsum(np.append(True, (np.diff(self.positions_cm) >= TIED_CM) | (np.diff(main) != 0)))
        order = np.lexsort((self.markers == "", run))  # a marker stands for its run, if there is one
        return order[np.append(True, np.diff(run[order]) > 0)]

    def probabilities(self, places: Array | None = None) -> Floats:
        """Genotype probabilities, with shape (places, states, individuals)."""
        scores = self.scores(places).columns()
        out = np.empty((len(scores), self.n_states, scores.shape[2]))
        homozygous: Floats | float = 0.5
        if self.n_states == 3:
            out[:, 1] = 0.5 - 0.5 * scores[:, 1]
            homozygous = 0.25 + 0.25 * scores[:, 1]
        scores *= 0.5
        np.subtract(homozygous, scores[:, 0], out=out[:, 0])
        np.add(homozygous, scores[:, 0], out=out[:, -1])
        return np.clip(out, 0, 1, out=out)

    def chain(self, rows: Ints) -> tuple[Floats, Floats]:
        """The posterior and the posterior transitions on the whole grid, for joint probabilities."""
        calls = np.full((len(self), len(rows)), NO_CALL, np.int8)
        calls[self.marker_places] = self._calls()[:, rows]
        return self._smooth(calls, self._fractions, True)[:2]

    def marker_model(self) -> tuple[Array, Floats, Floats]:
        """The hidden Markov model at the markers alone: the calls, the transitions and the emissions of `hmm`."""
        transitions = hmm.transition_matrices(-0.5 * np.expm1(-2 * self._lengths[:-1]), self.n_states)
        return self._calls(), transitions, hmm.emission_table(self._grid.error_prob, self.n_states)

    def release(self) -> None:
        """Free the posterior. It is computed again if it is needed again."""
        self.__dict__.pop("_posterior", None)

    def _calls(self) -> Array:
        calls = self._cross.calls[self._rows]
        if self.n_states == 3:
            return calls
        # 1 for the first of the two genotypes that an individual can have, and 2 for the second.
        is_second = calls > genotype_pairs(self._cross, self.name)[0]
        return np.asarray((calls != NO_CALL).astype(np.int8) + is_second)

    def _smooth(self, calls: Array, fractions: Floats, keep_chain: bool) -> tuple[Floats, Floats, Floats]:
        transitions = hmm.transition_matrices(fractions, self.n_states)
        emissions = hmm.emission_table(self._grid.error_prob, self.n_states)
        return hmm.smooth(calls, transitions, emissions, hmm.PRIORS[self.n_states], keep_chain)

    @cached_property
    def _grid_weights(self) -> tuple[Ints, Floats]:
        return self.weights(np.arange(len(self)))

    @cached_property
    def _posterior(self) -> tuple[Floats, Ints, Ints]:
        """The basis vectors; and for each marker, the row of its first score and of its interval's vector."""
        r = -0.5 * np.expm1(-2 * self._lengths[:-1])
        vectors, _, agreement = self._smooth(self._calls(), r, False)
        n_scores = self.n_states - 1
        additive = vectors[:, -1] - vectors[:, 0]
        if self.n_states == 3:
            # E[left of one gamete * right of the other], summed both ways. Two ABs are in phase
            # with odds (1 - r)^2 to r^2.
            phase = (1 - 2 * r) / ((1 - r) ** 2 + r**2)
            vectors[:, 1] = 1 - 2 * vectors[:, 1]
            vectors[:-1, 2] = 2 * (agreement[:, 0] - phase[:, None] * agreement[:, 1])
        vectors[:, 0] = additive
        keep = np.zeros(vectors.shape[:2], bool)
        keep[:, :n_scores] = True
        keep[:, n_scores] = ~self._tied & (self.n_states == 3)
        twin = np.arange(len(vectors))
        for marker in np.flatnonzero(self._tied[:-1]) + 1:
            if np.abs(vectors[marker, :n_scores] - vectors[twin[marker - 1], :n_scores]).max() < _SAME_SCORE:
                twin[marker] = twin[marker - 1]
                keep[marker, :n_scores] = False
        rows = (np.cumsum(keep) - 1).reshape(keep.shape)
        return vectors[keep], rows[twin, 0], rows[:, -1]
