"""Traits with two values, and wild values that look like a code for a missing one."""

from collections.abc import Sequence

import numpy as np

from scanfit.qtl.cross import Traits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import Notes, counted, listing


def _usual_codes() -> frozenset[float]:
    """9, 99, 99.9, 888, 100, 1000 and their like, with either sign; and the limits of integers."""
    runs = [digit * length for digit in "789" for length in range(2, 10)]
    nines = [f"{'9' * whole}.{'9' * part}" for whole in range(1, 6) for part in range(1, 4)]
    sizes = [9, *map(float, runs + nines), *(10.0**power for power in range(2, 10)), 32767, 32768, 2**31 - 1, 2**31]
    return frozenset(sign * float(size) for size in sizes for sign in (1, -1))


_BLOCK_CELLS = 1 << 16  # values at a time, which then stay in the processor's cache
_PLAIN_CODES = (0.0, -1.0)  # which are as often true values
_LEAST_LEVELS = 8  # a trait with fewer other values is a score, of which 0 and -1 are steps
# The gap from a wild value to the nearest other, in ranges of the others. A sample's range is about five
# standard deviations; a long tail also leaves such a gap at times, but does not end on a code.
_CODE_GAP = 1.0
_COUNT_GAP = 5.0  # for a lone small code, such as 9 or 99, on which a tail of counts may well end
_SMALL_CODE = 100
_OTHER_GAP = 10.0
_MOST_SUGGESTED = 3  # values for --na, in one message
_LEAST_VALUES = 10  # fewer have no range to speak of


def check_traits(traits: Traits, names: Sequence[str], individuals: Ints, notes: Notes, ranked: bool = False) -> str:
    """Warn of wild values, and return a sentence on the traits that have two values, or "".

    If the traits are `ranked`, an outlier does no harm unless it stands for a missing value.
    """
    rows = {name: row for row, name in enumerate(traits.names)}
    chosen = np.array([rows[name] for name in names if name in rows], np.int64)
    if len(individuals) < _LEAST_VALUES or not len(chosen):
        return ""
    codes = _usual_codes()
    two_valued: dict[str, Floats] = {}
    wild: dict[str, dict[float, int]] = {}
    size = max(_BLOCK_CELLS // len(individuals), 1)
    for start in range(0, len(chosen), size):
        block = chosen[start : start + size]
        values = traits.values[block]
        if len(individuals) < values.shape[1]:
            values = values[:, individuals]
        for row in _suspects(values):
            levels, counts = np.unique(values[row][np.isfinite(values[row])], return_counts=True)
            name = traits.names[block[row]]
            if counts.sum() < _LEAST_VALUES:
                continue
            if found := _wild_values(levels, counts, codes, ranked):
                wild[name] = found
            if len(levels) - len(found) == 2:
                two_valued[name] = levels[~np.isin(levels, list(found))]
    if wild:
        notes.warn(_describe_wild(wild, _settling_na(traits, wild, codes)))
    if len(two_valued) == 1:
        ((name, (low, high)),) = two_valued.items()
        return f"The trait '{name}' takes only the values {low:g} and {high:g}"
    return f"{len(two_valued):,} traits take only two values: {listing(two_valued)}" if two_valued else ""


def _suspects(values: Floats) -> Array:
    """The rows that need a closer look: those with a wide gap between their values, or with one below zero."""
    ordered = np.sort(values, axis=1)
    known = ordered.shape[1] - np.count_nonzero(np.isnan(ordered), axis=1)
    with np.errstate(invalid="ignore", over="ignore"):  # an infinite value is refused where it is used
        steps = np.diff(ordered, axis=1)
        low = ordered[:, 0]
        span = ordered[np.arange(len(ordered)), known - 1] - low
        widest = np.fmax.reduce(steps, axis=1)
        # With a code at either end, the wider of their gaps is a third of the span at least.
        gapped = (widest >= span / 3) & (widest > 0)
    lone_negative = (low <= -1) & (low == np.round(low))
    own = ordered[lone_negative]
    lone_negative[lone_negative] = ~((own < 0) & (own > own[:, :1])).any(axis=1)
    return np.flatnonzero((gapped | lone_negative) & (known >= _LEAST_VALUES))


def _wild_values(levels: Floats, counts: Ints, codes: frozenset[float], ranked: bool) -> dict[float, int]:
    """Of a trait's distinct values, in order, the wild ones with their counts."""
    values: list[float] = levels.tolist()
    if len(values) <= 2:
        return {}
    # Codes may stand at both ends, and two at one end, so they are set aside before the range is taken.
    first, last = 0, len(values) - 1
    while last - first > 1 and values[first] in codes:
        first += 1
    while last - first > 1 and values[last] in codes:
        last -= 1
    low, high = values[first], values[last]
    whole = bool((levels == np.round(levels)).all())
    wild = [i for i in range(first) if low - values[i] > _CODE_GAP * (high - low) or values[i] < 0 <= low]
    for i in range(last + 1, len(values)):
        gap = _COUNT_GAP if whole and counts[i] == 1 and values[i] <= _SMALL_CODE else _CODE_GAP
        if values[i] - high > gap * (high - low):
            wild.append(i)
    if last - first >= _LEAST_LEVELS:
        above, below = values[first + 1], values[last - 1]
        if low in _PLAIN_CODES and above > 0:
            # Among positive measurements, even a near -1 is odd if it comes twice.
            if above - low > _CODE_GAP * (high - above) or (low < 0 and counts[first] > 1 and not whole):
                wild.append(first)
        elif (counts[first] > 1 or not ranked) and _is_far(above - low, low, above, high):
            wild.append(first)
        if (counts[last] > 1 or not ranked) and _is_far(high - below, high, below, low):
            wild.append(last)
    return {values[i]: int(counts[i]) for i in sorted(wild)}


def _is_far(gap: float, value: float, nearest: float, farthest: float) -> bool:
    """Whether a value that is no usual code stands apart, on the scale of logarithms too where a trait has one."""
    if gap <= _OTHER_GAP * abs(nearest - farthest):
        return False
    if value > nearest > 0 and farthest >= 0:
        return farthest > 0 and value / nearest > nearest / farthest
    return True


def _spelled(value: float) -> str:
    return repr(value).removesuffix(".0")


def _settling_na(traits: Traits, wild: dict[str, dict[float, int]], codes: frozenset[float]) -> str:
    """What to give --na. A value that other columns hold in earnest, as sex holds 0, is named for its column alone."""
    found = [(name, value) for name, own in wild.items() for value in own]
    found.sort(key=lambda item: item[1] not in codes)
    is_earnest: dict[float, bool] = {}
    spellings: dict[str, None] = {}
    for name, value in found:
        if value not in is_earnest:
            holders = np.flatnonzero((traits.values == value).any(axis=1))
            is_earnest[value] = any(value not in wild.get(traits.names[row], ()) for row in holders)
        alone = is_earnest[value] and not (value in codes and value < 0)  # -99 is a code wherever it stands
        spellings[f"{name}={_spelled(value)}" if alone else _spelled(value)] = None
        if len(spellings) == _MOST_SUGGESTED:
            break
    return ",".join(spellings)


def _describe_wild(wild: dict[str, dict[float, int]], na: str) -> str:
    if len(wild) == 1:
        ((name, own),) = wild.items()
        found = " and ".join(f"{counted(count, 'value')} of {_spelled(value)}" for value, count in own.items())
        what = f"'{name}' has {found}, far from its others."
    else:
        shown = listing((f"{name} ({', '.join(map(_spelled, own))})" for name, own in wild.items()), 4)
        what = f"{len(wild):,} columns have values far from their others: {shown}."
    return (
        f"{what} Such values are used as they are, and can hide a locus or fake one. If they stand for missing "
        f"values, say so with --na {na}."
    )
