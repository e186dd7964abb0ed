"""Starts near the optima that are known: a good fit often has all but a few of its values right."""

import numpy as np

from scanfit.ode.searching.draws import Draws
from scanfit.ode.searching.optima import Fit
from scanfit.runtime.arrays import Floats

_REDRAW, _SHAKE, _CROSS, _SWAP, _RECALL = range(5)
_CHANCES = [0.3, 0.25, 0.1, 0.1, 0.25]
_PARENTS = 20  # the best optima; each is chosen in inverse proportion to its rank
_SHAKE_DECADES = (0.1, 1.0)
_USUAL = (0.02, 0.98)  # the quantiles of the random starts, beyond which a value has run off


def hops(levels: list[list[Fit]], count: int, draws: Draws, rng: np.random.Generator) -> tuple[Floats, list[int]]:
    """From groups of fits, the best first. Returns the starts, and the lineage of each."""
    levels = levels[:_PARENTS]
    chances = 1 / np.arange(1, len(levels) + 1)
    ranks = np.sort(rng.choice(len(levels), (count, 2), p=chances / chances.sum()), axis=1)
    starts, lineages = draws(count), []
    low, high = np.quantile(np.abs(draws(64)), _USUAL, axis=0)
    n = starts.shape[1]
    for start, pair, move in zip(starts, ranks, rng.choice(len(_CHANCES), count, p=_CHANCES), strict=True):
        # A cross belongs to its better parent, so that what it takes from there is no new find.
        pair = pair if move == _CROSS else rng.permutation(pair)
        parent, other = (levels[rank][rng.integers(len(levels[rank]))] for rank in pair)
        lineages.append(parent.lineage)
        values = parent.values.copy()
        astray = (np.abs(values) < low) | (np.abs(values) > high)
        some = rng.permutation(n) <= rng.integers(max(n // 2, 1))
        if move == _RECALL and astray.any():
            values = np.where(astray | (rng.random(n) < 0.5 / n), start, values)
        elif move == _CROSS and (other.values != values).any():
            values = np.where(rng.random(n) < 0.5, other.values, values)
        elif move == _SWAP and n > 1:
            pair = rng.choice(n, 2, replace=False)
            values[pair] = values[pair[::-1]]
        elif move == _SHAKE:
            values = np.where(astray, np.sign(values) * np.clip(np.abs(values), low, high), values)
            values *= 10 ** rng.normal(0, np.exp(rng.uniform(*np.log(_SHAKE_DECADES))), n)
        else:
            values = np.where(some, start, values)
        start[:] = np.where(values == 0, start * 1e-2, values)
    return starts, lineages
