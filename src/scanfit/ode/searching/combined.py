"""The default search: generations of the niches, of shooting from random starts, and of hops from the known optima.

The niches offer their best to shooting, and take in each new best fit. Each of the three gets a share of the effort
that grows when it gains. Effort is counted in operations, so a run does not depend on the machine or its threads.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from scanfit.ode.searching.draws import Draws
from scanfit.ode.searching.guide import Guide, founding_work, surrogate_at
from scanfit.ode.searching.hops import hops
from scanfit.ode.searching.optima import SAME, Fit, Optima
from scanfit.ode.searching.shots import Shots
from scanfit.ode.searching.suspicion import looks_like_noise
from scanfit.ode.solving.deadline import Deadline
from scanfit.ode.solving.likelihood import FINE, ROUGH, Grade, Likelihood
from scanfit.ode.solving.local import LOGARITHMIC
from scanfit.ode.solving.search import Search
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError
from scanfit.runtime.workers import Workers

NICHES, RANDOM, HOPS = "niches", "random", "hops"
FOUND_AGAIN, GENERATIONS = "found again", "generations"

# The shares of the effort. One that has just gained is multiplied, and falls back over the next generations.
_SHARES = {NICHES: 0.3, RANDOM: 0.35, HOPS: 0.35}
_REWARD, _FORGETTING = 2.0, 0.7
_STILL_NICHES = 0.3  # the factor on their share, once none of them is gaining
_FREE_WORK = 3e8  # with stated noise, niches whose first generation costs more wait for their share
_FIRST_STARTS, _GROWTH, _GROWING = 24, 1.15, 20  # in a generation; they grow by this factor for so many
_MOST_WORK, _LEAST_STARTS = 4e9, 6  # but dear starts are fewer, so that 50 generations take some minutes of one core

# The search stops when the best has been found so often, and the starts since its last gain are as many as those
# before it, and as many as its patience. Residuals that do not look like noise multiply that.
_FINDS = 4
_PATIENCE, _PATIENCE_PER_VALUE = 40, 12
_SUSPICIOUS = 6
_MOST_PATIENT_WORK = 6e10  # about a minute of one core

_PROMISING = 3.0  # of the log-likelihood above the best: such a rough fit may be a better one
_ROUGH_ERROR = 1e-7  # of the data's sum of squares, which the rough tolerance can add to a misfit
_MOST_POLISHED = 3  # in a generation
_KEEPS_SIGN = 0.5  # the chance that a value which may have either sign moves by factors in a rough fit
_STEPS_OVER_BEST = 4  # a rough integration may take so many times the steps of the best fit's
_BARREN_GENERATIONS, _MORE_STEPS = 4, 5  # with nothing finite, each of which allows so many times more steps
# Where the niches search, in turn: an even grid cannot tell a frequency from its aliases; and Simpson's scheme rings
# on a stiff problem that it does not resolve, as backward Euler does not.
GRIDS = (("simpson", False), ("simpson", True), ("backward-euler", True))


class CombinedSearch:
    """`run`, and then `optima` has the best. `guide` has the niches, if they ever ran."""

    def __init__(
        self,
        likelihood: Likelihood,
        options: Search,
        refine: int | None,
        rng: np.random.Generator,
        workers: Workers,
        deadline: Deadline,
    ) -> None:
        self.likelihood = likelihood
        self.options = options
        self.refine = refine
        self.rng = rng
        self.workers = workers
        self.deadline = deadline
        self.draws = Draws(likelihood.model, likelihood.data, rng)
        self.shots = Shots(likelihood, workers, deadline)
        self.optima = Optima(likelihood)
        self.guide: Guide | None = None
        self.generation = 0
        self.starts = 0
        self.steps = 0
        self.stopped = GENERATIONS
        self.source = ""
        self._lineages = itertools.count()
        self._gains = dict.fromkeys(_SHARES, 0.0)
        self._starts_at_gain = 0
        self._level_at_gain = np.inf
        self._suspicious = True
        self._rough = ROUGH
        self._unfinished: list[Fit] = []
        self._with_niches = options.method != "shooting"
        self._niche_lineage = next(self._lineages)
        self._niche_work = 0.0
        self._next_niche_work = 0.0
        self._grids = 0
        self._taken: Fit | None = None

    def run(self, hints: Sequence[Floats] = ()) -> None:
        """`hints` are starts from elsewhere."""
        with self.workers.stage("Generations", None), self.deadline.catching(lambda: self.optima.best is not None):
            if len(hints):
                self._shoot(np.array(hints), [next(self._lineages)] * len(hints), [HOPS] * len(hints))
            while self.generation < self.options.generations and not (self.optima.best and self.deadline.passed()):
                self._generation()
                self.generation += 1
                self.workers.advance(1)
                if self.optima.best is None and self.generation >= _BARREN_GENERATIONS:
                    break
                if self._is_done() and not self.deadline.reason:
                    self._polish_others()
                    if self._is_done():
                        self.stopped = FOUND_AGAIN
                        break
        self.stopped = self.deadline.reason or self.stopped
        if self.optima.best is None:
            raise self._failure()

    @property
    def is_confirmed(self) -> bool:
        """Whether the best has been found again and has stood for a while, however the search ended."""
        return self.optima.found > 1 and self.starts - self._starts_at_gain >= self._patience

    @property
    def _patience(self) -> int:
        return self._affordable(_PATIENCE + _PATIENCE_PER_VALUE * len(self.likelihood.model.names), _MOST_PATIENT_WORK)

    def _affordable(self, starts: int, work: float) -> int:
        """So many starts, or as many as that work has bought so far."""
        if not self.starts:
            return starts
        return min(starts, max(int(work * self.starts / (self.shots.work + 1)), _LEAST_STARTS))

    def _is_done(self) -> bool:
        patience = self._affordable(self._patience * (_SUSPICIOUS if self._suspicious else 1), _MOST_PATIENT_WORK)
        patience = max(patience, self._starts_at_gain)
        return self.optima.found >= _FINDS and self.starts - self._starts_at_gain >= patience

    def _share(self, source: str) -> float:
        still = source == NICHES and self.guide is not None and self.guide.searcher.population.top_is_still
        return _SHARES[source] * (1 + _REWARD * self._gains[source]) * (_STILL_NICHES if still else 1)

    def _generation(self) -> None:
        count = round(_FIRST_STARTS * _GROWTH ** min(self.generation, _GROWING))
        count = self._affordable(count, _MOST_WORK)
        hopping = (
            round(count * self._share(HOPS) / (self._share(HOPS) + self._share(RANDOM))) if self.optima.best else 0
        )
        starts, sources = [self.draws(count - hopping)], [RANDOM] * (count - hopping)
        lineages = [next(self._lineages) for _ in sources]
        if hopping:
            near, parents = hops(self.optima.levels(), hopping, self.draws, self.rng)
            starts += [near, *(fit.values[None] for fit in self._unfinished)]
            lineages += parents + [fit.lineage for fit in self._unfinished]
            sources += [HOPS] * hopping + [fit.source for fit in self._unfinished]
        self._gains = {source: _FORGETTING * gain for source, gain in self._gains.items()}
        self._unfinished = []
        self._shoot(np.vstack(starts), lineages, sources)
        if self._with_niches and not (self.optima.best and self.deadline.passed()):
            self._breed()
        if self.optima.best is None:
            self._rough = self._rough._replace(steps=_MORE_STEPS * self._rough.steps)

    def _can_afford(self, work: float) -> bool:
        allowed = self.shots.work * self._share(NICHES) / (self._share(RANDOM) + self._share(HOPS))
        first = self.guide is None and (work <= _FREE_WORK or not self.likelihood.stated)
        return first or self._niche_work + work / 2 <= allowed

    def _breed(self) -> None:
        """A generation of the niches, if it is their turn."""
        best = self.optima.best
        if not self._can_afford(self._next_niche_work):
            return
        fresh = best is not None and best is not self._taken
        stale = self.guide is not None and self.guide.searcher.population.converged and self._grids < len(GRIDS)
        moved = self.guide is not None and best is not None and fresh and not self.guide.suits(best.values)
        if (self.guide is None or moved or (stale and self._suspicious)) and not self._found_niches(stale):
            return
        guide = self.guide
        assert guide is not None
        population, work, steps = guide.searcher.population, guide.work, guide.searcher.steps
        if best and best is not self._taken and population.generation:
            guide.take(best.values)
            self._taken, self._niche_lineage = best, best.lineage
        if not population.breed():
            self._with_niches = False
            return
        self._niche_work += guide.work - work
        self._next_niche_work = guide.next_work
        self.steps += guide.searcher.steps - steps
        strangers, parents = guide.offer()
        own = [next(self._lineages) for _ in strangers]
        if population.generation == 1 and own:  # the parents are those very strangers
            self._niche_lineage, parents = own[0], parents[:0]
        if len(starts := np.vstack([strangers, parents])):
            self._shoot(starts, own + [self._niche_lineage] * len(parents), [NICHES] * len(starts))

    def _found_niches(self, on_next_grid: bool) -> bool:
        """A new population, with the events where the best fit has them. False if there can be none, or not yet."""
        timing = self.optima.best.values if self.optima.best else self.draws(1)[0]
        surrogate = surrogate_at(self.likelihood, timing, warp=True)
        if surrogate is None:
            self._with_niches = False
            return False
        self._grids += on_next_grid or not self._grids
        # Warped states that start at zero have a slope there that no other scheme could bear.
        scheme, uneven = GRIDS[self._grids - 1]
        grid = surrogate.grid("backward-euler" if surrogate.small else scheme, self.refine, uneven)
        self._next_niche_work = founding_work(grid)
        if self.guide is None and not self._can_afford(self._next_niche_work):
            return False
        try:
            self.guide = Guide(self.likelihood, surrogate, grid, timing, self.options, self.draws, self.workers)
        except InputError:  # the grid is too large, and shooting needs none
            self._with_niches = False
            return False
        self._taken = None
        return True

    def _shoot(self, starts: Floats, lineages: list[int], sources: list[str]) -> None:
        likelihood, best = self.likelihood, self.optima.best
        signed = np.array([likelihood.model.free[name].scale != "linear" for name in likelihood.model.names])
        kinds = np.where(signed & (self.rng.random((len(starts), 1)) < _KEEPS_SIGN), LOGARITHMIC, likelihood.kinds)
        rival = np.inf if best is None else self._promising(best.objective)
        ended = self.shots(starts, self._rough, kinds, rival)
        self.starts += len(ended.objective)
        self.steps += int(ended.iterations.sum())
        rows = np.argsort(ended.objective, kind="stable")[: np.isfinite(ended.objective).sum()]
        fits = [
            Fit(
                values=ended.values[row],
                objective=float(ended.objective[row]),
                lineage=lineages[row],
                source=sources[row],
                settled=bool(ended.converged[row]),
                steps=ended.steps[row],
            )
            for row in rows
        ]
        if fits:
            self._judge(fits)
            hopeful = [fit for fit, row in zip(fits, rows, strict=True) if ended.iterations[row] >= ROUGH.iterations]
            self._unfinished += [fit for fit in hopeful if not (fit.settled or fit.polished)][:_MOST_POLISHED]

    def _promising(self, objective: float) -> float:
        """The highest objective of a rough fit that may yet equal this one."""
        if self.likelihood.stated:
            return objective + _PROMISING
        count = len(self.likelihood.data.values)
        return float(objective * np.exp(2 * _PROMISING / count) + _ROUGH_ERROR * self.likelihood.data.unit)

    def _judge(self, fits: list[Fit]) -> None:
        """Of some rough fits, the best first: measure the promising ones finely, polish a few, and note any gain."""
        optima = self.optima
        limit = self._promising(min(fits[0].objective, optima.best.objective if optima.best else np.inf))
        promising = [fit for fit in fits if fit.objective <= limit]
        if promising and not self.deadline.passed():
            steps = max(fit.steps for fit in promising)
            measured = self.shots(
                _values(promising), FINE._replace(iterations=0), np.zeros_like(_values(promising), int)
            )
            for fit, objective in zip(promising, measured.objective, strict=False):
                fit.objective = float(objective)
            promising = sorted((fit for fit in promising if np.isfinite(fit.objective)), key=lambda fit: fit.objective)
            self._polish(self._unexplained(promising)[:_MOST_POLISHED], FINE)
            courses = len(self.likelihood.times)
            self._rough = self._rough._replace(steps=max(self._rough.steps, int(_STEPS_OVER_BEST * steps / courses)))
        finite = [fit for fit in fits if np.isfinite(fit.objective)]
        self._note_best([fit for fit in finite if fit.objective <= limit or not optima.best])
        optima.fits += finite

    def _unexplained(self, fits: list[Fit]) -> list[Fit]:
        """Those that are not at the level of a polished fit, or of one before them unless finds are lacking."""
        levels = [fit.objective for fit in self.optima.fits if fit.polished]
        lacking = self.optima.found < _FINDS
        chosen = []
        for fit in fits:
            gaps = self.likelihood.units(fit.objective, np.array(levels))  # type: ignore[arg-type]
            if not ((gaps > -SAME / 5) & (gaps < SAME / 2)).any():
                chosen.append(fit)
                levels += [] if lacking and chosen[1:] else [fit.objective]
        return chosen

    def _polish(self, fits: list[Fit], grade: Grade) -> None:
        if not fits:
            return
        polished = self.shots(_values(fits), grade)
        self.steps += int(polished.iterations.sum())
        for row, fit in enumerate(fits[: len(polished.objective)]):
            fit.values, fit.objective = polished.values[row], float(polished.objective[row])
            fit.settled, fit.polished = bool(polished.converged[row]), True

    def _note_best(self, fits: list[Fit]) -> None:
        best = self.optima.best
        leader = min(fits, key=lambda fit: fit.objective, default=None)
        if leader is None or (best and not leader.objective < best.objective):
            return
        gained = best is None or self.likelihood.units(self._level_at_gain, leader.objective) > SAME
        self.optima.best = leader
        if not gained:
            self._taken = leader if self._taken is best else self._taken
            return
        self._gains[leader.source] += 0.0 if best is None else 1.0
        self._starts_at_gain, self._level_at_gain, self.source = self.starts, leader.objective, leader.source
        self._suspicious = not looks_like_noise(self.likelihood, leader.values)

    def _polish_others(self) -> None:
        """A rough fit may only have stalled, so those that would be listed as optima are given another chance."""
        leaders = [
            settled[0] for group in self.optima.levels()[1:] if (settled := [fit for fit in group if fit.settled])
        ]
        others = [fit for fit in leaders[:_MOST_POLISHED] if not fit.polished]
        self._polish(others, FINE._replace(iterations=50, gain=ROUGH.gain / 10, tolerance=ROUGH.tolerance / 10))
        self.optima.fits = [fit for fit in self.optima.fits if np.isfinite(fit.objective)]
        for fit in others:  # to be the best, it must be measured as the best is
            if self.optima.above_best([fit])[0] < SAME:
                self._polish([fit], FINE)
                self._note_best([fit])

    def _failure(self) -> InputError:
        model = self.likelihood.model
        if self.guide is not None and not self.guide.searcher.population.generation:
            return self.guide.searcher.failure()
        why = self.likelihood.evaluate(self.draws(1)[0], grade=self._rough, exactly=False).failure
        why = why or "an observable or its noise is not finite, or not positive where it must be"
        return InputError(
            f"{model.problem.at('equations')}: none of {self.starts} starts could be evaluated. At one of them, {why}. "
            "Check the model, or give bounds or guesses for the parameters."
        )


def _values(fits: list[Fit]) -> Floats:
    return np.array([fit.values for fit in fits])
