"""A design's covariates, weights and strata, as checked columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scanfit.io.dialect import BOTH
from scanfit.io.numbers import number
from scanfit.qtl.cross import Cross, levels_of
from scanfit.qtl.options import Design, Grid, names
from scanfit.qtl.setup.locus_covariates import find_locus, locus_columns
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, counted, listing

# A covariate with a few whole values, each in several individuals, may well be a batch or a cage.
_MOST_CATEGORIES = 12
_LEAST_IN_CATEGORY = 5


def spelled_design(cross: Cross, design: Design | None) -> Design:
    """The design with the cross's own spelling of each column's name."""
    design = design or Design()

    def spelled(given: Sequence[str]) -> list[str]:
        traits = cross.traits
        return [traits.spelling(name) if traits.has(name) and name not in cross.markers else name for name in given]

    return replace(
        design,
        covar=spelled(design.covar),
        intcovar=spelled(design.intcovar),
        factors=spelled(design.factors),
        strata=spelled(design.strata),
        weights=design.weights and spelled([design.weights])[0],
    )


class Covariates:
    """A design's columns, checked, for all individuals."""

    def __init__(self, cross: Cross, design: Design, notes: Notes, grid: Grid | None = None) -> None:
        design = spelled_design(cross, design)
        self.cross = cross
        self.design = design
        self.notes = notes
        self.used = names([*design.intcovar, *design.covar])  # of two that are redundant, the interactive one stays
        if stray := [name for name in design.factors if name not in self.used]:
            raise InputError(f"Declared as a factor but not a covariate: {listing(stray)}.")
        self.loci = {
            name: locus_columns(cross, name, locus, grid or cross.grid)
            for name in self.used
            if name not in cross.traits.names + cross.traits.text_names and (locus := find_locus(cross, name))
        }
        if self.loci:
            notes.info(f"Took as covariates the probabilities of the genotypes at {listing(self.loci)}.")
        self.columns = {name: self._column(name) for name in self.used if name not in self.loci}
        self.strata = [levels_of(cross.traits[name])[1] for name in design.strata]
        self.weights = cross.traits.numeric(design.weights) if design.weights else np.ones(cross.n_individuals)
        if count := int((self.weights <= 0).sum()):
            raise InputError(f"Weights must be positive, but '{design.weights}' has {count} at or below zero.")
        self.complete = ~np.isnan(self.weights)
        for levels, values in self.columns.values():
            self.complete &= values >= 0 if levels else ~np.isnan(values)

    def _column(self, name: str) -> tuple[list[str], Array]:
        """A factor's levels and codes; or no levels, and numbers."""
        values = self.cross.traits[name]
        if name in self.design.factors:
            return levels_of(values)
        if values.dtype == object:
            levels, codes = levels_of(values)
            n_numeric = sum(number(level, BOTH) is not None for level in levels)
            if n_numeric > max(len(levels) - n_numeric, 1):  # numbers with a stray word, not categories
                try:
                    self.cross.traits.numeric(name)
                except InputError as error:
                    raise InputError(f"{error} If it is a level, declare the column with --factor {name}.") from None
            self.notes.info(
                f"The covariate '{name}' is a factor with {counted(len(levels), 'level')}: {listing(levels)}."
            )
            return levels, codes
        values = self.cross.traits.numeric(name)
        distinct = np.unique(values[~np.isnan(values)])
        few = 2 < len(distinct) <= min(_MOST_CATEGORIES, len(values) / _LEAST_IN_CATEGORY)
        if few and (distinct == distinct.round()).all():
            self.notes.warn(
                f"The covariate '{name}' is fitted as a slope. If its {len(distinct)} values are categories, "
                f"declare it with --factor {name}."
            )
        return [], values

    def rows_for(self, trait: str) -> Ints:
        if self.cross.traits.spelling(trait) in self.used:
            raise InputError(f"'{trait}' cannot be both the trait and a covariate.")
        return np.flatnonzero(self.complete & ~np.isnan(self.cross.traits.numeric(trait)))

    def matrix(self, rows: Ints) -> tuple[list[str], list[str], Floats]:
        """For each column of the covariates: its label, the covariate it comes from, and its values for these rows."""
        labels: list[str] = []
        sources: list[str] = []
        values = []
        for name in self.used:
            if name in self.loci:
                labels += self.loci[name]
                values += [own[rows] for own in self.loci[name].values()]
            elif self.columns[name][0]:
                levels, column = self.columns[name]
                present = np.unique(column[rows])
                shown = present[1:] if len(present) > 1 else present
                labels += [f"{name}={levels[code]}" for code in shown]
                values += [column[rows] == code for code in shown]
            else:
                labels.append(name)
                values.append(self.columns[name][1][rows])
            sources += [name] * (len(labels) - len(sources))
        return labels, sources, np.array(values, float).reshape(len(labels), len(rows))
