"""Which loci interact."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import TypeAlias

import numpy as np

from scanfit.runtime.arrays import Ints
from scanfit.runtime.errors import InputError, counted

Interactions: TypeAlias = str | Sequence[tuple[int, int]]
Pairs: TypeAlias = tuple[tuple[int, int], ...]
MOST_WIRINGS = 50_000  # each is a search of its own


def parse_interactions(interactions: Interactions, n_loci: int) -> Pairs:
    """Pairs of loci counted from 0, from "none", "pairs", "1:2,3:4" or pairs counted from 1."""
    if isinstance(interactions, str):
        text = interactions.replace(" ", "").lower()
        if text in ("", "none", "pairs"):
            return tuple(combinations(range(n_loci), 2)) if text == "pairs" else ()
        if not re.fullmatch(r"\d+:\d+(,\d+:\d+)*", text):
            raise InputError(
                f"Cannot read the interactions '{interactions}'. Write none, pairs, or pairs of loci such as 1:2,3:4."
            )
        interactions = [(int(a), int(b)) for a, b in re.findall(r"(\d+):(\d+)", text)]
    for a, b in interactions:
        if a == b or not (1 <= a <= n_loci and 1 <= b <= n_loci):
            raise InputError(f"The interaction {a}:{b} must join two different loci, numbered from 1 to {n_loci}.")
    return relabelled(tuple((a - 1, b - 1) for a, b in interactions), range(n_loci))


def form_of(n_loci: int, n_interactions: int) -> str:
    loci = "1 locus" if n_loci == 1 else f"{n_loci} loci"
    return f"{loci} and {counted(n_interactions, 'interaction')}" if n_interactions else loci


def relabelled(pairs: Pairs, labels: Sequence[int]) -> Pairs:
    """The pairs, with locus j now called `labels[j]`, in a standard order."""
    return tuple(sorted({(min(labels[a], labels[b]), max(labels[a], labels[b])) for a, b in pairs}))


def as_array(pairs: Pairs) -> Ints:
    return np.array(pairs, np.int64).reshape(len(pairs), 2)


def wirings_of(pairs: Pairs, n_loci: int) -> dict[Pairs, tuple[int, ...]]:
    """Every distinct way in which loci taken in map order can play the parts in `pairs`.

    Each comes with the rank in map order of each part. There is just one way if no pair or every
    pair interacts, and that is the whole symmetry of the search.
    """
    found = {pairs: tuple(range(n_loci))}
    pending = [pairs]
    while pending:
        wiring = pending.pop()
        for j in range(n_loci - 1):
            swap = [*range(j), j + 1, j, *range(j + 2, n_loci)]
            if (image := relabelled(wiring, swap)) not in found:
                found[image] = tuple(swap[rank] for rank in found[wiring])
                pending.append(image)
        if len(found) > MOST_WIRINGS:
            raise InputError(
                f"These interactions can be arranged in over {MOST_WIRINGS:,} ways. Use `pairs`, or fewer loci."
            )
    return found
