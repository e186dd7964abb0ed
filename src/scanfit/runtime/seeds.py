"""Seeds and permutations. Permutation `i` depends on the seed and on `i` alone."""

import secrets

import numpy as np

from scanfit.runtime.arrays import Array, Ints
from scanfit.runtime.errors import InputError
from scanfit.runtime.jit import kernel


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that the result can record."""
    if seed is None:
        return secrets.randbelow(2**31)
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed}.")
    return int(seed)


def permutations(seed: int, start: int, stop: int, strata: Ints) -> Ints:
    """Permutations `start` to `stop` of `len(strata)` items, each item kept in its stratum."""
    members = np.argsort(strata, kind="stable")
    first = np.searchsorted(strata[members], strata[members])
    orders = np.empty((stop - start, len(strata)), np.int64)
    _shuffle(np.random.SeedSequence(seed).generate_state(1, np.uint64), start, members, first, orders)
    return orders


@kernel
def _shuffle(key: Array, start: int, members: Ints, first: Ints, orders: Ints) -> None:
    """Fisher-Yates shuffles, each on its own stretch of 2^32 draws of SplitMix64 (Steele et al. 2014).

    A NumPy generator for each permutation would cost several times the scan that it feeds.
    """
    gamma = np.uint64(0x9E3779B97F4A7C15)
    for row in range(orders.shape[0]):
        state = key[0] + (np.uint64(start + row) << np.uint64(32)) * gamma
        for i in range(len(members)):
            state += gamma
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            uniform = np.int64(bits >> np.uint64(11)) * 2.0**-53
            other = members[min(first[i] + int(uniform * (i - first[i] + 1)), i)]
            orders[row, members[i]] = orders[row, other]
            orders[row, other] = members[i]
