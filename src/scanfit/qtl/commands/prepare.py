"""`prepare` and `genotype_probabilities`: the genotype grid, in a file or in memory."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from scanfit.io.output import PathLike
from scanfit.io.store import creating, label, provenance, write_record
from scanfit.qtl.cross import Cross, notes_on, with_passing_notes
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.cubics import STRAIGHT_CM, fit_cubics
from scanfit.qtl.genetics.genome import build_genome
from scanfit.qtl.options import Grid
from scanfit.qtl.reading.files import PREPARED, as_cross
from scanfit.qtl.setup.checks import check_all_traits, check_cross, reading_notes
from scanfit.qtl.setup.sample import batches
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.memory import require_memory
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for

if TYPE_CHECKING:
    import h5py

_BLOCK_CELLS = 1 << 20  # probabilities that are written at a time
_BYTES_IN_CELL = 12  # a probability, and its share of the scores that it is made from


@dataclass(frozen=True, eq=False)
class Probabilities:
    """One chromosome's genotype probabilities.

    Attributes
    ----------
    positions_cm, markers : shape (positions,)
        The grid. `markers` is "" between markers.
    values : shape (positions, genotypes, individuals)
        AA, AB and BB on an F2's autosomes. Elsewhere there are two: the genotype that the
        individual can have with fewer B alleles, and the one with more.
    """

    positions_cm: Floats
    markers: Array
    values: Floats


def genotype_probabilities(cross: Cross | PathLike, *, grid: Grid | None = None) -> dict[str, Probabilities]:
    """The probability of each genotype at each grid point, given all of an individual's calls, by chromosome."""
    cross = as_cross(cross)
    notes = reading_notes(cross)  # these are only logged
    check_cross(cross, grid, notes)
    genome = build_genome(cross, grid, notes)
    cells = sum(len(part) * part.n_states for part in genome) * cross.n_individuals
    require_memory(_BYTES_IN_CELL * cells, "Holding these probabilities", "Write them to a file with `prepare`.")
    return {part.name: Probabilities(part.positions_cm, part.markers, part.probabilities()) for part in genome}


def prepare(cross: Cross | PathLike, out: PathLike, *, grid: Grid | None = None, run: Run | None = None) -> Cross:
    """Write a cross to HDF5 with its genotype grid and its cubic polynomials (see docs/files.md).

    Every analysis takes that file in place of the original, with `grid` as its default. Returns the
    cross as the file holds it.
    """
    cross = as_cross(cross)
    notes = reading_notes(cross)
    cross = replace(cross, whole=None, notes=notes_on(cross, lambda _: True, lambda _: True))
    check_cross(cross, grid, notes)
    check_all_traits(cross, notes)
    genome = build_genome(cross, grid, notes)
    cross = with_passing_notes(replace(cross, grid=grid or cross.grid), notes)
    with (
        creating(out, PREPARED) as file,
        workers_for(run) as workers,
        workers.stage("Preparing", sum(map(len, genome))),
    ):
        write_record(file.create_group("cross"), cross)
        write_record(file.create_group("provenance"), provenance({"grid": cross.grid}, cross.inputs))
        for number, part in enumerate(genome):
            # Groups are numbered, since a chromosome's name need not be a valid HDF5 name.
            _write_chromosome(file.create_group(f"genotypes/{number}"), part, cross.n_individuals)
            part.release()
            workers.advance(len(part))
    return cross


def _write_chromosome(group: "h5py.Group", part: Chromosome, n: int) -> None:
    import h5py

    group.attrs["chromosome"] = part.name
    label(group.create_dataset("positions_cm", data=part.positions_cm), ("position",), "cM")
    label(group.create_dataset("markers", data=part.markers, dtype=h5py.string_dtype()), ("position",))
    size = max(_BLOCK_CELLS // n, 1)
    grid = label(
        group.create_dataset("probabilities", (len(part), part.n_states, n), "f4"),
        ("position", "genotype", "individual"),
    )
    for start, stop in batches(len(part), size):
        grid[start:stop] = part.probabilities(np.arange(start, stop)).astype("f4")
    cubics = fit_cubics(part)
    curved = np.flatnonzero(cubics.lengths_cm >= STRAIGHT_CM)
    label(group.create_dataset("segment_starts_cm", data=cubics.starts_cm[curved]), ("segment",), "cM")
    label(group.create_dataset("segment_lengths_cm", data=cubics.lengths_cm[curved]), ("segment",), "cM")
    shape = len(curved), part.n_states - 1, 4, n
    stored = label(
        group.create_dataset("cubics", shape, "f4"), ("segment", "score", "g(0), g(D), q1, q2", "individual")
    )
    vectors = part.scores(np.zeros(1)).vectors
    for start, stop in batches(len(curved), size):
        stored[start:stop] = cubics.coefficients(vectors, curved[start:stop]).astype("f4")
