"""One chromosome's calls as a Markov chain: its distances, its likely typing errors and its crossovers."""

from dataclasses import dataclass

import numpy as np

from scanfit.qtl.cross import BB, NO_CALL, Cross, genotype_pairs, is_sex_linked, marker_rows
from scanfit.qtl.genetics import hmm
from scanfit.qtl.linkage.kernels import sweep
from scanfit.runtime.arrays import Array, Floats, Ints

# EM hardly leaves a start at 0, as between tied markers, and learns little at 1/2.
_LEAST_START = 0.01
_MOST_START = 0.4
_LEAST_FRACTION = 1e-14
_TOLERANCE = 1e-9  # on a step of EM; as it converges slowly, the error may be a hundred times that
_GROWTH_TOLERANCE = 1e-5  # a tiny fraction that grows by a larger share in each step has far to go
_MOST_CYCLES = 3000  # of three steps; R/qtl allows 10,000 steps
_MOST_SHRINKING = 0.01  # of a fraction, in one extrapolation, which might otherwise strand it at 0
_LOGLIK_ROUNDING = 1e-12  # of its size
_NEARLY_NO_ERROR = 1e-12  # at the other markers, while one call is judged; as in R/qtl
_MOST_WEIGHTS = 1 << 22  # that are held at a time


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`fractions` are the chances that a gamete, or an inbred line, changes genotype across each gap."""

    fractions: Floats
    loglik: float
    converged: bool


def state_calls(cross: Cross, name: str) -> tuple[Array, int]:
    """A chromosome's calls and its number of genotypes. With two, they are 1 and 2 by their B alleles."""
    calls = cross.calls[marker_rows(cross, name)]
    if cross.cross_type == "f2" and not is_sex_linked(cross, name):
        return calls, 3
    return (calls != NO_CALL).astype(np.int8) + (calls > genotype_pairs(cross, name)[0]), 2


def allowed_states(n_states: int) -> Array:
    """A mask with shape (states, calls)."""
    return np.asarray(hmm.emission_table(0.0, n_states) > 0.5)


class Chain:
    def __init__(self, cross: Cross, name: str) -> None:
        self.calls, self.n_states = state_calls(cross, name)
        self._by_individual = np.ascontiguousarray(self.calls.T)

    def _sweep(self, calls: Array, r: Floats, error_prob: float, others: Floats) -> tuple[float, Floats]:
        """The log-likelihood, and the fractions after a step of EM."""
        k = self.n_states
        steps = np.zeros((len(r), 3, 3))
        steps[:, :k, :k] = hmm.transition_matrices(r, k)
        crossings = steps * np.abs(np.arange(3)[:, None] - np.arange(3))
        if k == 3:
            crossings[:, 1, 1] = 2 * r * r  # a heterozygote stays one if both gametes recombine
        emissions = np.zeros((hmm.emission_table(error_prob, k).shape[1], 3))
        emissions[:, :k] = hmm.emission_table(error_prob, k).T
        expected = np.empty(len(r))
        loglik = sweep(calls, steps, crossings, emissions, np.pad(hmm.PRIORS[k], (0, 3 - k)), others, expected)
        return loglik, np.clip(expected / (len(calls) * (k - 1)), _LEAST_FRACTION, 0.5)

    def estimate(self, start: Floats, error_prob: float) -> Estimate:
        """The EM of Lander and Green (1987), with the extrapolation of Varadhan and Roland (2008).

        An individual with fewer than two calls tells nothing of distances. As in R/qtl, the likelihood leaves it out.
        """
        telling = self._by_individual[np.count_nonzero(self.calls, axis=0) > 1]
        scratch = np.empty((1, len(self.calls), 3))

        def step(r: Floats) -> tuple[float, Floats]:
            return self._sweep(telling, r, error_prob, scratch)

        r = np.clip(start, _LEAST_START, _MOST_START)
        if not len(telling):
            return Estimate(fractions=np.minimum(start, 0.5), loglik=0.0, converged=True)
        for _ in range(_MOST_CYCLES):
            loglik, once = step(r)
            change = once - r
            if (np.abs(change) < _TOLERANCE).all() and (change < _GROWTH_TOLERANCE * r).all():
                return Estimate(fractions=r, loglik=loglik, converged=True)
            loglik, twice = step(once)
            bend = twice - once - change
            length = max(float(np.linalg.norm(change) / np.linalg.norm(bend)), 1.0) if bend.any() else 1.0
            leap = r + 2 * length * change + length**2 * bend
            reached, after = step(np.clip(leap, np.maximum(_MOST_SHRINKING * twice, _LEAST_FRACTION), 0.5))
            r = after if reached >= loglik - _LOGLIK_ROUNDING * abs(loglik) else twice
        return Estimate(fractions=r, loglik=step(r)[0], converged=False)

    def likely_errors(self, fractions: Floats, min_lod: float) -> tuple[Ints, Ints, Floats]:
        """The marker, the individual and the error LOD (Lincoln and Lander 1992) of each call that reaches `min_lod`.

        That is the odds against the call given the individual's others, times the chance that an error gives just
        this call: a half in an F2, or, as R/qtl has it, twice that for a partial call.
        """
        allowed = np.pad(allowed_states(self.n_states), ((0, 3 - self.n_states), (0, 0))).T
        size = max(_MOST_WEIGHTS // (3 * len(self.calls)), 1)
        found = []
        for start in range(0, len(self._by_individual), size):
            calls = self._by_individual[start : start + size]
            others = np.empty((*calls.shape, 3))
            self._sweep(calls, fractions, _NEARLY_NO_ERROR, others)
            odds = np.where(allowed[calls], 0, others).sum(axis=2) / np.where(allowed[calls], others, 0).sum(axis=2)
            if self.n_states == 3:
                odds *= np.where(calls > BB, 2.0, 0.5)
            lod = np.log10(odds, out=np.full(odds.shape, -np.inf), where=odds > 0)
            individuals, markers = np.nonzero((lod >= min_lod) & (calls != NO_CALL))
            found.append((markers, start + individuals, lod[individuals, markers]))
        markers, individuals, lods = map(np.concatenate, zip(*found, strict=True))
        return markers, individuals, lods

    def crossovers(self) -> Ints:
        """For each individual, the fewest that explain its calls if none of those is wrong."""
        states = np.arange(self.n_states)
        apart = np.abs(states[:, None] - states)[:, :, None]
        barred = np.where(allowed_states(self.n_states), 0.0, np.inf)
        fewest = np.zeros((self.n_states, self.calls.shape[1]))
        for calls in self.calls:
            fewest = (fewest + apart).min(axis=1) + barred[:, calls]
        return np.asarray(fewest.min(axis=0), np.int64)
