"""The moves of stepwise selection."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.lattice import IMPROVEMENT, Move
from scanfit.qtl.searching.space import Fitter, Space
from scanfit.qtl.searching.wiring import Pairs, as_array, relabelled
from scanfit.qtl.setup.sample import lod_of, orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_JOINT_REACH_CM = 12.0  # how far each of two loci may go when they move together
_MOST_BOUND_COLUMNS = 24  # for each score of a locus, in the search for two more loci
_NEIGHBOURS_REFINED = 3  # of the final model; refining is costly, and seldom lifts a poor one to the top
_SAME_PLOD = 1e-9  # rounding


@dataclass(frozen=True)
class GridModel:
    """A model whose loci are on the grid."""

    loci: tuple[int, ...] = ()  # grid points
    pairs: Pairs = ()
    value: float = 1.0  # RSS1/RSS0

    def in_map_order(self) -> "GridModel":
        ranks = np.argsort(np.argsort(self.loci)).tolist()
        return GridModel(tuple(sorted(self.loci)), relabelled(self.pairs, ranks), self.value)


class Selection:
    """A walk among models by their penalised LOD (Manichaikul et al. 2009)."""

    def __init__(
        self, study: Study, space: Space, penalties: Sequence[float], interacting: bool, workers: Workers
    ) -> None:
        self.space = space
        self.penalties = penalties
        self.interacting = interacting
        self.workers = workers
        self.n = study.sample.n
        self.residual = study.residual(study.sex_linked)
        self.covariates = study.sample.null(study.sex_linked).covariates
        self.fitter = Fitter(space, self.covariates, n_columns=0, interacting=interacting, fits=0.0)
        self.targets = self.fitter.targets(self.residual[None, None])

    def penalty(self, n_loci: int, pairs: Pairs) -> float:
        """Each connected group of interacting loci has one light interaction, and the rest are heavy."""
        main, heavy, light = self.penalties
        groups: list[set[int]] = []
        for pair in pairs:
            touched = [group for group in groups if group & set(pair)]
            groups = [group for group in groups if group not in touched] + [set(pair).union(*touched)]
        return main * n_loci + light * len(groups) + heavy * (len(pairs) - len(groups))

    def plod(self, model: GridModel) -> float:
        return float(lod_of(model.value, self.n)) - self.penalty(len(model.loci), model.pairs)

    def describe(self, model: GridModel) -> str:
        model = model.in_map_order()
        places = [(self.space.genome[i], place) for i, place in map(self.space.locate, model.loci)]
        labels = [f"{part.name}@{part.position_of(place):.1f}" for part, place in places]
        return " + ".join([*labels, *(f"{labels[a]}:{labels[b]}" for a, b in model.pairs)]) or "no locus"

    def run(self, max_loci: int) -> list[GridModel]:
        """The models visited: up to `max_loci` by the best addition each time, and back by the best removal.

        That is done twice, with and without additions of two loci at once: a pair can use up the room
        that single steps would have put to better use.
        """
        path = [GridModel()]
        with self.workers.stage("Selecting", 4 * max_loci):  # two passes, each up and down
            for most_added in (2, 1):
                upwards = self._forwards(max_loci, most_added)
                path += upwards[1:]
                path += self._backwards(upwards[-1])
                if not any(len(after.loci) - len(before.loci) == 2 for before, after in pairwise(upwards)):
                    break  # single steps would only take the same way again
            path += self._better_neighbours(max(path, key=self.plod))
        return path

    def _forwards(self, max_loci: int, most_added: int) -> list[GridModel]:
        """From the model with no locus, which comes first."""
        path = [GridModel()]
        while (size := len(path[-1].loci)) < max_loci:
            larger = self._best_addition(path[-1], min(most_added, max_loci - size))
            if larger is None:
                break
            self.workers.advance(len(larger.loci) - size)
            path.append(self._refined(larger))
        return path

    def _backwards(self, model: GridModel) -> Iterator[GridModel]:
        while len(model.loci) > 1:
            smaller = max(self._removals(model), key=self.plod)
            self.workers.advance(len(model.loci) - len(smaller.loci))
            model = self._refined(smaller)
            yield model

    def _better_neighbours(self, best: GridModel) -> Iterator[GridModel]:
        """Climb on from the best model of the passes, none of which has tried all of its neighbours."""
        while best.loci:
            nearby = sorted([*self._removals(best), *self._new_interactions(best)], key=self.plod)
            better = max(map(self._refined, nearby[-_NEIGHBOURS_REFINED:]), key=self.plod)
            if self.plod(better) <= self.plod(best) + _SAME_PLOD:
                return
            best = better
            yield best

    def _has_room(self, n_loci: int, n_pairs: int) -> bool:
        """A model keeps at least half of the degrees of freedom for its error."""
        return n_loci == 1 or 2 * self.space.n_columns(n_loci, n_pairs) <= self.n - len(self.covariates)

    def _slide(
        self,
        starts: Sequence[Sequence[int]],
        pairs: Sequence[Pairs],
        moves: Sequence[tuple[int, ...]],
        repeat: bool = False,
    ) -> list[GridModel]:
        """Make the same moves (locus, first point, last point) in several models of one size."""
        if not starts:
            return []
        loci, wired = np.array(starts, np.int64), np.array(list(map(as_array, pairs)))
        in_full = [
            Move(locus=j, n_loci=loci.shape[1], n_pairs=wired.shape[1], first=first, last=last)
            for j, first, last in moves
        ]
        targets = np.repeat(self.targets, len(loci), axis=0)
        job = self.fitter.slide(targets, loci, wired, in_full, self.workers, repeat=repeat)
        return [
            GridModel(tuple(row), own, value)
            for row, own, value in zip(loci.tolist(), pairs, job.values, strict=True)
            if np.isfinite(value)
        ]

    def _rewired(self, loci: tuple[int, ...], wirings: Sequence[Pairs]) -> list[GridModel]:
        """These loci, fitted where they are, with each set of interactions."""
        if not loci:
            return [GridModel()]
        stay = (0, loci[0], loci[0])
        return self._slide([loci] * len(wirings), wirings, [stay])

    def _new_interactions(self, model: GridModel) -> list[GridModel]:
        if not (self.interacting and model.loci and self._has_room(len(model.loci), len(model.pairs) + 1)):
            return []
        absent = [pair for pair in combinations(range(len(model.loci)), 2) if pair not in model.pairs]
        return self._rewired(model.loci, [(*model.pairs, pair) for pair in absent])

    def _best_addition(self, model: GridModel, most_added: int) -> GridModel | None:
        d, n_pairs = len(model.loci), len(model.pairs)
        anywhere = [(d, 0, len(self.space.axis) - 1)]
        options = self._new_interactions(model)
        if self._has_room(d + 1, n_pairs):
            options += self._slide([(*model.loci, 0)], [model.pairs], anywhere)
        if self.interacting and self._has_room(d + 1, n_pairs + 1):
            options += self._slide([(*model.loci, 0)] * d, [(*model.pairs, (j, d)) for j in range(d)], anywhere)
        best = max(options, key=self.plod, default=None)
        wirings: list[Pairs] = [(), ((0, 1),)] if self.interacting else [()]
        for wiring in wirings:
            if best is not None and most_added >= 2 and self._has_room(d + 2, n_pairs + len(wiring)):
                best = self._best_pair(model, wiring, self.plod(best)) or best
        return best

    def _best_pair(self, model: GridModel, wiring: Pairs, to_beat: float) -> GridModel | None:
        """The best two loci to add at once, over the whole grid, if they raise the penalised LOD past `to_beat`."""
        d, lattice = len(model.loci), self.space.lattice
        pairs = (*model.pairs, *((a + d, b + d) for a, b in wiring))
        fixed = orthonormal(np.vstack([self.covariates, *self._columns(model)]))[0]
        residual = self.residual - (fixed @ self.residual) @ fixed
        left = float(residual @ residual)
        if left < IMPROVEMENT:
            return None
        fitter = Fitter(self.space, fixed, n_columns=0, interacting=bool(wiring), fits=0.0)
        blocked = np.zeros(len(self.space.axis), bool)
        for before, after in lattice.room[list(model.loci)]:
            blocked[before + 1 : after] = True
        most_columns = max(self.space.n_columns(2, 1), _MOST_BOUND_COLUMNS * self.space.n_scores)
        tree = BranchAndBound(
            fitter.tables, lattice, as_array(wiring)[None], 2, most_columns, self.workers, blocked=blocked
        )
        needed_lod = to_beat + self.penalty(d + 2, pairs)
        needed = 10 ** (-2 * needed_lod / self.n) / left  # as a share of what the model leaves unexplained
        best = Incumbents(loci=np.full((1, 2), -1), wiring=np.zeros(1, np.int64), values=np.array([needed]))
        tree.beat(fitter.targets(residual[None, None] / np.sqrt(left)), best)
        if best.loci[0, 0] < 0:
            return None
        return GridModel((*model.loci, *best.loci[0].tolist()), pairs, best.values[0] * left)

    def _columns(self, model: GridModel) -> Iterator[Floats]:
        lattice, loci = self.space.lattice, list(model.loci)
        scores = Basis(self.space.vectors, lattice.rows[loci], lattice.weight[loci]).columns()
        for layer in self.space.sample.modulators:
            yield from scores * layer
            yield from (score * scores[b] * layer for a, b in model.pairs for score in scores[a])

    def _removals(self, model: GridModel) -> list[GridModel]:
        options = self._rewired(
            model.loci, [tuple(other for other in model.pairs if other != pair) for pair in model.pairs]
        )
        for j in range(len(model.loci)):
            labels = [k - 1 if k > j else k for k in range(len(model.loci))]
            pairs = relabelled(tuple(pair for pair in model.pairs if j not in pair), labels)
            options += self._rewired(model.loci[:j] + model.loci[j + 1 :], [pairs])
        return options

    def _refined(self, model: GridModel) -> GridModel:
        """Move each locus along its chromosome; and, together, each two that interact or are linked."""
        home = self.space.lattice.home
        while model.loci:
            moves = [(j, *home[point]) for j, point in enumerate(model.loci)]
            model = best = self._slide([model.loci], [model.pairs], moves, repeat=True)[0]
            for a, b in combinations(range(len(model.loci)), 2):
                if (a, b) in model.pairs or home[model.loci[a], 0] == home[model.loci[b], 0]:
                    best = min([best, *self._joint_moves(model, a, b)], key=lambda option: option.value)
            if best.value > model.value - IMPROVEMENT:
                break
            model = best
        return model

    def _joint_moves(self, model: GridModel, a: int, b: int) -> list[GridModel]:
        """For each free point near locus a, the model with it there and locus b at its best point nearby."""
        first, last = self._reach(model.loci[a])
        others = [point for j, point in enumerate(model.loci) if j not in (a, b)]
        before, after = self.space.lattice.room[others].T
        free = [p for p in range(first, last + 1) if not ((before < p) & (p < after)).any()]
        starts = [(*model.loci[:a], p, *model.loci[a + 1 :]) for p in free]
        return self._slide(starts, [model.pairs] * len(starts), [(b, *self._reach(model.loci[b]))])

    def _reach(self, point: int) -> tuple[int, int]:
        axis = self.space.axis
        first, last = self.space.lattice.home[point]
        low, high = np.searchsorted(axis, [axis[point] - _JOINT_REACH_CM, axis[point] + _JOINT_REACH_CM])
        return max(int(low), first), min(int(high), last)
