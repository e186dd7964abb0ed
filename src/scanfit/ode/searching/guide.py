"""The homotopy's niches as a part of the search: what they offer to shooting, and what they take from it."""

from collections.abc import Sequence

import numpy as np

from scanfit.ode.homotopy.grid import Grid
from scanfit.ode.homotopy.surrogate import Happening, Surrogate, surrogate_of
from scanfit.ode.problem.switches import span_of
from scanfit.ode.searching.draws import Draws
from scanfit.ode.solving.integrate import happenings, timetable
from scanfit.ode.solving.likelihood import ROUGH, Likelihood
from scanfit.ode.solving.search import Search, Searcher, shoots
from scanfit.runtime.arrays import Floats
from scanfit.runtime.workers import Workers

_OFFERED_ODDS = [1e-2, 1e0, 1e2, 1e4, 1e6 - 1]  # the niches whose parents are offered, and which take a fit in
_STRANGERS = 6  # the most that are offered from a generation
_CHANGED = 0.05  # the relative change in some value for which a parent is offered again
_MOVED = 0.02  # of the span: events that have moved further need a new grid
# The work of a step, in about nanoseconds for each unknown and for each entry of its square of the band.
_UNKNOWN_WORK, _BAND_WORK = 140.0, 0.12
_FOUNDING_STEPS, _STEPS_IN_NICHE = 500, 60  # to be expected in the first generation, and in each later one


def happenings_at(likelihood: Likelihood, free: Floats) -> list[list[Happening]]:
    model = likelihood.model
    if not (model.problem.events or model.switches.watched):
        return [[] for _ in likelihood.times]
    found = timetable if _is_timed(likelihood) else happenings
    return [found(model, free, e, times[np.isfinite(times)]) for e, times in enumerate(likelihood.times)]


def _is_timed(likelihood: Likelihood) -> bool:
    switches = likelihood.model.switches
    return not (switches.watched or switches.conditions)


def surrogate_at(likelihood: Likelihood, free: Floats, warp: bool) -> Surrogate | None:
    """With its events and switches where they are at these values."""
    return surrogate_of(likelihood.model, likelihood.data, happenings_at(likelihood, free), warp)


def expected_work(grid: Grid, steps: float) -> float:
    return steps * (_UNKNOWN_WORK * grid.size[0] + _BAND_WORK * grid.effort)


def founding_work(grid: Grid) -> float:
    return expected_work(grid, _FOUNDING_STEPS)


class Guide:
    """A population on the surrogate's grid. `timing` are the free values at which its events were placed."""

    def __init__(
        self,
        likelihood: Likelihood,
        surrogate: Surrogate,
        grid: Grid,
        timing: Floats,
        options: Search,
        draws: Draws,
        workers: Workers,
    ) -> None:
        self.surrogate = surrogate
        self.timing = timing
        self.likelihood = likelihood
        self._draws = draws
        draw = self._draw if surrogate.model is not likelihood.model or shoots(options) else None
        self.searcher = Searcher(grid, surrogate.data, options, draws.rng, workers, draw)
        self._offered = np.zeros((len(_OFFERED_ODDS), len(surrogate.model.names)))
        self._places = [time.points for time, _ in grid.axes]
        also_at = list(likelihood.times)
        for e, times in zip(surrogate.experiments, self._places, strict=True):
            also_at[e] = np.clip(times, also_at[e][0], also_at[e][-1])
        self._on_grid = Likelihood(likelihood.model, likelihood.data, also_at)
        self._happened = happenings_at(likelihood, timing)
        triggers = [term for event in likelihood.model.problem.events for term in (event.time, event.condition) if term]
        in_events = {name for term in triggers for name in term.names}
        self._timed = np.array([name.partition("[")[0] in in_events for name in likelihood.model.names])

    def _draw(self, count: int) -> Floats:
        return self.surrogate.values_from(self._draws(count))

    @property
    def work(self) -> float:
        return expected_work(self.searcher.grid, self.searcher.steps)

    @property
    def next_work(self) -> float:
        population = self.searcher.population
        steps = _STEPS_IN_NICHE * len(population.odds) if population.generation else _FOUNDING_STEPS
        return expected_work(self.searcher.grid, steps)

    def suits(self, free: Floats) -> bool:
        """Whether the events and switches at these values are about where the grid has them."""
        pairs = zip(self._happened, happenings_at(self.likelihood, free), self.likelihood.times, strict=True)
        return all(_alike(ours, theirs, _MOVED * span_of(times)) for ours, theirs, times in pairs)

    def starts_from(self, individuals: Floats) -> Floats:
        """The problem's free values. Those that time an event are as the grid has them."""
        own = individuals[:, : len(self.surrogate.model.names)]
        return np.where(self._timed, self.timing, self.surrogate.values_to(own, self._draws(len(own))))

    def offer(self) -> tuple[Floats, Floats]:
        """Starts from the last generation's strangers, which are independent; and from the parents that have moved."""
        population = self.searcher.population
        parents = population.parents[np.searchsorted(population.odds, _OFFERED_ODDS), : self._offered.shape[1]]
        moved = ~np.isclose(parents, self._offered, rtol=_CHANGED, atol=0).all(axis=1)
        self._offered[moved] = parents[moved]
        return self.starts_from(population.strangers[:_STRANGERS]), self.starts_from(np.unique(parents[moved], axis=0))

    def take(self, free: Floats) -> None:
        """Let a fit's solution descend in some niches."""
        surrogate, population = self.surrogate, self.searcher.population
        solved = self._on_grid.evaluate(free, grade=ROUGH._replace(steps=100 * ROUGH.steps), exactly=False)
        values, states = surrogate.values_from(free[None])[0], []
        for e, times in zip(surrogate.experiments, self._places, strict=True):
            recorded = self._on_grid.times[e]
            states.append(
                surrogate.warped(solved.states[e][np.searchsorted(recorded, np.minimum(times, recorded[-1]))])
            )
        for name, (e, i) in surrogate.model.state_of.items():
            values[surrogate.model.names.index(name)] = states[e][0, i]
        individual = np.append(values, np.vstack(states))
        if np.isfinite(individual).all():
            niches = np.unique(np.searchsorted(population.odds, _OFFERED_ODDS))
            population.adopt(np.tile(individual, (len(niches), 1)), niches)


def _alike(ours: Sequence[Happening], theirs: Sequence[Happening], tolerance: float) -> bool:
    return len(ours) == len(theirs) and all(abs(a[0] - b[0]) <= tolerance for a, b in zip(ours, theirs, strict=True))
