"""Kernels of the two-locus scan.

A pair's model has the columns a (first locus), b (second locus) and a*s (interaction), where s is
the second locus's unweighted scores. The first two groups are the additive model.
"""

from typing import NamedTuple

import numpy as np

from scanfit.optimize.cholesky import dot, eliminate_lanes, orthogonalise
from scanfit.qtl.genetics.hmm import advance
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lanes import WIDE, load, splat, store


class Moments(NamedTuple):
    """Sums over individuals for two tiles on different chromosomes; p is on the first and q on the second.

    t stands for the targets: the covariates, then the trait. Products of two columns of one kind are
    packed as a lower triangle. The last axis, q, is padded.
    """

    a_a: Floats  # (p, a, a + t)
    b_b: Floats  # (b, b + t, q)
    a_b: Floats  # (p, a, b + s*b, q)
    aa_s: Floats  # (p, aa + a*t, s, q)
    aa_ss: Floats  # (p, aa, ss, q)


@inline
def _widths(moments: Moments) -> tuple[int, int, int]:
    """The numbers of columns in a, b and s."""
    return moments.a_a.shape[1], moments.b_b.shape[0], moments.aa_s.shape[2]


@inline
def _packed(i: int, j: int) -> int:
    """Where entry (i, j) of a symmetric matrix stands in its lower triangle, row by row."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@kernel
def fit_unlinked(moments: Moments, tolerance: float, unexplained: Floats, factors: Floats) -> None:
    """RSS1/RSS0 of each pair's additive and full model, as `unexplained[:, p, q]`, WIDE values of q at once.

    If `factors`, of shape (p, q, columns, columns), is not empty it gets each model's L and 1/D.
    """
    ka, kb, ks = _widths(moments)
    n_covariates = moments.a_a.shape[2] - ka - 1
    m = ka + kb + ka * ks
    gram, overlaps = np.empty((m + 1, m + 1, WIDE)), np.empty((n_covariates, m, WIDE))
    for p in range(len(moments.a_a)):
        for q in range(0, moments.b_b.shape[2], WIDE):
            _assemble(moments, p, q, gram, overlaps)
            eliminate_lanes(gram, 0, ka + kb, m + 1, tolerance)
            store(unexplained, (0, p, q), load(gram, (m, m, 0), WIDE))
            eliminate_lanes(gram, ka + kb, m, m + 1, tolerance)
            store(unexplained, (1, p, q), load(gram, (m, m, 0), WIDE))
            for lane in range(min(WIDE, factors.shape[1] - q)):
                for i in range(m):
                    for j in range(i + 1):
                        factors[p, q + lane, i, j] = gram[i, j, lane]


@leaf
def _assemble(moments: Moments, p: int, q: int, gram: Floats, overlaps: Floats) -> None:
    """The Gram matrix of the columns and the trait, with the covariates projected out."""
    a_a, b_b = moments.a_a, moments.b_b
    ka, kb, ks = _widths(moments)
    n_covariates, m = len(overlaps), len(gram) - 1
    for a in range(ka):
        for other in range(a + 1):
            store(gram, (a, other, 0), splat(a_a[p, a, other], WIDE))
    for b in range(kb):
        for a in range(ka):
            store(gram, (ka + b, a, 0), load(moments.a_b, (p, a, b, q), WIDE))
        for other in range(b + 1):
            store(gram, (ka + b, ka + other, 0), load(b_b, (b, other, q), WIDE))
    for a in range(ka):
        for s in range(ks):
            row = ka + kb + a * ks + s
            for b in range(kb):
                store(gram, (row, ka + b, 0), load(moments.a_b, (p, a, (s + 1) * kb + b, q), WIDE))
            for other in range(ka):
                store(gram, (row, other, 0), load(moments.aa_s, (p, _packed(a, other), s, q), WIDE))
            for other in range(a + 1):
                for t in range(ks):
                    entry = load(moments.aa_ss, (p, _packed(a, other), _packed(s, t), q), WIDE)
                    store(gram, (row, ka + kb + other * ks + t, 0), entry)
    for t in range(n_covariates + 1):
        out, row = (overlaps, t) if t < n_covariates else (gram, m)
        for a in range(ka):
            store(out, (row, a, 0), splat(a_a[p, a, ka + t], WIDE))
            for s in range(ks):
                entry = load(moments.aa_s, (p, _packed(ka, 0) + a * (n_covariates + 1) + t, s, q), WIDE)
                store(out, (row, ka + kb + a * ks + s, 0), entry)
        for b in range(kb):
            store(out, (row, ka + b, 0), load(b_b, (b, kb + t, q), WIDE))
    store(gram, (m, m, 0), splat(1.0, WIDE))
    for i in range(m):
        for j in range(i + 1):
            entry = load(gram, (i, j, 0), WIDE)
            for t in range(n_covariates):
                entry -= load(overlaps, (t, i, 0), WIDE) * load(overlaps, (t, j, 0), WIDE)
            store(gram, (i, j, 0), entry)


class Linked(NamedTuple):
    """One chromosome, for pairs of loci on it.

    Column j of a model is `modulators[j]` times the expected product of the first locus's score
    `scores[j, 0]` and the second's `scores[j, 1]`, where score 0 is the constant 1.
    """

    marginals: Floats  # (positions, 1 + scores, individuals)
    posterior: Floats  # (positions, states, individuals); empty to multiply the marginals instead
    chain: Floats  # (gaps, states, states, individuals)
    score_table: Floats  # (scores, states)
    modulators: Floats
    scores: Ints
    n_main: int  # columns of one locus


@kernel
def fit_linked(
    linked: Linked,
    pairs: Ints,
    targets: Floats,
    tolerance: float,
    unexplained: Floats,
    factors: Floats,
    homes: Ints,
    interactions: Floats,
) -> None:
    """RSS1/RSS0 of the additive and full model for `pairs`, which are sorted rows (p, q) with p < q.

    `targets` is the covariates and then the trait. If `factors` is not empty it gets each model's L
    and 1/D, and its interaction columns go to the rows `homes[pair]` of `interactions`, unless those are -1.
    """
    n_scores, n_states = linked.score_table.shape
    n, m = targets.shape[1], len(linked.scores)
    f = len(targets) - 1  # the covariates, which stand before the model's m columns
    n_additive = 2 * linked.n_main
    columns, small = np.empty((f + m, n)), np.zeros((f + m, f + m))
    for c in range(f):
        small[c, c] = 1.0
        for i in range(n):
            columns[c, i] = targets[c, i]
    measures, expected = np.empty((2, n_scores, n_states, n)), np.empty((n_scores + 1, n_scores + 1, n))
    reached = -1
    for pair in range(len(pairs)):
        p, q = pairs[pair, 0], pairs[pair, 1]
        new_row = pair == 0 or pairs[pair - 1, 0] != p
        _expected_products(linked, p, q, p if new_row else reached, measures, expected)
        reached = q
        start = 0 if new_row else linked.n_main
        for j in range(start, m):
            a, b = linked.scores[j, 0], linked.scores[j, 1]
            for i in range(n):
                columns[f + j, i] = linked.modulators[j, i] * expected[a, b, i]
            if len(factors) and j >= n_additive and homes[pair, j - n_additive] >= 0:
                home = homes[pair, j - n_additive]
                for i in range(n):
                    interactions[home, i] = columns[f + j, i]
        orthogonalise(columns, f + start, f + m, tolerance, small)
        left = 1.0
        for j in range(m):
            left -= dot(columns, f + j, targets, f) ** 2 * small[f + j, f + j]
            unexplained[1, pair] = left
            if j < n_additive:
                unexplained[0, pair] = left
            if len(factors):
                for t in range(j + 1):
                    factors[pair, j, t] = small[f + j, f + t]


@leaf
def _expected_products(linked: Linked, p: int, q: int, reached: int, measures: Floats, expected: Floats) -> None:
    """E[score a at p * score b at q | calls].

    `measures[t % 2, a, g]` is E[score a at p * (genotype at t is g)], carried on from t = `reached`.
    """
    n_scores, n_states = linked.score_table.shape
    n = expected.shape[2]
    joint = len(linked.posterior) > 0
    for a in range(n_scores + 1):
        for b in range(n_scores + 1):
            if not (joint and a and b):
                for i in range(n):
                    expected[a, b, i] = linked.marginals[p, a, i] * linked.marginals[q, b, i]
    if not joint:
        return
    for a in range(n_scores):
        if reached == p:
            for g in range(n_states):
                score = linked.score_table[a, g]
                for i in range(n):
                    measures[p % 2, a, g, i] = score * linked.posterior[p, g, i]
        for t in range(reached, q):
            advance(measures[t % 2, a], linked.chain[t], measures[(t + 1) % 2, a])
        now = measures[q % 2, a]
        for b in range(n_scores):
            first, last = linked.score_table[b, 0], linked.score_table[b, n_states - 1]
            middle = linked.score_table[b, 1] if n_states == 3 else 0.0
            for i in range(n):
                expected[a + 1, b + 1, i] = first * now[0, i] + middle * now[1, i] + last * now[n_states - 1, i]
