"""The search methods, each for a batch of traits on one sample."""

import math
from dataclasses import dataclass

import numpy as np

from scanfit.optimize import direct
from scanfit.qtl.genetics.basis import Basis
from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.continuous import Landscape, Searches, height, search_trait
from scanfit.qtl.searching.exhaustive import Enumeration, GridProducts, search_from
from scanfit.qtl.searching.least_squares import new_work
from scanfit.qtl.searching.space import LARGEST_GRAM, Fitter, Space
from scanfit.qtl.searching.wiring import Pairs, as_array, relabelled, wirings_of
from scanfit.qtl.setup.sample import TOLERANCE
from scanfit.runtime.arrays import Array, Floats, Ints, aligned_zeros, round_up
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.lanes import NARROW, WIDE
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

# Each DIRECT method's local phase, and its pG from Table 1 of Ljungberg et al. (2010).
DIRECT_METHODS = {
    "direct": (direct.NO_LOCAL, 41),
    "direct-direct": (direct.LOCAL_DIRECT, 32),
    "direct-sd": (direct.STEEPEST_DESCENT, 25),
    "direct-qn": (direct.QUASI_NEWTON, 22),
}
METHODS = ("auto", *DIRECT_METHODS, "forward", "exhaustive", "certified")
DEFAULT_EFFORT = {"auto": 5.0, "certified": 600.0}
MOST_LOCI = 12
MOST_BOXES = 10_000_000
MOST_EVALUATIONS = 20_000_000
_MOST_MODELS = {False: 1e13, True: 1e10}  # for an exhaustive search, without and with interactions
_MOST_BOUND_COLUMNS = 96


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


class Plan:
    """What to search for and how, checked against the size of the space."""

    def __init__(
        self, space: Space, n_loci: int, pairs: Pairs, method: str, effort: float | None, patience: float
    ) -> None:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if not (effort is None or effort > 0) or not 0 < patience < math.inf:
            raise InputError("The effort and the patience must be positive numbers.")
        self.n_loci, self.pairs, self.method = n_loci, pairs, method
        self.effort = effort or DEFAULT_EFFORT.get(method, math.inf)
        self.ranks = wirings_of(pairs, n_loci)
        self.wirings = np.array([as_array(wiring) for wiring in self.ranks])
        self.n_columns = space.n_columns(n_loci, len(pairs))
        self.n_models = space.n_models(n_loci) * len(self.wirings)
        if not self.n_models:
            raise InputError(f"The map has no room for {n_loci} loci at least {space.min_distance:g} cM apart.")
        if method == "exhaustive" and self.n_models > _MOST_MODELS[bool(pairs)]:
            raise InputError(f"An exhaustive search would fit {self.n_models:.1e} models. Use the method `certified`.")
        self.n_boxes = math.comb(len(space.genome) + n_loci - 1, n_loci) * len(self.wirings)
        if method in DIRECT_METHODS and self.n_boxes > MOST_BOXES:
            raise InputError(
                f"DIRECT would start from {self.n_boxes:,} boxes, and its limit is {MOST_BOXES:,}. "
                "Choose fewer loci or chromosomes, or the method `auto`."
            )
        local, size = DIRECT_METHODS.get(method, DIRECT_METHODS["direct-qn"])
        wait = patience * len(self.wirings) * size**n_loci / math.factorial(n_loci)
        gradients = local in (direct.STEEPEST_DESCENT, direct.QUASI_NEWTON)
        self.settings = direct.Settings(
            local=local,
            local_size=20.0,
            resolution=1.0 if gradients else 0.4,
            patience=float(wait),
            most_evaluations=float(MOST_EVALUATIONS),
            significant=1e-4,  # half the error that the paper accepts
            epsilon=1e-4,
            ratio=1.3,
            opening_share=2.0,
            restless=(min(50.0, wait), 300.0) if gradients else (math.inf, math.inf),
        )
        self.domain = None
        if method not in ("forward", "exhaustive") and self.n_boxes <= MOST_BOXES:
            require_memory(
                self.n_boxes * (60 + 24 * n_loci),
                f"A search from {self.n_boxes:,} boxes",
                "Choose fewer loci or chromosomes.",
            )
            self.domain = space.domain(n_loci, len(self.wirings))

    def expected_fits(self, n_points: int) -> float:
        if self.method in ("forward", "exhaustive"):
            return self.n_loci * n_points if self.method == "forward" else self.n_models
        certifying = 0.0 if self.method in DIRECT_METHODS else min(self.n_models / 50, self.effort * 1e6)
        return min(self.n_boxes + self.settings.patience, MOST_EVALUATIONS) + certifying


class Searcher:
    """Runs a plan on traits that share a sample and the `fixed` covariates."""

    def __init__(self, space: Space, plan: Plan, fixed: Floats, n_traits: int, workers: Workers) -> None:
        self.space, self.plan, self.workers = space, plan, workers
        self.fitter = Fitter(
            space, fixed, plan.n_columns, bool(plan.pairs), n_traits * plan.expected_fits(len(space.axis))
        )

    def run(self, values: Floats, effort: float, alone: bool, targets: Floats | None = None) -> Found:
        """Search for values of shape (traits, moving covariates + 1, individuals), whose `targets` may be known.

        A trait that is `alone` has all threads to itself, and gets a bound if it is not certified.
        """
        plan, targets = self.plan, self.fitter.targets(values) if targets is None else targets
        if plan.method in DIRECT_METHODS:
            return self._direct(targets)
        if plan.method == "forward":
            return self._forward(targets)
        if plan.method == "exhaustive":
            return self._exhaustive(values, targets, alone)
        found = self._settle(targets, self._forward(targets))
        if plan.domain is not None:
            other = self._direct(targets)
            other.loci = self.space.nearest_points(other.loci)
            other = self._settle(targets, other)
            better = other.values < found.values
            for name in ("loci", "wiring", "values"):
                getattr(found, name)[better] = getattr(other, name)[better]
            found.evaluations += other.evaluations
        found = self._bound(targets, found, effort, alone, prune=True)
        if alone and not found.certified[0] and not plan.pairs:
            found.floor = max(found.floor, self._whole_span(values[0]))
        return found

    def landscape(self, targets: Floats) -> Landscape:
        tables, plan = self.fitter.tables, self.plan
        return Landscape(
            tables,
            self.space.curves,
            plan.wirings,
            targets,
            new_work(tables, plan.n_loci, len(targets), plan.n_columns),
        )

    def _direct(self, targets: Floats) -> Found:
        plan = self.plan
        points, tallies = np.zeros((len(targets), plan.n_loci)), np.zeros((len(targets), direct.TALLY_SIZE))
        with self.workers.stage("Searching, evaluations", None):
            landscape = self.landscape(targets[0])
            assert plan.domain is not None
            job = Searches(landscape, height.address(landscape), plan.domain, plan.settings, targets, points, tallies)
            self.workers.drive(search_trait, job, len(targets))
        wiring, values, evaluations = tallies[:, [direct.BEST_TAG, direct.BEST, direct.EVALUATIONS]].T
        return Found(
            points,
            wiring.astype(np.int64),
            values,
            evaluations,
            np.zeros(len(targets), bool),
            tallies=tallies,
        )

    def _forward(self, targets: Floats) -> Found:
        pairs = as_array(tuple(sorted(self.plan.pairs, key=max)))
        return self._slide(
            targets,
            np.zeros((len(targets), self.plan.n_loci), np.int64),
            np.tile(pairs, (len(targets), 1, 1)),
            True,
        )

    def _settle(self, targets: Floats, start: Found) -> Found:
        found = self._slide(targets, start.loci.copy(), self.plan.wirings[start.wiring], False)
        found.evaluations += start.evaluations
        room = self.space.lattice.room
        found.values[(found.loci[:, 1:] < room[found.loci[:, :-1], 1]).any(axis=1)] = (
            np.inf
        )  # rounding onto the grid crowded them
        return found

    def _slide(self, targets: Floats, loci: Ints, pairs: Ints, forward: bool) -> Found:
        d, last = self.plan.n_loci, len(self.space.axis) - 1
        sizes = [(j + 1, (pairs[0].max(axis=1) <= j).sum()) if forward else (d, pairs.shape[1]) for j in range(d)]
        moves = [(j, *size, 0, last) for j, size in enumerate(sizes)]
        job = self.fitter.slide(targets, loci, pairs, moves, not forward, self.workers)
        values, evaluations = job.values, job.evaluations
        wiring = np.zeros(len(targets), np.int64)
        if len(self.plan.wirings) > 1:
            numbers = {key: number for number, key in enumerate(self.plan.ranks)}
            ranks = np.argsort(np.argsort(loci, axis=1), axis=1).tolist()
            wiring[:] = [numbers[relabelled(own, rank)] for own, rank in zip(pairs.tolist(), ranks, strict=True)]
        return Found(np.sort(loci, axis=1), wiring, values, evaluations.astype(float), np.zeros(len(targets), bool))

    def _bound(self, targets: Floats, found: Found, effort: float, alone: bool, prune: bool) -> Found:
        plan = self.plan
        most_columns = max(plan.n_columns, min(_MOST_BOUND_COLUMNS, self.space.sample.n // 2))
        tree = BranchAndBound(
            self.fitter.tables,
            self.space.lattice,
            plan.wirings,
            plan.n_loci,
            most_columns,
            self.workers,
            prune,
        )
        best = Incumbents(found.loci, found.wiring, found.values)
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
            np.zeros((count, plan.n_loci), np.int64),
            np.zeros(count, np.int64),
            np.full(count, np.inf),
            np.zeros(count),
            np.ones(count, bool),
        )
        n_points = len(self.space.axis)
        if plan.pairs or plan.n_loci == 1 or n_points * self.space.n_columns(1, 0) > LARGEST_GRAM:
            return self._bound(targets, found, math.inf, alone, prune=False)
        for task in range(count):
            lowest, loci = np.zeros(n_points), np.zeros((n_points, plan.n_loci), np.int64)
            with self.workers.stage("Searching", n_points):
                self.workers.drive(search_from, Enumeration(self._grid_products(values[task]), lowest, loci), n_points)
            found.loci[task], found.values[task], found.floor = (
                loci[lowest.argmin()],
                lowest.min(),
                lowest.min(),
            )
        found.evaluations[:] = plan.n_models
        return found

    def _projected(self, columns: Floats, values: Floats) -> Floats:
        covariates = np.vstack([self.fitter.fixed, values[:-1]])
        return np.asarray(columns - (columns @ covariates.T) @ covariates)

    def _grid_products(self, values: Floats) -> GridProducts:
        space, lattice = self.space, self.space.lattice
        basis = Basis(space.vectors, lattice.rows, lattice.weight).times(space.sample.modulators)
        basis = Basis(self._projected(basis.vectors, values), basis.index, basis.weight)
        n_points, k, n = basis.n_positions, basis.n_columns, space.sample.n
        width = round_up(n_points + WIDE, NARROW)
        later = np.zeros((k, width, n))
        later[:, :n_points] = basis.columns().transpose(1, 0, 2)
        gram, own = aligned_zeros(len(basis.vectors), k, width), aligned_zeros(k + 1, k + 1, width)
        np.matmul(basis.vectors, later.reshape(-1, n).T, out=gram.reshape(len(gram), -1))
        own[:k, :k], own[k, :k], own[k, k] = np.einsum("aqi,bqi->abq", later, later), later @ values[-1], 1.0
        return GridProducts(gram, basis.index, basis.weight, own, lattice.room[:, 1].copy(), TOLERANCE)

    def _whole_span(self, values: Floats) -> float:
        """RSS1/RSS0 of regression on the whole genome, which bounds every additive model."""
        vectors, modulators = self.space.vectors, self.space.sample.modulators
        if len(vectors) * len(modulators) >= self.space.sample.n:
            return 0.0
        basis = np.linalg.qr(self._projected((vectors[:, None] * modulators).reshape(-1, vectors.shape[1]), values).T)[
            0
        ]
        return max(1.0 - float(np.sum((values[-1] @ basis) ** 2)), 0.0)
