"""Haley-Knott regression on genotype classes, with a textbook forward-backward pass on the whole grid."""

from itertools import combinations, permutations, product

import numpy as np
from scipy.optimize import brentq


def fraction(gap_cm, map_function, cross_type, on_x):
    d = gap_cm / 100
    r = {
        "haldane": lambda: (1 - np.exp(-2 * d)) / 2,
        "kosambi": lambda: np.tanh(2 * d) / 2,
        "morgan": lambda: min(d, 0.5),
        "carter-falconer": lambda: brentq(
            lambda r: (np.arctanh(2 * r) + np.arctan(2 * r)) / 4 - d, 0, 0.5 - 1e-12, xtol=1e-16
        ),
    }[map_function]()
    r = max(r, 1e-14)
    if cross_type == "riself":
        return 2 * r / (1 + 2 * r)
    if cross_type == "risib":
        return 8 / 3 * r / (1 + 4 * r) if on_x else 4 * r / (1 + 6 * r)
    return r


class Chromosome:
    def __init__(self, cross, name, step=1.0, error_prob=1e-4, map_function="haldane", extra=()):
        own = cross.marker_chromosomes == name
        markers, calls = cross.positions_cm[own], cross.calls[own]
        points = [markers[0] + k * step for k in range(int(np.ptp(markers) / step + 1e-9) + 1)] if step else []
        sites = list(zip(markers, calls, strict=True))
        sites += [(x, 0 * calls[0]) for x in [*points, *extra] if np.abs(markers - x).min() > 1e-11]
        sites.sort(key=lambda site: site[0])
        self.name, self.positions = name, np.array([x for x, _ in sites])
        self.on_x = name == "X" and cross.cross_type in ("bc", "f2")
        self.f2 = cross.cross_type == "f2" and not self.on_x
        self.group = np.where(cross.sex == 1, 2, cross.direction) if self.on_x else np.zeros(len(cross.ids), int)
        e = error_prob
        if self.f2:
            table = np.array(
                [
                    [1, 1, 1],
                    [1 - e, e / 2, e / 2],
                    [e / 2, 1 - e, e / 2],
                    [e / 2, e / 2, 1 - e],
                    [1 - e / 2, 1 - e / 2, e],
                    [e, 1 - e / 2, 1 - e / 2],
                ]
            )
            self.emissions = [table[call] for _, call in sites]
        else:
            first = np.where(self.group == 1, 2, 1)
            table = np.array([[1, 1], [1 - e, e], [e, 1 - e]])
            self.emissions = [table[np.where(call == 0, 0, np.where(call == first, 1, 2))] for _, call in sites]
        self.steps = []
        for gap in np.diff(self.positions):
            r = fraction(gap, map_function, cross.cross_type, name == "X")
            gamete = np.array([[1 - r, r], [r, 1 - r]])
            lump = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])
            self.steps.append((np.kron(gamete, gamete) @ lump)[[0, 1, 3]] if self.f2 else gamete)
        self.alpha = [self.emissions[0] * (np.array([1, 2, 1]) if self.f2 else 1)]
        for step_matrix, emission in zip(self.steps, self.emissions[1:], strict=True):
            self.alpha.append(_unit(self.alpha[-1] @ step_matrix * emission))
        self.beta = [np.ones_like(self.alpha[0])]
        for step_matrix, emission in zip(self.steps[::-1], self.emissions[:0:-1], strict=True):
            self.beta.insert(0, _unit((self.beta[0] * emission) @ step_matrix.T))
        self.probabilities = np.array([_unit(a * b) for a, b in zip(self.alpha, self.beta, strict=True)])

    def joint(self, p, q):
        """Shape (individuals, genotype at p, genotype at q)."""
        both = self.alpha[p][:, :, None] * np.eye(self.alpha[p].shape[1])
        for t in range(p, q):
            both = both @ self.steps[t] * self.emissions[t + 1][:, None]
            both /= both.sum(axis=(1, 2), keepdims=True)
        both = both * self.beta[q][:, None]
        return both / both.sum(axis=(1, 2), keepdims=True)

    def by_group(self, values):
        return np.hstack([values * (self.group == g)[:, None] for g in np.unique(self.group)])

    def classes(self, p):
        return self.by_group(self.probabilities[p])

    def contrasts(self, p):
        values = self.probabilities[p]
        return self.by_group(values @ (np.array([[-1, 1], [0, -1], [1, 1]]) if self.f2 else np.array([[-1], [1]])))


def _unit(values):
    return values / values.sum(axis=1, keepdims=True)


def outer(a, b):
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


class Phenotype:
    """A trait with its covariates. `order` permutes them all against the genotypes."""

    def __init__(self, y, covar=None, intcovar=None, weights=None, order=None):
        n = len(y)
        blank = np.empty((n, 0))
        parts = [
            y[:, None],
            blank if covar is None else covar,
            blank if intcovar is None else intcovar,
            np.ones((n, 1)) if weights is None else weights[:, None],
        ]
        self.rows = np.flatnonzero(~np.isnan(np.hstack(parts)).any(axis=1))
        source = self.rows if order is None else self.rows[order]
        self.y, self.covar, intcovar, weights = (part[source] for part in parts)
        self.layers, self.root = np.hstack([np.ones((len(source), 1)), intcovar]), np.sqrt(weights)

    def rss(self, columns):
        design = (
            np.hstack([self.layers, self.covar, *(outer(block[self.rows], self.layers) for block in columns)])
            * self.root
        )
        y = self.y * self.root
        return float(np.sum((y - design @ np.linalg.lstsq(design, y, rcond=1e-9)[0]) ** 2))

    def lod(self, columns, null=()):
        return len(self.rows) / 2 * np.log10(self.rss(null) / self.rss([*null, *columns]))


def x_null(*chromosomes):
    return [part.by_group(np.ones((len(part.group), 1))) for part in chromosomes if part.on_x]


def scan(genome, model):
    return np.array([model.lod([part.classes(p)], x_null(part)) for part in genome for p in range(len(part.positions))])


def scan2(genome, model):
    """The five LODs of each pair of chromosomes."""
    rows = []
    for i, a in enumerate(genome):
        for b in genome[i:]:
            null = x_null(a, b)
            pairs = list(
                combinations(range(len(a.positions)), 2)
                if a is b
                else product(range(len(a.positions)), range(len(b.positions)))
            )
            if not pairs:
                continue
            additive = max(model.lod([a.classes(p), b.classes(q)], null) for p, q in pairs)
            full = max(
                model.lod(
                    [
                        a.by_group(a.joint(p, q).reshape(len(a.group), -1))
                        if a is b
                        else outer(a.classes(p), b.classes(q))
                    ],
                    null,
                )
                for p, q in pairs
            )
            one = max(model.lod([part.classes(p)], null) for part in (a, b) for p in range(len(part.positions)))
            rows.append([full, full - one, full - additive, additive, additive - one])
    return np.array(rows)


def model_lod(model, loci, pairs, null):
    """`loci` is (chromosome, grid index), and `pairs` counts them from 0."""
    scores = [part.contrasts(p) for part, p in loci]
    return model.lod(scores + [outer(scores[a], scores[b]) for a, b in pairs], null)


def best_model(genome, model, n_loci, pairs, min_distance):
    points = [(part, p) for part in genome for p in range(len(part.positions))]
    wirings = {frozenset(frozenset((order[a], order[b])) for a, b in pairs) for order in permutations(range(n_loci))}
    return max(
        model_lod(model, loci, [tuple(pair) for pair in wiring], x_null(*genome))
        for loci in combinations(points, n_loci)
        if all(
            a is not b or b.positions[q] - a.positions[p] >= min_distance - 1e-6
            for (a, p), (b, q) in combinations(loci, 2)
        )
        for wiring in wirings
    )
