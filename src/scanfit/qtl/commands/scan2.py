"""`scan2`: every pair of loci."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import boundaries, grid_table
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.permutation_kernels import TIE
from scanfit.qtl.scanning.two_locus import STATISTICS, PairRules, PairScan, Piece
from scanfit.qtl.setup.sample import lod_of
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.run import Run


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scan2Result(Result):
    """A two-locus scan.

    Attributes
    ----------
    chromosomes, positions_cm
        The grid.
    surface : float32, shape (positions, positions)
        The full model's LOD above the diagonal, and the additive model's below it.
    best_full, best_additive : shape (chromosome pairs, 2)
        The grid points at which each pair of chromosomes has its two maxima.
    lods : shape (chromosome pairs, 5)
        Each pair's full, fv1, int, add and av1.
    maxima : shape (permutations, 6)
        Each permutation's highest full, fv1, int, add, av1 and one-locus LOD.
    model, separated_pairs
        "binary", and the number of pairs whose full model separates the 0s from the 1s. None for the normal model.
    """

    kind: ClassVar[str] = "qtl.scan2"
    trait: str
    n: int
    chromosomes: Array = axes("position")
    positions_cm: Floats = axes("position", units="cM")
    surface: Array = axes("position", "position")
    best_full: Ints = axes("pair", "locus")
    best_additive: Ints = axes("pair", "locus")
    lods: Floats = axes("pair", "full, fv1, int, add, av1")
    maxima: Floats = axes("permutation", "full, fv1, int, add, av1, one")
    model: str | None = None
    separated_pairs: int | None = None

    @property
    def pairs(self) -> list[dict[str, Any]]:
        """For each pair of chromosomes, the five LODs, their positions and their adjusted p-values."""
        return records({**self._columns(), **self._positions(), **self._p_values()})

    def threshold(self, level: float = 0.05) -> dict[str, float]:
        """The genome-wide thresholds of the five LODs, and of the one-locus LOD as "one"."""
        names = (*STATISTICS, "one")
        return {name: significance.threshold(column, level) for name, column in zip(names, self.maxima.T, strict=True)}

    def _thresholds(self) -> dict[str, dict[str, float]]:
        return {f"{level:g}": self.threshold(level) for level in significance.LEVELS if len(self.maxima)}

    def _positions(self) -> Columns:
        places = np.hstack([self.best_full, self.best_additive]).T
        return dict(zip(("pos1f", "pos2f", "pos1a", "pos2a"), self.positions_cm[places], strict=True))

    def _p_values(self) -> Columns:
        return {
            f"p_{name}": significance.p_values(self.maxima[:, i], self.lods[:, i])
            for i, name in enumerate(STATISTICS)
            if len(self.maxima)
        }

    def _columns(self) -> Columns:
        first, second = self.chromosomes[self.best_full.T]
        return {"chr1": first, "chr2": second, **dict(zip(STATISTICS, self.lods.T, strict=True))}

    def _summary(self) -> dict[str, Any]:
        return {
            "trait": self.trait,
            "n": self.n,
            "pairs": self.pairs,
            "thresholds": self._thresholds(),
            "perms": len(self.maxima),
            "seed": self.provenance.seed,
        }

    def _later_keys(self) -> dict[str, Any]:
        return {"model": self.model, "separated_pairs": self.separated_pairs} if self.model else {}

    def _text(self) -> str:
        # One strong locus lifts `full` for all its pairs, so rank by what the second locus adds.
        order = np.argsort(-self.lods[:, STATISTICS.index("fv1")], kind="stable")
        columns = {**self._columns(), **self._positions(), **self._p_values()}
        shown = (
            "chr1",
            "chr2",
            "pos1f",
            "pos2f",
            "full",
            "fv1",
            "int",
            "pos1a",
            "pos2a",
            "add",
            "av1",
            "p_fv1",
            "p_int",
            "p_av1",
        )
        table = {name: columns[name][order] for name in shown if name in columns}
        model = f", {self.model} model" if self.model else ""
        lines = [
            f"Two-locus scan of {self.trait}, {self.n:,} individuals{model}; chromosome pairs by fv1",
            text_table(table, dict.fromkeys(self._p_values(), ".3g"), most=10),
        ]
        if levels := self._thresholds():
            table = {"level": list(levels)} | {
                name: [row[name] for row in levels.values()] for name in (*STATISTICS, "one")
            }
            lines.append(
                f"LOD thresholds from {len(self.maxima):,} permutations (seed "
                f"{self.provenance.seed})\n{text_table(table)}"
            )
        return "\n\n".join(lines)


def scan2(
    cross: Cross | PathLike,
    trait: str,
    *,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    seed: int | None = None,
    model: str = "normal",
    run: Run | None = None,
) -> Scan2Result:
    """Scan every pair of grid points, with and without their interaction.

    As in R/qtl, two loci on one chromosome interact through their joint genotype probabilities.
    `model` is "normal", or "binary" for logistic regression. The other parameters are those of `scan`.
    """
    if model != "normal":
        from scanfit.qtl.likelihoods.binary_pairs import BinaryPairScan
        from scanfit.qtl.likelihoods.choice import require_binary

        require_binary("scan2", model, design)
    study = Study(cross, trait, design, grid, perms, resumed_seed(seed, run), model=model)
    study.require_room(2, 1)
    chromosomes, positions_cm, _ = grid_table(study.genome)
    starts = boundaries(chromosomes)
    places, lods = [], []
    with study.workers(run, Scan2Result.kind, model=model) as workers:
        binary = None if model == "normal" else BinaryPairScan(study, workers)
        pairs = binary or PairScan(study, PairRules(), workers)
        singles = pairs.singles(study.sample)
        surface = np.zeros((len(chromosomes), len(chromosomes)), np.float32)
        with workers.stage("Scanning pairs", pairs.n_pairs):
            for (i, j), pieces in groupby(pairs.fits(study.sample), lambda outcome: outcome[:2]):
                lowest, best = _fill_surface(surface, pieces, starts, study.sample.n)
                places.append(best)
                lods.append(pairs.statistics(i, j, lowest, singles))
        maxima = pairs.permuted()
    of_model = binary.fields() if binary else {}
    return Scan2Result(
        **study.common(model=model),
        **of_model,
        chromosomes=chromosomes,
        positions_cm=positions_cm,
        surface=surface,
        best_full=np.array(places)[:, 1],
        best_additive=np.array(places)[:, 0],
        lods=np.array(lods),
        maxima=maxima,
    )


def _fill_surface(
    surface: Array, pieces: Iterable[tuple[int, int, Piece, Floats]], starts: Ints, n: int
) -> tuple[Floats, Ints]:
    """Enter the LODs of one pair of chromosomes.

    Returns the least RSS1/RSS0 of the additive and of the full model, and the two grid points of each.
    """
    lowest = np.full(2, np.inf)
    best = np.zeros((2, 2), np.int64)
    for i, j, piece, fits in pieces:
        first, second = np.broadcast_arrays(piece.places[0] + starts[i], piece.places[1] + starts[j])
        surface[second, first], surface[first, second] = lod_of(fits, n)
        for model, values in enumerate(fits):
            least = values.min()
            if least < lowest[model] - TIE:
                at = np.argmax(values <= least + TIE)
                best[model] = first.flat[at], second.flat[at]
            lowest[model] = min(lowest[model], least)
    return lowest, best
