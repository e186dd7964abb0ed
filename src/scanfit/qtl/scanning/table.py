"""What the table of QTL says of each one besides its position, LOD and interval. All commands share it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.io.output import Columns, text_table
from scanfit.io.store import axes
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.landmarks import Landmarks
from scanfit.qtl.scanning.effects import DOMINANCE, EFFECT, Effects
from scanfit.runtime.arrays import Array, Floats

_FORMATS = {"p": ".3g", "effect": ".4g", "dominance": ".4g", "percent": ".1f"}
_NOT_PRINTED = ("left_pos", "right_pos", "left_mb", "right_mb", "effect_se", "dominance_se")  # for want of room


@dataclass(frozen=True, kw_only=True, eq=False)
class Physical:
    """The physical positions of each QTL, of its interval's ends and of the markers that flank that."""

    pos: Floats = axes("qtl", units="Mb")
    low: Floats = axes("qtl", units="Mb")
    high: Floats = axes("qtl", units="Mb")
    left: Floats = axes("qtl", units="Mb")
    right: Floats = axes("qtl", units="Mb")


@dataclass(frozen=True, kw_only=True, eq=False)
class Details:
    """A row for each QTL. `parents` are those of AA and of BB, and `coding` says in words what an effect is."""

    marker: Array = axes("qtl")
    left_marker: Array = axes("qtl")
    right_marker: Array = axes("qtl")
    left_cm: Floats = axes("qtl", units="cM")
    right_cm: Floats = axes("qtl", units="cM")
    effects: Floats = axes("qtl", "additive, dominance", units="trait")
    errors: Floats = axes("qtl", "additive, dominance", units="trait")
    percent: Floats = axes("qtl", units="% of the total sum of squares")
    parents: tuple[str, ...] = axes("parent")
    coding: str
    has_dominance: bool
    physical: Physical | None

    def columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {
            "marker": self.marker,
            "left_marker": self.left_marker,
            "right_marker": self.right_marker,
            "left_pos": self.left_cm,
            "right_pos": self.right_cm,
            "effect": self.effects[:, EFFECT],
            "effect_se": self.errors[:, EFFECT],
        }
        if self.has_dominance:
            columns |= {"dominance": self.effects[:, DOMINANCE], "dominance_se": self.errors[:, DOMINANCE]}
        raises = np.full(len(self.marker), None, object)
        raises[columns["effect"] < 0] = self.parents[0]
        raises[columns["effect"] > 0] = self.parents[1]
        columns |= {"raises": raises, "percent": self.percent}
        if self.physical:
            columns |= {f"{name}_mb": values for name, values in vars(self.physical).items()}
        return columns


def describe(cross: Cross, landmarks: Landmarks, places: Array, low: Array, high: Array, effects: Effects) -> Details:
    """For QTL at these places of the landmarks' grid, whose intervals run from `low` to `high`."""
    left, right = landmarks.before(low), landmarks.after(high)
    physical = None
    if landmarks.markers_mb is not None:
        physical = Physical(
            pos=landmarks.positions_mb(places),
            low=landmarks.positions_mb(low),
            high=landmarks.positions_mb(high),
            left=landmarks.markers_mb[left],
            right=landmarks.markers_mb[right],
        )
    return Details(
        marker=landmarks.names[landmarks.nearest(places)],
        left_marker=landmarks.names[left],
        right_marker=landmarks.names[right],
        left_cm=landmarks.markers_cm[left],
        right_cm=landmarks.markers_cm[right],
        effects=effects.values,
        errors=effects.errors,
        percent=effects.percent,
        parents=parent_names(cross),
        coding=coding_of(cross, landmarks.sex_linked),
        has_dominance=cross.cross_type == "f2",
        physical=physical,
    )


def parent_names(cross: Cross) -> tuple[str, ...]:
    """Those that the cross was given; or the alleles that its genotype codes spell; or A and B."""
    if cross.parents:
        return cross.parents
    aa, ab, bb = cross.genotype_names
    first, second = _allele(aa), _allele(bb)
    if first and cross.cross_type == "bc":  # its calls may hold no second homozygote
        alleles = [letter for letter in ab if letter.isalpha()]
        others = [letter for letter in alleles if letter != first]
        second = others[0] if len(alleles) == 2 and len(others) == 1 else {"A": "B", "B": "A"}.get(first, "other")
    return (first, second) if first and second and first != second else ("A", "B")


def _allele(homozygote: str) -> str | None:
    """C from CC or C/C, and Col from Col. A number is no name."""
    if not homozygote[:1].isalpha():
        return None
    half = len(homozygote) // 2
    is_doubled = half and homozygote[:half] == homozygote[-half:] and not homozygote[half:-half].isalnum()
    return homozygote[:half] if is_doubled else homozygote


def coding_of(cross: Cross, sex_linked: bool) -> str:
    aa, ab, bb = cross.genotype_names
    coding = f"{ab} - {aa}" if cross.cross_type == "bc" else f"({bb} - {aa})/2"
    if cross.cross_type == "f2":
        coding += f"; dominance: {ab} - ({aa} + {bb})/2"
    return f"{coding}; on X, the difference between the two genotypes within a sex" if sex_linked else coding


def table_text(columns: Columns, details: Details | None, most: int | None = None) -> str:
    """The main columns, and a line that says how to read them."""
    table = text_table({name: own for name, own in columns.items() if name not in _NOT_PRINTED}, _FORMATS, most)
    if details is None or np.isnan(details.effects).all():
        return table
    first, second = details.parents
    return (
        f"{table}\neffect: {details.coding}.\nraises: the parent, {first} or {second}, whose allele raises the trait. "
        "percent: of the variance."
    )
