"""The global search on one grid, by any of the methods."""

from dataclasses import dataclass

import numpy as np

from scanfit.ode.arrays import System
from scanfit.ode.data import Data
from scanfit.ode.gauss_newton import Descents, gauss_newton
from scanfit.ode.limit import solve_limit
from scanfit.ode.mesh import SCHEMES, build_system, data_times, divided
from scanfit.ode.model import Model
from scanfit.ode.nesterov import nesterov
from scanfit.ode.niches import Brood, Population, niche_odds
from scanfit.ode.starts import Starts
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.workers import Workers

METHODS = ("gauss-newton", "nesterov", "single-niche")
_STEPS = {"gauss-newton": 20, "nesterov": 2000, "single-niche": 20}
_LEAST_NODES = 80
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
        The number of values of lambda; for "single-niche", of parents. The thesis has 101.
    generations
        The most generations.
    steps
        The most steps in one descent: by default 20, or 2,000 for "nesterov".
    """

    method: str = "gauss-newton"
    niches: int = 37
    generations: int = 50
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        if self.niches < 3 or self.generations < 1 or (self.steps is not None and self.steps < 1):
            raise InputError("A search needs at least 3 niches, 1 generation and 1 step.")


def search_system(
    model: Model, data: Data, scheme: str, refine: int | None, niches: int, uneven: bool = False
) -> System:
    """`refine` panels between neighbouring times of the data; by default, enough for about 80 nodes."""
    times = data_times(data)
    nodes = sum(len(own) - 1 for own in times) * len(SCHEMES[scheme]) * (refine or 1)
    nx = len(model.states)
    if nodes * nx * max(6 * nx + 2 * len(model.names), 20 * niches) > _MOST_CELLS:
        raise InputError(
            f"A grid of {nodes:,} nodes for {nx} states is too large. Refine less, or thin or average the data."
        )
    panels = []
    for own in times:
        # Evenly in time and evenly between data, so that a long gap and an early transient both get nodes.
        wanted = max(_LEAST_NODES / len(times), 24) / len(SCHEMES[scheme])
        pieces = np.maximum(np.round(wanted * np.maximum(np.diff(own) / np.ptp(own), 0.7 / (len(own) - 1))), 1).astype(
            np.int64
        )
        edges = divided(own, refine or pieces)
        if uneven:  # each panel is cut once more, no two alike
            edges = np.union1d(
                edges, edges[:-1] + np.diff(edges) * (0.35 + 0.3 * (0.618034 * np.arange(len(edges) - 1) % 1))
            )
        panels.append(edges)
    return build_system(model, data, panels, scheme)


class Searcher:
    def __init__(
        self,
        model: Model,
        data: Data,
        system: System,
        options: Search,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self.system, self.options, self.workers = system, options, workers
        self.starts, self.steps = Starts(model, data, system, rng), 0
        single = options.method == "single-niche"
        odds = np.zeros(options.niches) if single else niche_odds(options.niches)
        self.population = Population(
            odds, self.starts, self._shoot if single else self.descend, options.method == "gauss-newton"
        )

    def run(self) -> Floats:
        """Returns candidates for the limit problem."""
        population, model = self.population, self.starts.model
        if not population.evolve(self.options.generations, self.workers):
            tried, mesh = self.starts(64), self.system.mesh
            states = tried[:, len(model.names) :].reshape(len(tried), len(mesh.times), -1)
            raise model.explain_failure(
                tried[:, : len(model.names)], states[:, : mesh.first[1]], mesh.times[: mesh.first[1]]
            )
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
        closer = Brood(candidates.copy(), odds, np.zeros(len(odds)), np.full(len(odds), np.inf), np.empty((0, 0)))
        if population.climbing:
            self.descend(closer)
        return np.vstack([closer.individuals, candidates[1:3]]) if population.climbing else candidates

    def descend(self, brood: Brood) -> Floats:
        count, method = len(brood.individuals), self.options.method
        steps = self.options.steps or _STEPS[method]
        job = Descents(
            self.system,
            brood.individuals,
            brood.odds,
            brood.fresh,
            self.starts.curves,
            brood.rivals,
            steps,
            1e-4,
            np.empty((count, 3)),
            np.zeros(count),
            brood.momenta,
        )
        with self.workers.stage("Descending", None):
            self.workers.drive(nesterov if method == "nesterov" else gauss_newton, job, count)
        self.steps += int(job.steps.sum())
        return job.parts

    def _shoot(self, brood: Brood) -> Floats:
        with self.workers.stage("Descending", None):
            outcomes = solve_limit(
                self.system, brood.individuals, self.workers, self.options.steps or _STEPS["single-niche"]
            ).outcomes
        self.steps += int(outcomes[:, 2].sum())
        return np.column_stack([outcomes[:, 1], np.zeros((len(outcomes), 2))])
