"""A marker or a position as a covariate: the probabilities of its genotypes, so that a missing call costs nobody."""

import numpy as np

from scanfit.io.numbers import number
from scanfit.qtl.cross import Cross, chromosome_name, x_groups
from scanfit.qtl.genetics.chromosome import Chromosome
from scanfit.qtl.genetics.genome import x_error
from scanfit.qtl.options import Grid
from scanfit.runtime.arrays import Floats


def find_locus(cross: Cross, name: str) -> tuple[str, str | float] | None:
    """Its chromosome, and its marker or its position; or None if it is neither. It may lie outside a selection."""
    cross = cross.whole or cross
    alike = [name] if name in cross.markers else [own for own in cross.markers if own.lower() == name.lower()]
    if len(alike) == 1:
        return cross.marker_chromosomes[cross.markers.index(alike[0])], alike[0]
    chromosome, _, text = name.rpartition("@")
    if chromosome and (position_cm := number(text)) is not None:
        return chromosome_name(cross, chromosome), position_cm
    return None


def locus_columns(cross: Cross, name: str, locus: tuple[str, str | float], grid: Grid) -> dict[str, Floats]:
    """The columns that a scan fits there, by their labels."""
    cross = cross.whole or cross
    chromosome, where = locus
    if cross.x_problem and chromosome in cross.x_chromosomes:
        raise x_error(cross)
    part = Chromosome(cross, chromosome, grid)
    place = float(np.flatnonzero(part.markers == where)[0]) if isinstance(where, str) else part.place_of(where)
    probabilities = part.probabilities(np.array([place]))[0]
    _, ab, bb = cross.genotype_names
    if not part.sex_linked:
        genotypes = (ab, bb) if part.n_states == 3 else (ab,) if cross.cross_type == "bc" else (bb,)
        return {f"{name}={genotype}": own for genotype, own in zip(genotypes, probabilities[1:], strict=True)}
    groups = {group: mask for group, mask in x_groups(cross).items() if mask.any()}
    means = {f"{name}: {group}": groups[group].astype(float) for group in list(groups)[1:]}
    return means | {f"{name} in {group}": probabilities[1] * mask for group, mask in groups.items()}
