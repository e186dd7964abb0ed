"""The global search on one grid, by any of the methods."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.descents import NO_MULTIPLIERS, Descents
from scanfit.ode.homotopy.gauss_newton import gauss_newton
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import build_system, inputs_on, loosened
from scanfit.ode.homotopy.nesterov import nesterov
from scanfit.ode.homotopy.niches import Brood, Population, niche_odds
from scanfit.ode.homotopy.starts import Starts
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import INITIAL_VALUE, PARTIAL
from scanfit.ode.solving.initial_value import solve_limit
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

METHODS = ("gauss-newton", "nesterov", "single-niche")
_STEPS = {"gauss-newton": 20, "nesterov": 2000, "single-niche": 20}
_WAY_OUT = "Refine less, use fewer niches, or thin or average the data."
_MOST_CELLS = 2e8  # doubles in one generation, or in one thread's matrices


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the optimum is looked for.

    Attributes
    ----------
    method
        Overlapping niches with "gauss-newton" or the thesis's "nesterov" descent; or "single-niche",
        which solves the discrete equations at every step, to compare with.
    niches
        The number of values of lambda; for "single-niche", of parents. By default 37, or 13 for a
        PDE. The thesis has 101.
    generations
        The most generations.
    steps
        The most steps in one descent: by default 20, or 2,000 for "nesterov".
    """

    method: str = "gauss-newton"
    niches: int | None = None
    generations: int = 50
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if (
            (self.niches is not None and self.niches < 3)
            or self.generations < 1
            or (self.steps is not None and self.steps < 1)
        ):
            raise InputError("A search needs at least 3 niches, 1 generation and 1 step.")


class Searcher:
    def __init__(self, grid: Grid, data: Data, options: Search, rng: np.random.Generator, workers: Workers) -> None:
        kind, single, (unknowns, width) = grid.model.problem.kind, options.method == "single-niche", grid.size
        niches = options.niches or (13 if kind == PARTIAL else 37)
        if single and kind != INITIAL_VALUE:
            raise InputError("The single-niche method serves only for initial-value problems.")
        what = f"A grid of {unknowns // len(grid.model.states):,} nodes for {len(grid.model.states)} states"
        if unknowns * max(2 * (width + len(grid.model.names)), 20 * niches) > _MOST_CELLS:
            raise InputError(f"{what} is too large. {_WAY_OUT}")
        require_memory(
            200 * niches**2 + 8 * unknowns * (2 * workers.threads * (width + len(grid.model.names) + 50) + 45 * niches),
            what,
            _WAY_OUT,
        )
        self.grid, self.system, self.options, self.workers = grid, build_system(grid, data), options, workers
        self.starts, self.steps = Starts(grid, data, self.system, rng), 0
        if kind == PARTIAL:  # a coarse solution undershoots a little, and could not meet its equations otherwise
            self.system = loosened(self.system, 0.03 * self.starts.sizes.min())
        odds = np.zeros(niches) if single else niche_odds(niches)
        self._descent = partial(_descend, self.system, self.starts.curves, options, workers)
        self.population = Population(odds, self.starts, self.descend, options.method)

    def _borrowed(self, other: "Searcher") -> Floats:
        """Another search's parents, on this grid. A value that was fixed there starts as it was fixed."""
        theirs, ours, parents = other.grid.model, self.grid.model, other.population.parents
        individuals = np.zeros((len(parents), len(ours.names) + self.grid.size[0]))
        for row, parent in zip(individuals, parents, strict=True):
            for e, slots in enumerate(ours.slots):
                row[slots[slots < len(ours.names)]] = theirs.slot_values(parent[: len(theirs.names)], e)[
                    slots < len(ours.names)
                ]
            states = parent[len(theirs.names) :].reshape(-1, len(ours.states))
            row[len(ours.names) :] = other.grid.carried(states, self.grid).ravel()
        return individuals

    def run(self, hint: "Searcher | None" = None) -> Floats:
        """Returns candidates for the limit problem. A hint searched for the same states, with as many niches."""
        population, model = self.population, self.starts.model
        if hint:
            population.adopt(self._borrowed(hint))
        if not population.evolve(self.options.generations, self.workers):
            tried, mesh = self.starts(64), self.system.mesh
            states = tried[:, len(model.names) :].reshape(len(tried), len(mesh.times), -1)
            inputs = np.stack([inputs_on(model, mesh, own)[:, : mesh.first[1]] for own in states], axis=1)
            raise model.explain_failure(tried[:, : len(model.names)], inputs)
        if self.options.method == "single-niche":
            return population.parents[:1]
        # The best niche for the limit is not always the last: there, a hidden state can inflate its own normaliser.
        niches = np.unique(np.searchsorted(population.odds, [1e0, 1e2, 1e4, 1e6 - 1]))[::-1]
        candidates = (
            np.vstack([population.parents[niches], *population.runners_up[-4:]])
            if population.generation > 1
            else population.parents[-1:].copy()
        )
        odds = np.full((len(candidates), 2), 1e8)
        odds[:, 0] = np.append(population.odds[niches], np.full(4, 1e2))[: len(candidates)]
        closer = Brood(
            candidates.copy(), odds, np.zeros(len(odds)), np.full(len(odds), np.inf), np.empty((len(odds), 0))
        )
        if population.climbing:
            self.descend(closer)
        return np.vstack([closer.individuals, candidates[1:3]]) if population.climbing else candidates

    def descend(self, brood: Brood) -> Floats:
        def feed(span: range) -> Brood:
            return Brood(*(column[span.start : span.stop].copy() for column in vars(brood).values()))

        individuals, momenta, parts, steps = self.workers.collect(self._descent, len(brood.individuals), feed, weight=0)
        brood.individuals[:], brood.momenta[:] = individuals, momenta
        self.steps += int(steps.sum())
        return parts


def _descend(system: System, curves: Floats, options: Search, workers: Workers, brood: Brood) -> Outcome:
    """The individuals and their momenta after their descents, the parts of their r, and their numbers of steps."""
    count, steps = len(brood.individuals), options.steps or _STEPS[options.method]
    if options.method == "single-niche":
        outcomes = solve_limit(system, brood.individuals, workers, steps).outcomes
        return brood.individuals, brood.momenta, np.column_stack([outcomes[:, 1], np.zeros((count, 2))]), outcomes[:, 2]
    job = Descents(
        system,
        brood.individuals,
        brood.odds,
        brood.fresh,
        curves,
        brood.rivals,
        steps,
        1e-4,
        np.empty((count, 3)),
        np.zeros(count),
        brood.momenta,
        NO_MULTIPLIERS,
    )
    workers.drive(nesterov if options.method == "nesterov" else gauss_newton, job, count)
    return job.individuals, job.momenta, job.parts, job.steps
