"""The chromosomes that an analysis covers."""

from collections.abc import Sequence

import numpy as np

from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.options import Grid
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes
from scanfit.runtime.memory import require_memory

_BYTES_PER_POINT = 400  # a grid point's position, name, distances and weights


def chromosome_names(cross: Cross, notes: Notes) -> list[str]:
    """The cross's chromosomes, less an X that cannot be analysed."""
    if not cross.x_problem:
        return list(cross.chromosomes)
    if len(cross.chromosomes) == len(cross.x_chromosomes):
        raise x_error(cross)
    notes.warn(f"Left out chromosome {', '.join(cross.x_chromosomes)}: {cross.x_problem}")
    return [name for name in cross.chromosomes if name not in cross.x_chromosomes]


def x_error(cross: Cross) -> InputError:
    return InputError(f"Chromosome {', '.join(cross.x_chromosomes)} cannot be analysed: {cross.x_problem}")


def build_genome(cross: Cross, grid: Grid | None, notes: Notes, merge_ties: bool = False) -> list[Chromosome]:
    genome = [Chromosome(cross, name, grid or cross.grid, merge_ties) for name in chromosome_names(cross, notes)]
    size = max(len(part.marker_places) * part.n_states**2 for part in genome) * cross.n_individuals * 8
    require_memory(
        size + _BYTES_PER_POINT * sum(map(len, genome)),
        "Working out this cross's genotypes",
        "Use fewer markers, or a longer step.",
    )
    return genome


def grid_table(genome: Sequence[Chromosome]) -> tuple[Array, Floats, Array]:
    """For each grid point of the genome: its chromosome, its position and its marker (or "")."""
    names = np.repeat(np.array([chromosome.name for chromosome in genome], object), list(map(len, genome)))
    positions = np.concatenate([chromosome.positions_cm for chromosome in genome])
    return names, positions, np.concatenate([chromosome.markers for chromosome in genome])


def boundaries(chromosomes: Array) -> Ints:
    """Where each chromosome starts in a table of grid points, and where the last one ends."""
    return np.flatnonzero(np.concatenate([[True], chromosomes[1:] != chromosomes[:-1], [True]]))
