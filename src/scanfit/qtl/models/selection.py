"""The moves of stepwise selection."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.lattice import IMPROVEMENT
from scanfit.qtl.searching.space import Fitter, Space
from scanfit.qtl.searching.wiring import Pairs, as_array, relabelled
from scanfit.qtl.setup.sample import lod_of, orthonormal
from scanfit.qtl.setup.study import Study
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_JOINT_REACH_CM = 12.0
_MOST_BOUND_COLUMNS = 24


@dataclass(frozen=True)
class Model:
    loci: tuple[int, ...] = ()  # grid points
    pairs: Pairs = ()
    value: float = 1.0  # RSS1/RSS0

    def in_map_order(self) -> "Model":
        ranks = np.argsort(np.argsort(self.loci)).tolist()
        return Model(tuple(sorted(self.loci)), relabelled(self.pairs, ranks), self.value)


class Selection:
    def __init__(
        self, study: Study, space: Space, penalties: Sequence[float], interacting: bool, workers: Workers
    ) -> None:
        self.space, self.penalties, self.interacting, self.workers = space, penalties, interacting, workers
        self.n, self.residual = study.sample.n, study.residual(study.sex_linked)
        self.covariates = study.sample.null(study.sex_linked).covariates
        self.fitter = Fitter(space, self.covariates, 0, interacting, 0.0)
        self.targets = self.fitter.targets(self.residual[None, None])

    def penalty(self, n_loci: int, pairs: Pairs) -> float:
        """Each connected group of interacting loci has one light interaction, and the rest are heavy."""
        main, heavy, light = self.penalties
        groups: list[set[int]] = []
        for pair in pairs:
            touched = [group for group in groups if group & set(pair)]
            groups = [group for group in groups if group not in touched] + [set(pair).union(*touched)]
        return main * n_loci + light * len(groups) + heavy * (len(pairs) - len(groups))

    def plod(self, model: Model) -> float:
        return float(lod_of(model.value, self.n)) - self.penalty(len(model.loci), model.pairs)

    def describe(self, model: Model) -> str:
        model = model.in_map_order()
        places = [(self.space.genome[i], place) for i, place in map(self.space.locate, model.loci)]
        labels = [f"{part.name}@{part.position_of(place):.1f}" for part, place in places]
        return " + ".join([*labels, *(f"{labels[a]}:{labels[b]}" for a, b in model.pairs)]) or "no locus"

    def run(self, max_loci: int) -> list[Model]:
        """The models visited: up to `max_loci` by the best addition each time, and back by the best removal.

        That is done twice, with and without additions of two loci at once: a pair can use up the room
        that single steps would have put to better use.
        """
        path = [Model()]
        with self.workers.stage("Selecting", 4 * max_loci):
            for most_added in (2, 1):
                model, start = Model(), len(path)
                while len(model.loci) < max_loci and (
                    larger := self._best_addition(model, min(most_added, max_loci - len(model.loci)))
                ):
                    self.workers.advance(len(larger.loci) - len(model.loci))
                    path.append(model := self._refined(larger))
                took_pairs = any(
                    len(after.loci) - len(before.loci) == 2 for before, after in pairwise([Model(), *path[start:]])
                )
                while len(model.loci) > 1:
                    smaller = max(self._removals(model), key=self.plod)
                    self.workers.advance(len(model.loci) - len(smaller.loci))
                    path.append(model := self._refined(smaller))
                if not took_pairs:
                    break
            best = max(path, key=self.plod)  # no pass has tried all of this one's neighbours
            while best.loci:
                nearby = [*self._removals(best), *self._new_interactions(best)]
                better = max(map(self._refined, sorted(nearby, key=self.plod)[-3:]), key=self.plod)
                if self.plod(better) <= self.plod(best) + 1e-9:
                    break
                path.append(best := better)
        return path

    def _has_room(self, n_loci: int, n_pairs: int) -> bool:
        """A model keeps at least half of the degrees of freedom for its error."""
        return n_loci == 1 or 2 * self.space.n_columns(n_loci, n_pairs) <= self.n - len(self.covariates)

    def _slide(
        self,
        starts: Sequence[Sequence[int]],
        pairs: Sequence[Pairs],
        moves: Sequence[tuple[int, ...]],
        repeat: bool = False,
    ) -> list[Model]:
        """Make the same moves (locus, first point, last point) in several models of one size."""
        if not starts:
            return []
        loci, wired = np.array(starts, np.int64), np.array(list(map(as_array, pairs)))
        order = [(j, loci.shape[1], wired.shape[1], first, last) for j, first, last in moves]
        job = self.fitter.slide(np.repeat(self.targets, len(loci), axis=0), loci, wired, order, repeat, self.workers)
        return [
            Model(tuple(row), own, value)
            for row, own, value in zip(loci.tolist(), pairs, job.values, strict=True)
            if np.isfinite(value)
        ]

    def _rewired(self, loci: tuple[int, ...], wirings: Sequence[Pairs]) -> list[Model]:
        return self._slide([loci] * len(wirings), wirings, [(0, loci[0], loci[0])]) if loci else [Model()]

    def _new_interactions(self, model: Model) -> list[Model]:
        if not (self.interacting and model.loci and self._has_room(len(model.loci), len(model.pairs) + 1)):
            return []
        absent = [pair for pair in combinations(range(len(model.loci)), 2) if pair not in model.pairs]
        return self._rewired(model.loci, [(*model.pairs, pair) for pair in absent])

    def _best_addition(self, model: Model, most_added: int) -> Model | None:
        d, n_pairs, anywhere = (
            len(model.loci),
            len(model.pairs),
            [(len(model.loci), 0, len(self.space.axis) - 1)],
        )
        options = self._new_interactions(model)
        if self._has_room(d + 1, n_pairs):
            options += self._slide([(*model.loci, 0)], [model.pairs], anywhere)
        if self.interacting and self._has_room(d + 1, n_pairs + 1):
            options += self._slide([(*model.loci, 0)] * d, [(*model.pairs, (j, d)) for j in range(d)], anywhere)
        best = max(options, key=self.plod, default=None)
        for wiring in [(), ((0, 1),)][: 1 + self.interacting]:
            if best is not None and most_added >= 2 and self._has_room(d + 2, n_pairs + len(wiring)):
                best = self._best_pair(model, wiring, self.plod(best)) or best
        return best

    def _best_pair(self, model: Model, wiring: Pairs, to_beat: float) -> Model | None:
        """The best two loci to add at once, over the whole grid, if they raise the penalised LOD past `to_beat`."""
        d, lattice = len(model.loci), self.space.lattice
        pairs = (*model.pairs, *((a + d, b + d) for a, b in wiring))
        fixed = orthonormal(np.vstack([self.covariates, *self._columns(model)]))[0]
        residual = self.residual - (fixed @ self.residual) @ fixed
        left = float(residual @ residual)
        if left < IMPROVEMENT:
            return None
        fitter = Fitter(self.space, fixed, 0, bool(wiring), 0.0)
        blocked = np.zeros(len(self.space.axis), bool)
        for before, after in lattice.room[list(model.loci)]:
            blocked[before + 1 : after] = True
        most_columns = max(self.space.n_columns(2, 1), _MOST_BOUND_COLUMNS * self.space.n_scores)
        tree = BranchAndBound(
            fitter.tables, lattice, as_array(wiring)[None], 2, most_columns, self.workers, blocked=blocked
        )
        needed = 10 ** (-2 * (to_beat + self.penalty(d + 2, pairs)) / self.n) / left
        best = Incumbents(np.full((1, 2), -1), np.zeros(1, np.int64), np.array([needed]))
        tree.beat(fitter.targets(residual[None, None] / np.sqrt(left)), best)
        return (
            Model((*model.loci, *best.loci[0].tolist()), pairs, best.values[0] * left) if best.loci[0, 0] >= 0 else None
        )

    def _columns(self, model: Model) -> Iterator[Floats]:
        lattice, loci = self.space.lattice, list(model.loci)
        scores = Basis(self.space.vectors, lattice.rows[loci], lattice.weight[loci]).columns()
        for layer in self.space.sample.modulators:
            yield from scores * layer
            yield from (score * scores[b] * layer for a, b in model.pairs for score in scores[a])

    def _removals(self, model: Model) -> list[Model]:
        options = self._rewired(
            model.loci, [tuple(other for other in model.pairs if other != pair) for pair in model.pairs]
        )
        for j in range(len(model.loci)):
            labels = [k - (k > j) for k in range(len(model.loci))]
            pairs = relabelled(tuple(pair for pair in model.pairs if j not in pair), labels)
            options += self._rewired(model.loci[:j] + model.loci[j + 1 :], [pairs])
        return options

    def _refined(self, model: Model) -> Model:
        """Move each locus along its chromosome; and, together, each two that interact or are linked."""
        space, home = self.space, self.space.lattice.home
        while model.loci:
            moves = [(j, *home[point]) for j, point in enumerate(model.loci)]
            model = best = self._slide([model.loci], [model.pairs], moves, repeat=True)[0]
            for a, b in combinations(range(len(model.loci)), 2):
                if (a, b) in model.pairs or home[model.loci[a], 0] == home[model.loci[b], 0]:
                    first, last = self._reach(model.loci[a])
                    crowded = space.lattice.room[[point for j, point in enumerate(model.loci) if j not in (a, b)]]
                    free = [p for p in range(first, last + 1) if not ((crowded[:, 0] < p) & (p < crowded[:, 1])).any()]
                    starts = [(*model.loci[:a], p, *model.loci[a + 1 :]) for p in free]
                    options = self._slide(starts, [model.pairs] * len(starts), [(b, *self._reach(model.loci[b]))])
                    best = min([best, *options], key=lambda option: option.value)
            if best.value > model.value - IMPROVEMENT:
                break
            model = best
        return model

    def _reach(self, point: int) -> tuple[int, int]:
        axis, (first, last) = self.space.axis, self.space.lattice.home[point]
        low, high = np.searchsorted(axis, [axis[point] - _JOINT_REACH_CM, axis[point] + _JOINT_REACH_CM])
        return max(int(low), first), min(int(high), last)
