"""Markers with the same calls, and individuals with nearly the same."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.cross import AA, NO_CALL, NOT_AA
from scanfit.runtime.arrays import Array, Floats, Ints

LEAST_AGREEMENT = 0.9  # of the calls that two individuals both have, as in R/qtl
_LEAST_OVERLAP = 0.5  # of a well typed individual's calls; pairs with fewer in common agree by chance
_WELL_TYPED = 0.9  # the quantile of the individuals' numbers of calls
_FALSE_ALARMS = 0.01  # over all pairs
_MOST_PAIRS = 1000  # that are listed; a small genome has countless look-alikes
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class Twins:
    """Pairs of individuals, by their indices, the most alike first."""

    first: Ints = axes("pair")
    second: Ints = axes("pair")
    agreement: Floats = axes("pair")
    n_markers: Ints = axes("pair")
    beyond_chance: Array = axes("pair")


def duplicate_markers(calls: Array) -> Ints:
    """For each marker, the first with the same calls and the same ones missing; or -1."""
    seen: dict[bytes, int] = {}
    firsts = np.array([seen.setdefault(own.tobytes(), row) for row, own in enumerate(calls)], np.int64)
    return np.where((firsts != np.arange(len(calls))) & calls.any(axis=1), firsts, -1)


def duplicate_individuals(calls: Array) -> Twins:
    """Chance is judged by the mean and the spread of the agreement of all other pairs."""
    n = calls.shape[1]
    typed = (calls != NO_CALL).astype(np.float32)
    classes = [(calls == call).astype(np.float32) for call in range(AA, NOT_AA + 1) if (calls == call).any()]
    least = max(_LEAST_OVERLAP * np.quantile(typed.sum(axis=0), _WELL_TYPED), 1)
    found = np.empty((4, 0))
    moments = np.zeros(3)
    for start in range(0, n, _ROWS_AT_ONCE):
        block = slice(start, start + _ROWS_AT_ONCE)
        common = (typed[:, block].T @ typed).astype(float)
        agreement = sum(own[:, block].T @ own for own in classes) / np.maximum(common, 1)
        compared = (np.arange(n)[block, None] < np.arange(n)) & (common >= least)
        others = agreement[compared & (agreement < 1)]
        moments += len(others), others.sum(), others @ others
        first, second = np.nonzero(compared & (agreement >= LEAST_AGREEMENT))
        found = np.hstack([found, [start + first, second, agreement[first, second], common[first, second]]])
        found = found[:, np.argsort(-found[2], kind="stable")[:_MOST_PAIRS]]
    count = max(moments[0], 1)
    mean = moments[1] / count
    spread = np.sqrt(max(moments[2] / count - mean**2, 0))
    return Twins(
        first=found[0].astype(np.int64),
        second=found[1].astype(np.int64),
        agreement=found[2],
        n_markers=found[3].astype(np.int64),
        beyond_chance=found[2] > mean - spread * NormalDist().inv_cdf(_FALSE_ALARMS / count),
    )
