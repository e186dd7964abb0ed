"""Branch and bound in rounds, so that it runs in parallel and still gives the same answer every time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scanfit.qtl.searching.bounds import (
    BEST,
    EFFORT,
    EVALUATIONS,
    MOST_CHILDREN,
    TALLY_SIZE,
    Exploration,
    Stacks,
    Tree,
    explore,
)
from scanfit.qtl.searching.lattice import IMPROVEMENT, Lattice
from scanfit.qtl.searching.least_squares import Tables, new_regressor
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.workers import Workers

EFFORT_UNIT = 1e9  # the kernel counts its effort in about nanoseconds
_MOST_TASKS = 64  # in a round; it does not depend on the threads, so that the answer does not either
_SLICE = 2e6  # one task's effort in one round: tasks learn of each other's best model only between rounds
_PARKING = 2048  # places for each task in one round
_LARGEST_POOL = 2_000_000  # open nodes; with more, the search goes depth first to save memory
_SHARE_TAKEN = 0.3  # of the open nodes, lowest floors first, in each pass
_NO_FLOOR = -1.0  # of a node that has not been bounded: below any RSS1/RSS0


@dataclass
class Incumbents:
    """For each trait the best model so far: its loci in map order, its wiring and its RSS1/RSS0."""

    loci: Ints
    wiring: Ints
    values: Floats


class _Nodes(NamedTuple):
    """Nodes, a row each, and their lower bounds on RSS1/RSS0."""

    rows: Array
    floors: Floats

    def take(self, which: Array | slice) -> "_Nodes":
        return _Nodes(self.rows[which], self.floors[which])


def _joined(parts: Sequence[_Nodes]) -> _Nodes:
    return _Nodes(np.concatenate([part.rows for part in parts]), np.concatenate([part.floors for part in parts]))


def _unbounded(rows: Array) -> _Nodes:
    return _Nodes(rows, np.full(len(rows), _NO_FLOOR))


class BranchAndBound:
    """The search of the whole grid for models of one size. See `bounds` for its nodes and its kernel."""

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
        self.tables = tables
        self.lattice = lattice
        self.workers = workers
        self.n_loci = n_loci
        n_points = len(lattice.shape)
        self.tree = Tree(
            wirings=wirings,
            blocked=np.zeros(n_points, bool) if blocked is None else blocked,
            most_columns=most_columns,
            prune=int(prune),
            goal=math.inf,
            budget=0.0,
        )
        self.roots = np.array([[0, n_points - 1] * n_loci + [wiring] for wiring in range(len(wirings))], np.int32)
        # Room for the siblings that wait on a stack while each locus is narrowed down to one point.
        n_chromosomes = len(np.unique(lattice.home[:, 0]))
        self._depth = (n_loci + 1) * (MOST_CHILDREN + 4 * n_points.bit_length() + n_chromosomes)
        self.evaluations = 0.0

    def _stacks(self, dealt: Sequence[_Nodes], values: Floats, parking: int = 0) -> Stacks:
        """A stack for each task, which starts with these nodes and has these values to beat."""
        counts = np.array([len(own.rows) for own in dealt])
        n_tasks, width = len(dealt), self.roots.shape[1]
        capacity = counts.max() + self._depth + parking
        stacks = Stacks(
            nodes=np.empty((n_tasks, capacity, width), np.int32),
            floors=np.empty((n_tasks, capacity)),
            counts=np.column_stack([counts, np.zeros_like(counts)]),
            best=np.full((n_tasks, width), -1, np.int32),
            tallies=np.zeros((n_tasks, TALLY_SIZE)),
        )
        for task, own in enumerate(dealt):
            stacks.nodes[task, : counts[task]] = own.rows
            stacks.floors[task, : counts[task]] = own.floors
        stacks.tallies[:, BEST] = values
        return stacks

    def _explore(self, targets: Floats, stacks: Stacks, goal: float, budget: float) -> None:
        job = Exploration(
            lattice=self.lattice,
            tree=self.tree._replace(goal=float(goal), budget=float(budget)),
            regressor=new_regressor(self.tables, targets[0], self.n_loci, self.tree.most_columns),
            targets=targets,
            stacks=stacks,
        )
        self.workers.drive(explore, job, len(stacks.counts))
        self.evaluations += stacks.tallies[:, EVALUATIONS].sum()

    def each(self, targets: Floats, best: Incumbents, effort: float) -> Array:
        """Improve many traits' models, each on one thread within `effort`. Returns which are certified."""
        stacks = self._stacks([_unbounded(self.roots)] * len(targets), best.values)
        self._explore(targets, stacks, math.inf, effort * EFFORT_UNIT)
        for task in range(len(targets)):
            _adopt(best, task, stacks, task)
        return np.asarray(stacks.counts[:, 0] == 0)

    def beat(self, targets: Floats, best: Incumbents) -> None:
        """Replace one trait's model by the best that beats it, in a single round: for small searches."""
        homes = np.unique(self.lattice.home, axis=0)
        roots = np.tile(self.roots, (len(homes), 1, 1))
        roots[:, :, :2] = homes[:, None]  # each task has the first locus on one chromosome,
        roots[:, :, 2:-1:2] = homes[:, None, :1]  # and the others from there on
        stacks = self._stacks([_unbounded(own) for own in roots], best.values)
        self._explore(targets, stacks, math.inf, math.inf)
        _adopt(best, 0, stacks, int(stacks.tallies[:, BEST].argmin()))

    def one(self, targets: Floats, best: Incumbents, effort: float) -> float:
        """Improve one trait's model on all threads. Returns a lower bound on any model's RSS1/RSS0.

        The bound is the best model's own value if that is certified. Nodes are taken lowest floor
        first, a share at a time, so that it rises steadily; depth first only if memory runs short.
        """
        budget = effort * EFFORT_UNIT
        nodes = _unbounded(self.roots)
        while len(nodes.rows) and budget > 0:
            goal = math.inf
            if self.tree.prune and len(nodes.rows) < _LARGEST_POOL:
                goal = max(float(np.quantile(nodes.floors, _SHARE_TAKEN)) + IMPROVEMENT, 0.0)
            taken = nodes.floors < goal
            waiting = [nodes.take(~taken)]
            nodes = nodes.take(taken)
            n_parked = 0
            while len(nodes.rows) and budget > 0:
                if n_parked >= _LARGEST_POOL:
                    goal = math.inf
                nodes, parked, spent = self._round(targets, best, nodes, goal, budget)
                waiting.append(parked)
                n_parked += len(parked.rows)
                budget -= spent
            nodes = _joined([nodes, *waiting])
            nodes = nodes.take(nodes.floors < best.values[0] - IMPROVEMENT)
        return max(float(nodes.floors.min()), 0.0) if len(nodes.rows) else float(best.values[0])

    def _round(
        self, targets: Floats, best: Incumbents, nodes: _Nodes, goal: float, budget: float
    ) -> tuple[_Nodes, _Nodes, float]:
        """Deal out nodes and let each task work a little. Returns those still open, those parked, and the effort."""
        n_tasks = min(len(nodes.rows), _MOST_TASKS)
        n_kept = max(len(nodes.rows) - _MOST_TASKS * _PARKING, 0)
        dealt = [nodes.take(slice(n_kept + task, None, n_tasks)) for task in range(n_tasks)]
        stacks = self._stacks(dealt, best.values, _PARKING)
        # Short rounds at first, until there are nodes for all.
        self._explore(targets, stacks, goal, min(_SLICE * (n_tasks / _MOST_TASKS) ** 0.5, budget / n_tasks))
        spent = stacks.tallies[:, EFFORT].sum()
        self.workers.advance(spent / EFFORT_UNIT)
        _adopt(best, 0, stacks, int(stacks.tallies[:, BEST].argmin()))
        places = np.arange(stacks.floors.shape[1])
        on_stacks = _Nodes(stacks.nodes, stacks.floors)
        still_open = on_stacks.take(places < stacks.counts[:, :1])
        parked = on_stacks.take(places[::-1] < stacks.counts[:, 1:])
        return _joined([nodes.take(slice(n_kept)), still_open]), parked, spent


def _adopt(best: Incumbents, trait: int, stacks: Stacks, task: int) -> None:
    """Make a task's best model the trait's, if it found one."""
    if stacks.best[task, 0] >= 0:
        best.loci[trait], best.wiring[trait] = stacks.best[task, :-1:2], stacks.best[task, -1]
        best.values[trait] = stacks.tallies[task, BEST]
