"""Lines that stand on several rows. Each row would count as an independent individual, and inflate every LOD."""

import math
import re
from collections import Counter

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.qtl.cross import LINE_HEADING, NO_CALL, Cross
from scanfit.qtl.setup.checks.panel import Panel
from scanfit.runtime.arrays import Array, Ints
from scanfit.runtime.errors import Notes, counted, listing

_HARM = (
    "Each row is taken as an independent individual, so replicates of a line make LODs too high and p-values too "
    "low, permutations included."
)
_WELL_TYPED = 0.7  # of the best individual's calls; with fewer, as in selective genotyping, twins arise by chance
_LEAST_COPIES = 0.1  # of the rows; fewer, such as a sample that was typed twice, hardly change a LOD
_BEYOND_CHANCE = 10  # times the identical pairs that independent chromosomes would give, and at least so many
_LEAST_LINES = 15  # so many genotypes all come in multiples of one number by chance once in 30,000


def check_individuals(cross: Cross, panel: Panel, individuals: Ints, notes: Notes) -> None:
    counts = Counter(cross.ids[i] for i in individuals.tolist())
    if repeated := {name: count for name, count in counts.items() if count > 1 and name not in MISSING}:
        notes.warn(
            f"IDs repeat: {counted(sum(repeated.values()), 'row')} share {counted(len(repeated), 'ID')} "
            f"({listing(repeated, 4)}). {_HARM} Average them with --replicates mean; or, if these are "
            "different individuals, give them different IDs."
        )
    elif heading := _heading_of_lines(cross, panel, individuals):
        notes.warn(
            f"The names in '{heading}' repeat, each with the same calls, as replicates of a line do. {_HARM} "
            "Average them with --replicates mean."
        )
    elif len(panel.rows) and (copies := _count_copies(panel.calls[:, individuals], panel.chromosomes)):
        notes.warn(
            f"{copies:,} of {len(individuals):,} rows repeat the calls of another row, as replicates of a line do. "
            f"{_HARM} Give them one ID, and average them with --replicates mean."
        )


def _heading_of_lines(cross: Cross, panel: Panel, individuals: Ints) -> str:
    """A column that is headed like an ID, and whose repeats all go with repeated calls; or ""."""
    headings = re.compile(LINE_HEADING, re.IGNORECASE)
    for heading in filter(headings.fullmatch, cross.traits.text_names + cross.traits.names):
        labels = cross.traits[heading][individuals]
        known = labels != "" if labels.dtype == object else ~np.isnan(labels)
        _, first, line = np.unique(labels[known], return_index=True, return_inverse=True)
        calls = panel.calls[:, individuals[known]]
        twins = calls[:, first[line]]
        conflicts = (calls != twins) & (calls != NO_CALL) & (twins != NO_CALL)
        if len(line) - len(first) >= _LEAST_COPIES * len(individuals) and calls.any() and not conflicts.any():
            return heading
    return ""


def _count_copies(calls: Array, chromosomes: Ints) -> int:
    """The rows whose calls repeat an earlier row's; or 0, if chance can explain them."""
    typed = np.count_nonzero(calls, axis=0)
    calls = calls[:, typed >= _WELL_TYPED * typed.max(initial=0)]
    n = calls.shape[1]
    sizes = _class_sizes(calls)
    copies = n - len(sizes)
    if not copies or copies < _LEAST_COPIES * n:
        return 0
    if len(sizes) >= _LEAST_LINES and math.gcd(*sizes) > 1:
        return copies
    pairs = n * (n - 1) / 2
    alike = [_pairs(_class_sizes(calls[chromosomes == own])) / pairs for own in set(chromosomes.tolist())]
    return copies if _pairs(sizes) > _BEYOND_CHANCE * max(pairs * math.prod(alike), 1) else 0


def _class_sizes(calls: Array) -> list[int]:
    """How many individuals have each pattern of calls."""
    return list(Counter(map(bytes, np.ascontiguousarray(calls.T))).values())


def _pairs(sizes: list[int]) -> int:
    return sum(size * (size - 1) // 2 for size in sizes)
