"""What stands for a missing value in a trait or a covariate."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scanfit.io.labels import missing_levels
from scanfit.io.numbers import MISSING, number, numbers
from scanfit.runtime.arrays import Floats

_DASHES = ("-", "--", "\N{EN DASH}", "\N{EM DASH}")  # R/qtl's mark, and what editors make of it


@dataclass(frozen=True, kw_only=True)
class MissingValues:
    """Among numbers, any usual spelling is missing. Among labels, an ordinary word such as "None" is a level.

    Attributes
    ----------
    named
        The spellings that the user or the file names. They are missing everywhere; but
        "weight=0" names one for that column alone.
    only_named
        Whether the file lists all its spellings, so that no other label is missing.
    values
        Numbers that are missing however they are written: -99 is also -99.0.
    """

    named: frozenset[str] = frozenset()
    only_named: bool = False
    values: tuple[float, ...] = ()

    def of(self, column: str) -> Self:
        """With the spellings that are named for this column."""
        own = {name.removeprefix(f"{column}=") for name in self.named if name.startswith(f"{column}=")}
        return replace(self, named=self.named | own, values=self.values + as_numbers(own)) if own else self

    def numbers(self, cells: Sequence[str], decimal: str) -> Floats | None:
        """A column with NaN where it is missing; or None if it holds text."""
        parsed = numbers(cells, MISSING | self.named if self.named - MISSING else MISSING, decimal)
        if parsed is None or (np.isnan(parsed).all() and len(set(self.labels(cells)) - {""}) > 1):
            return None
        return self.blanked(parsed)

    def blanked(self, values: Floats) -> Floats:
        return np.where(np.isin(values, self.values), np.nan, values) if self.values else values

    def labels(self, cells: Sequence[str]) -> list[str]:
        """A column of text with "" where it is missing."""
        gone = set(self.named)
        if not self.only_named:
            gone |= missing_levels(cells, _DASHES)
        return ["" if cell in gone else cell for cell in cells]


def as_numbers(spellings: Collection[str]) -> tuple[float, ...]:
    return tuple(value for value in map(number, spellings) if value is not None)
