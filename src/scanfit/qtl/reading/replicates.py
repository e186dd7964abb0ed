"""Several rows for each line become one: means that are adjusted for environment, or a trait for each environment.

The adjusted means are the least-squares means of  value = line + environment + error,  with both effects fixed.
With N the lines' counts in each environment and n their totals, eliminating the lines leaves

    (diag(N'1) - N' diag(1/n) N) e = each environment's sum of deviations from the lines' plain means.

The solution of least length sums to zero, so a line's mean is the one that it would have over all environments.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scanfit.io.dialect import BOTH
from scanfit.io.numbers import MISSING, number
from scanfit.qtl.cross import LINE_HEADING, NO_CALL, UNKNOWN_SEX, Cross, Traits, levels_of, with_individuals
from scanfit.qtl.options import names
from scanfit.qtl.reading.trait_checks import check_traits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing

_SUFFIX = r"s?([ _.]?(id|name|no|code|number))?"
_ENVIRONMENT = (
    rf"(env|envt|environment|site|loc|location|year|yr|season|trial|experiment|expt?|treatment|trt|sex){_SUFFIX}"
)
_LAYOUT = rf"(rep|repl|replicate|replication|block|blk|plot|row|col|column|range|plant){_SUFFIX}"
_LEAST_IN_LEVEL = 5  # rows on average; a column of text with smaller groups holds labels or remarks
_MOST_CONFLICTS = 0.1  # of the repeated calls; unrelated individuals differ in half, and typing errors in a few in 100
_NO_INFORMATION = 1e-9  # an eigenvalue of the reduced equations, which count rows, that is rounding error


def line_means(cross: Cross, *, environment: str | Sequence[str] | None = None, separate: bool = False) -> Cross:
    """A cross whose IDs repeat, with one individual for each ID and the means of its rows as its traits.

    Parameters
    ----------
    environment
        The columns whose combinations are the environments, for which the means are adjusted by least squares; or
        "none". By default they are recognised, and `notes` says which they were taken to be.
    separate
        Give each trait one column for each environment, such as "height:north", instead.
    """
    labels = _line_labels(cross)
    numbered: dict[object, int] = {}
    lines = np.array([numbered.setdefault(i if x in MISSING else x, len(numbered)) for i, x in enumerate(labels)])
    notes = Notes(cross.notes)
    if len(numbered) == cross.n_individuals:
        notes.info("No ID repeats, so there are no replicates to average.")
        return replace(cross, notes=tuple(notes))
    merged = _one_row_a_line(replace(cross, ids=labels, whole=None), lines, notes)
    traits = traits_by_line(cross.traits, lines, len(numbered), environment, separate, notes)
    return replace(merged, traits=traits, notes=tuple(notes))


def _line_labels(cross: Cross) -> tuple[str, ...]:
    """The IDs; or if these number the rows, a column that is headed like a line's name and repeats."""
    named = [name for name in cross.ids if name not in MISSING]
    if len(set(named)) == len(named):
        for heading in cross.traits.text_names + cross.traits.names:
            if re.fullmatch(LINE_HEADING, heading, re.IGNORECASE):
                levels, codes = levels_of(cross.traits[heading])
                if len(levels) < np.count_nonzero(codes >= 0):
                    return tuple(levels[code] if code >= 0 else "" for code in codes)
    return cross.ids


def _one_row_a_line(cross: Cross, lines: Ints, notes: Notes) -> Cross:
    """A line's calls may stand on any or all of its rows."""
    order = np.argsort(lines, kind="stable")
    starts = np.searchsorted(lines[order], np.arange(lines.max() + 1))
    calls = cross.calls[:, order]
    typed = calls != NO_CALL
    highest = np.maximum.reduceat(calls, starts, axis=1)
    conflicts = np.logical_or.reduceat(typed & (calls != highest[:, lines[order]]), starts, axis=1)
    sex = np.maximum.reduceat(cross.sex[order], starts)
    sexes_differ = (cross.sex != UNKNOWN_SEX) & (cross.sex != sex[lines])
    merged = with_individuals(cross, order[starts])
    if conflicts.any() or sexes_differ.any():
        repeated = np.count_nonzero(np.add.reduceat(typed, starts, axis=1, dtype=np.int32) > 1, axis=0)
        mixed = conflicts.sum(axis=0) > np.maximum(_MOST_CONFLICTS * repeated, 1)
        mixed[lines[sexes_differ]] = True
        if mixed.any():
            raise InputError(
                "Rows with one ID differ in sex or in many calls, so they are not replicates of a line: "
                f"{listing(merged.ids[i] for i in np.flatnonzero(mixed))}. Correct their IDs."
            )
        notes.warn(f"Set {counted(conflicts.sum(), 'call')} to missing on which the rows of a line disagree.")
        highest[conflicts] = NO_CALL
    return replace(merged, calls=highest, sex=sex, direction=np.maximum.reduceat(cross.direction[order], starts))


def traits_by_line(
    rows: Traits, lines: Ints, n_lines: int, environment: str | Sequence[str] | None, separate: bool, notes: Notes
) -> Traits:
    """`lines` gives the line that each of the `rows` was measured on."""
    varying = [name for name in rows.text_names + rows.names if _varies(rows[name], lines, n_lines)]
    factors = _environment_columns(rows, varying, environment)
    if separate and not factors:
        raise InputError("No column seems to give the environments. Name it with --environment.")
    labels, places = _environments(rows, factors)
    _doubt_spellings(labels, notes)
    if count := np.count_nonzero(places < 0):
        notes.warn(f"Left out {counted(count, 'row')} with no value for {' or '.join(factors)}.")
    unused = [name for name in varying if name not in factors and (name in rows.text_names or _is(_LAYOUT, name))]
    measured = [name for name in rows.names if name not in factors and name not in unused]
    check_traits(rows, [name for name in measured if name in varying], np.arange(len(lines)), notes)
    values, unlinked = {}, []
    for name in measured:
        known = ~np.isnan(rows[name]) & (places >= 0)
        if name not in varying and np.bincount(lines[known], minlength=1).max() > 1:
            values[name] = _own_values(rows[name], lines, n_lines)  # a property of the line, such as its cytoplasm
            continue
        if np.isinf(rows[name]).any():  # kept so, to be refused if it is analysed
            values[name] = np.full(n_lines, np.inf)
            continue
        means = _Means(rows[name][known], lines[known], places[known], (n_lines, len(labels)))
        if separate:
            values |= {f"{name}:{labels[e]}": means.in_environment(e) for e in np.unique(places[known])}
        else:
            values[name], linked = means.adjusted()
            if not linked:
                unlinked.append(name)
    if unlinked:
        notes.warn(
            f"For {listing(unlinked)}, some environments have no line in common with the others, so the means "
            "could not be adjusted for the difference between those."
        )
    _note_means(lines, factors, labels, unused, separate, notes)
    for name, origin in zip(rows.text_names, rows.text_origins, strict=True):
        if name in unused and _holds_numbers(rows[name]):
            notes.warn(f"Cannot average '{name}': {origin}. If that stands for a missing value, name it with --na.")
    texts = [i for i, name in enumerate(rows.text_names) if name not in varying]
    by_line = [_own_values(rows.texts[i], lines, n_lines) for i in texts]
    return Traits(
        names=tuple(values),
        values=np.array(list(values.values()), float).reshape(len(values), n_lines),
        text_names=tuple(rows.text_names[i] for i in texts),
        texts=np.array(by_line, object).reshape(len(texts), n_lines),
        text_origins=tuple(rows.text_origins[i] for i in texts),
    )


class _Means:
    """One trait's counts and sums, with shape (lines, environments)."""

    def __init__(self, values: Floats, lines: Ints, places: Ints, shape: tuple[int, int]) -> None:
        cells = lines * shape[1] + places
        self.counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        self.sums = np.bincount(cells, values, minlength=shape[0] * shape[1]).reshape(shape)

    def in_environment(self, place: int) -> Floats:
        return np.asarray(self.sums[:, place] / np.where(self.counts[:, place] > 0, self.counts[:, place], np.nan))

    def adjusted(self) -> tuple[Floats, bool]:
        """The least-squares means, and whether shared lines link all the environments."""
        totals = self.counts.sum(axis=1)
        shares = self.counts / np.maximum(totals, 1)[:, None]
        plain = self.sums.sum(axis=1) / np.maximum(totals, 1)
        sizes = self.counts.sum(axis=0)
        information, directions = np.linalg.eigh(np.diag(sizes) - self.counts.T @ shares)
        known = information > _NO_INFORMATION
        deviations = self.sums.sum(axis=0) - plain @ self.counts
        effects = directions[:, known] @ (deviations @ directions[:, known] / information[known])
        linked = np.count_nonzero(known) >= np.count_nonzero(sizes) - 1
        return np.where(totals > 0, plain - shares @ effects, np.nan), bool(linked)


def _is(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, heading, re.IGNORECASE))


def _known(cells: Array) -> Array:
    return np.asarray(cells != "" if cells.dtype == object else ~np.isnan(cells))


def _holds_numbers(texts: Array) -> bool:
    """Whether a column of text is a trait with a stray word."""
    levels = set(texts) - {""}
    return 2 * sum(number(level, BOTH) is not None for level in levels) > len(levels)


def _own_values(cells: Array, lines: Ints, n_lines: int) -> Array:
    """For each line, one of its values that is not missing."""
    own = np.full(n_lines, "" if cells.dtype == object else np.nan, cells.dtype)
    own[lines[_known(cells)]] = cells[_known(cells)]
    return own


def _varies(cells: Array, lines: Ints, n_lines: int) -> bool:
    return bool((_known(cells) & (cells != _own_values(cells, lines, n_lines)[lines])).any())


def _environment_columns(rows: Traits, varying: Sequence[str], stated: str | Sequence[str] | None) -> list[str]:
    """Those stated; or those that are headed like one; or else any text that sorts the rows into large groups."""
    if stated is not None:
        given = [] if [name.lower() for name in names(stated)] == ["none"] else names(stated)
        return [rows.spelling(name) for name in given]
    most_levels = rows.values.shape[1] / _LEAST_IN_LEVEL
    texts = [name for name in varying if name in rows.text_names and not _is(_LAYOUT, name)]
    grouping = [name for name in texts if _known(rows[name]).all() and len(set(rows[name])) <= most_levels]
    grouping = [name for name in grouping if not _holds_numbers(rows[name])]
    return [name for name in varying if _is(_ENVIRONMENT, name)] or grouping


def _environments(rows: Traits, factors: Sequence[str]) -> tuple[list[str], Ints]:
    """Their labels, and each row's index among them (-1 where it is missing)."""
    if not factors:
        return [""], np.zeros(rows.values.shape[1], np.int64)
    levels, codes = zip(*(levels_of(rows[name]) for name in factors), strict=True)
    known = np.min(codes, axis=0) >= 0
    if not known.any():
        raise InputError(f"No row has a value for {' and '.join(factors)}.")
    places = np.full(len(known), -1)
    combinations, inverse = np.unique(np.transpose(codes)[known], axis=0, return_inverse=True)
    places[known] = inverse.ravel()
    return [":".join(own[code] for own, code in zip(levels, row, strict=True)) for row in combinations], places


def _doubt_spellings(labels: Sequence[str], notes: Notes) -> None:
    """A mistyped label makes an environment of its own, whose effect absorbs its rows."""
    alike: dict[str, list[str]] = {}
    for label in labels:
        alike.setdefault(re.sub(r"[\s_]|\.(?!\d)", "", label.casefold()), []).append(label)
    if doubtful := [" and ".join(f"'{label}'" for label in own) for own in alike.values() if len(own) > 1]:
        notes.warn(f"Taken as different environments, though spelled nearly alike: {listing(doubtful, 4)}.")


def _note_means(
    lines: Ints, factors: Sequence[str], labels: Sequence[str], unused: Sequence[str], separate: bool, notes: Notes
) -> None:
    n_lines = len(np.unique(lines))
    if n_lines == len(lines):
        return
    how = "with no adjustment for environment"
    if factors:
        which = f"{counted(len(labels), 'environment')} by {' and '.join(factors)} ({listing(labels, 4)})"
        how = f"apart in {which}" if separate else f"adjusted for {which}"
    notes.info(f"Took the means of {counted(n_lines, 'line')} from {counted(len(lines), 'row')}, {how}.")
    if unused:
        notes.info(f"Left out columns that differ within lines: {listing(unused)}. --environment adjusts for one.")
