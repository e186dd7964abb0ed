"""The search itself: rounds of descents, until they stop finding anything better.

The first round draws whole starts. Later ones mostly keep the best fit and draw one of its parts again,
where the residuals have a peak. A pattern in the residuals buys more rounds. A long curve is searched
on a few of its points, and on more of them only if those show something that the fit lacks.
"""

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.curve.search import clues
from scanfit.curve.search.chance import Chance
from scanfit.curve.search.descents import BRIEF, SAME, THOROUGH, Descender, Found, rounding_of, shape_of
from scanfit.curve.search.draws import Draws
from scanfit.curve.search.sample import Sample
from scanfit.curve.search.twins import plainest, smoothest
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.workers import Workers

# The effort is generous: with it, scripts/trials/curves.py finds no miss, and a search takes some milliseconds.
_DRAWS_IN_SHARE = 12
_SHARES_A_PARAMETER, _MOST_SHARES = 5, 30  # descents in a round
_FRESH = 1 / 3  # of a later round's shares
_TWO_PARTS = 0.3  # of the others draw two parts again
_LEADERS = 4  # minima that are kept
_MOST_ROUNDS = 30
_MOST_PATIENCE = 4  # rounds without a gain; there is one fewer than the parameters that are not linear
_PATTERN = 2.0  # a score above which patience is multiplied
_PATTERN_PATIENCE = 3
_AGREEMENT = 0.6  # of the first round's descents at one minimum, with no pattern left, end the search
_FIRST_POINTS, _MORE_POINTS = 300, 10
_NEW_PATTERN = 3.5  # a score that calls for a search on more points; noise seldom reaches it
_WEAK = 0.5  # so does a fit that leaves this share of the spread, as the points may have been too few to show it
_GAIN = 1e-4  # relative; a descent that only creeps along a valley gains less


class Search:
    def __init__(self, model: CurveModel, linear: Array, n_points: int, workers: Workers) -> None:
        self._model = model
        self._draws = Draws(model, linear, n_points)
        self.descender = Descender(shape_of(model, linear), workers)
        self._n_others = int((~linear).sum())
        self._shares = min(_SHARES_A_PARAMETER * self._n_others, _MOST_SHARES)

    @np.errstate(all="ignore")
    def starts(self, sample: Sample, given: Floats, known: Floats) -> Found:
        """Each curve's best minima, the very best first.

        `given` has the values from which every descent starts, or NaN; `known` has a start for each curve, or NaN.
        """
        model = self._model
        averaged = len(model.predictors) == 1 and not model.periodic
        size = sample.n if model.whole_arrays else _FIRST_POINTS
        part = sample.reduced(size, averaged)
        found = self.descender.descend(part, np.repeat(known[:, None], _LEADERS, axis=1), BRIEF)
        if self._n_others:
            found = self._rounds(part, found, given, self._shares, min(self._n_others - 1, _MOST_PATIENCE))
        while size < sample.n:
            size *= _MORE_POINTS
            part = sample.reduced(size, averaged)
            found = self.descender.descend(part, found.values, BRIEF).best(_LEADERS)
            lacking = clues.pattern(part, self.descender.residuals(part, found.values[:, 0])) > _NEW_PATTERN
            lacking |= ~(found.squares[:, 0] < _WEAK * part.spread)
            lacking &= found.squares[:, 0] > rounding_of(part)
            if self._n_others and lacking.any():
                own = Found(found.values[lacking], found.squares[lacking])
                found.values[lacking], found.squares[lacking] = self._rounds(
                    part[lacking], own, given, self._shares // 2, 0
                )
        found = self.descender.descend(sample, found.values, THOROUGH).best(_LEADERS)
        if self._n_others:
            found.values[:, 0] = plainest(self._unaliased(found, sample), model, sample, self.descender)
        return found

    def _unaliased(self, found: Found, sample: Sample) -> Floats:
        model = self._model
        if model.periodic and len(model.predictors) == 1 and not model.whole_arrays:
            return smoothest(found, sample, self.descender)
        return found.values[:, 0]

    def _rounds(self, sample: Sample, found: Found, given: Floats, shares: int, patience: int) -> Found:
        active = np.arange(len(sample.y))
        idle = np.zeros(len(active), np.int64)
        residuals = self._residuals(sample, found)
        for number in range(_MOST_ROUNDS):
            before = Found(found.values[active], found.squares[active])
            candidates = self._candidates(sample, before, residuals, given, shares, number)
            new = self.descender.descend(sample, candidates, BRIEF)
            after = self._leaders(before.joined(new), sample)
            found.values[active], found.squares[active] = after
            least, rounding = after.squares[:, 0], rounding_of(sample)
            gained = least < before.squares[:, 0] * (1 - _GAIN)
            idle = np.where(gained | (number == 0), 0, idle + 1)
            residuals = self._residuals(sample, after)
            patterned = (clues.pattern(sample, residuals) > _PATTERN) | np.isinf(least)
            agreeing = (new.squares <= least[:, None] * (1 + 10 * SAME)).mean(axis=1) >= _AGREEMENT
            if number == 0:
                allowed = np.where(agreeing & np.isfinite(least), patterned, max(patience, 1))
            else:
                allowed = np.where(patterned, _PATTERN_PATIENCE * patience + 1, patience)
            going = (idle < allowed) & (least > rounding)
            if not going.any():
                break
            active, idle = active[going], idle[going]
            sample, residuals = sample[going], residuals[going]
        return found

    def _leaders(self, found: Found, sample: Sample) -> Found:
        """An alias ties with the true wave, and must not take its place."""
        leaders = found.best(_LEADERS)
        if self._model.periodic:
            leaders.values[:, 0] = self._unaliased(found.taken(np.argsort(found.squares, axis=1)), sample)
        return leaders

    def _residuals(self, sample: Sample, found: Found) -> Floats:
        """Of the best fit; or, until there is one, about the median."""
        plain = (sample.y - np.median(sample.y, axis=1, keepdims=True)) * sample.roots
        fitted = np.isfinite(found.squares[:, :1])
        return np.where(fitted, self.descender.residuals(sample, found.values[:, 0]), plain) if fitted.any() else plain

    def _candidates(
        self, sample: Sample, found: Found, residuals: Floats, given: Floats, shares: int, number: int
    ) -> Floats:
        fresh = self._draws.fresh(Chance(sample, residuals, shares * _DRAWS_IN_SHARE, number), given)
        fresh = fresh.reshape(len(fresh), shares, _DRAWS_IN_SHARE, -1)
        if number == 0 and sample.n <= _FIRST_POINTS:
            return fresh
        rng, parts = np.random.default_rng([number, 1]), self._draws.parts
        again = parts[(np.arange(shares) + number * shares) % len(parts)]
        again |= parts[rng.integers(len(parts), size=shares)] & (rng.random((shares, 1)) < _TWO_PARTS)
        again |= np.arange(shares)[:, None] < _FRESH * shares
        kept = ~again[:, None] & np.isfinite(found.squares[:, :1, None, None])
        return np.where(kept, found.values[:, :1, None], fresh)
