"""Signs that the data are not what an analysis takes them for. Each doubt is one warning, with its way out.

The checks are plain NumPy on a bounded number of markers, so that they cost milliseconds at any size.
`scripts/trials/crosses.py` measures how often they speak, on clean crosses and on planted faults.
"""

from collections.abc import Collection, Sequence

import numpy as np

from scanfit.qtl.cross import Cross, note_subjects, notes_on
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.reading.trait_checks import check_traits
from scanfit.qtl.setup.checks.individuals import check_individuals
from scanfit.qtl.setup.checks.map_units import check_map
from scanfit.qtl.setup.checks.panel import Panel
from scanfit.qtl.setup.checks.ratios import check_ratios
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import Notes

__all__ = ["check_all_traits", "check_cross", "check_design", "reading_notes"]


def reading_notes(cross: Cross, design: Design | None = None, chromosomes: Collection[str] | None = None) -> Notes:
    """Those of reading's notes that bear on a run: by default, on every chromosome and with no covariate."""
    covariates = () if design is None else (*design.covar, *design.intcovar, *design.strata)
    subjects, notes = note_subjects(cross), Notes()
    for note in notes_on(cross, lambda name: chromosomes is None or name in chromosomes, covariates.__contains__):
        if note in subjects and note.startswith("Warning: "):  # reading could not know whether to log it
            notes.warn(note.removeprefix("Warning: "))
        else:
            notes.append(note)
    return notes


def check_cross(
    cross: Cross,
    grid: Grid | None,
    notes: Notes,
    *,
    individuals: Array | None = None,
    chromosomes: Collection[str] | None = None,
) -> None:
    """Check the IDs, the ratios and the map. The run uses these `individuals` and `chromosomes`, by default all."""
    panel = Panel(cross)
    check_individuals(cross, panel, np.arange(cross.n_individuals) if individuals is None else individuals, notes)
    ratios_fit = check_ratios(cross, panel, notes)  # if not, the calls would make any map seem wrong
    map_function = (grid or cross.grid).map_function
    check_map(cross, panel if ratios_fit else None, map_function, chromosomes or cross.chromosomes, notes)


def check_design(
    cross: Cross, traits: Sequence[str], design: Design, individuals: Array, notes: Notes, model: str = "normal"
) -> None:
    """Check the traits and the numeric covariates of a run, among the individuals that it uses."""
    covariates = [name for name in (*design.covar, *design.intcovar, design.weights) if name]
    covariates = [name for name in dict.fromkeys(covariates) if name not in design.factors]
    ranked = design.transform == "rank-normal" or model == "np"
    # A spike would seem a wild value, so the two-part model checks the rest of its trait itself.
    two_valued = "" if model == "2part" else check_traits(cross.traits, traits, individuals, notes, ranked=ranked)
    if two_valued and model == "normal":
        notes.warn(
            f"{two_valued}. This run uses the normal model, whose LODs differ from the binary model's: for that, give "
            "--model binary to scan, scan2 or fit, for one trait. search and stepwise have the normal model only. "
            "Judge its LODs by permutations (--perms), and refit its loci with fit --model binary."
        )
    check_traits(cross.traits, covariates, individuals, notes)


def check_all_traits(cross: Cross, notes: Notes) -> None:
    """Where none is chosen yet. A column with two values may then well be a covariate."""
    traits = [name for name in cross.traits.names if name.lower() not in ("sex", "pgm")]
    if two_valued := check_traits(cross.traits, traits, np.arange(cross.n_individuals), notes):
        notes.info(f"{two_valued}.")
