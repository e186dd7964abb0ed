"""The steps that turn any format's draft into a cross."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from scanfit.io.numbers import MISSING
from scanfit.io.table import require_unique
from scanfit.qtl.cross import CROSS_TYPES, INBRED, NO_POSITIONS, UNKNOWN_SEX, Cross, Traits
from scanfit.qtl.reading import chromosomes as roles
from scanfit.qtl.reading.codes import decode_calls
from scanfit.qtl.reading.cross_types import cross_type_name, drop_impossible_calls, settle_cross_type
from scanfit.qtl.reading.draft import Draft
from scanfit.qtl.reading.sex import UnusableX, settle_x
from scanfit.qtl.reading.traits import typed_traits
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, counted, listing

_DEFAULT_SPACING_CM = 5.0  # as in R/qtl
_ESTIMATE = "To estimate them, run `scanfit qtl map --csv F`; then give that file with --map."
_LEVEL_WORDS = frozenset({"None", "Null", "null"})
_MOST_LEVELS = 12  # a column with more values is a measurement


def assemble(
    draft: Draft,
    *,
    cross_type: str | None,
    genotypes: Sequence[str],
    x_chr: Sequence[str],
    inputs: Mapping[str, str],
) -> Cross:
    """`cross_type`, `genotypes` and `x_chr` are the user's, and go before what the file declares."""
    n_markers, n_individuals = draft.tokens.shape
    if not n_markers or not n_individuals:
        raise InputError(f"{draft.name} holds no {'individuals' if n_markers else 'mapped markers'}.")
    require_unique(draft.markers, "marker name", draft.name)
    ids = tuple(draft.ids or map(str, range(1, n_individuals + 1)))
    stated = cross_type or draft.cross_type
    stated = stated and cross_type_name(stated)
    calls, names = decode_calls(draft, genotypes, stated)
    stated_names = list(names)
    rows, positions_cm = _ordered_map(draft)
    declared_x = roles.stated_x(x_chr, rows) if x_chr else draft.x_chromosomes

    # The cross type is read from the chromosomes that are surely autosomes, and then tells what the others are.
    unsure = [name for name in rows if roles.has_telling_name(name) or name in (declared_x or ())]
    if len(unsure) == len(rows) and declared_x == ():
        unsure = []
    has_x = roles.names_an_x(rows) if declared_x is None else bool(declared_x)
    kind = settle_cross_type(draft, calls, names, stated, autosomal=~np.isin(draft.chromosomes, unsure), has_x=has_x)
    _note_cross_type(draft, kind, names)
    for name in [name for name in unsure if name not in (declared_x or ())]:
        if len(rows) > 1 and roles.leaves_out(draft, name, calls[rows[name]], positions_cm[rows[name]], kind):
            del rows[name]
    order = np.concatenate(list(rows.values()))
    chromosomes = np.array(draft.chromosomes, object)[order]
    calls = np.ascontiguousarray(calls[order])
    by_chromosome = dict(zip(rows, np.split(calls, np.cumsum([len(own) for own in rows.values()])[:-1]), strict=True))
    x_names = roles.guess_x(draft, by_chromosome, kind) if declared_x is None else declared_x
    if not x_chr:
        roles.doubt_autosomes(draft, {name: own for name, own in by_chromosome.items() if name not in x_names}, kind)
    drop_impossible_calls(draft, by_chromosome, x_names, names, kind)

    if len(untyped := np.flatnonzero(~calls.any(axis=0))):
        draft.notes.warn(
            f"Kept {counted(len(untyped), 'individual')} with no calls at all: {listing(ids[i] for i in untyped)}."
        )
    sex, direction, x_problem = _sex_and_direction(draft, calls, chromosomes, x_names, kind)
    traits = typed_traits(draft.columns, draft.missing_values(), n_individuals)
    _doubt_lost_levels(draft, traits)
    return Cross(
        cross_type=kind,
        ids=ids,
        markers=tuple(draft.markers[i] for i in order),
        marker_chromosomes=chromosomes,
        positions_cm=positions_cm[order],
        calls=calls,
        genotype_names=tuple(name or usual for name, usual in zip(names, ("AA", "AB", "BB"), strict=True)),
        traits=traits,
        sex=sex,
        direction=direction,
        x_chromosome=x_names[0] if x_names else "",
        further_x=x_names[1:] or None,
        x_problem=x_problem,
        notes=tuple(draft.notes),
        note_subjects=json.dumps(draft.note_subjects),
        inputs=json.dumps(dict(inputs)),
        positions_mb=None if draft.positions_mb is None else draft.positions_mb[order],
        parents=_parents(draft, stated_names, names),
    )


def _parents(draft: Draft, stated: Sequence[str], settled: Sequence[str]) -> tuple[str, ...] | None:
    """In a backcross to the second parent, that parent's genotype has become AA."""
    turned = settled[0] != stated[0] and settled[0] == stated[2]
    return draft.parents[::-1] if draft.parents and turned else draft.parents


def _note_cross_type(draft: Draft, cross_type: str, names: Sequence[str]) -> None:
    shown = names[:2] if cross_type == "bc" else names[::2] if cross_type in INBRED else names
    article = "an" if cross_type == "f2" else "a"
    draft.notes.info(f"Took it as {article} {CROSS_TYPES[cross_type]} with genotypes {', '.join(shown)}.")


def _doubt_lost_levels(draft: Draft, traits: Traits) -> None:
    """Among a few numbers, as in doses of None, 10 and 20, a word may be a level and not a missing value."""
    words = _LEVEL_WORDS - draft.missing_values().named
    for name, values in zip(traits.names, traits.values, strict=True):
        if not words.isdisjoint(cells := draft.columns[name].cells) and len(np.unique(values)) <= _MOST_LEVELS:
            word = min(words.intersection(cells))
            draft.warn_about(
                (),
                f"The covariate '{name}' has '{word}' among its numbers, which is taken as missing. If it is a level, "
                f"write it as a number; if not, confirm it with --na {word}.",
                covariates=[name],
            )


def _ordered_map(draft: Draft) -> tuple[dict[str, Ints], Floats]:
    """Each chromosome's rows of the draft, in map order; and each row's position."""
    members: dict[str, list[int]] = {}
    for row, (marker, chromosome) in enumerate(zip(draft.markers, draft.chromosomes, strict=True)):
        if chromosome in MISSING:
            raise InputError(f"{draft.name}: marker '{marker}' has no chromosome. Traits must come before markers.")
        members.setdefault(chromosome, []).append(row)
    positions_cm = draft.positions_cm
    if positions_cm is None:
        draft.notes.warn(f"{NO_POSITIONS}: put the markers {_DEFAULT_SPACING_CM:g} cM apart. {_ESTIMATE}")
        positions_cm = np.zeros(len(draft.markers))
        for rows in members.values():
            positions_cm[rows] = _DEFAULT_SPACING_CM * np.arange(len(rows))
    if shuffled := [name for name, rows in members.items() if (np.diff(positions_cm[rows]) < 0).any()]:
        draft.warn_about(shuffled, f"Sorted the markers by position on chromosome {listing(shuffled)}.")
    ordered = {name: np.array(rows)[np.argsort(positions_cm[rows], kind="stable")] for name, rows in members.items()}
    return ordered, positions_cm


def _sex_and_direction(
    draft: Draft, calls: Array, chromosomes: Array, x_names: Sequence[str], cross_type: str
) -> tuple[Array, Array, str]:
    """And why X cannot be analysed, or "". The calls on X lose any that sex and direction rule out."""
    n_individuals = calls.shape[1]
    problem = ""
    if x_names and cross_type not in INBRED:
        on_x = np.isin(chromosomes, x_names)
        x_calls = calls[on_x]
        try:
            sex, direction = settle_x(draft, x_calls, x_names, cross_type)
        except UnusableX as error:
            problem = f"{error} If it is an autosome, say so with --x-chr none."
        else:
            calls[on_x] = x_calls
            return sex, direction, ""
    return np.full(n_individuals, UNKNOWN_SEX, np.int8), np.zeros(n_individuals, np.int8), problem
