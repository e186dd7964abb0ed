"""The assay's stages one after another, and a well's posterior on a uniform grid."""

import numpy as np


def signal(model, x1, x2):
    growth = model.pcr_replication**model.pcr_cycles
    amplified = [model.pcr_maximum * x * growth / (model.pcr_maximum + x * growth) for x in (x1, x2)]
    first, second = (model.ldr_cycles * amount / model.pcr_dilution for amount in amplified)
    p1, p2 = model.ldr_match
    ligated = p1 * first + (1 - p2) * second, (1 - p1) * first + p2 * second
    powers = [
        (z / model.ldr_dilution / k) ** model.fma_exponent for z, k in zip(ligated, model.fma_midpoint, strict=True)
    ]
    return [top * power / (1 + power) for top, power in zip(model.fma_maximum, powers, strict=True)]


class Grid:
    """The midpoint rule with `cells` a side. What does not depend on the well is computed once."""

    def __init__(self, model, cells):
        self.model, self.cells = model, cells
        (a, b), self.edges = model.prior_prevalence, np.linspace(0, model.prior_capacity, cells + 1)
        self.centres = (self.edges[1:] + self.edges[:-1]) / 2
        i, j = np.nonzero(np.add.outer(np.arange(cells), np.arange(cells)) < cells)
        line, zero = np.arange(1, cells + 1), np.zeros(cells, int)
        # Index 0 is an absent allele. The cells on the triangle's long side count half.
        self.index = np.concatenate([[0], line, zero, i + 1]), np.concatenate([[0], zero, line, j + 1])
        self.state = (self.index[0] > 0) + 2 * (self.index[1] > 0)
        self.prior = np.array([(1 - a) * (1 - b), a * (1 - b) / cells, (1 - a) * b / cells, 2 * a * b / cells**2])[
            self.state
        ]
        self.prior[self.index[0] + self.index[1] == cells + 1] /= 2
        self.values = np.append(0, self.centres)
        self.signals = signal(model, *(self.values[index] for index in self.index))

    def posterior(self, reading):
        """The four probabilities, and each allele's mean, 2.5% point and 97.5% point."""
        keep = np.flatnonzero((self.signals[0] < reading[0]) & (self.signals[1] < reading[1]))
        exponent = 0
        for y, predicted, mu, sigma in zip(
            reading, self.signals, self.model.noise_mu, self.model.noise_sigma, strict=True
        ):
            logarithm = np.log(y - predicted[keep])
            exponent = exponent - 0.5 * ((logarithm - mu) / sigma) ** 2 - logarithm
        weights = self.prior[keep] * np.exp(exponent)
        weights /= weights.sum()
        marginals = [np.bincount(index[keep], weights, self.cells + 1) for index in self.index]
        summaries = [[m @ self.values, *np.interp([0.025, 0.975], np.cumsum(m), self.edges)] for m in marginals]
        return np.bincount(self.state[keep], weights, 4), np.array(summaries)
