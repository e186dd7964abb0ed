"""A map in a file of its own, and how it is laid on a draft's markers."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from scanfit.io.numbers import MISSING, number
from scanfit.io.source import Source
from scanfit.io.table import Table, require_unique
from scanfit.qtl.reading.chromosomes import bare
from scanfit.qtl.reading.draft import Draft, MarkerMap, positions
from scanfit.qtl.reading.marker_table import role_of
from scanfit.qtl.reading.physical import LONGEST_MB, megabases
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, counted, listing

_COLUMNS = "A map needs the columns marker, chr and cM; it may also have bp or Mb."
_BP = 1e6  # in a Mb


def read_map(source: Source, typed: Collection[str]) -> MarkerMap:
    """`typed` are the markers that have calls."""

    def shows(pattern: str) -> bool:
        return bool(re.search(pattern, source.text, re.MULTILINE | re.IGNORECASE))

    if shows(r"-filetype\s+Rmap\.out|^\s*-Chromosome\s"):
        from scanfit.qtl.reading.programs import cartographer

        return cartographer.read_rmap(source) if shows(r"^-l\s") else cartographer.read_input_map(source)
    if shows(r"^\s*make chrom"):
        from scanfit.qtl.reading.programs.mapmaker import read_prep

        return read_prep(source)
    if shows(r"^\*OrderInfo:"):
        raise InputError(f"scanfit does not read {source.name}, which is MapMaker's .maps file. {_COLUMNS}")
    if shows(r"\A(?:[ \t]*(?:;.*|\w+[ \t]*=.*)?\n)*[ \t]*(group|chrom)[ \t]+[^\s;]+[ \t]*(;.*)?$"):
        from scanfit.qtl.reading.programs.joinmap import read_groups

        return read_groups(source)
    return _read_table(Table(source), typed)


def _read_table(table: Table, typed: Collection[str]) -> MarkerMap:
    header = table.header
    rows = [cells for _, cells in table]
    roles = {role_of(heading): index for index, heading in reversed(list(enumerate(header)))}
    names_a_marker = "chromosome" not in roles and any(cell in typed and not role_of(cell) for cell in header)
    if names_a_marker or any(number(cell, table.decimal) is not None for cell in header):  # there is no header
        header, rows = [""] * len(header), [header, *rows]
        roles = _roles_by_order(rows, typed)
    elif "chromosome" not in roles and len(header) == 3 and "physical" not in roles:
        roles = _roles_by_order(rows, typed)
    elif named := [i for i in range(len(header)) if role_of(header[i]) == "marker"]:  # one may number the rows
        roles["marker"] = max(reversed(named), key=lambda i: sum(cells[i] in typed for cells in rows))
    genetic = roles.get("cm", roles.get("position"))
    physical = roles.get("physical", roles.get("position") if "cm" in roles else None)
    if "chromosome" not in roles or not rows or ("marker" not in roles and None in (genetic, physical)):
        raise InputError(f"{table.name} has the columns {listing(table.header)}. {_COLUMNS}")
    rows = [cells for cells in rows if cells[roles["chromosome"]] not in MISSING]
    rows = [cells for cells in rows if genetic is None or cells[genetic] not in MISSING]
    markers = [cells[roles["marker"]] if "marker" in roles else f"row {i}" for i, cells in enumerate(rows, 1)]
    found = MarkerMap(name=table.name, markers=markers, chromosomes=[cells[roles["chromosome"]] for cells in rows])
    if physical is not None:
        found = replace(found, positions_mb=megabases([row[physical] for row in rows], header[physical], table.decimal))
    if genetic is None:
        return found
    cells = [row[genetic] for row in rows]
    positions_cm = positions(cells, markers, table.name, table.decimal)
    if physical is None and "cm" not in roles and positions_cm.max(initial=0) > LONGEST_MB:
        return replace(found, positions_mb=megabases(cells, "bp", table.decimal))
    if physical is not None and not positions_cm.any():  # PLINK's way to give no genetic map
        return found
    return replace(found, positions_cm=positions_cm)


def _roles_by_order(rows: Sequence[Sequence[str]], typed: Collection[str]) -> dict[str | None, int]:
    """Marker and chromosome in either order, as in PLINK's and MapMaker's maps; then cM, and then base pairs."""
    if not rows or len(rows[0]) < 2:
        return {}
    marker = max((0, 1), key=lambda i: (sum(cells[i] in typed for cells in rows), len({cells[i] for cells in rows})))
    roles: dict[str | None, int] = {"marker": marker, "chromosome": 1 - marker}
    return roles | dict(zip(("position", "physical"), range(2, len(rows[0])), strict=False))


def with_map(draft: Draft, given: MarkerMap) -> Draft:
    """The draft on that map. One that is only physical adds its positions to the map that the draft has."""
    require_unique(given.markers, "marker name", given.name)
    if not draft.markers and len(draft.tokens):  # the format leaves their names to the map
        if len(given.markers) != len(draft.tokens):
            raise InputError(
                f"{draft.name} has {len(draft.tokens):,} markers, but {given.name} {len(given.markers):,}."
            )
        draft = replace(draft, markers=given.markers)
    require_unique(draft.markers, "marker name", draft.name)
    rows = _rows_in(draft, given)
    if given.positions_cm is None and given.positions_mb is not None:
        return _with_physical_map(draft, given, rows)
    if _is_reference(draft, given, rows):
        return _interpolated(draft, given)
    if not (rows >= 0).any():
        raise _no_common_marker(draft, given)
    if len(unmapped := np.flatnonzero(rows < 0)):
        left_out = listing(draft.markers[i] for i in unmapped.tolist())
        draft.notes.warn(f"Left out {counted(len(unmapped), 'marker')} that {given.name} does not place: {left_out}.")
    if untyped := len(given.markers) - np.count_nonzero(rows >= 0):
        draft.notes.info(f"{given.name} has {counted(untyped, 'marker')} with no genotypes.")
    kept = np.argsort(rows, kind="stable")[len(unmapped) :]
    rows = rows[kept]
    draft.notes.info(f"Took the map from {given.name}.")
    draft = draft.with_markers(kept)
    chromosomes = [given.chromosomes[row] for row in rows]
    if draft.x_chromosomes and not set(draft.x_chromosomes) <= set(chromosomes):
        draft.x_chromosomes = None
    return replace(
        draft,
        chromosomes=chromosomes,
        positions_cm=None if given.positions_cm is None else given.positions_cm[rows],
        positions_mb=draft.positions_mb if given.positions_mb is None else given.positions_mb[rows],
    )


def _no_common_marker(draft: Draft, given: MarkerMap) -> InputError:
    return InputError(
        f"{given.name} has no marker in common with {draft.name}. The map has {listing(given.markers, 4)}; the "
        f"genotypes have {listing(draft.markers, 4)}. {_COLUMNS}"
    )


def _key(chromosome: str) -> str:
    """One spelling for Chr01 and 1."""
    return bare(chromosome).lstrip("0")


def _sites(chromosomes: Sequence[str], positions_mb: Floats) -> list[tuple[str, float]]:
    return list(zip(map(_key, chromosomes), np.round(positions_mb * _BP).tolist(), strict=True))


def _rows_in(draft: Draft, given: MarkerMap) -> Ints:
    """Each marker's row in the map, or -1: by its name, or if no name is shared, by its physical position."""
    named = {marker: row for row, marker in enumerate(given.markers)}
    rows = np.array([named.get(marker, -1) for marker in draft.markers], np.int64)
    if (rows >= 0).any() or draft.positions_mb is None or given.positions_mb is None:
        return rows
    placed = {site: row for row, site in enumerate(_sites(given.chromosomes, given.positions_mb))}
    return np.array([placed.get(site, -1) for site in _sites(draft.chromosomes, draft.positions_mb)], np.int64)


def _with_physical_map(draft: Draft, given: MarkerMap, rows: Ints) -> Draft:
    if draft.positions_cm is None or given.positions_mb is None:
        raise InputError(f"{given.name} gives physical positions only, and {draft.name} has none in cM. {_COLUMNS}")
    if not (rows >= 0).any():
        raise _no_common_marker(draft, given)
    known = np.array(
        [
            row >= 0 and _key(given.chromosomes[row]) == _key(own)
            for row, own in zip(rows, draft.chromosomes, strict=True)
        ]
    )
    draft.notes.info(f"Took the physical positions of {known.sum():,} of {len(rows):,} markers from {given.name}.")
    return replace(draft, positions_mb=np.where(known, given.positions_mb[rows], np.nan))


def _is_reference(draft: Draft, given: MarkerMap, rows: Ints) -> bool:
    """Whether this is a map of other markers, and not a choice among those with calls, which would bear their names."""
    placed = int(np.count_nonzero(rows >= 0))
    named = len(set(given.markers).intersection(draft.markers))
    both_physical = draft.positions_mb is not None and given.positions_mb is not None
    return both_physical and 2 * placed < len(rows) and 2 * named < len(given.markers)


def _interpolated(draft: Draft, given: MarkerMap) -> Draft:
    """Each marker gets its cM from its physical position, between those of the map's markers on either side."""
    assert draft.positions_mb is not None and given.positions_mb is not None and given.positions_cm is not None
    ours, theirs = (np.array(list(map(_key, own.chromosomes))) for own in (draft, given))
    positions_cm = np.full(len(ours), np.nan)
    for name in np.intersect1d(ours, theirs):
        anchors = np.flatnonzero((theirs == name) & ~np.isnan(given.positions_mb))
        anchors = anchors[np.lexsort((given.positions_cm[anchors], given.positions_mb[anchors]))]
        steps = np.diff(given.positions_cm[anchors])
        if (steps < 0).any() and (steps > 0).any():
            marker = given.markers[anchors[1 + np.argmax(steps * np.sign(steps.sum()) < 0)]]
            raise InputError(
                f"Markers cannot be placed between those of {given.name}: its physical and genetic orders differ at "
                f"{marker}. Delete from it the markers that are out of order."
            )
        if len(anchors):
            positions_cm[ours == name] = np.interp(
                draft.positions_mb[ours == name],
                given.positions_mb[anchors],
                given.positions_cm[anchors],
                left=np.nan,
                right=np.nan,
            )
    kept = np.flatnonzero(~np.isnan(positions_cm))
    if not len(kept):
        raise InputError(
            f"No marker of {draft.name} lies within {given.name}. Their chromosomes are "
            f"{listing(dict.fromkeys(draft.chromosomes), 4)}, and {listing(dict.fromkeys(given.chromosomes), 4)}."
        )
    draft.notes.info(f"Placed {counted(len(kept), 'marker')} between those of {given.name}, by physical position.")
    if outside := len(ours) - len(kept):
        draft.notes.warn(f"Left out {counted(outside, 'marker')} beyond the ends or the chromosomes of {given.name}.")
    return replace(draft.with_markers(kept), positions_cm=positions_cm[kept])
