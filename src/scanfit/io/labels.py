"""Columns of names: which of their words mean that there is no name, and the gaps that merged cells leave."""

from collections.abc import Collection, Iterable

import numpy as np

from scanfit.runtime.arrays import Array

# What programs write for a missing value. Words such as "none", "null" and "missing" are what people call a level.
_MARKS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "n.a.", "N.A.", "<NA>", "NaN", "nan", "NULL", ".", "?"})
SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"})
_REGIONS = frozenset({"EU", "AS", "AF", "SA", "OC", "EMEA", "APAC", "LATAM"})


def missing_levels(cells: Iterable[str], declared: Collection[str] = ()) -> set[str]:
    """Those of a categorical column's cells that stand for a missing value, and not for a level.

    `declared` are further marks, which the file's format or the user names. The company that a mark keeps may
    show it to be a level: NA beside EU is North America, and - beside + is an absence that was observed.
    """
    levels = set(cells)
    missing = levels & {*_MARKS, *SPREADSHEET_ERRORS, *declared}
    if levels & _REGIONS:
        missing.discard("NA")
    if "+" in levels:
        missing.discard("-")
    return missing


def looks_merged(labels: Array) -> bool:
    """Whether names stand only on the first row of their groups, as when merged cells are saved as text."""
    blank = labels == ""
    if not blank.any() or blank.all():
        return False
    named = np.flatnonzero(~blank)
    if (labels[named[1:]] == labels[named[:-1]])[np.diff(named) == 1].any():
        return False
    heads = np.count_nonzero(~blank[:-1] & blank[1:])
    return bool(2 * heads >= len(named))  # most names have blanks below; a group of one row has none
