"""The hidden Markov model of genotypes along a chromosome, with individuals in the innermost loop."""

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, NOT_AA, NOT_BB
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.jit import kernel, leaf

# Scores by genotype. Two states: -1 and +1. F2: the mean of the two gametes, and their product.
SCORES = {2: np.array([[-1.0, 1.0]]), 3: np.array([[-1.0, 0.0, 1.0], [1.0, -1.0, 1.0]])}
PRIORS = {2: np.array([0.5, 0.5]), 3: np.array([0.25, 0.5, 0.25])}
_N_CALLS = max(NOT_AA, NOT_BB) + 1
_LEAST_ERROR = 1e-50  # so that calls which contradict each other keep a probability to divide by


def transition_matrices(r: Floats, n_states: int) -> Floats:
    """Shape (gaps, from, to)."""
    s = 1 - r
    rows = [[s, r], [r, s]]
    if n_states == 3:
        rows = [[s * s, 2 * r * s, r * r], [r * s, s * s + r * r, r * s], [r * r, 2 * r * s, s * s]]
    return np.ascontiguousarray(np.moveaxis(np.array(rows), -1, 0))


def emission_table(error_prob: float, n_states: int) -> Floats:
    """The chance of each call, with shape (states, calls). Two-state calls are 1 and 2."""
    e = max(error_prob, _LEAST_ERROR)
    table = np.ones((n_states, _N_CALLS))
    if n_states == 2:
        table[:, 1:3] = np.where(np.eye(2), 1 - e, e)
    else:
        table[:, [AA, AB, BB]] = np.where(np.eye(3), 1 - e, e / 2)
        table[:, NOT_BB] = 1 - e / 2, 1 - e / 2, e
        table[:, NOT_AA] = e, 1 - e / 2, 1 - e / 2
    return table


def smooth(
    calls: Array, transitions: Floats, emissions: Floats, prior: Floats, keep_chain: bool
) -> tuple[Floats, Floats, Floats]:
    """The posterior of the genotypes at each site, given calls of shape (sites, individuals).

    Returns
    -------
    posterior : shape (sites, states, individuals)
    chain : shape (gaps, from, to, individuals), if `keep_chain`
        P(next genotype | this genotype, all calls).
    agreement : shape (gaps, 2, individuals), for three states
        P(the same homozygote at both ends) - P(opposite homozygotes); and P(AB at both ends).
    """
    n_sites, n = calls.shape
    n_states = len(prior)
    posterior = np.empty((n_sites, n_states, n))
    chain = np.empty((n_sites - 1 if keep_chain else 1, n_states, n_states, n))
    agreement = np.empty((n_sites - 1 if n_states == 3 else 0, 2, n))
    _smooth(np.ascontiguousarray(calls), transitions, emissions, prior, posterior, chain, agreement, np.empty(n))
    return posterior, chain, agreement


@kernel
def _smooth(
    calls: Array,
    transitions: Floats,
    emissions: Floats,
    prior: Floats,
    posterior: Floats,
    chain: Floats,
    agreement: Floats,
    scale: Floats,
) -> None:
    """Backwards, and then forwards with the posterior transitions. A `chain` of one gap is only scratch space."""
    n_sites, n_states, n = posterior.shape
    _backward(calls, transitions, emissions, posterior, scale)
    for g in range(n_states):
        for i in range(n):
            posterior[0, g, i] *= prior[g]
    _normalise(posterior[0], scale)
    for t in range(n_sites - 1):
        here, after = posterior[t], posterior[t + 1]
        step = chain[t if len(chain) > 1 else 0]
        for g in range(n_states):
            for h in range(n_states):
                for i in range(n):
                    step[g, h, i] = transitions[t, g, h] * after[h, i]
            _normalise(step[g], scale)
        advance(here, step, after)
        if n_states == 3:
            for i in range(n):
                from_aa = here[0, i] * (step[0, 0, i] - step[0, 2, i])
                agreement[t, 0, i] = from_aa + here[2, i] * (step[2, 2, i] - step[2, 0, i])
            for i in range(n):
                agreement[t, 1, i] = here[1, i] * step[1, 1, i]


@leaf
def advance(measure: Floats, step: Floats, out: Floats) -> None:
    """Carry a signed measure on genotypes, of shape (states, individuals), across one gap."""
    n_states, n = measure.shape
    for h in range(n_states):
        for i in range(n):
            out[h, i] = measure[0, i] * step[0, h, i]
        for g in range(1, n_states):
            for i in range(n):
                out[h, i] += measure[g, i] * step[g, h, i]


@leaf
def _backward(calls: Array, transitions: Floats, emissions: Floats, messages: Floats, scale: Floats) -> None:
    """messages[t, g] is proportional to P(the calls from site t on | genotype g at t)."""
    n_sites, n_states, n = messages.shape
    for t in range(n_sites - 1, -1, -1):
        for g in range(n_states):
            for i in range(n):
                scale[i] = 1.0 if t == n_sites - 1 else 0.0
            if t < n_sites - 1:
                for h in range(n_states):
                    chance = transitions[t, g, h]
                    for i in range(n):
                        scale[i] += chance * messages[t + 1, h, i]
            for i in range(n):
                messages[t, g, i] = scale[i] * emissions[g, np.uint8(calls[t, i])]
        _normalise(messages[t], scale)


@leaf
def _normalise(values: Floats, scale: Floats) -> None:
    """Make each individual's values sum to 1. `scale` is scratch space."""
    n_states, n = values.shape
    for i in range(n):
        scale[i] = 1.0 / (values[0, i] + values[1, i] + (values[2, i] if n_states == 3 else 0.0))
    for g in range(n_states):
        for i in range(n):
            values[g, i] *= scale[i]
