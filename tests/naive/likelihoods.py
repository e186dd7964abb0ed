"""Mixtures by textbook EM, one position at a time, on the classes and phenotypes of `genetics`."""

from itertools import combinations, product

import numpy as np
from scipy.special import expit, log_expit
from scipy.stats import kruskal, norm, rankdata

from naive.genetics import outer, x_null


def design(model, blocks):
    return np.hstack([model.layers, model.covar, *(outer(block[model.rows], model.layers) for block in blocks)])


def span(x):
    """Independent columns that span those of x."""
    u, s, _ = np.linalg.svd(x, full_matrices=False)
    return u[:, s > 1e-9 * s[0]]


def logistic(x, y, weights=1.0, eta=None):
    """The log-odds, by Newton's method; or after one step of it from `eta`."""
    steps, eta = (40, np.zeros(len(y))) if eta is None else (1, eta)
    for _ in range(steps):
        p = expit(eta)
        step = np.linalg.lstsq((x.T * (weights * p * (1 - p))) @ x, x.T @ (weights * (y - p)), rcond=1e-13)[0]
        eta = eta + x @ step
        if np.abs(step).max() < 1e-9:
            break
    return eta


def bernoulli(eta, y):
    return log_expit(np.where(y > 0, eta, -eta))


def logistic_height(model, blocks):
    y = model.y[:, 0]
    return bernoulli(logistic(span(design(model, blocks)), y), y).sum()


def logistic_lod(model, blocks, null=()):
    return (logistic_height(model, [*null, *blocks]) - logistic_height(model, null)) / np.log(10)


def mixture_height(model, priors, designs, binary=None, normal=None):
    """The highest log-likelihood. `priors` has a column for each class; the data are stacked once for each.

    `binary` and `normal` say, for each part that there is, which of `designs` it has. Outside a spike y is not NaN.
    """
    n, k = priors.shape
    y, root = np.tile(model.y[:, 0], k), np.tile(model.root[:, 0], k)
    seen = ~np.isnan(y)
    outcome = y if normal is None else ~seen * 1.0
    weights, eta, height = priors.T.ravel(), np.zeros(n * k), -np.inf
    for _ in range(20_000):
        logs = np.zeros(n * k)
        if binary:
            eta = logistic(designs[binary], outcome, weights, eta)
            logs += bernoulli(eta, outcome)
        if normal:
            x, scale = designs[normal][seen], (np.sqrt(weights) * root)[seen]
            residual = y[seen] - x @ np.linalg.lstsq(x * scale[:, None], y[seen] * scale, rcond=1e-9)[0]
            sigma = np.sqrt(np.sum((residual * scale) ** 2) / (seen.sum() / k))
            logs[seen] += norm.logpdf(residual * root[seen] / sigma) - np.log(sigma)
        joint = priors.T * np.exp(logs).reshape(k, n)
        before, height = height, np.log(joint.sum(axis=0)).sum()
        weights = (joint / joint.sum(axis=0)).ravel()
        if abs(height - before) < 1e-10:
            break
    return height


def mixture_lod(model, part, p, parts, reduced=None, extra=()):
    """`parts` are those of `mixture_height`; the null model has the "null" design in each, or is `reduced`."""
    priors = part.probabilities[p]
    null = [*x_null(part), *extra]
    classes = [part.by_group(np.tile(row, (len(priors), 1))) for row in np.eye(priors.shape[1])]
    designs = {
        "locus": span(np.vstack([design(model, [own]) for own in classes])),
        "null": np.vstack([design(model, x_null(part))] * len(classes)),
    }
    shared = np.tile(np.hstack([np.empty((len(priors), 0)), *null])[model.rows], (len(classes), 1))
    designs = {name: span(np.hstack([x, shared])) for name, x in designs.items()}
    full, rest = (
        mixture_height(model, priors[model.rows], designs, **own)
        for own in (dict.fromkeys(parts, "locus"), reduced or dict.fromkeys(parts, "null"))
    )
    return (full - rest) / np.log(10)


def rank_lod(model, part, p):
    """Broman's (2003) statistic as he writes it, for a model without covariates."""
    ranks, n = rankdata(model.y[:, 0]), len(model.rows)
    ties = np.unique(ranks, return_counts=True)[1]
    statistic = 0.0
    for chance in part.classes(p)[model.rows].T:
        total = chance.sum()
        variance = (n + 1) * (n * chance @ chance - total**2) / 12
        statistic += (n - total) / n * (chance @ ranks - total * (n + 1) / 2) ** 2 / variance
    statistic /= 1 - np.sum(ties**3 - ties) / (n**3 - n)
    groups = part.group[model.rows]
    if len(set(groups)) > 1:
        statistic -= kruskal(*(ranks[groups == group] for group in set(groups))).statistic
    return max(statistic, 0) / (2 * np.log(10))


def partial_rank_lod(model, part, p):
    """The same from partial correlations, for a model with covariates."""
    null = span(design(model, x_null(part)))

    def rest(values):
        return values - null @ (null.T @ values)

    ranks, statistic = rest(rankdata(model.y[:, 0])), 0.0
    sizes = part.by_group(np.ones_like(part.probabilities[p]))[model.rows].sum(axis=0)
    for chance, size in zip(part.classes(p)[model.rows].T, sizes, strict=True):
        statistic += (1 - chance.sum() / size) * np.corrcoef(rest(chance), ranks)[0, 1] ** 2
    return (len(ranks) - null.shape[1]) * statistic / (2 * np.log(10))


def scan(genome, lod):
    return np.array([lod(part, p) for part in genome for p in range(len(part.positions))])


def binary_scan2(genome, model):
    """The five LODs of each pair of chromosomes."""
    rows = []
    for i, a in enumerate(genome):
        for b in genome[i:]:
            null, sizes = x_null(a, b), (range(len(a.positions)), range(len(b.positions)))
            pairs = list(combinations(sizes[0], 2) if a is b else product(*sizes))
            if not pairs:
                continue

            def cells(p, q, a=a, b=b):
                joint = a.by_group(a.joint(p, q).reshape(len(a.group), -1)) if a is b else None
                return outer(a.classes(p), b.classes(q)) if joint is None else joint

            add = max(logistic_lod(model, [a.classes(p), b.classes(q)], null) for p, q in pairs)
            full = max(logistic_lod(model, [cells(p, q)], null) for p, q in pairs)
            one = max(logistic_lod(model, [c.classes(p)], null) for c in (a, b) for p in range(len(c.positions)))
            rows.append([full, full - one, full - add, add, add - one])
    return np.array(rows)


def likeliest(part):
    """Of every sequence of genotypes at the positions, the most probable; with shape (individuals, positions)."""
    prior = np.array([1, 2, 1]) if part.f2 else np.ones(2)
    paths = np.array(list(product(range(len(prior)), repeat=len(part.positions))))
    logs = np.log(prior[paths[:, 0]]) + sum(np.log(own[:, paths[:, t]]) for t, own in enumerate(part.emissions))
    logs = logs + sum(np.log(step[paths[:, t], paths[:, t + 1]]) for t, step in enumerate(part.steps))
    return paths[(logs >= logs.max(axis=1, keepdims=True) - 1e-9).argmax(axis=1)]
