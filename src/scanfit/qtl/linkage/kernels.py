"""One pass of the hidden Markov model over a chromosome, and the recombination fractions of pairs of markers."""

import math

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.jit import kernel

_SMALLEST_PRODUCT = 1e-150  # of an individual's likelihoods, before it is moved into the logarithm
_PAIR_TOLERANCE = 1e-10
_MOST_PAIR_STEPS = 10_000


@kernel
def sweep(
    calls: Array, steps: Floats, crossings: Floats, emissions: Floats, prior: Floats, others: Floats, expected: Floats
) -> float:
    """Forwards and backwards, for one individual after another. Returns the natural log of the likelihood.

    There are always three states; with two genotypes, the third is never entered.

    Parameters
    ----------
    calls : shape (individuals, markers)
    steps, crossings : shape (gaps, from, to)
        The chance of each transition; and that times the crossovers that it takes on average.
    emissions : shape (calls, states)
    others : shape (individuals, markers, states)
        Receives weights for each genotype given the individual's calls at all other markers. With one row,
        it is only scratch space.
    expected : shape (gaps,)
        Receives the expected number of crossovers, given the calls.
    """
    n, n_markers = calls.shape
    loglik = 0.0
    for t in range(n_markers - 1):
        expected[t] = 0.0
    for i in range(n):
        row = i if len(others) > 1 else 0
        p0, p1, p2 = prior[0], prior[1], prior[2]
        product = 1.0
        for t in range(n_markers):
            others[row, t, 0], others[row, t, 1], others[row, t, 2] = p0, p1, p2
            call = np.uint8(calls[i, t])
            a0, a1, a2 = p0 * emissions[call, 0], p1 * emissions[call, 1], p2 * emissions[call, 2]
            total = a0 + a1 + a2
            product *= total
            if product < _SMALLEST_PRODUCT or t == n_markers - 1:
                loglik += math.log(product)
                product = 1.0
            if t < n_markers - 1:
                scale = 1.0 / total
                p0 = (a0 * steps[t, 0, 0] + a1 * steps[t, 1, 0] + a2 * steps[t, 2, 0]) * scale
                p1 = (a0 * steps[t, 0, 1] + a1 * steps[t, 1, 1] + a2 * steps[t, 2, 1]) * scale
                p2 = (a0 * steps[t, 0, 2] + a1 * steps[t, 1, 2] + a2 * steps[t, 2, 2]) * scale
        call = np.uint8(calls[i, n_markers - 1])
        w0, w1, w2 = emissions[call, 0], emissions[call, 1], emissions[call, 2]  # of the calls from here on
        for t in range(n_markers - 2, -1, -1):
            b0 = steps[t, 0, 0] * w0 + steps[t, 0, 1] * w1 + steps[t, 0, 2] * w2
            b1 = steps[t, 1, 0] * w0 + steps[t, 1, 1] * w1 + steps[t, 1, 2] * w2
            b2 = steps[t, 2, 0] * w0 + steps[t, 2, 1] * w1 + steps[t, 2, 2] * w2
            c0 = crossings[t, 0, 0] * w0 + crossings[t, 0, 1] * w1 + crossings[t, 0, 2] * w2
            c1 = crossings[t, 1, 0] * w0 + crossings[t, 1, 1] * w1 + crossings[t, 1, 2] * w2
            c2 = crossings[t, 2, 0] * w0 + crossings[t, 2, 1] * w1 + crossings[t, 2, 2] * w2
            call = np.uint8(calls[i, t])
            e0, e1, e2 = emissions[call, 0], emissions[call, 1], emissions[call, 2]
            p0, p1, p2 = others[row, t, 0], others[row, t, 1], others[row, t, 2]
            scale = 1.0 / (p0 * e0 * b0 + p1 * e1 * b1 + p2 * e2 * b2)
            expected[t] += (p0 * e0 * c0 + p1 * e1 * c1 + p2 * e2 * c2) * scale
            others[row, t, 0], others[row, t, 1], others[row, t, 2] = p0 * b0, p1 * b1, p2 * b2
            w0, w1, w2 = e0 * b0 * scale, e1 * b1 * scale, e2 * b2 * scale
    return loglik


@kernel
def fit_pairs(codes: Array, first: Ints, second: Ints, chances: Floats, fractions: Floats, lods: Floats) -> None:
    """For each pair of rows of `codes`, the fraction r of highest likelihood, by EM, and its LOD against 1/2.

    Two codes a and b have the chance  c0 (1 - r)^2 + c1 r (1 - r) + c2 r^2,  with c = `chances[a, b]`. This counts
    two meioses. Where only one bears on the pair, c1 = c0 + c2 and the other cancels. Code 0 is a missing call.
    """
    n_codes = len(chances)
    counts = np.empty(n_codes * n_codes)
    terms = np.empty((n_codes * n_codes, 4))
    for pair in range(len(first)):
        for cell in range(len(counts)):
            counts[cell] = 0.0
        for i in range(codes.shape[1]):
            counts[np.uint8(codes[first[pair], i]) * n_codes + np.uint8(codes[second[pair], i])] += 1.0
        n_terms = 0
        n_meioses = 0.0
        for a in range(1, n_codes):
            for b in range(1, n_codes):
                if counts[a * n_codes + b] > 0:
                    for k in range(3):
                        terms[n_terms, k] = chances[a, b, k]
                    terms[n_terms, 3] = counts[a * n_codes + b]
                    n_meioses += 2 * terms[n_terms, 3]
                    n_terms += 1
        r = 0.5 if n_terms else math.nan
        for _ in range(_MOST_PAIR_STEPS if n_terms else 0):
            s = 1 - r
            crossovers = 0.0
            for k in range(n_terms):
                one, two = terms[k, 1] * r * s, terms[k, 2] * r * r
                crossovers += terms[k, 3] * (one + 2 * two) / (terms[k, 0] * s * s + one + two)
            change = crossovers / n_meioses - r
            r += change
            if abs(change) < _PAIR_TOLERANCE:
                break
        lod = 0.0
        for k in range(n_terms):
            fitted = terms[k, 0] * (1 - r) ** 2 + terms[k, 1] * r * (1 - r) + terms[k, 2] * r * r
            lod += terms[k, 3] * math.log10(4 * fitted / (terms[k, 0] + terms[k, 1] + terms[k, 2]))
        fractions[pair] = r
        lods[pair] = max(lod, 0.0)
