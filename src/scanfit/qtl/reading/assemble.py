"""The checks that turn any format's draft into a cross."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.io.table import require_unique
from scanfit.qtl.cross import CROSS_TYPES, INBRED, UNKNOWN_SEX, Cross
from scanfit.qtl.reading.codes import cross_type_name, decode_calls, settle_cross_type
from scanfit.qtl.reading.draft import Draft
from scanfit.qtl.reading.sex import UnusableX, settle_x
from scanfit.qtl.reading.traits import typed_traits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, counted, listing

_NOT_MENDELIAN = ("Y", "M", "MT")
_DEFAULT_SPACING_CM = 5.0


def assemble(draft: Draft, cross_type: str | None, genotypes: Sequence[str], inputs: Mapping[str, str]) -> Cross:
    n_markers, n_individuals = draft.tokens.shape
    if not n_markers or not n_individuals:
        raise InputError(f"{draft.name} holds no {'individuals' if n_markers else 'mapped markers'}.")
    require_unique(draft.markers, "marker name", draft.name)
    ids = tuple(draft.ids or map(str, range(1, n_individuals + 1)))
    stated = cross_type or draft.cross_type
    stated = stated and cross_type_name(stated)
    calls, names = decode_calls(draft, genotypes, stated)
    order, chromosomes, positions_cm = _ordered_map(draft, calls)
    calls = np.ascontiguousarray(calls[order])
    x_name = draft.x_chromosome or next((name for name in set(chromosomes) if _bare(name) == "X"), "")
    on_x = chromosomes == x_name
    kind = settle_cross_type(draft, calls, ~on_x, names, stated)
    shown = names[:2] if kind == "bc" else names[::2] if kind in INBRED else names
    draft.notes.info(f"Took it as a {CROSS_TYPES[kind]} with genotypes {', '.join(shown)}.".replace("a F2", "an F2"))
    if len(untyped := np.flatnonzero(~calls.any(axis=0))):
        draft.notes.warn(
            f"Kept {counted(len(untyped), 'individual')} with no calls at all: {listing(ids[i] for i in untyped)}."
        )
    sex, direction, x_problem = (
        np.full(n_individuals, UNKNOWN_SEX, np.int8),
        np.zeros(n_individuals, np.int8),
        "",
    )
    if on_x.any() and kind not in INBRED:
        x_calls = calls[on_x]
        try:
            sex, direction = settle_x(draft, x_calls, kind)
            calls[on_x] = x_calls
        except UnusableX as problem:
            x_problem = str(problem)
    return Cross(
        cross_type=kind,
        ids=ids,
        markers=tuple(draft.markers[i] for i in order),
        marker_chromosomes=chromosomes,
        positions_cm=positions_cm,
        calls=calls,
        genotype_names=tuple(name or usual for name, usual in zip(names, ("AA", "AB", "BB"), strict=True)),
        traits=typed_traits(draft.columns, draft.missing, n_individuals),
        sex=sex,
        direction=direction,
        x_chromosome=x_name if on_x.any() else "",
        x_problem=x_problem,
        notes=tuple(draft.notes),
        inputs=json.dumps(dict(inputs)),
    )


def _bare(chromosome: str) -> str:
    return chromosome.upper().removeprefix("CHR").lstrip("_ ")


def _ordered_map(draft: Draft, calls: Array) -> tuple[Ints, Array, Floats]:
    """The markers to keep, in map order, with their chromosomes and positions."""
    members: dict[str, list[int]] = {}
    for row, (marker, chromosome) in enumerate(zip(draft.markers, draft.chromosomes, strict=True)):
        if chromosome in MISSING:
            raise InputError(f"{draft.name}: marker '{marker}' has no chromosome. Traits must come before markers.")
        members.setdefault(chromosome, []).append(row)
    for name in [name for name in members if _bare(name) in _NOT_MENDELIAN and len(members) > 1]:
        rows = members.pop(name)
        draft.notes.warn(
            f"Left out chromosome {name} ({counted(len(rows), 'marker')}, "
            f"{counted(np.count_nonzero(calls[rows]), 'call')}), which does not recombine."
        )
    positions_cm = draft.positions_cm
    if positions_cm is None:
        draft.notes.warn(f"No marker positions are given: put the markers {_DEFAULT_SPACING_CM:g} cM apart.")
        positions_cm = np.zeros(len(draft.markers))
        for rows in members.values():
            positions_cm[rows] = _DEFAULT_SPACING_CM * np.arange(len(rows))
    if shuffled := [name for name, rows in members.items() if (np.diff(positions_cm[rows]) < 0).any()]:
        draft.notes.warn(f"Sorted the markers by position on chromosome {listing(shuffled)}.")
    order = np.concatenate([np.array(rows)[np.argsort(positions_cm[rows], kind="stable")] for rows in members.values()])
    return order, np.array(draft.chromosomes, object)[order], positions_cm[order]
