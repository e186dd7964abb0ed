"""`cross_from_arrays`: a cross from NumPy arrays or data frames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scanfit.io.arrays import as_text, unmasked
from scanfit.qtl.cross import INBRED, Cross
from scanfit.qtl.options import names as name_list
from scanfit.qtl.reading.assemble import assemble
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import Codebook, Column, Draft, positions, stack
from scanfit.qtl.reading.traits import match_ids
from scanfit.runtime.errors import InputError, Notes


def cross_from_arrays(
    calls: Any,
    *,
    chromosomes: ArrayLike,
    positions_cm: ArrayLike,
    traits: Any,
    markers: Sequence[str] | None = None,
    ids: Sequence[str] | None = None,
    cross_type: str | None = None,
    genotypes: Sequence[str | int] = (),
    na: Sequence[str | int] = (),
    x_chr: str | int | Sequence[str | int] | None = None,
) -> Cross:
    """Build a cross from data in memory, with the same checks as a file gets.

    Parameters
    ----------
    calls : array or data frame, shape (individuals, markers)
        Codes as a file would hold them, with NaN, None or "-" for missing. A data frame's columns
        name the markers and its index the individuals.
    chromosomes, positions_cm : shape (markers,)
        The map. A series that is indexed by marker name is matched by name.
    traits
        A mapping from name to values, in the order of the rows of `calls`; or a data frame, which is
        joined on its index if the individuals have IDs. Columns `sex` and `pgm` describe X.
    markers, ids
        Names for the columns and rows of `calls`.
    cross_type, genotypes, na, x_chr
        As for `read_cross`. Dosages need `genotypes=(0, 1, 2)`.
    """
    if hasattr(calls, "columns"):
        markers = calls.columns if markers is None else markers
        ids = calls.index if ids is None else ids
    values = unmasked(calls)
    if values.ndim != 2:
        raise InputError(f"The calls must have shape (individuals, markers), not {values.shape}.")
    n_individuals, n_markers = values.shape
    names = [f"m{i + 1}" for i in range(n_markers)] if markers is None else _texts(markers, n_markers, "markers")
    notes, codebook = Notes(), Codebook("The array of calls")
    if values.dtype == object:
        tokens = stack([codebook.encode([as_text(value) for value in row]) for row in values], n_markers)
    else:
        distinct = np.unique(values)
        numbered = np.frombuffer(codebook.encode([as_text(value) for value in distinct.tolist()]), np.uint8)
        tokens = stack([numbered[np.searchsorted(distinct, row)].tobytes() for row in values], n_markers)
    draft = Draft(
        name=codebook.where.lower(),
        markers=names,
        chromosomes=_texts(_by_marker(chromosomes, names), n_markers, "chromosomes"),
        positions_cm=positions(
            _texts(_by_marker(positions_cm, names), n_markers, "positions_cm"), names, "positions_cm", ""
        ),
        codebook=codebook,
        tokens=tokens.T,
        notes=notes,
        na=frozenset(name_list(na)),
        ids=None if ids is None else _texts(ids, n_individuals, "ids"),
    )
    order, n_rows = list(range(n_individuals)), n_individuals
    if hasattr(traits, "columns") and draft.ids is not None:
        n_rows = len(traits)
        order = match_ids(draft.ids, _texts(traits.index, n_rows, "index"), "The frame of traits", notes)
    if not hasattr(traits, "items"):
        raise InputError("The traits must be a data frame, or a mapping from name to values.")
    for name, column in traits.items():
        if str(name) in draft.columns:
            raise InputError(f"The trait '{name}' is given twice.")
        cells = _texts(column, n_rows, f"trait '{name}'")
        draft.columns[str(name)] = Column([cells[i] if i >= 0 else "" for i in order], "the traits")
    codes = [as_text(code) for code in genotypes]
    if not codes and cross_type and set(codebook) - {""} == {"1", "2"}:
        codes = ["1", "2"] if cross_type_name(cross_type) in (*INBRED, "bc") else []
    x_names = () if x_chr is None else name_list(x_chr) or ("none",)
    return assemble(draft, cross_type=cross_type, genotypes=codes, x_chr=x_names, inputs={})


def _by_marker(values: Any, markers: Sequence[str]) -> Any:
    keyed = {str(key): value for key, value in values.items()} if hasattr(values, "items") else {}
    return [keyed[name] for name in markers] if all(name in keyed for name in markers) else values


def _texts(values: Any, count: int, what: str) -> list[str]:
    items = np.asarray(unmasked(values) if isinstance(values, np.ndarray) else values, object)
    if items.shape != (count,):
        raise InputError(f"Expected {count} values for {what}, but got shape {items.shape}.")
    return [as_text(item) for item in items]
