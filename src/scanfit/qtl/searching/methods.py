"""The search methods, each for a batch of traits on one sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanfit.optimize import direct
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.searching.batch.certifier import Certifier
from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.continuous import Searches, Terrain, new_terrain, search_trait
from scanfit.qtl.searching.exhaustive import Enumeration, GridProducts, search_from
from scanfit.qtl.searching.lattice import Move
from scanfit.qtl.searching.least_squares import new_regressor
from scanfit.qtl.searching.plan import DIRECT_METHODS, Plan
from scanfit.qtl.searching.space import LARGEST_GRAM, Fitter, Space
from scanfit.qtl.searching.wiring import as_array, relabelled
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.runtime.arrays import Array, Floats, Ints, aligned_zeros, round_up
from scanfit.runtime.lanes import NARROW, WIDE
from scanfit.runtime.workers import Workers

_LEAST_TREE_EFFORT = 0.3  # so that a small search need not compile the certifier as well
_MOST_BOUND_COLUMNS = 96  # a bound on more columns is costly, and explains so much that it rarely prunes


@dataclass
class Found:
    """For each trait: its loci in map order, as grid points or as coordinates, and how they were found."""

    loci: Array
    wiring: Ints
    values: Floats
    evaluations: Floats
    certified: Array
    floor: float = 0.0  # of a single trait: no model on the grid has a lower RSS1/RSS0
    tallies: Floats | None = None

    def improve(self, other: "Found") -> None:
        """Take the other search's model where it is the better, and count its work."""
        better = other.values < self.values
        self.loci[better] = other.loci[better]
        self.wiring[better] = other.wiring[better]
        self.values[better] = other.values[better]
        self.evaluations += other.evaluations


class Searcher:
    """Runs a plan on traits that share a sample and the `fixed` covariates."""

    def __init__(self, space: Space, plan: Plan, fixed: Floats, n_traits: int, workers: Workers) -> None:
        self.space = space
        self.plan = plan
        self.workers = workers
        self.fitter = Fitter(
            space, fixed, plan.n_columns, bool(plan.pairs), n_traits * plan.expected_fits(len(space.axis))
        )

    def run(self, values: Floats, effort: float, alone: bool, targets: Floats | None = None) -> Found:
        """Search for values of shape (traits, moving covariates + 1, individuals), whose `targets` may be known.

        A trait that is `alone` has all threads to itself, and gets a bound if it is not certified.
        """
        plan = self.plan
        if targets is None:
            targets = self.fitter.targets(values)
        if plan.method in DIRECT_METHODS:
            return self._direct(targets)
        if plan.method == "forward":
            return self._forward(targets)
        if plan.method == "exhaustive":
            return self._exhaustive(values, targets, alone)
        # The better the first model, the more that branch and bound can prune.
        found = self._settle(targets, self._forward(targets))
        if alone:
            found = self._certify_if_affordable(values, targets, found, effort)
            if found.certified[0]:
                return found
        if plan.domain is not None:
            other = self._direct(targets)
            other.loci = self.space.nearest_points(other.loci)
            found.improve(self._settle(targets, other))
        found = self._bound(targets, found, effort, alone, prune=True)
        if alone and not found.certified[0] and not plan.pairs:
            found.floor = max(found.floor, self._whole_span(values[0]))
        return found

    def _certify_if_affordable(self, values: Floats, targets: Floats, found: Found, effort: float) -> Found:
        """One trait. The tree is the quicker where its loci stand out, and the certifier where they do not.

        So the tree first gets as much effort as the certifier would take. Neither needs DIRECT, which a first
        run would take long to compile.
        """
        certifier = Certifier(self.space, self.plan, self.fitter.fixed, values.shape[1] - 1)
        needed = certifier.effort(1)
        if needed >= effort:
            return found
        found = self._bound(targets, found, min(max(needed, _LEAST_TREE_EFFORT), effort), alone=True, prune=True)
        if not found.certified[0]:
            with self.workers.stage("Certifying", 1):
                best = certifier.run(values, effort, self.workers)
            found.improve(Found(**best._asdict()))
            found.certified = best.certified
        return found

    def descend(self, targets: Floats, starts: Sequence[Ints]) -> Found:
        """The best of the local searches from each start, whose loci are numbered as the plan's interactions are."""
        pairs = np.tile(as_array(self.plan.pairs), (len(targets), 1, 1))
        found, *others = (self._slide(targets, loci.copy(), pairs, self._every_move(), repeat=True) for loci in starts)
        for other in others:
            found.improve(other)
        found.certified[:] = self.plan.n_loci == 1
        return found

    def terrain(self, targets: Floats) -> Terrain:
        """The function of continuous positions that DIRECT minimises, for one trait's targets."""
        regressor = new_regressor(self.fitter.tables, targets, self.plan.n_loci, self.plan.n_columns)
        return new_terrain(self.space.curves, self.plan.wirings, regressor)

    def _direct(self, targets: Floats) -> Found:
        plan, count = self.plan, len(targets)
        assert plan.domain is not None
        with self.workers.stage("Searching, evaluations", None):
            job = Searches(
                terrain=self.terrain(targets[0]),
                domain=plan.domain,
                settings=plan.settings,
                targets=targets,
                points=np.zeros((count, plan.n_loci)),
                tallies=np.zeros((count, direct.TALLY_SIZE)),
            )
            self.workers.drive(search_trait, job, count)
        return Found(
            loci=job.points,
            wiring=job.tallies[:, direct.BEST_TAG].astype(np.int64),
            values=job.tallies[:, direct.BEST].copy(),
            evaluations=job.tallies[:, direct.EVALUATIONS].copy(),
            certified=np.zeros(count, bool),
            tallies=job.tallies,
        )

    def _forward(self, targets: Floats) -> Found:
        """Add the loci one at a time, each at its best point given those before it."""
        n_loci, last = self.plan.n_loci, len(self.space.axis) - 1
        pairs = tuple(sorted(self.plan.pairs, key=max))  # in the order in which they enter
        moves = [
            Move(locus=j, n_loci=j + 1, n_pairs=sum(max(pair) <= j for pair in pairs), first=0, last=last)
            for j in range(n_loci)
        ]
        loci = np.zeros((len(targets), n_loci), np.int64)
        return self._slide(targets, loci, np.tile(as_array(pairs), (len(targets), 1, 1)), moves, repeat=False)

    def _settle(self, targets: Floats, start: Found) -> Found:
        """Move each locus to its best point in the genome, until none moves."""
        found = self._slide(
            targets, start.loci.copy(), self.plan.wirings[start.wiring], self._every_move(), repeat=True
        )
        found.evaluations += start.evaluations
        next_free = self.space.lattice.room[found.loci[:, :-1], 1]
        crowded = (found.loci[:, 1:] < next_free).any(axis=1)  # by rounding onto the grid
        found.values[crowded] = np.inf
        return found

    def _every_move(self) -> list[Move]:
        plan, last = self.plan, len(self.space.axis) - 1
        return [
            Move(locus=j, n_loci=plan.n_loci, n_pairs=len(plan.pairs), first=0, last=last) for j in range(plan.n_loci)
        ]

    def _slide(self, targets: Floats, loci: Ints, pairs: Ints, moves: list[Move], repeat: bool) -> Found:
        job = self.fitter.slide(targets, loci, pairs, moves, self.workers, repeat=repeat)
        wiring = np.zeros(len(targets), np.int64)
        if len(self.plan.wirings) > 1:
            numbers = {key: number for number, key in enumerate(self.plan.ranks)}
            ranks = np.argsort(np.argsort(loci, axis=1), axis=1).tolist()
            wiring[:] = [numbers[relabelled(own, rank)] for own, rank in zip(pairs.tolist(), ranks, strict=True)]
        return Found(
            loci=np.sort(loci, axis=1),
            wiring=wiring,
            values=job.values,
            evaluations=job.evaluations.astype(float),
            certified=np.zeros(len(targets), bool),
        )

    def _bound(self, targets: Floats, found: Found, effort: float, alone: bool, prune: bool) -> Found:
        plan = self.plan
        most_columns = max(plan.n_columns, min(_MOST_BOUND_COLUMNS, self.space.sample.n // 2))
        tree = BranchAndBound(
            self.fitter.tables, self.space.lattice, plan.wirings, plan.n_loci, most_columns, self.workers, prune
        )
        best = Incumbents(loci=found.loci, wiring=found.wiring, values=found.values)
        if alone:
            with self.workers.stage(
                "Certifying" if prune else "Searching, effort", effort if math.isfinite(effort) else None
            ):
                found.floor = tree.one(targets, best, effort)
            found.certified[0] = found.floor == found.values[0]
        else:
            found.certified = tree.each(targets, best, effort)
        found.evaluations += tree.evaluations / len(targets)
        return found

    def _exhaustive(self, values: Floats, targets: Floats, alone: bool) -> Found:
        plan, count = self.plan, len(targets)
        found = Found(
            loci=np.zeros((count, plan.n_loci), np.int64),
            wiring=np.zeros(count, np.int64),
            values=np.full(count, np.inf),
            evaluations=np.zeros(count),
            certified=np.ones(count, bool),
        )
        n_points = len(self.space.axis)
        if plan.pairs or plan.n_loci == 1 or n_points * self.space.n_columns(1, 0) > LARGEST_GRAM:
            return self._bound(targets, found, math.inf, alone, prune=False)
        for task in range(count):
            lowest, loci = np.zeros(n_points), np.zeros((n_points, plan.n_loci), np.int64)
            with self.workers.stage("Searching", n_points):
                self.workers.drive(search_from, Enumeration(self._grid_products(values[task]), lowest, loci), n_points)
            found.loci[task] = loci[lowest.argmin()]
            found.values[task] = found.floor = lowest.min()
        found.evaluations[:] = plan.n_models
        return found

    def _projected(self, columns: Floats, values: Floats) -> Floats:
        covariates = np.vstack([self.fitter.fixed, values[:-1]])
        return np.asarray(columns - (columns @ covariates.T) @ covariates)

    def _grid_products(self, values: Floats) -> GridProducts:
        space, lattice = self.space, self.space.lattice
        basis = Basis(space.vectors, lattice.rows, lattice.weight).times(space.sample.modulators)
        basis = Basis(self._projected(basis.vectors, values), basis.index, basis.weight)
        n_points, k = basis.n_positions, basis.n_columns
        n = space.sample.n
        width = round_up(n_points + WIDE, NARROW)
        later = np.zeros((k, width, n))
        later[:, :n_points] = basis.columns().transpose(1, 0, 2)
        gram, own = aligned_zeros(len(basis.vectors), k * width), aligned_zeros(k + 1, k + 1, width)
        np.matmul(basis.vectors, later.reshape(-1, n).T, out=gram)
        own[:k, :k] = np.einsum("aqi,bqi->abq", later, later)
        own[k, :k] = later @ values[-1]
        own[k, k] = 1.0
        return GridProducts(
            gram=gram,
            rows=basis.index,
            weight=basis.weight,
            own=own,
            after=lattice.room[:, 1].copy(),
            tolerance=TOLERANCE,
        )

    def _whole_span(self, values: Floats) -> float:
        """RSS1/RSS0 of regression on the whole genome, which bounds every additive model."""
        vectors, modulators = self.space.vectors, self.space.sample.modulators
        if len(vectors) * len(modulators) >= self.space.sample.n:
            return 0.0
        columns = (vectors[:, None] * modulators).reshape(-1, vectors.shape[1])
        basis, _ = np.linalg.qr(self._projected(columns, values).T)
        return max(1.0 - float(np.sum((values[-1] @ basis) ** 2)), 0.0)
