"""Branch and bound in rounds, so that it runs in parallel and still gives the same answer every time."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.qtl.searching.bounds import (
    BEST,
    EFFORT,
    EVALUATIONS,
    MOST_CHILDREN,
    Exploration,
    Stacks,
    Tree,
    explore,
)
from scanfit.qtl.searching.lattice import IMPROVEMENT, Lattice
from scanfit.qtl.searching.least_squares import Tables, new_work
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.workers import Workers

EFFORT_UNIT = 1e9  # the kernel counts its effort in about nanoseconds
_MOST_TASKS = 64
_SLICE = 2e6  # one task's effort in one round
_PARKING = 2048  # places for each task in one round
_LARGEST_POOL = 2_000_000


@dataclass
class Incumbents:
    """For each trait the best model so far: its loci in map order, its wiring and its RSS1/RSS0."""

    loci: Ints
    wiring: Ints
    values: Floats


class BranchAndBound:
    def __init__(
        self,
        tables: Tables,
        lattice: Lattice,
        wirings: Ints,
        n_loci: int,
        most_columns: int,
        workers: Workers,
        prune: bool = True,
        blocked: Array | None = None,
    ) -> None:
        self.tables, self.lattice, self.workers = tables, lattice, workers
        n_points = len(lattice.shape)
        self.tree = Tree(
            wirings,
            np.zeros(n_points, bool) if blocked is None else blocked,
            most_columns,
            int(prune),
            math.inf,
            0.0,
        )
        self.roots = np.array([[0, n_points - 1] * n_loci + [wiring] for wiring in range(len(wirings))], np.int32)
        self._depth = (n_loci + 1) * (MOST_CHILDREN + 4 * n_points.bit_length() + len(np.unique(lattice.home[:, 0])))
        self.evaluations = 0.0

    def _stacks(self, nodes: list[Array], floors: list[Floats], values: Floats, parking: int = 0) -> Stacks:
        counts = np.array(list(map(len, nodes)))
        shape = len(nodes), counts.max() + self._depth + parking, self.roots.shape[1]
        stacks = Stacks(
            np.empty(shape, np.int32),
            np.empty(shape[:2]),
            np.column_stack([counts, 0 * counts]),
            np.full(shape[::2], -1, np.int32),
            np.zeros((len(nodes), 3)),
        )
        for task, count in enumerate(counts):
            stacks.nodes[task, :count], stacks.floors[task, :count] = nodes[task], floors[task]
        stacks.tallies[:, BEST] = values
        return stacks

    def _explore(self, targets: Floats, stacks: Stacks, goal: float, budget: float) -> None:
        tree = self.tree._replace(goal=float(goal), budget=float(budget))
        work = new_work(self.tables, self.roots.shape[1] // 2, targets.shape[1], tree.most_columns)
        self.workers.drive(
            explore, Exploration(self.tables, self.lattice, tree, work, targets, stacks), len(stacks.counts)
        )
        self.evaluations += stacks.tallies[:, EVALUATIONS].sum()

    def each(self, targets: Floats, best: Incumbents, effort: float) -> Array:
        """Improve many traits' models, each on one thread within `effort`. Returns which are certified."""
        stacks = self._stacks([self.roots] * len(targets), [np.full(len(self.roots), -1.0)] * len(targets), best.values)
        self._explore(targets, stacks, math.inf, effort * EFFORT_UNIT)
        for task in range(len(targets)):
            _adopt(best, task, stacks, task)
        return np.asarray(stacks.counts[:, 0] == 0)

    def beat(self, targets: Floats, best: Incumbents) -> None:
        """Replace one trait's model by the best that beats it, in a single round: for small searches."""
        roots = np.tile(self.roots, (len(homes := np.unique(self.lattice.home, axis=0)), 1, 1))
        roots[:, :, :2] = homes[:, None]
        roots[:, :, 2:-1:2] = homes[:, None, :1]
        stacks = self._stacks(list(roots), list(np.full(roots.shape[:2], -1.0)), best.values)
        self._explore(targets, stacks, math.inf, math.inf)
        _adopt(best, 0, stacks, int(stacks.tallies[:, BEST].argmin()))

    def one(self, targets: Floats, best: Incumbents, effort: float) -> float:
        """Improve one trait's model on all threads. Returns a lower bound on any model's RSS1/RSS0.

        The bound is the best model's own value if that is certified. Nodes are taken lowest floor
        first, a share at a time, so that it rises steadily; depth first only if memory runs short.
        """
        budget = effort * EFFORT_UNIT
        nodes, floors = self.roots, np.full(len(self.roots), -1.0)
        while len(nodes) and budget > 0:
            goal = math.inf
            if self.tree.prune and len(nodes) < _LARGEST_POOL:
                goal = max(float(np.quantile(floors, 0.3)) + IMPROVEMENT, 0.0)
            taken = floors < goal
            pools = [(nodes[~taken], floors[~taken])]
            nodes, floors, held = nodes[taken], floors[taken], 0
            while len(nodes) and budget > 0:
                nodes, floors, parked, spent = self._round(
                    targets, best, nodes, floors, goal if held < _LARGEST_POOL else math.inf, budget
                )
                pools.append(parked)
                held, budget = held + len(parked[1]), budget - spent
            nodes, floors = map(np.concatenate, zip((nodes, floors), *pools, strict=True))
            alive = floors < best.values[0] - IMPROVEMENT
            nodes, floors = nodes[alive], floors[alive]
        return max(float(floors.min()), 0.0) if len(nodes) else float(best.values[0])

    def _round(
        self, targets: Floats, best: Incumbents, nodes: Array, floors: Floats, goal: float, budget: float
    ) -> tuple[Array, Floats, tuple[Array, Floats], float]:
        """Deal out nodes and let each task work a little. Returns those still open, those parked, and the effort."""
        tasks, kept = min(len(nodes), _MOST_TASKS), max(len(nodes) - _MOST_TASKS * _PARKING, 0)
        dealt = [[array[kept + i :: tasks] for i in range(tasks)] for array in (nodes, floors)]
        stacks = self._stacks(dealt[0], dealt[1], best.values, _PARKING)
        # Short rounds at first, until there are nodes for all.
        self._explore(targets, stacks, goal, min(_SLICE * (tasks / _MOST_TASKS) ** 0.5, budget / tasks))
        spent = stacks.tallies[:, EFFORT].sum()
        self.workers.advance(spent / EFFORT_UNIT)
        _adopt(best, 0, stacks, int(stacks.tallies[:, BEST].argmin()))
        places = np.arange(stacks.floors.shape[1])
        open_, parked = places < stacks.counts[:, :1], places[::-1] < stacks.counts[:, 1:]
        nodes, floors = (
            np.vstack([nodes[:kept], stacks.nodes[open_]]),
            np.append(floors[:kept], stacks.floors[open_]),
        )
        return nodes, floors, (stacks.nodes[parked], stacks.floors[parked]), spent


def _adopt(best: Incumbents, trait: int, stacks: Stacks, task: int) -> None:
    if stacks.best[task, 0] >= 0:
        best.loci[trait], best.wiring[trait] = stacks.best[task, :-1:2], stacks.best[task, -1]
        best.values[trait] = stacks.tallies[task, BEST]
