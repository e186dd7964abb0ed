"""Simulated crosses: on the user's map with the user's effects, or as in Ljungberg et al. (2010)."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from scanfit.io.output import PathLike, write_rows
from scanfit.io.source import read_source
from scanfit.io.table import Table
from scanfit.qtl.cross import AA, AB, BB, INBRED, NO_CALL, Cross, marker_rows
from scanfit.qtl.genetics.maps import recombination
from scanfit.qtl.reading.arrays import cross_from_arrays
from scanfit.qtl.reading.cross_types import cross_type_name
from scanfit.qtl.reading.draft import positions
from scanfit.qtl.reading.files import read_cross
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.memory import require_memory
from scanfit.runtime.seeds import resolve_seed

# Appendix A of the paper: individuals, and the heritability for 2 to 6 loci.
_APPENDIX = {"bc": (1000, (0.05, 0.17, 0.20, 0.31, 0.34)), "f2": (500, (0.08, 0.15, 0.20, 0.27, 0.34))}
_MARKER_COUNTS = (7, 6, 6, 6, 6, 5, 5, 5, 5, 5, 5, 4, 4, 4, 4, 4, 4, 4, 3)
_GAP_MEAN_CM, _GAP_SD_CM = 15.0, 7.6
_BACKGROUND_LOCI = 10
_LARGE_EFFECT, _SMALL_EFFECT = 1.0, 0.2  # means; each effect is drawn from within a fifth of its mean

_CODES = ("-", "A", "H", "B")  # for NO_CALL, AA, AB and BB
_BYTES_PER_CALL = 30  # the random numbers, the gametes and the codes
_CALLS_PER_INDIVIDUAL = 10  # its ID and its traits take about as much room as so many calls


@dataclass(frozen=True)
class Locus:
    """A simulated QTL. Its effects are in the units that `fit` reports.

    Attributes
    ----------
    additive
        AB less AA in a backcross, and between the two genotypes on a backcross's or an F2's X;
        otherwise half of BB less AA.
    dominance
        In an F2, AB less the mean of AA and BB.
    """

    chromosome: str
    position_cm: float
    additive: float = 1.0
    dominance: float = 0.0


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated cross, whose trait is called "y", with the truth behind it.

    `interactions` holds (first locus, second locus, additive-by-additive effect), numbered from 1.
    """

    cross: Cross
    loci: tuple[Locus, ...]
    interactions: tuple[tuple[int, int, float], ...]
    seed: int

    def to_csv(self, path: PathLike) -> None:
        """Write the cross in R/qtl's csv layout."""
        cross, codes = self.cross, np.array(_CODES)
        blank = [""] * (len(cross.traits.names) + 1)
        head = [
            ["id", *cross.traits.names, *cross.markers],
            [*blank, *cross.marker_chromosomes],
            [*blank, *cross.positions_cm.tolist()],
        ]
        values = ([repr(value).removesuffix(".0") for value in row] for row in cross.traits.values.T.tolist())
        body = (
            [name, *row, *codes[calls].tolist()]
            for name, row, calls in zip(cross.ids, values, cross.calls.T, strict=True)
        )
        write_rows(path, (row for part in (head, body) for row in part))


class _Population:
    """Individuals' true genotypes at the markers and at the QTL."""

    def __init__(
        self,
        cross_type: str,
        n: int,
        genetic_map: Mapping[str, Floats],
        loci: Sequence[Locus],
        rng: np.random.Generator,
    ) -> None:
        self.cross_type = cross_type
        self.map = genetic_map
        self.rng = rng
        self.n = n
        self.traits: dict[str, Array] = {}
        if "X" in genetic_map and cross_type not in INBRED:
            sex = rng.integers(2, size=n)
            direction = rng.integers(2, size=n)
            self.traits = {"sex": sex, "pgm": direction if cross_type == "f2" else np.zeros_like(direction)}
        self.additive = np.zeros((len(loci), n))
        self.dominance = np.zeros((len(loci), n))
        calls = []
        for name, markers_cm in genetic_map.items():
            here = [j for j, locus in enumerate(loci) if str(locus.chromosome) == name]
            alleles = self._alleles(name, np.concatenate([markers_cm, [loci[j].position_cm for j in here]]))
            at_markers, at_loci = np.split(alleles, [len(markers_cm)])
            sex_linked = self._sex_linked(name)
            self.additive[here] = at_loci - (0.5 if cross_type == "bc" or sex_linked else 1.0)
            if sex_linked:  # a male is written as a homozygote, and a female's other X is her father's
                is_male = self.traits["sex"] == 1
                at_markers = np.where(is_male, 2 * at_markers, at_markers + self.traits["pgm"]).astype(np.int8)
            elif cross_type == "f2":
                self.dominance[here] = np.where(at_loci == 1, 0.5, -0.5)
            calls.append(at_markers + np.int8(AA))
        self.calls = np.concatenate(calls)

    def _sex_linked(self, chromosome: str) -> bool:
        return chromosome == "X" and bool(self.traits)

    def _alleles(self, chromosome: str, positions_cm: Floats) -> Array:
        """How many B alleles each individual drew, with shape (positions, individuals)."""
        order = np.argsort(positions_cm, kind="stable")
        fractions = recombination(np.diff(positions_cm[order]), "haldane", self.cross_type, chromosome == "X")
        chances = np.append(0.5, fractions)[:, None]  # of B at the first position, and then of each change

        def gamete() -> Array:
            changes = self.rng.random((len(chances), self.n)) < chances
            return np.logical_xor.accumulate(changes)[np.argsort(order)].astype(np.int8)

        if self.cross_type in INBRED:
            return 2 * gamete()
        if self.cross_type == "f2" and not self._sex_linked(chromosome):
            return np.asarray(gamete() + gamete())
        return gamete()

    def genetic_values(
        self, loci: Sequence[Locus], interactions: Sequence[tuple[int, int, float]], start: int = 0
    ) -> Floats:
        """From these loci, which are the population's from `start` on."""
        additive = self.additive[start : start + len(loci)]
        dominance = self.dominance[start : start + len(loci)]
        values = (
            np.array([locus.additive for locus in loci]) @ additive
            + np.array([locus.dominance for locus in loci]) @ dominance
        )
        return np.asarray(values + sum(effect * additive[a - 1] * additive[b - 1] for a, b, effect in interactions))

    def _spoil(self, calls: Array, chromosome: str, missing: float, error_prob: float) -> None:
        """Turn some of a marker's calls into another that the individual could have, and lose some."""
        wrong = self.rng.random(self.n) < error_prob
        if self._sex_linked(chromosome):
            other = np.where(self.traits["sex"] == 1, AA + BB, AA + AB + 2 * self.traits["pgm"]) - calls
        elif self.cross_type == "f2":
            other = (calls + self.rng.integers(2, size=self.n)) % 3 + 1
        else:
            other = AA + (AB if self.cross_type == "bc" else BB) - calls
        calls[wrong] = other[wrong]
        calls[self.rng.random(self.n) < missing] = NO_CALL

    def cross(self, y: Floats, missing: float, error_prob: float) -> Cross:
        calls = self.calls
        chromosomes = np.repeat(list(self.map), list(map(len, self.map.values())))
        if missing or error_prob:
            for row, chromosome in zip(calls, chromosomes, strict=True):
                self._spoil(row, chromosome, missing, error_prob)
        cross = cross_from_arrays(
            np.array(_CODES)[calls.T],
            chromosomes=chromosomes,
            positions_cm=np.concatenate(list(self.map.values())),
            markers=[f"D{name}M{i + 1}" for name, markers_cm in self.map.items() for i in range(len(markers_cm))],
            traits={"y": y, **self.traits},
            cross_type=self.cross_type,
            genotypes=_CODES[1:],
        )
        return replace(cross, notes=())


def _mouse_map(rng: np.random.Generator) -> dict[str, Floats]:
    """92 markers on 19 autosomes, with gaps of the paper's mean and spread."""
    shape, scale = (_GAP_MEAN_CM / _GAP_SD_CM) ** 2, _GAP_SD_CM**2 / _GAP_MEAN_CM
    return {
        str(i + 1): np.append(0, np.cumsum(rng.gamma(shape, scale, count - 1))).round(1)
        for i, count in enumerate(_MARKER_COUNTS)
    }


def _read_map(path: Path) -> Cross | dict[str, list[float]]:
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".gz"):
        table = Table(read_source(path))
        if len(table.header) == 3:
            genetic_map: dict[str, list[float]] = {}
            for line, (marker, name, position) in table:
                genetic_map.setdefault(name, []).extend(
                    positions([position], [marker], f"{path.name}, line {line}", table.decimal)
                )
            return genetic_map
    return read_cross(path)


def _marker_positions(
    genetic_map: Mapping[str, ArrayLike] | Cross | PathLike | None, rng: np.random.Generator
) -> dict[str, Floats]:
    if isinstance(genetic_map, str | os.PathLike):
        genetic_map = _read_map(Path(genetic_map))
    if isinstance(genetic_map, Cross):
        genetic_map = {
            name: genetic_map.positions_cm[marker_rows(genetic_map, name)] for name in genetic_map.chromosomes
        }
    chromosomes = (
        _mouse_map(rng)
        if genetic_map is None
        else {str(name): np.sort(np.asarray(at, float).ravel()) for name, at in genetic_map.items()}
    )
    if not chromosomes or not all(len(at) and np.isfinite(at).all() for at in chromosomes.values()):
        raise InputError("The map needs at least one chromosome, and each of those a marker with a finite position.")
    return chromosomes


def _check_loci(
    cross_type: str,
    chromosomes: Mapping[str, Floats],
    loci: Sequence[Locus],
    interactions: Sequence[tuple[int, int, float]],
) -> None:
    for locus in loci:
        if str(locus.chromosome) not in chromosomes:
            raise unknown("chromosome", locus.chromosome, chromosomes)
        first, last = chromosomes[str(locus.chromosome)][[0, -1]]
        if not first <= locus.position_cm <= last:
            raise InputError(
                f"A QTL at {locus.position_cm:g} cM is outside chromosome {locus.chromosome}, which runs from "
                f"{first:g} to {last:g}."
            )
        if locus.dominance and cross_type != "f2":
            raise InputError("Only an F2 has dominance effects.")
    if any(a == b or not (1 <= a <= len(loci) and 1 <= b <= len(loci)) for a, b, _ in interactions):
        raise InputError(f"An interaction must join two different loci, numbered from 1 to {len(loci)}.")


def simulate(
    cross_type: str,
    n_individuals: int,
    *,
    genetic_map: Mapping[str, ArrayLike] | Cross | PathLike | None = None,
    loci: Sequence[Locus] = (),
    interactions: Sequence[tuple[int, int, float]] = (),
    heritability: float | None = None,
    missing: float = 0.0,
    error_prob: float = 0.0,
    seed: int | None = None,
) -> Simulation:
    """Simulate a cross without crossover interference, and a trait with normal noise.

    Parameters
    ----------
    genetic_map
        Marker positions in cM for each chromosome, a cross whose map to use, or the path of a cross or
        of a table of marker, chromosome and position. By default, a random mouse-like map.
        A chromosome called "X" brings both sexes and, in an F2, both directions.
    loci, interactions
        The QTL; and (first, second, effect) for pairs of them, numbered from 1.
    heritability
        The share of the trait's variance that is genetic. By default the noise has variance 1.
    missing, error_prob
        The chances that a call is missing, and that it is wrong.
    """
    cross_type, seed = cross_type_name(cross_type), resolve_seed(seed)
    rng = np.random.default_rng(seed)
    chromosomes = _marker_positions(genetic_map, rng)
    if n_individuals < 2 or not (0 <= missing < 1 and 0 <= error_prob < 0.5):
        raise InputError(
            "Simulate at least 2 individuals, with a missing share from 0 to below 1 and an error rate below 0.5."
        )
    _check_loci(cross_type, chromosomes, loci, interactions)
    cells = n_individuals * (sum(map(len, chromosomes.values())) + _CALLS_PER_INDIVIDUAL)
    require_memory(_BYTES_PER_CALL * cells, "This simulation", "Ask for fewer individuals or markers.")
    population = _Population(cross_type, n_individuals, chromosomes, loci, rng)
    genetic, noise = population.genetic_values(loci, interactions), 1.0
    if heritability is not None:
        if not (0 < heritability <= 1 and genetic.var() > 0):
            raise InputError("A heritability must be above 0 and at most 1, and needs a QTL with an effect.")
        noise = np.sqrt(genetic.var() * (1 / heritability - 1))
    y = genetic + noise * rng.standard_normal(n_individuals)
    return Simulation(
        cross=population.cross(y, missing, error_prob), loci=tuple(loci), interactions=tuple(interactions), seed=seed
    )


def simulate_benchmark(cross_type: str, n_loci: int, *, seed: int | None = None) -> Simulation:
    """A test set as in appendix A of Ljungberg et al. (2010), with 2 to 6 QTL and 10 small background loci.

    The backcross has 1,000 mice and QTL that act mainly in pairs; the F2 has 500, and no interactions.
    """
    cross_type, seed = cross_type_name(cross_type), resolve_seed(seed)
    if cross_type not in _APPENDIX or not 2 <= n_loci <= 6:
        raise InputError("The paper's sets are backcrosses (bc) or intercrosses (f2), with 2 to 6 loci.")
    n, heritabilities = _APPENDIX[cross_type]
    rng = np.random.default_rng(seed)
    chromosomes = _mouse_map(rng)

    def effect(mean: float) -> float:
        return float(rng.uniform(0.8 * mean, 1.2 * mean) * rng.choice([-1, 1]))

    def place(name: str, mean: float) -> Locus:
        additive, at = effect(mean), float(rng.uniform(0, chromosomes[name][-1]))
        if cross_type == "bc":
            return Locus(name, at, 2 * additive)  # the paper's effects are on indicators of -1 and +1
        return Locus(name, at, additive, float((abs(additive) - mean) * rng.choice([-1, 1])))

    names = [str(name) for name in rng.permutation(list(chromosomes))]
    loci = [place(name, _SMALL_EFFECT if cross_type == "bc" else _LARGE_EFFECT) for name in names[:n_loci]]
    background = [place(name, _SMALL_EFFECT) for name in names[n_loci : n_loci + _BACKGROUND_LOCI]]
    pairs = [(j, j + 1) for j in range(1, n_loci, 2)]
    partner = int(rng.integers(1, n_loci))  # drawn in any case, so that each seed keeps its set
    if n_loci % 2:
        pairs.append((partner, n_loci))
    interactions = []
    if cross_type == "bc":
        interactions = [(a, b, 4 * effect(_LARGE_EFFECT)) for a, b in pairs]  # on a product of two such indicators
    population = _Population(cross_type, n, chromosomes, loci + background, rng)
    genetic = population.genetic_values(loci, interactions)
    polygenic = population.genetic_values(background, (), n_loci)
    noise = np.sqrt(genetic.var() * (1 / heritabilities[n_loci - 2] - 1) - polygenic.var())
    y = genetic + polygenic + noise * rng.standard_normal(n)
    return Simulation(
        cross=population.cross(y, 0.0, 0.0), loci=tuple(loci), interactions=tuple(interactions), seed=seed
    )
