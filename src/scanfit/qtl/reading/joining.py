"""A file of traits, joined to a draft or to a prepared cross."""

import re
from dataclasses import replace

from scanfit.io.source import Source
from scanfit.io.table import Table, require_unique
from scanfit.qtl.cross import Cross
from scanfit.qtl.reading.draft import Column, Draft
from scanfit.qtl.reading.missing import MissingValues
from scanfit.qtl.reading.qtl2_control import checked_table
from scanfit.qtl.reading.traits import KeyedTable, id_column, keyed_table, match_ids, merged_traits, typed_traits
from scanfit.runtime.errors import InputError, Notes


def join_traits(draft: Draft, source: Source | None, allows_replicates: bool) -> KeyedTable | None:
    """Settle the IDs, and add the columns of a file of traits; or return its table, if it has replicates."""
    table = None
    if source and re.search(r"^\s*ntrt\s*=", source.text, re.MULTILINE | re.IGNORECASE):
        from scanfit.qtl.reading.programs.joinmap import read_qua

        _join_by_order(draft, read_qua(source), source.name)
    elif source:
        table = checked_table(source)
    if not draft.ids and (heading := id_column(draft.columns, table)) is not None:
        draft.id_heading = heading
        draft.ids = draft.columns.pop(heading).cells
    if table is None:
        return None
    if draft.ids is None and draft.joins_by_order:
        lines, rows = zip(*table, strict=True) if next(iter(table), None) else ((), ())
        columns = zip(table.header, zip(*rows, strict=True), strict=False)
        require_unique(table.header, "trait name", table.name)
        _join_by_order(
            draft, {name: Column(own, table.name, lines, table.decimal) for name, own in columns}, table.name
        )
        draft.notes.warn(f"{draft.name} has no IDs, so the rows of {table.name} are taken to be in its order.")
        return join_traits(draft, None, allows_replicates)
    if draft.ids is None:
        raise InputError(f"{draft.name} has no column of IDs on which to join {table.name}. Add one named 'id'.")
    require_unique(draft.ids, "individual's ID", draft.name)
    keyed = keyed_table(table, draft.ids, draft.notes, id_name=draft.id_heading)
    if allows_replicates and keyed.has_replicates:
        from scanfit.qtl.reading.long_table import sex_columns

        match_ids(draft.ids, list(dict.fromkeys(keyed.ids)), keyed.name, draft.notes)
        draft.columns |= sex_columns(keyed, draft.ids)
        return keyed
    draft.columns |= keyed.joined(draft.ids, draft.columns, draft.notes)
    return None


def _join_by_order(draft: Draft, columns: dict[str, Column], where: str) -> None:
    """Unless a column holds the individuals' IDs."""
    for heading, column in columns.items():
        if draft.ids and not all(map(str.isdigit, draft.ids)) and set(draft.ids) <= set(column.cells):
            others = {name: own for name, own in columns.items() if name != heading}
            keyed = KeyedTable(name=where, ids=column.cells, columns=others)
            draft.columns |= keyed.joined(draft.ids, draft.columns, draft.notes)
            return
    n_rows = max((len(column.cells) for column in columns.values()), default=0)
    if n_rows != draft.tokens.shape[1]:
        raise InputError(
            f"{where} has {n_rows:,} rows and {draft.name} {draft.tokens.shape[1]:,} individuals, and they have no IDs "
            "in common by which to join them."
        )
    draft.columns |= {name: column for name, column in columns.items() if name}


def with_traits(
    cross: Cross, table: Table, missing: MissingValues, allows_replicates: bool
) -> tuple[Cross, KeyedTable | None]:
    """The cross with the table's columns; or the cross as it is and the table, if that has replicates."""
    notes = Notes(cross.notes)
    keyed = keyed_table(table, cross.ids, notes)
    if allows_replicates and keyed.has_replicates:
        require_unique(cross.ids, "individual's ID", "The prepared cross")
        match_ids(cross.ids, list(dict.fromkeys(keyed.ids)), keyed.name, notes)
        return replace(cross, notes=tuple(notes)), keyed
    columns = keyed.joined(cross.ids, cross.traits.names + cross.traits.text_names, notes)
    traits = merged_traits(cross.traits, typed_traits(columns, missing, cross.n_individuals))
    return replace(cross, traits=traits, notes=tuple(notes)), None
