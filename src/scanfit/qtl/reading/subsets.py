"""`subset`: a cross with some of its individuals and markers."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scanfit.io.numbers import number
from scanfit.qtl.cross import Cross, Traits, with_individuals, with_markers
from scanfit.qtl.options import names
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, Notes, counted, listing, unknown

_CONDITION = re.compile(r"(.+?)\s*(==|!=|<=|>=|=|<|>)\s*(.*)", re.DOTALL)
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True, kw_only=True)
class Condition:
    column: str
    relation: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"

    def met_by(self, traits: Traits) -> Array:
        """A mask of the rows. A missing value meets no condition."""
        cells = traits[self.column]
        if self.relation in _ORDERINGS:
            if len(self.values) > 1:
                raise InputError(f"The condition {self} must compare with one number.")
            return np.asarray(_ORDERINGS[self.relation](traits.numeric(self.column), self._numbers()[0]))
        if cells.dtype == object:
            known = cells != ""
            levels = sorted(set(cells[known].tolist()))
            named = np.isin(cells, [self._level(value, levels) for value in self.values])
        else:
            known = ~np.isnan(cells)
            named = np.isin(cells, self._numbers())
        return np.asarray(known & (~named if self.relation == "!=" else named))

    def _numbers(self) -> list[float]:
        numbers = [value for value in map(number, self.values) if value is not None]
        if len(numbers) < len(self.values):
            raise InputError(f"The column '{self.column}' holds numbers, so the condition {self} must name a number.")
        return numbers

    def _level(self, value: str, levels: Sequence[str]) -> str:
        alike = [value] if value in levels else [level for level in levels if level.lower() == value.lower()]
        if len(alike) != 1:
            raise unknown(f"value of '{self.column}',", value, levels)
        return alike[0]


def parse_conditions(where: str | Sequence[str]) -> list[Condition]:
    """Commas part conditions, and the values of one: "site=north,south,age>10" is two."""
    found: list[Condition] = []
    for item in (item.strip() for text in names(where) for item in text.split(",")):
        if (match := _CONDITION.fullmatch(item)) and match[3]:
            found.append(Condition(column=match[1], relation=match[2], values=(match[3],)))
        elif found and item and not match:
            found[-1] = replace(found[-1], values=(*found[-1].values, item))
        else:
            raise InputError(f"Cannot read the condition '{item}'. Write one such as sex=f, site!=north or age>=10.")
    return found


def meeting(conditions: Sequence[Condition], traits: Traits, what: str, notes: Notes) -> Array:
    """A mask of the rows that meet them all. `what` is what a row is."""
    kept = np.ones(traits.values.shape[1], bool)
    for condition in conditions:
        kept &= condition.met_by(traits)
    if conditions:
        described = " and ".join(map(str, conditions))
        if not kept.any():
            raise InputError(f"No {what} has {described}.")
        notes.info(f"Kept {kept.sum():,} of {counted(len(kept), what)}, with {described}.")
    return kept


def with_conditions(cross: Cross, conditions: Sequence[Condition]) -> Cross:
    notes = Notes(cross.notes)
    kept = meeting(conditions, cross.traits, "individual", notes)
    return cross if not conditions else replace(with_individuals(cross, np.flatnonzero(kept)), notes=tuple(notes))


def subset(
    cross: Cross,
    *,
    where: str | Sequence[str] = (),
    ids: Sequence[str | int] | None = None,
    drop_ids: Sequence[str | int] = (),
    drop_markers: Sequence[str] = (),
) -> Cross:
    """The cross with some of its individuals and markers. `Cross.select` chooses chromosomes.

    Parameters
    ----------
    where
        Conditions on columns, all of which an individual must meet: "sex=f", "site=north,south", "batch!=3",
        "age>=10". A missing value meets none.
    ids, drop_ids
        The only individuals to keep, and those to leave out. Where a file has no IDs, they count its rows from 1.
    drop_markers
        Markers to leave out.
    """
    kept = np.ones(cross.n_individuals, bool) if ids is None else _named(ids, cross.ids, "individual")
    kept &= ~_named(drop_ids, cross.ids, "individual")
    dropped = _named(drop_markers, cross.markers, "marker")
    if not kept.any() or dropped.all():
        raise InputError(f"No {'marker' if kept.any() else 'individual'} is left to analyse.")
    notes = Notes(cross.notes)
    if not kept.all():
        gone = listing(dict.fromkeys(cross.ids[i] for i in np.flatnonzero(~kept)))
        notes.info(f"Left out {counted((~kept).sum(), 'individual')} by ID: {gone}.")
        cross = with_individuals(cross, np.flatnonzero(kept))
    if dropped.any():
        notes.info(f"Left out {counted(dropped.sum(), 'marker')}: {listing(names(drop_markers))}.")
        cross = with_markers(cross, ~dropped)
    return with_conditions(replace(cross, notes=tuple(notes)), parse_conditions(where))


def _named(given: Sequence[str | int], known: Sequence[str], what: str) -> Array:
    wanted = set(names(given))
    if strangers := wanted.difference(known):
        raise unknown(what, min(strangers), known)
    return np.array([name in wanted for name in known])
