"""The global search on one grid, by any of the methods."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from scanfit.ode.homotopy.arrays import System
from scanfit.ode.homotopy.descents import NO_MULTIPLIERS, Descents
from scanfit.ode.homotopy.gauss_newton import gauss_newton
from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.mesh import build_system, inputs_on, loosened
from scanfit.ode.homotopy.nesterov import nesterov
from scanfit.ode.homotopy.niches import RUNNER_UP_ODDS, Brood, Population, niche_odds
from scanfit.ode.homotopy.residual import N_PARTS, RY
from scanfit.ode.homotopy.starts import Starts
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import INITIAL_VALUE, PARTIAL
from scanfit.ode.solving.deadline import Deadline
from scanfit.ode.solving.initial_value import solve_limit
from scanfit.ode.solving.shooting import ITERATIONS, MISFIT
from scanfit.runtime.arrays import Floats
from scanfit.runtime.checkpoint import Outcome
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.memory import require_memory
from scanfit.runtime.workers import Workers

METHODS = ("gauss-newton", "nesterov", "single-niche", "shooting")
_STEPS = {"gauss-newton": 20, "nesterov": 2000, "single-niche": 20}
_WAY_OUT = "Refine less, use fewer niches, or thin or average the data."
_MOST_CELLS = 2e8  # doubles in one generation, or in one thread's matrices
_NICHES = 37  # three for each decade of the odds
_NICHES_IN_PDE = 13  # one for each, as a descent costs far more
_TOLERANCE = 1e-4  # of r, in a descent: a tenth of what the niches' stopping rule can see
_UNDERSHOOT = 0.03  # of the smallest observable: how far a PDE's coarse solution may pass a bound
_STARTS_TO_EXPLAIN = 64  # a term that is finite at none of so many is blamed for a failure
# The best niche for the limit is not always the last: there, a hidden state can inflate its own normaliser.
_CANDIDATE_ODDS = [1e0, 1e2, 1e4, 1e6 - 1]  # the last is just short of the top niche's, for rounding
_RUNNERS_UP = 4  # the latest, which are candidates as well
_LIMIT_ODDS = 1e8  # candidates climb on to here, where the equations all but hold


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the optimum is looked for.

    Attributes
    ----------
    method
        Overlapping niches with "gauss-newton" or the thesis's "nesterov" descent; or "single-niche",
        which solves the discrete equations at every step, to compare with; or "shooting" with no niches.
    niches
        The number of values of lambda; for "single-niche", of parents. By default 37, or 13 for a
        PDE. The thesis has 101.
    generations
        The most generations.
    steps
        The most steps in one descent: by default 20, or 2,000 for "nesterov".
    shooting
        Whether shooting runs beside the niches of "gauss-newton", in an initial-value problem whose scheme is "auto".
    time_limit
        In seconds. The search then ends with the best so far, which is checked but not refined.
    """

    method: str = "gauss-newton"
    niches: int | None = None
    generations: int = 50
    steps: int | None = None
    shooting: bool = True
    time_limit: float | None = field(default=None, compare=False)  # a run may be resumed with another

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        too_few_niches = self.niches is not None and self.niches < 3
        too_few_steps = self.steps is not None and self.steps < 1
        if too_few_niches or too_few_steps or self.generations < 1:
            raise InputError("A search needs at least 3 niches, 1 generation and 1 step.")
        if self.time_limit is not None and not self.time_limit > 0:
            raise InputError(f"The time limit must be a positive number of seconds, not {self.time_limit:g}.")


def shoots(options: Search) -> bool:
    """Whether an initial-value problem gets the combined search."""
    return options.method == "shooting" or (options.method == "gauss-newton" and options.shooting)


class Searcher:
    """A population on one grid, with the descent that the options choose. `steps` counts those of all descents."""

    def __init__(
        self,
        grid: Grid,
        data: Data,
        options: Search,
        rng: np.random.Generator,
        workers: Workers,
        draw: Callable[[int], Floats] | None = None,
    ) -> None:
        kind = grid.model.problem.kind
        single = options.method == "single-niche"
        niches = options.niches or (_NICHES_IN_PDE if kind == PARTIAL else _NICHES)
        if single and kind != INITIAL_VALUE:
            raise InputError("The single-niche method serves only for initial-value problems.")
        _require_room(grid, niches, workers.threads)
        self.grid = grid
        self.system = build_system(grid, data)
        self.options = options
        self.workers = workers
        self.starts = Starts(grid, data, self.system, rng, draw)
        self.steps = 0
        if kind == PARTIAL:  # a coarse solution undershoots a little, and could not meet its equations otherwise
            self.system = loosened(self.system, _UNDERSHOOT * self.starts.sizes.min())
        odds = np.zeros(niches) if single else niche_odds(niches)
        self._descent = partial(_descend, self.system, self.starts.curves, options, workers)
        self.population = Population(odds, self.starts, self.descend, options.method)

    def _borrowed(self, other: "Searcher") -> Floats:
        """Another search's parents, on this grid. A value that was fixed there starts as it was fixed."""
        theirs = other.grid.model
        ours = self.grid.model
        parents = other.population.parents
        individuals = np.zeros((len(parents), len(ours.names) + self.grid.size[0]))
        for row, parent in zip(individuals, parents, strict=True):
            for e, slots in enumerate(ours.slots):
                free = slots < len(ours.names)
                row[slots[free]] = theirs.slot_values(parent[: len(theirs.names)], e)[free]
            states = parent[len(theirs.names) :].reshape(-1, len(ours.states))
            row[len(ours.names) :] = other.grid.carried(states, self.grid).ravel()
        return individuals

    def run(self, hint: "Searcher | None" = None, deadline: Deadline | None = None) -> Floats:
        """Returns candidates for the limit problem. A hint searched for the same states, with as many niches."""
        population, deadline = self.population, deadline or Deadline()
        if hint:
            population.adopt(self._borrowed(hint))
        with self.workers.stage("Generations", None), deadline.catching(lambda: population.generation > 0):
            while population.generation < self.options.generations and not population.converged:
                if population.generation and deadline.passed():
                    break
                if not population.breed():
                    raise self.failure()
                self.workers.advance(1)
        if self.options.method == "single-niche":
            return self.population.parents[:1]
        return self._candidates(climb=not deadline.reason)

    def failure(self) -> InputError:
        """Why no start is finite."""
        model, mesh = self.grid.model, self.system.mesh
        tried = self.starts(_STARTS_TO_EXPLAIN)
        states = tried[:, len(model.names) :].reshape(len(tried), len(mesh.times), -1)
        inputs = np.stack([inputs_on(model, mesh, own)[:, : mesh.first[1]] for own in states], axis=1)
        return model.explain_failure(tried[:, : len(model.names)], inputs)

    def _candidates(self, climb: bool) -> Floats:
        population = self.population
        niches = np.unique(np.searchsorted(population.odds, _CANDIDATE_ODDS))[::-1]
        if population.generation > 1:
            candidates = np.vstack([population.parents[niches], *population.runners_up[-_RUNNERS_UP:]])
        else:
            candidates = population.parents[-1:].copy()
        if not (population.climbing and climb):
            return candidates
        count = len(candidates)
        odds = np.full((count, 2), _LIMIT_ODDS)
        odds[:, 0] = np.append(population.odds[niches], np.full(_RUNNERS_UP, RUNNER_UP_ODDS))[:count]
        climbers = Brood(
            individuals=candidates.copy(),
            odds=odds,
            fresh=np.zeros(count),
            rivals=np.full(count, np.inf),
            momenta=np.empty((count, 0)),
        )
        self.descend(climbers)
        # The climb can lose a basin, so the two niches below the top also go as they are.
        return np.vstack([climbers.individuals, candidates[1:3]])

    def descend(self, brood: Brood) -> Floats:
        def feed(span: range) -> Brood:
            return Brood(**{name: column[span.start : span.stop].copy() for name, column in vars(brood).items()})

        individuals, momenta, parts, steps = self.workers.collect(self._descent, len(brood.individuals), feed, weight=0)
        brood.individuals[:], brood.momenta[:] = individuals, momenta
        self.steps += int(steps.sum())
        return parts


def _require_room(grid: Grid, niches: int, threads: int) -> None:
    unknowns, width = grid.size
    what = f"A grid of {unknowns // len(grid.model.states):,} nodes for {len(grid.model.states)} states"
    # In doubles for each unknown. A generation has six offspring to a niche, which are copied on their way.
    matrices = 2 * (width + len(grid.model.names))
    other_workspace = 100
    generation = 20 * niches
    generation_at_peak = 45 * niches
    if unknowns * max(matrices, generation) > _MOST_CELLS:
        raise InputError(f"{what} is too large. {_WAY_OUT}")
    ranking = 200 * niches**2  # bytes, for every offspring's r in every niche
    require_memory(
        ranking + 8 * unknowns * (threads * (matrices + other_workspace) + generation_at_peak), what, _WAY_OUT
    )


def _descend(system: System, curves: Floats, options: Search, workers: Workers, brood: Brood) -> Outcome:
    """The individuals and their momenta after their descents, the parts of their r, and their numbers of steps."""
    count = len(brood.individuals)
    steps = options.steps or _STEPS[options.method]
    if options.method == "single-niche":
        outcomes = solve_limit(system, brood.individuals, workers, steps).outcomes
        parts = np.zeros((count, N_PARTS))
        parts[:, RY] = outcomes[:, MISFIT]
        return brood.individuals, brood.momenta, parts, outcomes[:, ITERATIONS]
    job = Descents(
        system=system,
        individuals=brood.individuals,
        odds=brood.odds,
        fresh=brood.fresh,
        curves=curves,
        rivals=brood.rivals,
        most_steps=steps,
        tolerance=_TOLERANCE,
        parts=np.empty((count, N_PARTS)),
        steps=np.zeros(count),
        momenta=brood.momenta,
        multipliers=NO_MULTIPLIERS,
    )
    workers.drive(nesterov if options.method == "nesterov" else gauss_newton, job, count)
    return job.individuals, job.momenta, job.parts, job.steps
