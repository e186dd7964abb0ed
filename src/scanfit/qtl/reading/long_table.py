"""A table of traits that has several rows for a line, joined to a cross that has one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.qtl.cross import Cross, with_individuals
from scanfit.qtl.reading.draft import Column
from scanfit.qtl.reading.missing import MissingValues
from scanfit.qtl.reading.replicates import traits_by_line
from scanfit.qtl.reading.subsets import Condition, meeting, with_conditions
from scanfit.qtl.reading.traits import KeyedTable, merged_traits, typed_traits
from scanfit.runtime.errors import InputError, Notes


def sex_columns(table: KeyedTable, ids: Sequence[str]) -> dict[str, Column]:
    """Sex and direction, which reading needs for X before any mean is taken."""
    found = {}
    for name, column in table.columns.items():
        if name.lower() in ("sex", "pgm"):
            given = {line: cell for line, cell in zip(table.ids, column.cells, strict=True) if cell not in MISSING}
            found[name] = Column([given.get(line, "") for line in ids], column.file, decimal=column.decimal)
    return found


def with_long_table(
    cross: Cross,
    table: KeyedTable,
    missing: MissingValues,
    *,
    conditions: Sequence[Condition],
    replicates: str | None,
    environment: str | Sequence[str] | None,
) -> Cross:
    """The conditions on the table's columns choose among its rows, before any mean is taken."""
    notes = Notes(cross.notes)
    rows = typed_traits(table.columns, missing, len(table.ids))
    on_rows = [own for own in conditions if rows.has(own.column)]
    chosen: list[int] = np.flatnonzero(meeting(on_rows, rows, "row", notes)).tolist()
    if replicates is None:
        table.require_one_row_each([table.ids[row] for row in chosen])
    numbers = {name: number for number, name in enumerate(cross.ids)}
    chosen = [row for row in chosen if table.ids[row] in numbers]
    lines = np.array([numbers[table.ids[row]] for row in chosen], np.int64)
    if not len(lines):
        raise InputError(f"No row of {table.name} that meets the conditions has genotypes.")
    traits = traits_by_line(
        rows.take(np.array(chosen)), lines, cross.n_individuals, environment, replicates == "separate", notes
    )
    replaced = [name for name in table.columns if name in cross.traits.names + cross.traits.text_names]
    for name in (name for name in replaced if name.lower() not in ("sex", "pgm")):
        notes.warn(f"The column '{name}' of {table.name} replaces the one of that name read before.")
    cross = replace(cross, traits=merged_traits(cross.traits.without(replaced), traits), notes=tuple(notes))
    if on_rows:
        cross = with_individuals(cross, np.unique(lines))
    return with_conditions(cross, [own for own in conditions if own not in on_rows])
