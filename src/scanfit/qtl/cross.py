"""A cross in memory: its map, its calls and its traits."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.options import Grid, names
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, counted, unknown
from scanfit.runtime.properties import cached_property

NO_CALL, AA, AB, BB, NOT_BB, NOT_AA = range(6)
FEMALE, MALE, UNKNOWN_SEX = 0, 1, -1
CROSS_TYPES = {
    "bc": "backcross",
    "f2": "F2 intercross",
    "riself": "selfed RIL",
    "risib": "sib-mated RIL",
    "dh": "doubled haploid",
}
INBRED = ("riself", "risib", "dh")
LINE_HEADING = (
    r"(line|strain|genotype|geno|ril|accession|entry|clone|name|individual|ind|sample)s?([ _.]?(id|name|no))?"
)
# Doubts that reading raises, and that the checks look for so as not to raise them again:
NO_POSITIONS = "No marker positions are given"
CHECK_CROSS_TYPE = "Check the cross type: it or the genotype codes may be wrong."


AnyCross = TypeVar("AnyCross", bound="Cross")


@dataclass(frozen=True, kw_only=True, eq=False)
class Traits:
    """The columns measured on the individuals: traits, covariates, sex and so on.

    `values` is NaN where a value is missing, and `texts` is "". For each text column, `text_origins`
    says where its first cell that is not a number stands.
    """

    names: tuple[str, ...] = axes("trait")
    values: Floats = axes("trait", "individual")
    text_names: tuple[str, ...] = axes("text")
    texts: Array = axes("text", "individual")
    text_origins: tuple[str, ...] = axes("text")

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return dict(zip(self.names + self.text_names, [*self.values, *self.texts], strict=True))

    def _alike(self, name: str) -> list[str]:
        return [name] if name in self._columns else [own for own in self._columns if own.lower() == str(name).lower()]

    def has(self, name: str) -> bool:
        return len(self._alike(name)) == 1

    def spelling(self, name: str) -> str:
        """A column's own name. One in another letter case is taken if only one fits."""
        if len(alike := self._alike(name)) != 1:
            raise unknown("trait or covariate", name, alike or self._columns)
        return alike[0]

    def __getitem__(self, name: str) -> Array:
        return self._columns[self.spelling(name)]

    def take(self, rows: Ints) -> Self:
        return replace(self, values=self.values.take(rows, axis=1), texts=self.texts.take(rows, axis=1))

    def without(self, columns: Collection[str]) -> Self:
        numeric = [i for i, name in enumerate(self.names) if name not in columns]
        text = [i for i, name in enumerate(self.text_names) if name not in columns]
        return replace(
            self,
            names=tuple(self.names[i] for i in numeric),
            values=self.values[numeric],
            text_names=tuple(self.text_names[i] for i in text),
            texts=self.texts[text],
            text_origins=tuple(self.text_origins[i] for i in text),
        )

    def numeric(self, name: str) -> Floats:
        name = self.spelling(name)
        values = self[name]
        if values.dtype == object:
            raise InputError(
                f"The column '{name}' is not numeric: {self.text_origins[self.text_names.index(name)]}. "
                "If that stands for a missing value, name it with --na."
            )
        if np.isinf(values).any():
            raise InputError(f"The column '{name}' holds {counted(np.isinf(values).sum(), 'infinite value')}.")
        return values


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Cross:
    """An experimental cross. Get one from `read_cross`, `cross_from_arrays` or `simulate`.

    Attributes
    ----------
    cross_type
        "bc", "f2", "riself", "risib" or "dh".
    ids
        The individuals' IDs.
    markers, marker_chromosomes, positions_cm
        The map, in order along each chromosome.
    calls : int8, shape (markers, individuals)
        0 missing, 1 AA, 2 AB, 3 BB, 4 not BB, 5 not AA. Males are AA or BB on X.
    genotype_names
        What the file called AA, AB and BB.
    traits
        `traits[name]` is a column, with a value for each individual.
    sex, direction
        0 female, 1 male, -1 unknown; and R/qtl's `pgm`. They matter on X only.
    x_chromosome
        The name of the X chromosome, or "".
    further_x
        Its other parts, where X is in several linkage groups; or None. `x_chromosomes` has them all.
    x_problem
        Why X cannot be analysed, or "".
    grid
        The grid that analyses use unless they are given one.
    notes
        What reading assumed or dropped.
    note_subjects
        A JSON text that gives, for each note that bears on some chromosomes or covariates only, their names.
    positions_mb : shape (markers,)
        Physical positions, with NaN where a marker has none; or None. They need not rise with `positions_cm`.
    parents
        The names of the parents whose genotypes are AA and BB; or None.
    whole
        After `select`, the cross on all its chromosomes, where a marker that is a covariate may lie. It is not stored.
    """

    cross_type: str
    ids: tuple[str, ...] = axes("individual")
    markers: tuple[str, ...] = axes("marker")
    marker_chromosomes: Array = axes("marker")
    positions_cm: Floats = axes("marker", units="cM")
    calls: Array = axes("marker", "individual")
    genotype_names: tuple[str, ...]
    traits: Traits
    sex: Array = axes("individual")
    direction: Array = axes("individual")
    x_chromosome: str = ""
    x_problem: str = ""
    grid: Grid = field(default_factory=Grid)
    notes: tuple[str, ...] = ()
    inputs: str = "{}"
    further_x: tuple[str, ...] | None = None
    note_subjects: str | None = None
    positions_mb: Floats | None = field(default=None, metadata={"dimensions": ("marker",), "units": "Mb"})
    parents: tuple[str, ...] | None = None
    whole: "Cross | None" = None

    @property
    def n_individuals(self) -> int:
        return len(self.ids)

    @cached_property
    def chromosomes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.marker_chromosomes.tolist()))

    @property
    def x_chromosomes(self) -> tuple[str, ...]:
        return (self.x_chromosome, *(self.further_x or ())) if self.x_chromosome else ()

    def select(self, chromosomes: Sequence[str | int] = (), *, skip: Sequence[str | int] = ()) -> Self:
        """The cross on some of its chromosomes (all by default), less those in `skip`."""
        asked = {own for name in names(chromosomes) for own in _meant(self, name)}
        # Scripts skip X for every cross, whether or not it has one; and reading may have left Y out.
        noted = {name for own in note_subjects(self).values() for name in own["chromosomes"]}
        absent = {"X", "x", *noted} - set(self.chromosomes)
        skipped: set[str] = set()
        for name in names(skip):
            is_absent = name in absent and not (name.upper() == "X" and self.x_chromosome)
            skipped.update([name] if is_absent else _meant(self, name))
        wanted = (asked or set(self.chromosomes)) - skipped
        if not wanted:
            raise InputError("No chromosome is left to analyse.")
        notes = notes_on(self, lambda name: name in wanted if asked else name not in skipped, lambda _: True)
        chosen = with_markers(replace(self, whole=None), np.isin(self.marker_chromosomes, list(wanted)))
        return replace(chosen, notes=notes, whole=self.whole or self)

    def __repr__(self) -> str:
        sizes = (
            counted(self.n_individuals, "individual"),
            f"{counted(len(self.markers), 'marker')} on {counted(len(self.chromosomes), 'chromosome')}",
            counted(len(self.traits.names), "numeric trait"),
        )
        return f"{CROSS_TYPES[self.cross_type]}: {', '.join(sizes)}"


def with_markers(cross: AnyCross, keep: Array) -> AnyCross:
    """The cross with the markers of a mask."""
    x_names = tuple(name for name in cross.x_chromosomes if name in cross.marker_chromosomes[keep])
    gone = {name for name, kept in zip(cross.markers, keep, strict=True) if not kept}
    whole = cross.whole
    return replace(
        cross,
        markers=tuple(name for name in cross.markers if name not in gone),
        marker_chromosomes=cross.marker_chromosomes[keep],
        positions_cm=cross.positions_cm[keep],
        positions_mb=None if cross.positions_mb is None else cross.positions_mb[keep],
        calls=cross.calls[keep],
        x_chromosome=x_names[0] if x_names else "",
        further_x=x_names[1:] or None,
        x_problem=cross.x_problem if x_names else "",
        whole=whole and with_markers(whole, np.array([name not in gone for name in whole.markers])),
    )


def with_individuals(cross: Cross, rows: Ints) -> Cross:
    return replace(
        cross,
        ids=tuple(cross.ids[row] for row in rows),
        calls=cross.calls.take(rows, axis=1),
        traits=cross.traits.take(rows),
        sex=cross.sex[rows],
        direction=cross.direction[rows],
        whole=cross.whole and with_individuals(cross.whole, rows),
    )


def levels_of(values: Array) -> tuple[list[str], Ints]:
    """A column's distinct values, and each individual's index among them (-1 where missing)."""
    known = values != "" if values.dtype == object else ~np.isnan(values)
    codes = np.full(len(values), -1)
    levels, codes[known] = np.unique(values[known], return_inverse=True)
    return [level if isinstance(level, str) else f"{level:.15g}" for level in levels], codes


def note_subjects(cross: Cross) -> dict[str, dict[str, list[str]]]:
    if cross.note_subjects is not None:
        return dict(json.loads(cross.note_subjects))
    # A cross that was stored without them: its notes about X are known by their words.
    signs = (" on X", f"Left out chromosome {cross.x_chromosome}:")
    about_x = [note for note in cross.notes if cross.x_chromosome and any(sign in note for sign in signs)]
    return {note: {"chromosomes": [cross.x_chromosome], "covariates": []} for note in about_x}


def notes_on(
    cross: Cross, uses_chromosome: Callable[[str], bool], uses_covariate: Callable[[str], bool]
) -> tuple[str, ...]:
    """The cross's notes, less those whose subjects are all unused."""
    idle = {
        note
        for note, own in note_subjects(cross).items()
        if not (any(map(uses_chromosome, own["chromosomes"])) or any(map(uses_covariate, own["covariates"])))
    }
    return tuple(note for note in cross.notes if note not in idle)


def with_passing_notes(cross: Cross, notes: Sequence[str]) -> Cross:
    """The cross with more notes, which no analysis takes over, since each checks afresh what it uses."""
    no_subject: dict[str, list[str]] = {"chromosomes": [], "covariates": []}
    new = {note: no_subject for note in notes if note not in cross.notes}
    return replace(cross, notes=(*cross.notes, *new), note_subjects=json.dumps(note_subjects(cross) | new))


def _meant(cross: Cross, name: str) -> tuple[str, ...]:
    """In a selection, "X" is every part of X."""
    if name.upper() == "X" and name not in cross.chromosomes and cross.x_chromosome:
        return cross.x_chromosomes
    return (chromosome_name(cross, name),)


def chromosome_name(cross: Cross, name: str) -> str:
    """The cross's own spelling of a chromosome's name."""
    if name in cross.chromosomes:
        return name
    if name.upper() == "X" and len(cross.x_chromosomes) == 1:
        return cross.x_chromosome
    raise unknown("chromosome", name, cross.chromosomes)


def marker_rows(cross: Cross, chromosome: str) -> slice:
    rows = np.flatnonzero(cross.marker_chromosomes == chromosome)
    return slice(int(rows[0]), int(rows[-1]) + 1)


def is_sex_linked(cross: Cross, chromosome: str) -> bool:
    """Whether genotypes here depend on sex. An inbred line is AA or BB on X as elsewhere."""
    return chromosome in cross.x_chromosomes and cross.cross_type not in INBRED


def x_groups(cross: Cross) -> dict[str, Array]:
    """The groups that differ in the two genotypes that they can have on X, as masks."""
    female = cross.sex == FEMALE
    return {
        "females": female & (cross.direction == 0),
        "reverse females": female & (cross.direction == 1),
        "males": cross.sex == MALE,
    }


def genotype_pairs(cross: Cross, chromosome: str) -> Array:
    """The lowest and highest call that each individual can have here, with shape (2, individuals)."""
    low = np.full(cross.n_individuals, AA)
    high = np.full(cross.n_individuals, AB if cross.cross_type == "bc" else BB)
    if is_sex_linked(cross, chromosome):
        groups = x_groups(cross)
        low[groups["reverse females"]] = AB
        high[:] = np.where(groups["females"], AB, BB)
    return np.array([low, high])
